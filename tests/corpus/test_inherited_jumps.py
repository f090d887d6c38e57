"""Guards against a smooth function of an operand losing part of that operand's jump.

The jump is faint and runs along a line, so only points right beside the line show the error.
"""

import numpy as np
import pytest

import patchtt as ptt

LAYOUTS = ["fused", "interleaved"]


def smooth(g):
    return 1 / (3 - g)


def square(length, layout):
    return ptt.Grid(dict.fromkeys("xy", range(length)), layout=layout)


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
