"""Alternating sweeps with enrichment, after the AMEn method of Dolgov and Savostyanov.

Each core in turn is solved for, between orthogonal bases. Its bond then keeps what matters and a
few spare directions, which later solves turn towards the error, and gains some of the residual's.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._train.cores import Cores, mirrored
from .._train.linalg import svd
from .._train.rounding import left_orthogonal
from .frames import Frame, Norms, end_frame, leverage, norms_of, peaks_of
from .local import Local, Step
from .points import NO_ROWS, worst_rows
from .precise import UNITS, Dense
from .system import System

_SPARE, _NEW, _SPIKES = 2, 2, 2
# A bond with nothing to spare grows by this share, and every bond may have this size.
_GROWTH, _FREE_RANK = 0.25, 8
_FIRST = 1e-4
_NOISE = 4 * UNITS[0]
#: The condition number at which each number of slices leaves too few digits.
MOST_CONDITION = (1e12, 1e13, 1e26)


class Aim(NamedTuple):
    #: Directions below this are spare.
    cut: Norms
    #: The norm of the error that an iterative solve is sure to stay below, and likely to.
    sure: float
    likely: Norms


@dataclass
class Seen:
    """What one sweep has found."""

    #: The `Norms` of how far it has moved the solution.
    change: Dense = field(default_factory=lambda: np.zeros(2))
    #: Those of the residual, from below.
    residual: Dense = field(default_factory=lambda: np.zeros(2))
    #: The norm of the largest residual that a local solve has left.
    unsolved: float = 0.0
    #: Of the matrix, from below: the norm of its inverse, and the size of its terms.
    inverse: float = 0.0
    gross: float = 0.0
    #: The largest value that a function of norm 1 has in the bases.
    leverage: float = 0.0
    #: Those of the solution.
    size: Norms = field(default_factory=lambda: Norms(0.0, 0.0))

    @property
    def condition(self) -> float:
        return self.inverse * self.gross if self.gross else math.inf


class Sweeps:
    """A solution whose weight is in its first core. Each sweep ends by mirroring everything."""

    def __init__(self, system: System, start: Cores, slices: int, *, pointwise: bool) -> None:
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
            tests = self._tests(np.zeros((len(frame.sketch.rhs) * core.shape[1], 0)), _NEW)
            self._frames.append(frame.advanced(matrix, rhs, core, tests, weights, NO_ROWS, slices))
        self._cores = mirrored(cores)

    @property
    def solution(self) -> list[Dense]:
        return mirrored(self._cores) if self._is_mirrored else list(self._cores)

    def sweep(self, aim: Aim, sites: float = math.inf) -> Seen:
        """It ends for good after so many sites, or where the precision does not suffice."""
        seen, frames, cores = Seen(), self._frames[:1], self._cores
        for site, own in enumerate(zip(*self._systems[self._is_mirrored].sites, strict=True)):
            sides = frames[-1], self._frames[-1 - site]
            self._solve(site, own, sides, aim, seen)
            if seen.condition > MOST_CONDITION[self.slices] or site >= sites:
                return seen
            if site + 1 < len(cores):
                frames.append(self._move_on(site, own, sides, aim.cut, seen))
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
        # What an iteration leaves is rough, and so far smaller than its residual allows.
        slack = max(math.sqrt(inverse * seen.gross) / 30, 1.0)
        seen.leverage = max(seen.leverage, reach := leverage(*sides))
        likely = min(aim.likely.frobenius, aim.likely.largest / reach if reach else math.inf)
        size = float(np.linalg.norm(core))
        allowed = max(min(aim.sure, slack * (likely or _FIRST * size)), _NOISE * size)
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
        if seen.condition <= MOST_CONDITION[self.slices]:
            seen.change = np.hypot(seen.change, norms_of(step.change, *sides))
            self._cores[site] = core + step.change
            norm, largest = norms_of(self._cores[site], *sides)
            seen.size = Norms(norm, max(largest, seen.size.largest * (1 - 1 / len(self._cores))))

    def _step(self, site: int, local: Local, residual: Dense, aim: float, condition: float) -> Step:
        """Iterations get as long as a direct solve would take, unless they have failed here."""
        number = len(self._cores) - 1 - site if self._is_mirrored else site
        most, expected = local.iterations_worth(), max(condition**0.25, 10)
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

    def _move_on(
        self,
        site: int,
        own: tuple[Dense, Dense],
        sides: tuple[Frame, Frame],
        cut: Norms,
        seen: Seen,
    ) -> Frame:
        """Choose the next bond's basis, and hand the weight on to the next core."""
        (left, right), shape = sides, self._cores[site].shape
        basis, weights, rest, wanted = _truncated(self._cores[site], sides, cut)
        core = (basis @ rest).reshape(shape)
        new = left.own.opened(*own, core).residual(right.sketch)
        new = svd(new - basis @ (basis.conj().T @ new))[0][:, :wanted]
        tests, sizes, _ = svd(left.sketch.opened(*own, core).residual(right.sketch))
        seen.residual[0], worst = max(seen.residual[0], np.linalg.norm(sizes)), NO_ROWS
        if left.points and right.points:
            residual = left.points.side.opened(*own, core).residual(right.points.side)
            seen.residual[1] = max(seen.residual[1], abs(residual).max())
            noise = 8 * _NOISE * seen.gross * norms_of(core, *sides).largest
            worst = worst_rows(residual, _SPIKES, max(cut.largest / (seen.inverse or 1.0), noise))
            new = np.hstack([left.points.spikes(worst, shape[1]), new])[
                :, : max(wanted, _SPIKES + 1)
            ]
        basis = np.linalg.qr(np.hstack([basis, new]))[0]
        carry, following = basis.conj().T @ core.reshape(len(basis), -1), self._cores[site + 1]
        core = basis.reshape(*shape[:2], -1)
        self._cores[site : site + 2] = core, np.tensordot(carry, following, 1)
        weights = np.append(weights, np.zeros(basis.shape[1] - len(weights)))
        return left.advanced(*own, core, self._tests(tests, wanted), weights, worst, self.slices)

    def _tests(self, leading: Dense, wanted: int) -> Dense:
        """The next sketch: some leading directions of the residual, and at least one at random."""
        leading = leading[:, : wanted + 1]
        random = self._rng.normal(size=(len(leading), wanted + 2 - leading.shape[1]))
        return np.linalg.qr(np.hstack([leading, random]))[0]


def _truncated(
    core: Dense, sides: tuple[Frame, Frame], cut: Norms
) -> tuple[Dense, Dense, Dense, int]:
    """The kept basis, its singular values, the core in it, and how many directions to add."""
    u, s, vh = svd(core.reshape(-1, core.shape[2]))
    peaks = peaks_of(u.reshape(*core.shape[:2], -1), vh, *sides)
    with np.errstate(over="ignore"):
        scores = np.maximum(s / cut.frobenius, s * peaks / cut.largest)
    scores[s <= _NOISE * s[0]] = 0
    needed = int(np.count_nonzero(scores > 1))
    kept = np.sort(np.argsort(-scores, kind="stable")[: needed + _SPARE])
    wanted = _NEW + (needed + _SPARE > len(s)) * (1 + int(_GROWTH * needed))
    return u[:, kept], s[kept], s[kept, None] * vh[kept], max(wanted, _FREE_RANK - len(kept))
