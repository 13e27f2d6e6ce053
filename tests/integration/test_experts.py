"""Mixtures of experts: the torch module, and tiny random models from the checkpoint to transformers."""

import copy
import json
import statistics

import pytest
import torch
from families import MIXTURES, batches, config_of, distance, distances, logits, quantized_mixture, save
from safetensors.torch import load_file
from support import mixed_by_hand, random_experts, relative_error
from transformers import AutoModelForCausalLM

import watersic
import watersic.torch
from watersic._quantize._job import Job

pytestmark = pytest.mark.filterwarnings("ignore::watersic.QuantizationWarning")


def tensors_of(folder):
    return {key: tensor for path in folder.glob("*.safetensors") for key, tensor in load_file(path).items()}


def test_the_module_copies_loads_and_exports():
    experts, ids, weights = random_experts(3, 70, 40), torch.tensor([[2, 0], [-1, 1]]), torch.rand(2, 2)
    module, x = watersic.torch.Experts(experts), torch.randn(2, 70)
    y = module(x, ids, weights)
    assert relative_error(y, mixed_by_hand(experts, x.numpy(), ids.numpy(), weights.numpy())) < 1e-3
    assert torch.equal(copy.deepcopy(module)(x, ids, weights), y)
    assert torch.equal(torch.export.export(module, (x, ids, weights)).module()(x, ids, weights), y)

    other = watersic.torch.Experts([one._replace(gate=one.up, up=one.gate) for one in experts])
    assert not torch.equal(other(x, ids, weights), y)
    other.load_state_dict(module.state_dict())
    assert torch.equal(other(x, ids, weights), y)


@pytest.mark.parametrize("family", MIXTURES)
def test_a_family_loads_packed_and_saves_again(tmp_path, family):
    original, report = quantized_mixture(tmp_path, family)
    assert not any(name.endswith(".experts") for name in report["dense_reasons"])
    stored = tensors_of(tmp_path / "packed")
    assert all(tensor.dim() < 3 for key, tensor in stored.items() if ".experts." in key)
    assert distances(tmp_path / "packed", original)[0] < 2e-3

    model, found = AutoModelForCausalLM.from_pretrained(tmp_path / "packed", output_loading_info=True)
    assert not any(found.values())
    # A token that the router now sends another way is far off, so the middle one is judged.
    assert 0 < statistics.median(map(distance, logits(model)[0], logits(original)[0])) < 0.15
    assert all(parameter.dim() < 3 for key, parameter in model.named_parameters() if ".experts." in key)
    model.save_pretrained(tmp_path / "again")
    assert torch.equal(logits(AutoModelForCausalLM.from_pretrained(tmp_path / "again")), logits(model))


def test_gradients_and_offloading_pass_through_biased_experts(tmp_path):
    quantized_mixture(tmp_path, "gpt_oss")
    model, inputs = AutoModelForCausalLM.from_pretrained(tmp_path / "packed"), torch.randn(1, 9, 64)
    places = {"model.embed_tokens": "cpu", "model.layers.0": "cpu", "model.layers.1": "disk", "model.norm": "cpu"}
    places |= {"model.rotary_emb": "cpu", "lm_head": "cpu"}
    offloaded = AutoModelForCausalLM.from_pretrained(tmp_path / "packed", device_map=places, offload_folder=tmp_path)
    assert distance(logits(offloaded), logits(model)) < 1e-5

    def gradient(model):
        return torch.autograd.grad(model(inputs_embeds=inputs.requires_grad_()).logits[..., 5].sum(), inputs)[0]

    assert distance(gradient(model), gradient(model.dequantize())) < 2e-3


def test_an_expert_that_is_never_chosen_gets_weights_and_the_fewest_bits(tmp_path):
    model = save(tmp_path / "dense", config_of("gpt_oss", **MIXTURES["gpt_oss"]))
    model.model.layers[0].mlp.router.bias.data[2] = -100
    report = watersic.quantize_model(model, tmp_path / "out", bits=5, calibration=batches(), progress=False)
    rates = {layer["name"]: layer["bits_per_weight"] for layer in report["layers"]}
    assert rates["model.layers.0.mlp.experts.2.up_proj"] == pytest.approx(4.25, abs=0.05)
    assert max(rate for name, rate in rates.items() if ".experts." in name) > 4.75
    found = watersic.load(next((tmp_path / "out").glob("*.safetensors")))["model.layers.0.mlp.experts.2.up_proj"]
    expected = model.model.layers[0].mlp.experts.gate_up_proj[2, :, 1::2].T.detach()
    assert relative_error(found.dequantize(), expected) < 0.2


def test_experts_stay_dense_all_together_or_not_at_all(tmp_path):
    original, _ = quantized_mixture(tmp_path, "gpt_oss", keep_dense="layers.0.mlp.experts")
    section = json.loads((tmp_path / "packed/config.json").read_text())["quantization_config"]
    assert (section["format_version"], section["packed_experts"]) == (2, ["model.layers.1.mlp.experts"])
    assert distances(tmp_path / "packed", original)[1] < 0.25
    with pytest.raises(ValueError, match=r"keep all of `model\.layers\.0\.mlp\.experts` dense"):
        quantized_mixture(tmp_path / "other", "gpt_oss", keep_dense="down_proj")


def test_a_run_on_padded_batches_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    def padded():
        texts = [torch.nn.functional.pad(tokens, (0, 9), value=3) for tokens in batches()]
        return [{"input_ids": tokens, "attention_mask": (torch.arange(57) < 48)[None]} for tokens in texts]

    def notify(_job, text, _is_progress):
        if "quantizing block 1" in text:
            raise KeyboardInterrupt

    save(tmp_path / "dense", config_of("mixtral"))
    with monkeypatch.context() as patch:
        patch.setattr(Job, "notify", notify)
        with pytest.raises(KeyboardInterrupt):
            watersic.quantize_model(tmp_path / "dense", tmp_path / "one", calibration=padded())
    for name in ("one", "whole"):
        watersic.quantize_model(tmp_path / "dense", tmp_path / name, calibration=padded(), progress=False)
    one, whole = tensors_of(tmp_path / "one"), tensors_of(tmp_path / "whole")
    assert all(torch.equal(one[key], whole[key]) for key in whole)
