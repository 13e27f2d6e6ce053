"""Checks arguments. It takes numpy arrays and torch tensors alike, without importing torch."""

import sys
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._native import PackedLayer

Float = TypeVar("Float", np.float32, np.float64)


def contiguous(values: ArrayLike, dtype: type[Float], name: str) -> NDArray[Float]:
    """The values as a row-major array on the host. They are copied only where their type, place or order differs."""
    source: Any = values
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(source, torch.Tensor):
        source = source.detach().cpu()
        # numpy has no bfloat16.
        source = (source.float() if source.dtype == torch.bfloat16 else source).numpy()
    array = np.asarray(source)
    # A packed record is a vector of integers, and must never be taken for weights.
    if array.dtype.kind != "f" and array.dtype.name != "bfloat16":
        raise TypeError(f"{name} must be floating-point, not {array.dtype}")
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED"])


def ensure_last_axis(name: str, shape: Sequence[int], channels: int) -> None:
    if len(shape) == 0 or shape[-1] != channels:
        raise ValueError(f"{name} has shape {list(shape)}, but its last axis must be the {channels} input channels")


def ensure_bias(shape: Sequence[int], out_features: int) -> None:
    if tuple(shape) != (out_features,):
        raise ValueError(f"the bias has shape {list(shape)}, but the layer has {out_features} outputs")


def group(layers: PackedLayer | Sequence[PackedLayer]) -> tuple[PackedLayer, ...]:
    """One layer, or several that share an input."""
    members = tuple(layers) if isinstance(layers, list | tuple) else (layers,)
    checked = []
    for layer in members:
        if not isinstance(layer, PackedLayer):
            raise TypeError(f"the layer must be a watersic.PackedLayer, not {type(layer).__name__}")
        checked.append(layer)
    inputs = [layer.in_features for layer in checked]
    if len(set(inputs)) != 1:
        raise ValueError(f"a group needs one or more layers with the same number of inputs, and these have {inputs}")
    return tuple(checked)


def shape_of(layers: Sequence[PackedLayer]) -> tuple[int, int]:
    """N and K of a group."""
    return sum(layer.out_features for layer in layers), layers[0].in_features


def activation_bits(bits: object, subject: str = "`activations`") -> int:
    """16 or 8, as a number or as text."""
    if str(bits).strip() not in ("16", "8"):
        raise ValueError(f"{subject} must be 16 or 8, not {bits!r}")
    return int(str(bits))
