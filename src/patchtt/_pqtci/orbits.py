"""The regions that symmetries take into each other. Only the first of each orbit is interpolated.

Every split fixes a set of digits that all motions take onto itself. The image of a region is then a
region of the same tree, and the first of an orbit has a parent that is the first of its own.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector
from .._grid.symmetry import GridMotion, mirror
from .._linalg.norms import MEAN_SLACK
from .._patches.layout import patch_image
from .._refine.schedule import Task
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tci.tci import Tolerance
from .tasks import WarmStart

# Symmetries save nothing if one split would have to make more regions than this.
_MOST_CHILDREN = 2**10
# The share of each bound that an asymmetry may take, and the rounding units that it may always.
_SAME, _ROUNDING = 0.1, 16


@dataclass(frozen=True)
class Orbits:
    grid: DigitGrid
    motions: Sequence[GridMotion] = ()

    def __bool__(self) -> bool:
        return bool(self.motions)

    def closed(self, digits: Iterable[Digit]) -> list[Digit]:
        """With all digits that a motion puts in the place of one."""
        result = list(digits)
        for name, k in result:
            others = ((motion.moves[name][0], k) for motion in self.motions)
            result += [digit for digit in dict.fromkeys(others) if digit not in result]
        return result

    def can_split(self, steps: Iterable[Sequence[Digit]]) -> bool:
        def count(digits: Iterable[Digit]) -> int:
            return math.prod(map(self.grid.radix, digits))

        return all(count(self.closed(own)) <= max(count(own), _MOST_CHILDREN) for own in steps)

    def first_split(self) -> list[Digit]:
        """The leading digits of the mirrored variables, after which one part is all the work."""
        moves = (item for motion in self.motions for item in motion.moves.items())
        digits = self.closed(dict.fromkeys((name, 0) for name, (_, flips) in moves if flips))
        return digits if math.prod(map(self.grid.radix, digits)) <= _MOST_CHILDREN else []

    def of(self, region: Projector) -> dict[Projector, GridMotion]:
        """Each image of a region, from itself on, and a motion that leads there."""
        found, waiting = {region: mirror(self.grid)}, [region]
        for own in waiting:
            for motion in self.motions:
                values = motion.digits(self.grid, own)
                if (new := Projector((digit, values[digit]) for digit in region)) not in found:
                    found[new] = motion.after(found[own])
                    waiting.append(new)
        return found

    def first(self, region: Projector) -> tuple[Projector, GridMotion]:
        return min(self.of(region).items(), key=lambda item: tuple(item[0].values()))

    def firsts(self, tasks: Sequence[Task[WarmStart]]) -> Sequence[Task[WarmStart]]:
        """One task for each orbit, which knows the samples of all."""
        if not self:
            return tasks
        heritages: dict[Projector, list[WarmStart]] = {}
        for task in tasks:
            (region, motion), (known, scale, rival, quota) = self.first(task.projector), task.hint
            if quota and quota.guide and region not in heritages:
                quota = quota._replace(guide=patch_image(self.grid, quota.guide, motion))
            moved = WarmStart(self.moved(known, motion), scale, rival, quota)
            heritages.setdefault(region, []).append(moved)
        return [
            Task(
                region,
                own[0]._replace(known=concatenate_samples([heritage.known for heritage in own])),
            )
            for region, own in heritages.items()
        ]

    def moved(self, samples: Samples, motion: GridMotion) -> Samples:
        return Samples(motion.codes(self.grid, samples.codes), motion.values(samples.values))

    def confirm(
        self, sampler: Sampler, samples: Samples, tolerance: Tolerance, even: int = 0
    ) -> None:
        """Raise if f lacks a symmetry at some samples. The last `even` ones are uniform."""
        for number, motion in enumerate(self.motions if len(samples.values) else ()):
            claimed = self.moved(samples, motion)
            found = sampler.points(claimed.codes).values
            errors, floor = abs(found - claimed.values), _ROUNDING * sampler.noise
            k = int(errors.argmax())
            if errors[k] <= max(_SAME * tolerance.at(sampler.scale), floor):
                if not even:
                    continue
                relative = MEAN_SLACK * max(tolerance.rtol, floor / (sampler.scale or 1.0))
                allowed = max(relative * abs(found[-even:]).mean(), tolerance.atol)
                if errors[-even:].mean() <= _SAME * allowed:
                    continue
                k = len(errors) - even + int(errors[-even:].argmax())
            own, describe = samples.codes[:, [k]], sampler.chain.coding.describe
            raise ValueError(
                f"f does not have symmetry {number}: it is {sampler.anew(own)[0]:.15g} at "
                f"{describe(own)}, and {found[k]:.15g} at {describe(claimed.codes[:, [k]])}. "
                "If it changes sign or is conjugated, use ptt.Symmetry(map, sign=-1, conj=True)"
            )
