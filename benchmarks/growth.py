"""How costs grow with the patches and the bits."""

import tempfile
from pathlib import Path

import numpy as np
from functions import green, zone
from measure import Table, measure

import patchtt as ptt


def seconds(job):
    return measure(job, repeats=3).seconds


def row(table, name, times):
    table.row(name, *(f"{t:.3g} s" for t in times), f"{times[-1] / times[0]:.1f}")


def blocks(count):
    """`count` patches of the same size and bond: each is a plane wave of its own."""
    rng = np.random.default_rng(0)
    waves = np.exp(1j * rng.uniform(0, 6, (count, 1)) * np.arange(256))
    return ptt.from_dense(
        waves, ptt.Grid({"n": range(count), "x": range(256)}, layout="serial"), max_bond=1
    )


def by_patches(folder):
    small, large = blocks(1000), blocks(10000)
    table = Table("Ten times the patches", "call", len(small), len(large), "ratio")
    rng = np.random.default_rng(0)
    points = {len(F): rng.integers(F.grid.shape, size=(100 * len(F), 2)).T for F in (small, large)}
    jobs = {
        "100 points per patch": lambda F: F.at(*points[len(F)]),
        "F.sum()": lambda F: F.sum(),
        "F + F": lambda F: ptt.add(F, F),  # The operator would see that it is 2 * F.
        "F @ F, which finds the pairs": lambda F: F @ F,
        "F * F": lambda F: F * F,
        "save": lambda F: F.save(folder / f"{len(F)}.h5"),
        "load": lambda F: ptt.load(folder / f"{len(F)}.h5"),
        "_repr_html_": lambda F: F._repr_html_(),
    }
    for name, job in jobs.items():
        row(table, name, [seconds(lambda F=F, job=job: job(F)) for F in (small, large)])


def by_bits():
    table = Table("Re G, delta 0.03, by bits per variable", "call", 15, 30, 60, "60 / 15")
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 10**5))
    results = [ptt.interpolate(green(0.03), zone(bits), rtol=1e-6) for bits in (15, 30, 60)]
    jobs = {
        "interpolate": lambda F: ptt.interpolate(green(0.03), F.grid, rtol=1e-6),
        "10^5 points": lambda F: F(*points),
        "F * F, pointwise=False": lambda F: ptt.multiply(F, F, pointwise=False),
    }
    for name, job in jobs.items():
        row(table, name, [seconds(lambda F=F, job=job: job(F)) for F in results])


def growth():
    with tempfile.TemporaryDirectory() as folder:
        by_patches(Path(folder))
    by_bits()
