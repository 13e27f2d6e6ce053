"""Experts that are held as a list of linear layers. A batch calls only some of them, so those stand for the others."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from .._transformers._mixtures import LinearList


def expert_lists(block: Any, prefix: str) -> Iterator[tuple[str, list[Any]]]:
    """The name and the members of each list of experts in a block."""
    for name, module in block.named_modules(prefix=prefix):
        is_named = isinstance(module, nn.ModuleList | nn.ModuleDict) and "expert" in name.rpartition(".")[2]
        if is_named or isinstance(module, LinearList):
            members = list(module.children())
            if len({tuple(_linears(member)) for member in members}) == 1:
                yield name, members


def _linears(expert: Any) -> dict[str, Any]:
    return {name: module for name, module in expert.named_modules() if isinstance(module, nn.Linear)}


def with_all_experts(groups: list[list[Any]], members: list[Any]) -> list[list[Any]]:
    """The groups of layers that share an input, with every expert's in the place of the first that was called."""
    layers = [_linears(member) for member in members]
    places = {module: (number, name) for number, own in enumerate(layers) for name, module in own.items()}
    first = next((index for index, group in enumerate(groups) if not places.keys().isdisjoint(group)), None)
    if first is None:
        return groups

    called = next(places[module][0] for module in groups[first] if module in places)
    pattern = [[places[one][1] for one in group if one in places and places[one][0] == called] for group in groups]
    of_experts = [[own[name] for name in names] for own in layers for names in pattern if names]
    others = [[module for module in group if module not in places] for group in groups]
    return [group for group in [*others[: first + 1], *of_experts, *others[first + 1 :]] if group]
