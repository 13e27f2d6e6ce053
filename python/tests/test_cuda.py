"""The wheel's CUDA binding, on raw pointers."""

import numpy as np
import pytest
from driver import Driver
from support import normal, random_layer, relative_error

from watersic import _native

N, K, TOKENS = 130, 77, 5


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
    view = _native.CudaView(*upload(driver, layers), 0, stream)
    y, size = driver.upload(np.zeros((TOKENS, N + 1), dtype)), view.workspace_bytes(TOKENS)
    call = (dtype, TOKENS, driver.upload(x), K + 3, driver.upload(bias), y, N + 1)
    driver.take_report()
    view.matmul(call, (driver.allocate(size), size), 0, True)
    found = driver.download(y, (TOKENS, N + 1), dtype)
    assert relative_error(found[:, :N], x[:, :K] @ np.vstack([layer.dequantize() for layer in layers]).T + bias) < 1e-3
    assert not found[:, N].any()
    assert [launch["stream"] for launch in driver.take_report()["launches"]] == [stream]


def test_each_stream_and_each_captured_call_has_counters_of_its_own(driver):
    # The layer is long enough for blocks to share its tiles.
    layer, x, streams = random_layer(0, 64, 4096), normal(1, 1, 4096), [driver.stream() for _ in range(2)]
    weights, outputs, counters = upload(driver, [layer]), [], []

    def prepare(stream):
        view = _native.CudaView(*weights, 0, stream)
        size, y = view.workspace_bytes(1), driver.allocate(4 * 64)
        call, workspace = ("float32", 1, driver.upload(x), 4096, 0, y, 64), (driver.allocate(size), size)
        outputs.append(y)

        def enqueue():
            counters.append(view.counters(1))
            view.matmul(call, workspace, counters[-1], True)

        return enqueue

    eager, captured = [prepare(stream) for stream in (*streams, streams[0])], [prepare(streams[0]) for _ in streams]
    eager[0]()
    driver.take_report()
    for enqueue in eager[1:]:
        enqueue()
    graphs = [driver.capture(streams[0], enqueue) for enqueue in captured]
    for replay, stream in 2 * list(zip(graphs, streams, strict=True)):
        replay(stream)
    assert counters[0] == counters[2] and len(set(counters) - {0}) == 4
    assert not any("Memset" in call["name"] for call in driver.take_report()["calls"])
    for y in outputs:
        assert relative_error(driver.download(y, (1, 64), "float32"), x @ layer.dequantize().T) < 1e-3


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
        (((address, size, shape), layout, 99), RuntimeError, "no GPU number 99"),
        (((address, size - 1, shape), layout, 0), ValueError, f"has {size - 1} bytes"),
        (((address, size, (N, K + 1)), layout, 0), ValueError, r"shape \[130, 77\]"),
        (((address, size, shape), layout[:-1], 0), ValueError, "no GPU layout"),
    ]:
        with pytest.raises(error, match=message):
            _native.CudaView(*arguments, 0)
    view, memory = _native.CudaView((address, size, shape), layout, 0, 0), driver.allocate(4096)
    with pytest.raises(ValueError, match="the workspace has 16 bytes"):
        view.matmul(("float32", 64, memory, K, 0, memory + 2048, N), (memory, 16), 0, True)
    with pytest.raises(TypeError, match="float64"):
        view.matmul(("float64", 1, memory, K, 0, memory + 2048, N), (memory, 16), 0, True)
