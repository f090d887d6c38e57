import math

import numpy as np
import pytest
from helpers import ZONE, max_error

import patchtt as ptt


def matrix(x, y):
    z, hop, mass = 0.6 + 0.2j, 1 + np.exp(1j * x) + np.exp(1j * y), 0.3 * np.sin(x)
    entries = np.stack([z + mass, hop, hop.conj(), z - mass], -1).reshape(-1, 2, 2)
    return entries / (z * z - mass**2 - abs(hop) ** 2)[:, None, None]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_bond": 30}, {"expensive": True}, {"order": ["ky"]}])
def test_a_matrix_at_each_point(options):
    grid, calls = ptt.Grid(ZONE, bits=14), []
    F = ptt.interpolate(
        lambda *k: calls.append(len(k[0])) or matrix(*k),
        grid,
        rtol=1e-4,
        outputs=("a", "b"),
        **options,
    )
    assert (F.grid.names, F.shape[2:]) == (("kx", "ky", "a", "b"), (2, 2))
    assert F.report.evaluations == sum(calls)
    x, y = np.random.default_rng(0).choice(grid.coords("kx"), (2, 3000))
    assert (
        max_error(F(x[:, None, None], y[:, None, None], [[0], [1]], [0, 1]), matrix(x, y)) <= 1e-4
    )


def test_one_call_serves_all_components():
    grid = ptt.Grid({"n": range(1000)})
    F = ptt.interpolate(lambda n: np.cos(n[:, None] / np.arange(1, 101)), grid, outputs="k")
    assert F.report.evaluations < 20_000
    assert max_error(F.to_dense(), np.cos(np.arange(1000)[:, None] / np.arange(1, 101))) <= 1e-8


def test_the_points_may_come_last_or_one_by_one():
    grid = ptt.Grid({"x": (0, 1)}, bits=5)
    exact = np.array([[[1, x, 0], [2, x * x, math.sin(x)]] for x in grid.coords("x")])
    last = ptt.interpolate(
        lambda x: [[x**0, x, 0 * x], [2 + 0 * x, x * x, np.sin(x)]], grid, outputs=["a", "b"]
    )
    with pytest.warns(UserWarning, match="point by point"):
        single = ptt.interpolate(
            lambda x: [[1, x, 0], [2, x * x, math.sin(x)]], grid, outputs=["a", "b"]
        )
    assert max(max_error(F.to_dense(), exact) for F in (last, single)) <= 1e-8


def test_a_pivot_and_a_symmetry_hold_for_each_component():
    def f(x):
        return np.column_stack([np.cos(x), np.exp(-1e18 * (abs(x) - 0.3) ** 2)])

    grid = ptt.Grid({"x": ptt.Interval(-1, 1, "middle")}, bits=45)
    F = ptt.interpolate(f, grid, rtol=1e-5, outputs="a", pivots=[0.3], symmetries=[lambda x: -x])
    assert F([0.3, -0.3], 1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("outputs", "error", "message"),
    [
        ((), ValueError, "name its axes in outputs"),
        (("a",), ValueError, r"returns the shape \(2, 2\)"),
        (("a", "kx"), ValueError, "must differ"),
        ((2, 2), TypeError, "must be names"),
    ],
)
def test_bad_outputs(outputs, error, message):
    with pytest.raises(error, match=message):
        ptt.interpolate(matrix, ptt.Grid(ZONE, bits=4), outputs=outputs)
