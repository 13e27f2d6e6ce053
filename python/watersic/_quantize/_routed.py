"""The statistics of experts' layers, all from what their module was given."""

from collections.abc import Sequence
from typing import Any

import torch

from ._covariance import CovarianceSum, Mean, Moments, TokenWeights, weights_for
from ._experts import ExpertLayer
from ._ranks import Ranks

# The prior of a layer behind an expert's activation takes this many tokens for each channel, and at least so many.
_PRIOR_TOKENS = 2, 1024


class Routed:
    """This rank's tokens. Each call is a batch's number, and its rows of activations, ids and router weights."""

    def __init__(self, calls: Sequence[tuple[int, Sequence[torch.Tensor]]], ranks: Ranks, device: torch.device) -> None:
        self._calls, self._ranks, self._device = calls, ranks, device
        self._shared_priors: dict[tuple[int, int], Mean] = {}

    def chosen(self, layer: ExpertLayer) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each call, the rows that come to this layer's expert, and the router's weights for them."""
        found = []
        for _, (_, ids, shares) in self._calls:
            is_own = ids == layer.number
            [rows] = is_own.any(1).nonzero(as_tuple=True)
            found.append((rows, (shares * is_own).sum(1)[rows]))
        return found

    def moments(self, layers: Sequence[Any], weights: TokenWeights, channels: range) -> Moments:
        tokens = [(call[0], weights_for(call[0], weights, number)) for number, call in self._calls]
        own: dict[int, Mean] = {}
        for layer in layers:
            if layer.number not in own:
                pairs = zip(tokens, self.chosen(layer), strict=True)
                routed = [(x[rows], even[rows] * shares.square()) for (x, even), (rows, shares) in pairs]
                own[layer.number] = self._mean(layer, routed, channels)

        if layers[0].kind == "down":
            wanted = max(_PRIOR_TOKENS[0] * len(channels), _PRIOR_TOKENS[1])
            step = max(1, sum(len(x) for x, _ in tokens) * self._ranks.size // wanted)
            sample = [(x[turn % step :: step], even[turn % step :: step]) for turn, (x, even) in enumerate(tokens)]
            priors = [self._mean(layer, sample, channels) for layer in layers]
        else:
            key = channels.start, channels.stop
            if key not in self._shared_priors:
                self._shared_priors[key] = self._mean(layers[0], tokens, channels)
            priors = [self._shared_priors[key]]
        return Moments([own[layer.number] for layer in layers], priors)

    def _mean(self, layer: ExpertLayer, tokens: list[tuple[torch.Tensor, torch.Tensor]], channels: range) -> Mean:
        covariance = CovarianceSum(len(channels), self._device)
        if tokens:
            x, weights = (torch.cat(parts) for parts in zip(*tokens, strict=True))
            covariance.add(layer.input_for(x)[:, channels.start : channels.stop], weights)
        return covariance.finish(self._ranks)

    def traces(self, layer: ExpertLayer, gradients: Sequence[torch.Tensor]) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The layer's input and the gradient at its output, given each call's gradient at the sum of the experts."""
        found = list(zip(self._calls, gradients, self.chosen(layer), strict=True))
        if not found:
            return []
        x = torch.cat([call[0][rows] for (_, call), _, (rows, _) in found])
        at_output = torch.cat([gradient[rows] * shares[:, None] for _, gradient, (rows, shares) in found])
        return [(layer.input_for(x), layer.gradient_for(x, at_output))]
