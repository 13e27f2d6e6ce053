"""`from_pretrained` on quantized folders."""

import copy
import json
import pickle
import subprocess
import sys

import pytest
import torch
from conftest import run_watersic
from safetensors.torch import load_file, save_file
from samples import TEXT, edited
from support import ROOT, flip_a_bit
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer
from transformers.distributed import DistributedConfig

from watersic.torch import Linear

TOKENS = torch.arange(100, 4100, 100)[None]


def load(folder, **options):
    return AutoModelForCausalLM.from_pretrained(folder, **{"dtype": torch.float32} | options)


@torch.no_grad()
def log_probabilities(model, tokens=TOKENS):
    return model(tokens).logits.double().log_softmax(-1)


def mean_kl(reference, found):
    return float((reference.exp() * (reference - found)).sum(-1).mean())


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT / "python/tests", capture_output=True, text=True)


@pytest.mark.parametrize("name", ["smollm2", "mixed_model", "tied_model", "embedded_model"])
def test_logits_match_the_dequantized_checkpoint(request, dequantized, name):
    folder = request.getfixturevalue(name)
    model, report = load(folder, output_loading_info=True)
    assert not any(report.values())
    dense = {path for path, module in model.named_modules() if isinstance(module, torch.nn.Linear)}
    assert dense == set(model.config.quantization_config.dense_modules)
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == (name == "tied_model")
    tokens = AutoTokenizer.from_pretrained(folder)(TEXT, return_tensors="pt").input_ids
    kl = mean_kl(log_probabilities(load(dequantized(folder)), tokens), log_probabilities(model, tokens))
    print(f"{name}: mean KL {kl:.1e} over {tokens.numel()} tokens")
    assert kl < 1e-4


# A small model goes first, so that the libraries' own pages are not counted.
RESIDENT = """
import json, sys, torch, support, watersic.torch
from transformers import AutoModelForCausalLM
AutoModelForCausalLM.from_pretrained(sys.argv[1], dtype=torch.bfloat16)(torch.tensor([[1]]))
before = support.resident_bytes()
model = AutoModelForCausalLM.from_pretrained(sys.argv[2], dtype=torch.bfloat16)
with torch.no_grad():
    model(torch.tensor([[1]]))
    for parameter in model.parameters():
        parameter.max()
stored = sum(module.layer.nbytes for module in model.modules() if isinstance(module, watersic.torch.Linear))
sizes = [stored, *(sum(tensor.nbytes for tensor in tensors) for tensors in (model.buffers(), model.parameters()))]
print(json.dumps([*sizes, support.resident_bytes() - before]))
"""


def test_resident_weights_are_near_the_packed_size(smollm2, mixed_model):
    result = python(RESIDENT, mixed_model, smollm2)
    assert result.returncode == 0, result.stderr
    stored, repacked, dense, growth = (size / 1e6 for size in json.loads(result.stdout))
    print(f"MB: {stored:.1f} stored, {repacked:.1f} repacked, {dense:.1f} dense; the process grew by {growth:.1f}")
    assert stored < repacked < 1.10 * stored
    # A second copy of the packed layers would break this.
    assert growth < dense + repacked + 0.6 * stored


LOAD = "from transformers import AutoModelForCausalLM as Auto"
REPORT = "print(type(Auto.from_pretrained(sys.argv[1]).lm_head))"


@pytest.mark.parametrize(
    "imports", [f"import watersic; {LOAD}", f"{LOAD}; import transformers.modeling_utils, watersic"], ids=["ab", "ba"]
)
def test_either_package_can_be_imported_first(mixed_model, imports):
    result = python(f"import sys; {imports}; {REPORT}", mixed_model)
    assert "watersic.torch.Linear" in result.stdout, result.stderr


def test_without_the_import_loading_fails_on_the_shapes(tied_model):
    result = python(f"import sys; {LOAD}; {REPORT}", tied_model)
    assert result.returncode != 0
    assert "MISMATCH" in result.stderr
    assert "RuntimeError" in result.stderr


def test_the_example_answers(smollm2):
    command = [sys.executable, ROOT / "examples/generate.py", smollm2, "What is the capital of France?"]
    assert "capital of France" in subprocess.check_output(command, text=True)


@pytest.mark.parametrize("name", ["mixed_model", "tied_model", "embedded_model"])
def test_a_model_can_be_saved_copied_and_cast(request, tmp_path, name):
    model = load(request.getfixturevalue(name))
    expected = log_probabilities(model)
    model.save_pretrained(tmp_path / "sharded", max_shard_size="1MB")
    model.save_pretrained(tmp_path / "single")
    again = load(tmp_path / "single")
    # The model must outlive the replacement of the file that it is mapped from.
    again.save_pretrained(tmp_path / "single")
    copies = [again, copy.deepcopy(again), pickle.loads(pickle.dumps(model))]
    for other in [*copies, load(tmp_path / "single"), load(tmp_path / "sharded")]:
        assert torch.equal(log_probabilities(other), expected)
    assert mean_kl(expected, log_probabilities(model.to(torch.bfloat16))) < 1e-2


@pytest.mark.parametrize("device_map", ["auto", "cpu"])
def test_a_device_map_places_the_layers(mixed_model, device_map):
    model = load(mixed_model, device_map=device_map)
    found = log_probabilities(model, TOKENS.to(model.device)).cpu()
    assert mean_kl(log_probabilities(load(mixed_model)), found) < 1e-4


def test_a_saved_model_runs_in_the_command(embedded_model, tmp_path):
    model = load(embedded_model)
    model.save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(embedded_model).save_pretrained(tmp_path)
    for name, folder in {"saved": tmp_path, "original": embedded_model}.items():
        run_watersic("logits", folder, "--prompt", TEXT, "--output", tmp_path / name)
    assert torch.equal(*(load_file(tmp_path / name)["logits"] for name in ("saved", "original")))


def test_transformers_own_tensor_parallelism_is_refused(mixed_model):
    config = AutoConfig.from_pretrained(mixed_model)
    # This is where `from_pretrained` puts it, once it has started the ranks.
    config.distributed_config = DistributedConfig(tp_size=2)
    with pytest.raises(ValueError, match="cannot shard packed layers"):
        load(mixed_model, config=config)


@torch.no_grad()
def test_the_base_model_loads_and_the_whole_compiles(mixed_model):
    model, base = load(mixed_model), AutoModel.from_pretrained(mixed_model, dtype=torch.float32)
    assert isinstance(base.layers[0].mlp.up_proj, Linear)
    assert torch.equal(base(TOKENS).last_hidden_state, model.model(TOKENS).last_hidden_state)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert mean_kl(log_probabilities(model), log_probabilities(compiled)) < 1e-6


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"quantization": {"format_version": 2}}, RuntimeError, "format version 2 is newer"),
        ({"quantization": {"format_version": None}}, ValueError, "`format_version`"),
        ({"quantization": {"dense_modules": []}}, ValueError, "no packed layer `model.layers.0.self_attn.k_proj`"),
        ({"tie_word_embeddings": True}, ValueError, "`lm_head` is packed, so it cannot be tied"),
        ({"intermediate_size": 200}, ValueError, r"gate_proj` has shape \[208, 96\]"),
        ({"num_hidden_layers": 3}, ValueError, "no packed layer `model.layers.2"),
    ],
)
def test_a_config_that_does_not_fit_is_refused(mixed_model, tmp_path, changes, error, message):
    with pytest.raises(error, match=message):
        load(edited(mixed_model, tmp_path, **changes))


def test_dense_tensors_of_the_wrong_shape_are_refused(tied_model, tmp_path):
    with pytest.raises(ValueError, match=r"embed_tokens\.weight` has shape"):
        load(edited(tied_model, tmp_path, vocab_size=50000))


@pytest.mark.parametrize("name", ["lm_head", "model.embed_tokens"])
def test_a_damaged_tensor_is_named(mixed_model, tmp_path, name):
    (file,) = edited(mixed_model, tmp_path).glob("*.safetensors")
    flip_a_bit(file, f"{name}.weight")
    with pytest.raises(ValueError, match=f"(?=.*checksum)(?=.*{name})"):
        load(tmp_path)


def test_a_missing_layer_is_never_made_up(mixed_model, tmp_path):
    (file,) = mixed_model.glob("*.safetensors")
    tensors = load_file(file)
    del tensors["model.layers.1.mlp.down_proj.weight"]
    save_file(tensors, edited(mixed_model, tmp_path) / file.name)
    with pytest.raises(ValueError, match=r"no packed layer `model\.layers\.1\.mlp\.down_proj`"):
        load(tmp_path)


def test_a_new_head_can_be_added(tied_model):
    model = AutoModelForSequenceClassification.from_pretrained(tied_model, dtype=torch.float32, pad_token_id=0)
    assert isinstance(model.model.layers[0].mlp.up_proj, Linear) and model(TOKENS).logits.isfinite().all()


def test_a_missing_bias_is_never_made_up(tied_model):
    with pytest.raises(ValueError, match=r"needs `.*_proj.bias`"):
        load(tied_model, attention_bias=True)
