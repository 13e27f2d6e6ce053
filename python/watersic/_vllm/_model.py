"""Makes a whole vLLM model take a quantized folder, however its family builds and loads its modules.

A family may build a module without asking for a quantization method, and may rewrite a tensor as it loads it. So once
the model is built, each module is packed if it can be, and the checkpoint's layers reach its loader as `LazyWeights`.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from vllm.config import set_current_vllm_config

from .._patches import Call
from ..torch._stored import from_record
from . import WaterSICConfig, is_a, numbers_in
from ._lazy import Source
from ._method import PackedMethod
from ._missing import Tally

Weights = Iterable[tuple[str, torch.Tensor]]

# vLLM shows only what is logged under its own name.
_log = logging.getLogger("vllm.watersic")
_EXPERT_LAYER = re.compile(r"(.+)\.(\d+)\.(\w+)\.weight")
_SHARDS = {"gate_proj": "w1", "up_proj": "w3", "down_proj": "w2", "w1": "w1", "w3": "w3", "w2": "w2"}
# These families have `Conv1D` layers, whose dense weights are stored as [K, N].
_TRANSPOSING = ("gpt2", "jais")


def initialize(call: Call) -> Any:
    config = call.first(lambda one: isinstance(getattr(one, "quant_config", None), WaterSICConfig))
    model = call()
    if config is None:
        return model
    from vllm.model_executor.model_loader.reload import record_metadata_for_reloading

    model_config = call.named("model_config") or config.model_config
    with set_current_vllm_config(config):
        if getattr(model_config.hf_config, "tie_word_embeddings", False):
            _tie(model)
        _settle_methods(model, config.quant_config, model_config.get_vocab_size())
    record_metadata_for_reloading(model)
    # A draft that is no model of its own is given the target's embedding and head after it has loaded.
    speculation = config.speculative_config
    is_part = model_config.runner_type == "draft" and speculation is not None and speculation.method != "draft_model"
    model.load_weights = _Loader(model, config.quant_config, model_config, is_part=is_part)
    return model


def _tie(model: Any) -> None:
    """Some families pass over `tie_word_embeddings`, and would leave their head without weights."""
    tables = [module for module in model.modules() if is_a(module, "VocabParallelEmbedding")]
    heads = [table for table in tables if is_a(table, "ParallelLMHead")]
    if len(heads) != 1:
        return
    [head], size = heads, (heads[0].org_vocab_size, heads[0].embedding_dim)
    alike = [one for one in tables if one is not head and (one.org_vocab_size, one.embedding_dim) == size]
    if len(alike) == 1 and alike[0].num_embeddings_padded == head.num_embeddings_padded:
        head.weight = alike[0].weight


def _settle_methods(model: Any, config: WaterSICConfig, vocabulary: int) -> None:
    """Gives all modules that share a `weight` one method, which is ours wherever each of them can use it."""
    sharers = defaultdict(list)
    for name, module in model.named_modules():
        if (weight := module._parameters.get("weight")) is not None:
            sharers[weight].append((name, module))

    for weight, named in sharers.items():
        modules = [module for _, module in named]
        owner = next((one for one in modules if PackedMethod.made(one, weight)), None)
        are_tables = all(is_a(module, "VocabParallelEmbedding") for module in modules)
        if owner is not None:
            can_pack = (are_tables or len(modules) == 1) and owner.quant_method.loads(weight)
        else:
            name, owner = min(named, key=lambda pair: is_a(pair[1], "ParallelLMHead"))
            can_pack = are_tables and owner.org_vocab_size == vocabulary and config.adopt(owner, name)
        if not can_pack and PackedMethod.made(owner, weight):
            owner.quant_method.give_up(owner)
        for module in modules:
            module.weight = owner.weight
            if are_tables and (can_pack or isinstance(module.quant_method, PackedMethod)):
                module.quant_method = owner.quant_method


class _Loader:
    """Takes the place of a model's `load_weights`."""

    def __init__(self, model: Any, config: WaterSICConfig, model_config: Any, *, is_part: bool) -> None:
        self._model, self._load, self._config, self._dtype = model, model.load_weights, config, model_config.dtype
        self._transposes = model_config.hf_config.model_type in _TRANSPOSING
        self._is_part, self._is_first = is_part, True

    def __call__(self, weights: Weights, *args: Any, **kwargs: Any) -> Any:
        # A later call may bring only some of the weights.
        tally = Tally(self._model, is_part=self._is_part) if self._is_first else None
        self._is_first = False
        expanded: set[str] = set()
        routed: set[str] = set()
        loaded = self._load(self._unpacked(weights, expanded, routed), *args, **kwargs)
        loaded = None if loaded is None else {*loaded, *routed}
        if tally is not None:
            tally.ensure_whole(loaded)
        if expanded:
            kinds = ", ".join(sorted({re.sub(r"\.\d+\.", ".*.", name) for name in expanded}))
            _log.info("watersic expanded %d layers, which this model cannot take packed: %s", len(expanded), kinds)
        return loaded

    def _unpacked(self, weights: Weights, expanded: set[str], routed: set[str]) -> Iterator[tuple[str, torch.Tensor]]:
        experts = {
            numbers_in(name): (name, module)
            for name, module in self._model.named_modules()
            if is_a(module, "RoutedExperts") and self._config.has_packed_experts(name)
        }
        for name, tensor in weights:
            if tensor.dtype != torch.uint8 or tensor.dim() != 1 or not name.endswith(".weight"):
                yield name, tensor
                continue
            found = _EXPERT_LAYER.fullmatch(name)
            is_expert = found is not None and found[1] in self._config.packed_experts and found[3] in _SHARDS
            # Another stage of a pipeline may have the block.
            if found and is_expert and numbers_in(found[1]) not in experts and experts:
                continue
            try:
                lazy = Source(name.removesuffix(".weight"), from_record(tensor), self._dtype, expanded).weights()
            except (ValueError, RuntimeError) as error:
                raise type(error)(f"`{name}`: {error}") from None
            if found and is_expert and experts:
                # Many loaders know experts only as stacks.
                path, module = experts[numbers_in(found[1])]
                shard = _SHARDS[found[3]]
                shard = "w1" if shard == "w3" and not module.moe_config.is_act_and_mul else shard
                key = "w2_weight" if shard == "w2" else "w13_weight"
                parameter = getattr(module, key)
                parameter.weight_loader(parameter, lazy, f"{path}.{key}", shard_id=shard, expert_id=int(found[2]))
                routed.add(f"{path}.{key}")
            else:
                yield name, lazy.t() if self._transposes and numbers_in(name) else lazy
