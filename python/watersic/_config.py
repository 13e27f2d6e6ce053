"""The `quantization_config` of a model's config.json."""

from collections.abc import Mapping

from . import _native

METHOD = "watersic"


def dense_modules(config: Mapping[str, object]) -> list[str]:
    """Validates the section, and returns the names of the linear modules that were left dense."""
    version, newest = config.get("format_version"), _native.FORMAT_VERSION
    if type(version) is not int or version < 1:
        raise ValueError(f"`format_version` in quantization_config is {version!r}, not a whole number from 1")
    if version > newest:
        raise RuntimeError(
            f"format version {version} is newer than version {newest}, the newest that this watersic reads: "
            "upgrade watersic"
        )
    names = config.get("dense_modules", [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`dense_modules` in quantization_config is {names!r}, not a list of names")
    return names
