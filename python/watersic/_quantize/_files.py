"""A model's folder: finding it, and reading its tensors one at a time."""

import json
import zlib
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open

from .. import _config, _native

# What FP8 checkpoints add to a tensor's name for its scales, and the scales of activations that they also hold.
_SCALE_ENDINGS = ("_scale_inv", "_scale")
_ACTIVATION_SCALES = (".input_scale", ".activation_scale", ".input_scale_ub", ".k_scale", ".v_scale")
_FP8_METHODS = ("fp8", "fbgemm_fp8", "compressed-tensors")
_OTHER_WEIGHTS = ["*.bin", "*.pt", "*.pth", "*.ckpt", "*.gguf", "*.h5", "*.msgpack", "*.ot", "*.tflite", "*.onnx*"]


def locate(model: str) -> Path:
    """The folder itself, or that of a hub id such as `owner/name@revision`, which is downloaded."""
    path = Path(model)
    if path.is_dir():
        return path.resolve()
    if path.exists():
        raise ValueError(f"{model} is a file: name a model's folder, or use the `watersic` command for a GGUF file")
    if model.startswith((".", "/", "~")) or model.count("/") != 1 or path.parent.exists():
        raise FileNotFoundError(f"{model} is neither a folder nor a hub id such as `owner/name`")

    from huggingface_hub import errors, snapshot_download

    name, _, revision = model.partition("@")
    copies = ["*/*.safetensors", "consolidated*.safetensors", "coreml/*", "onnx/*", "original/*"]
    try:
        return Path(snapshot_download(name, revision=revision or None, ignore_patterns=_OTHER_WEIGHTS + copies))
    except errors.LocalEntryNotFoundError as error:
        # Offline, a model that transformers has cached lacks files such as its README. `Files` checks what is needed.
        if not hasattr(error, "snapshot_path"):
            raise
        return Path(error.snapshot_path)


class Files:
    """The stored tensors, by their stored names. FP8 ones are read with their scales applied."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "config.json").exists():
            raise ValueError(f"{folder} is not a model folder: it has no config.json")
        self.folder = folder
        self.paths = [Path(path) for path in _native.weight_files(folder)]
        self._homes: dict[str, Path] = {}
        types: dict[str, str] = {}
        for path in self.paths:
            with safe_open(path, "pt") as file:
                found = {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
            self._homes |= dict.fromkeys(found, path)
            types |= found

        narrow = [name for name, kind in types.items() if kind.startswith(("F8_E4M3", "F8_E5M2"))]
        self._scales = {
            name: next((name + end for end in _SCALE_ENDINGS if name + end in types), None) for name in narrow
        }
        self.widened = set(narrow)
        self.scales = {scale for scale in self._scales.values() if scale is not None}
        self.scales |= {name for name in types if narrow and name.endswith(_ACTIVATION_SCALES)}
        self.names = [name for name in types if name not in self.scales]

        section = json.loads((folder / "config.json").read_bytes()).get("quantization_config") or {}
        self._ensure_usable(section)
        self._block = section.get("weight_block_size") or _block_structure(section)

    def _ensure_usable(self, section: dict[str, Any]) -> None:
        method = section.get("quant_method", "an unnamed method")
        if method == _config.METHOD:
            raise ValueError(f"{self.folder} is already quantized by watersic: start from the original model")
        is_fp8 = method in _FP8_METHODS and self.widened and not any(name.endswith("_packed") for name in self.names)
        if section and not is_fp8:
            raise ValueError(f"{self.folder} is already quantized, with {method}: start from FP8 or wider weights")
        for name, scale in self._scales.items():
            if section and scale is None:
                raise ValueError(f"`{name}` is FP8, but the checkpoint has no scales for it")

    def read(self, name: str) -> torch.Tensor:
        """A tensor on the host. It may be a mapping of the file, which ends when the tensor is dropped."""
        with safe_open(self._homes[name], "pt") as file:
            tensor = file.get_tensor(name)
        if name not in self.widened:
            return tensor
        scale = self._scales[name]
        return tensor.float() if scale is None else self._scaled(tensor.float(), self.read(scale).float())

    def _scaled(self, values: torch.Tensor, scales: torch.Tensor) -> torch.Tensor:
        """There is one scale for the tensor, for each row, or for each block of rows and columns."""
        if scales.dim() < values.dim():
            return values * scales.reshape(*scales.shape, *[1] * (values.dim() - scales.dim()))
        for axis in (-2, -1):
            size, count = values.shape[axis], scales.shape[axis]
            if count in (1, size):
                continue
            step = self._block[axis] if self._block else size // count
            if count != -(-size // max(step, 1)):
                raise ValueError(f"config.json gives no block size by which {count} FP8 scales cover {size} weights")
            scales = scales.repeat_interleave(step, axis).narrow(axis, 0, size)
        return values * scales

    def fingerprint(self, *, by_content: bool) -> str:
        """Changes when the model does. A copy that is saved anew for each run is known only by its content."""
        marks: list[object] = [(self.folder / "config.json").read_bytes()]
        for path in self.paths:
            status = path.stat()
            marks.append(_checksum(path) if by_content else (path.resolve(), status.st_size, status.st_mtime_ns))
        return repr(marks)


def _block_structure(section: dict[str, Any]) -> list[int] | None:
    """The rows and columns of a block, as compressed-tensors gives them."""
    groups = [group for group in (section.get("config_groups") or {}).values() if isinstance(group, dict)]
    found = [(group.get("weights") or {}).get("block_structure") for group in groups]
    blocks = {tuple(map(int, block.split("x") if isinstance(block, str) else block)) for block in found if block}
    return list(blocks.pop()) if len(blocks) == 1 else None


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 24):
            checksum = zlib.crc32(chunk, checksum)
    return checksum
