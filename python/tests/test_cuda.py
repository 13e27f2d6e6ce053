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


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_strided_call_gives_the_dense_product_on_the_callers_stream(driver, dtype):
    layer, x, bias = random_layer(0, N, K), normal(1, TOKENS, K + 3).astype(dtype), normal(2, N)
    uploaded = _native.CudaLayer(layer, 0)
    assert uploaded.resident_bytes > 0.9 * layer.nbytes
    y, size, stream = driver.upload(np.zeros((TOKENS, N + 1), dtype)), uploaded.workspace_bytes(TOKENS), driver.stream()
    call = (dtype, TOKENS, driver.upload(x), K + 3, driver.upload(bias), y, N + 1)
    uploaded.matmul(call, driver.allocate(size), size, stream)
    found = driver.download(y, (TOKENS, N + 1), dtype)
    assert relative_error(found[:, :N], x[:, :K] @ layer.dequantize().T + bias) < 1e-3
    assert not found[:, N].any()
    assert [launch["stream"] for launch in driver.take_launches()] == [stream, stream]


def test_wrong_arguments_are_named(driver):
    layer = random_layer(0, N, K)
    with pytest.raises(RuntimeError, match="no GPU number 99"):
        _native.CudaLayer(layer, 99)
    uploaded, memory = _native.CudaLayer(layer, 0), driver.allocate(4096)
    with pytest.raises(ValueError, match="the workspace has 16 bytes"):
        uploaded.matmul(("float32", 1, memory, K, 0, memory + 2048, N), memory, 16, 0)
    with pytest.raises(TypeError, match="float64"):
        uploaded.matmul(("float64", 1, memory, K, 0, memory + 2048, N), memory, 16, 0)
