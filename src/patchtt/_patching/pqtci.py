"""Patched cross interpolation (pQTCI in Grosso et al.), as attempts for the refinement loop."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._cross.cross import Cross, Status, Tolerance, cross
from .._cross.function import Function
from .._cross.sampler import Sampler, Samples
from .._cross.sweep import Limits
from .._grid.codes import Codes, coding_of
from .._grid.grid import Grid
from .._grid.layout import Digit
from .._grid.projector import Projector, split
from .cap import FIRST_CAP, LAST_CAP, SHRINK, Cap, stays_over
from .order import Order, next_digits
from .patch import Patch
from .refine import Outcome, Task

#: A grid of at most this many points is sampled and checked in full.
DENSE_SIZE = 2**16
# So is a region that small, unless the cap is so low that sweeps would cost far less.
_DENSE_SIZE_PER_SQUARED_CAP = 256
_MIN_DENSE_SIZE = 2**12


class Heritage(NamedTuple):
    """What a region takes over from its parent."""

    #: Samples in the region, as codes of its free digits.
    known: Samples
    #: The largest modulus seen by its ancestors.
    scale: float


class Finding(NamedTuple):
    """What the run as a whole must know of one attempt."""

    status: Status
    error: float
    scale: float
    #: The point of modulus `scale`, if the attempt found a new largest value.
    peak: Codes | None


@dataclass(frozen=True)
class Attempt:
    """Interpolates the region of a task, and splits it if that fails."""

    function: Function
    grid: Grid
    tolerance: Tolerance
    #: None forbids splitting.
    max_bond: Cap
    max_entries: int
    order: Order
    seed: int

    def __call__(self, task: Task[Heritage]) -> Outcome[Heritage, Finding]:
        sampler = Sampler(self.function, self.grid, task.projector, task.hint.scale)
        rng = self._generator(task.projector)
        cap = FIRST_CAP if self.max_bond == "auto" else self.max_bond or self.max_entries
        result, stuck = self._cross(sampler, task.hint.known, cap, rng), False
        while self.max_bond == "auto" and result.status is Status.REACHED_CAP:
            allowed = self.tolerance.at(sampler.scale)
            stuck = stays_over(cap, sampler, task.projector, self.order, result, allowed, rng)
            if not stuck or cap == LAST_CAP:
                break
            cap *= 2
            result = self._cross(sampler, result.seen, cap, rng)

        finding = Finding(result.status, result.error, sampler.scale, sampler.peak)
        if result.cores is not None:
            return Outcome(finding, patch=Patch(task.projector, tuple(result.cores)))
        digits = next_digits(self.order, self.grid, task.projector)
        if result.status in (Status.CONVERGED, Status.IMPRECISE) or not (self.max_bond and digits):
            return Outcome(finding)
        children = self._children(task.projector, digits, Heritage(result.seen, sampler.scale))
        params = result.sweep.params * (SHRINK if stuck else 1)
        return Outcome(finding, children=children, params=params)

    def _cross(self, sampler: Sampler, known: Samples, cap: int, rng: np.random.Generator) -> Cross:
        dense_size = DENSE_SIZE
        if math.prod(self.grid.shape) > DENSE_SIZE:
            dense_size = min(DENSE_SIZE, max(_MIN_DENSE_SIZE, _DENSE_SIZE_PER_SQUARED_CAP * cap**2))
        limits = Limits(cap, self.max_entries)
        return cross(sampler, known, self.tolerance, limits, dense_size, rng)

    def _generator(self, projector: Projector) -> np.random.Generator:
        """Random numbers that depend on the seed and the region, and on nothing that ran before."""
        key = repr((self.seed, sorted(projector.items()))).encode()
        return np.random.default_rng(int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))

    def _children(
        self, projector: Projector, digits: Sequence[Digit], heritage: Heritage
    ) -> list[Task[Heritage]]:
        """Split a region, and hand each child the samples that lie in it."""
        coding = coding_of(self.grid)
        codes, values = heritage.known
        points = np.arange(len(values))
        numbers = np.zeros_like(points)
        for digit in digits:
            value = coding.values(codes, digit, points)
            numbers = numbers * self.grid._radix(digit) + value
            codes = codes - coding.origin({digit: 1}) * value
        known = Samples(codes, values)
        return [
            Task(child, Heritage(known.take(numbers == number), heritage.scale))
            for number, child in enumerate(split(self.grid, projector, digits))
        ]
