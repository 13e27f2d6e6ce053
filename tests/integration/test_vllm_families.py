"""Families of different kinds in vLLM's CPU build. `vllm_families.py` runs all of them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import tiny
from families import add_tokenizer
from safetensors.torch import load_file, save_file

HERE = Path(__file__).parent
# Why each is here: an embedding with no method and experts known only as stacks; a head and a gate with none; rows that
# are reordered and a router that weighs the input; transposed layers; a state-space mixer; no head; a classifier.
FAMILIES = ["granitemoe", "qwen2_moe", "llama4_text", "gpt2", "granitemoehybrid", "qwen3:embed", "bert:classify"]


def test_the_default_output_of_each_family_serves():
    run = subprocess.run([sys.executable, HERE / "vllm_families.py", *FAMILIES], capture_output=True, text=True)
    results = [line for line in run.stdout.splitlines() if line.startswith("result")]
    assert [line.split("\t")[3] for line in results] == ["matches"] * 12, "\n".join(results) + run.stderr[-3000:]
    assert "watersic expanded" not in run.stdout + run.stderr


@pytest.mark.parametrize("lost", ["1.input_layernorm.weight", "0.self_attn.v_proj.bias"])
def test_a_folder_that_has_lost_a_dense_tensor_is_refused(tmp_path, lost):
    file = tiny.make(tmp_path, tiny.llama(attention_bias=True)).packed / "model.safetensors"
    add_tokenizer(file.parent)
    tensors = {name: tensor.clone() for name, tensor in load_file(file).items() if not name.endswith(lost)}
    save_file(tensors, file, {"format": "pt"})
    script = f"import vllm_families as sweep; sweep.serve({json.dumps(str(file.parent))}, '', 'float32')"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=HERE)
    assert f"lacks all or part of `model.layers.{lost.replace('v_proj', 'qkv_proj')}`" in run.stderr
