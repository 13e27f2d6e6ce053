"""Quantizing one layer, from numpy arrays or torch tensors."""

import warnings
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import contiguous, ensure_last_axis


class QuantizationWarning(UserWarning):
    """The layer was quantized, but from too few tokens or not at the rate that was asked for."""


class Covariance:
    """The mean of `x xᵀ` over the inputs of a layer, accumulated in float64."""

    def __init__(self, channels: int) -> None:
        self._inner = _native.Covariance(channels)

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, *, tokens: int | None = None) -> Self:
        """Takes a finished [K, K] mean. More tokens can be added only if `tokens` says how many it covers."""
        values = contiguous(matrix, np.float64, "the covariance")
        if values.ndim != 2 or values.shape[0] != values.shape[1]:
            raise ValueError(f"the covariance has shape {list(values.shape)}, which is not square")
        covariance = cls.__new__(cls)
        covariance._inner = _native.Covariance.from_matrix(len(values), values, tokens)
        return covariance

    @property
    def channels(self) -> int:
        """K."""
        return self._inner.channels()

    @property
    def tokens(self) -> int | None:
        """The tokens seen, if known."""
        return self._inner.tokens()

    def add(self, activations: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Adds activations of shape [..., K], from any device. After an error nothing has been added.

        `weights`, of shape [...], says how much each token counts in the mean: one by default. The norm of the
        gradient at the layer's output is a good choice.
        """
        values = contiguous(activations, np.float32, "the activations")
        ensure_last_axis("the array of activations", values.shape, self.channels)
        tokens = values.shape[:-1]
        shares = np.ones(tokens, np.float32) if weights is None else contiguous(weights, np.float32, "the weights")
        if shares.shape not in (tokens, tokens or (1,)):
            raise ValueError(f"the weights have shape {list(shares.shape)}, but the tokens have {list(tokens)}")
        self._inner.add(values.reshape(-1), shares.reshape(-1))

    def to_matrix(self) -> NDArray[np.float64]:
        """The [K, K] mean."""
        matrix = np.empty((self.channels, self.channels), np.float64)
        self._inner.copy_to(matrix)
        return matrix

    def shrunk(self) -> Self:
        """A copy whose correlations are weakened by how few tokens they rest on, as they are for a whole model."""
        covariance = type(self).__new__(type(self))
        covariance._inner = self._inner.shrunk()
        return covariance

    def __getstate__(self) -> tuple[Any, ...]:
        return self.channels, self.to_matrix(), self.tokens, self._inner.weight_sums(), self._inner.is_shrunk()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._inner = _native.Covariance.from_matrix(*state)


def quantize(
    weights: ArrayLike,
    covariance: Covariance,
    *,
    bits: float = 4.0,
    codebook: Literal["trellis", "int", "window"] = "trellis",
    row_weights: ArrayLike | None = None,
    shrink: bool = True,
    name: str | None = None,
) -> _native.PackedLayer:
    """Quantizes `weights`, of shape [N, K], for inputs with this covariance.

    Args:
        bits: Stored bits per weight, from 1 to 8, with every scale counted.
        codebook: "int" is cheaper to decode than "trellis". "window" has less error, and is slower.
        row_weights: What each output's squared error costs, such as its mean squared gradient. Only ratios matter.
        shrink: Whether a covariance that knows its number of tokens is first `shrunk`, for less error on other inputs.
        name: What errors and warnings call the layer.
    """
    subject = "" if name is None else f"{name}: "
    try:
        if not isinstance(covariance, Covariance):
            raise TypeError("the covariance must be a watersic.Covariance: Covariance.from_matrix makes one")
        matrix = contiguous(weights, np.float32, "the weights")
        if matrix.ndim != 2 or matrix.shape[1] != covariance.channels:
            shape, channels = list(matrix.shape), covariance.channels
            raise ValueError(f"the weights have shape {shape}, but this covariance is for [N, {channels}]")
        costs = None if row_weights is None else contiguous(row_weights, np.float32, "the row weights")
        layer, notes = _native.encode(matrix, covariance._inner, bits, codebook, costs, shrink)
    except (TypeError, ValueError) as error:
        error.args = (f"{subject}{error}",)
        raise
    except MemoryError as error:
        raise MemoryError(f"{subject}{error}") from None
    for note in notes:
        warnings.warn(subject + note, QuantizationWarning, stacklevel=2)
    return layer
