"""The CUDA branch of the torch operators, on the stand-in driver.

torch cannot use that driver, so a small class stands in for its CUDA tensors, its allocator and its own products.
"""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from driver import Driver
from support import mixed_by_hand, random_experts, random_layer, relative_error

from watersic.torch import _cuda, _eager, _kernels, _ops

GPU, K = torch.device("cuda", 0), 80
TOLERANCES = {torch.float32: 1e-3, torch.float16: 1e-3, torch.bfloat16: 4e-3}


class DeviceTensor:
    device, is_cuda, is_cpu = GPU, True, False

    def __init__(self, driver, shape, dtype, address=None):
        self.driver, self.shape, self.dtype, self.nbytes = driver, shape, dtype, math.prod(shape) * dtype.itemsize
        self.address = address or driver.new_empty(self.nbytes).data_ptr()

    @classmethod
    def of(cls, driver, tensor):
        return cls(driver, tensor.shape, tensor.dtype, driver.upload(tensor.view(torch.uint8).numpy()))

    @classmethod
    def __torch_function__(cls, function, types, args, kwargs=None):
        return cls.of(args[0].driver, function(*(None if one is None else one.cpu() for one in args)))

    def __matmul__(self, other):
        return torch.matmul(self, other)

    def cpu(self):
        data = torch.from_numpy(self.driver.download(self.address, self.nbytes, np.uint8))
        return data.view(self.dtype).view(self.shape)

    def to(self, dtype):
        return self if dtype == self.dtype else self.of(self.driver, self.cpu().to(dtype))

    def float(self):
        return self.to(torch.float32)

    def view(self, dtype):
        return DeviceTensor(self.driver, (self.nbytes // dtype.itemsize,), dtype, self.address)

    def __getitem__(self, start):
        return DeviceTensor(self.driver, (start.stop,), self.dtype, self.address)

    def long(self):
        return self.to(torch.int64)

    def new_empty(self, *sizes, dtype=None):
        return DeviceTensor(self.driver, sizes if isinstance(sizes[0], int) else sizes[0], dtype or self.dtype)

    def get_device(self):
        return 0

    def data_ptr(self):
        return self.address

    def numel(self):
        return math.prod(self.shape)

    def element_size(self):
        return self.dtype.itemsize

    def storage_offset(self):
        return 0

    def untyped_storage(self):
        return SimpleNamespace(nbytes=lambda: self.nbytes)

    def is_contiguous(self):
        return True

    def contiguous(self):
        return self


@pytest.fixture
def gpu(monkeypatch):
    driver = Driver()
    stream = driver.stream()
    monkeypatch.setattr(_cuda, "current_stream", {0: stream}.get)

    def place(*layers):
        data, layout = _kernels.repack(layers, GPU)
        dense = torch.vstack([torch.from_numpy(layer.dequantize()) for layer in layers])
        return _kernels.Image(DeviceTensor.of(driver, data), layout), dense

    def kernels():
        launches = driver.take_report()["launches"]
        assert {launch["stream"] for launch in launches} == {stream}
        return [launch["kernel"] for launch in launches]

    driver.take_report()
    torch.manual_seed(0)
    put, capture = partial(DeviceTensor.of, driver), partial(driver.capture, stream)
    return SimpleNamespace(place=place, kernels=kernels, put=put, capture=capture)


def assert_multiplies(gpu, layers, x, bias=None):
    image, dense = gpu.place(*layers)
    y = _kernels.multiply(gpu.put(x), image.data, None if bias is None else gpu.put(bias), len(dense), image.layout)
    expected = torch.nn.functional.linear(x.float(), dense, bias)
    assert y.dtype == x.dtype and relative_error(y.cpu().float(), expected) < TOLERANCES[x.dtype]


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_a_fused_layer_is_one_launch_on_torchs_current_stream(gpu, dtype):
    layers = [random_layer(seed, n, K) for seed, n in enumerate([130, 33, 33])]
    assert_multiplies(gpu, layers, torch.randn(2, 3, K).to(dtype), torch.randn(196))
    assert len(gpu.kernels()) == 1


@pytest.mark.parametrize(
    ("dtype", "scale", "is_expanded"),
    [(torch.float16, 1, True), (torch.bfloat16, 1e-6, True), (torch.float16, 1e-6, False), (torch.float32, 1, False)],
)
def test_a_long_prompt_takes_torchs_product_where_its_type_holds_the_weights(gpu, dtype, scale, is_expanded):
    x = torch.randn(_cuda.DENSE_TOKENS, K) * min(1 / scale, 1e4)
    assert_multiplies(gpu, [random_layer(0, 70, K, scale=scale)], x.to(dtype), torch.randn(70) * scale)
    assert all("dequantize" in kernel for kernel in gpu.kernels()) == is_expanded


def test_the_backward_pass_expands_on_the_gpu(gpu):
    (image, dense), gradient = gpu.place(random_layer(0, 70, K), random_layer(1, 60, K)), torch.randn(3, 130)
    found = _ops._linear_backward(gpu.put(gradient), image.data, K, image.layout)
    assert relative_error(found.cpu(), gradient @ dense) < 1e-5
    assert all("dequantize" in kernel for kernel in gpu.kernels())


def test_rows_are_looked_up(gpu):
    (image, dense), ids = gpu.place(random_layer(0, 130, K)), torch.tensor([[129, 0], [64, 64]], dtype=torch.int32)
    found = _kernels.look_up(gpu.put(ids), image, dense.shape, torch.float32)
    assert relative_error(found.cpu(), dense[ids]) < 1e-5
    assert len(gpu.kernels()) == 1


@pytest.mark.parametrize("kind", [torch.int64, torch.int32])
def test_experts_are_four_launches(gpu, kind):
    experts, x, weights = random_experts(3, K, 40), torch.randn(2, K).half(), torch.rand(2, 2).half()
    (data, layout), ids = _kernels.repack_experts(experts, "silu", GPU), torch.tensor([[2, 0], [-1, 1]], dtype=kind)
    y = _kernels.mix(*map(gpu.put, (x, ids, weights)), _kernels.Image(gpu.put(data), layout))
    assert relative_error(y.cpu(), mixed_by_hand(experts, x.numpy(), ids.numpy(), weights.numpy())) < 2e-3
    assert len(gpu.kernels()) == 4


def test_the_halves_of_experts_are_expanded_on_the_gpu_for_their_gradients(gpu):
    experts = random_experts(3, K, 40)
    data, layout = _kernels.repack_experts(experts, "silu", GPU)
    halves = _kernels.Halves(_kernels.Image(gpu.put(data), layout), [(80, K), (K, 40)], [])
    for number, expert in enumerate(experts):
        for half, layers in enumerate([expert[:2], expert[2:3]]):
            expected = np.vstack([layer.dequantize() for layer in layers])
            assert relative_error(halves.expand(number, half, torch.float32).cpu(), expected) < 1e-5
    with pytest.raises(ValueError, match="no half 0 of expert 3"):
        halves.expand(3, 0, torch.float32)


def test_a_cpus_image_is_refused(gpu):
    data, layout = _kernels.repack([random_layer(0, 70, K)], torch.device("cpu"))
    with pytest.raises(RuntimeError, match="repacked for a CPU"):
        _kernels.multiply(gpu.put(torch.randn(K)), gpu.put(data), None, 70, layout)


def test_weights_under_a_live_graph_cannot_be_freed(gpu):
    (data, layout), _ = gpu.place(random_layer(0, 70, K))
    x = gpu.put(torch.randn(K))
    graph = gpu.capture(lambda: _kernels.multiply(x, data, None, 70, layout))
    with pytest.raises(RuntimeError, match="a CUDA graph reads"):
        _cuda.ensure_not_in_a_graph(data)
    graph.destroy()
    _cuda.ensure_not_in_a_graph(data)


def test_the_shortcut_gives_the_same_bits_and_leaves_odd_calls_to_the_long_way(gpu, monkeypatch):
    (data, layout), dense = gpu.place(random_layer(0, 70, K))
    shortcut, x, bias = _eager.Shortcut(layout, (70, K)), gpu.put(torch.randn(2, 3, K).half()), gpu.put(torch.randn(70))
    first = shortcut.multiply(x, data, bias).cpu()
    assert relative_error(first, x.cpu().float() @ dense.T + bias.cpu()) < 1e-3
    with pytest.raises(ValueError, match="last axis"):
        shortcut.multiply(gpu.put(torch.randn(K + 1)), data, None)
    with pytest.raises(ValueError, match="the bias has shape"):
        shortcut.multiply(x, data, gpu.put(torch.randn(71)))
    moved = gpu.put(data.cpu())
    assert torch.equal(shortcut.multiply(x, moved, bias).cpu(), first)
    monkeypatch.delattr(_kernels, "multiply")
    assert torch.equal(shortcut.multiply(x, moved, bias).cpu(), first)
