"""The models that the integration tests run. `make test-integrations` sets the variables that they need."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import offline
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "python/tests"))

os.environ.update(offline.VARIABLES, VLLM_CPU_KVCACHE_SPACE="1")


def path_from(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable])


def run_watersic(*arguments):
    subprocess.run([path_from("WATERSIC_BIN"), *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


@pytest.fixture(scope="session")
def smollm2():
    """SmolLM2-135M-Instruct at 4 bits, with one packed matrix as its embedding and its head."""
    return path_from("WATERSIC_MODEL")


@pytest.fixture(scope="session")
def dequantized(tmp_path_factory):
    """Makes the dense f32 twin of a quantized folder."""

    def make(folder):
        output = tmp_path_factory.mktemp("dequantized")
        run_watersic("dequantize", folder, "--dtype", "f32", "--output", output)
        return output

    return make


def small_model(folder, tokenizer, family, keep_dense, **settings):
    """Quantizes a random model of two blocks, whose four heads can be split between two ranks."""
    import torch
    from transformers import AutoConfig, AutoModelForCausalLM

    # No size is a multiple of 128, so that each shard ends inside a tile. The vocabulary needs padding in vLLM.
    sizes = {"hidden_size": 96, "head_dim": 32, "intermediate_size": 208, "vocab_size": 49152 + 11}
    config = AutoConfig.for_model(family, num_hidden_layers=2, num_attention_heads=4, **sizes, **settings)
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config)
    # At the usual scale the blocks would hardly move the logits, and the biases would be zero.
    for name, parameter in model.named_parameters():
        if "norm" not in name:
            torch.nn.init.normal_(parameter, std=0.15)
    model.save_pretrained(folder / "dense")
    for file in tokenizer.glob("tokenizer*"):
        shutil.copy(file, folder / "dense")
    options = ["--calibration", __file__, "--samples", 4, "--context", 128, "--keep-dense", ",".join(keep_dense)]
    run_watersic("quantize", folder / "dense", *options, "--output", folder / "packed")
    return folder / "packed"


@pytest.fixture(scope="session")
def mixed_model(tmp_path_factory, smollm2):
    """Biases everywhere, a packed head beside a dense embedding, and dense layers inside fused ones and alone."""
    dense = ["embed_tokens", "layers.0.self_attn.k_proj", "layers.1.mlp.up_proj", "layers.1.self_attn.o_proj"]
    settings = {"num_key_value_heads": 2, "attention_bias": True, "mlp_bias": True, "tie_word_embeddings": True}
    return small_model(tmp_path_factory.mktemp("mixed"), smollm2, "llama", dense, **settings)


@pytest.fixture(scope="session")
def tied_model(tmp_path_factory, smollm2):
    """A dense head that is tied to the embeddings, and one key head that two ranks must share."""
    settings = {"num_key_value_heads": 1, "tie_word_embeddings": True}
    return small_model(tmp_path_factory.mktemp("tied"), smollm2, "qwen3", ["lm_head"], **settings)


@pytest.fixture(scope="session")
def embedded_model(tmp_path_factory, smollm2):
    """One packed matrix is the embedding and the head."""
    settings = {"num_key_value_heads": 2, "tie_word_embeddings": True}
    folder = tmp_path_factory.mktemp("embedded")
    return small_model(folder, smollm2, "llama", ["layers.0.self_attn.k_proj"], **settings)


@pytest.fixture(scope="session")
def tiny_tied(tmp_path_factory):
    """One packed matrix is the embedding and the head. There are biases, and a dense layer inside a fused one."""
    import tiny

    config = tiny.llama(tie_word_embeddings=True, attention_bias=True)
    return tiny.make(tmp_path_factory.mktemp("tiny"), config, embedding="model.embed_tokens", dense=["0.self_attn.k"])


@pytest.fixture(scope="session")
def tiny_untied(tmp_path_factory):
    """A packed embedding and a packed head of its own."""
    import tiny

    return tiny.make(tmp_path_factory.mktemp("tiny"), tiny.llama(), embedding="model.embed_tokens")


@pytest.fixture(scope="session")
def tiny_plain(tmp_path_factory):
    """A dense embedding and a packed head."""
    import tiny

    return tiny.make(tmp_path_factory.mktemp("tiny"), tiny.llama())


@pytest.fixture(params=["tiny_tied", "tiny_untied", "tiny_plain"])
def twins(request):
    return request.getfixturevalue(request.param)
