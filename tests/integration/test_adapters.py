"""`quantize --adapter`: the result is the model that PEFT runs."""

import pytest
import torch
from families import add_tokenizer, batches, config_of, distance, logits, save
from peft import IA3Config, LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import watersic
from watersic._quantize._files import Files
from watersic._quantize._model import Model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ADAPTERS = {
    "plain": ("llama", False, {"target_modules": "all-linear"}),
    "dora": ("llama", False, {"target_modules": ["v_proj", "down_proj", "embed_tokens"], "use_dora": True}),
    "patterns": (
        "llama",
        False,
        {"use_rslora": True, "rank_pattern": {"q_proj": 2}, "alpha_pattern": {r"1\..*v_proj": 3}},
    ),
    "biases": ("qwen2", False, {"target_modules": ["k_proj"], "lora_bias": True, "bias": "all"}),
    "a tied head": ("llama", True, {"target_modules": ["lm_head", "o_proj"]}),
    "a tied embedding": ("llama", True, {"target_modules": ["embed_tokens"]}),
    "whole modules": ("llama", True, {"modules_to_save": ["lm_head", "norm"]}),
    "transposed": ("gpt2", True, {"target_modules": ["c_attn", "c_proj"], "use_dora": True}),
}


def tuned(folder, place, family="llama", is_tied=False, config=None):
    save(folder / "base", config_of(family, tie_word_embeddings=is_tied))
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(folder / "base"), config or LoraConfig()).eval()
    for parameter in (one for one in model.parameters() if one.requires_grad):
        parameter.data += 0.1 * torch.randn_like(parameter)
    model.save_pretrained(folder / place)
    return model


def quantize(folder, **options):
    watersic.quantize_model(folder / "base", folder / "out", bits=8, calibration=batches(), progress=False, **options)
    return AutoModelForCausalLM.from_pretrained(folder / "out")


@pytest.mark.parametrize("name", ADAPTERS)
def test_the_merged_weights_compute_what_peft_does(tmp_path, name):
    family, is_tied, settings = ADAPTERS[name]
    expected = logits(tuned(tmp_path, "adapter", family, is_tied, LoraConfig(**settings)))
    moved = distance(logits(AutoModelForCausalLM.from_pretrained(tmp_path / "base")), expected)
    merged = Model(Files(tmp_path / "base", tmp_path / "adapter"), torch.device("cpu"), trust_remote_code=False)
    assert distance(logits(merged.entry), expected) < 1e-4
    assert distance(logits(quantize(tmp_path, adapter=tmp_path / "adapter")), expected) < min(0.1, moved / 2)


def test_an_adapter_beside_the_weights_is_merged_and_left_behind(tmp_path):
    expected = logits(tuned(tmp_path, "base"))
    assert distance(logits(quantize(tmp_path)), expected) < 0.06
    assert not list((tmp_path / "out").glob("adapter*"))


def test_the_adapters_tokenizer_goes_to_the_output(tmp_path):
    tuned(tmp_path, "adapter")
    add_tokenizer(tmp_path / "base")
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "base", chat_template="tuned")
    tokenizer.save_pretrained(tmp_path / "adapter")
    quantize(tmp_path, adapter=tmp_path / "adapter")
    assert AutoTokenizer.from_pretrained(tmp_path / "out").chat_template == "tuned"


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (IA3Config(), "it is IA3"),
        (LoraConfig(init_lora_weights="pissa"), "pissa"),
        (LoraConfig(trainable_token_indices=[3]), "trainable_token_indices"),
    ],
)
def test_what_is_no_plain_sum_is_refused_by_name(tmp_path, config, cause):
    tuned(tmp_path, "adapter", config=config)
    with pytest.raises((ValueError, RuntimeError), match=cause):
        quantize(tmp_path, adapter=tmp_path / "adapter")


def test_an_adapter_of_another_model_is_refused(tmp_path):
    tuned(tmp_path, "adapter")
    save(tmp_path / "base", config_of("llama", hidden_size=96))
    with pytest.raises(ValueError, match=r"do not fit .*another model"):
        quantize(tmp_path, adapter=tmp_path / "adapter")
