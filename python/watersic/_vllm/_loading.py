"""What the methods for layers and for experts share as they load."""

from typing import Any

import torch
from vllm import envs
from vllm.config import get_current_vllm_config_or_none

from .._native import PackedLayer
from ..torch._stored import from_record
from ._lazy import LazyWeights, Source


class Loading:
    """One module's weights on their way into a parameter. It is made while vLLM builds the model."""

    def __init__(self, name: str) -> None:
        self._name, config = name, get_current_vllm_config_or_none()
        load_format = str(config.load_config.load_format) if config else "auto"
        if "sharded" in load_format:
            raise ValueError(f"watersic cannot use the load format `{load_format}`: load the quantized folder")
        if envs.VLLM_BATCH_INVARIANT:
            raise ValueError(
                "watersic cannot serve with VLLM_BATCH_INVARIANT=1: its kernels split their sums by the batch's size"
            )
        self.is_dummy = load_format == "dummy"
        self._is_prefetched = config is not None and config.offload_config.prefetch.offload_group_size > 0
        self._in_use: object = None

    def placeholder(self, size: int, loader: Any) -> torch.nn.Parameter:
        """`--cpu-offload-gb` spends its budget before any weights are loaded, so `size` should be about theirs.

        It holds one byte, since the memory pool of sleep mode would not give a larger block to weights of another size.
        Only the prefetching offloader needs a real tensor.
        """
        data = torch.empty(size if self._is_prefetched else 1, dtype=torch.uint8).expand(size)
        parameter = torch.nn.Parameter(data, requires_grad=False)
        parameter.weight_loader = loader
        return parameter

    def parse(self, tensor: torch.Tensor) -> "tuple[PackedLayer, torch.Tensor] | None":
        """The packed layer, and its row for each of the tensor's. None for dense weights."""
        if tensor.dtype == torch.uint8:
            try:
                tensor = Source(self._name, from_record(tensor), torch.float32, set()).weights()
            except (ValueError, RuntimeError) as error:
                raise type(error)(f"`{self._name}`: {error}") from None
        rows = tensor.packed_rows() if isinstance(tensor, LazyWeights) else None
        return None if rows is None else (tensor.source.layer, rows)

    def install(self, param: torch.Tensor, data: torch.Tensor, layout: object) -> None:
        """Puts `data` into the parameter, wherever an offloader has put that."""
        if self._in_use not in (None, layout):
            raise RuntimeError(
                f"the new weights of `{self._name}` have other widths than those that vLLM started with, for which its "
                "memory and graphs were made: start it on the new folder"
            )
        if (param.shape, param.dtype) == (data.shape, data.dtype) and param.is_contiguous():
            param.data.copy_(data)
        elif getattr(param, "_vllm_is_uva_offloaded", False):
            from vllm.utils.torch_utils import get_accelerator_view_from_cpu_tensor

            param.data = get_accelerator_view_from_cpu_tensor(data.pin_memory())
        else:
            # Freed first, so that the allocator can use the same memory.
            param.data = param.data.new_empty(0)
            param.data = data.to(param.device)

    def finish(self, layout: object) -> None:
        """From now on vLLM may capture graphs, which hold the layout."""
        self._in_use = layout


def weight_beside(layer: Any, name: str, x: torch.Tensor) -> torch.Tensor:
    """A compiled graph does not see the parameter, and so drops the copy that an offloader makes of it."""
    weight = getattr(layer, name)
    return weight if weight.device == x.device else weight.to(x.device, non_blocking=True)


def sliced(layer: PackedLayer, rows: range, columns: range) -> PackedLayer:
    if len(rows) < layer.out_features:
        layer = layer.slice_outputs(rows.start, rows.stop)
    return layer.slice_inputs(columns.start, columns.stop) if len(columns) < layer.in_features else layer


def run_of(rows: torch.Tensor) -> range | None:
    """The range that these rows are, in its order."""
    run = range(first := int(rows[0]) if len(rows) else 0, first + len(rows))
    return run if torch.equal(rows, torch.arange(run.start, run.stop, device="cpu")) else None
