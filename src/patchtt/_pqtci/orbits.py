"""The orbits of regions under the symmetries of a function. One region of each is interpolated.

Every split fixes a set of digits that all symmetries take onto itself. The image of a region is
then a region of the same tree. The representative of an orbit is its lexicographically first
region, and the parent of a representative is again one.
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
from .tasks import PatchTask, WarmStart

_MAX_CHILDREN = 2**10  # Symmetries save nothing if one split has to make more regions than this.
_ASYMMETRY_SHARE = 0.1  # An asymmetry may take this share of each error bound.
_ASYMMETRY_ROUNDING = 16  # It may always be this many rounding errors.


@dataclass(frozen=True)
class Orbits:
    """The group that some `motions` generate, acting on regions. It is false if it is trivial."""

    grid: DigitGrid
    motions: Sequence[GridMotion] = ()

    def __bool__(self) -> bool:
        return bool(self.motions)

    def closure(self, digits: Iterable[Digit]) -> list[Digit]:
        """The digits, followed by all that the motions put in their place."""
        result = list(digits)
        for name, level in result:  # The list grows while it is read.
            for motion in self.motions:
                if (image := (motion.moves[name][0], level)) not in result:
                    result.append(image)
        return result

    def can_split(self, steps: Iterable[Sequence[Digit]]) -> bool:
        """Whether the closure of each step of a patching order has few enough children."""
        return all(
            self._num_children(self.closure(step)) <= max(self._num_children(step), _MAX_CHILDREN)
            for step in steps
        )

    def first_split(self) -> list[Digit]:
        """The leading digits of the mirrored variables, whose split makes most parts images."""
        moves = (move for motion in self.motions for move in motion.moves.items())
        digits = self.closure(dict.fromkeys((name, 0) for name, (_, flips) in moves if flips))
        return digits if self._num_children(digits) <= _MAX_CHILDREN else []

    def _num_children(self, digits: Iterable[Digit]) -> int:
        return math.prod(map(self.grid.radix, digits))

    def images(self, region: Projector) -> dict[Projector, GridMotion]:
        """The orbit of a region, which comes first, with a motion that leads to each image."""
        orbit = {region: mirror(self.grid)}  # To mirror no variable is the identity.
        queue = [region]
        for source in queue:
            for motion in self.motions:
                values = motion.digits(self.grid, source)
                image = Projector((digit, values[digit]) for digit in region)
                if image not in orbit:
                    orbit[image] = motion.after(orbit[source])
                    queue.append(image)
        return orbit

    def representative(self, region: Projector) -> tuple[Projector, GridMotion]:
        """The representative of a region's orbit, and a motion that leads there."""
        return min(self.images(region).items(), key=lambda item: tuple(item[0].values()))

    def representative_tasks(self, tasks: Sequence[PatchTask]) -> Sequence[PatchTask]:
        """One task for each orbit, which knows the samples of all its tasks."""
        if not self:
            return tasks
        starts: dict[Projector, WarmStart] = {}
        for task in tasks:
            region, motion = self.representative(task.projector)
            known = self.move_samples(task.inherited.known, motion)
            if start := starts.get(region):
                starts[region] = start._replace(known=concatenate_samples([start.known, known]))
            else:
                old_guide = task.inherited.guide
                guide = patch_image(self.grid, old_guide, motion) if old_guide else None
                starts[region] = task.inherited._replace(known=known, guide=guide)
        return [Task(region, start) for region, start in starts.items()]

    def move_samples(self, samples: Samples, motion: GridMotion) -> Samples:
        """The images of some points, with the values that the symmetry claims there."""
        return Samples(motion.codes(self.grid, samples.codes), motion.values(samples.values))

    def verify(
        self, sampler: Sampler, samples: Samples, tolerance: Tolerance, num_uniform: int = 0
    ) -> None:
        """Raise if the function lacks a symmetry at some samples of the whole grid.

        The last `num_uniform` of them are uniform, and must keep the mean bound too.
        """
        if not len(samples.values):
            return
        for number, motion in enumerate(self.motions):
            claimed = self.move_samples(samples, motion)
            actual = sampler.points(claimed.codes).values
            errors = abs(actual - claimed.values)
            floor = _ASYMMETRY_ROUNDING * sampler.noise
            worst = int(errors.argmax())
            if errors[worst] <= max(_ASYMMETRY_SHARE * tolerance.at(sampler.scale), floor):
                if not num_uniform:
                    continue
                first = len(errors) - num_uniform
                mean_rtol = MEAN_SLACK * max(tolerance.rtol, floor / (sampler.scale or 1.0))
                allowed = max(mean_rtol * abs(actual[first:]).mean(), tolerance.atol)
                if errors[first:].mean() <= _ASYMMETRY_SHARE * allowed:
                    continue
                worst = first + int(errors[first:].argmax())
            point, image = samples.codes[:, [worst]], claimed.codes[:, [worst]]
            describe = sampler.chain.coding.describe
            raise ValueError(
                f"f does not have symmetry {number}: it is {sampler.anew(point)[0]:.15g} at "
                f"{describe(point)}, and {actual[worst]:.15g} at {describe(image)}. "
                "If it changes sign or is conjugated, use ptt.Symmetry(map, sign=-1, conj=True)"
            )
