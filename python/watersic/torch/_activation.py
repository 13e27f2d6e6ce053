"""The experts' activations in plain torch, for gradients and for recognising them."""

from collections.abc import Sequence

import torch
from torch.nn import functional

from .._experts import Activation


def activate(activation: Activation, outputs: Sequence[torch.Tensor]) -> torch.Tensor:
    """`outputs` are those of gate and up, or of up alone."""
    first, *rest = outputs
    if not isinstance(activation, str):
        slope, limit, offset = activation
        first, rest = first.clamp(max=limit), [up.clamp(-limit, limit) + offset for up in rest]
        value = first * torch.sigmoid(slope * first)
    elif activation == "silu":
        value = functional.silu(first)
    elif activation == "relu2":
        value = first.relu().square()
    else:
        value = functional.gelu(first, approximate="tanh" if activation == "gelu_tanh" else "none")
    return value * rest[0] if rest else value
