#!/usr/bin/env python3
"""Tests and times watersic on this machine's GPU, and writes one report as it goes, the most valuable results first.

It needs a driver, and Python 3.11 or later with torch and numpy. It installs nothing and uses no network.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from pathlib import Path
from typing import NamedTuple, TextIO

KIT = Path(__file__).resolve().parent
FENCE = "`" * 5
TORCH_TESTS = "test_torch.py", "test_models_on_devices.py"


class Step(NamedTuple):
    title: str
    command: list[str]
    # The most of the run's time that it may take. The shares add up to more than one, since most steps end early.
    share: float
    # Why it cannot run here.
    lack: str | None = None


def steps(root: Path, doctor_flags: list[str]) -> list[Step]:
    def doctor(*flags: str) -> list[str]:
        return [sys.executable, "-m", "watersic", "doctor", "--gpu", "0", *flags, *doctor_flags]

    def sanitized(tool: str) -> Step:
        path = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path="/usr/local/cuda/bin")
        flags = [f"--tool={tool}", "--target-processes=all", "--error-exitcode=1", "--print-limit=10"]
        command = [str(root / "watersic"), "doctor", "--gpu=0", "--quick", "--only=kernels,streams", "--timeout=120"]
        lack = None if path else "it is not installed"
        return Step(f"compute-sanitizer, {tool}", [path or "", *flags, *command], 0.15, lack)

    pytest = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-ra",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        "-k",
        "cuda or captured",
    ]
    libraries = os.pathsep.join(filter(None, [str(root / "for-candle"), os.environ.get("LD_LIBRARY_PATH")]))
    real_layers = "--model", str(root / "layers.safetensors")
    return [
        Step("Every kernel, and real layers", doctor("--only", "cpu,kernels,streams,model", *real_layers), 0.25),
        Step("Timings", doctor("--only", "bench"), 0.4),
        Step("torch, torch.compile and a tiny model", doctor("--only", "torch"), 0.25),
        Step("The crate's GPU tests", [str(root / "gpu-tests")], 0.25),
        Step("The candle modules", ["env", f"LD_LIBRARY_PATH={libraries}", str(root / "candle-tests")], 0.15),
        Step("torch and transformers", pytest + [f"tests/integration/{name}" for name in TORCH_TESTS], 0.25),
        sanitized("memcheck"),
        sanitized("racecheck"),
    ]


def unpack(root: Path) -> dict[str, str]:
    """Returns the environment for the steps."""
    with tarfile.open(KIT / "tests.tar.xz") as archive:
        archive.extractall(root, filter="data")
    with zipfile.ZipFile(next(KIT.glob("watersic-*.whl"))) as wheel:
        wheel.extractall(root / "site")
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(root / "site"), os.environ.get("PYTHONPATH")])),
        "PYTHONUNBUFFERED": "1",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "HF_HUB_OFFLINE": "1",
        "WATERSIC_BIN": str(root / "watersic"),
        "WATERSIC_REQUIRE_GPU": "1",
    }


def run(step: Step, seconds: float, root: Path, environment: dict[str, str], report: TextIO) -> str:
    """Its output goes straight into the report, so that a run which is cut short loses nothing."""
    if step.lack:
        return f"skipped: {step.lack}"
    if seconds < 2:
        return "NOT RUN: no time was left"
    print(f"\n## {step.title}\n\n{FENCE}text", file=report, flush=True)
    process = subprocess.Popen(step.command, stdout=report, stderr=report, cwd=root, env=environment, process_group=0)
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        return "STOPPED: its time ran out"
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        print(f"\n{FENCE}", file=report, flush=True)
    return "passed" if status == 0 else f"FAILED with status {status}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"), help="[gpu-report.md]")
    parser.add_argument("--minutes", type=float, default=8.0, help="the most that the whole run takes [8]")
    parser.add_argument("--rehearse", action="store_true", help="small shapes and long time-outs, for the stand-in")
    args = parser.parse_args()
    # A little is kept for tidying up.
    deadline, rows = time.monotonic() + 60 * args.minutes - 5, []

    with tempfile.TemporaryDirectory() as folder, args.report.open("w") as report:
        root = Path(folder)
        environment = unpack(root)
        print(f"# watersic's GPU kit, {time.strftime('%Y-%m-%d')}", file=report, flush=True)
        for step in steps(root, ["--quick", "--timeout", "120"] if args.rehearse else []):
            started = time.monotonic()
            verdict = run(step, min(60 * args.minutes * step.share, deadline - started), root, environment, report)
            rows.append((verdict, f"| {step.title} | {verdict} | {time.monotonic() - started:.0f} |"))
            print(rows[-1][1], flush=True)
        print(
            "\n## Summary\n\n| Step | Result | Seconds |\n|---|---|---|",
            *(row for _, row in rows),
            sep="\n",
            file=report,
        )
    print(f"The report is {args.report}.")
    return int(not all(verdict.startswith(("passed", "skipped")) for verdict, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
