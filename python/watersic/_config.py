"""The `quantization_config` of a model's config.json."""

from collections.abc import Mapping
from dataclasses import dataclass

METHOD = "watersic"
# A folder has version 2 only if it has packed embeddings or experts, so that an earlier release reads the others.
PLAIN_VERSION, EXTENDED_VERSION = 1, 2


@dataclass(frozen=True)
class Section:
    """What the loaders need of it. The names are those of modules in the checkpoint."""

    dense_modules: list[str]
    packed_embeddings: list[str]
    packed_experts: list[str]


def parse(config: Mapping[str, object]) -> Section:
    version = config.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"`format_version` in quantization_config is {version!r}, not a whole number from 1")
    newest = EXTENDED_VERSION if config.get("packed_embeddings") or config.get("packed_experts") else PLAIN_VERSION
    if version > newest:
        raise RuntimeError(
            f"format version {version} is newer than version {newest}, the newest that this watersic reads for such "
            "a folder: upgrade watersic"
        )
    return Section(*(_names(config, key) for key in ("dense_modules", "packed_embeddings", "packed_experts")))


def _names(config: Mapping[str, object], key: str) -> list[str]:
    names = config.get(key, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`{key}` in quantization_config is {names!r}, not a list of names")
    return names
