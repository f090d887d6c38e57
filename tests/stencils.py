"""Finite differences as sparse matrices, and their eigenfunctions, written without patchtt."""

import functools
import itertools

import numpy as np
import scipy.sparse as sparse

ENDS = [*itertools.product(["zero", "reflect"], repeat=2), ("wrap", "wrap")]


def second_difference(length, step, ends=("zero", "zero")):
    matrix = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(length, length)).tolil()
    for end, kind in zip((0, -1), ends, strict=True):
        if kind != "zero":
            matrix[end, end if kind == "reflect" else -1 - end] += 1
    return matrix.tocsr() / step**2


def kronecker_sum(lines):
    """The sum of one matrix for each variable, of which the first is the slowest."""
    return functools.reduce(lambda slow, fast: sparse.kronsum(fast, slow), lines).tocsc()


def mode(bits, ends, number):
    """An eigenvalue of minus the second difference on (0, 1), and its function. 0 is the lowest."""
    step = 2.0**-bits
    if "wrap" in ends:
        wavenumber, start, phase = 2 * np.pi * number, 0, 1.0
    else:  # A zero end lies one step outside the grid, and a reflecting one half a step.
        start = -step if ends[0] == "zero" else -step / 2
        stop = 1 if ends[1] == "zero" else 1 - step / 2
        wavenumber = np.pi * (number + ends.count("zero") / 2) / (stop - start)
        phase = 0 if ends[0] == "zero" else np.pi / 2
    value = (2 * np.sin(wavenumber * step / 2) / step) ** 2
    return value, lambda x: np.sin(wavenumber * (x - start) + phase)
