"""The bubble of the square lattice on Matsubara frequencies."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--paper", action="store_true", help="the size of Grosso et al.: a minute")
parser.add_argument("--mu", type=float, default=1.0, help="the chemical potential")
parser.add_argument("--picture", default="matsubara_bubble.png", help="the file to draw in")
options = parser.parse_args()
bits, beta, rtol = (13, 100, 1e-5) if options.paper else (10, 5, 1e-3)


def green(kx, ky, n):
    energy = -2 * np.cos(kx) - 2 * np.cos(ky) - options.mu
    return 1 / (1j * (2 * n + 1) * np.pi / beta - energy)


# The frequency's last digits tell the lowest frequencies apart, so they lie beside the first
# digits of the momenta.
layout = [[("n", k)] for k in range(bits)] + [[("kx", k), ("ky", k)] for k in range(bits)]
axes = {"kx": (0, 2 * np.pi), "ky": (0, 2 * np.pi), "n": range(-(2 ** (bits - 1)), 2 ** (bits - 1))}
grid = ptt.Grid(axes, bits=bits, layout=layout)

G = ptt.interpolate(green, grid, rtol=rtol / 100, progbar=True)
chi = ptt.physics.matsubara_bubble(G, beta=beta, rtol=rtol, progbar=True)
print(f"{8**bits:,} points in {chi.num_params:,} parameters")
print(f"chi(q = (pi, pi), m = 0) = {chi(np.pi, np.pi, 0).real:.4f}")

q = np.linspace(0, 2 * np.pi, 257)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
for panel, m in zip(panels, (0, 1), strict=True):
    figure.colorbar(panel.pcolormesh(q, q, -chi(q, q[:, None], m).real))
    panel.set(xlabel="$q_x$", ylabel="$q_y$", title=rf"$-\chi(q, i\omega_{m})$", aspect=1)
figure.savefig(options.picture)
print("drew", options.picture)
