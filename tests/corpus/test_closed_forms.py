"""Guards against wrong sums, transforms and derivatives on grids too large to be dense.

One value of such a result depends on up to 2^60 values of the operand. For a sum of damped waves
`a exp(z m / N)`, it is a geometric series. The operand has a bond of 3 and is stored to rounding,
so the closed form is also the operation on the operand as stored.
"""

import numpy as np
import pytest
from corpus.checks import seeds
from corpus.operands import pick, sample_points

import patchtt as ptt


class Waves:
    """Three random damped waves on `length` points, and the closed forms of calls on them."""

    def __init__(self, rng, length):
        self.length = length
        self.amplitudes = rng.normal(size=3) + 1j * rng.normal(size=3)
        self.exponents = rng.uniform(-4, -1, 3) + 1j * rng.uniform(-60, 60, 3)
        self.stored = ptt.interpolate(self, ptt.Grid({"x": range(length)}), rtol=1e-12)

    def each(self, m):
        """The values of the three waves, in one column each."""
        return self.amplitudes * np.exp(self.exponents * (m[:, None] / self.length))

    def __call__(self, m):
        return self.each(m).sum(axis=1)

    def derivative(self, m):
        return self.each(m) @ self.exponents / self.length

    def cumsum(self, m):
        return (self.each(m + 1) - self.amplitudes) @ (1 / np.expm1(self.exponents / self.length))

    def fft(self, k):
        # The frequencies nearest to 0 keep the digits of a small denominator.
        k = (k + self.length // 2) % self.length - self.length // 2
        denominators = np.expm1((self.exponents - 2j * np.pi * k[:, None]) / self.length)
        return (self.amplitudes * np.expm1(self.exponents) / denominators).sum(axis=1)

    def convolve(self, other, m):
        """The sum over s from 0 to m of self(s) other(m - s), with a series for each pair."""
        differences = (self.exponents[:, None] - other.exponents) / self.length
        series = np.expm1(differences * (m[:, None, None] + 1)) / np.expm1(differences)
        return np.einsum("i,pij,pj->p", self.amplitudes, series, other.each(m))


#: For two `Waves` f and g: the call at a tolerance, and its closed form at the positions m.
CALLS = {
    "cumsum": (lambda f, g, rtol: f.stored.cumsum("x", rtol=rtol), lambda f, g, m: f.cumsum(m)),
    "fft": (lambda f, g, rtol: ptt.fft(f.stored, rtol=rtol), lambda f, g, m: f.fft(m)),
    "convolve": (
        lambda f, g, rtol: ptt.convolve(f.stored, g.stored, boundary="zero", rtol=rtol),
        lambda f, g, m: f.convolve(g, m),
    ),
}


def random_waves(seed):
    """Two sums of waves, a tolerance, and positions that include the peaks of their spectra."""
    rng = np.random.default_rng([seed, 3])
    length = 2 ** int(rng.integers(30, 61))
    f, g = Waves(rng, length), Waves(rng, length)
    points = sample_points(rng, f.stored.grid, {"x": np.arange(-12, 13) % length})
    return f, g, pick(rng, [1e-4, 1e-6, 1e-8]), points["x"]


@pytest.mark.parametrize("seed", seeds(10, quick=[0]))
@pytest.mark.parametrize("name", CALLS)
def test_a_geometric_series(name, seed):
    (f, g, rtol, m), (call, closed_form) = random_waves(seed), CALLS[name]
    exact = closed_form(f, g, m)
    assert abs(call(f, g, rtol).at(m) - exact).max() <= rtol * abs(exact).max()


@pytest.mark.parametrize("seed", seeds(10, quick=[0]))
def test_a_derivative_is_within_its_report(seed):
    f, _, _, m = random_waves(seed)
    slope, exact = f.stored.differentiate("x"), f.derivative(m)
    assert abs(slope.at(m) - exact).max() / abs(exact).max() <= slope.report.error <= 1e-6
