"""Finds the dense tensors that a checkpoint has lost. vLLM would serve a quantized model without them."""

import itertools
import math
from typing import Any

import torch

from . import is_a
from ._method import PackedMethod

_MOST_NAMED = 5


class Tally:
    """It is made before the weights are loaded. With `is_part` the embedding and the head may be absent."""

    def __init__(self, model: Any, *, is_part: bool) -> None:
        self._model = model
        # A loader reports a fused tensor once any projection has come, so the first value of each is marked.
        self._marks: list[tuple[str, torch.Tensor, list[int]]] = []
        for name, module in model.named_modules():
            is_table = is_a(module, "VocabParallelEmbedding")
            if is_table and is_part and isinstance(module.quant_method, PackedMethod):
                module.quant_method.may_be_absent = True
            if is_a(module, "RoutedExperts"):
                own = {key: one for key, one in module._parameters.items() if key.startswith(("w13_", "w2_"))}
                for key, parameter in own.items():
                    if parameter is not None and parameter.is_floating_point():
                        self._mark(f"{name}.{key}", parameter, [0])
            if not is_a(module, "LinearBase") and (is_part or not is_table):
                continue
            sizes = module.output_partition_sizes
            is_padded = len(sizes) > 1 and _is_padding(sizes[-1], module, model.get_submodule(name.rpartition(".")[0]))
            starts = list(itertools.accumulate(sizes[: len(sizes) - 1 - is_padded], initial=0))
            for key, parameter in module.named_parameters(recurse=False):
                is_dense = parameter.is_floating_point() and parameter.shape[:1] == (sum(sizes),) and parameter.numel()
                if is_dense and not parameter.is_meta and (key == "weight" or not is_table):
                    self._mark(f"{name}.{key}", parameter, starts)

    def _mark(self, name: str, parameter: torch.Tensor, starts: list[int]) -> None:
        parameter.data[_firsts(parameter, starts)] = math.nan
        self._marks.append((name, parameter, starts))

    def ensure_whole(self, loaded: set[str] | None) -> None:
        missing = [name for name, one, starts in self._marks if one.data[_firsts(one, starts)].isnan().any()]
        # A quantization method judges its own module's weights.
        modules = self._model.named_modules()
        judged = {one for _, module in modules if _has_method(module) for one in module.parameters(recurse=False)}
        names: dict[Any, list[str]] = {}
        for name, parameter in self._model.named_parameters(remove_duplicate=False):
            names.setdefault(parameter, []).append(name)
        if loaded is not None:
            missing += [own[0] for one, own in names.items() if one not in judged and loaded.isdisjoint(own)]
        if missing:
            more = f" and {len(missing) - _MOST_NAMED} more" if len(missing) > _MOST_NAMED else ""
            raise ValueError(f"the checkpoint lacks all or part of `{'`, `'.join(missing[:_MOST_NAMED])}`{more}")


def _is_padding(size: int, *modules: Any) -> bool:
    """A merged layer may list its padding as one more projection, whose size it or its owner keeps."""
    return any("pad" in key and type(one) is int and one == size for own in modules for key, one in vars(own).items())


def _has_method(module: Any) -> bool:
    return vars(module).get("quant_method") is not None or "quant_method" in module._modules


def _firsts(parameter: torch.Tensor, starts: list[int]) -> tuple[Any, ...]:
    return starts, *[0] * (parameter.dim() - 1)
