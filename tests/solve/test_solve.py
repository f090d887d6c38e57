"""Solves against numpy, on grids that are small enough for it, by both routes."""

import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import assert_contract, assert_identical, dtypes, layouts, random_collection, rngs
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._linalg.extended_precision import UNIT_ROUNDOFFS, DoubleDouble, ozaki_product
from patchtt._patches.patched_tt import with_terms
from patchtt._solve import convergence, local, problem
from patchtt._solve.interfaces import SweepStatistics
from patchtt._util.routes import force_route
from patchtt.operators import diagonal, identity, laplacian

GRID = ptt.Grid({"x": (0, 1)}, bits=7)


def sweeps_only():
    return force_route("solve", "amen")


def without_terms(A):
    """The same cores, which only the general routes can solve."""
    return A._wrap(with_terms(A._tt, ()))


@pytest.fixture(params=["dense", "amen"])
def either(request):
    with force_route("solve", request.param):
        yield


def bump(grid=GRID):
    return ptt.interpolate(lambda x, *_: np.exp(-50 * (x - 0.3) ** 2) + x, grid)


def by_numpy(A, b):
    size = math.isqrt(math.prod(A.shape))
    return np.linalg.solve(A.to_dense().reshape(size, -1), b.to_dense().reshape(size, -1)).reshape(
        b.shape
    )


ONE, L, X = identity(GRID), laplacian(GRID), ptt.coordinate(GRID, "x")
OPERATORS = {
    "negative definite": lambda: L,
    "indefinite": lambda: L + 700 * ONE,
    "complex": lambda: L + (700 + 20j) * ONE,
    "convection": lambda: L + 5000 * (ONE.shift(x=1) - ONE),
    "variable coefficient": lambda: L * (1 + X * X),
    "permutation": lambda: ONE.roll(x=37),
    "antisymmetric": lambda: ONE.shift(x=1) - ONE.shift(x=-1),
    "changing sign": lambda: diagonal(X - 0.3337),
    "huge": lambda: 1e40 * L,
    "tiny": lambda: 1e-40 * L,
    "patched kernel": lambda: (
        ONE + ptt.interpolate(lambda x, y: np.exp(-abs(x - y) - x * y), ONE.grid, max_bond=6) / 50
    ),
}


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize("name", OPERATORS)
def test_kinds_of_operator(name):
    A, b = OPERATORS[name](), bump()
    x = ptt.solve(A, b)
    assert (x.grid, x.rtol, x.pointwise) == (b.grid, 1e-8, True)
    assert_contract(x, by_numpy(A, b), 1e-8, floor=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("either")
@settings(max_examples=15, suppress_health_check=list(HealthCheck))
@given(st.data(), rngs, dtypes, st.booleans(), st.sampled_from(["auto", None, 3]))
def test_systems_and_sides_in_any_layout(data, rng, dtype, pointwise, cap):
    n, s, t = (range(data.draw(st.sampled_from([1, 2, 6, 8]))) for _ in range(3))
    axes = {"s": s, "i": n, "j": n}
    A = random_collection(ptt.Grid(axes, layout=data.draw(layouts(axes))), rng, dtype)
    a = A.to_dense() / (2 * len(n) * abs(A.to_dense()).max() or 1) + np.eye(len(n))
    A = ptt.from_dense(a, A.grid, rtol=1e-13, max_bond=data.draw(st.sampled_from([None, 4])))
    rhs_axes = {"t": t, "i": n} | data.draw(st.sampled_from([{}, {"s": s}]))
    b = random_collection(ptt.Grid(rhs_axes, layout=data.draw(layouts(rhs_axes))), rng)
    x = ptt.solve(A, b, rows="i", cols=["j"], rtol=1e-5, pointwise=pointwise, max_bond=cap)
    assert x.grid.names == ("t", "i", "s")
    assert "s" not in rhs_axes or x.grid == b.grid
    exact = np.linalg.solve(A.to_dense(), b.to_dense().reshape(len(t), len(n), -1).T).T
    assert_contract(x, exact, 1e-5, cap)


@pytest.mark.usefixtures("either")
def test_quimb_objects():
    H = qtn.MPO_ham_heis(8) - qtn.MPO_identity(8) * (0.3j - 1)
    psi = qtn.MPS_neel_state(8, site_ind_id="s{}")
    exact = np.linalg.solve(H.to_dense(), psi.to_dense()).ravel()
    for A, b in ((H, psi), (ptt.from_quimb(H), psi)):
        x = ptt.solve(A, b)
        assert_contract(x, exact, 1e-8)
        assert x.to_mps().site_ind_id == "s{}"


def test_an_mpo_on_a_grid_and_an_operator_as_the_right_hand_side():
    b, mpo = bump(), L.to_mpo("x", "x'")
    assert_contract(ptt.solve(mpo, b), by_numpy(L, b), 1e-8, floor=1e-10)
    inverse = ptt.solve(L, ONE)
    assert_contract(inverse, np.linalg.inv(L.to_dense()), 1e-8, floor=1e-10)
    assert_contract(inverse.apply(b), by_numpy(L, b), 1e-7, floor=3e-8)


@pytest.mark.parametrize("shift", [0, 30j - 100])
def test_iterative_local_solves(shift):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=4)
    A, b = shift * identity(grid) - laplacian(grid), bump(grid)
    with sweeps_only(), mock.patch.object(local, "_MAX_DIRECT_SIZE", 20):
        assert_contract(ptt.solve(A, b, rtol=1e-6), by_numpy(A, b), 1e-6)


def test_the_sweeps_take_over_where_doubles_have_too_few_digits(caplog):
    grid = ptt.Grid({"n": range(100)})
    A = without_terms(2e-13 * identity(grid) - laplacian(grid, boundary="wrap"))
    with caplog.at_level("DEBUG", "patchtt.routes"):
        ptt.solve(A, ptt.from_dense(np.ones(100), grid, rtol=0), rtol=1e-4)
    assert [message for message in caplog.messages if message.startswith("solve: route")] == [
        "solve: route dense declined, since doubles have too few digits",
        "solve: route amen ran",
    ]


def spin_chain(sites, weight):
    """An indefinite operator whose inverse has no low rank, and a state of bond 4."""
    first, second = (qtn.MPS_rand_state(sites, 2, seed=seed) for seed in (1, 2))
    return ptt.from_quimb(qtn.MPO_ham_heis(sites)), ptt.from_quimb(first + weight * second)


@pytest.mark.parametrize(
    ("sites", "weight"),
    [(11, 0.1j), *(pytest.param(12, weight, marks=pytest.mark.slow) for weight in (0.1, 0.1j))],
)
def test_lapack_takes_over_from_costly_sweeps(caplog, sites, weight):
    H, x = spin_chain(sites, weight)
    b = H.apply(x)
    with caplog.at_level("DEBUG", "patchtt.routes"):
        assert_contract(ptt.solve(H, b), x.to_dense(), 1e-8, floor=1e-10)
    assert [message for message in caplog.messages if message.startswith("solve: route")] == [
        "solve: route amen declined, since the sweeps would cost more than a direct solver",
        "solve: route dense ran",
    ]


@pytest.mark.parametrize(
    ("is_definite", "inverse_norm", "sweeps"), [(True, 1e4, 3), (False, 2, 3), (False, 1e4, 6)]
)
def test_small_changes_need_confirming_on_an_indefinite_system(is_definite, inverse_norm, sweeps):
    """The changes have been below the goal since the second sweep, and so has the residual."""
    history, goal = convergence._History(is_multiscale=False, is_restart=False), np.full(2, 1e-8)
    is_met = []
    for change in (1, 2e-9, 2e-9, 1e-9, 1e-9, 1e-9):
        statistics = SweepStatistics(
            0, inverse_norm, 1, np.ones(2), np.full(2, change), np.full(2, 1e-9)
        )
        error = history.record(statistics, 0 * goal, goal, is_definite=is_definite)
        is_met.append(bool((error <= goal).all()))
    assert is_met.index(True) + 1 == sweeps


def test_a_dense_result_stands_if_the_sweeps_do_worse():
    grid = ptt.Grid({"n": range(100)})
    A = without_terms(2e-11 * identity(grid) - laplacian(grid, boundary="wrap"))
    with (
        mock.patch.object(local, "MAX_CONDITION", (1, 1, 1)),
        pytest.raises(ptt.ConvergenceError, match="conditioning") as failure,
    ):
        ptt.solve(A, ptt.from_dense(np.ones(100), grid, rtol=0))
    np.testing.assert_allclose(failure.value.partial.to_dense(), 1 / 2e-11, 1e-3)


def test_a_guess_saves_sweeps(caplog):
    A, b = OPERATORS["complex"](), bump()
    counts, x = [], None
    for _ in range(2):
        caplog.clear()
        with sweeps_only(), caplog.at_level("DEBUG", "patchtt"):
            x = ptt.solve(A, 1e30 * b, x0=x)
        counts.append(sum("sweep" in message for message in caplog.messages))
    assert counts[1] < counts[0]
    assert_contract(x, by_numpy(A, 1e30 * b), 1e-8, floor=1e-10)


SINGULAR = {
    "periodic": lambda: laplacian(GRID, boundary="wrap"),
    "one zero": lambda: diagonal(X),
    "nilpotent": lambda: ONE.shift(x=1),
    "smooth kernel": lambda: ptt.interpolate(lambda x, y: np.exp(x * y), ONE.grid),
    "zero": lambda: 0 * ONE,
}


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize("name", SINGULAR)
def test_singular_systems_raise(name):
    with pytest.raises(ptt.ConvergenceError, match="singular") as failure:
        ptt.solve(SINGULAR[name](), bump())
    assert not failure.value.partial.report.converged


@pytest.mark.usefixtures("either")
def test_a_singular_system_with_solutions_carries_one():
    A = laplacian(GRID, boundary="wrap")
    b = ptt.interpolate(lambda x: np.sin(2 * np.pi * x), GRID, rtol=1e-12)
    with pytest.raises(ptt.ConvergenceError, match="singular") as failure:
        ptt.solve(A, b, rtol=1e-6)
    exact = -b.to_dense() / (256 * np.sin(np.pi / 128)) ** 2
    np.testing.assert_allclose(failure.value.partial.to_dense(), exact, atol=1e-6)


def test_one_singular_system_among_many():
    a = np.eye(2) * np.array([1, 2, 0, 4])[:, None, None]
    b = ptt.from_dense([1, 2], ptt.Grid({"x1": range(2)}))
    with pytest.raises(ptt.ConvergenceError, match="singular") as failure:
        ptt.solve(ptt.from_dense(a), b, rows="x1", cols="x2")
    np.testing.assert_allclose(failure.value.partial.isel(x0=3).to_dense(), [0.25, 0.5])


def test_a_truncated_operator_that_the_system_magnifies():
    noise = 1 + 1e-4 * np.random.default_rng(0).normal(size=L.shape)
    A = ptt.from_dense(L.to_dense() * noise, L.grid, rtol=1e-3)
    with pytest.warns(ptt.AccuracyWarning, match="the operator is known only to"):
        ptt.solve(A, bump(), rtol=1e-6)


def test_zero_and_single_precision():
    assert len(ptt.solve(L, 0 * bump())) == 0
    A, b = (operand.astype("float32") for operand in (ONE + diagonal(X), bump()))
    x = ptt.solve(A, b, rtol=1e-4)
    assert x.dtype == np.float32
    assert_contract(x, b.to_dense() / (1 + GRID.coords("x")), 1e-4)


def test_tasks_on_an_executor_and_from_a_checkpoint(tmp_path, attempts):
    grid = ptt.Grid({"w": (1, 2)}, bits=5)
    A, b = L - ptt.coordinate(grid, "w") * ONE, bump()
    options = {"rows": "x", "cols": "x'", "checkpoint": tmp_path / "solve"}
    attempts()
    small = mock.patch.object(problem, "_MAX_ENTRIES_PER_TASK", 2**17)
    with small, ThreadPoolExecutor(2) as pool:
        x = ptt.solve(A, b, executor=pool, **options)
        first = attempts()
        assert_identical(ptt.solve(A, b, **options), x)
        assert attempts() == first - len(x)
    exact = np.linalg.solve(
        L.to_dense() - grid.coords("w")[:, None, None] * np.eye(128), b.to_dense()
    )
    assert len(x) == 8
    assert_contract(x, exact.T, 1e-8, floor=1e-10)
    with pytest.raises(ValueError, match="differs in its operands"):
        ptt.solve(A, 2 * b, **options)


def test_bad_input():
    b, wide = bump(), ptt.from_dense(np.ones((4, 8)))
    cases = [
        (TypeError, "A must be a PatchCollection", (np.eye(4), b), {}),
        (TypeError, "must be an operator", (b.to_mps(), b), {}),
        (TypeError, "named together", (L, b), {"rows": "x"}),
        (TypeError, "x0 is complex", (L, b), {"x0": 1j * b}),
        (ValueError, "x0 has the variables", (L, b), {"x0": b.rename(x="y")}),
        (ValueError, "unknown variable 'y'", (L, b), {"rows": "y", "cols": "x'"}),
        (ValueError, "needs the rows", (L, b.rename(x="y")), {"rows": "x", "cols": "x'"}),
        (ValueError, "square", (wide, b), {}),
        (ValueError, "name them", (b, b), {}),
        (ValueError, "64 points", (L, b.resample(x=6)), {}),
        (ValueError, "acts on sites", (qtn.MPO_identity(3), b), {}),
    ]
    for kind, message, arguments, options in cases:
        with pytest.raises(kind, match=message):
            ptt.solve(*arguments, **options)


@given(rngs, st.sampled_from([1, 2]), st.integers(1, 200))
@settings(max_examples=10)
def test_ozaki_products_against_whole_numbers(rng, slices, inner):
    a, b = (rng.integers(-(2**52), 2**52, shape) for shape in ((3, inner), (inner, 2)))
    scales = 2.0 ** rng.integers(-80, 80, inner)
    high, low = ozaki_product(
        DoubleDouble(a * scales), DoubleDouble(b / scales[:, None] * 1j), slices
    )
    whole = np.vectorize(int, otypes=[object])
    error = whole(high.imag) + whole(low.imag) - a.astype(object) @ b.astype(object)
    assert abs(error).max() <= 8 * UNIT_ROUNDOFFS[slices] * 2**104 * inner


@pytest.mark.parametrize(("shift", "rtol"), [(2e-9, 1e-8), (2e-13, 1e-4), (3.3e-8, 1e-9)])
def test_a_shift_that_is_rounded_alike_all_along_the_diagonal(shift, rtol):
    grid = ptt.Grid({"n": range(100)})
    A = shift * identity(grid) - laplacian(grid, boundary="wrap")
    x = ptt.solve(A, ptt.from_dense(np.ones(100), grid, rtol=0), rtol=rtol)
    np.testing.assert_allclose(x.to_dense(), 1 / shift, rtol)
