"""A small matrix inverted at each momentum, against one interpolation of the whole formula."""

import functools

import numpy as np
from measure import Table, measure

import patchtt as ptt

RTOL = 1e-5
ORBITALS = ("a", "b")


def hamiltonian(kx, ky):
    """Three hybridised orbitals on the square lattice, with the axes (point, row, column)."""
    cx, cy, sx, sy = np.cos(kx), np.cos(ky), np.sin(kx), np.sin(ky)
    rows = [
        [-2 * cx - 0.4 * cy, 0.4 * sx * sy, 0.3j * sx],
        [0.4 * sx * sy, -0.4 * cx - 2 * cy, 0.3j * sy],
        [-0.3j * sx, -0.3j * sy, 0.3 - 1.6 * (cx + cy) - 0.6 * cx * cy],
    ]
    return np.moveaxis(np.array(rows), 2, 0)


def shifted(kx, ky):
    return (0.4 + 0.05j) * np.eye(3) - hamiltonian(kx, ky)


def green(kx, ky):
    return np.linalg.inv(shifted(kx, ky))


def jobs(bits):
    grid = ptt.Grid({"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}, bits=bits)
    A = ptt.interpolate(shifted, grid, outputs=ORBITALS, rtol=1e-12)
    one = ptt.from_dense(np.eye(3)).rename(x0="a", x1="c")
    return {
        "interpolate": functools.partial(ptt.interpolate, green, grid, outputs=ORBITALS, rtol=RTOL),
        "inv": functools.partial(ptt.inv, A, "a", "b", rtol=RTOL),
        "solve": lambda: (
            ptt.solve(A, one, rows="a", cols="b", rtol=RTOL).rename(c="b").transpose(*A.grid.names)
        ),
        "elementwise": lambda: ptt.elementwise(
            np.linalg.inv, A, inputs=ORBITALS, outputs=ORBITALS, rtol=RTOL
        ),
    }


def error_and_size(G):
    """The largest error on 20,000 random momenta over the largest modulus, and the entries."""
    positions = np.random.default_rng(0).integers(G.shape[0], size=(2, 20_000))
    exact = green(*G.grid.coords("kx")[positions])
    found = G.at(*positions[:, :, None, None], *np.indices((3, 3)))
    return abs(found - exact).max() / abs(exact).max(), G.num_params


def inverse():
    for job in jobs(10).values():  # Compilation is excluded from the times.
        job()
    title = f"The 3 x 3 inverse of 0.4 + 0.05i - H at 2^24 momenta, rtol={RTOL:g}, one thread"
    table = Table(title, "by", "time", "over interpolate", "error / rtol", "entries")
    runs = {name: measure(job, error_and_size) for name, job in jobs(12).items()}
    for name, run in runs.items():
        ratio, (error, entries) = run.seconds / runs["interpolate"].seconds, run.value
        table.row(name, run, f"{ratio:.1f}", f"{error / RTOL:.2f}", f"{entries / 1e6:.2f}M")
