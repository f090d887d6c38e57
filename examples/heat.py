"""Heat from two sources 1e-7 wide on the periodic unit square, on a grid of 2^60 points.

The temperature is the convolution of the sources with the heat kernel. It is checked against the
closed form, and by putting its derivatives into the heat equation.
"""

import numpy as np

import patchtt as ptt

WIDTH, TIME, RTOL = 1e-7, 2e-14, 1e-8
SOURCES = [(0.25, 0.5), (0.0, 0.75)]  # The second lies on the edge, and so wraps around.


def bell(x, centre, variance):
    """A Gaussian of unit weight, and its relative change with time."""
    square = (x - centre - np.rint(x - centre)) ** 2 / variance
    return np.exp(-square / 2) / np.sqrt(2 * np.pi * variance), (square - 1) / variance


def spot(centre, variance):
    """The product of a Gaussian in x and one in y. A pivot on each side finds both halves."""
    x, y = (
        ptt.interpolate(
            lambda t, c=c: bell(t, c, variance)[0],
            ptt.Grid({name: (0, 1)}, bits=30),
            rtol=RTOL,
            pivots=[(c - WIDTH) % 1, c + WIDTH],
        )
        for name, c in zip("xy", centre, strict=True)
    )
    return x * y


start, kernel = spot(SOURCES[0], WIDTH**2) + spot(SOURCES[1], WIDTH**2), spot((0, 0), 2 * TIME)
u = ptt.convolve(start, kernel) / 2**60
laplacian = u.differentiate("x", 2, periodic=True) + u.differentiate("y", 2, periodic=True)

steps = np.random.default_rng(0).integers(-1000, 1000, size=(500, 1, 2)) / 2**30
x, y = ((np.array(SOURCES) + steps) % 1).reshape(-1, 2).T
bells = np.array(
    [[bell(t, c, WIDTH**2 + 2 * TIME) for t, c in zip((x, y), own, strict=True)] for own in SOURCES]
)
heights, rates = bells[:, :, 0].prod(axis=1), bells[:, :, 1].sum(axis=1)
checks = (
    ("u", u, heights.sum(axis=0), 10 * RTOL),
    ("Laplacian", laplacian, (heights * rates).sum(axis=0), 1e-4),
)
for name, F, exact, bound in checks:
    error = abs(F(x, y) - exact).max() / abs(exact).max()
    print(f"{name}: {F.num_params:,} entries, relative error {error:.1e}")
    assert error < bound
print(f"heat {u.integrate():.8f}, hottest at the positions {u.argmax()}")
assert abs(u.integrate() - len(SOURCES)) < 1e-5
