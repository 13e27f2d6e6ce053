"""The plugin's loader inside vLLM's own layers, with each of four ranks built in turn in this process."""

import pytest
import torch
from support import random_layer, relative_error
from vllm.model_executor.layers import linear, vocab_parallel_embedding

from watersic._vllm import WaterSICConfig

RANKS, K = 4, 96


@pytest.fixture
def on_rank(monkeypatch):
    def build(rank, kind, *arguments, **options):
        for module in (linear, vocab_parallel_embedding):
            monkeypatch.setattr(module, "get_tensor_model_parallel_rank", lambda: rank)
            monkeypatch.setattr(module, "get_tensor_model_parallel_world_size", lambda: RANKS)
        config = WaterSICConfig.from_config({"format_version": 1})
        return kind(*arguments, bias=False, quant_config=config, prefix="block.layer", **options)

    return build


def stored(layer):
    return torch.frombuffer(bytearray(layer.to_bytes()), dtype=torch.uint8)


def dense(layer):
    return torch.from_numpy(layer.dequantize())


def run(layer, tensors, x):
    for shard_id, tensor in tensors.items():
        layer.weight.weight_loader(layer.weight, tensor, shard_id)
    layer.quant_method.process_weights_after_loading(layer)
    return layer.quant_method.apply(layer, x)


@pytest.mark.parametrize("form", [stored, dense])
def test_four_shards_of_29568_inputs_add_up(on_rank, form):
    whole, x = random_layer(0, 96, 29568), torch.randn(3, 29568)
    layers = [on_rank(rank, linear.RowParallelLinear, 29568, 96) for rank in range(RANKS)]
    total = sum(run(layer, {None: form(whole)}, part) for layer, part in zip(layers, x.chunk(RANKS, 1), strict=True))
    assert relative_error(total, x @ dense(whole).T) < 1e-3


@pytest.mark.parametrize("key_heads", [1, 2, 4])
@pytest.mark.parametrize("kept_dense", [None, "q", "k", "v"])
def test_fused_projections_keep_their_own_alphas_and_one_may_be_dense(on_rank, kept_dense, key_heads):
    x, rows = torch.randn(3, K), {"v": 40 * key_heads, "q": 40 * 8, "k": 40 * key_heads}
    wholes = {name: random_layer(ord(name), n, K, "int" if name == "v" else "trellis") for name, n in rows.items()}
    tensors = {name: dense(whole) if name == kept_dense else stored(whole) for name, whole in wholes.items()}
    q, k, v = (x @ dense(wholes[name]).T for name in "qkv")
    for rank in range(RANKS):
        head = rank // (RANKS // key_heads)
        expected = torch.hstack([q.split(80, 1)[rank], k.split(40, 1)[head], v.split(40, 1)[head]])
        layer = on_rank(rank, linear.QKVParallelLinear, K, 40, 8, key_heads)
        assert relative_error(run(layer, tensors, x), expected) < 1e-3


def test_a_layer_that_was_fused_before_quantizing_is_split(on_rank):
    whole, x = random_layer(0, 200 + 80, K), torch.randn(3, K)
    gate, up = (x @ dense(whole).T).split([200, 80], 1)
    for rank in range(RANKS):
        found = run(on_rank(rank, linear.MergedColumnParallelLinear, K, [200, 80]), {None: stored(whole)}, x)
        assert relative_error(found, torch.hstack([gate.chunk(RANKS, 1)[rank], up.chunk(RANKS, 1)[rank]])) < 1e-3


def test_the_head_is_padded_even_where_a_rank_has_no_tokens(on_rank):
    whole, x = random_layer(0, 70, K), torch.randn(3, K)
    heads = [on_rank(rank, vocab_parallel_embedding.ParallelLMHead, 70, K) for rank in range(RANKS)]
    logits = torch.hstack([run(head, {None: stored(whole)}, x) for head in heads])
    assert relative_error(logits, torch.nn.functional.pad(x @ dense(whole).T, (0, 128 - 70))) < 1e-3


def test_wrong_checkpoints_are_refused(on_rank):
    record, x = stored(random_layer(0, 80, K)), torch.randn(K)
    for tensors, message in [
        ({0: record}, "only 1 of the 2 weight tensors of `block.layer`"),
        ({0: record[:-1]}, "`block.layer`: the checksum is wrong"),
        ({0: stored(random_layer(0, 84, K))}, r"needs weights of shape \[80, 96\], but the checkpoint has \[84, 96\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(on_rank(0, linear.MergedColumnParallelLinear, K, [80, 80]), tensors, x)
    with pytest.raises(RuntimeError, match="format version 2 is newer"):
        WaterSICConfig.from_config({"format_version": 2})
