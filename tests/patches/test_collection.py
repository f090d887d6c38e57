import pickle

import numpy as np
import pytest
from helpers import (
    ZONE,
    assert_disjoint,
    collections,
    frobenius_error,
    green,
    in_chain_order,
    sample,
)
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt

GRID = ptt.Grid({"x": (0, 1), "n": range(-4, 4)}, bits=4)


@pytest.fixture(scope="module")
def F():
    return ptt.interpolate(lambda x, n: x + 10 * n, GRID, max_bond=1, rtol=1e-12)


@given(collections())
def test_every_view_agrees_with_quimb(F):
    dense = F.to_dense()
    total = sum((patch.to_dense().ravel() for patch in F), np.zeros(dense.size))
    assert dense.shape == F.grid.shape and dense.dtype == F.dtype
    assert frobenius_error(in_chain_order(dense, F.grid), total) < 1e-13
    assert frobenius_error(F.at(*np.indices(dense.shape)), dense) < 1e-13
    assert F.norm() == pytest.approx(np.linalg.norm(total), rel=1e-12, abs=0)
    assert abs(F.sum() - total.sum()) <= 1e-12 * abs(total).sum()


@given(collections(), st.sampled_from([None, 0, 1e-6, 1e-2, 0.3]))
def test_to_mps_keeps_the_tolerance(F, rtol):
    mps = F.to_mps(rtol=rtol)
    exact = in_chain_order(F.to_dense(), F.grid)
    assert frobenius_error(mps.to_dense().ravel(), exact) <= (rtol or 0) + 1e-13
    assert len(mps.tags) == mps.L == len(F.grid.site_dims)


def test_to_mps_finds_the_rank_of_the_whole():
    F = ptt.interpolate(lambda x: np.cos(40 * x), ptt.Grid({"x": (0, 1)}, bits=8), max_bond=1)
    assert len(F) > 100 and F.to_mps().max_bond() == 2


@given(collections(rtol=1e-2), st.data())
def test_partial_sums(F, data):
    names = data.draw(st.lists(st.sampled_from(F.grid.names), min_size=1, unique=True))
    exact = F.to_dense().sum(axis=tuple(map(F.grid.names.index, names)))
    result = F.sum(*names)
    if len(names) < len(F.grid.names):
        assert_disjoint(result)
        assert frobenius_error(result.to_dense(), exact) <= result.report.error + 1e-12
        assert result.report.error <= 1e-2
    else:
        assert result == pytest.approx(exact, rel=1e-9, abs=0)


def test_integrals():
    axes = {"x": (0, np.pi), "y": (1, 3)}
    F = ptt.interpolate(lambda x, y: np.sin(x) * y, ptt.Grid(axes, bits=600))
    assert F.integrate() == pytest.approx(8)
    assert F.integrate("y")(1.0) == pytest.approx(4 * np.sin(1.0))
    G = ptt.interpolate(green(0.3), ptt.Grid(ZONE, bits=7), max_bond=8)
    assert G.integrate() == pytest.approx(sample(green(0.3), ZONE, 7).mean() * 4 * np.pi**2)


def test_calls_broadcast_and_take_names(F):
    assert np.isscalar(F(0.5, 1)) and F(0.5, 1) == pytest.approx(10.5)
    assert F(n=1, x=0.5) == F(0.5, n=np.int8(1)) == F.at(8, 5) == F.at(x=8.0, n=5) == F(0.5, 1)
    np.testing.assert_allclose(F([[0.25], [0.5]], (1, 2)), [[10.25, 20.25], [10.5, 20.5]])
    assert F([], 0).shape == (0,)


def test_calls_go_to_the_nearest_point(F):
    np.testing.assert_allclose(F([0.03, 0.04, 0.97, 1.0], 1), [10, 10.0625, 10.9375, 10.9375])
    G = ptt.interpolate(np.sin, ptt.Grid({"k": (-np.pi, np.pi)}, bits=4))
    assert G(np.float32(np.pi)) == G.at(15)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda F: F(1.01, 0), ValueError, r"x=1\.01 is out of range \[0\.0, 1\.0\]"),
        (lambda F: F([0.5, -0.1], 0), ValueError, r"x=-0\.1 is out of range"),
        (lambda F: F(0.5, 4), ValueError, r"n=4 is out of range\(-4, 4\)"),
        (lambda F: F(0.5, 1e30), ValueError, "out of range"),
        (lambda F: F(np.nan, 0), ValueError, "x=nan is not finite"),
        (lambda F: F(0.5j, 0), TypeError, "real numbers"),
        (lambda F: F(None, 0), TypeError, "real numbers"),
        (lambda F: F(0.5), TypeError, "one argument for each"),
        (lambda F: F(0.5, 0, 0), TypeError, "one argument for each"),
        (lambda F: F(0.5, x=0.5), TypeError, "'x' is given twice"),
        (lambda F: F(0.5, m=0), ValueError, "unknown variable 'm'"),
        (lambda F: F([0, 0], [0, 0, 0]), ValueError, "broadcast"),
        (lambda F: F.at(16, 0), ValueError, r"x=16 is out of range 0\.\.15"),
        (lambda F: F.at(0, -1), ValueError, "n=-1 is out of range"),
        (lambda F: F.at(2**70, 0), ValueError, "out of range"),
        (lambda F: F.at(0.5, 0), ValueError, "not a whole number"),
        (lambda F: F.sum("y"), ValueError, "unknown variable 'y'"),
        (lambda F: F.sum("x", "x"), ValueError, "twice"),
        (lambda F: F.to_mps(rtol=-1), ValueError, "rtol"),
        (lambda F: F[len(F)], IndexError, "out of range"),
    ],
)
def test_bad_calls(F, call, error, message):
    with pytest.raises(error, match=message):
        call(F)


def test_to_dense_refuses_what_cannot_fit():
    F = ptt.interpolate(np.exp, ptt.Grid({"x": (0, 1)}, bits=80))
    with pytest.raises(MemoryError, match=r"2\*\*80 points"):
        F.to_dense()


def test_the_zero_collection():
    zero = ptt.PatchCollection([], GRID)
    assert (len(zero), zero.num_params, zero.max_bond(), list(zero)) == (0, 0, 0, [])
    assert zero(0.5, 0) == zero.sum() == zero.integrate() == zero.norm() == 0
    assert not zero.to_dense().any() and not zero.to_mps().to_dense().any()
    assert len(zero.sum("x")) == 0


def test_summary_and_pickle(F):
    assert repr(F).startswith(f"PatchCollection(patches={len(F)}, max_bond=1,")
    assert "\n" not in repr(F) + repr(F.report)
    assert F.backend == "numpy"
    copy = pickle.loads(pickle.dumps(F))
    assert (copy.projectors, copy.report, copy.grid) == (F.projectors, F.report, F.grid)
    np.testing.assert_array_equal(copy.to_dense(), F.to_dense())
