"""The lowest levels of a harmonic well and of hydrogen by `eigsh`, with a picture of two orbitals.

Usage: python ground_state.py [rtol for hydrogen]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import patchtt as ptt
from patchtt.operators import diagonal, laplacian


def harmonic_well():
    """The frequency is 1 along x + y and 2 along x - y, on 2^60 points."""
    grid = ptt.Grid({"x": (-8, 8), "y": (-8, 8)}, bits=30)
    V = ptt.interpolate(lambda x, y: ((x + y) ** 2 + 4 * (x - y) ** 2) / 4, grid)
    energies, _ = ptt.eigsh(diagonal(V) - laplacian(grid) / 2, k=4)
    print("harmonic well:", energies)
    assert np.allclose(energies, [1.5, 2.5, 3.5, 3.5], rtol=1e-7)


def molecule(nuclei, reach, bits, rtol):
    """The Hamiltonian of an electron, in atomic units, for protons at these values of x."""
    grid = ptt.Grid(dict.fromkeys("xyz", (-reach, reach)), bits=bits)
    half_step = reach / 2**bits  # Each proton is moved by this, so that it lies between the points.

    def coulomb(*point):
        x, y, z = (each + half_step for each in point)
        return -sum(1 / np.sqrt((x - nucleus) ** 2 + y * y + z * z) for nucleus in nuclei)

    V = ptt.interpolate(coulomb, grid, rtol=rtol, pivots=[(nucleus, 0, 0) for nucleus in nuclei])
    return diagonal(V) - laplacian(grid) / 2


def hydrogen(rtol):
    """The ground state, and the four orbitals of the level n = 2."""
    H = molecule([0], reach=24, bits=13, rtol=1e-6)
    energies, orbitals = ptt.eigsh(H, k=5, rtol=rtol)
    print("hydrogen:", energies)
    assert np.allclose(energies, [-1 / 2, *[-1 / 8] * 4], rtol=rtol + 1e-4)

    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    # Any mixture of degenerate orbitals is as good. The one shown lies most in the plane z = 0.
    planar = max(orbitals[1:], key=lambda orbital: orbital.sel(z=0).norm())
    for ax, orbital, reach, n in zip(axes, (orbitals[0], planar), (4, 14), (1, 2), strict=True):
        x = np.linspace(-reach, reach, 400)
        values = orbital(x, x[:, None], 0) / (48 / 2**13) ** 1.5  # Normalised as a wave function.
        limit = abs(values).max()
        image = ax.pcolormesh(x, x, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(title=f"Hydrogen, n = {n}, at z = 0", xlabel="x", ylabel="y", aspect="equal")
        figure.colorbar(image)
    figure.savefig("ground_state.png")


if __name__ == "__main__":
    harmonic_well()
    hydrogen(float(sys.argv[1]) if len(sys.argv) > 1 else 1e-3)
