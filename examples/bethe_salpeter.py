"""The Bethe-Salpeter equation of the Hubbard atom in the density channel."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--paper", action="store_true", help="the size of Grosso et al.: minutes")
parser.add_argument("--picture", default="bethe_salpeter.png", help="the file to draw in")
options = parser.parse_args()
bits, U, beta = 10 if options.paper else 6, 3.0, 1.0

gamma, chi0, full = ptt.physics.hubbard_atom(U=U, beta=beta, bits=bits, rtol=1e-7, progbar=True)
side = ptt.physics.bethe_salpeter(gamma, chi0, full, beta=beta, progbar=True)
print(f"{8**bits:,} points in {side.num_params:,} parameters")
# The sum over frequencies ends at the edge of the grid, so this halves with each bit.
residual = abs(side.sel(m=0).to_dense() - full.sel(m=0).to_dense()).max()
print(f"largest residual at m = 0: {residual:.3e}")

n, m = np.arange(-16, 16), 5
figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
titles = r"$\Gamma$", "$F$", r"$\Gamma - \Gamma \chi^0 F / \beta^2$"
for panel, vertex, title in zip(panels, (gamma, full, side), titles, strict=True):
    figure.colorbar(panel.pcolormesh(n, n, vertex(n, n[:, None], m)))
    panel.set(xlabel="$n$", ylabel="$n'$", title=f"{title} at $m = {m}$", aspect=1)
figure.savefig(options.picture)
print("drew", options.picture)
