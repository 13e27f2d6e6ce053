"""The wrappers around other packages' functions."""

import importlib
import sys
import types
from pathlib import Path

import pytest
import torch
from families import quantized_mixture
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from watersic import _patches

ALL = [patch for patches in _patches.PATCHES.values() for patch in patches]


@pytest.fixture
def other(monkeypatch):
    """Applies some wrappers to the functions of a made-up package."""
    module = sys.modules["other"] = types.ModuleType("other")

    def apply(**wrappers):
        patches = [_patches.Patch(f"other:{name}", wrapper, "a feature") for name, wrapper in wrappers.items()]
        monkeypatch.setitem(_patches.PATCHES, "other", patches)
        _patches.apply.__wrapped__("other")

    yield module, apply
    del sys.modules["other"]


@pytest.mark.parametrize("patch", ALL, ids=lambda patch: patch.wrapper)
def test_a_changed_signature_reaches_other_models_as_it_is(other, patch):
    if patch.target.startswith("vllm") and not importlib.util.find_spec("vllm"):
        pytest.skip("vLLM is not installed")
    (module, apply), model, calls = other, torch.nn.Linear(1, 1), []
    module.function = lambda renamed, *more, **new: calls.append((renamed, more, new)) or torch.device("cpu")
    apply(function=patch.wrapper)
    assert module.function(model, 7, option="new") == torch.device("cpu")
    assert calls == [(model, (7,), {"option": "new"})]


def test_a_missing_name_costs_only_its_own_feature(other):
    module, apply = other
    module.present = module.original = lambda model: model
    with pytest.warns(RuntimeWarning, match="cannot wrap other:moved.*a feature"):
        apply(moved="_peft:dispatch", present="_peft:dispatch")
    assert module.present.__wrapped__ is module.original


def test_the_manual_lists_every_patch():
    manual = Path(__file__).parents[2] / "docs/integrations.md"
    if not manual.exists():
        pytest.skip("the manual is not here")
    assert [patch.target for patch in ALL if f"`{patch.target.partition(':')[2]}`" not in manual.read_text()] == []


@pytest.mark.filterwarnings("ignore::watersic.QuantizationWarning")
def test_lora_that_is_aimed_at_packed_experts_is_refused(tmp_path):
    quantized_mixture(tmp_path, "qwen3_moe")

    def adapted(**targets):
        return get_peft_model(AutoModelForCausalLM.from_pretrained(tmp_path / "packed"), LoraConfig(**targets))

    for targets in (
        {"target_modules": "all-linear"},
        {"target_modules": ["q_proj", "down_proj"]},
        {"target_modules": ["q_proj"], "target_parameters": ["experts.down_proj"]},
    ):
        with pytest.raises(ValueError, match="packed experts take none"):
            adapted(**targets)
    assert adapted(target_modules=["q_proj"]).get_nb_trainable_parameters()[0] > 0
