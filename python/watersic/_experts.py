"""Mixtures of experts on the CPU kernels, with numpy arrays."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import activation_bits, contiguous, ensure_last_axis

Float = TypeVar("Float", np.float32, np.float16)


class Expert(NamedTuple):
    """`down(activation(gate(x)) * up(x))`, or `down(activation(up(x)))` if `gate` is None.

    `inner_bias` is that of `gate` followed by that of `up`.
    """

    gate: _native.PackedLayer | None
    up: _native.PackedLayer
    down: _native.PackedLayer
    inner_bias: ArrayLike | None = None
    down_bias: ArrayLike | None = None


class ClampedSilu(NamedTuple):
    """`g * sigmoid(slope * g) * (u + offset)`, where `g` is the gate cut off at `limit`, and `u` is `up` within it."""

    slope: float
    limit: float
    offset: float


Activation: TypeAlias = Literal["silu", "gelu", "gelu_tanh", "relu2"] | ClampedSilu


def for_native(experts: Sequence[Expert]) -> list[tuple[Any, ...]]:
    def bias(values: ArrayLike | None) -> NDArray[np.float32] | None:
        return None if values is None else contiguous(values, np.float32, "an expert's bias")

    return [(one.gate, one.up, one.down, bias(one.inner_bias), bias(one.down_bias)) for one in experts]


def ensure_routes(x: Sequence[int], ids: Sequence[int], weights: Sequence[int]) -> None:
    """Checks the shapes of a call."""
    if not len(ids) or tuple(ids[:-1]) != tuple(x[:-1]) or tuple(weights) != tuple(ids):
        raise ValueError(
            f"x has shape {list(x)}, the ids {list(ids)} and the weights {list(weights)}: each token needs a row of "
            "ids, and a weight for each"
        )


class CpuExperts:
    """Experts of one shape, repacked for this CPU. Any number of threads can use them at once."""

    def __init__(self, experts: Sequence[Expert], activation: Activation = "silu") -> None:
        self._kernel = _native.CpuExperts(for_native(experts), activation)
        self._features = experts[0].up.in_features

    @property
    def resident_bytes(self) -> int:
        """The memory that the experts hold."""
        return self._kernel.resident_bytes

    def forward(
        self, x: NDArray[Float], ids: ArrayLike, weights: ArrayLike, *, activations: int = 16
    ) -> NDArray[Float]:
        """The weighted sum of each token's experts. `x` is [..., K], and the others are [..., chosen].

        An id that is no expert's, such as -1, adds nothing. `activations` is as for `CpuLayer.matmul`.
        """
        x, chosen = np.asarray(x), np.asarray(ids)
        if x.dtype not in (np.float32, np.float16):
            raise TypeError(f"x must be float32 or float16, not {x.dtype}")
        if chosen.dtype.kind not in "iu":
            raise TypeError(f"the ids must be integers, not {chosen.dtype}")
        ensure_last_axis("x", x.shape, self._features)
        shares = contiguous(weights, np.float32, "the weights")
        ensure_routes(x.shape, chosen.shape, shares.shape)

        rows, chosen = np.require(x, requirements=("C", "A")), np.require(chosen, np.int64, ("C", "A"))
        y, k = np.empty(x.shape, x.dtype), self._features
        routes = chosen.shape[-1], chosen.ctypes.data, 8, "float32", shares.ctypes.data
        call = x.dtype.name, x.size // k, rows.ctypes.data, k, 0, y.ctypes.data, k
        self._kernel.forward(call, routes, activation_bits(activations))
        return y
