"""The kernels on torch's tensors.

An *image* is a tensor whose bytes are one or more layers, repacked for one kind of device. A CPU's image describes
itself. A GPU's cannot be read from the host without waiting, so it comes with a *layout*: a short list of numbers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .. import _native
from .._arrays import ensure_bias, ensure_last_axis
from .._experts import Activation, Expert, ensure_routes, for_native
from . import _cuda
from ._openmp import follow_torch
from ._precision import activations

_TYPE_NAMES = {torch.float32: "float32", torch.float16: "float16", torch.bfloat16: "bfloat16"}
# That of all memory from torch's allocators.
_ALIGNMENT = 64


class Image(NamedTuple):
    data: torch.Tensor
    layout: Sequence[int]


def repack(layers: Sequence[_native.PackedLayer], device: torch.device) -> Image:
    """The image for `device`, in the host's memory."""
    follow_torch()
    memory = _Memory()
    if device.type == "cpu":
        _native.cpu_repack(layers, memory.allocate)
        return Image(memory.data, ())
    layout = _cuda.repack(layers, device, memory.allocate)
    return Image(memory.data, layout)


def repack_experts(experts: Sequence[Expert], activation: Activation, device: torch.device) -> Image:
    """As `repack`."""
    follow_torch()
    memory, given = _Memory(), for_native(experts)
    if device.type == "cpu":
        own = _native.CpuExperts(given, activation)
        own.copy_to(memory.allocate(own.resident_bytes))
        return Image(memory.data, ())
    _cuda.ensure_usable(device)
    layout = tuple(_native.cuda_repack_experts(given, activation, memory.allocate))
    return Image(memory.data, layout)


class _Memory:
    def allocate(self, size: int) -> int:
        # An ordinary tensor, so that a later backward pass may keep it.
        with torch.inference_mode(False):
            self.data = torch.empty(size, dtype=torch.uint8, device="cpu")
        return int(self.data.data_ptr())


def multiply(x: torch.Tensor, image: Image, bias: torch.Tensor | None, shape: tuple[int, int]) -> torch.Tensor:
    """`x @ W.T + bias`."""
    (n, k), type_name, data = shape, _type_name("x", x.dtype), _bytes_of(image, x, bias)
    ensure_last_axis("x", x.shape, k)
    if bias is not None:
        ensure_bias(bias.shape, n)
    tokens = math.prod(x.shape[:-1])
    if data.is_cuda and _cuda.prefers_dense(tokens, x.dtype, image.layout, shape):
        dense = expand(Image(data, image.layout), shape, x.dtype)
        return torch.nn.functional.linear(x, dense, None if bias is None else bias.to(x.dtype)).contiguous()

    bias = None if bias is None else bias.float().contiguous()
    y = x.new_empty((*x.shape[:-1], n))
    rows, stride = _rows(x, k)
    bias_address = 0 if bias is None else bias.data_ptr()
    call = (type_name, tokens, rows.data_ptr(), stride, bias_address, y.data_ptr(), n)
    if data.is_cuda:
        with _cuda.view(data, image.layout, shape) as view:
            # torch hands this memory out again only to later work on the same stream.
            workspace = data.new_empty((view.workspace_bytes(tokens),), dtype=torch.uint8)
            scratch = workspace.data_ptr(), workspace.nbytes
            view.matmul(call, scratch, view.counters(tokens), overlap=data is image.data)
    else:
        follow_torch()
        _native.cpu_matmul((data.data_ptr(), data.nbytes, shape), call, activations())
    return y


def mix(x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor, image: Image) -> torch.Tensor:
    """The weighted sum of each token's experts."""
    type_name, data = _type_name("x", x.dtype), _bytes_of(image, x, ids, weights)
    ensure_routes(x.shape, ids.shape, weights.shape)
    if ids.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"the experts' ids must be int64 or int32, not {ids.dtype}")
    k, chosen, tokens = x.shape[-1], ids.shape[-1], math.prod(x.shape[:-1])
    (rows, stride), ids, weights, y = _rows(x, k), ids.contiguous(), weights.contiguous(), x.new_empty(x.shape)
    call = (type_name, tokens, rows.data_ptr(), stride, 0, y.data_ptr(), k)
    routes = (chosen, ids.data_ptr(), ids.element_size(), _type_name("the weights", weights.dtype), weights.data_ptr())
    if data.is_cuda:
        with _cuda.experts_view(data, image.layout, k) as view:
            workspace = data.new_empty((view.workspace_bytes(tokens, chosen),), dtype=torch.uint8)
            view.forward(call, routes, (workspace.data_ptr(), workspace.nbytes))
    else:
        follow_torch()
        _native.cpu_experts((data.data_ptr(), data.nbytes, (k, k)), call, routes, activations())
    return y


def look_up(ids: torch.Tensor, image: Image, shape: tuple[int, int], dtype: torch.dtype) -> torch.Tensor:
    """`W[ids]`."""
    type_name, data = _type_name("an embedding", dtype), _bytes_of(image, ids)
    if ids.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"the indices must be int64 or int32, not {ids.dtype}")
    ids = ids.long().contiguous()
    y = ids.new_empty((*ids.shape, shape[1]), dtype=dtype)
    arguments = ids.data_ptr(), ids.numel(), type_name, y.data_ptr()
    if data.is_cuda:
        with _cuda.view(data, image.layout, shape) as view:
            view.lookup(*arguments)
    else:
        follow_torch()
        _native.cpu_lookup((data.data_ptr(), data.nbytes, shape), *arguments)
    return y


def expand(image: Image, shape: tuple[int, int], dtype: torch.dtype) -> torch.Tensor:
    """`W`, on the image's device."""
    type_name, data = _type_name("a dense layer", dtype), _bytes_of(image)
    dense = data.new_empty(shape, dtype=dtype)
    if data.is_cuda:
        with _cuda.view(data, image.layout, shape) as view:
            view.dequantize(type_name, dense.data_ptr())
    else:
        follow_torch()
        _native.cpu_dequantize((data.data_ptr(), data.nbytes, shape), type_name, dense.data_ptr())
    return dense


def _type_name(subject: str, dtype: torch.dtype) -> str:
    if dtype not in _TYPE_NAMES:
        raise TypeError(f"{subject} must be float32, float16 or bfloat16, not {dtype}")
    return _TYPE_NAMES[dtype]


def _bytes_of(image: Image, *operands: torch.Tensor | None) -> torch.Tensor:
    """The image in one aligned piece, which is a copy only where a loader has put it at an odd address."""
    data = image.data
    for operand in operands:
        if operand is not None and operand.device != data.device:
            raise RuntimeError(f"the layer is on {data.device}, but its input or bias is on {operand.device}")
    if not (data.is_cuda if image.layout else data.is_cpu):
        made_for = "a GPU" if image.layout else "a CPU"
        raise RuntimeError(f"these weights are on {data.device}, but were repacked for {made_for}: move their module")
    if data.is_contiguous() and data.data_ptr() % _ALIGNMENT == 0:
        # A stack may free a tensor's memory and leave its shape.
        if data.storage_offset() * data.element_size() + data.nbytes > data.untyped_storage().nbytes():
            raise RuntimeError("the memory of these weights has been freed")
        return data
    return data.clone(memory_format=torch.contiguous_format)


def _rows(x: torch.Tensor, k: int) -> tuple[torch.Tensor, int]:
    """A tensor whose tokens lie at one stride, and that stride. It is a copy only where those of `x` do not."""
    if x.is_contiguous():
        return x, k
    rows = x.reshape(-1, k)
    if rows.stride(1) == 1 and rows.stride(0) >= k:
        return rows, rows.stride(0)
    return rows.contiguous(), k
