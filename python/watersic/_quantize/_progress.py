"""Shows a job's progress on standard error."""

import sys
import time

# How often progress is written where there is no terminal to redraw.
_LOG_SECONDS = 15


class Progress:
    def __init__(self, *, is_shown: bool) -> None:
        self._is_shown, self._logged, self._is_open = is_shown, time.monotonic(), False

    def step(self, text: str) -> None:
        if self._is_shown and sys.stderr.isatty():
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
            self._is_open = True
        elif time.monotonic() - self._logged >= _LOG_SECONDS:
            self._logged = time.monotonic()
            self.line(text)

    def line(self, text: str) -> None:
        self.clear()
        if self._is_shown:
            print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._is_open:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        self._is_open = False
