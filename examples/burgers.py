"""A sine wave steepens into a moving front under Burgers' equation, and the patches follow it.

The result is checked against the Cole-Hopf formula, and drawn with its patches at four times.
"""

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt

VISCOSITY, DRIFT, TIMES, RTOL = 0.04, 0.5, [0.0, 0.15, 0.3, 0.45], 1e-2


def cole_hopf(x, t):
    """The exact solution, as a weighted mean of the initial values."""
    y = x[:, None] - DRIFT * t - np.linspace(-2, 2, 2001)
    action = np.cos(np.pi * y) / np.pi + np.linspace(-2, 2, 2001) ** 2 / (2 * t)
    weights = np.exp((action.min(axis=1, keepdims=True) - action) / (2 * VISCOSITY))
    return DRIFT - np.average(np.sin(np.pi * y), axis=1, weights=weights)


grid = ptt.Grid({"x": (-1, 1)}, bits=12)
states = ptt.evolve(
    VISCOSITY * ptt.operators.laplacian(grid, boundary="wrap"),
    ptt.interpolate(lambda x: DRIFT - np.sin(np.pi * x), grid),
    TIMES,
    f=lambda t, u: -u * u.differentiate("x", periodic=True),
    rtol=RTOL,
    max_bond=4,
)

x = grid.coords("x")[::4]
figure, panels = plt.subplots(2, len(TIMES), figsize=(13, 5), sharex=True, layout="constrained")
for time, u, (upper, lower) in zip(TIMES, states, panels.T, strict=True):
    exact = cole_hopf(x, time) if time else DRIFT - np.sin(np.pi * x)
    error = abs(u(x) - exact).max() / abs(exact).max()
    print(f"t = {time}: {len(u)} patches, error {error:.0e}, estimated {u.report.error:.0e}")
    assert error < RTOL
    u.plot(ax=upper)
    u.plot_patches(ax=lower)
    upper.set_title(f"t = {time}")
figure.savefig("burgers.png")
