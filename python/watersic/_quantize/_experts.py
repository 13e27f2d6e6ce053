"""A module of routed experts as ordinary layers: their names in the checkpoint, and their stages."""

import re
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional

from .._transformers._stacked import SPELLINGS, Kind, Stacked
from ..torch._activation import activate
from ._model import Layer, Stage
from ._weights import Weights

# A stage has as many experts as keep its covariances within this, and at most so many.
_STAGE_BYTES = 1 << 29
_STAGE_EXPERTS = 16
_OWN_TENSOR = re.compile(r"(.+)\.\d+\.(\w+)\.weight")


class Experts(Stacked):
    """`path` is the module's name in the model, and `name` the one that its layers are stored under."""

    def __init__(self, path: str, module: Any, weights: Weights) -> None:
        super().__init__(module)
        self.path, self._weights = path, weights
        self.own_activation = self.activation()
        self._members: tuple[str, ...] = SPELLINGS[0]
        # The stored tensors that its layers take the place of, if each is not stored under its own name.
        self.stacks = sorted({key for kind in self.kinds for key in weights.sources(self._key(kind))})
        self._latest: tuple[str, torch.Tensor] | None = None

        down = weights.stored.get(self._key("down"), "")
        self.name = down.removesuffix(".down_proj") if down.endswith(".down_proj") else path
        if self.stacks and (own := _OWN_TENSOR.fullmatch(self.stacks[0])):
            self.name = own[1]
            self._members = next((members for members in SPELLINGS if own[2] in members), self._members)
        if self.stacks == sorted(f"{layer.name}.weight" for layer in self._layers(self.kinds, range(self.count))):
            self.stacks = []

    def _key(self, kind: Kind) -> str:
        return f"{self.path}.{self.stack_name(kind)}"

    def obstacle(self) -> str | None:
        if not all(self._weights.sources(self._key(kind)) for kind in self.kinds):
            return "cut from a larger tensor by transformers on loading"
        return "experts whose activation the kernels lack" if self.own_activation is None else None

    def _layers(self, kinds: tuple[Kind, ...], numbers: range) -> list[Layer]:
        return [
            ExpertLayer(f"{self.name}.{number}.{self.member(self._members, kind)}", self.module, self, number, kind)
            for number in numbers
            for kind in kinds
        ]

    def stages(self) -> list[Stage]:
        stages = []
        for kinds in (self.kinds[:-1], self.kinds[-1:]):
            inputs = self.matrix(self.stack(kinds[0]), 0, kinds[0]).shape[1]
            size = max(1, min(_STAGE_EXPERTS, _STAGE_BYTES // (16 * inputs**2)))
            numbers = (range(first, min(first + size, self.count)) for first in range(0, self.count, size))
            stages += [Stage(self._layers(kinds, some), experts=self) for some in numbers]
        return stages

    def read(self, number: int, kind: Kind) -> torch.Tensor:
        """One matrix of the checkpoint's stacks. The last stack is kept, since reading one may convert all of it."""
        if self._latest is None or self._latest[0] != self._key(kind):
            self._latest = self._key(kind), self._weights.read(self._key(kind))
        matrix = self.matrix(self._latest[1], number, kind)
        if (number, kind) == (self.count - 1, "down"):
            self._latest = None
        return matrix

    # These need the block to be loaded.

    def inner_outputs(self, number: int, x: torch.Tensor) -> list[torch.Tensor]:
        matrices = {kind: self.matrix(self.stack(kind), number, kind) for kind in self.kinds[:-1]}
        return [functional.linear(x, matrix, self.bias(number, kind)) for kind, matrix in matrices.items()]

    def activated(self, outputs: list[torch.Tensor]) -> torch.Tensor:
        return activate(self.own_activation or "silu", outputs)


@dataclass(eq=False)
class ExpertLayer(Layer):
    experts: Experts
    number: int
    kind: Kind

    @property
    def parameter(self) -> torch.Tensor:
        return self.experts.stack(self.kind)

    def within(self, values: torch.Tensor) -> torch.Tensor:
        return self.experts.matrix(values, self.number, self.kind)

    def input_for(self, x: torch.Tensor) -> torch.Tensor:
        """What this layer sees of tokens that come to its expert."""
        return self.experts.activated(self.experts.inner_outputs(self.number, x)) if self.kind == "down" else x

    def gradient_for(self, x: torch.Tensor, at_output: torch.Tensor) -> torch.Tensor:
        """The gradient at this layer's output, from that at its expert's."""
        if self.kind == "down":
            return at_output
        experts = self.experts
        outputs = [output.requires_grad_() for output in experts.inner_outputs(self.number, x)]
        at_hidden = at_output @ experts.matrix(experts.stack("down"), self.number, "down")
        with torch.enable_grad():
            return torch.autograd.grad(experts.activated(outputs), outputs[experts.kinds.index(self.kind)], at_hidden)[
                0
            ]
