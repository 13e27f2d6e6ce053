"""Lets PEFT put LoRA adapters on packed modules. `_patches.py` installs the functions that take a `Call`.

PEFT has no registry for a kind of layer, and an adapter's saved config cannot name one. Whatever else they use of PEFT
is looked up only for our own models, so that a name which has moved hurts no other.
"""

import contextlib
import copy
import re
from collections.abc import Iterator
from typing import Any

import peft
import torch
from peft.tuners import lora, tuners_utils

from ._patches import Call
from ._transformers._dense import expand_modules
from ._transformers._experts import Experts
from ._transformers._wrappers import is_ours, packed_weights
from .torch import Embedding, Linear
from .torch._module import PackedMatrix, PackedModule


class _OnPackedBase:
    """What LoRA's layers do differently on a packed module."""

    def _get_in_out_features(self, module: PackedMatrix) -> tuple[int, int]:
        n, k = module._shape
        return (n, k) if isinstance(module, Embedding) else (k, n)


class LoraEmbedding(_OnPackedBase, lora.Embedding):
    pass


class LoraLinear(_OnPackedBase, lora.Linear):
    pass


def _is_packed(module: object) -> bool:
    return isinstance(module, torch.nn.Module) and any(isinstance(one, PackedModule) for one in module.modules())


def _config_of(call: Call) -> Any:
    return call.first(lambda one: isinstance(one, peft.PeftConfig))


def dispatch(call: Call) -> Any:
    target = call.first(_is_packed)
    base = target.get_base_layer() if hasattr(target, "get_base_layer") else target
    if isinstance(base, Embedding):
        return LoraEmbedding(*call.args[:2], **_keywords(call))
    if isinstance(base, Linear):
        # As PEFT does for a dense layer. Only the stand-in for GPT-2's `Conv1D` has `nf`.
        _config_of(call).fan_in_fan_out = is_transposed = hasattr(base, "nf")
        return LoraLinear(*call.args[:2], is_target_conv_1d_layer=is_transposed, **_keywords(call))
    return call()


def _keywords(call: Call) -> dict[str, Any]:
    return call.kwargs | {"config": _config_of(call)}


def include_layers(call: Call) -> Any:
    """`target_modules="all-linear"` takes in the packed layers, and leaves out the head as usual."""
    model = call.first(_is_packed)
    is_shorthand = model is not None and isinstance(getattr(_config_of(call), "target_modules", None), str)
    config = call()
    if is_shorthand and isinstance(config.target_modules, set):
        head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
        names = [name for name, module in model.named_modules() if isinstance(module, Linear) and module is not head]
        config.target_modules |= {name for name in names if not name.endswith(".base_layer")}
    return config


def convert_for_experts(call: Call) -> Any:
    """In a mixture, PEFT takes a target such as `up_proj` for the experts' parameter unless it is an `nn.Linear`."""
    model, config = call.first(_is_packed), _config_of(call)
    if model is None:
        return call()
    names = {name.removesuffix(".base_layer") for name, module in model.named_modules() if isinstance(module, Linear)}
    asked = tuners_utils._maybe_include_all_linear_layers(copy.deepcopy(config), model)
    with _lent(_stacks(model)):
        result = call()
    _ensure_experts_are_no_target(model, config)
    if isinstance(config.target_modules, set):
        is_target = tuners_utils.check_target_module_exists
        config.target_modules |= {name for name in names if is_target(asked, name) and not is_target(config, name)}
    return result


def _stacks(model: Any) -> dict[str, tuple[Any, str, torch.Tensor]]:
    """The parameters that the packed experts would have if they were dense. They are on the meta device."""
    experts = {name: module for name, module in model.named_modules() if isinstance(module, Experts)}
    return {f"{name}.{key}": (one, key, stack) for name, one in experts.items() for key, stack in one.stacks().items()}


@contextlib.contextmanager
def _lent(parameters: dict[str, tuple[Any, str, torch.Tensor]]) -> Iterator[None]:
    """Gives packed modules the parameters that PEFT looks for, for a while."""
    for module, key, value in parameters.values():
        module._parameters[key] = value
    try:
        yield
    finally:
        for module, key, _ in parameters.values():
            del module._parameters[key]


def _ensure_experts_are_no_target(model: Any, config: Any) -> None:
    """A saved adapter is judged by the weights that it has."""
    ends = tuple(f".{target}" for target in getattr(config, "target_parameters", None) or ())
    if not config.inference_mode and (name := next((name for name in _stacks(model) if name.endswith(ends)), None)):
        raise ValueError(
            f"the adapter is aimed at `{name}`, but packed experts take none: name the other layers in "
            "`target_modules`, such as `q_proj` or `shared_experts.up_proj`, or call `model.dequantize()` first"
        )


def prepare(call: Call) -> Any:
    """PEFT knows quantized models by name, so ours is taken for one of bitsandbytes' while it is prepared."""
    if (model := call.first(is_ours)) is None:
        return call()
    model.is_loaded_in_8bit = True
    try:
        prepared = call()
    finally:
        del model.is_loaded_in_8bit
    # It casts the parameters one by one, and so misses the packed modules.
    for module in model.modules():
        if isinstance(module, PackedModule):
            module.float()
    return prepared


def count(call: Call) -> Any:
    if not (more := packed_weights(call.args[0])):
        return call()
    trainable, total, *others = call()
    return trainable, total + more, *others


def inject(call: Call) -> Any:
    tuner = call.args[0]
    if (model := call.first(lambda one: one is not tuner and is_ours(one))) is not None:
        config = tuner.peft_config[call.first(lambda one: isinstance(one, str))]
        _ensure_no_parameter_is_on_disk(model)
        _ensure_experts_are_no_target(model, config)
        expand_modules(model, _trained_modules(model, config))
    return call()


def _ensure_no_parameter_is_on_disk(model: Any) -> None:
    """PEFT would write the checkpoint's files anew under its own keys, and they would never load again."""
    on_disk = tuple(f"{key}." for key, place in getattr(model, "hf_device_map", {}).items() if place == "disk")
    for name, _ in model.named_parameters():
        if "." in on_disk or f"{name}.".startswith(on_disk):
            raise ValueError(f"`{name}` is offloaded to disk, so the model can take no adapter: offload it to the CPU")


def _trained_modules(model: Any, config: Any) -> list[torch.nn.Module]:
    """Those of the model's own whose weights the adapter trains, in whole or in part."""
    tokens = getattr(config, "trainable_token_indices", None)
    wanted = [*(getattr(config, "modules_to_save", None) or ()), *(tokens if isinstance(tokens, dict) else ())]
    roots = [module for name, module in model.named_modules() if f".{name}".endswith(tuple(f".{w}" for w in wanted))]
    if tokens is not None and not isinstance(tokens, dict):
        roots.append(model.get_input_embeddings())
    return [module for root in roots for module in root.modules()]


def set_state(call: Call) -> Any:
    if (model := call.first(_is_packed)) is not None:
        _prepare_for_state(model, call.first(lambda one: isinstance(one, dict)))
    return call()


def load_weights(call: Call) -> Any:
    """transformers' own `load_adapter` reads an adapter as it does a checkpoint, without PEFT."""
    if (model := call.first(is_ours)) is not None and model._hf_peft_config_loaded:
        from transformers.modeling_utils import load_state_dict

        state = dict(call.named("state_dict") or {})
        for file in call.named("checkpoint_files") or ():
            state |= load_state_dict(file, map_location="meta")
        _prepare_for_state(model, {key.removeprefix("base_model.model."): value for key, value in state.items()})
    return call()


def _prepare_for_state(model: Any, state: dict[str, torch.Tensor]) -> None:
    brought = []
    for name, module in model.named_modules():
        # An adapter of a dense model's embedding or head may come with those dense weights.
        if isinstance(module, PackedMatrix) and state.get(f"{name}.weight", module.packed).is_floating_point():
            brought.append(module)
        elif isinstance(module, Experts):
            # The module that holds the experts has had other names.
            block, _, leaf = name.rsplit(".", 2)
            if key := next((key for key in state if re.match(rf"{re.escape(block)}\.\w+\.{leaf}\.", key)), None):
                raise ValueError(
                    f"the adapter has `{key}`, but packed experts take none: call `model.dequantize()` first"
                )
    if brought:
        base, before = model.get_base_model() if isinstance(model, peft.PeftModel) else model, set(model.parameters())
        expand_modules(base, brought)
        for parameter in set(base.parameters()) - before:
            parameter.requires_grad_(False)


def wrap_to_save(call: Call) -> Any:
    """`modules_to_save` trains a copy of a module, and a packed copy would silently learn nothing."""
    module = call.first(lambda one: one is not call.args[0] and _is_packed(one))
    return call() if module is None else call.replacing(module, _dense(module))()


def _dense(module: torch.nn.Module) -> torch.nn.Module:
    if isinstance(module, PackedMatrix | Experts):
        return module.dequantize()
    for name, child in module.named_children():
        setattr(module, name, _dense(child))
    return module


def set_up_prompts(call: Call) -> Any:
    """Prompt tuning finds the embedding by a parameter with a row for each token, so a packed one is lent that."""

    def rows(one: Embedding) -> torch.Tensor:
        empty = torch.empty(one.num_embeddings, 0, dtype=one._dtype, device=one.packed.device)
        return torch.nn.Parameter(empty, requires_grad=False)

    modules = call.args[0].named_modules()
    with _lent({name: (one, "weight", rows(one)) for name, one in modules if isinstance(one, Embedding)}):
        return call()
