"""Weights in the layout of one device's kernels, multiplied by torch tensors in place."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from . import _native
from ._arrays import ensure_bias, ensure_last_axis
from ._openmp import follow_torch

_TYPE_NAMES = {torch.float32: "float32", torch.float16: "float16", torch.bfloat16: "bfloat16"}


@dataclass(frozen=True)
class Part:
    """Consecutive outputs of a layer. A fused layer has one part for each of its projections, packed or dense."""

    weights: "_native.CpuLayer | _native.CudaLayer | torch.Tensor"
    out_features: int
    in_features: int

    @staticmethod
    def dense(weights: torch.Tensor) -> "Part":
        return Part(weights, *weights.shape)

    @staticmethod
    def packed(layer: _native.PackedLayer, device: torch.device) -> "Part":
        shape = layer.out_features, layer.in_features
        if device.type == "cpu":
            follow_torch()
            return Part(_native.CpuLayer(layer), *shape)
        if device.type != "cuda" or torch.version.hip:
            raise RuntimeError(f"watersic runs on CPUs and NVIDIA GPUs, and {device} is neither")
        if not _native.HAS_CUDA:
            raise RuntimeError("this watersic was built without CUDA: rebuild the wheel with the `cuda` feature")
        # The upload makes the GPU current, and this puts torch's own choice back.
        with torch.cuda.device(device):
            try:
                return Part(_native.CudaLayer(layer, device.index), *shape)
            except MemoryError:
                # The weights come from the driver, which cannot use what torch has cached.
                torch.cuda.empty_cache()
                return Part(_native.CudaLayer(layer, device.index), *shape)

    @property
    def resident_bytes(self) -> int:
        return int(self.weights.nbytes if isinstance(self.weights, torch.Tensor) else self.weights.resident_bytes)


def multiply(parts: Sequence[Part], x: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
    """`x @ W.T + bias`, with each part writing its own columns. `x` and the bias must be on the parts' device."""
    n, k = sum(part.out_features for part in parts), parts[0].in_features
    type_name = _TYPE_NAMES.get(x.dtype)
    if type_name is None:
        raise TypeError(f"x must be float32, float16 or bfloat16, not {x.dtype}")
    ensure_last_axis("x", x.shape, k)
    if bias is not None:
        ensure_bias(bias.shape, n)
        bias = bias.float().contiguous()
    y = x.new_empty((*x.shape[:-1], n))
    rows, stride = _rows(x, k)
    tokens, start = rows.numel() // k, 0
    if tokens == 0:
        return y

    for part in parts:
        weights, stop = part.weights, start + part.out_features
        if isinstance(weights, torch.Tensor):
            added = None if bias is None else bias[start:stop].to(x.dtype)
            y[..., start:stop] = torch.nn.functional.linear(x, weights, added)
        else:
            bias_address = 0 if bias is None else bias.data_ptr() + 4 * start
            y_address = y.data_ptr() + y.element_size() * start
            call = (type_name, tokens, rows.data_ptr(), stride, bias_address, y_address, n)
            if isinstance(weights, _native.CpuLayer):
                follow_torch()
                weights.matmul(call)
            else:
                # torch hands this memory out again only to later work on the same stream.
                size = weights.workspace_bytes(tokens)
                workspace = x.new_empty((size,), dtype=torch.uint8)
                weights.matmul(call, workspace.data_ptr(), size, torch.cuda.current_stream(x.device).cuda_stream)
        start = stop
    return y


def _rows(x: torch.Tensor, k: int) -> tuple[torch.Tensor, int]:
    """A tensor whose tokens lie at one stride, and that stride. It is a copy only where those of `x` do not."""
    if x.is_contiguous():
        return x, k
    rows = x.reshape(-1, k)
    if rows.stride(1) == 1 and rows.stride(0) >= k:
        return rows, rows.stride(0)
    return rows.contiguous(), k
