"""Many small regions computed at once, in the Frobenius norm, ahead of their attempts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.projector import Projector
from .._tt import stacks
from .._tt.cores import Cores, max_bond
from .._tt.rounding import NOISE_IN_EPS
from .problem import LocalFormula, RegionProblem
from .target import Target
from .truncation import Approximation, Request, Size, Truncation

# A result this many times below its operands needs the closer look of an attempt of its own.
_CANCELLED = 1000


class Batch(NamedTuple):
    """The exact results of some works."""

    numbers: list[int]
    #: Left-orthogonal.
    stack: stacks.Stack
    norms: NDArray[np.float64]
    #: What their rounding errors follow.
    gross: NDArray[np.float64]


def batches(works: Sequence[RegionProblem], target: Target) -> list[Batch]:
    if len(works) < stacks.FEWEST or target.tracked or not target.truncation.is_plain_svd:
        return []
    parts, result = [work.exact_parts() for work in works], []
    for numbers in stacks.groups(own and own.trains for own in parts):
        own = [part for number in numbers if (part := parts[number])]
        sides = [stacks.stacked(side) for side in zip(*(p.trains for p in own), strict=True)]
        if own[0].is_product:
            if (
                max(a.shape[3] * b.shape[3] for a, b in zip(*sides, strict=True))
                > 2 * stacks.LARGEST_BOND
            ):
                continue
            points = sum(math.log(core.shape[2]) for core in sides[0])
            gross = math.prod(map(stacks.norms, sides)) * math.exp(-points / 2)
        else:
            gross = np.hypot.reduce(list(map(stacks.norms, sides)))
        stack = stacks.left_orthogonal(
            (stacks.multiply if own[0].is_product else stacks.add)(sides)
        )
        norms = np.linalg.norm(stack[-1].reshape(len(own), -1).astype(complex), axis=1)
        result.append(Batch(numbers, stack, norms, np.maximum(gross, norms)))
    return result


def solved(
    works: Sequence[RegionProblem],
    batches: Sequence[Batch],
    allowed: Callable[[float], float],
    cap: float,
) -> list[RegionProblem]:
    """The works, with those of the batches truncated by their whole allowance, within the cap."""
    result = list(works)
    for numbers, stack, norms, gross in batches:
        limits = np.array([allowed(norm) for norm in norms.tolist()])
        noise = NOISE_IN_EPS * np.finfo(stack[0].dtype).eps * gross
        plain = np.flatnonzero((norms > limits) & (_CANCELLED * norms > gross) & (noise > 0))
        if len(plain):
            trains, errors = stacks.truncated(
                [c[plain] for c in stack], limits[plain], noise[plain]
            )
            for k, cores, error in zip(plain, trains, errors.tolist(), strict=True):
                if max_bond(cores) > cap:
                    continue
                floor = float(noise[k]) * math.sqrt(len(cores))
                fine = Approximation(list(cores), error, floor=floor, size=float(norms[k]))
                result[numbers[k]] = Solved(works[numbers[k]].projector, works[numbers[k]], fine)
    return result


@dataclass(frozen=True)
class Solved(RegionProblem):
    """Work that is done."""

    projector: Projector
    work: RegionProblem
    fine: Approximation

    def estimate(self, truncation: Truncation) -> Size:
        return self.fine.size

    def approximate(self, request: Request) -> Approximation | None:
        return self.fine

    def untruncated(self) -> Cores | None:
        return self.work.untruncated()

    def formula(self) -> LocalFormula:
        return self.work.formula()

    def restricted(self, projector: Projector) -> Any:
        return self.work.restricted(projector)
