"""Lets `from_pretrained` load a quantized folder. Importing this registers the method.

The packed layers are mapped straight from the checkpoint, and transformers loads only the dense tensors. Its loader
would first put every record on the device, and torch's allocator would then keep that memory.
"""

import os
import re
from collections.abc import Sequence
from typing import Any

import torch
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from .. import _config, _patches
from ..torch._module import PackedMatrix, PackedModule
from . import _dense, _mixtures, _replace
from ._checkpoint import Checkpoint

_HOW = (
    "`from_pretrained` cannot quantize, because watersic calibrates first: run `python -m watersic quantize MODEL "
    "--bits 4 -o FOLDER`, and load that folder"
)


@register_quantization_config(_config.METHOD)
class WaterSICConfig(QuantizationConfigMixin):
    """The section of config.json as it stands, so that keys which we do not know are written back."""

    def __init__(self, **section: object) -> None:
        if "format_version" not in section:
            raise ValueError(f"this quantization_config has no `format_version`, as a quantized folder's has. {_HOW}")
        self.__dict__.update(section)
        self.quant_method = _config.METHOD
        self.dense_modules = _config.parse(section).dense_modules


@register_quantizer(_config.METHOD)
class WaterSICQuantizer(HfQuantizer):
    requires_calibration = True

    # Whether a packed layer is one that transformers merges or cuts as it loads it.
    _has_converted_layers = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if not kwargs.get("pre_quantized", True):
            raise ValueError(f"the model is dense. {_HOW}")
        super().__init__(*args, **kwargs)

    def _process_model_before_weight_loading(
        self, model: Any, checkpoint_files: Sequence[str | os.PathLike[str]] | None = None, **_: object
    ) -> None:
        if not checkpoint_files:
            raise ValueError("a watersic model loads from the safetensors files of its folder, not from a state dict")
        # Its tensor parallelism would leave the packed layers whole, and still add up the ranks' outputs.
        if getattr(model.config, "distributed_config", None) is not None:
            raise ValueError("transformers cannot shard packed layers: use `device_map`, or vLLM's tensor parallelism")

        section = _config.parse(vars(self.quantization_config))
        _mixtures.adapt(model, section.packed_experts)
        checkpoint = Checkpoint(checkpoint_files, section, model)
        _replace.pack_modules(model, checkpoint)
        _patches.apply("transformers")
        taken = {f"^{re.escape(name)}\\.weight$" for name in checkpoint.layers}
        taken |= {f"(^|\\.){re.escape(name)}\\.(\\d+\\.|\\w+_proj$)" for name in checkpoint.experts}
        model._keys_to_ignore_on_load_unexpected = {*(model._keys_to_ignore_on_load_unexpected or ()), *taken}
        self._has_converted_layers = bool(checkpoint.converted)
        self._expected = {name: (parameter.shape, parameter.dtype) for name, parameter in model.named_parameters()}

    def update_weight_conversions(self, weight_conversions: list[Any], *_: object) -> list[Any]:
        return _dense.expanding_first(weight_conversions) if self._has_converted_layers else weight_conversions

    def _process_model_after_weight_loading(self, model: Any, **_: object) -> Any:
        kept_in_f32 = [pattern.replace("*", ".*") for pattern in model._get_dtype_plan(model.config.dtype)]

        def is_kept(name: str) -> bool:
            return any(re.search(pattern, name) for pattern in kept_in_f32)

        # Model code reads `weight.dtype` to know what type such a layer computes in.
        for name, module in model.named_modules():
            if isinstance(module, PackedMatrix) and is_kept(f"{name}.weight"):
                module.float()
        for name, parameter in model.named_parameters():
            shape, dtype = self._expected.get(name, (parameter.shape, parameter.dtype))
            # For a quantized model transformers leaves out this check, and the cast of a tensor that it has renamed.
            if parameter.shape != shape:
                raise ValueError(f"`{name}` has shape {list(parameter.shape)}, but the model needs {list(shape)}")
            parameter.data = parameter.data.to(torch.float32 if is_kept(name) else dtype)
        _replace.place_modules(model)
        return model

    def _dequantize(self, model: Any, dtype: torch.dtype | None = None) -> Any:
        # The config's type may be a string once it has been saved, and some modules are wider than it says.
        is_own = str(dtype).removeprefix("torch.") == str(model.config.dtype).removeprefix("torch.")
        _dense.expand_modules(model, list(model.modules()), None if is_own else dtype)
        _mixtures.restore(model)
        return model

    def param_element_size(self, model: Any, param_name: str, param: torch.Tensor) -> float:
        """For `device_map="auto"`, the one byte that marks a module's device is as large as its layer."""
        owner, _, attribute = param_name.rpartition(".")
        module = model.get_submodule(owner)
        is_marker = isinstance(module, PackedModule) and attribute == "packed" and not module.resident_bytes
        return float(module._stored_bytes() if is_marker else param.element_size())

    def is_serializable(self, *_: object, **__: object) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        """With an adapter, that is."""
        return True

    @property
    def is_compileable(self) -> bool:
        return True
