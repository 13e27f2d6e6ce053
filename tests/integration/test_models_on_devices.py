"""Whole tiny models on real tensors of each device, against their dense twins. The GPU kit runs the CUDA half."""

import pytest
import torch

pytest.importorskip("transformers")

from devices import DEVICES
from families import batches, config_of, quantized_mixture, save
from tiny import TOKENS, distance, load, logits

import watersic

pytestmark = [
    pytest.mark.parametrize("device", DEVICES),
    pytest.mark.filterwarnings("ignore::watersic.QuantizationWarning"),
]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-3), (torch.float16, 2e-2), (torch.bfloat16, 0.1)])
def test_a_folder_gives_the_logits_of_its_dense_twin(twins, device, dtype, tolerance):
    model = load(twins.packed, dtype=dtype).to(device)
    assert distance(logits(model, TOKENS.to(device)).cpu(), logits(load(twins.dense))) < tolerance


def test_a_device_map_loads_and_generates(tiny_tied, device):
    pytest.importorskip("accelerate")
    options = {"max_new_tokens": 6, "do_sample": False}
    found = load(tiny_tied.packed, device_map=device).generate(TOKENS.to(device), **options)
    assert torch.equal(found.cpu(), load(tiny_tied.dense).generate(TOKENS, **options))


def test_a_mixture_gives_the_logits_of_its_dense_twin(tmp_path, device):
    quantized_mixture(tmp_path, "mixtral")
    model, tokens = load(tmp_path / "packed"), batches()[0]
    found = logits(model.to(device), tokens.to(device)).cpu()
    assert distance(found, logits(load(tmp_path / "packed").dequantize(), tokens)) < 1e-2


def test_lora_gets_the_gradients_of_the_dense_twin(tiny_untied, device):
    peft = pytest.importorskip("peft")

    def gradients(folder, device):
        torch.manual_seed(0)
        config = peft.LoraConfig(r=4, target_modules=["q_proj", "down_proj"], init_lora_weights=False)
        model, tokens = peft.get_peft_model(load(folder), config).to(device), TOKENS.to(device)
        model(tokens, labels=tokens).loss.backward()
        return torch.cat([one.grad.flatten().cpu() for one in model.parameters() if one.requires_grad])

    assert distance(gradients(tiny_untied.packed, device), gradients(tiny_untied.dense, "cpu")) < 1e-2


def test_a_model_is_quantized_on_the_device(tmp_path, device):
    source, tokens = save(tmp_path / "dense", config_of("llama")), batches()[0]
    watersic.quantize_model(tmp_path / "dense", tmp_path / "out", bits=6, calibration=batches(), device=device)
    assert 0 < distance(logits(load(tmp_path / "out"), tokens), logits(source, tokens)) < 0.15
