"""Guards against a silent 0, inf or NaN from a very large or very small scale.

The norm of a long train leaves the range of floating point even when each core is of modest size.
"""

import math

import numpy as np
import pytest
import quimb.tensor as qtn
from corpus.checks import frobenius_error

import patchtt as ptt


def product_state(factor, sites, dtype=float):
    return ptt.from_quimb(qtn.MPS_product_state([factor * np.array([0.6, 0.8], dtype)] * sites))


def assert_normalised(U, rel):
    for one in (U.overlap(U), (U * U).sum(), U.norm(), (U + U).norm() / 2, U.compress().norm()):
        assert one == pytest.approx(1, rel=rel)


@pytest.mark.parametrize("factor", [0.1, 10])
@pytest.mark.parametrize(("sites", "dtype", "rel"), [(170, float, 1e-12), (24, np.float32, 1e-4)])
def test_a_state_divided_by_its_norm(factor, sites, dtype, rel):
    A = product_state(factor, sites, dtype)
    assert_normalised(A / A.norm(), rel)
    assert (A / A.norm()).dtype == dtype
    assert (A / A.norm()).at(2**sites - 1) == pytest.approx(0.8**sites, rel=rel)


@pytest.mark.parametrize("pointwise", [False, True])
def test_single_precision_on_150_bits(pointwise):
    grid = ptt.Grid(dict.fromkeys("xyz", (0, 1)), bits=50)
    A = ptt.interpolate(lambda x, y, z: 1 + x * y * z, grid, rtol=1e-4).astype(np.float32)
    assert_normalised((A / A.norm()).compress(pointwise=pointwise), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_norm_beyond_floating_point(factor):
    A = product_state(factor, 400)
    assert A.log_norm() == pytest.approx(400 * math.log(factor))
    assert (A + A).log_norm() == pytest.approx(A.log_norm() + math.log(2))
    assert (A * A).log_norm() == pytest.approx(800 * math.log(factor) + 200 * math.log(0.5392))
    assert_normalised(A.normalize(), 1e-11)
    for call in (A.norm, A.sum, lambda: A.overlap(A)):
        with (
            pytest.raises(OverflowError, match="normalize")
            if factor > 1
            else pytest.warns(ptt.AccuracyWarning, match="normalize")
        ):
            call()


def test_zero_has_no_direction():
    zero = 0 * product_state(1, 3)
    assert zero.log_norm() == -math.inf
    with pytest.raises(ZeroDivisionError, match="zeros"):
        zero.normalize()


def test_factors_that_leave_the_range_on_the_way():
    F = ptt.from_dense(np.arange(1, 257, dtype=np.float32))
    assert frobenius_error((F * 1e30 * 1e30 / 1e60).to_dense(), np.arange(1, 257)) < 1e-5
    assert frobenius_error((F * 1e-30 * 1e-30 * 1e60).to_dense(), np.arange(1, 257)) < 1e-5
    with pytest.raises(OverflowError, match="too large for float32"):
        (F * 1e60).to_dense()
    tiny = (F.astype(float) * 1e-60).astype(np.float32)
    assert tiny.log_norm() == pytest.approx(F.log_norm() - 60 * math.log(10))


@pytest.mark.slow
def test_an_integral_over_4000_bits():
    grid = ptt.Grid({f"x{k}": (0, 2) for k in range(200)}, bits=20, layout="serial")
    ones = ptt.from_quimb(qtn.MPS_product_state([np.ones(2)] * 4000), grid)
    assert ones.integrate() == pytest.approx(2.0**200)
