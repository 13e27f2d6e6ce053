"""Puts the GPU kit together: python pack.py KIT WHEEL MODEL PYTEST TOOLKIT, with cargo's JSON messages as its input."""

import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import watersic

ROOT = Path(__file__).parents[2]
MOST_BYTES = 45_000_000
SOURCES = "python/tests/support.py", "tests/integration", "tests/golden"


def executables() -> dict[str, Path]:
    messages = (json.loads(line) for line in sys.stdin)
    return {one["target"]["name"]: Path(one["executable"]) for one in messages if one.get("executable")}


def without_caches(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
    return None if "__pycache__" in entry.name else entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main() -> None:
    built, (kit, wheel, model, pytest, toolkit) = executables(), map(Path, sys.argv[1:])
    shutil.rmtree(kit, ignore_errors=True)
    kit.mkdir(parents=True)
    shutil.copy(wheel, kit)
    shutil.copy(Path(__file__).with_name("run.py"), kit)

    layers = {name: layer for path in model.glob("*.safetensors") for name, layer in watersic.load(path).items()}
    # The programs embed the same kernels, and this preset's window is long enough to notice.
    with tempfile.TemporaryDirectory() as folder, tarfile.open(kit / "tests.tar.xz", "w:xz", preset=9) as archive:
        root = Path(folder)
        watersic.save(root / "layers.safetensors", {name: one for name, one in layers.items() if ".layers.0." in name})
        for name, program in (("watersic", "watersic"), ("gpu-tests", "gpu"), ("candle-tests", "candle")):
            subprocess.run(["strip", "-o", root / name, built[program]], check=True)
        # candle links these, and the machine may have no toolkit.
        (root / "for-candle").mkdir()
        for library in ("libcublas.so.13", "libcurand.so.10"):
            shutil.copy(toolkit / "lib" / library, root / "for-candle")
        members = {path.name: path for path in root.iterdir()} | {name: ROOT / name for name in SOURCES}
        for name, path in (members | {"site": pytest}).items():
            archive.add(path, name, filter=without_caches)

    size = sum(path.stat().st_size for path in kit.iterdir())
    print(f"{kit}: {size / 1e6:.1f} MB")
    if size > MOST_BYTES:
        sys.exit(f"error: the kit is above {MOST_BYTES / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
