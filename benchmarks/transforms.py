"""Small Fourier transforms against seemps."""

import functools
import time

import numpy as np
from measure import Table
from seemps.qft import iqft, qft
from seemps.state import DEFAULT_STRATEGY, MPS

import patchtt as ptt

# The interval, the bits and the function.
FUNCTIONS = {
    "Lorentzian": ((0, 1), 24, lambda x: 1 / (1 + 100 * (x - 0.3) ** 2)),
    "two solitons": (
        (-20, 20),
        30,
        lambda x: np.exp(2j * x) / np.cosh(x + 3) + np.exp(-1j * x) / np.cosh(x - 4),
    ),
}
CUTOFFS = 10.0 ** np.arange(-16, -25, -1)


def least_time(job, repeats):
    """The least CPU time of some calls of `job`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return min(times), result


def as_mps(F):
    (cores,) = F.compress(max_bond=None, rtol=0).get_params()
    return MPS([np.array(core) for core in cores])


def distance(first, second):
    """The Frobenius distance of two trains, by QR decompositions of their difference."""
    triangle = np.array([[1.0, -1.0]])
    for a, b in zip(first, second, strict=True):
        parts = np.split(triangle, [len(a)], axis=1)
        block = np.dstack([np.tensordot(*pair, 1) for pair in zip(parts, (a, b), strict=True)])
        triangle = np.linalg.qr(block.reshape(-1, block.shape[2]), mode="r")
    return np.linalg.norm(triangle.sum(axis=1))


def compare(table, name, F, ours, theirs, factor):
    """One row. `factor` turns our transform into seemps' unitary one, which reverses the sites."""
    seconds, result = least_time(functools.partial(ours, F), 5)
    exact = as_mps(ours(F, rtol=1e-12) * factor)
    error = distance(as_mps(result * factor), exact) / exact.norm()
    state = as_mps(F)
    for cutoff in CUTOFFS:
        job = functools.partial(theirs, state, DEFAULT_STRATEGY.replace(tolerance=cutoff))
        their_error = distance(job().reverse(), exact) / exact.norm()
        if their_error <= error:
            break
    their_seconds = least_time(job, 5)[0]
    cells = [f"{1e3 * seconds:.0f} ms", f"{error:.0e}"]
    cells += [f"{1e3 * their_seconds:.0f} ms", f"{their_error:.0e}"]
    table.row(name, ours.__name__, F.max_bond(), *cells)
    return result


def small_transforms():
    """seemps gets the loosest cutoff, in decades, whose Frobenius error is no larger than ours."""
    columns = "function", "call", "bond", "time", "error", "seemps: time", "its error"
    table = Table("Transforms with default options", *columns)
    for name, (interval, bits, f) in FUNCTIONS.items():
        F = ptt.interpolate(f, ptt.Grid({"x": interval}, bits=bits))
        spectrum = compare(table, name, F, ptt.fft, qft, 2 ** (-bits / 2))
        compare(table, name, spectrum, ptt.ifft, iqft, 2 ** (bits / 2))
