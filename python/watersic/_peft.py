"""Lets PEFT put LoRA adapters on packed modules. Importing this registers them.

PEFT has no registry for a kind of layer, and an adapter's saved config cannot name one. So four of its functions are
wrapped, and behave as before on any other module.
"""

import functools
from typing import Any

import torch
from peft import PeftModel
from peft.tuners import lora, tuners_utils
from peft.utils import ModulesToSaveWrapper

from .torch import Embedding, Linear
from .torch._module import PackedMatrix


class _OnPackedBase:
    """What LoRA's layers do differently on a packed module."""

    base_layer: Any

    def _get_in_out_features(self, module: PackedMatrix) -> tuple[int, int]:
        n, k = module._shape
        return (n, k) if isinstance(module, Embedding) else (k, n)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # An adapter of a dense model's embedding or head comes with those dense weights.
        weights = state_dict.get(f"{prefix}base_layer.weight")
        if weights is not None and weights.is_floating_point() and isinstance(self.base_layer, PackedMatrix):
            self.base_layer = self.base_layer.dequantize().requires_grad_(False)
        torch.nn.Module._load_from_state_dict(self, state_dict, prefix, *args)


class LoraEmbedding(_OnPackedBase, lora.Embedding):
    pass


class LoraLinear(_OnPackedBase, lora.Linear):
    pass


_dispatch = lora.model.dispatch_default
_include_linear_layers = tuners_utils._maybe_include_all_linear_layers
_wrap_to_save = ModulesToSaveWrapper.__init__
_set_up_prompts = PeftModel._setup_prompt_encoder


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
