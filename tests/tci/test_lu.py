import numpy as np
import pytest
from helpers import dtypes, random_array, rngs
from hypothesis import given
from hypothesis import strategies as st

from patchtt._interpolative.columns import row_basis
from patchtt._linalg.floats import as_floats
from patchtt._linalg.prrlu import (
    Cutoff,
    InterpolativeDecomposition,
    NormBounds,
    PivotThreshold,
    Side,
    eliminate,
    least_squares,
    prrlu,
)


def flat(level, block):
    scale = abs(block).max()
    return PivotThreshold(level * scale, level * scale, 1, scale)


@given(rngs, dtypes, st.integers(1, 40), st.sampled_from([1e-200, 1.0, 1e200]))
def test_finds_the_rank(rng, dtype, rank, scale):
    block = random_array(rng, (70, rank), dtype) @ random_array(rng, (rank, 53), dtype) * scale
    before = block.copy()
    basis = prrlu(block, flat(1e-11, block), 100)
    assert len(basis.rows) == rank
    for weights in (basis.weights(), basis.refitted_weights()):
        assert abs(weights @ block[basis.rows] - block).max() < 1e-11 * abs(block).max()
    np.testing.assert_array_equal(block, before)


@pytest.mark.parametrize("level", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("pole", [0.05, 0.05j])
def test_the_residual_is_below_the_threshold(level, pole):
    block = 1 / (np.linspace(0, 1, 90)[:, None] + np.linspace(0, 1, 80) + pole)
    basis = prrlu(block, flat(level, block), 100)
    rows, columns = basis.rows, basis.columns
    skeleton = block[:, columns] @ np.linalg.solve(block[np.ix_(rows, columns)], block[rows])
    assert abs(skeleton - block).max() <= 1.01 * level * abs(block).max()


def test_a_spike_in_a_short_row_is_not_missed():
    block = np.zeros((2, 400))
    block[0], block[1, 7] = 0.5, 2.0
    assert prrlu(block, PivotThreshold(1.0, 1.0, 1, 2.0), 2).rows.tolist() == [1]


@pytest.mark.parametrize("shape", [(5, 5), (5, 9), (9, 5)])
def test_the_cap_may_be_met_but_not_passed(shape):
    block = np.random.default_rng(0).normal(size=shape)
    basis = prrlu(block, flat(1e-12, block), 5)
    np.testing.assert_allclose(basis.weights() @ block[basis.rows], block, atol=1e-12)
    assert basis.converged
    assert not prrlu(block, flat(1e-12, block), 4).converged


def test_zero_has_rank_zero():
    assert len(prrlu(np.zeros((3, 4)), PivotThreshold(0.0, 0.0, 1, 0.0), 5).rows) == 0


def test_multipliers_stay_small_where_the_sketch_of_a_panel_hides_large_rows():
    rng = np.random.default_rng(0)
    block = 1e-10 * rng.normal(size=(1500, 400))
    block[:100] = 0
    block[:100, ::64] = rng.normal(size=(100, 7))  # These columns fall on one of the sketch's.
    block[100:, ::64] *= 30
    basis = prrlu(block, PivotThreshold(1e-16, 0.0, 1, 5.0), 400)
    assert abs(basis.lower).max() < 100


@pytest.mark.parametrize("sign", [1, -1])
def test_panels_find_the_rank_of_a_block_whose_columns_repeat(sign):
    rng = np.random.default_rng(0)
    half = (rng.normal(size=(1500, 150)) * np.logspace(0, -9, 150)) @ rng.normal(size=(150, 256))
    block = np.hstack([half, sign * half])
    basis = prrlu(block, flat(1e-13, block), 400)
    assert len(basis.rows) == 150
    assert abs(basis.lower).max() < 10
    assert (
        abs(basis.refitted_weights() @ block[basis.rows] - block).max() < 1e-12 * abs(block).max()
    )


def to_mean_square(block, rms):
    rows, columns = (Side(np.zeros(n), np.full((2, n), 1 / n)) for n in block.shape)
    bounds = NormBounds(np.array([np.inf, np.inf, rms]), rows, columns, abs(block).max())
    return InterpolativeDecomposition(eliminate(*as_floats(block), bounds, np.inf))


@pytest.mark.parametrize("shape", [(90, 70), (1100, 500)])
@pytest.mark.parametrize("scale", [1e-200, 3.0, 1e200j])
@pytest.mark.parametrize("by_norms", [False, True])
def test_the_factors_are_in_the_units_of_the_block(shape, scale, by_norms):
    x, y = (np.linspace(0, 1, n) for n in shape)
    block, level = scale * np.sinc(60 * (x[:, None] - y)), 1e-4 * abs(scale)
    basis = to_mean_square(block, level) if by_norms else prrlu(block, Cutoff(atol=level))
    assert basis.converged
    assert 50 < basis.rank < 70
    left = (block - basis.lower @ basis.upper()) / abs(scale)
    np.testing.assert_allclose(basis.residual() / abs(scale), left, atol=1e-12)
    np.testing.assert_array_equal(basis.pivots(), basis.upper()[range(basis.rank), basis.columns])
    assert (np.mean(abs(left) ** 2) ** 0.5 if by_norms else abs(left).max()) <= 1e-4


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_refit_solves_the_least_squares_problem(dtype):
    block = random_array(np.random.default_rng(0), (40, 30), dtype)
    basis = prrlu(block, Cutoff(), 10)
    best = block @ np.linalg.pinv(block[basis.rows])
    np.testing.assert_allclose(basis.refitted_weights(), best, atol=1e-7)


def test_least_squares_weigh_the_columns():
    rng = np.random.default_rng(0)
    residual, upper = (random_array(rng, (height, 30), complex) for height in (40, 10))
    roots = rng.uniform(0.1, 1, 30)
    found = least_squares(*(m.view(float) for m in (residual, upper, upper * roots**2)), 2)
    best = (residual * roots) @ np.linalg.pinv(upper * roots)
    np.testing.assert_allclose(found.view(complex), best, atol=1e-7)


def test_a_faint_row_is_noise_only_beside_its_own_entries():
    block = np.array([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [1e-40, 0.0, 1e-40]])
    assert prrlu(block, Cutoff(rtol=1e-15)).rank == 1
    assert len(row_basis(block, np.zeros((2, 3)))[0]) == 2
