"""The search for the zeros of switches spends its budget on those that may be narrow features."""

import numpy as np
import pytest

from patchtt._search.switches import SwitchSearch

LENGTH, ZERO = 2.0**40, 123_456_789_012


def many_wide_valleys(x):
    return np.cos(300 * x / LENGTH) ** 2 + 0.002


def rounding_errors_beside_a_peak(x):
    return np.exp(-1e3 * x / LENGTH) + 1e-16 * np.sin(1e9 + x / 7)


@pytest.mark.parametrize(
    ("other_switch", "budget"), [(many_wide_valleys, 4096), (rounding_errors_beside_a_peak, 64)]
)
def test_a_zero_is_not_crowded_out(other_switch, budget):
    def switches_at(points):
        return np.array([points[0] - ZERO - 0.25, other_switch(points[0])])

    search = SwitchSearch(switches_at, np.array([LENGTH]), budget)
    assert ZERO in search.zeros()
    assert len(search.on_survey.switches) <= 33
