"""Runs a model once to find what can be packed, in what order, and why the rest cannot."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import torch
import transformers
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from .._transformers._replace import is_plain_linear
from .._transformers._stacked import is_stacked
from ._experts import Experts
from ._lists import expert_lists, with_all_experts
from ._model import Block, Layer, Model, Stage
from ._tracing import Watch, adds_to_stream, first_input, is_same

_LINEAR = (nn.Linear, transformers.Conv1D)
_TILE = 64
_TOWER, _TIED = "part of a vision or audio tower", "tied to another module"
# A layer whose output reaches a choice, with no other product on the way, is a router.
_CHOICES = ("topk", "argmax", "sort", "argsort")
_PRODUCTS = (
    "linear",
    "matmul",
    "__matmul__",
    "mm",
    "addmm",
    "bmm",
    "baddbmm",
    "einsum",
    "scaled_dot_product_attention",
)


class Structure:
    def __init__(self, model: Model, batch: Mapping[str, Any], *, towers: bool) -> None:
        self._model = model
        self._modules = dict(model.module.named_modules(remove_duplicate=False))
        # The modules that hold each parameter.
        self._holders: dict[Any, list[str]] = defaultdict(list)
        for name, parameter in model.module.named_parameters(remove_duplicate=False):
            self._holders[parameter].append(name.rpartition(".")[0])
        # Why each module stays dense, by its name in the model.
        self._reasons: dict[str, str] = {}
        self._towers = () if towers else tuple(_towers(model))

        self.blocks: list[Block] = []
        self.experts: list[Experts] = []
        # The names of the lists of experts, and their layers.
        self._lists: dict[str, list[Any]] = {}
        self._visited: set[Block] = set()
        self._called: set[Any] = set()
        self._run(batch)
        if not self.blocks:
            found = "; ".join(sorted(set(self._reasons.values()))) or "none is in a list of blocks"
            raise ValueError(f"{type(model.module).__name__} has no linear layer that can be packed: {found}")
        self.embedding, self.head, self.is_tied = self._ends()

    def _run(self, batch: Mapping[str, Any]) -> None:
        kind = type(self._model.module).__name__
        with contextlib.ExitStack() as hooks, torch.no_grad():
            for module in set(self._modules.values()):
                hooks.enter_context(module.register_forward_pre_hook(lambda one, _: self._called.add(one)))
            try:
                output = prediction(self._model.run(batch, self._visit))
            except (AttributeError, IndexError, KeyError, RuntimeError, TypeError) as error:
                raise ValueError(f"{kind} cannot run the first batch a block at a time: {error}") from error
        if not output.isnan().any():
            return
        if self._model.missing:
            raise ValueError(f"{kind} needs `{self._model.missing[0]}`, which the checkpoint does not have")
        raise ValueError(f"{kind} gives NaN: its input is not finite, or it uses a block's weights outside that block")

    def _visit(self, block: Block, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if block in self._visited:
            return self._model.run_block(block, args, kwargs)
        self._visited.add(block)

        members = block.module.named_modules(prefix=block.name)
        names = {module: name for name, module in members if isinstance(module, _LINEAR) or is_stacked(module)}
        with self._model.loaded(block):
            for name, parameter in block.parameters.items():
                if parameter.isnan().any() or (parameter.dim() > 1 and parameter.isinf().any()):
                    raise ValueError(f"tensor `{name}` holds NaN or an infinite value")
            trace = _Trace()
            with trace.following(list(names)):
                output = block.forward(*args, **kwargs)

        groups, in_lists = trace.groups, set()
        for name, members in expert_lists(block.module, block.name):
            groups = with_all_experts(groups, members)
            own = {module for member in members for module in member.modules() if module in names}
            self._lists[name] = [module for group in groups for module in group if module in own]
            in_lists.update(self._lists[name])
        self._called |= in_lists
        for group in groups:
            modules = [module for module in group if not is_stacked(module)]
            for module in modules:
                if reason := "a router" if module in trace.routers else self._obstacle(names[module]):
                    self._reasons[names[module]] = reason
            layers = [self._layer(names[module]) for module in modules if names[module] not in self._reasons]
            if layers:
                is_in_list = layers[0].module in in_lists
                writes_residual = len(layers) == 1 and layers[0].module in trace.writers and not is_in_list
                block.stages.append(Stage(layers, writes_residual, is_in_list=is_in_list))
            for module in filter(is_stacked, group):
                block.stages += self._stages_of_experts(names[module])
        if block.stages:
            block.index = len(self.blocks)
            self.blocks.append(block)
        return output

    def _stages_of_experts(self, name: str) -> list[Stage]:
        experts = Experts(name, self._modules[name], self._model.weights)
        is_tied = any(self._holders[parameter] != [name] for parameter in experts.module.parameters(recurse=False))
        reason = _TOWER if name.startswith(self._towers) else _TIED if is_tied else experts.obstacle()
        if reason:
            self._reasons[name] = reason
            return []
        self.experts.append(experts)
        return experts.stages()

    def _obstacle(self, name: str, tied_to: str | None = None) -> str | None:
        module, key = self._modules[name], f"{name}.weight"
        sharers = {holder for parameter in module.parameters() for holder in self._holders[parameter]}
        if name.startswith(self._towers):
            return _TOWER
        is_known = is_plain_linear(module) or type(module) in (transformers.Conv1D, nn.Embedding)
        if not is_known or getattr(module, "max_norm", None) is not None:
            return f"a {type(module).__name__}, which may have a forward of its own"
        if sharers - {name, tied_to} or key in self._model.untied:
            return _TIED
        if key not in self._model.weights.stored and tied_to is None:
            return "merged or cut by transformers on loading"
        if not self._model.weights.stored.get(key, key).endswith(".weight"):
            return "not stored as a `weight`"
        return None if module in self._called else "not called on the first calibration batch"

    def _stored_name(self, name: str) -> str:
        return self._model.weights.stored.get(f"{name}.weight", name).removesuffix(".weight")

    def _layer(self, name: str) -> Layer:
        return Layer(self._stored_name(name), self._modules[name])

    def _ends(self) -> tuple[Layer | None, Layer | None, bool]:
        """The embedding and the head, if they can be packed, and whether they are then one matrix."""
        model, names = self._model.entry, {module: name for name, module in self._modules.items()}
        head = names.get(model.get_output_embeddings())
        try:
            embedding = names.get(model.get_input_embeddings())
        except NotImplementedError:
            embedding = None
        head = head if head and isinstance(self._modules[head], nn.Linear) else None
        embedding = embedding if embedding and isinstance(self._modules[embedding], nn.Embedding) else None

        if head and embedding and self._modules[head].weight is self._modules[embedding].weight:
            is_stored = f"{embedding}.weight" in self._model.weights.stored
            reason = self._obstacle(embedding, head) or self._obstacle(head, embedding)
            if is_stored and reason is None:
                return self._layer(embedding), self._layer(head), True
            self._reasons[head] = "tied to an embedding that cannot be packed"
            self._reasons[embedding] = reason or "stored under the name of the head"
            return None, None, False

        def end(name: str | None) -> Layer | None:
            if name and (reason := self._obstacle(name)):
                self._reasons[name] = reason
            return self._layer(name) if name and name not in self._reasons else None

        return end(embedding), end(head), False

    def outline(self) -> dict[str, Any]:
        """What the recipe needs to know."""

        def shape(layer: Layer | None) -> dict[str, Any] | None:
            if layer is None:
                return None
            has_bias = getattr(layer.module, "bias", None) is not None
            return {"name": layer.name, "outputs": layer.shape[0], "inputs": layer.shape[1], "has_bias": has_bias}

        def stage(one: Stage) -> dict[str, Any]:
            layers = [shape(layer) for layer in one.layers]
            return {"layers": layers, "writes_residual": one.writes_residual, "is_routed": one.experts is not None}

        packable = {layer.module for layer in self.layers()}
        linear = [name for name, module in self._modules.items() if isinstance(module, _LINEAR)]
        return {
            "blocks": [[stage(one) for one in block.stages] for block in self.blocks],
            "head": shape(self.head),
            "embedding": shape(self.embedding),
            "is_tied": self.is_tied,
            "dense": [self._stored_name(name) for name in linear if self._modules[name] not in packable],
            "experts": [{"name": one.name, "stacks": one.stacks} for one in self.experts] + self._packed_lists(),
        }

    def _packed_lists(self) -> list[dict[str, Any]]:
        """Other loaders hold the same experts as stacks, and must know that they are packed."""
        found, stored = [], {layer.module: layer.name for layer in self.layers()}
        for name, modules in self._lists.items():
            if modules and all(module in stored for module in modules):
                first, leaf = stored[modules[0]], name.rpartition(".")[2]
                stack = self._model.files.stack_of(f"{first}.weight")
                if f".{leaf}.0." in f"{first}.":
                    found.append({"name": f"{first}.".rpartition(".0.")[0], "stacks": [stack] if stack else []})
        return found

    def unpacked_share(self) -> tuple[float, str]:
        """The share of the blocks' weights that cannot be packed, and the name and reason of the largest part."""
        packable = {layer.module for layer in self.layers()}
        inside = {module for block in self._visited for module in block.module.modules()}
        sizes = {
            name: sum(one.numel() for one in module.parameters(recurse=False) if one.dim() > 1)
            for name, module in self._modules.items()
            if module in inside and not name.startswith(self._towers)
        }
        dense = {name: size for name, size in sizes.items() if size and self._modules[name] not in packable}
        if not dense:
            return 0.0, ""
        largest = self._stored_name(max(dense, key=dense.__getitem__))
        return sum(dense.values()) / sum(sizes.values()), f"`{largest}`: {self.dense_reasons(set())[largest]}"

    def layers(self) -> list[Layer]:
        inner = [layer for block in self.blocks for layer in block.layers]
        return [layer for layer in (self.embedding, *inner, self.head) if layer is not None]

    def dense_reasons(self, packed: set[str]) -> dict[str, str]:
        """Why each module that holds a matrix is not among `packed`."""
        reasons, packable = {}, {layer.module for layer in self.layers()}
        inside = {module for block in self._model.blocks for module in block.module.modules()}
        done = {layer.module for layer in self.layers() if layer.name in packed}
        for name, module in self._modules.items():
            if module in done or all(one.dim() < 2 for one in module.parameters(recurse=False)):
                continue
            if name in self._reasons:
                reason = self._reasons[name]
            elif module in packable:
                is_narrow = isinstance(module, nn.Linear) and module.out_features < _TILE
                asked = "too few outputs for a tile" if is_narrow else "kept dense on request"
                reason = "given no rate" if isinstance(module, nn.Embedding) else asked
            elif not isinstance(module, _LINEAR):
                reason = f"not a linear layer ({type(module).__name__})"
            else:
                reason = (self._obstacle(name) if module in inside else None) or "outside the blocks"
            reasons[self._stored_name(name)] = reason
        return reasons


class _Trace:
    """What one call of a block does with its linear layers."""

    def __init__(self) -> None:
        # The layers that take each input, in the order in which they run.
        self.groups: list[list[Any]] = []
        self.routers: set[Any] = set()
        self.writers: set[Any] = set()
        self._inputs: list[tuple[torch.Tensor, int]] = []
        self._latest: tuple[Any, torch.Tensor] | None = None
        self._origins = WeakIdKeyDictionary()

    @contextlib.contextmanager
    def following(self, modules: list[Any]) -> Iterator[None]:
        with contextlib.ExitStack() as hooks, Watch(self._function):
            for module in modules:
                hooks.enter_context(module.register_forward_hook(self._layer, with_kwargs=True))
            yield

    def _layer(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        self._latest = None
        if any(module in group for group in self.groups):
            return
        given = first_input(args, kwargs)
        for group, (earlier, version) in zip(self.groups, self._inputs, strict=True):
            if is_same(earlier, given) and version == given._version and earlier.shape[-1] == given.shape[-1]:
                group.append(module)
                break
        else:
            self.groups.append([module])
            self._inputs.append((given, given._version))
        if torch.is_tensor(output):
            self._latest, self._origins[output] = (module, output), {module}

    def _function(self, name: str, operands: list[torch.Tensor], result: Any) -> None:
        if self._latest is not None and adds_to_stream(name, operands, self._latest[1]):
            # An activation may add the output to a function of itself, as GELU's approximation does.
            module, output = self._latest
            if not any(module in self._origins.get(other, ()) for other in operands if not is_same(other, output)):
                self.writers.add(module)
            self._latest = None
        origins = {module for operand in operands for module in self._origins.get(operand, ())}
        if name in _CHOICES:
            self.routers |= origins
        elif origins and name not in _PRODUCTS and torch.is_tensor(result) and result.is_floating_point():
            self._origins[result] = origins


def prediction(output: Any) -> torch.Tensor:
    """A model's logits, or else the first thing that it returns."""
    if torch.is_tensor(output):
        return output
    if isinstance(output, Mapping):
        output = [output.get("logits"), *(value for key, value in output.items() if key != "loss")]
    found = next((one for one in output if torch.is_tensor(one) and one.is_floating_point()), None)
    if found is None:
        raise ValueError("the model returns no tensor of floating-point numbers")
    return found


def _towers(model: Model) -> Iterator[str]:
    """The prefixes of the parts of a multimodal model that are configured apart from its language model."""
    config, text = model.config, model.config.get_text_config()
    if text is config or config.is_encoder_decoder:
        return
    others = tuple(type(getattr(config, key)) for key in config.sub_configs if getattr(config, key) is not text)
    for name, module in model.module.named_modules():
        if isinstance(module, transformers.PreTrainedModel) and type(module.config) in others:
            yield f"{name}."
