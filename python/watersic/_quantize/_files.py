"""A model's folder: finding it, and reading its tensors one at a time."""

import json
import zlib
from pathlib import Path

import torch
from safetensors import safe_open

from .. import _native

_OTHER_WEIGHTS = ["*.bin", "*.pt", "*.pth", "*.ckpt", "*.gguf", "*.h5", "*.msgpack", "*.ot", "*.tflite", "*.onnx*"]
_COPIES = ["*/*.safetensors", "consolidated*.safetensors", "coreml/*", "onnx/*", "original/*"]


def locate(model: str) -> Path:
    """The folder itself, or that of a hub id such as `owner/name@revision`, which is downloaded."""
    path = Path(model)
    if path.is_dir():
        return path.resolve()
    if path.exists():
        raise ValueError(f"{model} is a file: name a model's folder, or use the `watersic` command for a GGUF file")
    if model.startswith((".", "/", "~")) or model.count("/") != 1 or path.parent.exists():
        raise FileNotFoundError(f"{model} is neither a folder nor a hub id such as `owner/name`")

    name, _, revision = model.partition("@")
    snapshot = download(name, revision or None, with_weights=True)
    _native.ensure_as_published(snapshot)
    return snapshot


def download(name: str, revision: str | None, *, with_weights: bool) -> Path:
    from huggingface_hub import errors, snapshot_download

    unwanted = _OTHER_WEIGHTS + _COPIES + ([] if with_weights else ["*.safetensors"])
    try:
        snapshot = Path(snapshot_download(name, revision=revision, ignore_patterns=unwanted))
        return Path(snapshot_download(name, revision=snapshot.name, allow_patterns=_further_weights(snapshot)))
    except errors.LocalEntryNotFoundError as error:
        # Offline, a model that transformers has cached lacks files such as its README. `Files` checks what is needed.
        if not hasattr(error, "snapshot_path"):
            raise
        return Path(error.snapshot_path)


def _further_weights(snapshot: Path) -> list[str]:
    """Those that loaders read beside the model's own: sentence-transformers' later stages, and Qwen-Omni's voices."""
    modules = snapshot / "modules.json"
    stages = json.loads(modules.read_bytes()) if modules.exists() else []
    return ["spk_dict.pt", *(f"{stage['path']}/*" for stage in stages if stage.get("path"))]


class Files:
    """The stored tensors, as a checkpoint of plain floats would have them: with their scales, and with any adapter."""

    def __init__(self, folder: Path, adapter: Path | None = None) -> None:
        self.folder, self.stored = folder, _native.StoredTensors(folder, adapter)
        self.paths, self._homes, self._derived = self.stored.files(), self.stored.plain(), self.stored.derived()
        self.names = [*self._homes, *self._derived]
        # Matrices that are stored in a stack, each with the stack's name and its place there.
        self._slices: dict[str, tuple[str, int]] = {}

    def split(self, module: str, count: int) -> None:
        """From now on the stack `module.weight` is read as `module.0.weight` and so on."""
        slices = {f"{module}.{number}.weight": (f"{module}.weight", number) for number in range(count)}
        self._slices |= slices
        self.names = [name for name in self.names if name != f"{module}.weight"] + list(slices)

    def stack_of(self, name: str) -> str | None:
        return self._slices[name][0] if name in self._slices else None

    def read(self, name: str) -> torch.Tensor:
        """A tensor on the host. It may be a mapping of the file, which ends when the tensor is dropped."""
        if name in self._slices:
            stack, number = self._slices[name]
            return self.read(stack)[number]
        if name in self._derived:
            values = torch.empty(self._derived[name], dtype=torch.float32, device="cpu")
            self.stored.read_derived(name, values.view(-1).numpy())
            return values
        with safe_open(self._homes[name], "pt") as file:
            return file.get_tensor(name)

    def fingerprint(self, *, by_content: bool) -> str:
        """Changes when the model or its code does. A copy that is saved anew for each run is known by its content."""
        marks: list[object] = [(self.folder / "config.json").read_bytes()]
        marks += map(_checksum, sorted(self.folder.glob("*.py")))
        for path in self.paths:
            status = path.stat()
            marks.append(_checksum(path) if by_content else (path.resolve(), status.st_size, status.st_mtime_ns))
        return repr(marks)


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 24):
            checksum = zlib.crc32(chunk, checksum)
    return checksum
