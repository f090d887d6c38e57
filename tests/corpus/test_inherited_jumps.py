"""An operand's jumps, in a smooth function of it: lines are followed, faces of cells are not."""

import numpy as np
import pytest

import patchtt as ptt
from patchtt._cross.function import Function
from patchtt._cross.sharp import Sharpness, sharpness
from patchtt._products.sampler import TrainSampler

LAYOUTS = ["fused", "interleaved"]


def smooth(g):
    return 1 / (3 - g)


def square(length, layout):
    return ptt.Grid(dict.fromkeys("xy", range(length)), layout=layout)


def verdict(is_raised, layout):
    """At some points on the jumps, on a wave so short that only neighbours show them."""
    length = 2**12
    F = ptt.interpolate(
        lambda x, y: np.exp(0.02j * (x + y)) + 1e-4 * is_raised(x, y),
        square(length, layout),
        rtol=1e-12,
        max_bond=None,
    )._contents
    (operand,) = F.patches
    sampler = TrainSampler(Function(smooth), F.grid, operand.projector, [operand.cores])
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


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("p", "q", "pixel", "wave"), [(2, 3, 1, 3e-6), (1, 1, 16, 0.02)])
def test_the_result_is_right_along_a_line(p, q, pixel, wave, layout):
    length, start = 2**20, 4321

    def line(x):
        return (start + p * (x // pixel * pixel) // q) // pixel * pixel

    F = ptt.interpolate(
        lambda x, y: np.exp(1j * wave * (x + y)) + 1e-4 * (y >= line(x)),
        square(length, layout),
        rtol=1e-9,
    )
    rng = np.random.default_rng(0)
    x, cells = rng.integers(length - 2 * start, size=20_000), 2 ** rng.integers(18, size=20_000)
    x = abs(x // cells * cells + rng.integers(-2, 2, size=len(x)))
    y = line(x) + rng.integers(-2, 3, size=len(x))
    exact = smooth(F(x, y))
    assert abs(ptt.elementwise(smooth, F, rtol=1e-6)(x, y) - exact).max() <= 1e-6 * abs(exact).max()
