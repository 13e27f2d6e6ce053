"""`python -m watersic._doctor --worker JOB`."""

import json
import sys

import torch

from . import _checks, _peers
from ._protocol import Check, Skipped, serve


def main() -> None:
    job = json.loads(sys.argv[-1])
    torch.set_grad_enabled(False)
    checks: list[Check] = []
    has_gpu = job["gpu"] is not None and torch.cuda.is_available()
    device = torch.device("cuda", job["gpu"]) if has_gpu else torch.device("cpu")
    if has_gpu:
        torch.cuda.set_device(device)
    elif job["gpu"] is not None:
        checks.append(("torch on the GPU", _unusable))
    if job["suite"] == "torch":
        checks += _checks.checks(device, job["quick"])
    elif has_gpu or job["quick"]:
        checks += _peers.checks(device, job["scale"])
    serve(checks[job["first"] :])


def _unusable() -> str:
    raise Skipped(f"torch {torch.__version__} cannot use it, so torch is checked on the CPU")


main()
