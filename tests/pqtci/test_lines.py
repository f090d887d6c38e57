"""The check of a small grid on every point, and the checks by samples when it is switched off."""

import time

import numpy as np
import pytest
from corpus.families import random_case

import patchtt as ptt
from patchtt._pqtci import pqtci

SMALL = ptt.Grid(dict.fromkeys("ij", range(2**11)))


@pytest.fixture
def by_samples(monkeypatch):
    """No grid counts as small, and none gets a lattice, which would be most of these grids.

    A dense reference can then test the other checks.
    """
    monkeypatch.setattr(pqtci, "LARGEST_DENSE", 0)
    monkeypatch.setattr(pqtci, "_lattice_for", lambda interpolator: None)


def kink(x, y):
    return abs(y - 0.57 * x - 0.11)


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_on_every_point(by_samples, seed):
    F = ptt.interpolate(kink, ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=11), rtol=1e-6, seed=seed)
    exact = kink(*np.indices(F.grid.shape) / 2**11)
    assert abs(F.to_dense() - exact).max() <= 1e-6 * exact.max()


@pytest.mark.parametrize("seed", range(14))
def test_random_functions_on_every_point(by_samples, seed):
    case = random_case(seed, total_bits=[19, 20])
    assert max(case.errors(ptt.interpolate(case.f, case.grid, rtol=case.rtol))) <= 1


def test_a_kink_on_a_background_that_the_grid_barely_resolves(by_samples):
    case = random_case(102, total_bits=[20, 22, 23, 24])
    assert (case.kind, case.grid.shape) == ("kink on a plane", (64, 128, 128))
    assert max(case.errors(ptt.interpolate(case.f, case.grid, rtol=case.rtol))) <= 1


def lone_point(i, j):
    return 1.0 + ((i == 777) & (j == 1234))


def test_a_small_grid_is_checked_on_every_point():
    assert ptt.interpolate(lone_point, SMALL)(777, 1234) == pytest.approx(2)


def test_but_not_for_an_expensive_function():
    assert ptt.interpolate(lone_point, SMALL, expensive=True).report.evaluations < 2**17


def test_nor_for_one_that_is_written_for_scalars():
    with pytest.warns(UserWarning, match="point by point"):
        F = ptt.interpolate(lambda i, j: lone_point(int(i), int(j)), SMALL)
    assert F.report.evaluations < 2**17


def test_the_speed_of_a_function_changes_nothing(monkeypatch):
    now = 0.0

    def fast(x, y):
        return np.cos(x + y) + np.exp(-((x - 0.3) ** 2 + (y - 0.62) ** 2) / 3e-4**2)

    def slow(x, y):
        nonlocal now
        now += len(x)  # A second for each point.
        return fast(x, y)

    for clock in "perf_counter", "monotonic", "process_time", "time":
        monkeypatch.setattr(time, clock, lambda: now)
    grid = ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=10)
    F, G = (ptt.interpolate(f, grid) for f in (fast, slow))
    assert F.report.seconds == 0 and G.report.seconds == F.report.evaluations
    assert np.array_equal(F.to_dense(), G.to_dense())
    exact = fast(*np.indices(grid.shape) / 2**10)
    assert abs(G.to_dense() - exact).max() <= 1e-8 * exact.max()
