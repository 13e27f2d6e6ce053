"""Lets vLLM's gpt-oss load a quantized folder. Importing this wraps its loader.

That loader knows experts only as stacks, and the model builds its embedding and its head past the quantization method.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from vllm.model_executor.models.gpt_oss import GptOssForCausalLM

from ..torch._stored import expand_record
from . import WaterSICConfig

Weights = Iterable[tuple[str, torch.Tensor]]
_EXPERT_LAYER = re.compile(r"(.+\.experts)\.(\d+)\.(gate|up|down)_proj\.weight")
_SHARDS = {"gate": "w1", "up": "w3", "down": "w2"}
_load = GptOssForCausalLM.load_weights


@functools.wraps(_load)
def _load_packed(model: Any, weights: Weights) -> Any:
    if not isinstance(model.vllm_config.quant_config, WaterSICConfig):
        return _load(model, weights)
    parameters, loaded = dict(model.named_parameters()), set()

    def others() -> Iterator[tuple[str, torch.Tensor]]:
        for name, tensor in weights:
            if found := _EXPERT_LAYER.fullmatch(name):
                key = f"{found[1]}.routed_experts.{'w2' if found[3] == 'down' else 'w13'}_weight"
                # Another stage of a pipeline may have the block.
                if key in parameters:
                    parameters[key].weight_loader(parameters[key], tensor, key, _SHARDS[found[3]], int(found[2]))
                    loaded.add(key)
            elif tensor.dtype == torch.uint8 and name.endswith(("lm_head.weight", "embed_tokens.weight")):
                yield name, expand_record(tensor, model.vllm_config.model_config.dtype)
            else:
                yield name, tensor

    return _load(model, others()) | loaded


GptOssForCausalLM.load_weights = _load_packed
