"""The wheel's CUDA binding, on raw pointers."""

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from driver import Driver
from support import normal, random_layer, relative_error

from watersic import _native

N, K, TOKENS = 130, 77, 5
# The GPU, and the size of a workspace's elements.
PLACE = 0, 1


@pytest.fixture(scope="module")
def driver():
    return Driver()


def repack(layers):
    """The image, its layout, and whether the weights fit float16."""
    images = []

    def allocate(size):
        images.append(np.empty(size, np.uint8))
        return images[0].ctypes.data

    layout, fit_float16 = _native.cuda_repack(layers, allocate)
    return images[0], layout, fit_float16


def upload(driver, layers):
    """The first two arguments of a `CudaView`."""
    image, layout, _ = repack(layers)
    shape = sum(layer.out_features for layer in layers), layers[0].in_features
    return (driver.upload(image), image.nbytes, shape), layout


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_strided_call_on_a_group_is_one_launch_on_the_callers_stream(driver, dtype):
    layers, stream = [random_layer(0, N - 33, K), random_layer(1, 33, K)], driver.stream()
    x, bias = normal(1, TOKENS, K + 3).astype(dtype), normal(2, N)
    view = _native.CudaView(*upload(driver, layers), PLACE)
    y = driver.upload(np.zeros((TOKENS, N + 1), dtype))
    call = (dtype, TOKENS, driver.upload(x), K + 3, driver.upload(bias), y, N + 1)
    driver.take_report()
    view.matmul(call, stream, driver)
    found = driver.download(y, (TOKENS, N + 1), dtype)
    assert relative_error(found[:, :N], x[:, :K] @ np.vstack([layer.dequantize() for layer in layers]).T + bias) < 1e-3
    assert not found[:, N].any()
    assert [launch["stream"] for launch in driver.take_report()["launches"]] == [stream]


class SplitCalls:
    """Calls on a layer that is long enough for blocks to share its tiles, so that they need counters. The stand-in
    fails a launch that shares them with one on another stream."""

    def __init__(self, driver):
        self.driver, self.layer, self.x, self.outputs = driver, random_layer(0, 64, 4096), normal(1, 1, 4096), []
        self.image, layout = upload(driver, [self.layer])
        self.view = _native.CudaView(self.image, layout, PLACE)

    def on(self, stream):
        self.outputs.append(self.driver.allocate(4 * 64))
        call = ("float32", 1, self.driver.upload(self.x), 4096, 0, self.outputs[-1], 64)
        return lambda: self.view.matmul(call, stream, self.driver)

    def check(self):
        expected = self.x @ self.layer.dequantize().T
        for y in self.outputs:
            assert relative_error(self.driver.download(y, (1, 64), "float32"), expected) < 1e-3


def test_streams_and_graphs_share_no_counters(driver):
    calls, streams = SplitCalls(driver), [driver.stream() for _ in range(4)]
    eager, graphs = [calls.on(stream) for stream in streams[:2]], [calls.on(streams[0]) for _ in range(2)]
    graphs = [driver.capture(streams[0], enqueue) for enqueue in graphs]
    for enqueue in eager:
        enqueue()
    for replay, stream in 2 * list(zip(graphs, streams[2:], strict=True)):
        replay(stream)
    calls.check()


def test_threads_on_the_per_thread_stream_share_no_counters(driver):
    calls, both = SplitCalls(driver), Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda enqueue: (both.wait(), enqueue()), [calls.on(2), calls.on(2)]))
    calls.check()


def test_any_number_of_captured_calls_are_one_launch_each_and_give_their_counters_back(driver):
    calls, stream = SplitCalls(driver), driver.stream()
    enqueue, workspace = calls.on(stream), driver.new_empty(1 << 20)
    calls.driver = type("Reused", (), {"new_empty": lambda _: workspace, "download": driver.download})

    def slabs_for(count):
        driver.take_report()
        graphs = [driver.capture(stream, lambda: [enqueue() for _ in range(5)]) for _ in range(count)]
        report = driver.take_report()
        graphs[-1](stream)
        calls.check()
        assert not any("Memset" in call["name"] and call["stream"] == stream for call in report["calls"])
        assert _native.cuda_is_captured(calls.image[0])
        for graph in graphs:
            graph.destroy()
        while _native.cuda_is_captured(calls.image[0]):
            time.sleep(0.01)
        return len(report["allocated"])

    assert (slabs_for(1100), slabs_for(1000)) in ((2, 0), (3, 0))


def test_the_callers_own_context_is_used_and_left_current(driver):
    own = ctypes.c_void_p()
    driver.call("cuCtxCreate_v2", ctypes.byref(own), 0, 0)
    try:
        # The first call in this context is in a capture.
        calls, stream = SplitCalls(driver), driver.stream()
        driver.capture(stream, calls.on(stream))(stream)
        assert driver.context() == own.value
        calls.check()
    finally:
        driver.call("cuCtxPopCurrent_v2", ctypes.byref(own))


def test_a_thread_with_no_context_is_left_with_none(driver):
    calls = SplitCalls(driver)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(calls.on(driver.stream())).result()
        assert pool.submit(driver.context).result() is None
    calls.check()


@pytest.mark.usefixtures("driver")
@pytest.mark.parametrize("scale", [1e-6, 1e-4, 1e-2, 1, 1e2, 1e6])
def test_weights_are_said_to_fit_float16_only_where_they_do(scale):
    layer = random_layer(0, N, K, scale=scale)
    fits = repack([random_layer(1, N, K), layer])[2]
    with np.errstate(over="ignore"):
        errors = [relative_error(column.astype(np.float16), column) for column in layer.dequantize().T]
    assert fits == (1e-2 <= scale <= 1e2) == (max(errors) < 3e-4)


def test_wrong_arguments_are_named(driver):
    (address, size, shape), layout = upload(driver, [random_layer(0, N, K)])
    for arguments, error, message in [
        (((address, size, shape), layout, (99, 1)), RuntimeError, "no GPU number 99"),
        (((address, size - 1, shape), layout, PLACE), ValueError, f"has {size - 1} bytes"),
        (((address, size, (N, K + 1)), layout, PLACE), ValueError, r"shape \[130, 77\]"),
        (((address, size, shape), layout[:-1], PLACE), ValueError, "no GPU layout"),
    ]:
        with pytest.raises(error, match=message):
            _native.CudaView(*arguments)
    view, memory = _native.CudaView((address, size, shape), layout, PLACE), driver.allocate(4096)
    with pytest.raises(TypeError, match="float64"):
        view.matmul(("float64", 1, memory, K, 0, memory + 2048, N), 0, driver)
