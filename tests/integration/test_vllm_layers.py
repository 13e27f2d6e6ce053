"""The plugin's loader inside vLLM's own layers, with each of four ranks built in turn in this process."""

import dataclasses
import inspect
from types import SimpleNamespace

import pytest
import torch
from support import random_layer, relative_error
from vllm.config import LoadConfig, VllmConfig, set_current_vllm_config
from vllm.model_executor.layers import linear, vocab_parallel_embedding
from vllm.model_executor.layers.fused_moe.config import FusedMoEParallelConfig
from vllm.model_executor.models.utils import WeightsMapper
from vllm.model_executor.offloader.prefetch import _CpuParamOffloader
from vllm.utils import torch_utils

from watersic._vllm import WaterSICConfig, _experts, _method
from watersic._vllm._lazy import Source
from watersic.torch import _kernels

RANKS, K = 4, 96


@pytest.fixture
def on_rank(monkeypatch):
    def build(rank, kind, *arguments, **options):
        for module in (linear, vocab_parallel_embedding):
            monkeypatch.setattr(module, "get_tensor_model_parallel_rank", lambda: rank)
            monkeypatch.setattr(module, "get_tensor_model_parallel_world_size", lambda: RANKS)
        config = WaterSICConfig.from_config({"format_version": 2, "packed_embeddings": ["block.layer"]})
        unbiased = {} if kind is vocab_parallel_embedding.VocabParallelEmbedding else {"bias": False}
        return kind(*arguments, quant_config=config, prefix="block.layer", **unbiased, **options)

    return build


def stored(layer):
    return torch.frombuffer(bytearray(layer.to_bytes()), dtype=torch.uint8)


def dense(layer):
    return torch.from_numpy(layer.dequantize())


def load(layer, tensors):
    for shard_id, tensor in tensors.items():
        layer.weight.weight_loader(layer.weight, tensor, shard_id)
    layer.quant_method.process_weights_after_loading(layer)
    return layer


def run(layer, tensors, x):
    return layer.quant_method.apply(load(layer, tensors), x)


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


@pytest.mark.parametrize(
    ("rewrite", "stays_packed"),
    [
        (lambda weights: weights.clone().t().t().unsqueeze(0).unbind()[0], True),
        (lambda weights: weights.view(4, 20, 2, K).transpose(1, 2).reshape(160, K), True),
        (lambda weights: weights.view(40, 4, K).transpose(0, 1).reshape(160, K), False),
        (lambda weights: weights.view(160, 2, -1).flip(1).reshape(160, K), False),
        (lambda weights: weights.mul_(2), False),
    ],
)
def test_a_layer_that_vllm_rewrites_arrives_rewritten(on_rank, rewrite, stays_packed):
    whole, x, expanded = random_layer(0, 160, K), torch.randn(3, K), set()
    layers = [on_rank(rank, linear.ColumnParallelLinear, K, 160) for rank in range(RANKS)]
    found = [run(one, {None: rewrite(Source("a", whole, torch.float32, expanded).weights())}, x) for one in layers]
    assert relative_error(torch.hstack(found), x @ rewrite(dense(whole)).T) < 1e-3
    assert expanded == (set() if stays_packed else {"a"})


def test_the_head_is_padded_even_where_a_rank_has_no_tokens(on_rank):
    whole, x = random_layer(0, 70, K), torch.randn(3, K)
    heads = [on_rank(rank, vocab_parallel_embedding.ParallelLMHead, 70, K) for rank in range(RANKS)]
    logits = torch.hstack([run(head, {None: stored(whole)}, x) for head in heads])
    assert relative_error(logits, torch.nn.functional.pad(x @ dense(whole).T, (0, 128 - 70))) < 1e-3


def test_fused_projections_are_one_call(on_rank, monkeypatch):
    calls, multiply = [], _kernels.multiply
    monkeypatch.setattr(_kernels, "multiply", lambda *arguments: calls.append(arguments) or multiply(*arguments))
    layer = on_rank(0, linear.QKVParallelLinear, K, 40, 4, 4)
    y = run(layer, {name: stored(random_layer(ord(name), 160, K)) for name in "qkv"}, torch.randn(K))
    assert len(calls) == 1 and y.shape == (120,)
    assert layer.weight.dtype == y.dtype


def test_the_padding_of_a_merged_layer_is_zeros(on_rank):
    kind = linear.MergedColumnParallelLinear
    if "padding_size" in inspect.signature(kind.__init__).parameters:
        layer = on_rank(1, kind, K, [80, 80], padding_size=6)
    else:
        # This is what vLLM 0.35 makes of that argument.
        layer = on_rank(1, type("Padded", (kind,), {"padding_size": 6}), K, [80, 80, 6 * RANKS])
    wholes, x = [random_layer(seed, 80, K) for seed in range(2)], torch.randn(3, K)
    found = run(layer, dict(enumerate(map(stored, wholes))), x)
    expected = torch.hstack([*(x @ dense(whole)[20:40].T for whole in wholes), torch.zeros(3, 6)])
    assert relative_error(found, expected) < 1e-3


def test_a_tied_embedding_is_held_once_on_each_rank(on_rank, monkeypatch):
    monkeypatch.setattr(vocab_parallel_embedding, "tensor_model_parallel_all_reduce", lambda part: part)
    whole, x, ids = random_layer(0, 70, K), torch.randn(3, K), torch.tensor([0, 31, 32, 69])
    rows, logits = [], []
    for rank in range(RANKS):
        embedding = on_rank(rank, vocab_parallel_embedding.VocabParallelEmbedding, 70, K)
        head = on_rank(rank, vocab_parallel_embedding.ParallelLMHead, 70, K).tie_weights(embedding)
        with torch.compiler.set_stance("force_eager"):
            rows.append(load(embedding, {None: stored(whole)})(ids))
        logits.append(run(head, {}, x))
        assert head.weight is embedding.weight
        # An EAGLE draft gets this embedding only if that is so.
        assert embedding.weight.shape[-1] == K
    assert relative_error(sum(rows), dense(whole)[ids]) < 1e-6
    assert relative_error(torch.hstack(logits)[:, :70], x @ dense(whole).T) < 1e-3


def test_an_offloader_moves_all_of_the_weights(on_rank):
    """vLLM's offloaders pass over a model on the CPU, so this takes the prefetching one's steps for one parameter."""
    wholes, x = [random_layer(seed, 2048, 1024) for seed in range(2)], torch.randn(3, 1024)
    with set_current_vllm_config(config := VllmConfig()):
        config.offload_config.prefetch.offload_group_size = 2
        layer = on_rank(0, linear.MergedColumnParallelLinear, 1024, [2048, 2048])
    offloader = _CpuParamOffloader(layer, "weight")
    # The budget of `--cpu-offload-gb` is spent on this size.
    assert offloader.offloaded_bytes == pytest.approx(2 * 512 * 1024 * 4 / 8, rel=0.01)
    expected = run(layer, {0: stored(wholes[0]), 1: dense(wholes[1])}, x)

    offloader.sync_cpu_storage()
    slot = torch.zeros_like(layer.weight)
    offloader.assign_static_buffer(slot)
    with pytest.raises(ValueError, match="not a layer"):
        layer.quant_method.apply(layer, x)
    slot.copy_(offloader._cpu_storage)
    assert torch.equal(layer.quant_method.apply(layer, x), expected)


def test_weights_that_the_gpu_reads_from_the_host_stay_there(on_rank, monkeypatch):
    views = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda host: host.clone())
    monkeypatch.setattr(torch_utils, "get_accelerator_view_from_cpu_tensor", lambda host: views.append(host) or host)
    layer, whole, x = on_rank(0, linear.ReplicatedLinear, K, 80), random_layer(0, 80, K), torch.randn(3, K)
    layer.weight._vllm_is_uva_offloaded = True
    assert relative_error(run(layer, {None: stored(whole)}, x), x @ dense(whole).T) < 1e-3
    assert [view.data_ptr() for view in views] == [layer.weight.data_ptr()]


def test_a_reload_keeps_the_address_and_needs_the_same_widths(on_rank):
    layer, record, x = on_rank(0, linear.ReplicatedLinear, K, 80), stored(random_layer(0, 80, K)), torch.randn(K)
    expected, address = run(layer, {None: record}, x), layer.weight.data_ptr()
    layer.weight.data.zero_()
    assert torch.equal(run(layer, {None: record}, x), expected) and layer.weight.data_ptr() == address
    with pytest.raises(RuntimeError, match="other widths"):
        load(layer, {None: stored(random_layer(1, 80, K))})


def test_layers_of_one_shape_compile_to_one_graph(on_rank):
    graphs, x = [], torch.randn(3, K)

    def backend(graph, inputs):
        calls = [(node.op, str(node.target)) for node in graph.graph.nodes if node.op != "placeholder"]
        constants = [one for node in graph.graph.nodes for one in node.args if isinstance(one, int | list)]
        graphs.append((calls, constants, [tensor.shape for tensor in inputs]))
        return graph

    sizes = set()
    for seed in range(2):
        torch.compiler.reset()
        whole = random_layer(seed, 80, K)
        layer = load(on_rank(0, linear.ReplicatedLinear, K, 80), {None: stored(whole)})
        found, _ = torch.compile(layer, backend=backend, fullgraph=True)(x)
        assert relative_error(found, x @ dense(whole).T) < 1e-3
        sizes.add(layer.weight.shape)
    assert len(sizes) == 2 and graphs[0] == graphs[1]


def test_a_layer_takes_no_memory_until_its_weights_arrive(on_rank):
    layer = on_rank(0, linear.ReplicatedLinear, 1024, 2048)
    assert (layer.weight.untyped_storage().nbytes(), layer.weight.nbytes // 1024) == (1, 1024)


def test_batch_invariance_is_refused_by_name(on_rank, monkeypatch):
    monkeypatch.setenv("VLLM_BATCH_INVARIANT", "1")
    with pytest.raises(ValueError, match="VLLM_BATCH_INVARIANT"):
        on_rank(0, linear.ReplicatedLinear, K, 80)


def test_an_all_to_all_backend_that_needs_its_own_kernels_is_refused_by_name():
    def experts(backend):
        parallel = dataclasses.replace(FusedMoEParallelConfig.make_no_parallel(), dp_size=2, ep_size=2, use_ep=True)
        config = SimpleNamespace(moe_parallel_config=dataclasses.replace(parallel, all2all_backend=backend))
        settings = {"activation": SimpleNamespace(value="silu"), "swiglu_limit": None}
        layer = SimpleNamespace(moe_config=config, apply_router_weight_on_input=False, **settings)
        return _experts.ExpertsMethod(layer, "block.experts", 4.0, "trellis")

    experts("allgather_reducescatter")
    with pytest.raises(NotImplementedError, match="`deepep_low_latency`"):
        experts("deepep_low_latency")


def test_a_sharded_state_is_refused_by_name(on_rank):
    config = VllmConfig(load_config=LoadConfig(load_format="sharded_state"))
    with set_current_vllm_config(config), pytest.raises(ValueError, match="load format `sharded_state`"):
        on_rank(0, linear.ReplicatedLinear, K, 80)


def test_dense_modules_follow_vllms_renaming(on_rank):
    config = WaterSICConfig.from_config({"format_version": 1, "dense_modules": ["vision.proj"]})
    config.apply_vllm_mapper(WeightsMapper(orig_to_new_prefix={"vision.": "tower."}))
    layer = on_rank(0, linear.ReplicatedLinear, K, 80)
    assert isinstance(config.get_quant_method(layer, "tower.proj"), linear.UnquantizedLinearMethod)
    assert isinstance(config.get_quant_method(layer, "tower.other"), _method.PackedMethod)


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
