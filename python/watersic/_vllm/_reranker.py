"""Lets vLLM make a classifier from some rows of a packed head, as it does for Qwen3's rerankers.

It builds a dense head for that, past the quantization method, and drops it afterwards. Importing this wraps the
functions that do so, to hand them the head's weights expanded.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from vllm.model_executor.models.adapters import SEQ_CLS_LOAD_METHODS

from ..torch._stored import expand_record
from . import WaterSICConfig

Weights = Iterable[tuple[str, torch.Tensor]]
_HEAD = "lm_head.weight"


def _with_a_dense_head(load: Callable[[Any, Weights], Any]) -> Callable[[Any, Weights], Any]:
    @functools.wraps(load)
    def load_expanded(model: Any, weights: Weights) -> Any:
        config, dtype = model.vllm_config.quant_config, model.vllm_config.model_config.dtype
        if not isinstance(config, WaterSICConfig):
            return load(model, weights)
        text_config = model.config.get_text_config()
        if not (text_config.tie_word_embeddings and config.packed_embeddings):
            return load(model, _expanded(weights, set(), dtype))
        # The dense head cannot share a packed embedding, so it is loaded as one of its own.
        text_config.tie_word_embeddings = False
        try:
            return load(model, _expanded(weights, {f"{name}.weight" for name in config.packed_embeddings}, dtype))
        finally:
            text_config.tie_word_embeddings = True

    return load_expanded


def _expanded(weights: Weights, tied: set[str], dtype: torch.dtype) -> Iterator[tuple[str, torch.Tensor]]:
    for name, tensor in weights:
        is_packed_head = name.endswith(_HEAD) and tensor.dtype == torch.uint8
        if not is_packed_head:
            yield name, tensor
        if is_packed_head or name in tied:
            yield name if is_packed_head else _HEAD, expand_record(tensor, dtype)


SEQ_CLS_LOAD_METHODS.update({name: _with_a_dense_head(load) for name, load in SEQ_CLS_LOAD_METHODS.items()})
