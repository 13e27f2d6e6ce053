"""The vLLM plugin: a quantization method whose loader slices packed layers for each rank."""

import functools
import re
from collections.abc import Iterable
from typing import Any, Self

import torch
from vllm.model_executor.layers.quantization import register_quantization_config
from vllm.model_executor.layers.quantization.base_config import QuantizationConfig, QuantizeMethodBase

from .. import _config, _import_hook, _patches

# vLLM puts this before the names of a draft model's modules.
_DRAFT_PREFIX = "draft_model."
_USUAL_BITS = 4.0
# These number their blocks as the language model does, and are never packed with it.
_OTHER_BLOCKS = re.compile("mtp|talker")


def register() -> None:
    """vLLM calls this in each of its processes. The rest is imported when a model needs it, and so fails alone."""
    register_quantization_config(_config.METHOD)(WaterSICConfig)
    _import_hook.after_import("vllm.model_executor.model_loader", functools.partial(_patches.apply, "vllm"))


def is_a(module: object, kind: str) -> bool:
    """Whether it is of vLLM's class of this name, wherever that is defined in this version."""
    return any(one.__name__ == kind for one in type(module).__mro__)


def numbers_in(name: str) -> tuple[str, ...]:
    """Families name a block and its modules in their own ways, but they number it alike."""
    return tuple(part for part in name.split(".") if part.isdigit())


class WaterSICConfig(QuantizationConfig):
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        section = _config.parse(config)
        self.config = config
        self.dense_modules = frozenset(section.dense_modules)
        self.packed_embeddings = frozenset(section.packed_embeddings)
        self.packed_experts = frozenset(section.packed_experts)
        self._blocks_with_experts = {numbers_in(name) for name in section.packed_experts}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(config)

    @classmethod
    def get_name(cls) -> str:
        return _config.METHOD

    @classmethod
    def get_supported_act_dtypes(cls) -> list[torch.dtype]:
        return [torch.bfloat16, torch.float16, torch.float32]

    @classmethod
    def get_min_capability(cls) -> int:
        return 80

    @staticmethod
    def get_config_filenames() -> list[str]:
        return []

    def apply_vllm_mapper(self, hf_to_vllm_mapper: Any) -> None:
        """Adds vLLM's names for the checkpoint's modules. It may call this for a model and again for a part of it."""

        def mapped(names: Iterable[str]) -> set[str]:
            keys = hf_to_vllm_mapper.apply_list([f"{name}.weight" for name in names])
            return {key.removesuffix(".weight") for key in keys}

        self.dense_modules |= mapped(self.dense_modules)
        self.packed_embeddings |= mapped(self.packed_embeddings)

    def get_quant_method(self, layer: torch.nn.Module, prefix: str) -> QuantizeMethodBase | None:
        prefix = prefix.removeprefix(_DRAFT_PREFIX)
        if is_a(layer, "LinearBase"):
            from vllm.model_executor.layers.linear import UnquantizedLinearMethod

            return (
                None if self._is_dense(prefix) else self._method(layer, prefix, "bits")
            ) or UnquantizedLinearMethod()
        if is_a(layer, "RoutedExperts") and self.has_packed_experts(prefix):
            from ._experts import ExpertsMethod, activation_of

            return ExpertsMethod(layer, prefix, *self._rate("bits")) if activation_of(layer) else None
        is_listed = any(f".{prefix}".endswith(f".{name}") for name in self.packed_embeddings)
        if is_a(layer, "ParallelLMHead") or (is_a(layer, "VocabParallelEmbedding") and is_listed):
            return self._method_of_table(layer, prefix)
        return None

    def adopt(self, table: Any, name: str) -> bool:
        """Packs an embedding or a head that was built without a method, if the folder has one packed."""
        if (method := self._method_of_table(table, name)) is not None:
            method.take_over(table)
        return method is not None

    def _method_of_table(self, table: Any, name: str) -> Any:
        from vllm.config import get_current_vllm_config_or_none

        if is_a(table, "ParallelLMHead"):
            is_dense = self._is_dense(name) or self.config.get("head_bits", _USUAL_BITS) is None
            return None if is_dense else self._method(table, name, "head_bits")
        # vLLM makes a reranker's classifier from some rows of a tied embedding, which it reads itself.
        model = getattr(getattr(get_current_vllm_config_or_none(), "model_config", None), "hf_config", None)
        parts = () if model is None else (model, model.get_text_config())
        is_read = any(getattr(part, "classifier_from_token", None) for part in parts)
        return self._method(table, name, "embedding_bits") if self.packed_embeddings and not is_read else None

    def _is_dense(self, prefix: str) -> bool:
        parent, dot, name = prefix.rpartition(".")
        members = {parent + dot + member for member in self.packed_modules_mapping.get(name, [name])}
        return members <= self.dense_modules

    def _method(self, layer: Any, name: str, bits_key: str) -> Any:
        from ._method import PackedMethod
        from ._shards import can_shard

        return PackedMethod(name, *self._rate(bits_key)) if can_shard(layer) else None

    def has_packed_experts(self, name: str) -> bool:
        return numbers_in(name) in self._blocks_with_experts and not _OTHER_BLOCKS.search(name)

    def _rate(self, bits_key: str) -> tuple[float, str]:
        bits = self.config.get(bits_key) or self.config.get("bits") or _USUAL_BITS
        return float(bits), self.config.get("codebook", "trellis")
