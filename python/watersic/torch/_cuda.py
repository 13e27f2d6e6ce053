"""What calls on a GPU need of torch and of the driver: a stream, a checked view of the image, and graphs."""

import time
from collections.abc import Callable
from typing import Any

import torch

from .. import _native

# From so many tokens it is faster to expand the weights and leave the product to torch: see docs/cuda.md.
DENSE_TOKENS = 1024
# The expansion is a temporary tensor, of at most so many weights.
_MOST_DENSE_WEIGHTS = 1 << 28
# The driver tells of a graph's end a moment after it.
_SECONDS_TO_HEAR_OF_A_GRAPHS_END = 0.5


def _public_stream(ordinal: int) -> int:
    return int(torch.cuda.current_stream(ordinal).cuda_stream)


# The handle of a GPU's current stream. Triton and inductor take this way too: the public one costs microseconds.
current_stream: Callable[[int], int] = getattr(torch._C, "_cuda_getCurrentRawStream", _public_stream)


def prepare(device: torch.device) -> None:
    """Fails unless the kernels run on `device`. They are loaded now, since a first call may come in a capture."""
    if device.type != "cuda" or torch.version.hip:
        raise RuntimeError(f"watersic runs on CPUs and NVIDIA GPUs, and {device} is neither")
    if not _native.HAS_CUDA:
        advice = "use `make wheel`, or give pip `-C build-args='--features cuda'`"
        raise RuntimeError(f"this watersic was built without CUDA: {advice}")
    _native.cuda_prepare(torch.cuda.current_device() if device.index is None else device.index)


def prefers_dense(dtype: torch.dtype, fits_float16: bool, shape: tuple[int, int]) -> bool:
    """For a long prompt. torch's float32 product uses no tensor cores, so that type stays with the kernels."""
    has_range = dtype == torch.bfloat16 or (dtype == torch.float16 and fits_float16)
    return has_range and shape[0] * shape[1] <= _MOST_DENSE_WEIGHTS


def ensure_not_in_a_graph(data: Any) -> None:
    """A captured call holds its image's address and layout, and would go on reading that memory."""
    deadline = time.monotonic() + _SECONDS_TO_HEAR_OF_A_GRAPHS_END
    while data.is_cuda and _native.cuda_is_captured(data.data_ptr()):
        if time.monotonic() > deadline:
            raise RuntimeError(
                "a CUDA graph reads these packed weights, and the new ones have other widths, so they cannot take the "
                "same memory: delete the graph, or call `torch.compiler.reset()`, and then load them"
            )
        time.sleep(0.01)
