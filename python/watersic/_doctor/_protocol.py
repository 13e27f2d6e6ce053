"""The worker's side of `src/doctor/protocol.rs`."""

import json
from collections.abc import Callable
from typing import TypeAlias

# A name, and a function that returns what it found or raises.
Check: TypeAlias = tuple[str, Callable[[], str]]
# The time-outs that work on the host may take.
SLOW = 12


class Skipped(Exception):
    """A check cannot run here, for a reason that is no fault of watersic's."""


def send(message: object) -> None:
    print("watersic-doctor:", json.dumps(message), flush=True)


def announce(case: str, timeouts: int = 1) -> None:
    """Says what is about to run, which a fault or a hang is then blamed on."""
    send({"case": [case, timeouts]})


def serve(checks: list[Check]) -> None:
    for name, run in checks:
        send({"begin": name})
        try:
            send({"end": ["passed", run()]})
        except Skipped as reason:
            send({"end": ["skipped", str(reason)]})
        except Exception as error:
            send({"end": ["failed", f"{type(error).__name__}: {error}"[:1000]]})
            return
    send("done")
