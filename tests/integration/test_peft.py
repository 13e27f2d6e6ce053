"""LoRA adapters on packed models. `make test` runs all but the one on SmolLM2."""

import pytest
import tiny
import torch
from families import quantized_mixture
from peft import LoraConfig, PeftModel, PromptTuningConfig, get_peft_model, prepare_model_for_kbit_training
from samples import TEXT
from tiny import TOKENS, distance, load, logits, saved_adapter
from transformers import AutoConfig, AutoTokenizer, Trainer, TrainingArguments

CLOSE = 1e-3
ADAPTERS = {
    "default": {},
    "all-linear": {"target_modules": "all-linear"},
    "both ends": {"target_modules": ["embed_tokens", "lm_head"]},
    "dora": {"target_modules": ["q_proj", "down_proj"], "use_dora": True},
    "a whole head": {"modules_to_save": ["lm_head"]},
    "a few tokens": {"trainable_token_indices": [7, 15]},
}


def train(model, tokens, folder, steps, rate, **options):
    """The loss at each step, on one text."""
    quiet = {"logging_steps": 1, "report_to": [], "disable_tqdm": True, "dataloader_pin_memory": False}
    arguments = TrainingArguments(folder, max_steps=steps, learning_rate=rate, **quiet, **options)
    trainer = Trainer(model, arguments, train_dataset=[{"input_ids": tokens, "labels": tokens}])
    trainer.train()
    return [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]


@pytest.mark.parametrize("adapter", ADAPTERS)
def test_an_adapter_from_the_dense_model_loads(tiny_tied, adapter, tmp_path):
    expected = saved_adapter(tiny_tied.dense, tmp_path, **ADAPTERS[adapter])
    assert distance(logits(load(tiny_tied.packed)), expected) > 20 * CLOSE
    assert distance(logits(PeftModel.from_pretrained(load(tiny_tied.packed), tmp_path)), expected) < CLOSE


@pytest.mark.parametrize("target", ["embed_tokens", "q_proj"])
def test_an_adapter_that_brings_its_own_dense_embedding(tiny_tied, tmp_path, target):
    source = get_peft_model(load(tiny_tied.dense), LoraConfig(target_modules=[target], init_lora_weights=False))
    source.save_pretrained(tmp_path, save_embedding_layers=True)
    assert distance(logits(PeftModel.from_pretrained(load(tiny_tied.packed), tmp_path)), logits(source)) < CLOSE
    model = load(tiny_tied.packed)
    model.load_adapter(tmp_path)
    assert distance(logits(model), logits(source)) < CLOSE


def test_prompt_tuning_finds_a_packed_embedding(tiny_tied):
    found = []
    for folder in (tiny_tied.packed, tiny_tied.dense):
        config = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3, prompt_tuning_init="SAMPLE_VOCAB")
        base = load(folder)
        torch.manual_seed(0)
        found.append(logits(get_peft_model(base, config)))
    assert distance(*found) < CLOSE


def test_transformers_own_adapter_loading(tiny_tied, tmp_path):
    expected, model = saved_adapter(tiny_tied.dense, tmp_path, target_modules="all-linear"), load(tiny_tied.packed)
    model.load_adapter(tmp_path)
    assert distance(logits(model), expected) < CLOSE


def test_an_adapter_on_offloaded_layers(tiny_untied, tmp_path):
    expected = saved_adapter(tiny_untied.dense, tmp_path / "adapter")
    base = load(tiny_untied.packed, device_map={"model": "cpu", "lm_head": "disk"}, offload_folder=tmp_path)
    model = PeftModel.from_pretrained(base, tmp_path / "adapter", offload_folder=tmp_path)
    assert distance(logits(model), expected) < CLOSE
    assert base.lm_head.resident_bytes == 0


def test_a_block_on_disk_is_refused_before_peft_rewrites_its_checkpoint(tiny_untied, tmp_path):
    saved_adapter(tiny_untied.dense, tmp_path / "adapter")
    places = dict.fromkeys(["model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb", "lm_head"], "cpu")
    base = load(tiny_untied.packed, device_map=places | {"model.layers.1": "disk"}, offload_folder=tmp_path)
    with pytest.raises(ValueError, match=r"`model\.layers\.1\..*` is offloaded to disk"):
        PeftModel.from_pretrained(base, tmp_path / "adapter", offload_folder=tmp_path)


def test_preparing_turns_checkpointing_on_and_leaves_one_type(tiny_tied):
    model = prepare_model_for_kbit_training(load(tiny_tied.packed, dtype=torch.bfloat16))
    assert model.is_gradient_checkpointing and not hasattr(model, "is_loaded_in_8bit")
    assert {module.weight.dtype for module in model.modules() if hasattr(module, "weight")} == {torch.float32}
    assert logits(model).dtype == torch.float32
    assert not prepare_model_for_kbit_training(load(tiny_tied.packed), False).is_gradient_checkpointing
    assert not prepare_model_for_kbit_training(load(tiny_tied.dense)).is_gradient_checkpointing


def test_packed_weights_are_counted(twins):
    def counts(folder):
        model = load(folder)
        own = model.num_parameters(), model.num_parameters(exclude_embeddings=True)
        tuned = get_peft_model(model, LoraConfig(target_modules="all-linear"))
        return own, tuned.get_nb_trainable_parameters(), model.num_parameters(only_trainable=True)

    assert counts(twins.packed) == counts(twins.dense)


@pytest.mark.parametrize("extra", [{}, {"format_version": 1}])
def test_asking_from_pretrained_to_quantize_names_the_command(tiny_tied, extra):
    with pytest.raises(ValueError, match="python -m watersic quantize"):
        load(tiny_tied.dense, quantization_config={"quant_method": "watersic", "bits": 4} | extra)


def test_a_bf16_model_trains_its_head_and_can_be_saved_afterwards(twins, tmp_path):
    base = prepare_model_for_kbit_training(load(twins.packed, dtype=torch.bfloat16))
    model = get_peft_model(base, LoraConfig(modules_to_save=["lm_head"]))
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float32}
    expected = logits(model)
    model.unload().save_pretrained(tmp_path)
    assert distance(logits(load(tmp_path)), expected) < CLOSE


@pytest.mark.filterwarnings("ignore::watersic.QuantizationWarning")
def test_a_mixture_takes_adapters_on_all_but_its_packed_experts(tmp_path):
    quantized_mixture(tmp_path, "deepseek_v3")

    def adapted(folder, targets="all-linear"):
        model = get_peft_model(load(tmp_path / folder), LoraConfig(target_modules=targets))
        model.save_pretrained(tmp_path / f"for-{folder}")
        return {name for name, parameter in model.named_parameters() if parameter.requires_grad}

    others = ["o_proj", "shared_experts.down_proj", "layers.0.mlp.down_proj"]
    expected = adapted("dense", others)
    assert adapted("dense") > expected
    assert adapted("packed", others) == expected and any("shared_experts" in name for name in expected)
    PeftModel.from_pretrained(load(tmp_path / "packed"), tmp_path / "for-packed")
    with pytest.raises(ValueError, match="packed experts take none"):
        PeftModel.from_pretrained(load(tmp_path / "packed"), tmp_path / "for-dense")
    with pytest.raises(ValueError, match="packed experts take none"):
        load(tmp_path / "packed").load_adapter(tmp_path / "for-dense")


def test_an_adapter_on_gpt2s_transposed_layers(tmp_path):
    config = AutoConfig.for_model("gpt2", n_embd=96, n_layer=1, n_head=4, vocab_size=267, n_positions=64)
    twins = tiny.make(tmp_path, config, transposed=[".c_"])
    expected = saved_adapter(twins.dense, tmp_path / "adapter", fan_in_fan_out=True, use_dora=True)
    assert (
        distance(logits(PeftModel.from_pretrained(load(twins.packed), tmp_path / "adapter").eval()), expected) < CLOSE
    )


@pytest.mark.parametrize("safe_merge", [False, True])
def test_merging_asks_for_a_dense_model(tiny_tied, tmp_path, safe_merge):
    expected = saved_adapter(tiny_tied.dense, tmp_path)
    model = PeftModel.from_pretrained(load(tiny_tied.packed), tmp_path)
    with pytest.raises(RuntimeError, match=r"model\.dequantize\(\)"):
        model.merge_and_unload(safe_merge=safe_merge)
    assert distance(logits(model), expected) < CLOSE
    model.dequantize()
    model.merge_and_unload(safe_merge=safe_merge).save_pretrained(tmp_path / "merged")
    assert distance(logits(load(tmp_path / "merged")), expected) < 1e-5


def test_training_follows_that_of_the_dense_model(tiny_tied, tmp_path):
    losses, trained = [], []
    for folder in (tiny_tied.dense, tiny_tied.packed):
        base = prepare_model_for_kbit_training(load(folder))
        torch.manual_seed(0)
        model = get_peft_model(base, LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"))
        losses.append(train(model, TOKENS[0], tmp_path / folder.name, 4, 3e-3, gradient_checkpointing=True))
        trained.append({name for name, parameter in model.named_parameters() if parameter.requires_grad})
    assert trained[0] == trained[1]
    assert losses[1] == pytest.approx(losses[0], rel=5e-3) and losses[1][-1] < 0.9 * losses[1][0]
    again = PeftModel.from_pretrained(load(tiny_tied.packed), tmp_path / "packed/checkpoint-4")
    assert torch.equal(logits(again), logits(model.eval()))


def test_a_few_steps_on_smollm2_lower_the_loss(smollm2, tmp_path):
    tokens = AutoTokenizer.from_pretrained(smollm2)(TEXT, return_tensors="pt").input_ids[0]
    model = get_peft_model(load(smollm2), LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"))
    losses = train(model, tokens, tmp_path, 5, 1e-3, save_strategy="no")
    print(f"LoRA on SmolLM2: the loss goes from {losses[0]:.2f} to {losses[-1]:.2f} in {len(losses)} steps")
    assert losses[-1] < 0.9 * losses[0]
