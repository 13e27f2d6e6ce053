"""Lets PEFT put LoRA adapters on packed modules. Importing this registers them.

PEFT has no registry for a kind of layer, and an adapter's saved config cannot name one. So three of its functions are
wrapped, and behave as before on any other module.
"""

import functools
from typing import Any

import torch
from peft.tuners import lora, tuners_utils
from peft.utils import ModulesToSaveWrapper

from .torch import Embedding, Linear
from .torch._module import PackedModule


class LoraEmbedding(lora.Embedding):
    def _get_in_out_features(self, module: Embedding) -> tuple[int, int]:
        return module.num_embeddings, module.embedding_dim


class LoraLinear(lora.Linear):
    def _get_in_out_features(self, module: Linear) -> tuple[int, int]:
        return module.in_features, module.out_features


_dispatch = lora.model.dispatch_default
_include_linear_layers = tuners_utils._maybe_include_all_linear_layers
_wrap_to_save = ModulesToSaveWrapper.__init__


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
    if isinstance(module, PackedModule):
        return module.dequantize()
    for name, child in module.named_children():
        setattr(module, name, _dense(child))
    return module


lora.model.dispatch_default = _dispatch_packed
tuners_utils._maybe_include_all_linear_layers = _include_packed_layers
ModulesToSaveWrapper.__init__ = _wrap_dense_to_save
