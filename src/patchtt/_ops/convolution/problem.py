"""A convolution in positions, and what its routes share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from ..._budget.target import Target
from ..._grid.affine import AffineForm, OffGrid, affine_row
from ..._grid.digit_grid import DigitGrid, joint_grid
from ..._grid.variables import Variable
from ..._linalg.norms import MEAN_SLACK, NormArray
from ..._patches.patched_tt import PatchedTT
from ..._tt.cores import max_bond, num_params

# Trains cost at least as much as so many points of an array, and a point for each entry and rank.
_FIXED_COST = 2**20


class Reading(NamedTuple):
    """Between the positions m and s, the kernel is read at ``slope * (m - s) + offset``."""

    slope: int
    offset: int
    #: As that of a `Row`.
    beyond: int


class Problem(NamedTuple):
    """The sum over s of first(s) kernel(m - s). The two have one type and one backend."""

    first: PatchedTT
    kernel: PatchedTT
    readings: Mapping[str, Reading]

    @property
    def grid(self) -> DigitGrid:
        """Of the result."""
        return joint_grid(self.first.grid, self.kernel.grid.without(self.readings))

    def is_circular(self, name: str) -> bool:
        slope, _, beyond = self.readings[name]
        lengths = {own.grid.variables[name].length for own in (self.first, self.kernel)}
        return beyond == 1 and len(lengths) == 1 and (slope == 1 or lengths == {1})

    @property
    def sums_all(self) -> bool:
        return set(self.first.grid.names) == set(self.kernel.grid.names) == set(self.readings)

    @property
    def worth(self) -> int:
        """The points of an array that would cost as much as trains."""
        trains = (patch.cores for own in (self.first, self.kernel) for patch in own.patches)
        return _FIXED_COST + sum(num_params(cores) * max_bond(cores) for cores in trains)


def reading_of(own: Variable, kernel: Variable, beyond: int) -> Reading:
    grid = DigitGrid([replace(own, name="x"), replace(own, name="s")], ())
    for variable in (own, kernel):
        variable.lattice("convolve")
    try:
        row = affine_row(
            AffineForm({"x": Fraction(1), "s": Fraction(-1)}, Fraction(0)), kernel, grid, "convolve"
        )
    except OffGrid:
        raise ValueError(
            f"differences of {own.name!r} on {own} fall between the kernel's points "
            f'on {kernel}: give it the same spacing and a point at 0, as with points="left"'
        ) from None
    return Reading(row.slopes.get("x", 1), row.offset, beyond)


def goal(sizes: NormArray, target: Target) -> tuple[float, float]:
    """The largest error and the root mean square one that keep the bounds. No mean exceeds that."""
    largest, mean, rms = target.rtol * sizes
    return (largest, min(rms, MEAN_SLACK * mean)) if target.pointwise else (math.inf, rms)


def as_rtol(errors: Iterable[float], sizes: NormArray, target: Target) -> float:
    """From the largest error and the root mean square one."""
    allowed = goal(sizes, target._replace(rtol=1.0))
    pairs = zip(errors, allowed, strict=True)
    return max(float(error / own) if error < own else float(error > 0) for error, own in pairs)
