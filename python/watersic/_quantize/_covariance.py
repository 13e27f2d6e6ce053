"""The covariance of a layer's input, summed on the device and then over the ranks."""

from typing import Any

import torch

from ._ranks import Ranks

# Columns in one product. Only those on and below the diagonal are computed.
_PANEL = 384


class CovarianceSum:
    def __init__(self, channels: int, device: torch.device) -> None:
        self._lower = torch.zeros(channels, channels, dtype=torch.float64, device=device)
        self._tokens = 0

    def add(self, rows: torch.Tensor) -> None:
        for first in range(0, rows.shape[1], _PANEL):
            panel = slice(first, first + _PANEL)
            self._lower[first:, panel] += rows[:, first:].T @ rows[:, panel]
        self._tokens += len(rows)

    def finish(self, ranks: Ranks) -> tuple[Any, int]:
        """The mean of `x xᵀ` on the host, and its number of tokens."""
        [tokens] = ranks.counts([self._tokens])
        lower = ranks.sum(self._lower).div_(max(tokens, 1)).tril_()
        return lower.add_(lower.tril(-1).T).cpu().numpy(), tokens
