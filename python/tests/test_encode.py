"""Quantizing a layer from numpy arrays."""

import multiprocessing
import pickle

import numpy as np
import pytest
from support import CODEBOOKS, normal, relative_error

import watersic

N, K = 256, 96
WEIGHTS = normal(0, N, K)
# Channels of very unequal energy, which is where the covariance matters.
X = normal(1, 4, 128, K) * np.geomspace(0.02, 5, K, dtype=np.float32)


@pytest.fixture
def covariance():
    covariance = watersic.Covariance(K)
    for batch in X:
        covariance.add(batch)
    return covariance


def output_error(layer, rows=slice(None)):
    return relative_error(X @ layer.dequantize()[rows].T, X @ WEIGHTS[rows].T)


def test_the_covariance_is_the_mean_outer_product(covariance):
    rows = X.reshape(-1, K).astype(np.float64)
    again = pickle.loads(pickle.dumps(covariance))
    again.add(X.astype(np.float64)[:, ::-1])
    assert (covariance.channels, covariance.tokens, again.tokens) == (K, 512, 1024)
    assert relative_error(covariance.to_matrix(), rows.T @ rows / 512) < 1e-6
    assert relative_error(again.to_matrix(), covariance.to_matrix()) < 1e-6


@pytest.mark.parametrize("codebook", CODEBOOKS)
def test_calibration_lowers_the_error_at_the_same_rate(covariance, codebook):
    layer = watersic.quantize(WEIGHTS, covariance, bits=3.5, codebook=codebook)
    blind = watersic.quantize(WEIGHTS, watersic.Covariance.from_matrix(np.eye(K)), bits=3.5, codebook=codebook)
    assert (layer.out_features, layer.in_features, layer.codebook) == (N, K, codebook)
    assert layer.bits_per_weight == pytest.approx(3.5, abs=0.03)
    assert output_error(layer) < 0.5 * output_error(blind) < 0.1


def test_row_weights_favour_their_rows(covariance):
    layer = watersic.quantize(WEIGHTS, covariance, row_weights=np.tile([100.0, 1.0], N // 2))
    assert output_error(layer, slice(0, None, 2)) < 0.7 * output_error(layer, slice(1, None, 2))


def test_the_bytes_depend_on_neither_layout_nor_threads(covariance):
    layer = watersic.quantize(WEIGHTS, covariance)
    watersic.set_threads(3)
    try:
        assert watersic.quantize(np.asfortranarray(WEIGHTS, np.float64), covariance) == layer
    finally:
        watersic.set_threads(0)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_quantize(covariance):
    layer = watersic.quantize(WEIGHTS, covariance)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(watersic.quantize, (WEIGHTS, covariance)).get(timeout=60) == layer


def test_poor_statistics_give_a_warning_that_names_the_layer():
    covariance = watersic.Covariance(K)
    with pytest.warns(watersic.QuantizationWarning, match="mlp.up: no calibration tokens"):
        watersic.quantize(WEIGHTS, covariance, name="mlp.up")
    covariance.add(X[0, :8])
    with pytest.warns(watersic.QuantizationWarning, match="only 8 calibration tokens for 96"):
        watersic.quantize(WEIGHTS, covariance)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"weights": WEIGHTS.T}, ValueError, r"shape \[96, 256\]"),
        ({"weights": WEIGHTS[0]}, ValueError, r"shape \[96\]"),
        ({"weights": WEIGHTS[:0]}, ValueError, "0 weights"),
        ({"weights": np.where(np.arange(K) == 5, np.nan, WEIGHTS)}, ValueError, "NaN .* row 0, column 5"),
        ({"weights": WEIGHTS.astype(np.uint8)}, TypeError, "floating-point"),
        ({"covariance": np.eye(K)}, TypeError, "from_matrix"),
        ({"bits": 9}, ValueError, "from 1 to 8"),
        ({"codebook": "nf4"}, ValueError, "nf4"),
        ({"row_weights": np.ones(3)}, ValueError, "3 row weights"),
    ],
)
def test_wrong_input_names_the_layer_and_the_cause(covariance, changes, error, message):
    with pytest.raises(error, match=f"^mlp.up: .*{message}"):
        watersic.quantize(**{"weights": WEIGHTS, "covariance": covariance, "name": "mlp.up"} | changes)


def test_wrong_statistics_are_refused_and_leave_no_trace(covariance):
    with pytest.raises(ValueError, match=r"shape \[96, 128\]"):
        covariance.add(X[0].T)
    with pytest.raises(ValueError, match="inf in the activations"):
        covariance.add(np.full((2, K), np.inf))
    covariance.add(X[:0])
    assert covariance.tokens == 512
    with pytest.raises(ValueError, match="not square"):
        watersic.Covariance.from_matrix(WEIGHTS)
    with pytest.raises(MemoryError, match="1048576 channels"):
        watersic.Covariance(2**20)


def test_token_weights_act_as_repeats_and_survive_a_pickle():
    x, weighted, repeated = normal(0, 2, 4), watersic.Covariance(4), watersic.Covariance(4)
    weighted.add(x[:1], [3.0])
    weighted = pickle.loads(pickle.dumps(weighted))
    weighted.add(x[1])
    repeated.add(x[[0, 0, 0, 1]])
    assert weighted.tokens == 2 and relative_error(weighted.to_matrix(), repeated.to_matrix()) < 1e-6
    with pytest.raises(ValueError, match=r"shape \[3\], but the tokens have \[2\]"):
        weighted.add(x, [1.0, 1.0, 1.0])
