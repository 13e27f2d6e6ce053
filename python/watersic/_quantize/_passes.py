"""Runs the model's own `forward` on many batches in step, so that each block is read once for all of them.

Each batch has a thread, which waits wherever the model calls a block. The block itself runs on the caller's thread, as
often as the statistics need it. So nothing is assumed about what a model does between its blocks. Only one thread
runs at any time.
"""

import queue
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch

from ._model import Block


@dataclass(eq=False)
class Request:
    """What a pass waits for."""

    block: Block
    # A block may be called several times. Its statistics are those of the first call.
    is_first: bool
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    # The outputs of parts of the block that will not change any more.
    memo: dict[Any, Any] = field(default_factory=dict)


class _Abandoned(BaseException):
    """Unwinds a pass that is no longer needed."""


class Pass:
    """One batch on its way through the model. `request` is None once it has ended."""

    def __init__(self, number: int, mask: torch.Tensor | None, device: torch.device) -> None:
        self.number, self._mask, self._device = number, mask, device
        self.request: Request | None = None
        self._visited: set[Block] = set()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[Request | BaseException | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    def start(self, work: Callable[["Pass"], object]) -> None:
        def run() -> None:
            try:
                if self._device.type == "cuda":
                    torch.cuda.set_device(self._device)
                work(self)
                self._requests.put(None)
            except BaseException as error:
                self._requests.put(error)

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        self._wait()

    def visit(self, block: Block) -> bool:
        """Notes a call of `block`, and says whether it is the first."""
        is_first = block not in self._visited
        self._visited.add(block)
        return is_first

    def ask(self, request: Request) -> Any:
        """Waits for the answer, on the pass's own thread."""
        self._requests.put(request)
        answer = self._answers.get()
        if isinstance(answer, _Abandoned):
            raise answer
        return answer

    def answer(self, value: Any) -> None:
        """Lets the pass run on to its next request."""
        self._answers.put(value)
        self._wait()

    def _wait(self) -> None:
        self.request = None
        found = self._requests.get()
        if isinstance(found, BaseException):
            raise found
        self.request = found

    def close(self) -> None:
        self._answers.put(_Abandoned())
        if self._thread is not None:
            self._thread.join()
        self.request, self._requests = None, queue.SimpleQueue()

    def rows(self, values: torch.Tensor) -> torch.Tensor:
        """A row for each token that is not padding."""
        rows = values.detach().reshape(-1, values.shape[-1]).float()
        mask = self.mask_for(rows)
        return rows if mask is None else rows[mask]

    def mask_for(self, rows: torch.Tensor) -> torch.Tensor | None:
        """Which rows are not padding, if the batch has padding and they are its tokens."""
        return self._mask if self._mask is not None and len(self._mask) == len(rows) else None


def waiting(passes: Iterable[Pass], wanted: Callable[[Request], bool]) -> list[tuple[Pass, Request]]:
    """The first pass whose request is wanted, and all other such passes that wait for the same block."""
    found = [(one, one.request) for one in passes if one.request is not None and wanted(one.request)]
    return [(one, request) for one, request in found if request.block is found[0][1].block]
