"""The stored layers behind a module, which tied modules share."""

import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch

from .._arrays import shape_of
from .._native import PackedLayer
from . import _kernels


class Stored:
    """Layers that hold no memory: each is mapped from its checkpoint, or else from an unnamed temporary file."""

    def __init__(self, layers: Sequence[PackedLayer], names: Sequence[str] = ()) -> None:
        self.layers = on_disk(layers)
        numbered = ["weight"] if len(layers) == 1 else [f"{index}.weight" for index in range(len(layers))]
        # The layers' names in a state dict.
        self.names = list(names or numbered)
        # The modules that hold an image of them.
        self.users: weakref.WeakSet[Any] = weakref.WeakSet()

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, (self.layers, self.names)


def on_disk(layers: Sequence[PackedLayer]) -> tuple[PackedLayer, ...]:
    try:
        return tuple(layer._on_disk() for layer in layers)
    except OSError as error:
        message = f"watersic keeps a second copy of a layer in memory, for want of a temporary file: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return tuple(layers)


def to_record(layer: PackedLayer) -> torch.Tensor:
    return torch.frombuffer(bytearray(layer.to_bytes()), dtype=torch.uint8)


def from_record(record: torch.Tensor) -> PackedLayer:
    if record.dtype != torch.uint8:
        raise ValueError(f"a {record.dtype} tensor is not a packed layer")
    return PackedLayer.from_bytes(record.numpy(force=True))


def expand_record(record: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """The dense weights, on the host."""
    return expand_layer(from_record(record), dtype)


def expand_layer(layer: PackedLayer, dtype: torch.dtype) -> torch.Tensor:
    return _kernels.expand(_kernels.repack([layer], torch.device("cpu")), shape_of([layer]), dtype)
