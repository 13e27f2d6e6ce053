"""transformers on tiny packed models, each against its dequantized twin. `make test` runs these."""

import copy
import io
import pickle

import pytest
import tiny
import torch
from safetensors.torch import load_file
from samples import edited
from support import HAS_BYTE_KERNEL
from tiny import TOKENS, distance, load, logits
from transformers import AutoConfig, AutoModel, AutoModelForImageTextToText, AutoModelForSeq2SeqLM

from watersic.torch import Embedding, Linear, set_activations

CLOSE = 1e-3


def packed_modules(model):
    return {name: module for name, module in model.named_modules() if isinstance(module, Linear | Embedding)}


def test_logits_and_generation_are_those_of_the_twin(twins):
    (model, report), twin = load(twins.packed, output_loading_info=True), load(twins.dense)
    assert not any(report.values())
    assert distance(logits(model), logits(twin)) < CLOSE
    assert torch.equal(*(one.generate(TOKENS, max_new_tokens=4, do_sample=False) for one in (model, twin)))


def test_activations_can_have_8_bits(tiny_tied, monkeypatch):
    model = load(tiny_tied.packed)
    usual = logits(model)
    monkeypatch.setenv("WATERSIC_ACTIVATIONS", "8")
    rounded = logits(model)
    assert distance(rounded, usual) < 0.05 and torch.equal(rounded, usual) != HAS_BYTE_KERNEL
    set_activations(16)
    try:
        assert torch.equal(logits(model), usual)
    finally:
        set_activations(None)
    monkeypatch.setenv("WATERSIC_ACTIVATIONS", "int8")
    with pytest.raises(ValueError, match="WATERSIC_ACTIVATIONS must be 16 or 8"):
        logits(model)


def test_the_base_model_loads_in_the_type_that_is_asked_for(tiny_tied):
    model, twin = (load(folder, AutoModel, dtype=torch.bfloat16) for folder in (tiny_tied.packed, tiny_tied.dense))
    assert {parameter.dtype for parameter in model.parameters()} == {torch.bfloat16}
    assert distance(*(one(TOKENS).last_hidden_state.detach().float() for one in (model, twin))) < 0.05


def test_a_tied_matrix_is_held_counted_and_saved_once(tiny_tied, tmp_path):
    model = load(tiny_tied.packed)
    model.tie_weights()
    for other in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other.lm_head.packed is other.model.embed_tokens.packed
        assert torch.equal(logits(other), logits(model))
    images = sum(module.resident_bytes for name, module in packed_modules(model).items() if name != "lm_head")
    others = sum(tensor.nbytes for tensor in [*model.parameters(), *model.model.rotary_emb.buffers()])
    assert model.get_memory_footprint() == images + others

    model.save_pretrained(tmp_path)
    saved, original = (load_file(folder / "model.safetensors") for folder in (tmp_path, tiny_tied.packed))
    torch.testing.assert_close(saved, original, rtol=0, atol=0)
    assert torch.equal(logits(load(tmp_path)), logits(model))


def test_a_state_dict_reaches_both_users_of_a_tied_matrix(tiny_tied, tmp_path):
    config = AutoConfig.from_pretrained(tiny_tied.dense)
    other = load(tiny.make(tmp_path, config, embedding="model.embed_tokens", dense=["0.self_attn.k"], seed=1).packed)
    model = load(tiny_tied.packed)
    model.load_state_dict(other.state_dict())
    assert model.lm_head.packed is model.model.embed_tokens.packed
    assert torch.equal(logits(model), logits(other))


@pytest.mark.parametrize("on_disk", [["model.layers.0", "lm_head"], ["model.embed_tokens", "model.layers.1"]])
def test_layers_on_disk_hold_no_memory(twins, on_disk, tmp_path):
    parts = ["model.embed_tokens", "model.layers.0", "model.layers.1", "model.norm", "model.rotary_emb", "lm_head"]
    places = {part: "disk" if part in on_disk else "cpu" for part in parts}
    model, whole = load(twins.packed, device_map=places, offload_folder=tmp_path / "offload"), load(twins.packed)
    assert torch.equal(logits(model), logits(whole))
    assert model.device.type == "cpu" or "model.embed_tokens" in on_disk
    for name, module in packed_modules(model).items():
        assert (module.packed.nbytes == 1) == name.startswith(tuple(on_disk))
    model.save_pretrained(tmp_path / "saved")
    assert torch.equal(logits(load(tmp_path / "saved")), logits(whole))


def test_an_automatic_map_offloads_what_does_not_fit(tmp_path):
    folder = tiny.make(tmp_path, tiny.llama(num_hidden_layers=6)).packed
    whole = load(folder)
    limit = int(0.7 * whole.get_memory_footprint())
    model = load(folder, device_map="auto", max_memory={"cpu": limit}, offload_folder=tmp_path / "offload")
    assert set(model.hf_device_map.values()) == {"cpu", "disk"}
    assert sum(tensor.nbytes for tensor in [*model.parameters(), *model.buffers()] if not tensor.is_meta) < limit
    assert torch.equal(logits(model), logits(whole))


def test_a_layer_offloaded_to_the_host_is_fetched_for_each_call(tiny_tied):
    model = load(tiny_tied.packed)
    expected = logits(model)
    # A device map asks for this only beside a GPU.
    for module in packed_modules(model).values():
        module._offload("cpu")
    assert not any(module.resident_bytes for module in packed_modules(model).values())
    assert torch.equal(logits(model), expected)


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_carries_the_weights(tiny_tied, strict):
    model, file = load(tiny_tied.packed), io.BytesIO()
    options, expected = {"use_cache": False, "return_dict": False}, logits(model)
    torch.export.save(torch.export.export(model, (TOKENS,), options, strict=strict), file)
    del model
    (found,) = torch.export.load(io.BytesIO(file.getvalue())).module()(TOKENS, **options)
    assert distance(found.detach(), expected) < 1e-6


@pytest.mark.parametrize("size", [260, 300])
def test_resizing_makes_the_two_ends_dense(twins, size, tmp_path):
    model, twin = load(twins.packed), load(twins.dense)
    model.resize_token_embeddings(tiny.SIZES["vocab_size"])
    assert isinstance(model.lm_head, Linear)
    model.resize_token_embeddings(size)
    assert logits(model).shape[-1] == size
    assert distance(logits(model)[..., :260], logits(twin)[..., :260]) < CLOSE
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == twin.config.tie_word_embeddings
    model.save_pretrained(tmp_path)
    assert torch.equal(logits(load(tmp_path)), logits(model))


def test_a_whole_model_can_be_made_dense(twins, tmp_path):
    model = load(twins.packed).dequantize()
    assert not packed_modules(model)
    model.save_pretrained(tmp_path)
    assert distance(logits(load(tmp_path)), logits(load(twins.dense))) < 1e-5


def test_gpt2s_transposed_layers(tmp_path):
    config = AutoConfig.for_model("gpt2", n_embd=96, n_layer=2, n_head=4, vocab_size=267, n_positions=64)
    twins = tiny.make(tmp_path, config, embedding="transformer.wte", transposed=[".c_"])
    model, twin = load(twins.packed), load(twins.dense)
    assert len(packed_modules(model)) == 10
    assert model.transformer.h[0].mlp.c_fc.weight.shape == twin.transformer.h[0].mlp.c_fc.weight.shape
    assert distance(logits(model), logits(twin)) < CLOSE
    assert distance(logits(model.dequantize()), logits(twin)) < 1e-5


def test_keys_that_are_renamed_on_loading(tmp_path):
    vision = {"model_type": "pixtral", "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    parts = {
        "text_config": tiny.SIZES | {"model_type": "mistral"},
        "vision_config": vision | {"num_attention_heads": 2},
    }
    config = AutoConfig.for_model("mistral3", **parts, tie_word_embeddings=False, image_token_index=1)
    auto, embedding = AutoModelForImageTextToText, "language_model.model.embed_tokens"
    twins = tiny.make(tmp_path, config, auto=auto, embedding=embedding, dense=["vision_tower"])
    assert "language_model.lm_head.weight" in load_file(twins.packed / "model.safetensors")
    model, report = load(twins.packed, auto, output_loading_info=True)
    assert not any(report.values())
    assert {"lm_head", "model.language_model.embed_tokens"} < packed_modules(model).keys()
    assert distance(logits(model), logits(load(twins.dense, auto))) < CLOSE
    model.save_pretrained(tmp_path / "saved")
    assert torch.equal(logits(load(tmp_path / "saved", auto)), logits(model))


def test_experts_that_are_fused_on_loading_are_expanded(tmp_path):
    config = AutoConfig.for_model("mixtral", **tiny.SIZES, num_local_experts=3)
    twins = tiny.make(tmp_path, config, dense=["moe.gate"])
    with pytest.warns(RuntimeWarning, match="held as dense weights"):
        model, report = load(twins.packed, output_loading_info=True)
    assert not any(report.values())
    assert isinstance(model.model.layers[0].self_attn.q_proj, Linear)
    assert distance(logits(model), logits(load(twins.dense))) < CLOSE
    model.save_pretrained(tmp_path / "saved")
    assert torch.equal(logits(load(tmp_path / "saved")), logits(model))


def test_model_code_that_casts_to_the_type_of_a_weight(tmp_path):
    # T5's feed-forward does, and its one embedding has four users.
    sizes = {"d_model": 96, "d_ff": 128, "d_kv": 32, "num_layers": 1, "num_heads": 2, "vocab_size": 267}
    config, auto = AutoConfig.for_model("t5", **sizes), AutoModelForSeq2SeqLM
    twins = tiny.make(tmp_path, config, auto=auto, embedding="shared", dense=["relative_attention_bias"])
    model, twin = load(twins.packed, auto), load(twins.dense, auto)
    with torch.no_grad():
        assert distance(*(one(TOKENS, decoder_input_ids=TOKENS).logits for one in (model, twin))) < 10 * CLOSE


@pytest.mark.parametrize(
    ("section", "error", "message"),
    [
        ({"format_version": 3}, RuntimeError, "format version 3 is newer"),
        ({"packed_embeddings": "model.embed_tokens"}, ValueError, "`packed_embeddings`.*not a list"),
        ({"packed_embeddings": ["model.embed_tokens"]}, ValueError, "no packed layer `model.embed_tokens`"),
    ],
)
def test_a_wrong_account_of_the_embeddings_is_refused(tiny_plain, tmp_path, section, error, message):
    with pytest.raises(error, match=message):
        load(edited(tiny_plain.packed, tmp_path, section))


def test_a_tied_folder_that_is_called_untied_is_refused(tiny_tied):
    with pytest.raises(ValueError, match="no packed layer `lm_head`"):
        load(tiny_tied.packed, tie_word_embeddings=False)


def test_a_head_of_its_own_is_never_dropped_for_a_tie(tiny_untied):
    with pytest.raises(ValueError, match=r"`model\.embed_tokens` is packed, so it cannot be tied"):
        load(tiny_untied.packed, tie_word_embeddings=True)
