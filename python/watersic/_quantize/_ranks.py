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
        # NCCL takes only tensors on a GPU, and every other backend takes those on the host.
        uses_nccl = is_shared and "nccl" in distributed.get_backend()
        self._device = device if uses_nccl else torch.device("cpu")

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
