"""The thermal state of an XY chain by repeated squaring (XTRG, arXiv:1801.00142).

Usage: python thermal_state.py [spins] [bond]

The state stays one train. Patching does not help here: fixing two spins leaves sixteen blocks that
each need nearly the whole bond.
"""

import sys

import numpy as np
import quimb.tensor as qtn

import patchtt as ptt

TAU, SQUARINGS, ORDER = 0.01, 9, 7
BETA = TAU * 2 ** (SQUARINGS + 1)


def free_energy(spins, bond):
    """Per site. The squared norm of exp(-beta H / 2) is the partition function."""
    H = ptt.from_quimb(qtn.MPO_ham_heis(spins, j=(1, 1, 0)))
    rho = one = ptt.from_quimb(qtn.MPO_identity(spins))
    for order in range(ORDER, 0, -1):
        rho = (one - H.apply(rho) * (TAU / order)).truncate(bond)
    logarithm = 0.0
    for _ in range(SQUARINGS):
        # Weights that are small now matter later, so the cut is by bond. Products get a tolerance
        # well below what that cut discards.
        rho = rho.truncate(bond, rtol=max(rho.report.error / 3, 1e-11))
        logarithm, rho = 2 * (logarithm + rho.log_norm()), rho.normalize()
        rho = rho.apply(rho).truncate(bond)
    return -2 * (logarithm + rho.log_norm()) / (BETA * spins)


def exact_free_energy(spins):
    energies = np.cos(np.arange(1, spins + 1) * np.pi / (spins + 1))
    return -np.logaddexp(0, -BETA * energies).sum() / (BETA * spins)


if __name__ == "__main__":
    spins, bond = [*map(int, sys.argv[1:]), *[50, 40][len(sys.argv) - 1 :]]
    found, exact = free_energy(spins, bond), exact_free_energy(spins)
    print(f"free energy per site at beta = {BETA}: {found:.10f}, exactly {exact:.10f}")
    assert abs(found / exact - 1) < 1e-6
