"""Guards against faults that show only when one call gets the result of another.

A result can have patches, a layout or a scale that no test would build by hand. Each chain of
`chains.py` asserts the bounds of docs/tolerances.md at each step. The tests here add that both
figures of the step's report cover the true errors, and that no warning is a false alarm. A test
that fails prints the steps of its chain.
"""

import pytest
from corpus.chains import outcomes
from corpus.checks import seeds

# In these, an operand is far more accurate than its report where the step reads it.
HUGE_CHAINS_WITH_A_FALSE_ALARM = (5, 43)


def assert_truthful(outcomes, *, may_alarm=False):
    for outcome in outcomes:
        assert not outcome.is_beyond_error, outcome
        assert not outcome.is_beyond_inherited_error, outcome
        assert may_alarm or not outcome.is_false_alarm, outcome


@pytest.mark.parametrize("seed", seeds(250, quick=range(12)))
def test_a_chain_on_a_small_grid(seed, tmp_path):
    assert_truthful(outcomes(seed, tmp_path, is_huge=False))


@pytest.mark.parametrize("seed", seeds(50, quick=range(2)))
def test_a_chain_on_a_huge_grid(seed, tmp_path):
    may_alarm = seed in HUGE_CHAINS_WITH_A_FALSE_ALARM
    assert_truthful(outcomes(seed, tmp_path, is_huge=True), may_alarm=may_alarm)
