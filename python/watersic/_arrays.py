"""Takes numpy arrays and torch tensors alike, without importing torch."""

import sys
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
