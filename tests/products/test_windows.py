"""The test for sharpness tells a threshold that `fn` makes from a jump of its operand."""

import numpy as np
import pytest

import patchtt as ptt
from patchtt._sampling.function import UserFunction
from patchtt._search.sharpness import Sharpness, sharpness
from patchtt._tci.of_trains import TrainSampler
from patchtt._tt.index_sets import pivot_points


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda g: 1 / (3 - g), Sharpness.INHERITED),
        (lambda g: g / np.maximum(abs(g), 1.2), Sharpness.OWN),
        (lambda g: g + 1e-4 * (g.imag > 0.4), Sharpness.OWN),
        (np.sqrt, Sharpness.OWN),
    ],
)
def test_a_threshold_on_complex_values_shows_beside_a_jump_of_the_operand(fn, expected):
    grid = ptt.Grid({"x": (0, 1)}, bits=30)

    def spiral(x):
        return (1 + x * (x > 0.3)) * np.exp(20j * x) * (1 - x / 4)

    F, result = (ptt.interpolate(f, grid)._tt for f in (spiral, lambda x: fn(spiral(x))))
    (operand,), (patch,) = F.patches, result.patches
    sampler = TrainSampler(UserFunction(fn), F.grid, operand.projector, [operand.cores])
    pivots = dict(enumerate(map(sampler.chain.codes, pivot_points(patch.cores)), 1))
    assert sharpness(sampler, pivots, 1e-6) is expected
