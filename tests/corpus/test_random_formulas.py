"""A formula written step by step keeps the bounds against that formula on its leaves' values."""

import pytest
from corpus.checks import seeds
from corpus.formulas import random_case


# The formulas are steep by design, so many magnify the errors of their leaves, and say so.
@pytest.mark.filterwarnings("ignore:.*is known only to:patchtt.AccuracyWarning")
@pytest.mark.parametrize("seed", seeds(1000, quick=range(16), slow=range(16, 60)))
def test_a_random_formula(seed):
    case = random_case(seed)
    print(case.formula.steps, *case.leaves, sep="\n")
    result = case.formula(*case.leaves)
    # Beside a pole, rounding may keep a result from its tolerance. Its report then has to say so.
    assert max(case.errors(result).values()) <= max(result.report.error / case.rtol, 1)
