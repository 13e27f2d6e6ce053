"""The CPU kernels on numpy arrays."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native
from ._arrays import activation_bits, contiguous, ensure_bias, ensure_last_axis, group, shape_of

Activation = TypeVar("Activation", np.float32, np.float16)


class CpuLayer:
    """A layer repacked for the fastest kernel that this CPU can run. Any number of threads can use it at once.

    A list of layers that share an input acts as one layer, with their outputs side by side.
    """

    def __init__(self, layer: _native.PackedLayer | Sequence[_native.PackedLayer]) -> None:
        layers = group(layer)
        self._kernel = _native.CpuLayer(layers)
        self._shape = shape_of(layers)

    @property
    def resident_bytes(self) -> int:
        """The memory that the layer holds."""
        return self._kernel.resident_bytes

    def matmul(
        self, x: NDArray[Activation], bias: ArrayLike | None = None, *, activations: int = 16
    ) -> NDArray[Activation]:
        """`x @ W.T + bias`, for float32 or float16 `x` of shape [..., K]. The result has the type of `x`.

        `activations=8` lets the kernel round `x` to bytes: it is faster, with a relative error of about 1e-2.
        """
        n, k = self._shape
        x = np.asarray(x)
        if x.dtype not in (np.float32, np.float16):
            raise TypeError(f"x must be float32 or float16, not {x.dtype}")
        ensure_last_axis("x", x.shape, k)
        added = None if bias is None else contiguous(bias, np.float32, "the bias")
        if added is not None:
            ensure_bias(added.shape, n)

        rows = x.reshape(-1, k)
        stride, remainder = divmod(rows.strides[0], x.itemsize)
        if remainder or stride < k or rows.strides[1] != x.itemsize or not rows.flags.aligned:
            rows, stride = rows.copy(), k
        y = np.empty((*x.shape[:-1], n), x.dtype)
        bias_address = 0 if added is None else added.ctypes.data
        call = x.dtype.name, len(rows), rows.ctypes.data, stride, bias_address, y.ctypes.data, n
        self._kernel.matmul(call, activation_bits(activations))
        return y

    def lookup(self, ids: ArrayLike, dtype: DTypeLike = np.float32) -> NDArray[Any]:
        """`W[ids]`, the lookup of an embedding, as float32 or float16. An id that is no row raises IndexError."""
        ids, dtype = np.asarray(ids), np.dtype(dtype)
        if ids.dtype.kind not in "iu" and ids.size:
            raise TypeError(f"the indices must be integers, not {ids.dtype}")
        if dtype not in (np.float32, np.float16):
            raise TypeError(f"the rows can be float32 or float16, not {dtype}")
        rows, y = np.require(ids, np.int64, ["C", "A"]), np.empty((*ids.shape, self._shape[1]), dtype)
        self._kernel.lookup(rows.ctypes.data, rows.size, dtype.name, y.ctypes.data)
        return y
