"""The vLLM plugin: a quantization method whose loader slices packed layers for each rank."""

import re
from collections.abc import Iterable
from typing import Any, Self

import torch
from vllm.model_executor.layers.fused_moe.routed_experts import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase, UnquantizedLinearMethod
from vllm.model_executor.layers.quantization import register_quantization_config
from vllm.model_executor.layers.quantization.base_config import QuantizationConfig, QuantizeMethodBase
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead, VocabParallelEmbedding

from .. import _config, _import_hook
from ._experts import ExpertsMethod
from ._method import PackedMethod

# vLLM puts this before the names of a draft model's modules.
_DRAFT_PREFIX = "draft_model."
_USUAL_BITS = 4.0
_BLOCK = re.compile(r"(\.\d+)\.\D*$")


def register() -> None:
    """vLLM calls this in each of its processes."""
    register_quantization_config(_config.METHOD)(WaterSICConfig)
    _import_hook.import_after("vllm.model_executor.models.adapters", "watersic._vllm._reranker")
    _import_hook.import_after("vllm.model_executor.models.gpt_oss", "watersic._vllm._gpt_oss")


class WaterSICConfig(QuantizationConfig):
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        section = _config.parse(config)
        self.config = config
        self.dense_modules = frozenset(section.dense_modules)
        self.packed_embeddings = frozenset(section.packed_embeddings)
        self.packed_experts = frozenset(section.packed_experts)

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
        self.packed_experts |= mapped(self.packed_experts)

    def get_quant_method(self, layer: torch.nn.Module, prefix: str) -> QuantizeMethodBase | None:
        prefix = prefix.removeprefix(_DRAFT_PREFIX)
        if isinstance(layer, LinearBase):
            return UnquantizedLinearMethod() if self._is_dense(prefix) else self._method(prefix, "bits")
        if isinstance(layer, RoutedExperts):
            return ExpertsMethod(layer, prefix, *self._rate("bits")) if self._has_packed_experts(prefix) else None
        if isinstance(layer, ParallelLMHead):
            return None if self._is_dense(prefix) else self._method(prefix, "head_bits")
        # Some models give their embedding no name. The method takes dense weights too.
        is_listed = prefix in self.packed_embeddings or (self.packed_embeddings and not prefix)
        if isinstance(layer, VocabParallelEmbedding) and is_listed:
            return self._method(prefix or min(self.packed_embeddings), "embedding_bits")
        return None

    def _is_dense(self, prefix: str) -> bool:
        parent, dot, name = prefix.rpartition(".")
        members = {parent + dot + member for member in self.packed_modules_mapping.get(name, [name])}
        return members <= self.dense_modules

    def _method(self, name: str, bits_key: str) -> PackedMethod:
        return PackedMethod(name, *self._rate(bits_key))

    def _has_packed_experts(self, prefix: str) -> bool:
        """Models name the modules within a block in their own ways, but a block has only one of experts."""
        blocks = {_BLOCK.sub(r"\1", name) for name in self.packed_experts}
        return _BLOCK.sub(r"\1", prefix) in blocks

    def _rate(self, bits_key: str) -> tuple[float, str]:
        bits = self.config.get(bits_key) or self.config.get("bits") or _USUAL_BITS
        return float(bits), self.config.get("codebook", "trellis")
