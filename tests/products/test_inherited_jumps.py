"""The test for sharpness tells an operand's jumps on lines from those on the faces of cells."""

import numpy as np
import pytest

import patchtt as ptt
from patchtt._sampling.function import UserFunction
from patchtt._search.sharpness import Sharpness, sharpness
from patchtt._tci.of_trains import TrainSampler

LAYOUTS = ["fused", "interleaved"]


def verdict(is_raised, layout):
    """At some points on the jumps, on a wave so short that only neighbours show them."""
    length = 2**12
    F = ptt.interpolate(
        lambda x, y: np.exp(0.02j * (x + y)) + 1e-4 * is_raised(x, y),
        ptt.Grid(dict.fromkeys("xy", range(length)), layout=layout),
        rtol=1e-12,
        max_bond=None,
    )._tt
    (operand,) = F.patches
    sampler = TrainSampler(
        UserFunction(lambda g: 1 / (3 - g)), F.grid, operand.projector, [operand.cores]
    )
    x, y = np.ogrid[:length:37, :length]
    columns, rows = np.nonzero(np.diff(is_raised(x, y) + 0 * x))
    fractions = (np.array([x[columns, 0], rows]) + 0.5) / length
    sites = len(sampler.chain.dims)
    return sharpness(sampler, {sites: sampler.chain.at_fractions(fractions, 0, sites)}, 1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "is_raised",
    [
        lambda x, y: y >= x + 123,
        lambda x, y: x + y >= 4000,
        lambda x, y: 16 * y >= x + 2**14,
        lambda x, y: y >= 1037,
        lambda x, y: y >= 1038 + x // 1024,
    ],
    ids=["diagonal", "antidiagonal", "shallow", "beside a face", "grazing a face"],
)
def test_a_line_that_only_neighbours_show_is_sharp(is_raised, layout):
    assert verdict(is_raised, layout) is Sharpness.INHERITED


@pytest.mark.parametrize("layout", LAYOUTS)
def test_jumps_from_cell_to_cell_are_not(layout):
    assert verdict(lambda x, y: (x // 16 + y // 16) % 3 - 1, layout) is Sharpness.NONE
