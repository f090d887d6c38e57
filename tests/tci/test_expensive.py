import numpy as np
import pytest
from helpers import LAYOUTS, ZONE, green, max_error, rngs, sample
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._sampling import cache


class Recorded:
    def __init__(self, f):
        self.f, self.calls = f, []

    def __call__(self, *arrays):
        self.calls.append(np.array(arrays))
        return self.f(*arrays)

    @property
    def points(self):
        return np.hstack(self.calls)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("max_bond", ["auto", 24])
def test_every_point_is_within_the_tolerance(layout, max_bond):
    grid = ptt.Grid(ZONE, bits=10, layout=layout)
    F = ptt.interpolate(green(0.4), grid, rtol=1e-5, max_bond=max_bond, expensive=True)
    assert max_error(F.to_dense(), sample(green(0.4), ZONE, 10)) <= 1e-5


@pytest.mark.slow
def test_fewer_calls_and_none_twice():
    grid, f = ptt.Grid(ZONE, bits=15), Recorded(green(0.3))
    plain = ptt.interpolate(green(0.3), grid, rtol=1e-6)
    F = ptt.interpolate(f, grid, rtol=1e-6, expensive=True)
    assert F.report.evaluations == f.points.shape[1] < 0.7 * plain.report.evaluations
    # Eight points are repeated on purpose, to see that f is reproducible.
    assert len(np.unique(f.points[0] + 1j * f.points[1])) >= F.report.evaluations - 8 - 20
    again = ptt.interpolate(green(0.3), grid, rtol=1e-6, expensive=True)
    np.testing.assert_array_equal(F.at(np.arange(2**15), 77), again.at(np.arange(2**15), 77))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"order": "greedy"}, {"search": 3}, {"expensive": True}])
def test_the_report_counts_every_point(options):
    f = Recorded(green(0.5))
    F = ptt.interpolate(f, ptt.Grid(ZONE, bits=12), rtol=1e-4, max_bond=16, **options)
    assert len(F) > 1 and F.report.evaluations == f.points.shape[1]


def test_a_memory_hides_neither_noise_nor_nan_nor_an_imaginary_part():
    grid, rng = ptt.Grid({"x": (0, 1)}, bits=24), np.random.default_rng(0)
    with pytest.raises(ptt.ConvergenceError, match="two calls of f differ"):
        ptt.interpolate(lambda x: x + rng.random(len(x)), grid, expensive=True)
    with pytest.raises(ValueError, match=r"NaN at x=0\.0"):
        ptt.interpolate(lambda x: np.where(x == 0, np.nan, x), grid, expensive=True)
    F = ptt.interpolate(lambda x: np.emath.sqrt(x - 1e-3), grid, expensive=True)
    assert F(0.0) == pytest.approx(1e-3**0.5 * 1j)


@given(rngs, st.integers(1, 3), st.sampled_from([1, 5, 1000]))
def test_a_full_memory_forgets_but_never_confuses(rng, words, slots):
    table, weights = cache.SampleCache(words, slots, 0), 10 ** np.arange(words) * (1 + 2j)
    for _ in range(4):
        codes = rng.integers(6, size=(words, 50))
        np.testing.assert_array_equal(table.recall(codes, weights.__matmul__), weights @ codes)


def test_the_memory_is_bounded():
    table = cache.SampleCache(3, 2**130, 0)
    assert table._keys.nbytes + table._values.nbytes <= cache.MAX_BYTES
