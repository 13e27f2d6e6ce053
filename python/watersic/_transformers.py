"""Lets `from_pretrained` load a quantized folder. Importing this registers the method.

The packed layers are mapped straight from the checkpoint, and transformers loads only the dense tensors. Its loader
would first put every record on the device, and torch's allocator would then keep that memory.
"""

import os
import re
from collections.abc import Sequence
from typing import Any

import torch
from safetensors import safe_open
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from . import _config
from ._native import PackedLayer, load
from .torch import Linear


@register_quantization_config(_config.METHOD)
class WaterSICConfig(QuantizationConfigMixin):
    """The section of config.json as it stands, so that keys which we do not know are written back."""

    def __init__(self, **section: object) -> None:
        self.__dict__.update(section)
        self.quant_method = _config.METHOD
        self.dense_modules = _config.dense_modules(section)


@register_quantizer(_config.METHOD)
class WaterSICQuantizer(HfQuantizer):
    requires_calibration = True

    def _process_model_before_weight_loading(
        self, model: Any, checkpoint_files: Sequence[str | os.PathLike[str]] | None = None, **_: object
    ) -> None:
        if not checkpoint_files:
            raise ValueError("a watersic model loads from the safetensors files of its folder, not from a state dict")
        # Its tensor parallelism would leave the packed layers whole, and still add up the ranks' outputs.
        if getattr(model.config, "distributed_config", None) is not None:
            raise ValueError("transformers cannot shard packed layers: use `device_map`, or vLLM's tensor parallelism")
        layers, stored_names = _read(checkpoint_files)
        tied = {*model.all_tied_weights_keys, *model.all_tied_weights_keys.values()}
        dense = set(self.quantization_config.dense_modules)
        for name, module in list(model.named_modules()):
            # A base model, such as AutoModel makes, has the checkpoint's modules without their prefix.
            names = (name, f"{model.base_model_prefix}.{name}")
            stored = next((candidate for candidate in names if candidate in layers), None)
            # A head for another task, such as classification, is no part of the checkpoint.
            is_new_head = model.base_model is not model and name.split(".")[0] not in (
                "lm_head",
                model.base_model_prefix,
            )
            if stored is not None:
                if f"{name}.weight" in tied:
                    raise ValueError(f"`{stored}` is packed, so it cannot be tied: set `tie_word_embeddings` to false")
                # transformers would leave a missing bias uninitialised, because the module is not an `nn.Linear`.
                if getattr(module, "bias", None) is not None and f"{stored}.bias" not in stored_names:
                    raise ValueError(f"the model needs `{stored}.bias`, and the checkpoint has none")
                model.set_submodule(name, _replacement(stored, module, layers[stored]))
            elif isinstance(module, torch.nn.Linear) and not is_new_head and dense.isdisjoint(names):
                raise ValueError(f"the checkpoint has no packed layer `{name}`, and `dense_modules` does not list it")
        taken = {f"^{re.escape(name)}\\.weight$" for name in layers}
        model._keys_to_ignore_on_load_unexpected = {*(model._keys_to_ignore_on_load_unexpected or ()), *taken}
        self._shapes = {name: parameter.shape for name, parameter in model.named_parameters()}

    def _process_model_after_weight_loading(self, model: Any, **_: object) -> Any:
        places = {str(place) for place in getattr(model, "hf_device_map", {}).values()}
        if "disk" in places or ("cpu" in places and len(places) > 1):
            raise ValueError(f"packed layers cannot be offloaded, but the device map uses {sorted(places)}")
        # transformers leaves this check out for a quantized model.
        for name, parameter in model.named_parameters():
            if parameter.shape != (expected := self._shapes.get(name, parameter.shape)):
                raise ValueError(f"`{name}` has shape {list(parameter.shape)}, but the model needs {list(expected)}")
        for module in model.modules():
            if isinstance(module, Linear):
                module._follow_handle()
        return model

    def param_element_size(self, model: Any, param_name: str, param: torch.Tensor) -> float:
        """For `device_map="auto"`, a handle is as large as its layer."""
        owner, _, attribute = param_name.rpartition(".")
        module = model.get_submodule(owner)
        is_handle = isinstance(module, Linear) and attribute == "weight"
        return float(module.layer.nbytes if is_handle else param.element_size())

    def is_serializable(self, *_: object, **__: object) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return False

    @property
    def is_compileable(self) -> bool:
        return True


def _read(paths: Sequence[str | os.PathLike[str]]) -> tuple[dict[str, PackedLayer], set[str]]:
    """The packed layers, and the names of all tensors. A shard may hold only dense ones."""
    layers: dict[str, PackedLayer] = {}
    names: set[str] = set()
    for path in paths:
        with safe_open(path, "pt") as file:
            types = {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
            if "U8" in types.values() or "watersic.version" in (file.metadata() or {}):
                layers |= load(path)
        names |= types.keys()
    return layers, names


def _replacement(name: str, module: torch.nn.Module, layer: PackedLayer) -> Linear:
    # A subclass may do more in its forward than multiply.
    if type(module) is not torch.nn.Linear:
        raise ValueError(f"`{name}` is packed, but the model has a {type(module).__name__} there, not a Linear")
    found, expected = [layer.out_features, layer.in_features], [module.out_features, module.in_features]
    if found != expected:
        raise ValueError(f"the packed layer `{name}` has shape {found}, but the model needs {expected}")
    return Linear(layer, module.bias, device="meta")
