"""Guards against `elementwise` missing a feature that none of its operands has alone.

A minimum, a quotient or a threshold makes a new peak where the ridges of two operands cross, or
cuts islands off their summits. No pivot of an operand need lie there.
"""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt

LENGTH = 2**20


def ridges(grid, name, centres, heights, width):
    def f(*positions):
        steps = (positions[grid.names.index(name)][:, None] - np.array(centres)) / width
        return 1 + np.exp(-(steps**2)) @ heights

    return ptt.interpolate(f, grid, rtol=1e-5, pivots=[(c,) * len(grid.names) for c in centres])


def assert_right_around(result, exact, centres, width, rng):
    centres = np.repeat(np.transpose(list(itertools.product(*centres))), 100, axis=1)
    steps = np.rint(rng.normal(size=centres.shape) * width).astype(int)
    points = np.clip(centres + steps, 0, LENGTH - 1)
    values = exact(*points)
    assert abs(result.at(*points) - values).max() <= 1e-5 * max(abs(values).max(), 1)


@settings(max_examples=6)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["fused", "interleaved", "serial"]),
    st.sampled_from([np.divide, np.power, np.minimum, np.maximum]),
    st.integers(1, 3),
)
def test_ridges_of_two_operands(seed, layout, fn, count):
    rng, grid = (
        np.random.default_rng(seed),
        ptt.Grid(dict.fromkeys("xy", range(LENGTH)), layout=layout),
    )
    centres = rng.integers(LENGTH, size=(2, count))
    heights = rng.uniform(0.2, 0.45, (2, count)) * rng.choice([-1, 1], (2, count))
    F, G = (ridges(grid, *line, 2.0) for line in zip("xy", centres, heights, strict=True))
    assert_right_around(fn(F, G), lambda *p: fn(F.at(*p), G.at(*p)), centres, 2.0, rng)


def test_a_crossing_whose_neighbour_in_its_cell_shows_nothing():
    rng, grid = np.random.default_rng(2), ptt.Grid(dict.fromkeys("xy", range(LENGTH)))
    centres, heights = (
        rng.integers(LENGTH, size=(2, 3)),
        [[-0.22, 0.35, -0.38], [0.25, -0.21, -0.27]],
    )
    F, G = (ridges(grid, *line, 3.0) for line in zip("xy", centres, heights, strict=True))
    assert_right_around(
        np.maximum(F, G), lambda *p: np.maximum(F.at(*p), G.at(*p)), centres, 3.0, rng
    )


@pytest.mark.parametrize("layout", ["fused", "serial"])
@pytest.mark.parametrize("background", [0, 1])
def test_a_function_that_is_flat_but_where_three_planes_meet(layout, background):
    grid = ptt.Grid(dict.fromkeys("xyz", range(LENGTH)), layout=layout)
    centre = 123457, 987001, 500003
    planes = [ridges(grid, name, [c], [0.3], 0.01) for name, c in zip("xyz", centre, strict=True)]
    for fn, operands in (
        (lambda *line: background + 1.0 * (sum(line) > 3.8), planes),
        (lambda total: background + 1.0 * (total > 3.8), [sum(planes)]),
    ):
        result = ptt.elementwise(fn, *operands)
        assert result.at(*centre) == pytest.approx(background + 1)
        assert result.at(centre[0] + 1, *centre[1:]) == pytest.approx(background, abs=1e-5)


def test_operands_on_different_variables():
    a, b = (
        ridges(ptt.Grid({name: range(LENGTH)}), name, [centre], [height], 3.0)
        for name, centre, height in (("x", 314573, 0.4), ("y", 629146, 0.3))
    )
    assert np.minimum(a, b).at(314573, 629146) == pytest.approx(1.3)


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_window_and_a_comb_in_one_variable(pointwise):
    grid, both = ptt.Grid({"n": range(2**24)}), (1234 << 12) + 777
    F, G = (
        ptt.interpolate(f, grid, rtol=1e-6, pivots=[(both,)])
        for f in (lambda n: 1 + 0.4 * (n >> 12 == 1234), lambda n: 1 + 0.3 * (n % 2**12 == 777))
    )
    assert ptt.elementwise(np.minimum, F, G, pointwise=pointwise).at(both) == pytest.approx(1.3)


@pytest.mark.parametrize("height", [1e-4, 1e-6])
def test_faint_ridges_under_a_minimum(height):
    grid, point = ptt.Grid(dict.fromkeys("xy", range(2**14))), (13295, 1403)
    F, G = (
        ptt.interpolate(
            lambda *p, k=k: 1 + height * (p[k] == point[k]), grid, rtol=1e-8, pivots=[point]
        )
        for k in (0, 1)
    )
    assert np.minimum(F, G).at(*point) == pytest.approx(1 + height, abs=1e-8)


def test_every_corner_of_six_planes():
    grid, centres = (
        ptt.Grid(dict.fromkeys("xyz", range(4096))),
        [[3430, 1071], [447, 1222], [1694, 3335]],
    )
    planes = [ridges(grid, *plane, [0.4, 0.4], 0.01) for plane in zip("xyz", centres, strict=True)]
    corners = np.transpose(list(itertools.product(*centres)))
    least = ptt.elementwise(lambda *plane: np.min(plane, axis=0), *planes)
    np.testing.assert_allclose(least.at(*corners), 1.4, rtol=1e-5)
    np.testing.assert_allclose(np.maximum(sum(planes), 4).at(*corners), 4.2, rtol=1e-5)


def test_a_threshold_that_only_the_very_top_of_a_crossing_passes():
    grid, rng = ptt.Grid(dict.fromkeys("xy", range(2**16))), np.random.default_rng(1)
    (a, b), heights = rng.integers(100, 2**16 - 100, (2, 12)), rng.uniform(0.7, 1, 12)

    def on_wave(u, centres, phase):
        ridges = heights * np.exp(-(((u[:, None] - centres) / 1.5) ** 2))
        return ridges.sum(axis=1) + np.cos(phase / 2**16) / 20

    F = ptt.interpolate(
        lambda x, y: on_wave(x, a, 200 * x + 90 * y), grid, rtol=1e-6, pivots=[(u, 5) for u in a]
    )
    G = ptt.interpolate(
        lambda x, y: on_wave(y, b, 70 * x - 310 * y), grid, rtol=1e-6, pivots=[(5, u) for u in b]
    )
    total = F + G
    tops = np.maximum(total.at(a[:, None], b), 1.3)
    result = np.maximum(total, 1.3).at(a[:, None], b)
    np.testing.assert_allclose(result, tops, rtol=0, atol=1e-6 * tops.max())


@pytest.mark.parametrize(
    ("layout", "factor", "fn"),
    [
        ("fused", 1, lambda g, _: np.maximum(g, 0.9998)),
        ("serial", 1, lambda g, _: np.maximum(g + 3, 2.0002)),
        ("interleaved", 1, lambda g, f: np.maximum(g, 0.9998) + f / 100),
        ("fused", np.exp(0.7j), lambda g, _: np.maximum(abs(g), 0.9998)),
    ],
)
def test_a_threshold_just_below_many_equal_summits(layout, factor, fn):
    grid, unit = ptt.Grid(dict.fromkeys("xy", range(4096)), layout=layout), np.pi / 2048
    F = ptt.interpolate(lambda x, y: np.cos(unit * x) + np.cos(unit * y), grid, rtol=1e-6)
    G = factor * ptt.interpolate(
        lambda x, y: np.sin(unit * (5 * x + 2 * y) + 0.3) * np.cos(unit * (4 * y - x) + 1),
        grid,
        rtol=1e-6,
    )
    points = np.nonzero(abs(G.to_dense()) > 0.9997)
    exact = fn(G.at(*points), F.at(*points))
    error = abs(ptt.elementwise(fn, G, F).at(*points) - exact)
    assert error.max() <= 1e-6 * abs(exact).max()


def test_islands_count_in_the_frobenius_norm():
    F = ptt.interpolate(lambda x: np.sin(10.6 * np.pi * x + 0.4), ptt.Grid({"x": (0, 1)}, bits=23))
    exact = np.maximum(F.to_dense() - 0.99999, 0)
    result = ptt.elementwise(lambda v: np.maximum(v - 0.99999, 0), F, pointwise=False)
    assert np.linalg.norm(result.to_dense() - exact) <= 1e-8 * np.linalg.norm(exact)


SQUARE, UNIT = ptt.Grid(dict.fromkeys("xy", range(4096))), np.pi / 2048


def hills(x, y):
    return np.sin(UNIT * (5 * x + 2 * y) + 0.3) * np.cos(UNIT * (4 * y - x) + 1)


def test_a_threshold_just_below_the_summits_of_a_modulus_whose_phase_turns():
    def fn(g):
        return np.maximum(abs(g), 0.9998)

    G = ptt.interpolate(
        lambda x, y: np.exp(1j * UNIT * (3 * x + y)) * hills(x, y), SQUARE, rtol=1e-6
    )
    points = np.nonzero(abs(G.to_dense()) > 0.9997)
    assert abs(ptt.elementwise(fn, G).at(*points) - fn(G.at(*points))).max() <= 1e-6


def test_a_threshold_just_below_the_summits_of_a_difference():
    def fn(a, b):
        return np.maximum(a - b, 0.9998)

    def wave(x, y):
        return 3 * np.cos(UNIT * (x + 2 * y) + 1)

    A = ptt.interpolate(lambda x, y: hills(x, y) + wave(x, y), SQUARE, rtol=1e-8)
    B = ptt.interpolate(wave, SQUARE, rtol=1e-8)
    points = np.nonzero(hills(*np.ogrid[:4096, :4096]) > 0.9997)
    exact = fn(A.at(*points), B.at(*points))
    assert abs(ptt.elementwise(fn, A, B, rtol=1e-6).at(*points) - exact).max() <= 1e-6


def test_a_threshold_that_only_the_corners_of_nine_planes_in_one_operand_pass():
    centres = np.random.default_rng(0).integers(4096, size=(3, 3))
    F = ptt.interpolate(
        lambda *p: 1 + sum(0.4 * np.isin(u, planes) for u, planes in zip(p, centres, strict=True)),
        ptt.Grid(dict.fromkeys("xyz", range(4096))),
        rtol=1e-9,
        pivots=[(u,) * 3 for u in centres.ravel()],
    )
    corners = np.transpose(list(itertools.product(*centres)))
    result = ptt.elementwise(lambda v: np.maximum(v, 2), F)
    assert abs(result.at(*corners) - np.maximum(F.at(*corners), 2)).max() <= 2e-9


def test_a_pole_that_only_the_estimate_of_the_norm_has_met():
    size, centre = 2**20, (331991, 424207)
    grid = ptt.Grid(dict.fromkeys("ij", range(size)), layout="interleaved")

    def wave(a, b):
        return ptt.interpolate(
            lambda i, j: np.sin((a * (i - centre[0]) + b * (j - centre[1])) / size),
            grid,
            rtol=1e-13,
        )

    def pole(a, b):
        return (1 + (a * a + b * b) * (size / 5.48) ** 2) ** -3

    R = ptt.elementwise(pole, wave(1, 0.362), wave(-0.696, 1), rtol=1e-4, pointwise=False)
    assert R.at(*centre) == pytest.approx(1, abs=1e-3)
