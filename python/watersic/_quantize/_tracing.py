"""Follows tensors through the torch functions that a block calls."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_SUMS = ("add", "add_", "__add__", "__radd__", "__iadd__")


class Watch(TorchFunctionMode):
    """Tells `seen` the name, the tensor arguments and the result of each call."""

    def __init__(self, seen: Callable[[str, list[torch.Tensor], Any], None]) -> None:
        super().__init__()
        self._seen = seen

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        self._seen(getattr(function, "__name__", ""), [one for one in args if torch.is_tensor(one)], result)
        return result


def is_same(first: torch.Tensor, second: torch.Tensor) -> bool:
    """Whether two tensors are the same values in the same order, as a tensor and its reshaped view are."""
    if first is second:
        return True
    bases = [one if one._base is None else one._base for one in (first, second)]
    is_aligned = first.numel() == second.numel() and first.storage_offset() == second.storage_offset()
    return bool(bases[0] is bases[1] and is_aligned and first.is_contiguous() and second.is_contiguous())


def adds_to_stream(name: str, operands: list[torch.Tensor], output: torch.Tensor) -> bool:
    """Whether a call adds a layer's `output` to another tensor of its shape."""
    if name not in _SUMS or len(operands) != 2 or operands[0].shape != operands[1].shape:
        return False
    return any(is_same(operand, output) for operand in operands)


def routed_inputs(args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[torch.Tensor]:
    """What a module of experts is given: the activations, and the router's ids and weights."""
    return [*args, *kwargs.values()][:3]


def first_input(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.Tensor:
    return args[0] if args else next(iter(kwargs.values()))
