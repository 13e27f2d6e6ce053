"""The projections of one vLLM layer in one tensor: the packed ones' image, any order of its rows, and the dense ones.

The tensor has the model's dtype, because model code casts its activations to `weight.dtype`. Where nothing is packed it
is the usual matrix, which some model code reads itself.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import torch

from .._native import PackedLayer
from ..torch import _kernels
from ..torch._eager import Shortcut


class Reordered(NamedTuple):
    """A layer whose outputs vLLM wants in another order. The rotation mixes a tile's rows, so they cannot be moved."""

    layer: PackedLayer
    order: torch.Tensor


# One rank's share of one projection. It is `None` where the rank has no rows of it.
Piece: TypeAlias = "PackedLayer | Reordered | torch.Tensor | None"
Kind: TypeAlias = Literal["packed", "dense", "zeros"]


@dataclass(frozen=True)
class Fused:
    """What the tensor holds."""

    # The outputs in their order, as runs of one kind.
    runs: tuple[tuple[Kind, int], ...]
    packed_rows: int
    dense_rows: int
    in_features: int
    # In elements of the tensor.
    image_size: int
    order_size: int
    layout: tuple[int, ...]

    @functools.cached_property
    def _shortcut(self) -> Shortcut | None:
        is_one_image = bool(self.layout) and len(self.runs) == 1 and not self.order_size
        return Shortcut(self.layout, (self.packed_rows, self.in_features)) if is_one_image else None

    def multiply(self, x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        if not self.packed_rows:
            return torch.nn.functional.linear(x, weight, bias)
        weight = weight if weight.dim() == 1 else self._image(weight) if len(self.runs) == 1 else weight.view(-1)
        if self._shortcut is not None:
            return self._shortcut.multiply(x, weight, bias)
        if len(self.runs) == 1 and not self.order_size:
            return _kernels.multiply(x, weight, bias, self.packed_rows, self.layout)

        products = {"packed": _kernels.multiply(x, self._image(weight), None, self.packed_rows, self.layout)}
        order, dense = weight[self.image_size :].tensor_split([self.order_size])
        if self.order_size:
            products["packed"] = products["packed"].index_select(-1, order.view(torch.int32)[: self.packed_rows])
        if self.dense_rows:
            products["dense"] = torch.nn.functional.linear(x, dense.view(self.dense_rows, self.in_features))
        columns = []
        for kind, count in self.runs:
            if kind == "zeros":
                columns.append(x.new_zeros((*x.shape[:-1], count)))
            else:
                columns.append(products[kind][..., :count])
                products[kind] = products[kind][..., count:]
        y = torch.cat(columns, -1) if len(columns) > 1 else columns[0]
        return y if bias is None else y + bias

    def look_up(self, ids: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        """For a layer of one projection. vLLM never asks for a row of padding, unless a rank has nothing else."""
        if not self.packed_rows:
            return torch.nn.functional.embedding(ids, weight)
        image, shape = _kernels.Image(self._image(weight), self.layout), (self.packed_rows, self.in_features)
        return _kernels.look_up(ids, image, shape, weight.dtype)

    def as_table(self, data: torch.Tensor) -> torch.Tensor:
        """vLLM gives a draft the target's embedding only if their last axes agree. No product takes this shape."""
        return torch.nn.functional.pad(data, (0, -len(data) % self.in_features)).view(-1, 1, self.in_features)

    def _image(self, weight: torch.Tensor) -> torch.Tensor:
        return weight.view(-1)[: self.image_size]


def fuse(
    pieces: Sequence[tuple[Piece, int]], in_features: int, dtype: torch.dtype, device: torch.device
) -> tuple[Fused, torch.Tensor]:
    """Takes each piece with the rows of zeros that follow it. The tensor is for `device`, in the host's memory."""
    packed, dense, all_rows = [], [], []
    orders: list[torch.Tensor] = []
    runs: list[tuple[Kind, int]] = []
    for piece, padding in pieces:
        if isinstance(piece, PackedLayer):
            piece = Reordered(piece, torch.arange(piece.out_features, device="cpu"))
        if isinstance(piece, Reordered):
            orders.append(piece.order + sum(map(len, orders)))
            packed.append(piece.layer)
            _extend(runs, "packed", len(piece.order))
        elif piece is not None:
            dense.append(piece)
            all_rows.append(piece)
            _extend(runs, "dense", len(piece))
        all_rows.append(torch.zeros(padding, in_features, dtype=dtype, device="cpu"))
        _extend(runs, "zeros", padding)

    dense_rows = sum(map(len, dense))
    if not packed:
        return Fused(tuple(runs), 0, dense_rows, in_features, 0, 0, ()), torch.cat(all_rows)
    image, layout = _kernels.repack(packed, device)
    image, order = image.view(dtype), torch.cat(orders).int()
    packed_rows, is_in_order = len(order), bool((order.diff() == 1).all())
    # The dense rows after it stay aligned.
    order = torch.nn.functional.pad(order, (0, -len(order) % 16))[: 0 if is_in_order else None].view(dtype)
    fused = Fused(tuple(runs), packed_rows, dense_rows, in_features, len(image), len(order), tuple(layout))
    rest = [order, *(rows.flatten() for rows in dense)]
    return fused, torch.cat([image, *rest]) if any(map(len, rest)) else image


def _extend(runs: list[tuple[Kind, int]], kind: Kind, count: int) -> None:
    if runs and runs[-1][0] == kind:
        count += runs.pop()[1]
    if count:
        runs.append((kind, count))
