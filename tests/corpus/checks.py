"""Dense references, measures of error and assertions, all of which need only the public API."""

import numpy as np
import pytest
from corpus.narrow import errors
from hypothesis import strategies as st


def seeds(count, quick=(), slow=()):
    """The seeds below `count`, as the cases of a test.

    Plain `pytest` runs those in `quick`, and `pytest -m slow` those in `slow`. The others run only
    with `--whole-corpus`.
    """
    marks = dict.fromkeys(slow, pytest.mark.slow) | dict.fromkeys(quick, ())
    return [
        pytest.param(seed, marks=marks.get(seed, pytest.mark.whole_corpus)) for seed in range(count)
    ]


def points(axis, bits=None):
    if isinstance(axis, range):
        return np.array(axis)
    a, b = axis
    return a + np.arange(2**bits) * (b - a) / 2**bits


def sample(f, axes, bits=None):
    """The function on every grid point."""
    vectors = [points(a, bits[n] if isinstance(bits, dict) else bits) for n, a in axes.items()]
    mesh = np.meshgrid(*vectors, indexing="ij")
    return np.asarray(f(*(m.ravel() for m in mesh))).reshape(mesh[0].shape)


def max_error(values, exact):
    return abs(values - exact).max() / abs(exact).max()


def frobenius_error(values, exact):
    scale = abs(exact).max() or 1.0
    return np.linalg.norm((values - exact) / scale) / (np.linalg.norm(exact / scale) or 1.0)


def green(delta):
    return lambda kx, ky: 1 / (0.1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 1j * delta)


ZONE = {"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}


rngs = st.integers(0, 2**32).map(np.random.default_rng)


def assert_disjoint(collection):
    projectors = collection.projectors
    for k, a in enumerate(projectors):
        for b in projectors[:k]:
            assert any(digit in b and b[digit] != value for digit, value in a.items())


def assert_contract(result, exact, rtol, max_bond="auto", floor=2e-12):
    """The error is within rtol, the report tells the truth, and the patches are well formed."""
    values, exact = result.to_dense(), np.broadcast_to(exact, result.grid.shape)
    error = errors(values, exact).max() if result.pointwise else frobenius_error(values, exact)
    # A search finds only most of the largest error.
    assert error <= min(rtol, result.report.error * (1 + result.pointwise / 2)) + floor
    assert result.report.error <= rtol + floor
    assert_disjoint(result)
    if max_bond is None:
        assert len(result) <= 1
    elif max_bond != "auto":
        assert result.max_bond() <= max_bond


def assert_identical(F, G):
    """The same grid, patches and entries, bit for bit."""
    assert (F.grid, F.dtype, F.projectors) == (G.grid, G.dtype, G.projectors)
    for cores, other in zip(F.get_params(), G.get_params(), strict=True):
        for a, b in zip(cores, other, strict=True):
            np.testing.assert_array_equal(a, b, strict=True)


def hashed(*arrays):
    """Noise between -1 and 1 that is the same whenever a point is asked for again."""
    state = np.uint64(1)
    for values in arrays:
        state = state ^ np.ascontiguousarray(values, float).view(np.uint64)
        for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
            state = state * np.uint64(odd)
            state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)) / 2.0**52 - 1
