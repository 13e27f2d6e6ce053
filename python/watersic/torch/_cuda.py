"""The calls on a GPU, with torch's current stream and its allocator."""

import torch

from .. import _native


def ensure_usable(device: torch.device) -> None:
    if device.type != "cuda" or torch.version.hip:
        raise RuntimeError(f"watersic runs on CPUs and NVIDIA GPUs, and {device} is neither")
    if not _native.HAS_CUDA:
        raise RuntimeError("this watersic was built without CUDA: rebuild the wheel with the `cuda` feature")
