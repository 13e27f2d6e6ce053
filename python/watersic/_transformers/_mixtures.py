"""Gives the experts of some families one of the two usual forms: a stack that takes routes, or a list of layers.

The model computes the same afterwards. Both the quantizer and the loader do this.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn


class LinearList(nn.ModuleList):
    """Takes the place of JetMoE's `JetMoeParallelExperts`: one projection of all experts, stored as one `weight`."""

    def __init__(self, original: Any) -> None:
        count, outputs, inputs = original.weight.shape
        dtype = original.weight.dtype
        super().__init__(nn.Linear(inputs, outputs, bias=False, device="meta", dtype=dtype) for _ in range(count))
        self._original = [original]

    def forward(self, x: torch.Tensor, counts: Sequence[int]) -> torch.Tensor:
        return torch.cat([layer(rows) for layer, rows in zip(self, x.split(counts), strict=True)])

    def stacked(self) -> nn.Module:
        [original] = self._original
        original.weight = nn.Parameter(torch.stack([layer.weight.detach() for layer in self]))
        return original


def adapt(model: Any, stored_names: Sequence[str] | None = None) -> None:
    """Adapts the modules of experts that a checkpoint has under these names, or else all. They hold no weights yet."""

    def is_chosen(name: str) -> bool:
        return stored_names is None or any(is_same_place(name, stored) for stored in stored_names)

    for name, module in list(model.named_modules()):
        kind = type(module).__name__
        if kind == "JetMoeParallelExperts" and is_chosen(name):
            model.set_submodule(name, LinearList(module))
        elif kind == "Llama4TextMoe" and is_chosen(f"{name}.experts"):
            from . import _llama4

            module.__class__, module.experts.__class__ = _llama4.Mixture, _llama4.Experts


def restore(model: Any) -> None:
    """Lets a model that has been made dense save its experts as its family does."""
    for name, module in list(model.named_modules()):
        if isinstance(module, LinearList) and all(type(layer) is nn.Linear for layer in module):
            model.set_submodule(name, module.stacked())


def is_same_place(name: str, other: str) -> bool:
    """Whether two names differ only by a prefix, as those of a whole model and of its base model do."""
    return f".{name}".endswith(f".{other}") or f".{other}".endswith(f".{name}")
