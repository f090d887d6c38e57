"""A chain of calls gives the same bits whether or not each result goes through a file."""

import numpy as np
import pytest

import patchtt as ptt

LINE = ptt.Grid({"x": (0.0, 1.0)}, bits=20)
SHORT = ptt.Grid({"x": (0.0, 1.0)}, bits=8)
SQUARE = ptt.Grid({"x": (0.0, 1.0), "y": (0.0, 1.0)}, bits=6)


def peak(x, y):
    return 1 / (0.05 + (x - 0.3) ** 2 + (y - 0.6 * x) ** 2)


def rolls(keep):
    """The bonds are so large that only a second shift searches them for dependent indices."""
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(256, 70)) @ rng.normal(size=(70, 256))
    F = keep(ptt.from_dense(low_rank.ravel(), max_bond=None))
    (name,) = F.grid.names
    for step in (3, -3, 1):
        F = keep(F.roll(**{name: step}))
    return F


def ufuncs_of_a_coordinate(keep):
    wave = keep(np.cos(keep(ptt.coordinate(LINE, "x"))))
    return keep(np.sin(keep(300 * wave)))


def operators(keep):
    x = keep(ptt.coordinate(SHORT, "x"))
    H = keep(keep(ptt.operators.diagonal(keep(x * x))) - keep(ptt.operators.laplacian(SHORT)))
    return keep(keep(H + keep(ptt.operators.identity(SHORT))).apply(keep(np.exp(x))))


def a_solve(keep):
    F = keep(ptt.interpolate(peak, SQUARE, rtol=1e-6, max_bond=12))
    A = keep(keep(ptt.operators.diagonal(F)) - keep(ptt.operators.laplacian(SQUARE)))
    return keep(ptt.solve(A, F, rtol=1e-6))


def transforms(keep):
    F = keep(ptt.interpolate(peak, SQUARE, rtol=1e-6, max_bond=12))
    return keep(ptt.ifft(keep(ptt.fft(keep(F * F))), "x"))


@pytest.mark.parametrize("chain", [rolls, ufuncs_of_a_coordinate, operators, a_solve, transforms])
def test_a_chain_of_calls_is_the_same_through_files(chain, tmp_path):
    def as_a_leaf(F):
        return F.transpose(*F.grid.names)  # A file does not keep a formula either.

    def through_a_file(F):
        F.save(tmp_path / "F.h5")
        return ptt.load(tmp_path / "F.h5")

    direct, loaded = chain(as_a_leaf), chain(through_a_file)
    assert loaded.projectors == direct.projectors
    assert (loaded.rtol, loaded.report.error) == (direct.rtol, direct.report.error)
    assert loaded._tt.spectral == direct._tt.spectral
    for first, second in zip(direct._tt.patches, loaded._tt.patches, strict=True):
        for a, b in zip(first.cores, second.cores, strict=True):
            np.testing.assert_array_equal(a, b, strict=True)
