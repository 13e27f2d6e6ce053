"""The processes of `torch.distributed`, or this one alone."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")


class Ranks:
    def __init__(self, device: torch.device) -> None:
        is_shared = distributed.is_available() and distributed.is_initialized()
        self.rank: int = distributed.get_rank() if is_shared else 0
        self.size: int = distributed.get_world_size() if is_shared else 1
        # The configuration reads like "cpu:gloo,cuda:nccl". NCCL takes only tensors on a GPU.
        backends = distributed.get_backend_config() if is_shared else "cpu:"
        if device.type == "cuda" and "cuda:nccl" in backends:
            self._device = device
        else:
            self._device = torch.device("cpu" if "cpu:" in backends else "cuda")

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            values = values.to(self._device)
            distributed.all_reduce(values)
        return values

    def counts(self, own: list[int]) -> list[int]:
        return list(self.sum(torch.tensor(own, dtype=torch.int64, device="cpu")).tolist())

    def gather(self, own: T) -> list[T]:
        everyone: list[Any] = [own] * self.size
        if self.size > 1:
            distributed.all_gather_object(everyone, own)
        return everyone
