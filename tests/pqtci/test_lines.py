"""The check of a small grid on every point, and the checks by samples when it is switched off."""

import numpy as np
import pytest
from corpus.families import random_case

import patchtt as ptt
from patchtt._pqtci import pqtci

SMALL = ptt.Grid(dict.fromkeys("ij", range(2**11)))


@pytest.fixture
def by_samples(monkeypatch):
    """No grid counts as small, so that a dense reference can test the other checks."""
    monkeypatch.setattr(pqtci, "LARGEST_DENSE", 0)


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


def test_but_not_for_a_slow_function(monkeypatch):
    assert ptt.interpolate(lone_point, SMALL, expensive=True).report.evaluations < 2**17
    monkeypatch.setattr(pqtci, "_CHEAP_SECONDS", 0.0)
    assert ptt.interpolate(lone_point, SMALL).report.evaluations < 2**17
