"""The ground state of an anisotropic harmonic well, by quimb's DMRG on an operator from patchtt.

Usage: python ground_state.py [bits]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import quimb.tensor as qtn

import patchtt as ptt

BITS = int(sys.argv[1]) if len(sys.argv) > 1 else 7
SOFT, STIFF = 1.0, 2.0  # The frequencies along x + y and x - y.


def squares(x, y):
    return np.array([x + y, x - y]) ** 2 / 2


grid = ptt.Grid({"x": (-6, 6), "y": (-6, 6)}, bits=BITS, layout="serial")
V = ptt.interpolate(lambda x, y: np.array([SOFT, STIFF]) ** 2 @ squares(x, y) / 2, grid)
H = -0.5 * ptt.operators.laplacian(grid) + ptt.operators.diagonal(V)

guess = ptt.interpolate(lambda x, y: np.exp(-x * x - y * y), grid).to_mps()
dmrg = qtn.DMRG2(H.to_mpo(["x", "y"], ["x'", "y'"]), p0=guess, bond_dims=20, cutoffs=1e-14)
dmrg.opts["local_eig_ham_dense"], dmrg.opts["local_eig_backend"] = True, "numpy"
dmrg.solve(tol=1e-7, max_sweeps=12, sweep_sequence="RL")
psi = ptt.from_quimb(dmrg.state, grid).normalize()

exact = ptt.interpolate(lambda x, y: np.exp(-np.array([SOFT, STIFF]) @ squares(x, y) / 2), grid)
energy, overlap = H.expectation(psi), abs(psi.overlap(exact.normalize()))
# The three-point Laplacian lowers the energy at second order in the spacing.
expected = (SOFT + STIFF) / 2 - (12 / 2**BITS * (SOFT + STIFF) / 2) ** 2 / 16
print(f"energy {energy:.7f}, expected {expected:.7f}; overlap with the Gaussian {overlap:.7f}")
assert abs(energy - expected) < (12 / 2**BITS) ** 4 / 20 + 1e-7 and overlap > 0.999

(psi * psi).plot()
plt.savefig("ground_state.png")
