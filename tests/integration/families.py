"""Tiny random models of transformers' families, for `quantize_model`.

Run as a script, it tries every causal family, and prints what became of each.
"""

import contextlib
import json
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import tokenizers
import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

import watersic

VOCABULARY = 160
# Each family takes those that it knows.
SIZES = {
    **dict.fromkeys(["hidden_size", "d_model", "n_embd", "embedding_size", "word_embed_proj_dim", "lru_width"], 64),
    **dict.fromkeys(["intermediate_size", "ffn_dim", "decoder_ffn_dim", "encoder_ffn_dim", "ffn_hidden_size"], 96),
    **dict.fromkeys(["num_hidden_layers", "num_layers", "n_layer", "decoder_layers", "encoder_layers"], 2),
    **dict.fromkeys(["num_attention_heads", "num_key_value_heads", "n_head", "decoder_attention_heads"], 4),
    **dict.fromkeys(["num_experts", "num_local_experts", "n_routed_experts"], 4),
    **dict.fromkeys(["moe_intermediate_size", "shared_expert_intermediate_size", "kv_lora_rank", "q_lora_rank"], 32),
    **dict.fromkeys(["head_dim", "global_head_dim", "v_head_dim", "linear_key_head_dim", "linear_value_head_dim"], 16),
    **dict.fromkeys(["qk_rope_head_dim", "qk_nope_head_dim", "rotary_dim", "mamba_d_state", "mamba_chunk_size"], 8),
    **dict.fromkeys(["linear_num_key_heads", "linear_num_value_heads"], 4),
    **dict.fromkeys(["n_group", "topk_group", "first_k_dense_replace", "bos_token_id", "eos_token_id"], 1),
    **dict.fromkeys(["vocab_size", "vocab_size_per_layer_input"], VOCABULARY),
    **dict.fromkeys(["dim_ff", "d_ff", "dff", "d_inner", "n_inner", "intermediate_size_mlp"], 96),
    **dict.fromkeys(["hidden_size_per_layer_input", "dim_head", "d_head", "kv_channels"], 16),
    "num_experts_per_tok": 2,
    "pad_token_id": 0,
}
MOST_PARAMETERS = 3_000_000
# Stored by expert under both spellings; with shared experts; stacked, interleaved and biased; and without a gate.
MIXTURES = {
    "qwen3_moe": {"head_dim": 32, "moe_intermediate_size": 96},
    "mixtral": {"head_dim": 32},
    "deepseek_v3": {
        **{"moe_intermediate_size": 96, "qk_nope_head_dim": 32, "v_head_dim": 32},
        # vLLM needs these as the published model has them.
        **{"kv_lora_rank": 512, "qk_rope_head_dim": 64, "topk_method": "noaux_tc", "scoring_func": "sigmoid"},
        "max_position_embeddings": 4096,
        "rope_parameters": {
            **{"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 1024},
            **{"beta_fast": 32.0, "beta_slow": 1.0, "mscale": 1.0, "mscale_all_dim": 1.0},
        },
    },
    "gpt_oss": {"head_dim": 32},
    "nemotron_h": {"layers_block_type": ["attention", "moe"], "moe_shared_expert_intermediate_size": 32},
}


def config_of(family, **settings):
    default = AutoConfig.for_model(family)
    known = default.to_dict()
    sizes = {key: value for key, value in SIZES.items() if key in known and not isinstance(known[key], list)}
    if "qk_rope_head_dim" in known:
        sizes.pop("head_dim", None)
    for key in default.sub_configs:
        part = getattr(default, key, None)
        if part is not None and part.model_type in transformers.CONFIG_MAPPING and key not in settings:
            sizes[key] = config_of(part.model_type)
    return AutoConfig.for_model(family, **sizes | settings)


def save(folder, config, auto=AutoModelForCausalLM):
    torch.manual_seed(0)
    model = auto.from_config(config).eval()
    # At the usual scale the blocks would hardly move the logits.
    for module in model.modules():
        if isinstance(module, torch.nn.Linear | transformers.Conv1D):
            torch.nn.init.normal_(module.weight, std=0.1)
    for name, parameter in model.named_parameters():
        if ".experts." in name:
            torch.nn.init.normal_(parameter, std=0.15)
    model.save_pretrained(folder)
    return model


def add_tokenizer(folder, order=1):
    """A token for each ASCII character, in this order."""
    pieces = ["<unk>", "</s>", *map(chr, range(128)[::order])]
    inner = tokenizers.Tokenizer(tokenizers.models.BPE({one: n for n, one in enumerate(pieces)}, [], unk_token="<unk>"))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, unk_token="<unk>", eos_token="</s>")
    tokenizer.save_pretrained(folder)
    return tokenizer


def batches(count=4, length=48):
    random = torch.Generator().manual_seed(1)
    return list(torch.randint(12, VOCABULARY, (count, 1, length), generator=random))


@torch.no_grad()
def logits(model):
    return model(input_ids=torch.arange(13, VOCABULARY, 5)[None], use_cache=False).logits


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


def distances(folder, original, auto=AutoModelForCausalLM):
    """Those of the packed model's logits from the dequantized model's, and from the original's."""
    packed = auto.from_pretrained(folder, dtype=torch.float32)
    found = logits(packed)
    return distance(found, logits(packed.dequantize())), distance(found, logits(original))


def quantized_mixture(folder, family, **options):
    """Makes `dense` and `packed` in `folder`. Returns the dense model and the report."""
    original = save(folder / "dense", config_of(family, **MIXTURES[family]))
    options = {"bits": 7, "calibration": batches(), "progress": False} | options
    return original, watersic.quantize_model(folder / "dense", folder / "packed", **options)


def attempt(family, folder):
    try:
        config = config_of(family)
        with torch.device("meta"):
            if AutoModelForCausalLM.from_config(config).num_parameters() > MOST_PARAMETERS:
                return "not tiny", ""
        save(folder / "dense", config)
        original = AutoModelForCausalLM.from_pretrained(folder / "dense", dtype=torch.float32)
        assert logits(original).isfinite().all()
    except Exception as error:
        return "not tiny", repr(error)
    try:
        watersic.quantize_model(folder / "dense", folder / "packed", bits=8, calibration=batches(2), progress=False)
    except Exception as error:
        return "refused" if str(error).startswith(type(original).__name__) else "failed", repr(error)
    try:
        exact, rough = distances(folder / "packed", original)
    except Exception as error:
        return "failed", repr(error)
    return "works" if exact < 0.01 and rough < 0.3 else "failed", f"{exact:.1e} {rough:.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    counts = Counter()
    for name in sys.argv[1:] or MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
            verdict, detail = attempt(name, Path(scratch))
        counts[verdict] += 1
        print(name, verdict, detail[:200], sep="\t", flush=True)
    print(json.dumps(counts))
