"""`eigsh` against seemps' DMRG, closed forms and a published energy."""

import functools
import runpy
import time
from pathlib import Path

import numpy as np
from measure import Table, measure
from seemps.operators import MPO
from seemps.optimization import dmrg
from seemps.state import product_state

import patchtt as ptt
from patchtt.operators import diagonal, laplacian

H2_PLUS = -1.10263421  # The electronic energy at a distance of 2 Bohr radii, in Hartree.

in_cpu_time = functools.partial(measure, clock=time.process_time)


def oscillator_on(bits):
    grid = ptt.Grid({"x": (-8, 8)}, bits=bits)
    return diagonal(ptt.interpolate(lambda x: x * x / 2, grid, rtol=1e-12)) - laplacian(grid) / 2


def oscillator():
    """seemps starts from a flat guess. Errors are against the levels of the three-point stencil."""
    ptt.eigsh(oscillator_on(12))
    table = Table("The oscillator on (-8, 8)", "bits", "levels", "by", "time", "largest error")
    for bits, k in ((20, 1), (40, 6)):
        H, n = oscillator_on(bits), np.arange(k)
        exact = n + 0.5 - (16 / 2**bits) ** 2 * (2 * n * n + 2 * n + 1) / 32
        jobs = {"patchtt": lambda H=H, k=k: ptt.eigsh(H, k)[0]}
        if k == 1:
            matrix = MPO([np.reshape(core, (len(core), 2, 2, -1)) for core in H.get_params()[0]])
            for sweeps in (4, 10, 20):
                jobs[f"seemps, {sweeps} sweeps"] = functools.partial(by_seemps, matrix, sweeps)
        for name, job in jobs.items():
            run = in_cpu_time(job, lambda found, e=exact: f"{abs(found - e).max():.0e}", timeout=60)
            table.row(bits, k, name, run, run.value)


def by_seemps(matrix, sweeps):
    flat = product_state(np.ones(2) / np.sqrt(2), len(matrix))
    return np.array([dmrg(matrix, guess=flat, maxiter=sweeps).energy])


def hydrogen():
    """The time includes the interpolation of the potential."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "ground_state.py"))
    table = Table("Coulomb problems", "levels", "grid", "rtol", "time", "memory", "errors")
    cases = {
        "H, n = 1": ([0], 12, 16, 1e-6, [-1 / 2]),
        "H, n = 1 and 2": ([0], 28, 16, 2e-5, [-1 / 2, *[-1 / 8] * 4]),
        "H2+": ([-1, 1], 16, 15, 5e-6, [H2_PLUS]),
    }
    for name, (nuclei, reach, bits, rtol, exact) in cases.items():

        def levels(nuclei=nuclei, reach=reach, bits=bits, rtol=rtol, k=len(exact)):  # noqa: B008
            return ptt.eigsh(example["molecule"](nuclei, reach, bits, rtol / 10), k, rtol=rtol)[0]

        run = in_cpu_time(levels, lambda found, e=exact: ", ".join(f"{x:.0e}" for x in found - e))
        grid = f"3 x {bits} bits on (-{reach}, {reach})"
        table.row(name, grid, rtol, run, f"{run.peak_gb:.1f} GB", run.value)
