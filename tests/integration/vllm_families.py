"""Quantizes a tiny model of each family that both transformers and vLLM have, and serves it in vLLM's CPU build.

    python vllm_families.py [FAMILY ...]

A family is a `model_type`, with `:embed` or `:classify` for an embedding model or a classifier. Each engine runs in a
fork of this process, so that vLLM is imported once.
"""

import contextlib
import gc
import importlib
import json
import multiprocessing
import os
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import offline

os.environ.update(
    offline.VARIABLES,
    OMP_NUM_THREADS="1",
    TORCHDYNAMO_DISABLE="1",
    VLLM_CPU_OMP_THREADS_BIND="nobind",
    VLLM_ENABLE_V1_MULTIPROCESSING="0",
    WATERSIC_THREADS="1",
)

import engine
import families
import torch
import transformers
import vllm.v1.worker.cpu_model_runner
import vllm.v1.worker.cpu_worker
from safetensors.torch import load_file, save_file
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from vllm.model_executor.models import registry

import watersic

PROMPT = list(range(13, families.VOCABULARY, 5))
POOLING = [
    *(f"{name}:embed" for name in ("bert", "roberta", "xlm-roberta", "modernbert", "llama", "mistral", "qwen2")),
    *(f"{name}:embed" for name in ("qwen3", "gemma2", "gemma3_text")),
    *(f"{name}:classify" for name in ("bert", "roberta", "xlm-roberta", "modernbert", "llama", "qwen2", "qwen3")),
    "gpt2:classify",
]
AUTO = {
    "": transformers.AutoModelForCausalLM,
    "embed": transformers.AutoModel,
    "classify": transformers.AutoModelForSequenceClassification,
}
# vLLM's attention on a CPU takes no smaller heads, and its other kernels have sizes of their own.
SIZES = {
    **dict.fromkeys(["hidden_size", "d_model", "n_embd", "word_embed_proj_dim"], 128),
    **dict.fromkeys(["head_dim", "global_head_dim", "v_head_dim", "qk_nope_head_dim", "kv_channels"], 32),
    **dict.fromkeys(["linear_key_head_dim", "linear_value_head_dim", "intermediate_size", "ffn_dim"], 128),
    **dict.fromkeys(["moe_intermediate_size", "shared_expert_intermediate_size", "q_lora_rank"], 64),
    **dict.fromkeys(["shared_intermediate_size", "moe_shared_expert_intermediate_size"], 64),
    **{"kv_lora_rank": 512, "qk_rope_head_dim": 64, "rotary_dim": 16, "max_position_embeddings": 4096},
    **{"mamba_n_heads": 8, "mamba_d_head": 32, "mamba_d_ssm": 256, "mamba_d_state": 16, "mamba_n_groups": 1},
}
HYBRID = {"layer_types": ["linear_attention", "full_attention"]}
SETTINGS = {
    **families.MIXTURES,
    **dict.fromkeys(["qwen3_next", "qwen3_5_text", "qwen3_5_moe_text", "olmo_hybrid", "minimax"], HYBRID),
    "granitemoehybrid": {"layer_types": ["mamba", "attention"]},
    "nemotron_h": {
        "layers_block_type": ["mamba", "attention", "moe", "mlp"],
        **{"mamba_num_heads": 8, "mamba_head_dim": 32, "n_groups": 1, "ssm_state_size": 16},
    },
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "lfm2": {"layer_types": ["conv", "full_attention"], "conv_dim": 128, "block_dim": 128},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"], "num_dense_layers": 1},
    "llama4_text": {"num_experts_per_tok": 1, "intermediate_size_mlp": 128},
    "mamba2": {"num_heads": 8, "n_groups": 1, "state_size": 16},
    "zamba2": {"layers_block_type": ["mamba", "hybrid"], "n_mamba_heads": 8},
    "gemma3n_text": {"num_kv_shared_layers": 0, "activation_sparsity_pattern": [0.0, 0.0], "intermediate_size": 128},
    "gemma4_text": {
        "layer_types": ["sliding_attention", "full_attention"],
        "enable_moe_block": True,
        "top_k_experts": 2,
    },
    "dbrx": {
        **{"n_heads": 4, "n_layers": 2, "attn_config": {"kv_n_heads": 4, "rope_theta": 1e4, "clip_qkv": 8.0}},
        "ffn_config": {"ffn_hidden_size": 128, "moe_num_experts": 4, "moe_top_k": 2},
    },
    "falcon": {"ffn_hidden_size": 512},
    "gpt_bigcode": {"multi_query": False},
    "kimi_linear": {"num_experts_per_token": 2},
    "longcat_flash": {"expert_ffn_hidden_size": 64, "zero_expert_num": 2, "moe_topk": 2, "num_layers": 1},
    "mimo_v2_flash": {"num_key_value_heads": 2},
    # vLLM reads these, which the published configs have and transformers' defaults lack.
    "afmoe": {"score_func": "sigmoid", "route_norm": True, "n_group": 1, "topk_group": 1},
    "glm4_moe": {"head_dim": 32},
    "glm4_moe_lite": {"first_k_dense_replace": 1, "topk_method": "noaux_tc", "moe_layer_freq": 1},
    "xlm-roberta": {"position_embedding_type": "absolute"},
    "hy_v3": {"expert_hidden_dim": 64, "first_k_dense_replace": 1, "route_norm": True, "qk_norm": True},
    "minimax_m2": {"rotary_dim": 32, "scoring_func": "sigmoid", "use_routing_bias": True},
    "qwen4_exp_text": {"output_gate_type": "sigmoid"},
}
# The median distance of the log-probabilities, or that of the pooled values.
TOLERANCES = {"float32": 0.01, "bfloat16": 0.1}


def causal_families():
    known = registry.ModelRegistry.get_supported_archs()
    shared = [name for name, architecture in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.items() if architecture in known]
    return [name for name in shared if f"{name}_text" not in shared]


def config_of(family, **settings):
    known = transformers.AutoConfig.for_model(family).to_dict()
    sizes = {key: size for key, size in SIZES.items() if key in known and not isinstance(known[key], list)}
    if "qk_rope_head_dim" in known:
        sizes.pop("head_dim", None)
    return families.config_of(family, **sizes | SETTINGS.get(family, {}) | settings)


def forked(function, *arguments):
    """What the function returns in a process of its own, or else the text of its error."""

    def run():
        try:
            with contextlib.redirect_stdout(sys.stderr):
                sender.send(function(*arguments))
        except BaseException as error:
            traceback.print_exc()
            sender.send(f"{type(error).__name__}: {error}")
        os._exit(0)

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return "Crash: the process ended"
    finally:
        process.join()


@torch.no_grad()
def prepare(family, task, is_tied, folder):
    """Writes `packed`, and `twin` with the same weights dense. Returns what transformers computes for them."""
    try:
        config = config_of(family, tie_word_embeddings=is_tied)
        with torch.device("meta"):
            assert AUTO[task].from_config(config).num_parameters() < 4 * families.MOST_PARAMETERS, "it is too large"
        original = families.save(folder / "dense", config, AUTO[task])
        assert original(torch.tensor([PROMPT]), use_cache=False)[0].isfinite().all()
    except Exception as error:
        return f"not tiny: {error!r}"
    families.add_tokenizer(folder / "dense")
    try:
        watersic.quantize_model(folder / "dense", folder / "packed", calibration=families.batches(2), progress=False)
    except ValueError as error:
        return f"refused: {error}"

    packed = AUTO[task].from_pretrained(folder / "packed", dtype=torch.float32)
    output = packed(torch.tensor([PROMPT]), use_cache=False)[0][0]
    packed.dequantize().save_pretrained(folder / "twin")
    if is_tied and family in ("deepseek_v2", "glm4_moe_lite"):
        # vLLM leaves the dense head of these empty if it is tied.
        weights = load_file(file := folder / "twin/model.safetensors")
        save_file(weights | {"lm_head.weight": packed.lm_head.weight.clone()}, file)
    families.add_tokenizer(folder / "twin")
    if task == "embed":
        return torch.nn.functional.normalize(output[-1], dim=0).tolist()
    scores = output[:-1].log_softmax(-1)[range(len(PROMPT) - 1), PROMPT[1:]] if not task else output.softmax(-1)
    return scores.tolist()


def serve(folder, task, dtype, is_run=True):
    """What vLLM computes. Unless `is_run`, it stops once the weights are loaded."""

    class Loaded(BaseException):
        pass

    def stop(*_):
        raise Loaded

    # It would start a process to ask each model's class what it is.
    registry._run_in_subprocess = lambda function: function()
    if not is_run:
        vllm.v1.worker.cpu_worker.CPUWorker.determine_available_memory = stop
    options = {"kv_cache_memory_bytes": 1 << 26, "gpu_memory_utilization": 0.1, "distributed_executor_backend": "uni"}
    options |= {"runner": "pooling"} if task else {"language_model_only": True}
    if task == "embed":
        options |= {"pooler_config": vllm.config.PoolerConfig(seq_pooling_type="LAST")}
    try:
        llm = engine.start(model=str(folder), dtype=dtype, **options)
    except Loaded:
        return []
    return {"": engine.scores, "embed": engine.embedding, "classify": engine.classification}[task](llm, PROMPT)


def is_close(found, expected, dtype):
    if isinstance(found, str) or isinstance(expected, str):
        return False
    errors = (torch.tensor(found) - torch.tensor(expected)).abs()
    return bool((errors.median() if max(expected) < 0 else errors.norm()) < TOLERANCES[dtype])


def attempt(name, is_tied, folder):
    """The verdict, and what it rests on."""
    family, _, task = name.partition(":")
    expected = forked(prepare, family, task, is_tied, folder)
    if isinstance(expected, str):
        kind = expected.partition(":")[0]
        return kind if kind in ("not tiny", "refused") else "failed", expected

    for dtype in TOLERANCES:
        found = forked(serve, folder / "packed", task, dtype)
        if is_close(found, expected, dtype):
            return "matches", dtype
        # vLLM may not run the family on a CPU or in this type, or may compute it otherwise than transformers does.
        dense = forked(serve, folder / "twin", task, dtype)
        if is_close(found, dense, dtype):
            return "matches", f"{dtype}, against the dense model in vLLM"
        if not isinstance(dense, str):
            return "failed", found if isinstance(found, str) else f"{found[:4]} against {dense[:4]}"

    loaded = forked(serve, folder / "packed", task, "bfloat16", False)
    if not isinstance(loaded, str):
        return "loads", dense
    dense = forked(serve, folder / "twin", task, "bfloat16", False)
    return ("dense does not load", dense) if isinstance(dense, str) else ("failed", loaded)


def import_what_an_engine_does():
    def modules(folder):
        prepare("qwen2_moe", "", False, folder)
        serve(folder / "packed", "", "float32")
        return list(sys.modules)

    with tempfile.TemporaryDirectory() as scratch:
        for name in forked(modules, Path(scratch)):
            with contextlib.suppress(Exception):
                importlib.import_module(name)
    # vLLM collects garbage many times as it starts.
    gc.freeze()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    transformers.logging.disable_progress_bar()
    import_what_an_engine_does()
    counts = Counter()
    for name in sys.argv[1:] or [*causal_families(), *POOLING]:
        for is_tied in [False] if ":" in name else [False, True]:
            with tempfile.TemporaryDirectory() as scratch:
                verdict, detail = attempt(name, is_tied, Path(scratch))
            counts[verdict] += 1
            print("result", name, "tied" if is_tied else "untied", verdict, repr(detail[:240]), sep="\t", flush=True)
    print(json.dumps(counts))
    sys.exit(counts["failed"] > 0)
