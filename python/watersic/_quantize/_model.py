"""A transformers model whose blocks are read from the checkpoint only while they run."""

import contextlib
import functools
import inspect
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from .._transformers import _mixtures
from .._transformers._stacked import is_stacked
from ._files import Files
from ._weights import Weights


@dataclass(eq=False)
class Layer:
    """A matrix that can be packed. `name` is the one that it is stored under."""

    name: str
    module: Any

    @property
    def parameter(self) -> torch.Tensor:
        return self.module.weight

    def within(self, values: torch.Tensor) -> torch.Tensor:
        """The matrix as [N, K], a view of values that are laid out like `parameter`."""
        return values.T if isinstance(self.module, transformers.Conv1D) else values

    @property
    def shape(self) -> tuple[int, int]:
        outputs, inputs = self.within(self.parameter).shape
        return outputs, inputs


@dataclass(eq=False)
class Stage:
    """Layers that share an input, or else some layers of these `experts`."""

    layers: list[Layer]
    writes_residual: bool = False
    experts: Any = None
    # Whether its layers are those of one expert in a list, and see only the tokens that a router sends it.
    is_in_list: bool = False


@dataclass(eq=False)
class Block:
    name: str
    module: Any
    forward: Callable[..., Any]
    # Those that are read for it, under a name that the checkpoint has.
    parameters: dict[str, Any] = field(default_factory=dict)
    stages: list[Stage] = field(default_factory=list)
    # Its place among the blocks that have stages, in the order in which they run.
    index: int | None = None

    @property
    def layers(self) -> list[Layer]:
        return [layer for stage in self.stages for layer in stage.layers]


Handler = Callable[[Block, tuple[Any, ...], dict[str, Any]], Any]


class Model:
    """It computes in float32. All that lies outside the blocks stays on the device."""

    def __init__(self, files: Files, device: torch.device, *, trust_remote_code: bool) -> None:
        self.files, self.device = files, device
        self.module = _empty_model(files.folder, trust_remote_code)
        # The part that takes the batches.
        self.entry = entry_of(self.module)
        self.config = self.entry.config
        for name, module in self.module.named_modules():
            if isinstance(module, _mixtures.LinearList):
                stacks = (key.removesuffix(".weight") for key in files.names)
                files.split(next((one for one in stacks if _mixtures.is_same_place(name, one)), name), len(module))
        self.weights = Weights(self.module, files)
        # Stored tensors that repeat one to which they are tied, and parameters that are not stored at all.
        self.repeats: set[str] = set()
        self.missing: list[str] = []
        # Parameters that the model ties, although the checkpoint has different values for them.
        self.untied: set[str] = set()
        self._thread = threading.local()
        self._keywords = inspect.signature(self.entry.forward).parameters
        self.blocks = [self.intercept(name, module) for name, module in _blocks(self.module)]
        self._place_parameters()
        self._place_buffers()

    def intercept(self, name: str, module: Any) -> Block:
        """From now on, a call of `module` goes to the handler of the thread that makes it."""
        block = Block(name, module, module.forward)

        @functools.wraps(block.forward)
        def forward(*args: Any, **kwargs: Any) -> Any:
            return getattr(self._thread, "handler", self.run_block)(block, args, kwargs)

        module.forward = forward
        return block

    def run(self, batch: Mapping[str, Any], handler: Handler) -> Any:
        inputs = {key: value.to(self.device) if torch.is_tensor(value) else value for key, value in batch.items()}
        inputs = {key: _widened(value) for key, value in inputs.items()}
        if "use_cache" in self._keywords:
            inputs["use_cache"] = False
        self._thread.handler = handler
        try:
            return self.entry(**inputs)
        finally:
            del self._thread.handler

    def run_block(self, block: Block, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        with self.loaded(block):
            return block.forward(*args, **kwargs)

    @contextlib.contextmanager
    def loaded(self, block: Block) -> Iterator[None]:
        with holding({parameter: self._read(name, parameter) for name, parameter in block.parameters.items()}):
            yield

    def _read(self, name: str, like: torch.Tensor) -> torch.Tensor:
        tensor = self.weights.read(name)
        if tensor.shape != like.shape:
            raise ValueError(f"`{name}` has shape {list(tensor.shape)}, but the config needs {list(like.shape)}")
        # A copy is aligned, as the tensors of old files are not.
        return tensor.to(self.device, like.dtype, copy=True)

    def _place_parameters(self) -> None:
        aliases: dict[Any, list[str]] = defaultdict(list)
        for name, parameter in self.module.named_parameters(remove_duplicate=False):
            aliases[parameter].append(name)
        by_name = {block.name: block for block in self.blocks}

        for empty, names in aliases.items():
            for source, sharers in self._split_by_value(names):
                parameter = nn.Parameter(_placeholder(empty, self.device), requires_grad=False)
                for name in sharers:
                    owner, _, attribute = name.rpartition(".")
                    self.module.get_submodule(owner)._parameters[attribute] = parameter
                homes = [next((by_name[part] for part in _prefixes(name) if part in by_name), None) for name in sharers]
                if source is None:
                    self.missing.append(sharers[0])
                elif None in homes:
                    parameter.data = self._read(source, parameter)
                else:
                    for home in filter(None, homes):
                        home.parameters[source] = parameter

    def _split_by_value(self, names: list[str]) -> list[tuple[str | None, list[str]]]:
        """Each stored tensor, and the names that take it. As in transformers, two that differ are not tied."""
        first, *others = [name for name in names if name in self.weights] or [""]
        if first and self.files.stored.is_adapted(self.weights.stored.get(first, "")) and len(others) + 1 < len(names):
            raise ValueError(f"the adapter changes `{first}`, which is tied: merge it with PEFT's `merge_and_unload`")
        apart = [name for name in others if not torch.equal(self.weights.read(name), self.weights.read(first))]
        self.repeats.update(name for name in others if name not in apart)
        self.untied.update(apart)
        return [(first or None, [name for name in names if name not in apart]), *((name, [name]) for name in apart)]

    def _place_buffers(self) -> None:
        for prefix, module in self.module.named_modules():
            for attribute, buffer in module.named_buffers(recurse=False):
                name = f"{prefix}.{attribute}".removeprefix(".")
                value = self.weights.read(name).to(buffer.dtype) if name in self.weights else buffer
                module._buffers[attribute] = value.to(self.device, copy=True)


@contextlib.contextmanager
def holding(values: dict[Any, torch.Tensor]) -> Iterator[None]:
    """Gives parameters other values for a while."""
    before = {parameter: parameter.data for parameter in values}
    for parameter, value in values.items():
        parameter.data = value
    try:
        yield
    finally:
        for parameter, value in before.items():
            parameter.data = value


def own_classes(config: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a config's `auto_map` by which the model's own code takes the place of that of transformers."""
    classes = (config.get("auto_map") or {}).items()
    return {auto: code for auto, code in classes if auto.startswith("AutoModel") or auto == "AutoConfig"}


def load_config(folder: Path, trust_remote_code: bool) -> Any:
    """Under a `model_type` that it knows, transformers would pass over the model's own code without a word."""
    own = own_classes(transformers.PretrainedConfig.get_config_dict(folder)[0])
    if own and not trust_remote_code:
        raise ValueError(
            f"{folder} comes with its own code, {next(iter(own.values()))} in `auto_map`: pass "
            "`trust_remote_code=True` to run it, or remove `auto_map` from config.json to use transformers' own"
        )
    return transformers.AutoConfig.from_pretrained(folder, trust_remote_code=trust_remote_code)


def entry_of(module: Any) -> Any:
    """The model, or where that only holds several, as Qwen-Omni does, the first of them that predicts text."""
    if type(module).forward is not nn.Module.forward:
        return module
    parts = (part for part in module.children() if isinstance(part, transformers.PreTrainedModel))
    return next((part for part in parts if part.can_generate()), module)


def model_class(config: Any) -> Any:
    """The class that the model was saved from, or the `Auto` class that leads to its own code."""
    names = config.architectures or []
    remote = {auto: code for auto, code in getattr(config, "auto_map", {}).items() if auto.startswith("AutoModel")}
    if remote:
        named = [auto for auto, code in remote.items() if str(code).rpartition(".")[2] in names]
        return getattr(transformers, max(named or remote, key=len))
    if names and hasattr(transformers, names[0]):
        return getattr(transformers, names[0])
    is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    return transformers.AutoModelForCausalLM if is_causal else transformers.AutoModel


def is_causal(module: Any) -> bool:
    return bool(
        module.can_generate() and not module.config.is_encoder_decoder and module.main_input_name == "input_ids"
    )


def _empty_model(folder: Path, trust_remote_code: bool) -> Any:
    """Its parameters are on the meta device. Its buffers are real, since some are computed and not stored."""
    config = load_config(folder, trust_remote_code)
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)
    kind = model_class(config)

    def to_meta(_module: Any, _name: str, parameter: Any) -> Any:
        return None if parameter.is_meta else nn.Parameter(parameter.to("meta"), requires_grad=False)

    with nn.modules.module.register_module_parameter_registration_hook(to_meta), torch.random.fork_rng([]):
        if hasattr(kind, "from_config"):
            model = kind.from_config(config, dtype=torch.float32, trust_remote_code=trust_remote_code)
        else:
            model = kind._from_config(config, dtype=torch.float32)
    for module in model.modules():
        if isinstance(module, transformers.PreTrainedModel) and hasattr(module.config, "use_cache"):
            module.config.use_cache = False
        # The others are for 16-bit types, or copy an expert's weights for each of its tokens.
        if is_stacked(module):
            module.config._experts_implementation_internal = "eager"
    _mixtures.adapt(model)
    return model.eval()


def _blocks(module: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The members of the outermost lists of modules, if they have parts and parameters."""
    is_list = isinstance(module, nn.ModuleList | nn.Sequential)
    for name, child in module.named_children():
        has_parts = any(True for _ in child.children()) and any(True for _ in child.parameters())
        if is_list and has_parts and not isinstance(child, nn.ModuleList | nn.ModuleDict):
            yield prefix + name, child
        else:
            yield from _blocks(child, f"{prefix}{name}.")


def _prefixes(name: str) -> Iterator[str]:
    return (name[:end] for end, sign in enumerate(name) if sign == ".")


def _placeholder(like: torch.Tensor, device: torch.device) -> torch.Tensor:
    """It takes no memory, and shows as NaN in the output if the model uses it."""
    dtype = torch.float32 if like.is_floating_point() else like.dtype
    return torch.full((), torch.nan if like.is_floating_point() else 0, dtype=dtype, device=device).expand(like.shape)


def _widened(value: Any) -> Any:
    return value.float() if torch.is_tensor(value) and value.is_floating_point() else value
