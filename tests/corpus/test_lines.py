"""Guards against losing part of a kink, a jump or a ridge along a line, a curve or a plane.

A line is most easily lost where it passes from one large cell into the next, since many digits
change there at once. The results are checked on the feature itself, or by their sums.
"""

import shutil
from functools import partial

import numpy as np
import pytest
from corpus.checks import seeds
from corpus.lines import LINES, random_line
from released_calls import FOLDER, shifted_diagonal

import patchtt as ptt


def square(length, count=2, **options):
    return ptt.Grid(dict.fromkeys("ijkl"[:count], range(length)), **options)


@pytest.mark.parametrize(
    ("length", "shift", "options"),
    [
        (2**16, 2, {}),
        (2**20, 6, {}),
        (2**20, 9, {}),
        (2**20, 10, {}),
        (2**20, 5, {"pivots": [(1005, 1000)]}),
        (2**20, 6, {"pivots": [(6, 0)], "expensive": True}),
        (10**6, 7, {"pivots": [(7, 0)]}),
        (3**12, 4, {"pivots": [(4, 0)], "max_bond": None}),
    ],
)
def test_a_shifted_diagonal_keeps_its_long_carries(length, shift, options):
    F = ptt.interpolate(lambda i, j: 1.0 * (i == j + shift), square(length), **options)
    assert F.sum() == pytest.approx(length - shift, abs=1e-3)
    assert F(length // 2, length // 2 - shift) == pytest.approx(1)


@pytest.mark.slow
def test_a_diagonal_on_more_than_64_bits():
    F = ptt.interpolate(lambda i, j: i == j + 6, square(2**66), pivots=[(6, 0)])
    for bits in (3, 14, 52, 53, 65):
        assert F(2**bits + 2, 2**bits - 4) == pytest.approx(1)


@pytest.mark.parametrize("slope", [3, 17])
def test_a_line_whose_points_do_not_touch(slope):
    pivots = [(slope * 999 + 5, 999)]
    F = ptt.interpolate(lambda i, j: i == slope * j + 5, square(2**20), pivots=pivots)
    assert F.sum() == pytest.approx((2**20 - 6) // slope + 1, abs=1e-3)


def test_a_faint_line_beside_a_strong_one():
    F = ptt.interpolate(lambda i, j: (i == j) + 1e-6 * (i == j + 2), square(2**20))
    assert F.sum() - 2**20 == pytest.approx(1e-6 * (2**20 - 2), rel=1e-6)


def test_a_line_in_three_variables_and_a_plane_in_four():
    n = 2**14
    line = ptt.interpolate(
        lambda i, j, k: (i == j + 2) & (j == k + 5), square(n, 3), pivots=[(7, 5, 0)]
    )
    assert line.sum() == pytest.approx(n - 7, abs=1e-3)
    plane = ptt.interpolate(
        lambda i, j, k, m: (i + j - k - m) % n == 3, square(n, 4), pivots=[(3, 0, 0, 0)]
    )
    assert plane.sum() == pytest.approx(n**3, abs=0.1)


def test_a_curve_one_point_wide_is_followed_through_all_patches():
    n = 2**12
    F = ptt.interpolate(lambda i, j: j == i * i // n, square(n), pivots=[(0, 0)], max_bond=40)
    i = np.arange(n)
    assert len(F) > 4 and F.sum() == pytest.approx(n, abs=1e-3)
    np.testing.assert_allclose(F(i, i * i // n), 1)


@pytest.mark.parametrize("seed", seeds(LINES, slow=[0, 2, 3, 6, 7, 17, 20, 21, 84]))
def test_random_lines(seed):
    line = random_line(seed)
    assert line.error(ptt.interpolate(line.f, line.grid, **line.options)) <= 1


@pytest.mark.parametrize("seed", seeds(20, slow=[1, 3, 6, 12]))
def test_many_kinks_in_one_variable(seed):
    rng = np.random.default_rng(seed)
    knots = np.sort(rng.integers(200, 2**30 - 200, 150))
    f = partial(np.interp, xp=knots, fp=rng.random(150))
    F = ptt.interpolate(f, ptt.Grid({"i": range(2**30)}), rtol=1e-8)
    near = (knots[:, None] + np.arange(-100, 100)).ravel()
    assert abs(F.at(near) - f(near)).max() <= 1e-8


@pytest.mark.parametrize("seed", [0, 4])
def test_kinks_in_one_variable(seed):
    knots = np.array([0.032, 0.05, 0.329, 0.766, 0.852, 0.876, 0.885, 0.951])
    f = partial(np.interp, xp=knots, fp=[0.53, 0.79, 0.33, 0.82, 0.82, 0.07, 0.96, 0.34])
    F = ptt.interpolate(f, ptt.Grid({"x": (0, 1)}, bits=24), seed=seed)
    near = ((knots * 2**24).astype(int)[:, None] + np.arange(-200, 200)).ravel()
    assert abs(F.at(near) - f(near / 2**24)).max() <= 1e-8


def test_steps_in_one_variable():
    F = ptt.interpolate(lambda x: np.floor(200 * x), ptt.Grid({"x": (0, 1)}, bits=40), rtol=1e-4)
    near = ((np.arange(1, 200) * 2**40 // 200)[:, None] + np.arange(-2, 3)).ravel()
    assert abs(F.at(near) - np.floor(200 * (near / 2**40))).max() <= 0.02


def test_a_jump_that_elementwise_makes():
    n = 2**20
    distance = ptt.interpolate(lambda i, j: (3 * i - 5 * j + 7.5) / n, square(n), rtol=1e-12)
    F = ptt.elementwise(lambda u: 1.0 * (u > 0), distance, rtol=1e-6)
    i = np.arange(n)[:, None]
    i = i[(3 * i + 7) // 5 % 2**10 < 4][:, None]
    j = (3 * i + 7) // 5 + np.arange(2)
    assert abs(F(i, j) - (3 * i - 5 * j + 7.5 > 0)).max() <= 1e-6


def test_a_released_checkpoint_that_lost_part_of_a_line_is_made_again(tmp_path):
    shutil.unpack_archive(FOLDER / "lost-line.tar.xz", tmp_path)
    assert shifted_diagonal(checkpoint=tmp_path).sum() == pytest.approx(2**16 - 2, abs=1e-3)
