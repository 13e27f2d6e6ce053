"""Tiny random models of any family, packed layer by layer. They need no command and no tokenizer."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM

import watersic

SIZES = {
    "hidden_size": 96,
    "head_dim": 32,
    "intermediate_size": 208,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "vocab_size": 267,
}
TOKENS = torch.arange(7, 247, 8)[None]


@dataclass(frozen=True)
class Twins:
    """A packed folder, and the dense one that has its dequantized weights."""

    packed: Path
    dense: Path


def llama(**settings):
    return AutoConfig.for_model("llama", **SIZES | settings)


def make(folder, config, *, embedding=None, dense=(), transposed=(), auto=AutoModelForCausalLM, seed=0):
    """Packs every matrix but the embeddings and those whose names contain a word of `dense`.

    `embedding` names one to pack as well. Names that contain a word of `transposed` are stored as [K, N].
    """
    torch.manual_seed(seed)
    model = auto.from_config(config)
    # At the usual scale the blocks would hardly move the logits, and the biases would be zero.
    for name, parameter in model.named_parameters():
        if "norm" not in name and "ln_" not in name:
            torch.nn.init.normal_(parameter, std=0.15)
    twins = Twins(folder / "packed", folder / "dense")
    model.save_pretrained(twins.dense)

    tensors, records, left = load_file(twins.dense / "model.safetensors"), {}, []
    for key, weights in tensors.items():
        name = key.removesuffix(".weight")
        if weights.dim() != 2 or (name != embedding and any(word in name for word in ("embed", "wte", "wpe"))):
            continue
        if any(word in name for word in dense):
            left.append(name)
            continue
        turn = torch.t if any(word in name for word in transposed) else torch.clone
        layer = watersic.quantize(
            turn(weights), watersic.Covariance.from_matrix(np.eye(turn(weights).shape[1])), bits=5
        )
        records[key] = torch.frombuffer(bytearray(layer.to_bytes()), dtype=torch.uint8)
        tensors[key] = turn(torch.from_numpy(layer.dequantize())).contiguous()
    if config.tie_word_embeddings and embedding is None:
        left.append("lm_head")

    save_file(tensors, twins.dense / "model.safetensors", {"format": "pt"})
    shutil.copytree(twins.dense, twins.packed)
    save_file(tensors | records, twins.packed / "model.safetensors", {"format": "pt"})
    section = {"quant_method": "watersic", "format_version": 1, "bits": 5.0, "dense_modules": left}
    if embedding is not None:
        section |= {"format_version": 2, "packed_embeddings": [embedding]}
    file = twins.packed / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"quantization_config": section}))
    return twins


def load(folder, auto=AutoModelForCausalLM, **options):
    return auto.from_pretrained(folder, **{"dtype": torch.float32} | options)


@torch.no_grad()
def logits(model, tokens=TOKENS):
    return model(tokens).logits.float()


def distance(found, expected):
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())


def saved_adapter(folder, target, **options):
    """A random adapter, made on the dense model. Returns its logits there."""
    from peft import LoraConfig, get_peft_model

    torch.manual_seed(0)
    model = get_peft_model(load(folder), LoraConfig(r=4, **options))
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data += 0.05 * torch.randn_like(parameter)
    model.save_pretrained(target, save_embedding_layers=False)
    return logits(model)
