"""Alternating sweeps with enrichment, after the AMEn method of Dolgov and Savostyanov.

Each core in turn is solved for, between orthogonal bases, and its bond then gets a new basis.
"""

import math

import numpy as np

from .._train.cores import Cores, mirrored
from .._train.rounding import left_orthogonal
from .enrichment import NOISE, enriched, sketch
from .frames import Aim, Frame, Norms, Seen, end_frame, leverage, norms_of
from .local import Local, Step
from .points import NO_ROWS
from .precise import Dense
from .system import System

# What the iterations of the first sweep may leave, relative to the core.
_FIRST = 1e-4
# What an iteration leaves is rough. It is smaller than its residual allows by about the root of the
# condition number, of which this part is relied on.
_ROUGHNESS = 1 / 30
_FEWEST_ITERATIONS = 10
#: The condition number at which each number of slices leaves too few digits.
MOST_CONDITION = (1e12, 1e13, 1e26)


class Sweeps:
    """A solution whose weight is in its first core. Each sweep ends by mirroring everything."""

    def __init__(
        self,
        system: System,
        start: Cores,
        slices: int,
        *,
        pointwise: bool,
        condition: float = math.inf,
    ) -> None:
        """They stop at a local system beyond `condition`."""
        self._condition = condition
        self._systems, self._rng = [system, system.mirrored()], np.random.default_rng(0)
        #: As for `product`. It may be lowered at any time.
        self.slices = slices
        #: Whether nothing so far shows that the matrix is not Hermitian and definite.
        self.is_definite = system.is_hermitian
        self._frames, self._is_mirrored = [end_frame(pointwise=pointwise)], False
        #: For each site, the most iterations that have not sufficed.
        self._direct_sites: dict[int, int] = {}
        self._inverse = 0.0
        cores = left_orthogonal(mirrored(start))
        for matrix, rhs, core in zip(*self._systems[1].sites, cores[:-1], strict=False):
            frame, weights = self._frames[-1], self._rng.normal(size=core.shape[2])
            tests = sketch(np.zeros((len(frame.sketch.rhs) * core.shape[1], 0)), 2, self._rng)
            self._frames.append(frame.advanced(matrix, rhs, core, tests, weights, NO_ROWS, slices))
        self._cores = mirrored(cores)

    @property
    def solution(self) -> list[Dense]:
        return mirrored(self._cores) if self._is_mirrored else list(self._cores)

    def can_solve(self, seen: Seen) -> bool:
        return seen.condition <= min(MOST_CONDITION[self.slices], self._condition)

    def sweep(self, aim: Aim, sites: float = math.inf) -> Seen:
        """It ends for good after so many sites, or where the precision does not suffice."""
        seen, frames, cores = Seen(), self._frames[:1], self._cores
        for site, own in enumerate(zip(*self._systems[self._is_mirrored].sites, strict=True)):
            sides = frames[-1], self._frames[-1 - site]
            self._solve(site, own, sides, aim, seen)
            if not self.can_solve(seen) or site >= sites:
                return seen
            if site + 1 < len(cores):
                new = enriched(cores[site], own, sides, aim, seen, self._rng)
                cores[site : site + 2] = new.core, np.tensordot(new.carry, cores[site + 1], 1)
                frames.append(sides[0].advanced(*own, new.core, *new[2:], self.slices))
        self._cores, self._frames, self._inverse = mirrored(cores), frames, seen.inverse
        self._is_mirrored ^= True
        return seen

    def _solve(
        self, site: int, own: tuple[Dense, Dense], sides: tuple[Frame, Frame], aim: Aim, seen: Seen
    ) -> None:
        """For the change, from a precise residual. So later sweeps refine what doubles lose."""
        core, (left, right) = self._cores[site], sides
        residual = left.own.opened(*own, core, self.slices).residual(right.own, self.slices)
        local = Local(left.own.matrix, own[0], right.own.matrix, is_hermitian=self.is_definite)
        seen.gross, inverse = max(seen.gross, local.gross), max(self._inverse, seen.inverse)
        slack = max(_ROUGHNESS * math.sqrt(inverse * seen.gross), 1.0)
        seen.leverage = max(seen.leverage, reach := leverage(*sides))
        likely = min(aim.likely.frobenius, aim.likely.largest / reach if reach else math.inf)
        size = float(np.linalg.norm(core))
        allowed = max(min(aim.sure, slack * (likely or _FIRST * size)), NOISE * size)
        step = self._step(
            site,
            local,
            residual.reshape(core.shape),
            allowed / (inverse or math.inf),
            inverse * seen.gross,
        )
        self.is_definite &= step.is_definite
        seen.inverse = max(seen.inverse, step.inverse)
        seen.unsolved = max(seen.unsolved, step.unsolved)
        if self.can_solve(seen):
            seen.change = np.hypot(seen.change, norms_of(step.change, *sides))
            self._cores[site] = core + step.change
            norm, largest = norms_of(self._cores[site], *sides)
            # Earlier sites count for less, since the solution has moved since.
            seen.size = Norms(norm, max(largest, seen.size.largest * (1 - 1 / len(self._cores))))

    def _step(self, site: int, local: Local, residual: Dense, aim: float, condition: float) -> Step:
        """Iterations get as long as a direct solve would take, unless they have failed here."""
        number = len(self._cores) - 1 - site if self._is_mirrored else site
        most, expected = local.iterations_worth(), max(condition**0.25, _FEWEST_ITERATIONS)
        if not local.fits or most > max(2 * self._direct_sites.get(number, 0), expected):
            # The preconditioner needs the coarse digits on its left.
            axes = (2, 1, 0) if self._is_mirrored else (0, 1, 2)
            step = (local.mirrored() if self._is_mirrored else local).iterative(
                residual.transpose(axes), self._cores[site].transpose(axes), aim, most
            )
            if step.is_done or not local.fits:
                return step._replace(change=step.change.transpose(axes))
            self._direct_sites[number] = most
        return local.direct(residual, self.slices, self._rng)
