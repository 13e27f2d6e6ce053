"""`watersic.quantize_model` and `python -m watersic`, on tiny random models."""

import itertools
import json
import os
import socket
import subprocess
import sys

import huggingface_hub
import pytest
import torch
import transformers
from families import VOCABULARY, add_tokenizer, batches, config_of, distance, distances, logits, save
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

import watersic
from watersic._quantize._covariance import CovarianceSum
from watersic._quantize._files import Files, locate
from watersic._quantize._job import Job
from watersic._quantize._model import Model
from watersic._quantize._ranks import Ranks
from watersic._quantize._sampling import Sampling
from watersic._quantize._structure import Structure

pytestmark = pytest.mark.filterwarnings("ignore::watersic.QuantizationWarning")

HYBRID = ["linear_attention", "full_attention"]
FAMILIES = {
    "gpt2": {},
    "gemma3_text": {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 8},
    "gemma4_text": {
        "num_hidden_layers": 4,
        "num_kv_shared_layers": 2,
        "layer_types": ["sliding_attention", "full_attention"] * 2,
    },
    "phi3": {},
    "falcon": {},
    "qwen3_5_text": {"layer_types": HYBRID},
    "olmo3": {},
    "bamba": {"attn_layer_indices": [1], "mamba_n_heads": 8, "mamba_d_head": 16},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "use_mamba_kernels": False},
}


def quantize(source, output, **options):
    return watersic.quantize_model(source, output, **{"calibration": batches(), "progress": False} | options)


def weights_of(folder):
    return b"".join(path.read_bytes() for path in sorted(folder.glob("*.safetensors")))


def command(*arguments, launcher=()):
    line = [sys.executable, *launcher, "-m", "watersic", *map(str, arguments), "--json", "--threads", "1"]
    return json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)


@pytest.fixture
def llama(tmp_path):
    """A folder with a tokenizer whose words are numbers, and `text` beside it."""
    folder = tmp_path / "llama"
    save(folder, config_of("llama", tie_word_embeddings=True))
    words = Tokenizer(models.WordLevel({str(token): token for token in range(VOCABULARY)}, "0"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    (tmp_path / "text").write_text(" ".join(map(str, torch.cat(batches(16, 64)).flatten().tolist())))
    return folder


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_writes_its_own_text_and_loads_packed(tmp_path, family):
    original = save(tmp_path / "dense", config_of(family, **FAMILIES[family]))
    add_tokenizer(tmp_path / "dense")
    report = quantize(tmp_path / "dense", tmp_path / "out", bits=7, calibration=None, samples=4, context=48)
    assert len(report["layers"]) >= 8 and report["calibration_tokens"] == 192
    exact, rough = distances(tmp_path / "out", original)
    assert exact < 2e-3 and 0 < rough < 0.25
    assert set(report["dense_modules"]) <= set(report["dense_reasons"])


def test_renamed_keys_are_kept_and_the_vision_tower_stays_dense(tmp_path):
    original = save(tmp_path / "dense", config_of("mistral3"), AutoModelForImageTextToText)
    report = quantize(tmp_path / "dense", tmp_path / "out", bits=7)
    stored = load_file(tmp_path / "dense/model.safetensors")
    assert "language_model.model.layers.0.mlp.up_proj" in [layer["name"] for layer in report["layers"]]
    assert load_file(next((tmp_path / "out").glob("*.safetensors"))).keys() == stored.keys()
    assert "tower" in report["dense_reasons"]["vision_tower.transformer.layers.0.attention.q_proj"]
    exact, rough = distances(tmp_path / "out", original, AutoModelForImageTextToText)
    assert exact < 2e-3 and rough < 0.25


def test_routers_stay_dense(tmp_path):
    save(tmp_path / "dense", config_of("jamba", **FAMILIES["jamba"]))
    reasons = quantize(tmp_path / "dense", tmp_path / "out")["dense_reasons"]
    assert reasons["model.layers.1.feed_forward.router"] == "a router"


def test_an_activation_that_adds_is_not_taken_for_the_residual_stream(tmp_path):
    save(tmp_path, config_of("gpt2", activation_function="gelu_new"))
    model = Model(Files(tmp_path), torch.device("cpu"), trust_remote_code=False)
    [block, _] = Structure(model, {"input_ids": batches()[0]}, towers=False).blocks
    assert [stage.writes_residual for stage in block.stages] == [False, True, False, True]


def test_towers_are_packed_when_asked(tmp_path):
    config = config_of("mistral3", image_token_index=11)
    save(tmp_path / "dense", config, AutoModelForImageTextToText)
    side = 2 * config.spatial_merge_size * config.vision_config.patch_size
    picture = {"pixel_values": torch.randn(1, 3, side, side), "image_sizes": torch.tensor([[side, side]])}
    pairs = [{"input_ids": torch.nn.functional.pad(tokens, (4, 0), value=11)} | picture for tokens in batches()]
    names = [
        layer["name"]
        for layer in quantize(tmp_path / "dense", tmp_path / "out", bits=7, calibration=pairs, towers=True)["layers"]
    ]
    assert "vision_tower.transformer.layers.0.attention.q_proj" in names
    packed, dense = (AutoModelForImageTextToText.from_pretrained(tmp_path / name) for name in ("out", "dense"))
    assert 0 < distance(packed(**pairs[0]).logits.detach(), dense(**pairs[0]).logits.detach()) < 0.25


def test_a_chat_model_writes_conversations_in_half_of_its_text(llama):
    tokenizer = transformers.AutoTokenizer.from_pretrained(llama, eos_token="2")
    tokenizer.chat_template = (
        "{% for one in messages %}{{ 3 if one.role == 'user' else 4 }} {{ one.content }} 2 {% endfor %}"
    )
    host = torch.device("cpu")
    sampling = Sampling(Model(Files(llama), host, trust_remote_code=False), tokenizer, (4, 24), seed=0)
    with torch.no_grad():
        list(sampling.write(Ranks(host), llama / "text.json"))
    assert [window[0] == 3 and (2, 4) in itertools.pairwise(window[:9]) for window in sampling.windows] == [
        False,
        True,
        True,
        False,
    ]
    assert {len(window) for window in sampling.windows} == {24}


def test_an_encoder_and_decoder_given_as_an_object_is_left_as_it_is(tmp_path):
    config = transformers.T5Config(vocab_size=VOCABULARY, d_model=64, d_kv=16, d_ff=96, num_layers=2, num_heads=4)
    model = save(tmp_path / "dense", config, transformers.AutoModelForSeq2SeqLM)
    pairs = [{"input_ids": tokens, "decoder_input_ids": tokens[:, :40]} for tokens in batches()]
    expected = model(**pairs[0]).logits.detach()
    assert len(quantize(model, tmp_path / "out", bits=7, calibration=pairs)["layers"]) == 2 * 6 + 2 * 10
    assert torch.equal(model(**pairs[0]).logits, expected)
    packed = transformers.AutoModelForSeq2SeqLM.from_pretrained(tmp_path / "out")
    assert distance(packed(**pairs[0]).logits.detach(), expected) < 0.25


def test_both_commands_choose_the_same_layers_and_reach_the_same_error(llama, tmp_path):
    if not os.environ.get("WATERSIC_BIN"):
        pytest.skip("WATERSIC_BIN is not set")
    text = tmp_path / "text"
    flags = ["--calibration", text, "--samples", "16", "--context", "64", "--bits-for", "layers.0.mlp=6"]
    ours = command("quantize", llama, *flags, "-o", tmp_path / "python")
    line = [os.environ["WATERSIC_BIN"], "quantize", llama, *flags, "-o", tmp_path / "rust", "--json"]
    theirs = json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)
    assert ours.keys() - theirs.keys() == {"dense_reasons"}
    for one, other in zip(ours["layers"], theirs["layers"], strict=True):
        assert one["name"] == other["name"]
        assert one["bits_per_weight"] == pytest.approx(other["bits_per_weight"], abs=0.35)

    scoring = ["--reference", llama, "--text", text, "--context", "64"]
    line = [os.environ["WATERSIC_BIN"], "eval", tmp_path / "rust", *scoring, "--json"]
    expected = json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)
    found = command("eval", tmp_path / "python", *scoring)
    assert found.keys() == expected.keys()
    assert found["reference_perplexity"] == pytest.approx(expected["reference_perplexity"], rel=1e-3)
    assert found["kl_divergence"] == pytest.approx(expected["kl_divergence"], rel=0.2)


def interrupt(monkeypatch, step, *arguments, **options):
    def notify(_job, text, _is_progress):
        if step in text:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Job, "notify", notify)
        with pytest.raises(KeyboardInterrupt):
            quantize(*arguments, **options)


@pytest.mark.parametrize("step", ["forward through block 1", "back through block 2", "quantizing block 1"])
def test_an_interrupted_run_resumes_to_the_same_bytes(llama, tmp_path, monkeypatch, capsys, step):
    quantize(llama, tmp_path / "whole")
    interrupt(monkeypatch, step, llama, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    quantize(llama, tmp_path / "out", progress=True)
    assert ("resuming" in capsys.readouterr().err) == ("forward" not in step)
    assert weights_of(tmp_path / "out") == weights_of(tmp_path / "whole")
    assert not (tmp_path / "out.partial").exists()


def test_two_ranks_finish_the_work_of_one(llama, tmp_path, monkeypatch):
    options = {"calibration": tmp_path / "text", "samples": 16, "context": 64}
    quantize(llama, tmp_path / "alone", **options)
    interrupt(monkeypatch, "back through block 2", llama, tmp_path / "shared", **options)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    flags = [f"--{key}={value}" for key, value in options.items()]
    assert (
        command("quantize", llama, *flags, "-o", tmp_path / "shared", launcher=launcher)["calibration_tokens"] == 1024
    )

    original = AutoModelForCausalLM.from_pretrained(llama)
    alone, shared = (distances(tmp_path / name, original)[1] for name in ("alone", "shared"))
    assert shared == pytest.approx(alone, rel=0.2)


@pytest.mark.parametrize(
    "section",
    [
        {"quant_method": "fp8", "weight_block_size": [40, 40]},
        {"quant_method": "compressed-tensors", "config_groups": {"all": {"weights": {"block_structure": [40, 40]}}}},
    ],
)
def test_fp8_is_read_with_its_scales_and_unused_tensors_are_carried_over(llama, tmp_path, section):
    original, tensors = AutoModelForCausalLM.from_pretrained(llama), load_file(llama / "model.safetensors")
    tensors["mtp.0.up_proj.weight"], tensors["mtp.0.norm.weight"] = torch.randn(96, 64), torch.randn(64)
    extra = tensors["mtp.0.up_proj.weight"]
    for name in [name for name in tensors if name.endswith("proj.weight")]:
        rows, columns = tensors[name].shape
        scales = 2.0 ** -torch.randint(3, 6, (-(-rows // 40), -(-columns // 40)))
        spread = torch.kron(scales, torch.ones(40, 40))[:rows, :columns]
        tensors |= {name: (tensors[name] / spread).to(torch.float8_e4m3fn), f"{name}_scale_inv": scales}
    save_file(tensors, llama / "model.safetensors", {"format": "pt"})
    section = {"quantization_config": section}
    (llama / "config.json").write_text(json.dumps(json.loads((llama / "config.json").read_text()) | section))

    quantize(llama, tmp_path / "out", bits=8, keep_dense="o_proj")
    found = load_file(next((tmp_path / "out").glob("*.safetensors")))
    assert not any("scale" in name for name in found)
    assert torch.equal(found["mtp.0.norm.weight"], tensors["mtp.0.norm.weight"])
    assert distance(found["mtp.0.up_proj.weight"].float(), extra) < 0.05
    assert distances(tmp_path / "out", original)[1] < 0.2


def test_padding_is_no_part_of_the_statistics(llama, tmp_path):
    for name, filler in (("one", 3), ("other", 9999)):
        padded = [torch.nn.functional.pad(tokens, (0, 9), value=filler) for tokens in batches()]
        masked = [{"input_ids": tokens, "attention_mask": (torch.arange(57) < 48)[None]} for tokens in padded]
        report = quantize(llama, tmp_path / name, calibration=masked)
        assert report["calibration_tokens"] == 4 * 48
    assert weights_of(tmp_path / "one") == weights_of(tmp_path / "other")


def test_no_tensor_is_made_on_the_default_device(llama, tmp_path, monkeypatch):
    """With `meta` as the default, a tensor that is not made on the chosen device fails as it would beside a GPU."""
    options, run = {"calibration": None, "samples": 4, "context": 16}, Job.run
    quantize(llama, tmp_path / "plain", **options)

    def run_elsewhere(*arguments, **keywords):
        with torch.device("meta"):
            return run(*arguments, **keywords)

    monkeypatch.setattr(Job, "run", run_elsewhere)
    quantize(llama, tmp_path / "out", **options)
    assert weights_of(tmp_path / "out") == weights_of(tmp_path / "plain")


def test_remote_code_runs_only_when_it_is_trusted(llama, tmp_path):
    (llama / "own.py").write_text(
        "import transformers\n"
        "class OwnConfig(transformers.LlamaConfig):\n    model_type = 'own'\n"
        "class OwnModel(transformers.LlamaForCausalLM):\n    config_class = OwnConfig\n"
    )
    code = {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnModel"}
    changes = {"model_type": "own", "architectures": ["OwnModel"], "auto_map": code}
    (llama / "config.json").write_text(json.dumps(json.loads((llama / "config.json").read_text()) | changes))
    with pytest.raises(ValueError, match="trust_remote_code"):
        quantize(llama, tmp_path / "out")
    quantize(llama, tmp_path / "out", trust_remote_code=True)
    assert logits(AutoModelForCausalLM.from_pretrained(tmp_path / "out", trust_remote_code=True)).isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": float("nan")}, "1 to 8"),
        ({"keep_dense": "nothing"}, "no linear layer matches `nothing`"),
        ({"calibration": []}, "no batches"),
        ({"calibration": [torch.tensor([[VOCABULARY]])]}, f"batch 1 has token {VOCABULARY}"),
        ({"calibration": [" "]}, "no text"),
        ({"calibration": None, "samples": 0}, "outside the limits"),
    ],
)
def test_bad_options_are_named_and_leave_nothing(llama, tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        quantize(llama, tmp_path / "out", **options)
    assert not list(tmp_path.glob("out*"))


def test_bad_folders_are_named(llama, tmp_path):
    with pytest.raises(ValueError, match="also the input"):
        quantize(llama, llama)
    quantize(llama, tmp_path / "out")
    with pytest.raises(ValueError, match="already quantized"):
        quantize(tmp_path / "out", tmp_path / "again")

    tensors, name = load_file(llama / "model.safetensors"), "model.layers.1.mlp.up_proj.weight"
    save_file(tensors | {name: tensors[name] * torch.nan}, llama / "model.safetensors")
    with pytest.raises(ValueError, match=f"`{name}` holds NaN"):
        quantize(llama, tmp_path / "again")
    save_file({key: value for key, value in tensors.items() if key != name}, llama / "model.safetensors")
    with pytest.raises(ValueError, match=f"needs `{name}`"):
        quantize(llama, tmp_path / "again")


def test_a_cached_model_that_lacks_only_its_readme_opens_offline(llama, monkeypatch):
    def download(*_, **__):
        raise huggingface_hub.errors.IncompleteSnapshotError("README.md is missing", snapshot_path=str(llama))

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    assert Files(locate("owner/name")).paths == Files(llama).paths


def test_shrinking_weakens_only_the_correlations():
    covariance = watersic.Covariance.from_matrix([[2.0, 1.0], [1.0, 4.0]], tokens=6)
    assert covariance.shrunk().to_matrix().tolist() == [[2.0, 0.75], [0.75, 4.0]]
    assert covariance.to_matrix()[0, 1] == 1.0


def test_the_rust_command_prints_the_python_command_for_another_family(tmp_path):
    if not os.environ.get("WATERSIC_BIN"):
        pytest.skip("WATERSIC_BIN is not set")
    save(tmp_path / "my phi", config_of("phi3"))
    line = [os.environ["WATERSIC_BIN"], "quantize", "my phi", "--bits", "3", "-o", "out"]
    refusal = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert refusal.returncode == 1
    assert refusal.stderr.endswith("run: python -m watersic quantize 'my phi' --bits 3 -o out\n")


def test_a_covariance_of_several_panels_is_the_whole_product():
    rows, weights, host = torch.randn(50, 900), torch.rand(50), torch.device("cpu")
    covariance = CovarianceSum(900, host)
    covariance.add(rows[:20], weights[:20])
    covariance.add(rows[20:], weights[20:])
    mean, tokens, _ = covariance.finish(Ranks(host))
    assert tokens == 50
    torch.testing.assert_close(torch.from_numpy(mean).float(), rows.T * weights @ rows / weights.sum())
