"""Many small sums and products at once, under the Frobenius contract.

With thousands of patches of tiny bond, the interpreter would take most of the time. So problems
whose trains have the same shapes are stacked, and one batched QR or SVD serves all of them. A
result that needs more than that, such as a split, is left to the ordinary attempt on its region.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tt import stacks
from .._tt.cores import max_bond
from .._tt.rounding import NOISE_IN_EPS
from .norms import Allowance, Norms
from .problem import MultilinearProblem, RegionProblem
from .target import Target
from .truncation import CANCELLATION, Approximation, rounding_floor


class Batch(NamedTuple):
    """The exact results of some problems of one shape."""

    #: The positions of those problems in the list of all.
    numbers: list[int]
    #: The results, left-orthogonal.
    stack: stacks.Stack
    norms: NDArray[np.float64]
    #: The norms that the results would have if nothing cancelled. Rounding errors follow these.
    gross_norms: NDArray[np.float64]


def exact_batches(problems: Sequence[RegionProblem], target: Target) -> list[Batch]:
    """The exact results of those `problems` that are small, and have many others of their shape."""
    if (
        len(problems) < stacks.MIN_STACKED_TRAINS
        or target.tracked
        or not target.truncation.is_plain_svd
    ):
        return []
    operands = [
        problem.plain_operands() if isinstance(problem, MultilinearProblem) else None
        for problem in problems
    ]
    batches = []
    for numbers in stacks.groups(None if each is None else each.trains for each in operands):
        members = [member for number in numbers if (member := operands[number])]
        by_operand = zip(*(member.trains for member in members), strict=True)
        stacked = [stacks.stacked(trains) for trains in by_operand]
        if members[0].is_product:
            bond = max(a.shape[3] * b.shape[3] for a, b in zip(*stacked, strict=True))
            if bond > 2 * stacks.MAX_STACKED_BOND:
                continue
            log_points = sum(math.log(core.shape[2]) for core in stacked[0])
            gross_norms = math.prod(map(stacks.norms, stacked)) * math.exp(-log_points / 2)
            exact = stacks.multiply(stacked)
        else:
            gross_norms = np.hypot.reduce(list(map(stacks.norms, stacked)))
            exact = stacks.add(stacked)
        stack = stacks.left_orthogonal(exact)
        norms = np.linalg.norm(stack[-1].reshape(len(members), -1).astype(complex), axis=1)
        batches.append(Batch(numbers, stack, norms, np.maximum(gross_norms, norms)))
    return batches


def truncate_batches(
    batches: Sequence[Batch], allowed: Allowance, cap: float
) -> dict[int, Approximation]:
    """Final trains by the number of their problem, each truncated by all that is `allowed`.

    A result is left out if its bond passes the `cap`, if it may vanish, or if its terms cancel.
    """
    results = {}
    for numbers, stack, norms, gross_norms in batches:
        sizes = [Norms(l2=norm) for norm in norms.tolist()]
        limits = np.array([allowed(size).l2 for size in sizes])
        noise = NOISE_IN_EPS * np.finfo(stack[0].dtype).eps * gross_norms
        is_plain = (norms > limits) & (CANCELLATION * norms > gross_norms) & (noise > 0)
        plain = np.flatnonzero(is_plain)
        if not len(plain):
            continue
        trains, errors = stacks.truncated([c[plain] for c in stack], limits[plain], noise[plain])
        for k, cores, error in zip(plain, trains, errors.tolist(), strict=True):
            if max_bond(cores) <= cap:
                floor = rounding_floor(float(noise[k]), len(cores))
                results[numbers[k]] = Approximation(
                    list(cores), Norms(l2=error), sizes[k], floor, is_final=True
                )
    return results
