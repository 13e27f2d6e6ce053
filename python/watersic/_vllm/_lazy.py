"""A packed layer that passes through vLLM's loaders as the dense tensor that they expect.

It stays packed while a loader only picks or reorders its rows. Anything else gets the dense weights.
"""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch.utils._pytree import tree_map_only

from .._native import PackedLayer
from ..torch._stored import expand_layer

_aten = torch.ops.aten
_COPIES = (_aten.clone.default, _aten.detach.default, _aten.alias.default)


class Source:
    """One layer of the checkpoint. `expanded` collects the names of those whose dense weights were used."""

    def __init__(self, name: str, layer: PackedLayer, dtype: torch.dtype, expanded: set[str]) -> None:
        self.name, self.layer, self.dtype, self._expanded = name, layer, dtype, expanded
        self._dense: torch.Tensor | None = None

    def dense(self) -> torch.Tensor:
        if self._dense is None:
            self._dense = expand_layer(self.layer, self.dtype)
            self._expanded.add(self.name)
        return self._dense

    def weights(self) -> "LazyWeights":
        rows = torch.arange(self.layer.out_features, device="cpu")
        return LazyWeights(self, rows, 1)


class LazyWeights(torch.Tensor):
    """`rows` holds the layer's row for each place, and lacks the axis along the inputs, which is number `axis`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    source: Source
    rows: torch.Tensor
    axis: int
    # The values, once they have been asked for. A loader may have written to them.
    _values: torch.Tensor | None

    def __new__(cls, source: Source, rows: torch.Tensor, axis: int) -> Self:
        shape = (*rows.shape[:axis], source.layer.in_features, *rows.shape[axis:])
        self: Self = torch.Tensor._make_wrapper_subclass(cls, shape, dtype=source.dtype, device="cpu")
        self.source, self.rows, self.axis, self._values = source, rows.contiguous(), axis, None
        return self

    def packed_rows(self) -> torch.Tensor | None:
        """The layer's row for each of this matrix's, if that still describes it."""
        return self.rows if self._values is None and (self.dim(), self.axis) == (2, 1) else None

    def expand_values(self) -> torch.Tensor:
        if self._values is None:
            self._values = self.source.dense()[self.rows].movedim(-1, self.axis).contiguous()
        return self._values

    def __repr__(self) -> str:
        return f"LazyWeights({self.source.name}, {list(self.shape)})"

    @classmethod
    def __torch_dispatch__(
        cls, function: Any, types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        first, kwargs = args[0], kwargs or {}
        if isinstance(first, cls) and first._values is None:
            if function in _COPIES:
                return cls(first.source, first.rows, first.axis)
            is_view = function.is_view or function is _aten._unsafe_view.default
            if is_view and (views := first._viewed(function, args[1:], kwargs)) is not None:
                return views
        args, kwargs = tree_map_only(cls, cls.expand_values, (args, kwargs))
        return function(*args, **kwargs)

    def _viewed(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Takes the view of the rows' numbers, spread along the inputs without a stride. None if it cuts the inputs."""
        inputs = self.source.layer.in_features

        def lazy(view: torch.Tensor) -> "LazyWeights":
            spread = [axis for axis, size in enumerate(view.shape) if size > 1 and view.stride(axis) == 0]
            if view.dtype != self.rows.dtype or [view.shape[axis] for axis in spread] != [inputs]:
                raise RuntimeError
            return type(self)(self.source, view.select(spread[0], 0), spread[0])

        try:
            spread = self.rows.unsqueeze(self.axis).expand(self.shape)
            return tree_map_only(torch.Tensor, lazy, function(spread, *args, **kwargs))
        except RuntimeError:
            return None
