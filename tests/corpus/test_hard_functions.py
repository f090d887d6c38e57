"""Guards against the known failures of cross interpolation.

It can take a function for zero because its first samples are, settle on one of two peaks, overlook
a single odd point, or stop before a kink is resolved. Each case runs with three seeds.
"""

import math

import numpy as np
import pytest
from corpus.checks import max_error, sample

import patchtt as ptt

UNIT = {"x": (0, 1)}
pytestmark = pytest.mark.parametrize("seed", range(3))


def check(f, axes, bits=None, *, layout="fused", rtol=1e-8, **options):
    F = ptt.interpolate(f, ptt.Grid(axes, bits=bits, layout=layout), rtol=rtol, **options)
    assert max_error(F.to_dense(), sample(f, axes, bits)) <= rtol
    return F


@pytest.mark.parametrize("bits", [6, 20])
@pytest.mark.parametrize("scale", [1, 1e-40, 1e40])
def test_zero_at_the_first_point(scale, bits, seed):
    assert check(lambda x: scale * np.sin(10 * x), UNIT, bits, seed=seed).max_bond() == 2


@pytest.mark.parametrize("bits", [1, 6, 40])
def test_constants(bits, seed):
    grid = ptt.Grid(UNIT, bits=bits)
    with pytest.warns(ptt.AccuracyWarning, match="every sample of f was zero"):
        assert len(ptt.interpolate(lambda x: 0 * x, grid, seed=seed)) == 0
    three = ptt.interpolate(lambda x: 3 + 0 * x, grid, seed=seed)
    assert (three(0.3), three.sum(), three.max_bond()) == (3, 3 * 2**bits, 1)


@pytest.mark.parametrize("length", [12, 1000])
def test_sum_of_integers(length, seed):
    axes = {"i": range(length), "j": range(-length, 0)}
    assert check(lambda i, j: i + j, axes, rtol=1e-13, seed=seed).max_bond() == 2


@pytest.mark.parametrize("pivots", [None, [0.1]])
def test_two_narrow_peaks(pivots, seed):
    def f(x):
        return np.exp(-((x - 0.1) ** 2) / 2e-6) + np.exp(-((x - 0.9) ** 2) / 2e-6)

    F = check(f, UNIT, 20, pivots=pivots, seed=seed)
    assert F.integrate() == pytest.approx(2e-3 * math.sqrt(2 * math.pi), rel=1e-8)


def test_one_odd_point(seed):
    odd = np.random.default_rng(seed).integers(2**14) / 2**14
    assert check(lambda x: 1 + (x == odd), UNIT, 14, seed=seed).sum() == pytest.approx(16385)


@pytest.mark.parametrize("layout", ["fused", "interleaved"])
def test_a_ridge_that_clips_corners(layout, seed):
    def f(x, y, z):
        return np.exp(-(x * x + y * y + z * z - (x + y + z) ** 2 / 3) / (2 * 0.02**2))

    check(f, dict.fromkeys("xyz", (0, 1)), 6, layout=layout, rtol=1e-4, max_bond=16, seed=seed)


@pytest.mark.slow
def test_regions_that_underflow(seed):
    def f(x, y):
        peaks = [(1.3, 2.8, 0.4, 0.1), (0.9, 5.4, 3.8, -0.8), (0.9, 0.7, -5.5, -2.1)]
        return sum(w * np.exp(-a * ((x - u) ** 2 + (y - v) ** 2)) for w, a, u, v in peaks)

    F = check(f, dict.fromkeys("xy", (-12, 12)), 10, max_bond=12, seed=seed)
    assert F(11, 11) == 0


def test_a_child_without_pivots_is_not_zero(seed):
    values = np.r_[np.ones(2048), 100 * np.random.default_rng(0).normal(size=2048)]
    F = check(lambda i: values[i], {"i": range(4096)}, max_bond=4, seed=seed)
    np.testing.assert_allclose(F.at(np.arange(2048)), 1)


@pytest.mark.slow
def test_sparse_random_entries(seed):
    rng = np.random.default_rng(0)
    values = rng.normal(size=4**10) * (rng.random(4**10) < 0.03)
    table = [[("i", 2 * k), ("i", 2 * k + 1)] for k in range(10)]
    for patch in check(lambda i: values[i], {"i": range(4**10)}, layout=table, seed=seed):
        assert all(b <= 4 ** min(k, 10 - k) for k, b in enumerate(patch.bond_sizes(), 1))


@pytest.mark.slow
def test_first_and_last_of_130_digits(seed):
    F = ptt.interpolate(
        lambda i: (i >> 129) + 2 * (i & 1), ptt.Grid({"i": range(2**130)}), seed=seed
    )
    np.testing.assert_allclose(F.at([2, 2**129, 7, 2**130 - 1]), [0, 1, 2, 3], atol=1e-12)
    grid = ptt.Grid({f"s{k}": range(2) for k in range(130)}, layout="serial")
    G = ptt.interpolate(lambda *s: s[0] + 2 * s[-1], grid, seed=seed)
    np.testing.assert_allclose(G([0, 1, 0, 1], *[1] * 128, [0, 0, 1, 1]), [0, 1, 2, 3], atol=1e-12)
    assert G.sum() == pytest.approx(1.5 * 2**130)


@pytest.mark.parametrize("bits", [8, 30])
def test_a_pole_on_the_grid(bits, seed):
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match=r"x=0\.0"):
        ptt.interpolate(lambda x: 1 / x, ptt.Grid(UNIT, bits=bits), seed=seed)


@pytest.mark.parametrize("kink", [np.sign, np.abs, lambda d: np.sqrt(abs(d))])
def test_a_kink_is_resolved_to_the_last_digit(kink, seed):
    F = ptt.interpolate(lambda x: kink(x - 1 / 3), ptt.Grid(UNIT, bits=45), seed=seed)
    steps = np.unique(np.geomspace(1, 2**42, 400).astype(int))
    positions = 2**45 // 3 + np.r_[-steps, 0, steps]
    assert abs(F.at(positions) - kink(positions / 2**45 - 1 / 3)).max() <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "squeeze"), [(10, 1), (11, 2)])
def test_a_jump_along_a_curve(bits, squeeze, seed):
    check(lambda x, y: x * x + squeeze * y * y < 0.5, dict.fromkeys("xy", (-1, 1)), bits, seed=seed)
