from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_disjoint, assert_identical, green, max_error
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt

MIDDLE = ptt.Interval(-np.pi, np.pi, points="middle")
SQUARE = [lambda x, y: (-x, y), lambda x, y: (y, x)]


def everywhere(f, grid):
    return f(*np.meshgrid(*map(grid.coords, grid.names), indexing="ij"))


@pytest.mark.slow
def test_eight_symmetries_save_most_evaluations():
    grid, f = ptt.Grid({"x": MIDDLE, "y": MIDDLE}, bits=12), green(0.02)
    F = ptt.interpolate(f, grid, rtol=1e-5, symmetries=SQUARE)
    assert 3 * F.report.evaluations < ptt.interpolate(f, grid, rtol=1e-5).report.evaluations
    assert max_error(F.to_dense(), everywhere(f, grid)) <= 1e-5
    assert_disjoint(F)


AXES = [
    MIDDLE,
    ptt.Interval(-2, 2, "ends"),
    range(-7, 8),
    ptt.Nodes(np.polynomial.hermite.hermgauss(12)[0]),
]


@settings(max_examples=10)
@given(
    st.sampled_from(AXES),
    st.sampled_from(["fused", "interleaved", "serial"]),
    st.sampled_from(["auto", None, 2, 5]),
    st.sampled_from(["auto", "greedy", ["y"]]),
)
def test_signs_and_conjugates_on_any_axis(axis, layout, cap, order):
    def f(x, y, n):
        return x * y * (x**2 - y**2) / (1 + x**2 + y**2 + 1j * (2 * n + 1))

    claims = [
        lambda x, y, n: (-y, x, n),
        ptt.Symmetry(lambda x, y, n: (y, x, n), sign=-1),
        ptt.Symmetry(lambda x, y, n: (x, y, -1 - n), conj=True),
    ]
    grid = ptt.Grid({"x": axis, "y": axis, "n": range(-2, 2)}, bits=4, layout=layout)
    F = ptt.interpolate(f, grid, rtol=1e-6, max_bond=cap, order=order, symmetries=claims)
    assert max_error(F.to_dense(), everywhere(f, grid)) <= 1e-6
    assert F.max_bond() <= cap if isinstance(cap, int) else cap or len(F) == 1
    assert_disjoint(F)


@pytest.mark.slow
def test_a_pivot_in_any_image_and_the_mean_beside_tall_peaks():
    grid, width = ptt.Grid(dict.fromkeys("xy", ptt.Interval(-1, 1, "middle")), bits=36), 1e-7

    def f(x, y):
        return 1 + np.exp(-((abs(x) - 0.3) ** 2 + (abs(y) - 0.6) ** 2) / width**2) / width**2

    mirrors = [lambda x, y: (-x, y), lambda x, y: (x, -y)]
    F = ptt.interpolate(f, grid, rtol=1e-4, symmetries=mirrors, pivots=[(0.3, 0.6)])
    assert F([0.3, -0.3], [[0.6], [-0.6]]) == pytest.approx(1e14, rel=1e-4)
    assert F.integrate() == pytest.approx(4 + 4 * np.pi, rel=1e-2)


def test_workers_and_checkpoints(tmp_path):
    grid, f = ptt.Grid({"x": MIDDLE, "y": MIDDLE}, bits=12), green(0.3)
    options = {"rtol": 1e-4, "max_bond": 16, "checkpoint": tmp_path}
    with ThreadPoolExecutor(2) as pool:
        first = ptt.interpolate(f, grid, symmetries=SQUARE, executor=pool, **options)
    again = ptt.interpolate(f, grid, symmetries=SQUARE, **options)
    assert_identical(again, first)
    assert again.report.evaluations < first.report.evaluations / 2
    with pytest.raises(ValueError, match="symmetries"):
        ptt.interpolate(f, grid, **options)


@pytest.mark.parametrize(
    ("f", "pivots"),
    [
        (lambda x, y: np.cos(x) + np.cos(y) + 1e-6 * x, None),
        (lambda x, y: 1 + np.exp(-1e12 * ((x - 1) ** 2 + y**2)), [(1, 0)]),
        (lambda x, y: 2 + np.sin(x) + 1e12 * np.exp(-1e12 * (x**2 + y**2)), [(0, 0)]),
    ],
    ids=["faint", "one peak", "the background of a peak"],
)
def test_a_false_symmetry_is_refused_with_a_point(f, pivots):
    with pytest.raises(
        ValueError, match=r"does not have symmetry 0: it is .* at x=.* and .* at x="
    ):
        ptt.interpolate(
            f, ptt.Grid({"x": MIDDLE, "y": MIDDLE}, bits=30), symmetries=SQUARE, pivots=pivots
        )


@pytest.mark.parametrize(
    ("axes", "claim", "message"),
    [
        (((-1, 1), (-1, 1)), SQUARE[0], r'Interval\(-1.0, 1.0, points="middle"\)'),
        ((range(-4, 4), (0, 1)), SQUARE[0], r"range\(-4, 5\), or the map -1 - x"),
        ((MIDDLE, (0, 1)), SQUARE[1], "the same axis"),
        ((MIDDLE, MIDDLE), lambda x, y: (x + y, y), "swap or mirror"),
        ((MIDDLE, MIDDLE), lambda x, y: (x, x), "uses one twice"),
        ((MIDDLE, MIDDLE), lambda x, y: (x + np.pi, y), "swap or mirror"),
        ((MIDDLE, MIDDLE), lambda x, y: (abs(x), y), "affine"),
    ],
)
@pytest.mark.parametrize("bits", [5, 60])
def test_maps_that_do_not_fit_the_grid(axes, claim, message, bits):
    with pytest.raises(ValueError, match=message):
        ptt.interpolate(
            np.hypot, ptt.Grid(dict(zip("xy", axes, strict=True)), bits=bits), symmetries=[claim]
        )
