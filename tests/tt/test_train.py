import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import dtypes, frobenius_error, random_array, rngs, scales
from hypothesis import given
from hypothesis import strategies as st

from patchtt._linalg.dense import qr, qr_triangle, svd
from patchtt._search.walks import walk
from patchtt._tt.cores import add, fuse, max_bond, to_dense
from patchtt._tt.evaluate import evaluate, left_products
from patchtt._tt.rounding import norm, truncate


def random_train(rng, dims, bond, dtype=float, decay=1.0):
    bonds = [1, *[bond] * (len(dims) - 1), 1]
    shapes = zip(bonds, dims, bonds[1:], strict=False)
    return [random_array(rng, shape, dtype) * decay ** np.arange(shape[2]) for shape in shapes]


def dense(cores):
    result = cores[0]
    for core in cores[1:]:
        result = np.tensordot(result, core, 1)
    return result[0, ..., 0]


dims = st.lists(st.integers(1, 4), min_size=1, max_size=6)


@given(rngs, dims, st.sampled_from([1, 5, 30]), dtypes, st.sampled_from([0, 1, 50, 6000]))
def test_evaluate(rng, dims, bond, dtype, count):
    cores = random_train(rng, dims, bond, dtype)
    indices = np.array([rng.integers(dim, size=count) for dim in dims])
    exact = dense(cores)
    error = abs(evaluate(cores, indices) - exact[tuple(indices)])
    assert (error <= 1e-11 * abs(exact).max()).all()


@pytest.mark.parametrize("dims", [[2] * 18, [4] * 4 + [2] * 10, [3, 5, 2, 7, 1, 2, 3, 4, 2, 17, 3]])
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_many_points_on_a_long_train_keep_their_type(dims, dtype):
    rng = np.random.default_rng(0)
    cores = [core.astype(dtype) for core in random_train(rng, dims, 24, dtype)]
    exact = dense(cores)
    for count in (300, 9000, 20_000):
        indices = np.array([rng.integers(dim, size=count) for dim in dims])
        given = indices.copy()
        values = evaluate(cores, indices)
        assert values.dtype == dtype
        error = abs(values - exact[tuple(given)]).max()
        assert error <= 100 * np.finfo(dtype).eps * abs(exact).max()


@pytest.mark.parametrize("factor", [1, 1e-190, 1e190])
@pytest.mark.parametrize("start", range(15, 19))
def test_sites_between_the_ends_are_fused_only_within_range(factor, start):
    rng = np.random.default_rng(0)
    cores = random_train(rng, [2] * 40, 24)
    uneven = list(cores)
    for site, power in enumerate([-1, 1, 1, -1], start):
        uneven[site] = cores[site] * factor**power
    indices = rng.integers(2, size=(40, 20_000))
    exact = left_products(cores, indices)[:, 0]
    assert abs(evaluate(uneven, indices) - exact).max() < 1e-12 * abs(exact).max()


@given(rngs, dims, dtypes, st.sampled_from([1, 7, 400]))
def test_left_products_of_a_whole_train_are_its_values(rng, dims, dtype, count):
    cores = random_train(rng, dims, 4, dtype)
    indices = np.array([rng.integers(dim, size=count) for dim in dims])
    indices[rng.random(len(dims)) < 0.3] = 0
    exact = dense(cores)
    error = abs(left_products(cores, indices)[:, 0] - exact[tuple(indices)])
    assert (error <= 1e-11 * abs(exact).max()).all()


@given(rngs, dims, dtypes, scales, st.sampled_from([0.3, 1e-2, 1e-6]))
def test_truncation_reports_its_error_and_keeps_the_budget(rng, dims, dtype, scale, rtol):
    cores = random_train(rng, dims, 6, dtype, decay=0.1)
    cores[0] *= scale
    exact = dense(cores).ravel()
    assert norm(cores) == pytest.approx(np.linalg.norm(exact), rel=1e-12, abs=0)
    rounded = truncate(cores, rtol * norm(cores), 0.0)
    error = frobenius_error(to_dense(rounded.cores), exact)
    assert error <= rtol
    assert rounded.error / norm(cores) == pytest.approx(error, abs=1e-13)


def test_the_budget_is_spent_once_over_all_bonds():
    vector = np.zeros(8)
    vector[[0b000, 0b110, 0b011]] = 1, 0.009**0.5, 0.009**0.5
    mps = qtn.MatrixProductState.from_dense(vector, cutoff=0.0)
    mps.permute_arrays("lpr")
    cores = [mps[0].data[None], mps[1].data, mps[2].data[..., None]]
    assert frobenius_error(to_dense(truncate(cores, 0.1 * norm(cores), 0).cores), vector) <= 0.1


def test_a_doubled_train_keeps_its_bond():
    cores = random_train(np.random.default_rng(0), [3] * 8, 10, complex)
    rounded = truncate(add([cores, cores]), 0.0, 1e-14 * norm(cores))
    assert max_bond(rounded.cores) == 10
    assert frobenius_error(to_dense(rounded.cores), 2 * dense(cores).ravel()) < 1e-13


def test_svd_falls_back_to_the_slower_driver(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    matrix = np.random.default_rng(0).normal(size=(5, 3))
    u, s, vh = svd(matrix)
    np.testing.assert_allclose(u * s @ vh, matrix)


def test_walkers_find_isolated_points():
    rng = np.random.default_rng(0)
    spikes = rng.integers(2, size=(3, 40))
    cores = add([[np.eye(2)[bit].reshape(1, 2, 1) for bit in spike] for spike in spikes])
    indices = np.zeros((40, 100), dtype=np.int64)
    walk(cores, indices, np.zeros(100, dtype=np.int64), rng.random(100), rng)
    assert set(map(tuple, indices.T)) == set(map(tuple, spikes))


@given(rngs, dtypes, st.integers(1, 6))
def test_partial_products_are_rows_of_the_fused_cores(rng, dtype, cut):
    prefixes = rng.integers(3, size=(6, 40))
    for cores in (random_train(rng, [3] * 7, bond, dtype) for bond in (30, 2)):
        found = left_products(cores[:cut], prefixes[:cut])
        table = fuse(cores[:cut])[0]
        exact = table[np.ravel_multi_index(prefixes[:cut], [3] * cut)]
        np.testing.assert_allclose(found, exact, atol=1e-12 * abs(table).max())


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (5, 9), (64, 64), (65, 64)])
def test_small_and_large_matrices_get_the_decompositions_of_numpy(dtype, shape):
    matrix = random_array(np.random.default_rng(0), shape, dtype)
    original = matrix.copy()
    for found, expected in zip(qr(matrix), np.linalg.qr(matrix), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
    np.testing.assert_allclose(qr_triangle(matrix), np.linalg.qr(matrix, "r"), atol=1e-11)
    u, s, vh = svd(matrix)
    np.testing.assert_allclose(s, np.linalg.svd(matrix, compute_uv=False), atol=1e-12)
    np.testing.assert_allclose(u * s @ vh, matrix, atol=1e-12)
    np.testing.assert_array_equal(matrix, original)
