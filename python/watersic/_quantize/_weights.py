"""Which stored tensors make each of a model's own, as transformers renames and converts them on loading."""

import copy
import functools
from collections import defaultdict
from typing import Any

import torch
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import WeightConverter, WeightRenaming, dot_natural_key, rename_source_key

from ._files import Files


class Weights:
    def __init__(self, model: Any, files: Files) -> None:
        self._model, self._files = model, files
        transforms = get_model_conversion_mapping(model)
        renamings = [entry for entry in transforms if isinstance(entry, WeightRenaming)]
        converters = [entry for entry in transforms if isinstance(entry, WeightConverter)]
        self._converters = {pattern: entry for entry in converters for pattern in entry.source_patterns}

        own, prefix = model.state_dict(), model.base_model_prefix
        # The stored name of each tensor that is loaded as it is.
        self.stored: dict[str, str] = {}
        self._sources: dict[str, list[tuple[str, str]]] = defaultdict(list)
        # A conversion may make several tensors, and goes by the name of the first.
        self._converted: dict[str, str] = {}
        for key in sorted(files.names, key=dot_natural_key):
            name, pattern = rename_source_key(key, renamings, converters, prefix, own)
            if name not in own and key in own:
                name, pattern = key, None
            if name not in own:
                continue
            if pattern is None:
                self.stored[name] = key
                continue
            self._sources[name].append((key, pattern))
            targets = self._converters[pattern].target_patterns
            self._converted |= {name.replace(targets[0], target): name for target in targets}

    def __contains__(self, name: str) -> bool:
        return name in self.stored or name in self._converted

    def sources(self, name: str) -> list[str]:
        """The stored tensors that make this one, unless they make others too."""
        if name in self.stored:
            return [self.stored[name]]
        sources = self._sources.get(name, [])
        return [key for key, pattern in sources if len(self._converters[pattern].target_patterns) == 1]

    def read(self, name: str) -> torch.Tensor:
        if name in self.stored:
            return self._files.read(self.stored[name])
        first = self._converted[name]
        sources = self._sources[first]
        converter = copy.deepcopy(self._converters[sources[0][1]])
        for key, pattern in sources:
            converter.add_tensor(first, key, pattern, functools.partial(self._files.read, key))
        made = converter.convert(first, model=self._model, config=self._model.config)[name]
        return made[0] if isinstance(made, list) else made
