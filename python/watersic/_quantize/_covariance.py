"""The covariance of a layer's input, summed on the device and then over the ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from ._ranks import Ranks

# Columns in one product. Only those on and below the diagonal are computed.
_PANEL = 384

# The weighted mean of `x xᵀ` on the host, its number of tokens, and the sums of their weights and of the squares.
Mean: TypeAlias = tuple[Any, int, list[float]]
# The recipe's weights for the tokens of each batch, as the bytes of float32 values.
TokenWeights: TypeAlias = Sequence[bytes]


class Moments(NamedTuple):
    """The recipe's struct of this name. `drift` is the weighted sums of `drift xᵀ` by half, and the halves' weights."""

    covariances: list[Mean]
    priors: Sequence[Mean] = ()
    drift: tuple[Any, list[float]] | None = None


def weights_for(rows: torch.Tensor, weights: TokenWeights, batch: int) -> torch.Tensor:
    """They are even where the recipe has none for these rows, as when a router has sent other tokens this way."""
    if batch >= len(weights) or not len(rows) or len(weights[batch]) != 4 * len(rows):
        return rows.new_ones(len(rows))
    return torch.frombuffer(bytearray(weights[batch]), dtype=torch.float32).to(rows.device)


def vague_priors(mean: Mean) -> list[Mean]:
    """For an expert in a list that got few tokens: independent channels of the typical energy, or else of one."""
    matrix, tokens, _ = mean
    if tokens >= (channels := len(matrix)):
        return []
    return [(np.eye(channels) * (np.median(matrix.diagonal()) or 1.0), channels, [float(channels)] * 2)]


class CovarianceSum:
    def __init__(self, channels: int, device: torch.device) -> None:
        self._lower = torch.zeros(channels, channels, dtype=torch.float64, device=device)
        self._sums = torch.zeros(3, dtype=torch.float64, device=device)

    def add(self, rows: torch.Tensor, weights: torch.Tensor) -> None:
        rows = rows * weights.sqrt()[:, None]
        for first in range(0, rows.shape[1], _PANEL):
            panel = slice(first, first + _PANEL)
            self._lower[first:, panel] += rows[:, first:].T @ rows[:, panel]
        self._sums += torch.stack([weights.double().pow(power).sum() for power in range(3)])

    def finish(self, ranks: Ranks) -> Mean:
        tokens, *sums = ranks.sum(self._sums).tolist()
        lower = ranks.sum(self._lower).div_(sums[0] or 1).tril_()
        return lower.add_(lower.tril(-1).T).cpu().numpy(), int(tokens), sums
