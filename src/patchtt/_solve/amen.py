"""The next basis of a bond: what the solution needs, some spare directions, and some new ones.

Later solves turn the spare directions towards the error. The new ones are the residual's.

Functions that the first sweep's bases hold, so that it has something to choose from.

Alternating sweeps with enrichment, after the AMEn method of Dolgov and Savostyanov.

Each core in turn is solved for, between orthogonal bases, and its bond then gets a new basis.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain
from .._linalg.dense import svd
from .._tt.cores import Cores, mirrored
from .._tt.rounding import left_orthogonal, norm, truncate
from .extended_precision import UNITS, Dense
from .frames import (
    NO_ROWS,
    Aim,
    Frame,
    Seen,
    SweepNorms,
    end_frame,
    leverage,
    norms_of,
    peaks_of,
    worst_rows,
)
from .local import Local, Step
from .system import System

_SPARE, _NEW = 2, 1
# A bond with nothing to spare grows by this share, and every bond may have this size.
_GROWTH, _FREE_RANK = 0.25, 8
# A slope counts as much as its function at the power 1. The spare directions make up for the rest.
_ENERGY_POWER = 2 / 3
#: Relative to a core's norm, and to the terms of a residual.
NOISE, _RESIDUAL_NOISE = 4 * UNITS[0], 32 * UNITS[0]


class Enriched(NamedTuple):
    #: An orthogonal core, and the matrix that it leaves for the next.
    core: Dense
    carry: Dense
    #: What `Frame.advanced` takes after a core.
    tests: Dense
    weights: Dense
    worst: Dense


def enriched(
    core: Dense,
    site: tuple[Dense, Dense],
    sides: tuple[Frame, Frame],
    aim: Aim,
    seen: Seen,
    rng: np.random.Generator,
) -> Enriched:
    """`site` has the cores of the matrix and the right-hand side. Residuals are noted in `seen`."""
    (left, right), (rank, dim, _) = sides, core.shape
    basis, weights, rest, wanted = _truncated(core, site, sides, aim, seen)
    core = (basis @ rest).reshape(core.shape)
    new = left.own.opened(*site, core).residual(right.sketch)
    new = svd(new - basis @ (basis.conj().T @ new))[0][:, :wanted]
    tests, sizes, _ = svd(left.sketch.opened(*site, core).residual(right.sketch))
    seen.residual[0], worst = max(seen.residual[0], np.linalg.norm(sizes)), NO_ROWS
    if left.points and right.points:
        residual = left.points.side.opened(*site, core).residual(right.points.side)
        seen.residual[1] = max(seen.residual[1], abs(residual).max())
        noise = _RESIDUAL_NOISE * seen.gross * norms_of(core, *sides).largest
        harmless = aim.cut.largest / (seen.inverse or 1.0)
        worst = worst_rows(residual, (wanted + 1) // 2, max(harmless, noise))
        new = np.hstack([left.points.spikes(worst, dim), new])[:, : wanted + 1]
    basis = np.linalg.qr(np.hstack([basis, new]))[0]
    carry = basis.conj().T @ core.reshape(len(basis), -1)
    weights = np.append(weights, np.zeros(len(carry) - len(weights)))
    return Enriched(basis.reshape(rank, dim, -1), carry, sketch(tests, wanted, rng), weights, worst)


def sketch(leading: Dense, wanted: int, rng: np.random.Generator) -> Dense:
    """Test functions: some leading directions of the residual, and at least one at random."""
    leading = leading[:, : wanted + 1]
    random = rng.normal(size=(len(leading), wanted + 2 - leading.shape[1]))
    return np.linalg.qr(np.hstack([leading, random]))[0]


def _truncated(
    core: Dense, site: tuple[Dense, Dense], sides: tuple[Frame, Frame], aim: Aim, seen: Seen
) -> tuple[Dense, Dense, Dense, int]:
    """The kept basis, its singular values, the core in it, and how many directions to add."""
    u, s, vh = svd(core.reshape(-1, core.shape[2]))
    functions = u.reshape(*core.shape[:2], -1)
    peaks = peaks_of(functions, vh, *sides)
    boost = _boost(functions, vh, site, sides, seen) if aim.minds_energy else 1.0
    with np.errstate(over="ignore"):
        scores = np.maximum(s * boost / aim.cut.frobenius, s * peaks / aim.cut.largest)
    scores[s <= NOISE * s[0]] = 0
    needed = int(np.count_nonzero(scores > 1))
    kept = np.sort(np.argsort(-scores, kind="stable")[: needed + _SPARE])
    wanted = _NEW + (needed + _SPARE > len(s)) * (1 + int(_GROWTH * needed))
    return u[:, kept], s[kept], s[kept, None] * vh[kept], max(wanted, _FREE_RANK - len(kept))


def _boost(
    functions: Dense, rows: Dense, site: tuple[Dense, Dense], sides: tuple[Frame, Frame], seen: Seen
) -> Dense:
    """How much more than its norm each direction counts, by its energy.

    A slope within a cell is tiny, but without it the function that it belongs to is a staircase,
    which a stiff matrix suppresses as a whole.
    """
    opened = sides[0].own.opened(*site, functions).matrix.high
    left = np.einsum("pj,psj->sj", functions.reshape(len(opened), -1).conj(), opened)
    right = np.einsum("jc,csj->sj", rows.conj(), sides[1].own.matrix.high @ rows.T)
    cells = abs((left * right).sum(axis=0)) / seen.gross * seen.condition**0.5
    return np.maximum(cells, 1) ** _ENERGY_POWER


_ROUGH = 1e-2
# Each boundary layer is this many times thinner than the last.
_THINNER = 4
_FEWEST_POINTS, _GOLDEN = 2**7, 0.618


def guides(chain: Chain, rhs: Cores, solved: Collection[str], stalls: int) -> list[Cores]:
    """The right-hand side, a constant, and boundary layers of all widths.

    Between two variables a sweep improves the scales that it has, and finds only the next one.
    After a stall, the layers lie between the earlier ones, and at both ends.
    """
    rough, long = truncate(rhs, _ROUGH * norm(rhs), 0.0).cores, _long(chain, solved)
    count = math.ceil(math.log(max(long.values()), _THINNER)) if len(long) > 1 else 0
    layers = [
        _layer(chain, long, _THINNER ** (k + stalls * _GOLDEN % 1), is_upper=is_upper)
        for k in range(count)
        for is_upper in ((False, True) if stalls else (k % 2 > 0,))
    ]
    return [*([rough] if rough else []), _layer(chain, {}, 0, is_upper=False), *layers]


def has_many_scales(chain: Chain, solved: Collection[str]) -> bool:
    return len(_long(chain, solved)) > 1


def _long(chain: Chain, names: Collection[str]) -> dict[str, int]:
    lengths = {name: chain.grid.variables[name].length for name in names}
    return {name: length for name, length in lengths.items() if length >= _FEWEST_POINTS}


def _layer(chain: Chain, lengths: dict[str, int], rate: float, *, is_upper: bool) -> Cores:
    """exp(-rate * the distance from a corner), in units of the lengths."""
    cores, grid = [], chain.grid
    for digits in chain.digits:
        exponent = np.zeros(1)
        for digit in digits:
            step = rate * grid.weight(digit) / lengths.get(digit[0], math.inf)
            own = step * np.arange(grid.radix(digit))[:: -1 if is_upper else 1]
            exponent = np.add.outer(exponent, own).ravel()
        values = np.exp(-exponent) * (exponent < 40)
        cores.append((values / np.linalg.norm(values)).reshape(1, -1, 1))
    return cores


# What the iterations of the first sweep may leave, relative to the core.
_FIRST = 1e-4
# What an iteration leaves is rough. It is smaller than its residual allows by about the root of the
# condition number, of which this part is relied on.
_ROUGHNESS = 1 / 30
_FEWEST_ITERATIONS = 10
#: The condition number at which each number of slices leaves too few digits.
MOST_CONDITION = (1e12, 1e13, 1e26)


class AMEnSweeps:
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
            seen.size = SweepNorms(
                norm, max(largest, seen.size.largest * (1 - 1 / len(self._cores)))
            )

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
