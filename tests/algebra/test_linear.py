"""Sums, compression, slices and layouts."""

import operator

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import (
    LAYOUTS,
    ZONE,
    assert_contract,
    caps,
    collections,
    dense_on,
    dtypes,
    frobenius_error,
    green,
    grids,
    layouts,
    operand_pairs,
    random_array,
    random_collection,
    rngs,
    rtols,
    sample,
    scales,
)
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt


@pytest.fixture(scope="module")
def G():
    return ptt.interpolate(green(0.1), ptt.Grid(ZONE, bits=8), rtol=1e-6, max_bond=30)


@given(rtols.flatmap(operand_pairs), st.sampled_from([operator.add, operator.sub]))
def test_sums(pair, op):
    F, G = pair
    before = F.to_dense(), G.to_dense()
    result = op(F, G)
    names = result.grid.names
    assert names == (*F.grid.names, *(n for n in G.grid.names if n not in F.grid.names))
    assert_contract(result, op(dense_on(F, names), dense_on(G, names)), F.rtol)
    np.testing.assert_array_equal(F.to_dense(), before[0])
    np.testing.assert_array_equal(G.to_dense(), before[1])


@given(operand_pairs(rtol=0.3), rtols, caps)
def test_a_sum_with_options(pair, rtol, cap):
    result = ptt.add(*pair, rtol=rtol, max_bond=cap)
    assert_contract(result, sum(dense_on(F, result.grid.names) for F in pair), rtol, cap)
    assert result.rtol == rtol


@given(collections(rtol=1e-3), st.sampled_from([3, -0.5, 2j, np.float32(2), np.array(4.0), True]))
def test_scalars(F, c):
    dense = F.to_dense()
    for result, exact in [(c * F, c * dense), (F / c, dense / c), (-F, -dense)]:
        assert frobenius_error(result.to_dense(), exact) < 1e-14
    assert_contract(F + c, dense + c, 1e-3)
    assert_contract(c - F, c - dense, 1e-3)
    assert len(F * 0) == len(np.float64(0) * F) == 0


@given(collections(rtol=1e-3))
def test_parts_of_complex_numbers(F):
    dense = F.to_dense()
    np.testing.assert_array_equal(F.conj().to_dense(), dense.conj())
    assert_contract(F.real, dense.real, 1e-3)
    assert_contract(F.imag, dense.imag, 1e-3)
    assert F.real.dtype == F.imag.dtype == float


@given(collections())
def test_cancellation_leaves_no_noise(F):
    assert len(F - F) == 0
    assert len((F * F.conj()).imag) == 0


def test_a_small_difference_is_resolved(G):
    tiny = ptt.interpolate(lambda kx, ky: 1e-7 * np.cos(kx), G.grid)
    exact = G.compress(rtol=0)
    difference = (exact + tiny.compress(rtol=0)) - exact
    assert frobenius_error(difference.to_dense(), tiny.to_dense()) < 1e-5


def test_a_long_sum_of_patched_terms_that_nearly_cancel():
    grid, x = ptt.Grid({"x": (0, 1)}, bits=14), np.arange(2**14) / 2**14
    wave = ptt.interpolate(lambda x: np.sin(40 * x * x), grid, max_bond=4)
    terms = [(k * wave).compress(rtol=1e-2, pointwise=False, max_bond=3) for k in (1, 2, 4, -8)]
    rest = np.exp(x) * 1e-5 - sum(term.to_dense() for term in terms)
    terms.append(ptt.from_dense(rest, grid, rtol=1e-12))
    total = sum(terms[1:], terms[0])
    assert abs(total.to_dense() / np.exp(x) - 1e-5).max() < 1e-6


def test_zero_plus_a_train_keeps_its_bond():
    F = ptt.from_quimb(qtn.MPS_rand_state(12, 10, dtype=complex, seed=0))
    assert (0 * F + F).max_bond() == (F + F).max_bond() == sum([F, F, F]).max_bond() == 10


def test_one_site_operators():
    A = ptt.from_quimb(qtn.MatrixProductOperator([np.ones((2, 2))]))
    np.testing.assert_allclose((A + -3 * A).to_dense(), np.full((2, 2), -2))
    assert type((A + A)[0]) is qtn.MatrixProductOperator


def test_states_with_different_exponents_and_ids():
    a = 1e3 * qtn.MPS_rand_state(6, 3, seed=0)
    b = qtn.MPS_rand_state(6, 4, site_ind_id="s{}", seed=1)
    exact = (a.to_dense() + b.to_dense()).ravel()
    a.equalize_norms_(1.0)
    b.permute_arrays("prl")
    assert_contract(ptt.from_quimb(a) + b, exact, 0)


def test_the_looser_tolerance_rules(G):
    loose = G.compress(rtol=1e-2)
    assert 1e-3 < (G + loose).report.error <= 1e-2
    assert 1e-7 < (G + G).report.error <= 1e-6


@given(grids(), rngs, dtypes, scales, rtols, caps)
def test_from_dense(grid, rng, dtype, scale, rtol, max_bond):
    smooth = 1 / (1 + np.indices(grid.shape).sum(axis=0))
    array = (smooth + 1e-3 * random_array(rng, grid.shape, dtype)) * scale
    F = ptt.from_dense(array, grid, rtol=rtol, max_bond=max_bond)
    exact, array[...] = array.copy(), 0
    assert_contract(F, exact, rtol, max_bond)


@pytest.mark.parametrize(
    "array",
    [
        [1, 2, 3],
        [[True]],
        np.arange(210).reshape(5, 6, 7).T,
        np.ones((2,) * 12, np.float32),
        np.zeros((4, 4)),
    ],
)
def test_from_dense_takes_arrays_as_they_come(array):
    F = ptt.from_dense(array)
    assert F.dtype == (np.float32 if np.asarray(array).dtype == np.float32 else float)
    np.testing.assert_allclose(F.to_dense(), array, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, np.nan],), ValueError, "NaN"),
        ((3.0,), ValueError, "needs an axis"),
        (([],), ValueError, "needs an axis and an entry"),
        ((["a"],), TypeError, "must be numbers"),
        ((np.ones(3), ptt.Grid({"i": range(4)})), ValueError, r"shape \(3,\), but the grid \(4,\)"),
    ],
)
def test_bad_arrays(arguments, error, message):
    with pytest.raises(error, match=message):
        ptt.from_dense(*arguments)


def test_the_budget_is_spent_once():
    vector = np.zeros(8)
    vector[[0b000, 0b110, 0b011]] = 1, 0.009**0.5, 0.009**0.5
    assert_contract(ptt.from_dense(vector, rtol=0.1), vector, 0.1)


def test_small_regions_get_no_needless_accuracy():
    rng = np.random.default_rng(0)
    array = np.r_[rng.normal(size=64), 1e-9 * rng.normal(size=4032)]
    F = ptt.from_dense(array, rtol=1e-6, max_bond=2)
    assert_contract(F, array, 1e-6, 2)
    assert F.num_params < 300


@given(collections(), rtols, caps, st.data())
def test_compress(F, rtol, max_bond, data):
    order = data.draw(st.sampled_from(["auto", "sequential", list(F.grid.names[::-1])]))
    assert_contract(
        F.compress(rtol=rtol, max_bond=max_bond, order=order), F.to_dense(), rtol, max_bond
    )


@pytest.mark.slow
def test_compress_patches_anew(G):
    by_rows = G.compress(max_bond=25, order=["ky"])
    assert len(by_rows) > 1 and {name for p in by_rows.projectors for name, _ in p} == {"ky"}
    assert_contract(by_rows, G.to_dense(), 1e-6, 25)


def test_compress_patches_a_quimb_operator(G):
    mpo = G.to_mpo("kx", "ky")
    A = ptt.from_quimb(mpo).compress(rtol=1e-5, max_bond=20, order=["b"])
    assert len(A) > 1 and type(A[0]) is qtn.MatrixProductOperator
    assert frobenius_error(sum(patch.to_dense() for patch in A), mpo.to_dense()) <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-40, 1e40])
def test_scale_changes_neither_patches_nor_ranks(G, factor):
    def shapes(F):
        results = [F.compress(rtol=1e-4, max_bond=12), F * F, F + F.conj(), F @ F.rename(kx="q")]
        return [(R.projectors, [patch.bond_sizes() for patch in R]) for R in results]

    assert shapes(G * factor) == shapes(G)


@given(collections(rtol=1e-3))
def test_merge(F):
    merged = F.merge()
    assert_contract(merged, F.to_dense(), 1e-3)
    assert merged.num_params <= F.num_params


@pytest.mark.slow
def test_merge_undoes_overpatching():
    F = ptt.interpolate(lambda x: np.cos(40 * x), ptt.Grid({"x": (0, 1)}, bits=9), max_bond=1)
    assert len(F) > 100 and len(F.merge()) == len(F.compress()) == 1


@given(rtols.flatmap(lambda rtol: collections(rtol=rtol)), st.data())
def test_relayout(F, data):
    axes = {name: range(length) for name, length in zip(F.grid.names, F.grid.shape, strict=True)}
    layout = data.draw(layouts(axes))
    moved = F.relayout(layout)
    assert moved.grid == ptt.Grid(axes, layout=layout)
    assert_contract(moved, F.to_dense(), F.rtol)


def test_relayout_finds_the_new_ranks():
    grid = ptt.Grid(ZONE, bits=20, layout="interleaved")
    F = ptt.interpolate(lambda x, y: np.sin(x) * np.cos(3 * y), grid).relayout("serial")
    assert F.max_bond() == 2 and F(0.3, 0.4) == pytest.approx(np.sin(0.3) * np.cos(1.2), abs=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(8, 8), (16, 4), (3, 12)])
def test_to_mpo(layout, shape):
    grid = ptt.Grid({"i": range(shape[0]), "j": range(shape[1])}, layout=layout)
    for seed in range(4):
        F = random_collection(grid, np.random.default_rng(seed), complex)
        assert frobenius_error(F.to_mpo("i", "j").to_dense(), F.to_dense()) < 1e-12
        assert frobenius_error(F.to_mpo(["j"], ["i"], rtol=0.1).to_dense(), F.to_dense().T) <= 0.1


@given(collections(), st.data())
def test_slices(F, data):
    names = data.draw(st.lists(st.sampled_from(F.grid.names), min_size=1, unique=True))
    shape = dict(zip(F.grid.names, F.grid.shape, strict=True))
    chosen = {name: data.draw(st.integers(0, shape[name] - 1)) for name in names}
    exact = F.to_dense()[tuple(chosen.get(name, slice(None)) for name in shape)]
    result = F.isel(**chosen)
    assert frobenius_error(result if exact.ndim == 0 else result.to_dense(), exact) < 1e-12


def test_sel_and_rename(G):
    line = G.sel(ky=0.0)
    assert line.grid.names == ("kx",)
    assert abs(line.to_dense() - sample(green(0.1), ZONE, 8)[:, 128]).max() < 1e-5
    swapped = G.rename(kx="ky", ky="kx")
    assert swapped(kx=0.3, ky=-2.0) == G(kx=-2.0, ky=0.3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda G: G.rename(kx="ky"), ValueError, "same name"),
        (lambda G: G.rename(q="p"), ValueError, "unknown variable 'q'"),
        (lambda G: G.rename(kx=3), TypeError, "strings"),
        (lambda G: G.sel(kx=4), ValueError, "out of range"),
        (lambda G: G.sel(kx=slice(3)), TypeError, "one value"),
        (lambda G: G.relayout(["kx"]), ValueError, "omits"),
        (lambda G: G.to_mpo("kx", "kx"), ValueError, "once"),
        (lambda G: G.compress(max_bond=0), ValueError, "max_bond"),
        (lambda G: G.astype(float), ValueError, "imaginary"),
        (lambda G: G.astype(int), ValueError, "dtype must be one of"),
        (lambda G: (G * 1e60).astype("complex64"), ValueError, "overflow"),
        (lambda G: G * np.nan, ValueError, "not finite"),
        (lambda G: G / 0, ZeroDivisionError, "zero"),
        (lambda G: G + np.ones(3), TypeError, None),
        (lambda G: G - "a", TypeError, "unsupported operand"),
    ],
)
def test_bad_calls(G, call, error, message):
    with np.errstate(over="ignore"), pytest.raises(error, match=message):
        call(G)


def test_an_absolute_tolerance_does_not_loosen_operators(G):
    faint = ptt.interpolate(lambda kx, ky: 1e-6 * np.cos(kx), G.grid, atol=1e-3)
    assert_contract(G + faint, G.to_dense() + faint.to_dense(), 1e-6)
