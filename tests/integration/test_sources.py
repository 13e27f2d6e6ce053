"""What `quantize_model` is given: published formats, model objects, unusual mixtures and awkward calibration."""

import json

import accelerate
import pytest
import torch
import transformers
from families import add_tokenizer, batches, config_of, distance, distances, logits, save
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

import watersic
from watersic._quantize._evaluate import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::watersic.QuantizationWarning")


def quantize(source, output, **options):
    return watersic.quantize_model(source, output, **{"bits": 8, "calibration": batches(), "progress": False} | options)


def edit(folder, tensors=None, **config):
    if tensors is not None:
        save_file({name: one.clone() for name, one in tensors.items()}, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | config))


@pytest.fixture
def llama(tmp_path):
    save(tmp_path / "llama", config_of("llama"))
    add_tokenizer(tmp_path / "llama")
    return tmp_path / "llama"


@pytest.mark.parametrize(
    ("method", "ending", "shape"),
    [("compressed-tensors", "weight_scale", "mx"), ("modelopt", "weight_scale", ()), ("fp8", "scale", "blocks")],
)
def test_fp8_sources_give_their_own_logits(llama, tmp_path, method, ending, shape):
    model, tensors = AutoModelForCausalLM.from_pretrained(llama), load_file(llama / "model.safetensors")
    for name in [name for name in tensors if name.endswith("proj.weight")]:
        n, k = tensors[name].shape
        exponents = torch.randint(-8, -4, {"mx": (n, k // 32), "blocks": (n // 32, k // 32)}.get(shape, (1, 1)))
        factors = torch.kron(2.0**exponents, torch.ones(n // exponents.shape[0], k // exponents.shape[1]))
        tensors[name] = (tensors[name] / factors).to(torch.float8_e4m3fn)
        scales = (exponents + 127).byte() if shape == "mx" else (2.0**exponents).squeeze()
        tensors |= {name.replace("weight", ending): scales, name.replace("weight", "input_scale"): torch.ones(())}
        model.get_parameter(name).data = tensors[name].float() * factors
    edit(llama, tensors, quantization_config={"quant_method": method})
    quantize(llama, tmp_path / "out")
    assert distances(tmp_path / "out", model)[1] < 0.06

    edit(llama, tensors | {"model.layers.0.mlp.up_proj.weight_scale_2": torch.ones(())})
    with pytest.raises(ValueError, match=r"up_proj\.weight_scale_2"):
        quantize(llama, tmp_path / "again")


@pytest.mark.parametrize("keep_dense", [(), "experts"])
def test_gpt_oss_as_it_is_published(tmp_path, keep_dense):
    model = save(tmp_path / "dense", config_of("gpt_oss", intermediate_size=128))
    tensors = load_file(tmp_path / "dense/model.safetensors")
    for name in [name for name in tensors if name.endswith("_proj") and ".experts." in name]:
        count, k, n = tensors.pop(name).shape
        blocks = torch.randint(256, (count, n, k // 32, 16), dtype=torch.uint8)
        scales = torch.randint(121, 124, (count, n, k // 32), dtype=torch.uint8)
        tensors |= {f"{name}_blocks": blocks, f"{name}_scales": scales}
        model.get_parameter(name).data = convert_moe_packed_tensors(blocks, scales).float()
    edit(tmp_path / "dense", tensors, quantization_config={"quant_method": "mxfp4"})
    quantize(tmp_path / "dense", tmp_path / "out", keep_dense=keep_dense)
    assert distances(tmp_path / "out", model)[1] < 0.1


def test_own_code_under_a_known_type_is_followed_or_refused(llama, tmp_path, monkeypatch):
    monkeypatch.setattr(transformers.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    quantize(llama, tmp_path / "stock", bits=3)
    (llama / "own.py").write_text(
        "import transformers\nclass LlamaForCausalLM(transformers.LlamaForCausalLM):\n"
        "    def __init__(self, config):\n        super().__init__(config)\n"
        "        self.model.layers[0].self_attn.scaling = 4.0\n"
    )
    edit(llama, auto_map={"AutoModelForCausalLM": "own.LlamaForCausalLM"})
    with pytest.raises(ValueError, match="trust_remote_code"):
        quantize(llama, tmp_path / "out")
    quantize(llama, tmp_path / "out", bits=3, trust_remote_code=True)
    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in ("out", "stock")}) == 2
    assert (tmp_path / "out/own.py").exists()


def test_load_takes_a_folder(llama, tmp_path):
    report = quantize(llama, tmp_path / "out")
    AutoModelForCausalLM.from_pretrained(tmp_path / "out").save_pretrained(tmp_path / "shards", max_shard_size=20_000)
    assert set(watersic.load(tmp_path / "out")) == {layer["name"] for layer in report["layers"]}
    assert watersic.load(tmp_path / "shards") == watersic.load(tmp_path / "out")
    with pytest.raises(ValueError, match="no packed layers"):
        watersic.load(llama)


def adapted(model):
    return get_peft_model(model, LoraConfig(r=4, target_modules=["v_proj", "up_proj"], init_lora_weights=False))


def compiled(model):
    model.model.layers[0] = torch.compile(model.model.layers[0], backend="eager")
    return model


def offloaded(model):
    return accelerate.cpu_offload(model, "cpu")


@pytest.mark.parametrize("change", [adapted, compiled, offloaded])
def test_an_object_is_quantized_as_it_computes_with_the_files_of_its_folder(llama, tmp_path, change):
    (llama / "generation_config.json").write_text('{"do_sample": false, "temperature": 0.3}')
    (llama / "preprocessor_config.json").write_text("{}")
    (llama / "train.jsonl").write_text("{}")
    model = change(AutoModelForCausalLM.from_pretrained(llama))
    quantize(model, tmp_path / "out")
    with torch.compiler.set_stance("force_eager"):
        assert distances(tmp_path / "out", model)[1] < 0.06
    modes = [{one.name: one.stat().st_mode for one in folder.iterdir()} for folder in (llama, tmp_path / "out")]
    modes[0]["config.json"] &= modes[0]["model.safetensors"]
    assert modes[1] == {name: mode for name, mode in modes[0].items() if name != "train.jsonl"}
    assert json.loads((tmp_path / "out/generation_config.json").read_text())["temperature"] == 0.3


def test_an_object_that_no_folder_describes_is_refused(llama, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(llama)
    model.model.layers[0].self_attn.scaling = 4.0
    with pytest.raises(ValueError, match="computes otherwise"):
        quantize(model, tmp_path / "out")


def test_the_tokenizer_is_the_right_one_or_there_is_a_refusal(llama, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(llama)
    model.resize_token_embeddings(192)
    with pytest.raises(ValueError, match="pass `tokenizer=`"):
        quantize(model, tmp_path / "out")

    other = add_tokenizer(tmp_path / "other", order=-1)
    quantize(llama, tmp_path / "out", tokenizer=other)
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "out").get_vocab() == other.get_vocab()
    with pytest.raises(ValueError, match="different vocabularies"):
        evaluate(str(tmp_path / "out"), str(llama), __file__, (1, 32), "cpu", trust_remote_code=False)

    (llama / "tokenizer.json").unlink(), (llama / "tokenizer_config.json").unlink()
    with pytest.raises(ValueError, match="no tokenizer"):
        quantize(llama, tmp_path / "again", calibration=None)


def test_several_files_and_one_large_batch_count_in_full(llama, tmp_path):
    def written(name, **options):
        quantize(llama, tmp_path / name, **{"bits": 3, "samples": 4, "context": 64} | options)
        return (tmp_path / name / "model.safetensors").read_bytes()

    for name in "abc":
        (tmp_path / f"{name}.txt").write_text(f"{name} is not {ord(name) ** 9}. " * 50)
    files = [[str(tmp_path / "a.txt"), tmp_path / f"{name}.txt"] for name in "bc"]
    assert written("ab", calibration=files[0]) != written("ac", calibration=files[1])
    assert written("whole", calibration=torch.cat(batches(8))) == written("apart", calibration=batches(8))
    one = batches(1, 400)
    assert written("on", calibration=one) != written("off", calibration=one, drift_correction=False)


@pytest.mark.parametrize("tokens", [72, 144])
def test_drift_correction_does_no_harm_with_few_tokens(tmp_path, tokens):
    original = save(tmp_path / "dense", config_of("qwen3_moe", moe_intermediate_size=64))
    probe, errors = torch.cat(batches(40, 24)).flip(1), []
    for name in ("on", "off"):
        options = {"bits": 4, "calibration": batches(3, tokens // 3), "drift_correction": name == "on"}
        quantize(tmp_path / "dense", tmp_path / name, **options)
        with torch.no_grad():
            errors.append(distance(AutoModelForCausalLM.from_pretrained(tmp_path / name)(probe)[0], original(probe)[0]))
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("family", ["llama4_text", "jetmoe"])
def test_experts_of_other_forms_are_packed_whichever_the_first_batch_calls(tmp_path, family):
    original = save(tmp_path / "dense", config_of(family, num_local_experts=8))
    for name, stack in original.named_parameters():
        if stack.dim() == 3:
            original.get_parameter(name).data.normal_(std=0.1)
    original.save_pretrained(tmp_path / "dense")
    quantize(tmp_path / "dense", tmp_path / "out", calibration=[batches()[0][:, :1], *batches()])
    assert all(tensor.dim() < 3 for tensor in load_file(tmp_path / "out/model.safetensors").values())
    assert distances(tmp_path / "out", original)[0] < 2e-3

    packed = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    packed.save_pretrained(tmp_path / "again")
    packed.dequantize().save_pretrained(tmp_path / "expanded")
    stacks = {name: stack for name, stack in original.state_dict().items() if stack.dim() == 3}
    assert max(distance(packed.state_dict()[name], stack) for name, stack in stacks.items()) < 0.05
    for name in ("again", "expanded"):
        assert distance(logits(AutoModelForCausalLM.from_pretrained(tmp_path / name)), logits(packed)) < 2e-3


def test_much_that_stays_dense_is_announced_before_the_work(tmp_path, monkeypatch):
    save(tmp_path / "dense", config_of("mixtral", hidden_act="tanh"))
    monkeypatch.setattr(watersic._native, "quantize_model", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="will stay dense.*activation"), pytest.raises(ZeroDivisionError):
        quantize(tmp_path / "dense", tmp_path / "out")


def test_a_gate_with_one_output_stays_dense(tmp_path):
    save(tmp_path / "dense", config_of("qwen2_moe"))
    reasons = quantize(tmp_path / "dense", tmp_path / "out")["dense_reasons"]
    assert "too few outputs" in reasons["model.layers.0.mlp.shared_expert_gate"]


def test_layers_that_a_model_keeps_in_float32_stay_so(tmp_path):
    auto, sizes = transformers.AutoModelForSeq2SeqLM, {"d_model": 64, "d_kv": 16, "d_ff": 96, "num_heads": 4}
    save(
        tmp_path / "dense", transformers.T5Config(vocab_size=160, num_layers=1, decoder_start_token_id=0, **sizes), auto
    )
    quantize(tmp_path / "dense", tmp_path / "out", calibration=[{"input_ids": x, "labels": x} for x in batches()])
    model = auto.from_pretrained(tmp_path / "out", dtype=torch.float16)
    model.save_pretrained(tmp_path / "again")
    for change in (lambda: None, model.dequantize):
        change()
        mlp = model.encoder.block[0].layer[1].DenseReluDense
        assert (mlp.wi.weight.dtype, mlp.wo.weight.dtype) == (torch.float16, torch.float32)


def test_a_model_that_only_holds_others_is_quantized_through_the_one_that_predicts_text(tmp_path):
    rope = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [4, 2, 2]}
    text = config_of("qwen2").to_dict() | {"rope_parameters": rope, "model_type": "qwen2_5_omni_text"}
    audio = {"d_model": 32, "encoder_layers": 1, "encoder_attention_heads": 2, "encoder_ffn_dim": 64, "output_dim": 64}
    vision = {"depth": 1, "hidden_size": 32, "intermediate_size": 64, "num_heads": 2, "out_hidden_size": 64}
    thinker = {"text_config": text, "audio_config": audio, "vision_config": vision}
    kind = transformers.Qwen2_5OmniForConditionalGeneration
    model = kind._from_config(transformers.Qwen2_5OmniConfig(thinker_config=thinker, enable_audio_output=False)).eval()
    model.save_pretrained(tmp_path / "dense")
    assert len(quantize(tmp_path / "dense", tmp_path / "out")["layers"]) >= 14
    assert distance(logits(kind.from_pretrained(tmp_path / "out").thinker), logits(model.thinker)) < 0.1


def test_saving_over_shards_leaves_no_index(llama, tmp_path):
    quantize(llama, tmp_path / "out")
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    for size in ("20KB", "1GB"):
        model.save_pretrained(tmp_path / "out", max_shard_size=size)
    assert [path.name for path in (tmp_path / "out").glob("model*")] == ["model.safetensors"]
    assert torch.equal(logits(AutoModelForCausalLM.from_pretrained(tmp_path / "out")), logits(model))
