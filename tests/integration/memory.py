"""Prints the peak host memory of `quantize_model` on random Llamas of 2 and 20 blocks."""

import os
import subprocess
import sys
import tempfile

MAKE = """
import sys, transformers
sizes = {"hidden_size": 384, "intermediate_size": 1024, "num_attention_heads": 6, "vocab_size": 512}
config = transformers.LlamaConfig(num_hidden_layers=int(sys.argv[2]), **sizes)
transformers.LlamaForCausalLM(config).save_pretrained(sys.argv[1])
"""
QUANTIZE = """
import sys, torch, watersic
batches = list(torch.randint(512, (8, 1, 128)))
watersic.quantize_model(sys.argv[1], sys.argv[2], calibration=batches, codebook="int", progress=False)
"""


def peak_bytes(*arguments):
    """A child starts with its parent's peak, so this process imports nothing large."""
    child = subprocess.Popen([sys.executable, "-W", "ignore", "-c", *arguments])
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return usage.ru_maxrss * 1024


if __name__ == "__main__":
    for blocks in (2, 20):
        with tempfile.TemporaryDirectory() as folder:
            peak_bytes(MAKE, f"{folder}/dense", str(blocks))
            size = os.path.getsize(f"{folder}/dense/model.safetensors")
            peak = peak_bytes(QUANTIZE, f"{folder}/dense", f"{folder}/packed")
        print(f"{blocks} blocks: {size / 1e6:.0f} MB of weights, a peak of {peak / 1e6:.0f} MB", flush=True)
