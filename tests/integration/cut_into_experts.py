"""Makes a Mixtral with real weights, which computes what a Llama does: `python cut_into_experts.py LLAMA OUT`.

Each MLP is cut into slices, and each slice becomes two equal experts. A random router chooses one of the two for each
token, often the same one for nearly all.
"""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, MixtralConfig

SLICES = 3
# So small that the chosen experts' weights are as good as equal.
ROUTER_SCALE = 1e-4
SHARED_SETTINGS = (
    *("vocab_size", "hidden_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads", "head_dim"),
    *("rms_norm_eps", "rope_parameters", "tie_word_embeddings", "bos_token_id", "eos_token_id"),
)


@torch.no_grad()
def cut(llama):
    config = MixtralConfig(
        **{key: getattr(llama.config, key) for key in SHARED_SETTINGS},
        intermediate_size=llama.config.intermediate_size // SLICES,
        num_local_experts=2 * SLICES,
        num_experts_per_tok=SLICES,
    )
    mixtral = AutoModelForCausalLM.from_config(config, dtype=torch.float32)
    mixtral.load_state_dict(llama.state_dict(), strict=False)
    for block, source in zip(mixtral.model.layers, llama.model.layers, strict=True):
        gate, up, down = (getattr(source.mlp, f"{name}_proj").weight for name in ("gate", "up", "down"))
        inner = torch.cat([torch.stack(one.chunk(SLICES)) for one in (gate, up)], 1)
        block.mlp.experts.gate_up_proj.copy_(inner.repeat(2, 1, 1))
        block.mlp.experts.down_proj.copy_(SLICES * torch.stack(down.chunk(SLICES, 1)).repeat(2, 1, 1))
        directions = ROUTER_SCALE * torch.randn(SLICES, config.hidden_size)
        block.mlp.gate.weight.copy_(torch.cat([directions, -directions]))
    return mixtral


if __name__ == "__main__":
    source, output = sys.argv[1:]
    torch.manual_seed(0)
    cut(AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)).save_pretrained(output)
    AutoTokenizer.from_pretrained(source).save_pretrained(output)
