"""`CpuExperts`."""

import numpy as np
import pytest
from support import mixed_by_hand, normal, random_experts, relative_error

import watersic

EXPERTS = random_experts(4, 70, 40)


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_each_token_gets_the_sum_of_its_experts(dtype):
    x, weights = normal(0, 2, 2, 70).astype(dtype), normal(1, 2, 2, 3)
    ids = np.array([[[0, 3, 1], [2, -1, 2]], [[4, 1, 2**32], [3, 0, 1]]])
    y = watersic.CpuExperts(EXPERTS).forward(x, ids, weights)
    assert y.dtype == dtype and relative_error(y, mixed_by_hand(EXPERTS, x, ids, weights)) < 2e-3


def test_a_limit_that_is_never_reached_leaves_silu():
    call = normal(0, 70), [1, 2], [0.5, 0.5]
    plain = watersic.CpuExperts(EXPERTS).forward(*call)
    assert np.array_equal(watersic.CpuExperts(EXPERTS, watersic.ClampedSilu(1, np.inf, 0)).forward(*call), plain)
    assert relative_error(watersic.CpuExperts(EXPERTS, watersic.ClampedSilu(1, 0.1, 0)).forward(*call), plain) > 0.1


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="no activation `swish`"):
        watersic.CpuExperts(EXPERTS, "swish")
    with pytest.raises(ValueError, match="expert 1: its down has shape"):
        watersic.CpuExperts([EXPERTS[0], EXPERTS[0]._replace(down=EXPERTS[0].up)])
    experts = watersic.CpuExperts(EXPERTS)
    with pytest.raises(ValueError, match="a row of ids"):
        experts.forward(normal(0, 2, 70), [[0]], [[1.0]])
    with pytest.raises(TypeError, match="must be integers"):
        experts.forward(normal(0, 70), [0.5], [1.0])
