"""The projections of one vLLM layer in one tensor: an image of all the packed ones, and then the dense ones' rows.

The tensor has the model's dtype, because model code casts its activations to `weight.dtype`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch

from .._native import PackedLayer
from ..torch import _kernels
from ..torch._eager import Shortcut

# One rank's share of one projection. It is `None` where the rank has no rows of it.
Piece: TypeAlias = "PackedLayer | torch.Tensor | None"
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
    layout: tuple[int, ...]

    @functools.cached_property
    def _shortcut(self) -> Shortcut | None:
        is_one_image = bool(self.layout) and len(self.runs) == 1
        return Shortcut(self.layout, (self.packed_rows, self.in_features)) if is_one_image else None

    def multiply(self, x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        if self._shortcut is not None:
            return self._shortcut.multiply(x, weight, bias)
        if len(self.runs) == 1 and self.packed_rows:
            return _kernels.multiply(x, weight, bias, self.packed_rows, self.layout)

        products: dict[str, torch.Tensor] = {}
        if self.packed_rows:
            products["packed"] = _kernels.multiply(x, self._image(weight), None, self.packed_rows, self.layout)
        if self.dense_rows:
            products["dense"] = torch.nn.functional.linear(x, self._dense(weight))
        columns = []
        for kind, count in self.runs:
            if kind == "zeros":
                columns.append(x.new_zeros((*x.shape[:-1], count)))
            else:
                columns.append(products[kind][..., :count])
                products[kind] = products[kind][..., count:]
        y = torch.cat(columns, -1)
        return y if bias is None else y + bias

    def look_up(self, ids: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        """For a layer of one projection. vLLM never asks for a row of padding, unless a rank has nothing else."""
        if self.packed_rows:
            image, shape = _kernels.Image(weight, self.layout), (self.packed_rows, self.in_features)
            return _kernels.look_up(ids, image, shape, weight.dtype)
        if self.dense_rows:
            return torch.nn.functional.embedding(ids, self._dense(weight))
        return weight.new_zeros((*ids.shape, self.in_features))

    def _image(self, weight: torch.Tensor) -> torch.Tensor:
        return weight[: self.image_size]

    def _dense(self, weight: torch.Tensor) -> torch.Tensor:
        return weight[self.image_size :].view(self.dense_rows, self.in_features)


def fuse(
    pieces: Sequence[tuple[Piece, int]], in_features: int, dtype: torch.dtype, device: torch.device
) -> tuple[Fused, torch.Tensor]:
    """Takes each piece with the rows of zeros that follow it. The tensor is for `device`, in the host's memory."""
    packed = [piece for piece, _ in pieces if isinstance(piece, PackedLayer)]
    dense = [piece for piece, _ in pieces if isinstance(piece, torch.Tensor)]
    image, layout = _kernels.repack(packed, device) if packed else (torch.empty(0, dtype=dtype, device="cpu"), ())
    image = image.view(dtype)

    runs: list[tuple[Kind, int]] = []
    for piece, padding in pieces:
        if isinstance(piece, PackedLayer):
            _extend(runs, "packed", piece.out_features)
        elif piece is not None:
            _extend(runs, "dense", len(piece))
        _extend(runs, "zeros", padding)

    packed_rows, dense_rows = sum(layer.out_features for layer in packed), sum(len(rows) for rows in dense)
    fused = Fused(tuple(runs), packed_rows, dense_rows, in_features, len(image), tuple(layout))
    return fused, torch.cat([image, *(rows.flatten() for rows in dense)]) if dense else image


def _extend(runs: list[tuple[Kind, int]], kind: Kind, count: int) -> None:
    if runs and runs[-1][0] == kind:
        count += runs.pop()[1]
    if count:
        runs.append((kind, count))
