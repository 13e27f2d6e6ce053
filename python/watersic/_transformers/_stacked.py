"""transformers' modules of experts, which hold each projection of all their experts in one 3-D parameter."""

import itertools
import math
from typing import Any, Literal

import torch

from .._experts import Activation, ClampedSilu
from ..torch._activation import activate
from ..torch._experts import MEMBERS

Kind = Literal["gate", "up", "down"]
# What checkpoints call an expert's gate, up and down. The first is ours, where the source has only the stacks.
SPELLINGS = (MEMBERS, ("w1", "w3", "w2"))


def is_stacked(module: Any) -> bool:
    """Whether its class has `use_experts_implementation`, which says how the stacks are laid out."""
    return all(hasattr(module, flag) for flag in ("has_gate", "has_bias", "is_transposed", "is_concatenated"))


class Stacked:
    def __init__(self, module: Any) -> None:
        self.module = module
        self.kinds: tuple[Kind, ...] = ("gate", "up", "down") if module.has_gate else ("up", "down")
        self.count: int = module.num_experts

    def stack_name(self, kind: Kind) -> str:
        return "down_proj" if kind == "down" else "gate_up_proj" if self.module.has_gate else "up_proj"

    def stack(self, kind: Kind) -> torch.Tensor:
        return getattr(self.module, self.stack_name(kind))

    def matrix(self, stack: torch.Tensor, number: int, kind: Kind) -> torch.Tensor:
        """One expert's [N, K] weights, as a view of `stack`."""
        return self._own_rows(stack[number].T if self.module.is_transposed else stack[number], kind)

    def member(self, members: tuple[str, ...], kind: Kind) -> str:
        return members[("gate", "up", "down").index(kind)]

    def bias(self, number: int, kind: Kind) -> torch.Tensor | None:
        if not self.module.has_bias:
            return None
        return self._own_rows(getattr(self.module, f"{self.stack_name(kind)}_bias")[number], kind)

    def _own_rows(self, rows: torch.Tensor, kind: Kind) -> torch.Tensor:
        if kind == "down" or not self.module.has_gate:
            return rows
        return rows.chunk(2)[kind == "up"] if self.module.is_concatenated else rows[int(kind == "up") :: 2]

    def activation(self) -> Activation | None:
        """The one of the kernels' that gives what the module's own does."""
        values = torch.tensor([-300, -9, -2.5, -0.7, 0.2, 1.1, 2.6, 6, 12, 300], dtype=torch.float64, device="cpu")
        gate, up = torch.cartesian_prod(values, values).T
        if self.module.has_gate:
            both = torch.cat([gate, up]) if self.module.is_concatenated else torch.stack([gate, up], 1).flatten()
            expected, outputs = self.module._apply_gate(both[None])[0], [gate, up]
        else:
            expected, outputs = self.module.act_fn(gate), [gate]

        numbers = {float(one) for one in vars(self.module).values() if type(one) in (int, float) and one > 0}
        clamped = map(ClampedSilu._make, itertools.product([1.0, *numbers], [math.inf, *numbers], [0.0, 1.0]))
        candidates: list[Activation] = ["silu", "gelu", "gelu_tanh", "relu2", *clamped]
        return next((one for one in candidates if torch.allclose(activate(one, outputs), expected, 1e-6, 1e-6)), None)
