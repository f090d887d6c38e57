"""The calls of a simulation's inner loop, on trains of small bond, against seemps."""

import functools
import math
import time

import numpy as np
from measure import Table, computed
from seemps.operators import MPO
from seemps.state import DEFAULT_STRATEGY, MPS, Simplification, simplify

import patchtt as ptt

REPEATS = 15
POINTS = 20_000
# seemps has no tolerance for a whole result. It gets the loosest of these that matches our error.
CUTOFFS = [10.0**-exponent for exponent in range(12, 33)]
# Its default is variational. Two sweeps of SVDs alone are its quickest method.
METHODS = [Simplification.VARIATIONAL, Simplification.CANONICAL_FORM]


def smooth():
    """Two real functions of bond about 10 on 24 bits, and a smoothing kernel."""
    functions = (lambda x: 1 / (1 + 100 * (x - 0.3) ** 2), lambda x: np.exp(np.sin(9 * x)))
    return operands(24, functions, lambda x, y: np.exp(-20 * (x - y) ** 2))


def waves():
    """Two complex functions of bond about 20 on 30 bits, and a kernel that oscillates."""
    functions = (
        lambda x: np.exp(300j * x**2) / (1 + 30 * (x - 0.6) ** 2),
        lambda x: 1 / (1.1 + np.cos(40 * x**2) + 0.1j),
    )
    return operands(30, functions, lambda x, y: np.exp((10j - 20) * (x - y) ** 2))


def operands(bits, functions, kernel):
    line = ptt.Grid({"x": (0, 1)}, bits=bits)
    plane = ptt.Grid({"x": (0, 1), "x'": (0, 1)}, bits=bits, layout="fused")
    F, G = (ptt.interpolate(f, line, max_bond=None) for f in functions)
    return F, G, ptt.interpolate(kernel, plane, max_bond=None)


def cores_of(F):
    return [np.array(core) for core in F.get_params()[0]]


def values_of(cores, indices):
    vectors = np.ones((indices.shape[1], 1))
    for core, index in zip(cores, indices, strict=True):
        vectors = np.where(index[:, None], vectors @ core[:, 1], vectors @ core[:, 0])
    return vectors[:, 0]


def least_times(jobs):
    """The least CPU time of each job, in milliseconds. The jobs take turns."""
    best = [math.inf] * len(jobs)
    for _ in range(REPEATS):
        for number, job in enumerate(jobs):
            start = time.process_time()
            computed(job())
            best[number] = min(best[number], 1e3 * (time.process_time() - start))
    return best


def calls(F, G, A):
    """For each call, our job, and the one that gives seemps' result before its truncation."""
    first, second = MPS(cores_of(F)), MPS(cores_of(G))
    matrix = MPO([core.reshape(len(core), 2, 2, -1) for core in cores_of(A)])
    return {
        "F + G": (lambda: F + G, lambda: first + second),
        "F * G": (lambda: F * G, lambda: first * second),
        "A.apply(F)": (lambda: A.apply(F), lambda: matrix.apply(first, simplify=False)),
    }


def compare(ours, untruncated):
    """Our time and error, and the time of each of seemps' methods at no larger an error."""
    exact = untruncated()
    exact = exact if isinstance(exact, MPS) else exact.join()
    indices = np.random.default_rng(0).integers(2, size=(len(exact), POINTS))
    values = values_of(exact, indices)

    def error_of(cores):
        return np.linalg.norm(values_of(cores, indices) - values) / np.linalg.norm(values)

    def theirs(method, cutoff):
        return simplify(untruncated(), DEFAULT_STRATEGY.replace(simplify=method, tolerance=cutoff))

    error = error_of(cores_of(ours()))
    jobs = [ours]
    for method in METHODS:
        cutoff = next((c for c in CUTOFFS if error_of(theirs(method, c)) <= error), 0.0)
        jobs.append(functools.partial(theirs, method, cutoff))
    return error, *least_times(jobs)


def small_trains():
    columns = "bonds of F, G, A", "call", "pointwise", "error", "ours", "seemps", "its SVDs alone"
    table = Table("Calls on small trains, in ms of CPU time", *columns)
    for case in (smooth, waves):
        interpolated = case()
        for pointwise in (True, False):
            trains = [F if pointwise else F.compress(pointwise=False) for F in interpolated]
            bonds = ", ".join(str(F.max_bond()) for F in trains)
            for name, jobs in calls(*trains).items():
                error, *times = compare(*jobs)
                table.row(bonds, name, pointwise, f"{error:.0e}", *(f"{t:.1f}" for t in times))
