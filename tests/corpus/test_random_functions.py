"""Guards against an interpolation that reports success and misses its tolerance somewhere.

Each random function is interpolated with the default options and compared on every grid point.
"""

import pytest
from corpus.checks import seeds
from corpus.families import FUNCTIONS, random_case

import patchtt as ptt


@pytest.mark.parametrize("seed", seeds(FUNCTIONS, quick=range(7), slow=[286]))
def test_random_functions(seed):
    case = random_case(seed)
    largest, mean = case.errors(ptt.interpolate(case.f, case.grid, rtol=case.rtol))
    assert largest <= 1 and mean <= 1, case.kind
