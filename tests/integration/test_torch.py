"""The modules of `watersic.torch`, and their operators."""

import copy
import gc
import io
import os
import pickle
import subprocess
import sys
import tempfile
import weakref
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from devices import DEVICES, NEEDS_GPU
from support import ROOT, random_layer, relative_error, resident_bytes, sealed

import watersic
from watersic.torch import Embedding, Linear

N, K = 130, 76
TOLERANCES = {torch.float32: 1e-3, torch.float16: 1e-3, torch.bfloat16: 4e-3}
LAYOUTS = {
    "plain": lambda x: x[..., :K].contiguous(),
    "one token": lambda x: x[0, 0, 1 : K + 1],
    "last token": lambda x: x[:, -1:, :K],
    "gaps": lambda x: x[..., 1 : K + 1],
    "every other channel": lambda x: x[..., : 2 * K : 2],
    "transposed": lambda x: x[..., :K].transpose(0, 1),
    "expanded": lambda x: x[0, 0, :K].expand(3, K),
}


@pytest.fixture
def module():
    torch.manual_seed(0)
    return Linear(random_layer(0, N, K), torch.randn(N))


def dense_product(module, x):
    return x.float().cpu() @ torch.from_numpy(module.layer.dequantize()).T + module.bias.float().cpu()


def assert_works(module, x=None, function=None):
    x = torch.randn(3, K).to(module.bias) if x is None else x
    y = (function or module)(x)
    assert (y.dtype, y.device) == (x.dtype, x.device)
    assert relative_error(y.detach().float().cpu(), dense_product(module, x).detach()) < TOLERANCES[x.dtype]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_type_and_layout_gives_the_dense_product(module, layout, dtype, device):
    assert_works(module.to(device, dtype), LAYOUTS[layout](torch.randn(2, 3, 200).to(device, dtype)))


def test_no_tokens_give_no_outputs(module):
    assert module(torch.empty(2, 0, K)).shape == (2, 0, N)


@pytest.mark.parametrize("layout", ["plain", "last token", "gaps"])
def test_the_output_is_the_only_allocation(module, layout):
    x = LAYOUTS[layout](torch.randn(2, 3, 200))
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        y = module(x)
    assert sum(max(event.self_cpu_memory_usage, 0) for event in profile.events()) == y.nbytes


def test_the_operators_are_registered_as_torch_expects(module):
    x, bias = torch.randn(2, 3, K, requires_grad=True), torch.randn(N, requires_grad=True)
    operators, ids = torch.ops.watersic, torch.tensor([[1, 129]])
    torch.library.opcheck(operators.linear.default, (x, module.packed, bias, N))
    torch.library.opcheck(operators.embedding.default, (ids, module.packed, N, K, torch.float16))
    torch.library.opcheck(operators.dequantize.default, (module.packed, N, K, torch.bfloat16))
    torch.library.opcheck(
        operators.linear.default, (x, module.weight, bias, N), test_utils="test_autograd_registration"
    )
    assert_works(module, function=lambda x: operators.linear(x, module.weight, module.bias, N))


def test_any_copy_of_the_tensor_is_the_layer(module):
    shifted = torch.cat([module.packed[:1], module.packed])[1:]
    for image in (module.packed.clone(), shifted, module.packed.view(torch.float16)):
        assert_works(module, function=lambda x, image=image: torch.ops.watersic.linear(x, image, module.bias, N))
    assert_works(module, function=lambda x: torch.func.functional_call(module, {"packed": shifted}, x))


def test_a_wrong_tensor_gives_an_error_or_wrong_numbers(module):
    image, x, linear = module.packed, torch.randn(7, K), torch.ops.watersic.linear
    freed = image.clone()
    freed.untyped_storage().resize_(0)
    for wrong, message in [
        (image[:0], "end early"),
        (image[:-64], f"have {len(image) - 64} bytes, but need {len(image)}"),
        (torch.zeros_like(image), "not a layer"),
        (torch.cat([image, image]), r"shape \[260, 76\], but the call is for \[130, 76\]"),
        (Linear(random_layer(0, N, K + 1)).packed, r"shape \[130, 77\]"),
        (freed, "has been freed"),
    ]:
        with pytest.raises((ValueError, RuntimeError), match=message):
            linear(x, wrong, None, N)
    with pytest.raises(RuntimeError, match="repacked for a GPU"):
        linear(x, image, None, N, [1, 2])
    noise = torch.cat([image[:52], torch.randint_like(image[52:], 256)])
    assert not torch.equal(linear(x, noise, None, N), linear(x, image, None, N))


def test_torch_allocates_and_counts_the_weights():
    layer = random_layer(0, 1024, 4096)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        module = Linear(layer)
    assert max(event.self_cpu_memory_usage for event in profile.events()) == module.resident_bytes
    assert layer.nbytes < sum(buffer.nbytes for buffer in module.buffers()) < 1.05 * layer.nbytes


def test_weight_reads_as_the_dense_matrix(module):
    dense, x = torch.from_numpy(module.layer.dequantize()), torch.randn(3, K)
    assert (module.weight.shape, module.weight.dtype, module.weight.device) == (dense.shape, x.dtype, x.device)
    for mode in (torch.enable_grad, torch.inference_mode):
        with mode():
            assert_works(module, x, lambda x: torch.nn.functional.linear(x, module.weight, module.bias))
            torch.testing.assert_close(module.weight.T[3].clone(), dense[:, 3])
    for same in (module.dequantize().weight, copy.deepcopy(module.weight), torch.tensor(module.weight.tolist())):
        torch.testing.assert_close(same, dense)
    assert relative_error(module.weight.detach().numpy(), dense) < 1e-6 and "tensor([[" in repr(module.weight)
    compiled = torch.compile(lambda x: module(x.to(module.weight.dtype)), backend="aot_eager", fullgraph=True)
    module.bfloat16()
    assert module.weight.dtype == compiled(x).dtype == torch.bfloat16


@pytest.mark.parametrize(
    "change",
    [
        "module.weight.data += 1",
        "module.weight[3].zero_()",
        "module.weight.data[:2] = 0",
        "module.weight.data = dense",
        "module.weight = torch.nn.Parameter(dense)",
        "module.weight = module.weight[:]",
        "module.weight.requires_grad = True",
        "torch.add(dense, 1, out=module.weight)",
    ],
)
def test_a_change_to_weight_is_never_lost_in_silence(module, change):
    with pytest.raises(RuntimeError, match="cannot be changed"):
        exec(change, {"torch": torch, "module": module, "dense": torch.zeros(N, K)})


def test_the_weight_of_a_packed_module_can_be_assigned():
    module, other, x = Linear(random_layer(1, N, K)), Linear(random_layer(2, N, K)), torch.randn(3, K)
    before = module(x)
    module.weight = module.weight
    assert torch.equal(module(x), before)
    module.weight = other.weight
    assert torch.equal(module(x), other(x)) and module.packed is other.packed
    assert torch.equal(module.state_dict()["weight"], other.state_dict()["weight"])
    with pytest.raises(RuntimeError, match="cannot be changed"):
        module.weight = Linear(random_layer(3, N + 1, K)).weight


@pytest.mark.parametrize("device", DEVICES)
def test_layers_that_share_an_input_are_one_module(device):
    groups = [[random_layer(seed + n, n, K) for n in (70, 3, 64)] for seed in (0, 1)]
    module, other = (Linear(group, torch.randn(137), device=device) for group in groups)
    x, dense = torch.randn(5, K), torch.vstack([torch.from_numpy(layer.dequantize()) for layer in groups[0]])
    assert relative_error(module(x.to(device)).cpu(), x @ dense.T + module.bias.cpu()) < 1e-3
    assert list(module.state_dict()) == ["0.weight", "1.weight", "2.weight", "bias"]
    other.load_state_dict(module.state_dict())
    assert torch.equal(other(x.to(device)), module(x.to(device)))
    with pytest.raises(ValueError, match=r"these have \[76, 77\]"):
        Linear([groups[0][0], random_layer(0, N, K + 1)])


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_an_embedding_looks_rows_up(dtype, device):
    embedding, ids = Embedding(random_layer(0, N, K)).to(device, dtype), torch.randint(N, (9, 5), dtype=torch.int32).T
    rows = embedding(ids.to(device))
    assert rows.dtype == dtype
    assert relative_error(rows.float().cpu(), embedding.layer.dequantize()[ids]) < TOLERANCES[dtype]
    assert embedding(ids[:0].to(device)).shape == (0, 9, K)


def test_wrong_indices_are_named():
    embedding = Embedding(random_layer(0, N, K))
    for index in (-1, N, 1 << 32):
        with pytest.raises(IndexError, match=f"{index} is out of range"):
            embedding(torch.tensor([0, index]))
    with pytest.raises(TypeError, match="int64 or int32"):
        embedding(torch.zeros(1))


@pytest.mark.parametrize("device", DEVICES)
def test_one_compiled_graph_serves_any_layer_and_any_number_of_tokens(module, device):
    compiled = torch.compile(lambda module, x: module(x * 0.5) * 2 - module.bias, fullgraph=True, dynamic=True)
    module, other = module.to(device), Linear(random_layer(1, N, K), torch.randn(N), device=device)
    assert module.packed.shape != other.packed.shape
    assert_works(module, torch.randn(5, K, device=device), lambda x: compiled(module, x))
    # A GPU's graph holds the layout of its layer, and torch 2.11 fixes the size of every buffer.
    is_shared = device == "cpu" and torch.__version__ >= "2.13"
    with torch.compiler.set_stance("fail_on_recompile" if is_shared else "default"):
        assert_works(other, torch.randn(9, K, device=device), lambda x: compiled(other, x))


@pytest.mark.parametrize("backend", [None, "aot_eager"])
def test_gradients_are_those_of_the_dense_layer(module, backend):
    x, direction = torch.randn(2, 3, K, requires_grad=True), torch.randn(2, 3, N)
    inputs = (x, module.bias.requires_grad_())
    function = torch.compile(module, backend=backend, fullgraph=True) if backend else module
    found = torch.autograd.grad(function(x), inputs, direction)
    for own, expected in zip(found, torch.autograd.grad(dense_product(module, x), inputs, direction), strict=True):
        assert relative_error(own, expected) < 2e-4


def test_copies_outlive_the_original():
    module, file = Linear(random_layer(0, N, K), torch.randn(N)), io.BytesIO()
    torch.save(module, file)
    copies = [copy.deepcopy(module), torch.load(io.BytesIO(file.getvalue()), weights_only=False)]
    copies.append(ForkingPickler.loads(ForkingPickler.dumps(module)))
    assert_works(module)
    image = weakref.ref(module.packed)
    del module
    gc.collect()
    assert image() is None
    for other in copies:
        assert other.layer == random_layer(0, N, K)
        assert_works(other)


def test_a_module_that_the_first_release_pickled_loads(module):
    class Released:
        def __reduce__(self):
            old = torch.nn.Module()
            old.register_buffer("weight", torch.zeros(1, dtype=torch.uint8), persistent=False)
            old.bias, old.out_features, old.in_features = module.bias, N, K
            return Linear.__new__, (Linear,), vars(old) | {"_binding": None, "_layer": module.layer}

    loaded = pickle.loads(pickle.dumps(Released()))
    assert_works(loaded)
    assert list(loaded.state_dict()) == ["weight", "bias"]


def test_the_weights_follow_the_module(module):
    image, bias = module.packed, module.bias.clone()
    assert module.half().float().cpu().requires_grad_().packed is image
    assert_works(module.share_memory())
    assert module.to("meta").resident_bytes == 0
    assert module(torch.empty(2, K, device="meta")).shape == (2, N)
    with pytest.raises(RuntimeError, match="the layer or its bias is on the meta device"):
        module(torch.empty(2, K))
    module.to_empty(device="cpu").bias.data.copy_(bias)
    assert_works(module)


def test_a_state_dict_holds_the_stored_layer(module):
    state, other = torch.nn.Sequential(module).state_dict(), Linear(random_layer(1, N, K), torch.zeros(N))
    assert state["0.weight"].numpy().tobytes() == module.layer.to_bytes()
    torch.nn.Sequential(other).load_state_dict(state)
    x = torch.randn(K)
    assert torch.equal(other(x), module(x))
    for weight, message in [
        ({}, "Missing key.*weight"),
        ({"weight": torch.zeros(N, K)}, "float32 tensor is not a packed layer"),
        ({"weight": state["0.weight"][:-1]}, "checksum"),
        (Linear(random_layer(0, N, K + 1)).state_dict(), r"shape \[130, 77\]"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            other.load_state_dict({"bias": state["0.bias"], **weight})


def test_a_layer_made_in_memory_is_kept_once():
    before = resident_bytes()
    module = Linear(random_layer(0, 32768, 4096))
    assert resident_bytes() - before < 1.3 * module.layer.nbytes


def test_without_a_temporary_folder_the_second_copy_is_announced(monkeypatch):
    monkeypatch.setenv("TMPDIR", os.path.join(tempfile.gettempdir(), "no such folder"))
    with pytest.warns(RuntimeWarning, match="second copy"):
        assert_works(Linear(random_layer(0, N, K), torch.randn(N)))


def test_wrong_arguments_are_named(module):
    with pytest.raises(ValueError, match=r"x has shape \[2, 75\]"):
        module(torch.zeros(2, K - 1))
    with pytest.raises(TypeError, match=r"not torch\.float64"):
        module(torch.zeros(2, K, dtype=torch.float64))
    with pytest.raises(ValueError, match=r"the bias has shape \[3\]"):
        Linear(module.layer, torch.zeros(3))


def test_tensors_are_quantized_like_arrays():
    weights, x = torch.nn.Linear(K, N).bfloat16().weight, torch.randn(2, 100, K, dtype=torch.bfloat16)
    from_tensors, from_arrays = watersic.Covariance(K), watersic.Covariance(K)
    from_tensors.add(x.requires_grad_())
    from_arrays.add(x.detach().float().numpy())
    assert watersic.quantize(weights, from_tensors) == watersic.quantize(weights.detach().float().numpy(), from_arrays)


BOUND = """
import os, pathlib, torch, support, watersic.torch
watersic.torch.Linear(support.random_layer(0, 1024, 1024))(torch.ones(64, 1024))
tasks = pathlib.Path("/proc/self/task").iterdir()
workers = [int(task.name) for task in tasks if (task / "comm").read_text().strip() == "watersic"]
print([sorted(os.sched_getaffinity(thread)) for thread in [0, *workers]])
"""


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="there is only one CPU")
@pytest.mark.parametrize("threads", [1, 2])
def test_the_pool_has_torchs_thread_count_and_all_of_its_cores(threads):
    cpus = sorted(os.sched_getaffinity(0))[:2]
    # This is how vLLM binds a worker.
    binding = {"OMP_NUM_THREADS": str(threads), "GOMP_CPU_AFFINITY": " ".join(map(str, cpus))}
    output = subprocess.check_output([sys.executable, "-c", BOUND], cwd=ROOT / "python/tests", env=os.environ | binding)
    assert output.decode().strip() == str([cpus[:1]] + [cpus] * (threads - 1))


def test_the_example_runs():
    output = subprocess.check_output([sys.executable, ROOT / "examples/quantize_with_hooks.py"], text=True)
    assert 0 < float(output.split()[-1]) < 0.1


def test_autocast_and_assignment_work_as_for_a_dense_layer(module):
    x = torch.randn(2, module.in_features)
    with torch.autocast("cpu", torch.bfloat16):
        assert module(x).dtype == torch.bfloat16
    empty = Linear(module.layer, module.bias, device="meta")
    empty.load_state_dict(module.state_dict(), assign=True)
    assert torch.equal(empty(x), module(x))


def test_a_bias_on_the_meta_device_is_refused(module):
    module.bias = torch.nn.Parameter(module.bias.to("meta"))
    with pytest.raises(RuntimeError, match="meta device"):
        module(torch.randn(2, module.in_features))


def with_other_codes(layer):
    body = bytearray(layer.to_bytes()[:-4])
    body[-800:] = bytes(255 - byte for byte in body[-800:])
    return watersic.PackedLayer.from_bytes(sealed(body))


@pytest.mark.parametrize("device", DEVICES)
def test_weights_of_the_same_widths_are_loaded_in_place(module, device):
    address, other = module.to(device).packed.data_ptr(), Linear(with_other_codes(module.layer), torch.randn(N))
    module.load_state_dict(other.state_dict())
    assert module.packed.data_ptr() == address and module.layer == other.layer
    assert_works(module)


@NEEDS_GPU
@torch.no_grad()
def test_a_captured_graph_reads_new_weights_or_they_are_refused(module):
    module, x, graph = module.cuda(), torch.randn(3, K).cuda(), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        y = module(x)
    module.load_state_dict(Linear(with_other_codes(module.layer), torch.randn(N)).state_dict())
    with pytest.raises(RuntimeError, match="a CUDA graph reads"):
        module.load_state_dict(Linear(random_layer(1, N, K), module.bias).state_dict())
    graph.replay()
    assert_works(module, x, lambda _: y)


def test_forward_and_second_derivatives_are_those_of_the_dense_layer():
    packed, (x, direction) = Linear(random_layer(0, 64, 96)), torch.randn(2, 4, 96)
    dense = packed.dequantize()
    found, expected = (torch.func.jvp(module, (x,), (direction,))[1] for module in (packed, dense))
    assert relative_error(found.detach(), expected.detach()) < 1e-3
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(lambda x: torch.ops.watersic.linear(x, packed.packed, None, 64), (x,), (direction,))

    def curvature(module):
        return torch.autograd.functional.vhp(lambda x: module(x).square().sum(), x, direction)[1]

    assert relative_error(curvature(packed), curvature(dense)) < 1e-3


def test_experts_compute_with_the_biases_that_they_save_and_train():
    def experts():
        layers = [random_layer(seed, 64, 64) for seed in range(3)]
        return watersic.torch.Experts([watersic.Expert(*layers, torch.randn(128), torch.randn(64)) for _ in range(2)])

    saved, restored = experts(), experts()
    call = torch.randn(6, 64), torch.tensor([[0, 1]] * 6), torch.full((6, 2), 0.5)
    restored.load_state_dict(saved.state_dict())
    assert torch.equal(restored(*call), saved(*call))

    restored.down_bias.requires_grad_()
    restored(*call).sum().backward()
    assert torch.equal(restored.down_bias.grad, torch.full((2, 64), 3.0))
    torch.optim.SGD([restored.down_bias], lr=100).step()
    assert relative_error(restored(*call).detach(), saved(*call) - 300) < 1e-5
