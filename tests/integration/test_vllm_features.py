"""vLLM's features on tiny packed models, each against transformers. Every test starts one engine."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tiny
import torch
from support import ROOT
from tiny import TOKENS, load, logits, saved_adapter
from transformers import AutoConfig, AutoTokenizer

PROMPT = TOKENS[0].tolist()
CLOSE = 5e-3


def in_vllm(job, folder, *arguments, **options):
    options = {"model": folder, "skip_tokenizer_init": True} | options
    texts = (json.dumps(value, default=str) for value in (options, arguments))
    command = [sys.executable, Path(__file__).with_name("engine.py"), job, *texts]
    # The jobs reach into the model, so the engine stays in their process.
    variables = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=1200)
    assert "\nresult:" in result.stdout, result.stdout + result.stderr
    return json.loads(result.stdout.split("\nresult:")[1].splitlines()[0])


def scores(found):
    return found[0, :-1].log_softmax(-1).gather(1, TOKENS[0, 1:, None])[:, 0].tolist()


@pytest.mark.parametrize(("name", "implementation"), [("tiny_tied", "transformers"), ("tiny_untied", "vllm")])
def test_packed_embeddings_and_waking_from_a_deep_sleep(request, name, implementation):
    twins = request.getfixturevalue(name)
    before, after = in_vllm("scores_around_a_deep_sleep", twins.packed, PROMPT, model_impl=implementation)
    assert before == pytest.approx(scores(logits(load(twins.dense))), abs=CLOSE)
    assert after == before


def test_a_lora_adapter(tiny_tied, tmp_path):
    adapted = scores(saved_adapter(tiny_tied.dense, tmp_path, target_modules="all-linear"))
    plain = scores(logits(load(tiny_tied.dense)))
    # vLLM's LoRA has only 16-bit types.
    found = in_vllm("scores_with_and_without", tiny_tied.packed, PROMPT, tmp_path, enable_lora=True, dtype="float16")
    assert found == [pytest.approx(adapted, abs=0.05), pytest.approx(plain, abs=0.05)]
    assert adapted != pytest.approx(plain, abs=0.5)


def test_dummy_weights_take_the_memory_of_real_ones(tiny_untied, tmp_path):
    shutil.copy(tiny_untied.packed / "config.json", tmp_path)
    found, size = in_vllm("scores_and_bytes", tmp_path, PROMPT, load_format="dummy")
    assert torch.tensor(found).isfinite().all()
    assert size == pytest.approx(load(tiny_untied.packed).get_memory_footprint(), rel=0.15)


def test_a_packed_draft_model_with_a_dense_tied_head(tmp_path):
    twins = tiny.make(tmp_path, tiny.llama(tie_word_embeddings=True, eos_token_id=None))
    draft = {"method": "draft_model", "model": twins.packed, "num_speculative_tokens": 3}
    options = {"speculative_config": draft, "disable_log_stats": False}
    found, accepted = in_vllm("continuation_and_accepted_drafts", twins.dense, PROMPT, 12, **options)
    assert found == load(twins.dense).generate(TOKENS, max_new_tokens=12, do_sample=False)[0, -12:].tolist()
    # A draft with wrong weights would give the same text, and have next to none accepted.
    assert accepted >= 6


@pytest.mark.parametrize("is_tied", [False, True])
def test_a_reranker_with_a_packed_head(tmp_path, is_tied):
    config = AutoConfig.for_model("qwen3", **tiny.SIZES, tie_word_embeddings=is_tied)
    twins = tiny.make(tmp_path, config, embedding="model.embed_tokens" if is_tied else None)
    shutil.copy(ROOT / "tests/golden/v1/model/tokenizer.json", twins.packed)
    no, yes = AutoTokenizer.from_pretrained(twins.packed).convert_tokens_to_ids(["n", "y"])
    overrides = {
        "architectures": ["Qwen3ForSequenceClassification"],
        "classifier_from_token": ["n", "y"],
        "is_original_qwen3_reranker": True,
    }
    options = {"runner": "pooling", "hf_overrides": overrides, "skip_tokenizer_init": False}
    last = logits(load(twins.dense))[0, -1]
    found = torch.tensor(in_vllm("classification", twins.packed, PROMPT, **options))
    assert found.logit().tolist() == pytest.approx([float(last[yes] - last[no])], abs=CLOSE)
