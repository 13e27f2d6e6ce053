"""The kernels on torch's tensors.

An *image* is a tensor whose bytes are one or more layers, repacked for one kind of device. A CPU's image describes
itself. A GPU's cannot be read from the host without waiting, so it comes with a *layout*: a short list of numbers.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from .. import _native
from .._arrays import ensure_bias
from .._experts import Activation, Expert, ensure_routes, for_native
from . import _cuda
from ._openmp import follow_torch
from ._precision import activations

_TYPE_NAMES = {torch.float32: "float32", torch.float16: "float16", torch.bfloat16: "bfloat16"}
# That of all memory from torch's allocators.
_ALIGNMENT = 64
# The views of GPU images that have passed their checks, by all that those depend on. They hold no GPU memory.
_views: dict[tuple[Any, ...], Any] = {}
_MOST_VIEWS = 1 << 14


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
    _cuda.prepare(device)
    # The kernels' own words, and then whether the weights are within the range of float16.
    words, fit_float16 = _native.cuda_repack(layers, memory.allocate)
    return Image(memory.data, (*words, int(fit_float16)))


def repack_experts(experts: Sequence[Expert], activation: Activation, device: torch.device) -> Image:
    """As `repack`."""
    follow_torch()
    memory, given = _Memory(), for_native(experts)
    if device.type == "cpu":
        own = _native.CpuExperts(given, activation)
        own.copy_to(memory.allocate(own.resident_bytes))
        return Image(memory.data, ())
    _cuda.prepare(device)
    layout = tuple(_native.cuda_repack_experts(given, activation, memory.allocate))
    return Image(memory.data, layout)


class _Memory:
    def allocate(self, size: int) -> int:
        # An ordinary tensor, so that a later backward pass may keep it.
        with torch.inference_mode(False):
            self.data = torch.empty(size, dtype=torch.uint8, device="cpu")
        return int(self.data.data_ptr())


def multiply(x: torch.Tensor, data: torch.Tensor, bias: torch.Tensor | None, n: int, layout: Sequence[int]) -> Any:
    """`x @ W.T + bias`, where `W` has `n` rows."""
    *leading, k = x.shape or (0,)
    tokens, type_name = math.prod(leading), _TYPE_NAMES.get(x.dtype) or _type_name("x", x.dtype)
    if bias is not None:
        _ensure_beside(data, bias)
        ensure_bias(bias.shape, n)
    if layout and tokens >= _cuda.DENSE_TOKENS and _cuda.prefers_dense(x.dtype, bool(layout[-1]), (n, k)):
        _ensure_beside(data, x)
        dense = expand(Image(data, layout), (n, k), x.dtype)
        return torch.nn.functional.linear(x, dense, None if bias is None else bias.to(x.dtype)).contiguous()

    bias = None if bias is None else bias.float().contiguous()
    y = x.new_empty(*leading, n)
    rows, stride = (x, k) if x.is_contiguous() else _rows(x, k)
    call = (type_name, tokens, rows.data_ptr(), stride, 0 if bias is None else bias.data_ptr(), y.data_ptr(), n)
    if layout:
        view, ordinal, data = view_of(data, layout, (n, k), x)
        # torch hands the workspace out again only to later work on the same stream.
        view.matmul(call, _cuda.current_stream(ordinal), data)
    else:
        data = bytes_of(Image(data, layout), x)
        follow_torch()
        _native.cpu_matmul((data.data_ptr(), data.nbytes, (n, k)), call, activations())
    return y


def multiply_transposed(gradient: torch.Tensor, image: Image, k: int) -> torch.Tensor:
    """`gradient @ W`, where `W` has `k` columns."""
    *leading, n = gradient.shape
    if image.layout:
        return gradient @ expand(image, (n, k), gradient.dtype)
    rows, y, data = gradient.contiguous(), gradient.new_empty(*leading, k), bytes_of(image, gradient)
    follow_torch()
    _native.cpu_matmul_transposed((data.data_ptr(), data.nbytes, (n, k)), _plain_call(rows, y))
    return y


def _plain_call(x: torch.Tensor, y: torch.Tensor) -> tuple[str, int, int, int, int, int, int]:
    tokens = math.prod(x.shape[:-1])
    return _type_name("x", x.dtype), tokens, x.data_ptr(), x.shape[-1], 0, y.data_ptr(), y.shape[-1]


class Halves:
    """Products with the halves of some experts, without their biases. Half 0 is gate and up, and half 1 is down.

    `groups` has each expert and its number of rows, and `shapes` has N and K of each half.
    """

    def __init__(self, image: Image, shapes: Sequence[tuple[int, int]], groups: Sequence[tuple[int, int]]) -> None:
        self._data, self._shapes, self._groups, self._view = bytes_of(image), shapes, groups, None
        if image.layout:
            features = shapes[0][1]
            self._view, _, _ = view_of(self._data, image.layout, (features, features), self._data, is_experts=True)
            self._table = self._data.view(torch.uint8)[: self._view.table_bytes()].cpu().numpy().tobytes()

    def expand(self, expert: int, half: int, dtype: torch.dtype) -> torch.Tensor:
        """On a GPU."""
        assert self._view is not None
        dense, stream = (
            self._data.new_empty(self._shapes[half], dtype=dtype),
            _cuda.current_stream(self._data.get_device()),
        )
        target = _type_name("x", dtype), dense.data_ptr(), self._shapes[half]
        self._view.dequantize(self._table, (expert, half), target, stream)
        return dense

    def multiply(self, half: int, x: torch.Tensor, *, is_transposed: bool = False) -> torch.Tensor:
        """`x @ W.T`, or if it is transposed `x @ W`, for each group's rows."""
        if self._view is not None:
            parts = zip(self._groups, x.split([rows for _, rows in self._groups]), strict=True)
            pairs = ((rows, self.expand(expert, half, x.dtype)) for (expert, _), rows in parts)
            return torch.cat([rows @ (dense if is_transposed else dense.T) for rows, dense in pairs])
        shape, x = self._shapes[half], x.contiguous()
        y, image = x.new_empty(len(x), shape[is_transposed]), (self._data.data_ptr(), self._data.nbytes, shape)
        follow_torch()
        _native.cpu_expert_products(image, self._groups, half, is_transposed, _plain_call(x, y))
        return y


def mix(x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor, image: Image) -> torch.Tensor:
    """The weighted sum of each token's experts."""
    type_name = _type_name("x", x.dtype)
    _ensure_beside(image.data, ids, weights)
    ensure_routes(x.shape, ids.shape, weights.shape)
    if ids.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"the experts' ids must be int64 or int32, not {ids.dtype}")
    k, chosen, tokens = x.shape[-1], ids.shape[-1], math.prod(x.shape[:-1])
    (rows, stride), ids, weights, y = _rows(x, k), ids.contiguous(), weights.contiguous(), x.new_empty(x.shape)
    call = (type_name, tokens, rows.data_ptr(), stride, 0, y.data_ptr(), k)
    routes = (chosen, ids.data_ptr(), ids.element_size(), _type_name("the weights", weights.dtype), weights.data_ptr())
    if image.layout:
        view, ordinal, data = view_of(*image, (k, k), x, is_experts=True)
        view.forward(call, routes, _cuda.current_stream(ordinal), data)
    else:
        data = bytes_of(image, x)
        follow_torch()
        _native.cpu_experts((data.data_ptr(), data.nbytes, (k, k)), call, routes, activations())
    return y


def look_up(ids: torch.Tensor, image: Image, shape: tuple[int, int], dtype: torch.dtype) -> torch.Tensor:
    """`W[ids]`."""
    type_name = _type_name("an embedding", dtype)
    if ids.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"the indices must be int64 or int32, not {ids.dtype}")
    ids = ids.long().contiguous()
    y = ids.new_empty((*ids.shape, shape[1]), dtype=dtype)
    arguments = ids.data_ptr(), ids.numel(), type_name, y.data_ptr()
    if image.layout:
        view, ordinal, data = view_of(*image, shape, ids)
        view.lookup(*arguments, _cuda.current_stream(ordinal))
    else:
        data = bytes_of(image, ids)
        follow_torch()
        _native.cpu_lookup((data.data_ptr(), data.nbytes, shape), *arguments)
    return y


def expand(image: Image, shape: tuple[int, int], dtype: torch.dtype) -> torch.Tensor:
    """`W`, on the image's device."""
    type_name, dense = _type_name("a dense layer", dtype), image.data.new_empty(shape, dtype=dtype)
    if image.layout:
        view, ordinal, data = view_of(*image, shape, dense)
        view.dequantize(type_name, dense.data_ptr(), _cuda.current_stream(ordinal))
    else:
        data = bytes_of(image)
        follow_torch()
        _native.cpu_dequantize((data.data_ptr(), data.nbytes, shape), type_name, dense.data_ptr())
    return dense


def view_of(
    data: torch.Tensor, layout: Sequence[int], shape: tuple[int, int], operand: torch.Tensor, is_experts: bool = False
) -> tuple[Any, int, torch.Tensor]:
    """The view of a GPU's image, the GPU's number, and the tensor that must outlive the call."""
    ordinal = operand.get_device()
    key = data.data_ptr(), data.nbytes, data.dtype, ordinal, shape, is_experts, *layout
    view = _views.get(key)
    if view is not None and data.is_contiguous():
        return view, ordinal, data

    whole = bytes_of(Image(data, layout), operand)
    _cuda.prepare(whole.device)
    kind, words = (_native.CudaExpertsView, layout) if is_experts else (_native.CudaView, layout[:-1])
    view = kind((whole.data_ptr(), whole.nbytes, shape), words, (ordinal, whole.element_size()))
    if whole is data:
        if len(_views) >= _MOST_VIEWS:
            _views.clear()
        _views[key] = view
    return view, ordinal, whole


def _type_name(subject: str, dtype: torch.dtype) -> str:
    if dtype not in _TYPE_NAMES:
        raise TypeError(f"{subject} must be float32, float16 or bfloat16, not {dtype}")
    return _TYPE_NAMES[dtype]


def _ensure_beside(data: torch.Tensor, *operands: torch.Tensor) -> None:
    for operand in operands:
        if operand.device != data.device:
            raise RuntimeError(f"the layer is on {data.device}, but its input or bias is on {operand.device}")


def bytes_of(image: Image, *operands: torch.Tensor) -> torch.Tensor:
    """The image in one aligned piece, which is a copy only where a loader has put it at an odd address."""
    data = image.data
    _ensure_beside(data, *operands)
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
