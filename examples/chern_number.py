"""The Chern number of the Haldane model, just inside and just outside its topological phase.

Near the transition, half of the integral of the Berry curvature lies in a peak as narrow as the
gap. `interpolate` keeps the background beside that peak too, so the integral is a whole number.

Usage: python examples/chern_number.py [distance of the mass from the transition] [rtol]
"""

import sys

import numpy as np

import patchtt as ptt

T2 = 0.1  # The hopping to second neighbours, which has the phase pi / 2.
TRANSITION = 3 * np.sqrt(3) * T2


def curvature(mass):
    """Of H = d . sigma over 2 pi, in the phases a and b along the two lattice vectors."""

    def f(a, b):
        sin_a, cos_a, sin_b, cos_b = np.sin(a), np.cos(a), np.sin(b), np.cos(b)
        sin_c, cos_c = sin_b * cos_a - cos_b * sin_a, cos_a * cos_b + sin_a * sin_b  # Of b - a.
        x, y, z = 1 + cos_a + cos_b, sin_a + sin_b, mass - 2 * T2 * (sin_a - sin_b + sin_c)
        z_a, z_b = 2 * T2 * (cos_c - cos_a), 2 * T2 * (cos_b - cos_c)
        triple = x * (z_a * cos_b - z_b * cos_a) + y * (z_a * sin_b - z_b * sin_a) - z * sin_c
        square = x * x + y * y + z * z
        return triple / (4 * np.pi * square * np.sqrt(square))

    return f


def main(distance=1e-5, rtol=1e-8):
    zone = ptt.Grid({"a": (0, 2 * np.pi), "b": (0, 2 * np.pi)}, bits=36)
    for mass, expected in (TRANSITION - distance, 1), (TRANSITION + distance, 0):
        F = ptt.interpolate(curvature(mass), zone, rtol=rtol)
        chern = F.integrate()
        print(f"mass {mass:.8f}: C = {chern:.8f}, {len(F)} patches, {F.report.seconds:.1f} s")
        assert abs(chern - expected) < 1e-5


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
