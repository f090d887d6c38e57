"""The norms, the split of the budget over regions, and the ledger of successive steps."""

import math

import numpy as np
import pytest

from patchtt._budget.ledger import ErrorLedger
from patchtt._budget.norms import ONES, ZERO, Norms
from patchtt._budget.share import Share


def norms_of(values, points):
    """Of a function that has these values on some of the `points` of a grid."""
    moduli = abs(values)
    return Norms(moduli.max(), moduli.sum() / points, math.sqrt(moduli @ moduli / points))


def random_parts():
    rng = np.random.default_rng(0)
    return [rng.normal(size=n) * scale for n, scale in ((10, 1.0), (30, 1e-3), (60, 5.0))]


def test_disjoint_regions_combine_to_the_norms_of_the_whole():
    parts = random_parts()
    combined = Norms.of_disjoint(norms_of(part, 100) for part in parts)
    assert list(combined) == pytest.approx(list(norms_of(np.concatenate(parts), 100)))
    assert Norms.of_disjoint([]) == ZERO


def test_a_norm_that_is_not_measured_decides_nothing():
    error, size = Norms(l2=1.0), Norms(l2=4.0)
    assert error <= size and not error.exceeds(size)
    assert error.largest_ratio(size) == error.smallest_ratio(size) == 0.25
    assert error - size == ZERO


def test_one_norm_over_its_bound_is_enough():
    error = Norms(0.5, 2.0, 0.5)
    assert error.exceeds(ONES) and not error <= ONES
    assert math.isnan(Norms(l2=math.nan).largest_ratio(ONES))


def test_the_allowances_of_all_regions_come_to_the_budget():
    sizes = [norms_of(part, 100) for part in random_parts()]
    total, whole = Norms.of_disjoint(sizes), Share(1e-3, Norms(1.0, 100.0, 1.0))
    budget = whole.allowed(total)
    spent = 0.25 * budget
    share = whole.divided(len(sizes), total, spent)
    assert list(spent + Norms.of_disjoint(map(share.allowed, sizes))) == pytest.approx(list(budget))


def test_steps_that_all_err_upwards_just_keep_the_tolerance():
    ledger, value = ErrorLedger(0.5), 1.0
    for part in (0.3, 0.5, 1.0):
        error = part * ledger.remaining
        value *= 1 + error
        ledger.charge(error)
        assert ledger.total == pytest.approx(value - 1)
    assert value == pytest.approx(1.5)


def test_an_overdrawn_ledger_has_nothing_left():
    ledger = ErrorLedger(0.1)
    ledger.charge(math.inf)
    ledger.charge(0.0)
    assert (ledger.total, ledger.remaining) == (math.inf, 0.0)
