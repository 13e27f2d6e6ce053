"""A folder's packed layers, under the names that transformers gives them on loading."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from safetensors import safe_open

from .._config import Section
from .._native import PackedLayer, load
from ._mixtures import is_same_place


class Checkpoint:
    """All names are those after the model's renamings, and may still differ from its own by its base prefix."""

    def __init__(self, paths: Sequence[str | os.PathLike[str]], section: Section, model: Any) -> None:
        # These modules import the one whose import registers us.
        from transformers.conversion_mapping import get_model_conversion_mapping
        from transformers.core_model_loading import WeightConverter, WeightRenaming, rename_source_key

        transforms = get_model_conversion_mapping(model)
        renamings = [entry for entry in transforms if isinstance(entry, WeightRenaming)]
        converters = [entry for entry in transforms if isinstance(entry, WeightConverter)]
        own_keys = model.state_dict().keys()

        def rename(key: str) -> tuple[str, bool]:
            renamed, converter = rename_source_key(key, renamings, converters)
            # As in transformers, a key that already fits is left alone.
            return (key, False) if key in own_keys and renamed not in own_keys else (renamed, converter is not None)

        def rename_module(name: str) -> str:
            return rename(f"{name}.weight")[0].removesuffix(".weight")

        layers, tensor_names = _read(paths)
        # For each module of experts, its stored name, and its layers by what follows that name.
        self.experts: dict[str, tuple[str, dict[str, PackedLayer]]] = {}
        lists = [name for name, module in model.named_modules() if isinstance(module, torch.nn.ModuleList)]
        for stored in section.packed_experts:
            # Where the model holds its experts as a list, their layers are like any others.
            if any(is_same_place(name, rename_module(stored)) for name in lists if "." in name):
                continue
            own = {key[len(stored) + 1 :]: layers.pop(key) for key in list(layers) if key.startswith(f"{stored}.")}
            member = next(iter(own), "0.down_proj")
            # The key either joins a stack of the module, or is only renamed.
            renamed, is_stacked = rename(f"{stored}.{member}.weight")
            self.experts[renamed.rsplit(".", 1 if is_stacked else 3)[0]] = stored, own
        # Those that transformers merges or cuts, under their stored names. They are expanded on the way.
        self.converted = {name for name in layers if rename(f"{name}.weight")[1]}
        self.layers = {rename_module(name): layer for name, layer in layers.items() if name not in self.converted}
        self.stored_names = {rename_module(name): name for name in layers}
        self.tensor_names = {rename(name)[0] for name in tensor_names}
        self.dense_modules = {rename_module(name) for name in [*section.dense_modules, *self.converted]}
        self.packed_embeddings = {rename_module(name) for name in section.packed_embeddings}
        # A converter may make several modules of one tensor.
        self.converted_leaves = {
            target.removesuffix(".weight").rpartition(".")[2]
            for converter in converters
            if converter.was_used()
            for target in converter.target_patterns
        }


def _read(paths: Sequence[str | os.PathLike[str]]) -> tuple[dict[str, PackedLayer], set[str]]:
    """The packed layers, and the names of all tensors. A shard may hold only dense ones."""
    layers: dict[str, PackedLayer] = {}
    names: set[str] = set()
    for path in paths:
        with safe_open(path, "pt") as file:
            types = {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
            if "U8" in types.values() or "watersic.version" in (file.metadata() or {}):
                layers |= load(path)
        names |= types.keys()
    return layers, names
