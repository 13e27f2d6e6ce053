"""Lets PEFT put LoRA adapters on packed modules. Importing this registers them.

PEFT has no registry for a kind of layer, and an adapter's saved config cannot name one. So some of its functions are
wrapped, and behave as before on any other module.
"""

import copy
import functools
import re
from typing import Any

import torch
from peft import PeftModel, peft_model
from peft.tuners import lora, tuners_utils
from peft.utils import ModulesToSaveWrapper, transformers_weight_conversion
from transformers.modeling_utils import PreTrainedModel, load_state_dict

from ._transformers._dense import expand_modules
from ._transformers._experts import Experts
from ._transformers._patches import is_ours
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


_dispatch = lora.model.dispatch_default
_include_linear_layers = tuners_utils._maybe_include_all_linear_layers
_wrap_to_save = ModulesToSaveWrapper.__init__
_set_up_prompts = PeftModel._setup_prompt_encoder
_inject = tuners_utils.BaseTuner.inject_adapter
_convert_for_experts = transformers_weight_conversion._convert_peft_config_moe
_set_state = peft_model.set_peft_model_state_dict
_load_weights = PreTrainedModel._load_pretrained_model


@functools.wraps(_dispatch)
def _dispatch_packed(target: torch.nn.Module, adapter_name: str, config: Any, **kwargs: Any) -> Any:
    base = target.get_base_layer() if isinstance(target, tuners_utils.BaseTunerLayer) else target
    if isinstance(base, Embedding):
        return LoraEmbedding(target, adapter_name, config=config, **kwargs)
    if isinstance(base, Linear):
        # As PEFT does for a dense layer. Only the stand-in for GPT-2's `Conv1D` has `nf`.
        config.fan_in_fan_out = is_transposed = hasattr(base, "nf")
        return LoraLinear(target, adapter_name, config=config, is_target_conv_1d_layer=is_transposed, **kwargs)
    return _dispatch(target, adapter_name, config=config, **kwargs)


@functools.wraps(_include_linear_layers)
def _include_packed_layers(peft_config: Any, model: torch.nn.Module) -> Any:
    """`target_modules="all-linear"` takes in the packed layers, and leaves out the head as usual."""
    is_shorthand = isinstance(getattr(peft_config, "target_modules", None), str)
    peft_config = _include_linear_layers(peft_config, model)
    if is_shorthand and isinstance(peft_config.target_modules, set):
        head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
        names = [name for name, module in model.named_modules() if isinstance(module, Linear) and module is not head]
        peft_config.target_modules |= {name for name in names if not name.endswith(".base_layer")}
    return peft_config


@functools.wraps(_convert_for_experts)
def _keep_packed_targets(peft_config: Any, model: torch.nn.Module) -> None:
    """In a mixture, PEFT takes a target such as `up_proj` for the experts' parameter unless it is an `nn.Linear`."""
    names = {name.removesuffix(".base_layer") for name, module in model.named_modules() if isinstance(module, Linear)}
    asked = _include_packed_layers(copy.deepcopy(peft_config), model) if names else peft_config
    _convert_for_experts(peft_config, model)
    if isinstance(peft_config.target_modules, set):
        is_target = tuners_utils.check_target_module_exists
        peft_config.target_modules |= {
            name for name in names if is_target(asked, name) and not is_target(peft_config, name)
        }


@functools.wraps(_inject)
def _prepare_and_inject(tuner: Any, model: Any, adapter_name: str, *args: Any, **kwargs: Any) -> None:
    if is_ours(model):
        _ensure_no_parameter_is_on_disk(model)
        # `prepare_model_for_kbit_training` casts the parameters one by one, and so misses the packed modules.
        if {parameter.dtype for parameter in model.parameters()} == {torch.float32}:
            for module in model.modules():
                if isinstance(module, PackedModule):
                    module.float()
        expand_modules(model, _trained_modules(model, tuner.peft_config[adapter_name]))
    _inject(tuner, model, adapter_name, *args, **kwargs)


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


@functools.wraps(_set_state)
def _prepare_and_set_state(model: Any, state: dict[str, torch.Tensor], *args: Any, **kwargs: Any) -> Any:
    _prepare_for_state(model, state)
    return _set_state(model, state, *args, **kwargs)


@functools.wraps(_load_weights)
def _prepare_and_load_weights(model: Any, *args: Any, **kwargs: Any) -> Any:
    """transformers' own `load_adapter` reads an adapter as it does a checkpoint, without PEFT."""
    if is_ours(model) and model._hf_peft_config_loaded:
        state = dict(kwargs.get("state_dict") or {})
        for file in kwargs.get("checkpoint_files") or ():
            state |= load_state_dict(file, map_location="meta")
        _prepare_for_state(model, {key.removeprefix("base_model.model."): value for key, value in state.items()})
    return _load_weights(model, *args, **kwargs)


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
        base, before = model.get_base_model() if isinstance(model, PeftModel) else model, set(model.parameters())
        expand_modules(base, brought)
        for parameter in set(base.parameters()) - before:
            parameter.requires_grad_(False)


@functools.wraps(_wrap_to_save)
def _wrap_dense_to_save(wrapper: Any, module_to_save: torch.nn.Module, *args: Any, **kwargs: Any) -> None:
    """`modules_to_save` trains a copy of a module, and a packed copy would silently learn nothing."""
    _wrap_to_save(wrapper, _dense(module_to_save), *args, **kwargs)


def _dense(module: torch.nn.Module) -> torch.nn.Module:
    if isinstance(module, PackedMatrix):
        return module.dequantize()
    for name, child in module.named_children():
        setattr(module, name, _dense(child))
    return module


@functools.wraps(_set_up_prompts)
def _set_up_prompts_on_packed(model: Any, *args: Any, **kwargs: Any) -> None:
    """Prompt tuning finds the embedding by a parameter with a row for each token, so a packed one is lent that."""
    embeddings = [module for module in model.base_model.modules() if isinstance(module, Embedding)]
    for embedding in embeddings:
        rows = torch.empty(embedding.num_embeddings, 0, dtype=embedding._dtype, device=embedding.packed.device)
        embedding._parameters["weight"] = torch.nn.Parameter(rows, requires_grad=False)
    try:
        _set_up_prompts(model, *args, **kwargs)
    finally:
        for embedding in embeddings:
            del embedding._parameters["weight"]


lora.model.dispatch_default = _dispatch_packed
tuners_utils._maybe_include_all_linear_layers = _include_packed_layers
ModulesToSaveWrapper.__init__ = _wrap_dense_to_save
PeftModel._setup_prompt_encoder = _set_up_prompts_on_packed
tuners_utils.BaseTuner.inject_adapter = _prepare_and_inject
transformers_weight_conversion._convert_peft_config_moe = _keep_packed_targets
peft_model.set_peft_model_state_dict = _prepare_and_set_state
PreTrainedModel._load_pretrained_model = staticmethod(_prepare_and_load_weights)
