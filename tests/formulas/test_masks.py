"""Comparisons, masks and numpy's other functions with jumps, against numpy and closed forms."""

import operator
import weakref

import numpy as np
import pytest
from helpers import max_error

import patchtt as ptt

GRID = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=7)


@pytest.fixture(scope="module")
def F():
    return ptt.interpolate(lambda x, y: np.sin(5 * x + 3 * y + 0.1), GRID)


def coordinate(bits, axis=(0, 1)):
    return ptt.coordinate(ptt.Grid({"x": axis}, bits=bits), "x")


def test_counting(F):
    M = np.greater(F, 0)
    assert (np.all(M), np.any(M), np.count_nonzero(M)) == (False, True, 6898)
    assert (M.sum(), np.logical_not(M).sum(), M.max(), M.min()) == (6898, 9486, 1, 0)
    assert (F * 0 == 0).all()
    assert not (F * 0).any()
    assert np.count_nonzero(np.maximum(F, 0)) == 6898


@pytest.mark.parametrize(
    "call",
    [
        *(lambda F, op=op: op(F, 0.2) for op in (operator.lt, operator.le, operator.eq)),
        *(lambda F, op=op: op(0.2, F) for op in (operator.gt, operator.ge, operator.ne)),
        lambda F: (F > 0) & (F < 0.5) | ~(F > -0.9),
        lambda F: (F > 0) ^ (F * F > 0.5) & True,
        lambda F: ~((F > 0) * (F < 0.5)),
        lambda F: np.logical_and(F, F > 0.3),
        lambda F: np.isnan(np.sqrt(F)),
        lambda F: np.where(F > 0, F < 0.5, False),
        lambda F: np.where(F == 0, 1, 2) == 2,
        lambda F: np.any(F > 0.999, axis=0),
        lambda F: np.all(F < 0.999, axis=-1),
    ],
)
def test_masks_are_exactly_those_of_numpy(F, call):
    with np.errstate(invalid="ignore"):
        exact = call(F.to_dense())
    np.testing.assert_array_equal(call(F).to_dense(), exact)
    np.testing.assert_array_equal((~call(F)).to_dense(), ~exact)


@pytest.mark.parametrize(
    "call",
    [
        lambda F: np.round(3 * F),
        lambda F: np.round(F * (1 + 2j), 1),
        lambda F: np.angle(np.exp(4j * F)),
        lambda F: np.angle(F, deg=True),
        lambda F: np.clip(F, -0.2, None),
        lambda F: np.clip(F, -np.inf, F * F),
        lambda F: F.clip(max=0.3),
        lambda F: np.ldexp(F, 3),
        lambda F: np.sinc(F),
        lambda F: 3 * F // 0.7 + F % 0.3,
        lambda F: np.where(F > 0, np.sqrt(F), 1j),
        lambda F: np.count_nonzero(F > 0, axis=1),
    ],
)
def test_functions_that_are_no_ufuncs(F, call):
    with np.errstate(invalid="ignore"):
        exact = call(F.to_dense())
    assert max_error(call(F).to_dense(), exact) < 1e-8


def test_they_work_on_a_huge_grid():
    x = coordinate(40)
    assert np.round(10 * x).mean() == pytest.approx(5)
    assert np.clip(x, 0.2, 0.4).mean() == pytest.approx(0.34)
    assert np.angle(np.exp(6j * x))(0.75) == pytest.approx(4.5 - 2 * np.pi)
    assert np.ldexp(x, 3)(0.5) == 4


def test_where_takes_each_branch_only_where_it_is_chosen():
    x = coordinate(40)
    logarithm = np.where(x > 0, np.log(x), 0)
    assert logarithm.integrate() == pytest.approx(-1, abs=1e-9)
    np.testing.assert_allclose(logarithm.at([0, 1]), [0, -40 * np.log(2)], atol=1e-9)


def test_a_few_points_among_very_many():
    x = coordinate(40)
    assert np.count_nonzero(x == 0.25) == 1
    assert not (x != 0.25).all()
    assert np.count_nonzero((x > 0.3) & (x < 0.3 + 3 * 2.0**-40)) == 3


def test_ties_count_as_equal_and_large_counts_are_exact():
    grid = ptt.Grid(dict.fromkeys("xy", (-0.7, 1.1)), bits=30)
    x, y = (ptt.coordinate(grid, name) for name in "xy")
    assert np.count_nonzero(x >= y) == 2**30 * (2**30 + 1) // 2
    assert np.count_nonzero(3 * x + 0.1 == 3 * y + 0.1) == 2**30


def test_ties_of_complex_values():
    plane = ptt.Grid(dict.fromkeys("xy", (-1, 1)), bits=8)
    z = ptt.interpolate(lambda x, y: x + 1j * y, plane)
    assert (np.count_nonzero(z.imag == 0), np.count_nonzero(z.imag > 0)) == (256, 127 * 256)
    np.testing.assert_allclose(np.angle(z).sel(y=0).to_dense()[:128], np.pi)
    phase = ptt.interpolate(lambda x: np.exp(6j * x), ptt.Grid({"x": (0, 1)}, bits=12))
    assert (abs(phase) == 1).all()


@pytest.mark.slow
def test_large_values_elsewhere_make_no_ties():
    assert np.count_nonzero(ptt.frequencies(ptt.Grid({"x": (0, 1)}, bits=50), "x") == 0) == 1
    line = ptt.Grid({"x": (0, 1)}, bits=40)
    G = ptt.interpolate(lambda x: 1 / (x - 0.3 + 1e-12j), line, pivots=[(0.3,)])
    assert (G.real > 2).mean() == pytest.approx(0.5, abs=1e-6)


def test_a_threshold_on_a_level_of_some_spins():
    grid = ptt.Grid({f"s{k}": range(2) for k in range(16)}, layout="serial")
    energy = ptt.interpolate(lambda *s: 0.1 * (2 * np.array(s) - 1).sum(axis=0), grid)
    assert np.count_nonzero(energy <= -1.2) == 1 + 16 + 120
    assert np.count_nonzero(energy < -1.2) == 1 + 16


def test_small_values_with_all_their_digits_are_not_ties():
    falling = ptt.interpolate(lambda x: np.exp(-60 * x), ptt.Grid({"x": (0, 1)}, bits=20))
    assert (falling > 0).all()


def test_a_mask_stays_one_through_other_calls(F, tmp_path):
    M, exact = F > 0, F.to_dense() > 0
    M.save(tmp_path / "mask.h5")
    moved = ptt.load(tmp_path / "mask.h5").roll(x=3).transpose().relayout("serial").compress()
    np.testing.assert_array_equal((~moved).to_dense(), ~np.roll(exact, 3, 0).T)
    np.testing.assert_array_equal((~M.isel(x=5)).to_dense(), ~exact[5])
    np.testing.assert_array_equal(np.nonzero(M), np.nonzero(exact))
    assert M.at(0, 0) == M.isel(x=0, y=0) == 1
    assert ptt.elementwise(lambda m: m == 0, moved).sum() == pytest.approx(9486)
    assert max_error((M * np.exp(-600 * F)).to_dense(), exact * np.exp(-600 * F.to_dense())) < 1e-8


def test_truth_values_and_logic_on_numbers_are_refused(F):
    for ambiguous in (lambda: bool(F), lambda: 0 < F < 1, lambda: F in [2 * F]):
        with pytest.raises(ValueError, match=r"F\.any\(\)"):
            ambiguous()
    for mistake in (lambda: ~F, lambda: F > 0 & F < 1):
        with pytest.raises(TypeError, match="brackets"):
            mistake()
    with pytest.raises(TypeError, match=r"np\.where"):
        F[F > 0]


def test_a_collection_is_still_a_key(F):
    assert F != None  # noqa: E711
    assert {F: 1, 2 * F: 2}[F] == weakref.WeakKeyDictionary({F: 1})[F] == 1
