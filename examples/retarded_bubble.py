"""The bubble of the square lattice on real frequencies."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--paper", action="store_true", help="the size of Grosso et al.: minutes")
parser.add_argument("--picture", default="retarded_bubble.png", help="the file to draw in")
options = parser.parse_args()
k_bits, w_bits, beta, delta = (8, 12, 100, 0.3) if options.paper else (6, 8, 5, 0.8)
mu, window, rtol = 1.0, 16.0, 1e-3


def green(kx, ky, w):
    return 1 / (w + 2 * np.cos(kx) + 2 * np.cos(ky) + mu + 1j * delta)


# The first digits of the frequency and of the momenta meet in the middle of the chain.
layout = [[("w", k)] for k in reversed(range(w_bits))]
layout += [[("kx", k), ("ky", k)] for k in range(k_bits)]
axes = {"kx": (0, 2 * np.pi), "ky": (0, 2 * np.pi), "w": (-window, window)}
grid = ptt.Grid(axes, bits={"kx": k_bits, "ky": k_bits, "w": w_bits}, layout=layout)

GR = ptt.interpolate(green, grid, rtol=rtol / 100, max_bond=None)
chi = ptt.physics.retarded_bubble(GR, beta=beta, rtol=rtol, progbar=True)
print(f"{4**k_bits * 2**w_bits:,} points in {chi.num_params:,} parameters")
print(f"chi(q = (pi, pi), w = 2) = {chi(np.pi, np.pi, 2):.4f}")

path, w = np.linspace(0, 3, 3 * 2 ** (k_bits - 1) + 1), np.linspace(0, 10, 321)
qx, qy = (np.pi * np.interp(path, range(4), corners) for corners in ([0, 1, 1, 0], [0, 0, 1, 0]))
values = -chi(qx, qy, w[:, None])
figure, panels = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
for panel, part, name in zip(panels, (values.real, values.imag), ("Re", "Im"), strict=True):
    figure.colorbar(panel.pcolormesh(path, w, part))
    panel.set(ylabel=r"$\omega$", title=rf"$-${name} $\chi(q, \omega)$")
    panel.set_xticks(range(4), [r"$\Gamma$", "X", "M", r"$\Gamma$"])
figure.savefig(options.picture)
print("drew", options.picture)
