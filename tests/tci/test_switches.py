"""The search for the zeros of switches spends its budget on those that may be narrow features."""

import numpy as np

from patchtt._search.switches import SwitchSearch

LENGTH, ZERO = 2.0**40, 123_456_789_012


def search_beside(other_switch, variables, budget):
    def switches_at(points):
        return np.array([points[0] - ZERO - 0.25, other_switch(points[0] / LENGTH)])

    return SwitchSearch(switches_at, np.full(variables, LENGTH), budget)


def test_rounding_errors_do_not_crowd_out_a_zero():
    search = search_beside(lambda x: np.exp(-1e3 * x) + 1e-16 * np.sin(1e11 * x), 1, 64)
    assert ZERO in search.zeros()


def test_wide_valleys_are_no_zeros_of_the_survey():
    search = search_beside(lambda x: np.cos(20 * x) ** 2 + 0.01, 2, 4096)
    search.zeros()
    assert set(search.on_survey.points[0]) == {ZERO}
