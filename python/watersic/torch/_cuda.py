"""The calls on a GPU, with torch's current stream and its allocator."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch

from .. import _native

# From so many tokens it is faster to expand the weights and leave the product to torch: see docs/cuda.md.
DENSE_TOKENS = 1024
# The expansion is a temporary tensor, of at most so many weights.
_MOST_DENSE_WEIGHTS = 1 << 28


def repack(
    layers: Sequence[_native.PackedLayer], device: torch.device, allocate: Callable[[int], int]
) -> tuple[int, ...]:
    """Returns the layout: the kernels' own words, and then whether the weights are within the range of float16."""
    ensure_usable(device)
    words, fit_float16 = _native.cuda_repack(layers, allocate)
    return *words, int(fit_float16)


def prefers_dense(tokens: int, dtype: torch.dtype, layout: Sequence[int], shape: tuple[int, int]) -> bool:
    """torch's float32 product uses no tensor cores, so that type stays with the kernels."""
    has_range = dtype == torch.bfloat16 or (dtype == torch.float16 and bool(layout[-1]))
    return has_range and tokens >= DENSE_TOKENS and shape[0] * shape[1] <= _MOST_DENSE_WEIGHTS


@contextmanager
def view(data: torch.Tensor, layout: Sequence[int], shape: tuple[int, int]) -> Iterator["_native.CudaView"]:
    with _entered(data.device) as place:
        yield _native.CudaView((data.data_ptr(), data.nbytes, shape), layout[:-1], *place)


@contextmanager
def experts_view(data: torch.Tensor, layout: Sequence[int], features: int) -> Iterator["_native.CudaExpertsView"]:
    with _entered(data.device) as place:
        yield _native.CudaExpertsView((data.data_ptr(), data.nbytes, (features, features)), layout, *place)


@contextmanager
def _entered(device: torch.device) -> Iterator[tuple[int, int]]:
    """Gives the GPU's number and its current stream."""
    ensure_usable(device)
    # A view makes its GPU current, and this puts torch's own choice back.
    with torch.cuda.device(device):
        yield device.index, torch.cuda.current_stream(device).cuda_stream


def ensure_usable(device: torch.device) -> None:
    if device.type != "cuda" or torch.version.hip:
        raise RuntimeError(f"watersic runs on CPUs and NVIDIA GPUs, and {device} is neither")
    if not _native.HAS_CUDA:
        advice = "use `make wheel`, or give pip `-C build-args='--features cuda'`"
        raise RuntimeError(f"this watersic was built without CUDA: {advice}")
