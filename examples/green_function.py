"""Compress a lattice Green's function on 2**30 points, and measure the error."""

import numpy as np

import patchtt as ptt

BITS, RTOL = 15, 1e-7


def green(kx, ky):
    return (1 / (0.1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.01j)).real


zone = {"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}
print("Loading the kernels (the first run compiles them) ...")
ptt.interpolate(green, ptt.Grid(zone, bits=12), rtol=1e-3)

G = ptt.interpolate(green, ptt.Grid(zone, bits=BITS), rtol=RTOL)

positions = np.random.default_rng(1).integers(2**BITS, size=(2, 10**5))
kx, ky = -np.pi + positions * (2 * np.pi / 2**BITS)
exact = green(kx, ky)
error = abs(G(kx, ky) - exact).max() / abs(exact).max()

print(f"grid points  {4**BITS:,}")
print(f"patches      {len(G)} (largest bond {G.max_bond()})")
print(f"parameters   {G.num_params:,}")
print(f"time         {G.report.seconds:.2f} s")
print(f"error        {error:.1e} of max |f| on 100,000 random points (rtol {RTOL:.0e})")
