"""The parquet equations of the Hubbard atom at U = beta = 1, iterated to self-consistency.

Usage: python parquet.py [bits]

The four channels are the variable r: density, magnetic, singlet and triplet. The input is the
exact fully irreducible vertex, so the result tends to the exact one as the box grows.
"""

import sys

import numpy as np

import patchtt as ptt

BITS, RTOL, MIXING = int(sys.argv[1]) if len(sys.argv) > 1 else 4, 1e-8, 0.7
# F_d(0, 0, 0) from the same iteration on dense arrays.
REFERENCE = {2: 1.3394457151, 3: 1.3390381491, 4: 1.3389861048, 5: 1.3389819002}


def pair(n, k, m):
    return n, k, -1 - n - k - m


# How each channel's reducible vertex enters the others, at the frequencies that a map gives.
ENTRIES = [
    (lambda n, k, m: (n, n + m, k - n), [[-1, -3, 0, 0], [-1, 1, 0, 0], [0] * 4, [0] * 4]),
    (pair, [[0, 0, 1, 3], [0, 0, -1, 1], [1, -3, 0, 0], [1, 1, 0, 0]]),
    (lambda n, k, m: (n, -1 - k - m, k - n), [[0] * 4, [0] * 4, [1, -3, 0, 0], [-1, -1, 0, 0]]),
]
frequencies = dict.fromkeys(("n", "n2", "m"), range(-(2 ** (BITS - 1)), 2 ** (BITS - 1)))
box, channels = ptt.Grid(frequencies), ptt.Grid({"r": range(4), "c": range(4)})


def by_channel(*weights):
    return ptt.from_dense(weights, ptt.Grid({"r": range(4)}), rtol=0)


def from_others(vertex):
    """Beyond its box, the vertex counts as zero."""
    grid, total = (by_channel(1, 1, 1, 1) * bubble).grid, 0
    for map_, weights in ENTRIES:
        moved = vertex.substitute(lambda r, *w, f=map_: (r, *f(*w)), grid)
        total = total + ptt.from_dense(np.divide(weights, 2), channels, rtol=0) @ moved.rename(
            r="c"
        )
    return total


# The maps reach into a box four times as long.
(gamma_d, chi0, full_d), (gamma_m, _, full_m) = (
    ptt.physics.hubbard_atom(U=1, beta=1, bits=BITS + 2, channel=channel, rtol=RTOL)
    for channel in ("density", "magnetic")
)
bubble = chi0.substitute(lambda *w: w, box)
full = gamma = 0
for vertex, weights, paired in ((full_d, (1, 0, 0, 0), (1, 1)), (full_m, (0, 1, 0, 0), (-3, 1))):
    full += by_channel(*weights) * vertex.substitute(lambda *w: w, box)
    full += by_channel(0, 0, *paired) * vertex.substitute(pair, box) / 2
for vertex, weights, odd in ((gamma_d, (1, 0, 1, 0), (1, 0)), (gamma_m, (0, 1, 0, -1), (0, 1))):
    gamma += by_channel(*weights) * vertex
    gamma += by_channel(0, 0, *odd) * vertex.substitute(lambda n, k, m: (n, -1 - k - m, m))
irreducible = gamma.substitute(lambda *p: p, full.grid) + from_others(gamma) - 2 * full

# Phi = weight Gamma chi0 F, so F solves (1 - weight Gamma chi0) F = Gamma in each channel.
weighted = (by_channel(-1, -1, -0.5, 0.5) * bubble).rename(n="n2", n2="j")
one = ptt.operators.identity(ptt.Grid({"n": frequencies["n"]})).rename(**{"n'": "j"})
gamma, value = irreducible, np.inf
for step in range(1, 100):
    F = ptt.solve(-ptt.contract(gamma, weighted, over="n2") + one, gamma, rows="n", cols="j")
    new = irreducible + from_others(F - gamma)
    size = ptt.add(new, -gamma, rtol=0.01).norm() / gamma.norm()
    gamma = MIXING * new + (1 - MIXING) * gamma
    before, value = value, F(r=0, n=0, n2=0, m=0)
    print(f"step {step}: change {size:.1e}, F_d(0, 0, 0) = {value:.8f}")
    # The norm follows the high frequencies, where the vertex is large, so the centre may lag.
    if size < 10 * RTOL and abs(value - before) < 20 * RTOL:
        break
assert abs(value - REFERENCE.get(BITS, full(r=0, n=0, n2=0, m=0))) < 1e-6
