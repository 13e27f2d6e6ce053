"""The CPU kernels on numpy arrays, whole and in tensor-parallel shards."""

import sys
import threading

import numpy as np
import pytest
from support import CODEBOOKS, HAS_BYTE_KERNEL, normal, random_layer, relative_error

import watersic

N, K = 130, 77
LAYOUTS = {
    "plain": lambda x: x[:6, :K].copy(),
    "one token": lambda x: x[0, :K],
    "batched": lambda x: x[:6, :K].reshape(2, 3, K),
    "gaps": lambda x: x[::2, 1 : K + 1],
    "every other channel": lambda x: x[:, : 2 * K : 2],
    "reversed": lambda x: x[::-1, :K],
    "transposed": lambda x: np.asfortranarray(x[:, :K]),
    "broadcast": lambda x: np.broadcast_to(x[0, :K], (3, K)),
    "unaligned": lambda x: np.frombuffer(b"\0" + x[:2, :K].tobytes(), x.dtype, offset=1).reshape(2, K),
}


@pytest.fixture(scope="module")
def layer():
    return random_layer(0, N, K)


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_dense_product(layer, layout, dtype):
    x, bias = LAYOUTS[layout](normal(1, 8, 200).astype(dtype)), normal(2, N)
    y = watersic.CpuLayer(layer).matmul(x, bias)
    assert y.dtype == dtype
    assert relative_error(y, x @ layer.dequantize().T + bias) < 1e-3


def test_layers_that_share_an_input_are_one_call(layer):
    layers, x, bias = [layer, random_layer(1, 5, K, "int"), layer], normal(1, 3, K), normal(2, 2 * N + 5)
    apart = np.hstack([watersic.CpuLayer(one).matmul(x) for one in layers])
    np.testing.assert_array_equal(watersic.CpuLayer(layers).matmul(x, bias), apart + bias)
    with pytest.raises(ValueError, match=r"these have \[77, 78\]"):
        watersic.CpuLayer([layer, random_layer(0, N, K + 1)])


def test_rows_are_looked_up(layer):
    table, ids = watersic.CpuLayer(layer), np.array([[N - 1, 0, 3], [64, 3, 4]], np.uint8)
    np.testing.assert_array_equal(table.lookup(ids.T), layer.dequantize()[ids.T])
    assert table.lookup(7, np.float16).shape == (K,) and table.lookup([]).shape == (0, K)
    for stray in (-1, N, 2**63):
        with pytest.raises(IndexError, match="out of range"):
            table.lookup([stray])
    with pytest.raises(TypeError, match="integers"):
        table.lookup([1.0])


def test_activations_can_have_8_bits(layer):
    repacked, x = watersic.CpuLayer(layer), normal(1, 9, K)
    error = relative_error(repacked.matmul(x, activations=8), repacked.matmul(x))
    assert error < 2e-2 and (error > 1e-3 or not HAS_BYTE_KERNEL)
    with pytest.raises(ValueError, match="16 or 8"):
        repacked.matmul(x, activations=4)


def test_no_tokens_give_no_outputs(layer):
    assert watersic.CpuLayer(layer).matmul(normal(0, 2, 0, K)).shape == (2, 0, N)


def test_wrong_arguments_are_named(layer):
    matmul = watersic.CpuLayer(layer).matmul
    with pytest.raises(ValueError, match=r"x has shape \[77, 2\]"):
        matmul(normal(0, K, 2))
    with pytest.raises(ValueError, match=r"the bias has shape \[129\]"):
        matmul(normal(0, K), normal(0, N - 1))
    for dtype in ["float64", "int32", ">f4"]:
        with pytest.raises(TypeError, match="float32 or float16"):
            matmul(np.zeros(K, dtype))


def test_other_python_threads_run_during_a_call():
    repacked, x = watersic.CpuLayer(random_layer(0, 2048, 2048)), normal(1, 1024, 2048)
    go, ran = threading.Event(), []
    other = threading.Thread(target=lambda: ran.append(go.wait()))
    other.start()
    interval = sys.getswitchinterval()
    # Nothing but a release of the GIL can now let the other thread run.
    sys.setswitchinterval(1000)
    try:
        go.set()
        assert any(repacked.matmul(x).size and ran for _ in range(20))
    finally:
        sys.setswitchinterval(interval)
        other.join()


@pytest.mark.parametrize("codebook", CODEBOOKS)
def test_four_row_parallel_shards_of_29568_inputs_add_up(codebook):
    whole, x = random_layer(3, 96, 29568, codebook), normal(4, 3, 29568)
    ranges = [(start, start + 7392) for start in range(0, 29568, 7392)]
    total = sum(watersic.CpuLayer(whole.slice_inputs(a, b)).matmul(x[:, a:b]) for a, b in ranges)
    assert relative_error(total, x @ whole.dequantize().T) < 1e-3


def test_column_parallel_shards_concatenate_even_through_a_tile():
    whole, x = random_layer(5, 4 * 72, K), normal(6, 3, K)
    parts = [watersic.CpuLayer(whole.slice_outputs(start, start + 72)).matmul(x) for start in range(0, 4 * 72, 72)]
    np.testing.assert_array_equal(np.hstack(parts), watersic.CpuLayer(whole).matmul(x))
