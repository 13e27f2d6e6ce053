"""What the methods for layers and for experts share as they load."""

import hashlib
from typing import Any

import torch
from vllm.config import get_current_vllm_config_or_none
from vllm.utils.torch_utils import get_accelerator_view_from_cpu_tensor

from .._native import PackedLayer
from ..torch._stored import from_record


class Loading:
    """One module's weights on their way into a parameter. It is made while vLLM builds the model."""

    def __init__(self, name: str) -> None:
        self._name, self._config = name, get_current_vllm_config_or_none()
        load_format = str(self._config.load_config.load_format) if self._config else "auto"
        if "sharded" in load_format:
            raise ValueError(f"watersic cannot use the load format `{load_format}`: load the quantized folder")
        self.is_dummy = load_format == "dummy"
        self._in_use: object = None

    def parse(self, tensor: torch.Tensor) -> "PackedLayer | torch.Tensor":
        try:
            return from_record(tensor) if tensor.dtype == torch.uint8 else tensor
        except (ValueError, RuntimeError) as error:
            raise type(error)(f"`{self._name}`: {error}") from None

    def install(self, param: torch.Tensor, data: torch.Tensor, layout: object) -> None:
        """Puts `data` into the parameter, wherever an offloader has put that."""
        if self._in_use not in (None, layout):
            raise RuntimeError(
                f"the new weights of `{self._name}` have other widths than those that vLLM started with, for which its "
                "memory and graphs were made: start it on the new folder"
            )
        if (param.shape, param.dtype) == (data.shape, data.dtype):
            param.data.copy_(data)
        elif getattr(param, "_vllm_is_uva_offloaded", False):
            param.data = get_accelerator_view_from_cpu_tensor(data.pin_memory())
        else:
            # Freed first, so that the allocator can use the same memory.
            param.data = param.data.new_empty(0)
            param.data = data.to(param.device)

    def finish(self, layout: object) -> None:
        """vLLM caches compiled graphs by its configuration alone, and ours hold the sizes and layouts of weights."""
        extra = getattr(self._config, "additional_config", None)
        if self._in_use is None and isinstance(extra, dict):
            text = f"{extra.get('watersic_layouts')} {layout}"
            extra["watersic_layouts"] = hashlib.sha256(text.encode()).hexdigest()
        self._in_use = layout


def placeholder(size: int, loader: Any) -> torch.nn.Parameter:
    """`--cpu-offload-gb` spends its budget before any weights are loaded, so `size` should be about theirs."""
    parameter = torch.nn.Parameter(torch.empty(size, dtype=torch.uint8), requires_grad=False)
    parameter.weight_loader = loader
    return parameter


def sliced(layer: PackedLayer, rows: range, columns: range) -> PackedLayer:
    if len(rows) < layer.out_features:
        layer = layer.slice_outputs(rows.start, rows.stop)
    return layer.slice_inputs(columns.start, columns.stop) if len(columns) < layer.in_features else layer
