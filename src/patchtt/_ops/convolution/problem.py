"""A convolution in positions, and the two norms in which its routes bound their errors.

The routes bound the largest error and the root mean square (rms) error. The mean error, which the
pointwise contract limits too, is at most the rms error.
"""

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


class KernelPosition(NamedTuple):
    """For the positions m and s, the kernel is read at ``slope * (m - s) + offset``."""

    slope: int
    offset: int
    #: The factor that the kernel gains with each period past its ends: 0, 1 or -1.
    beyond: int


class Convolution(NamedTuple):
    """The sum over s of first(s) kernel(m - s). The two have one type and one backend."""

    first: PatchedTT
    kernel: PatchedTT
    #: One for each variable that is summed over.
    positions: Mapping[str, KernelPosition]

    @property
    def grid(self) -> DigitGrid:
        """The grid of the result."""
        return joint_grid(self.first.grid, self.kernel.grid.without(self.positions))

    @property
    def sums_all(self) -> bool:
        """Whether the sum runs over every variable of both operands."""
        return set(self.first.grid.names) == set(self.kernel.grid.names) == set(self.positions)

    def is_circular(self, name: str) -> bool:
        """Whether the kernel's period in a variable is the length of `first`, at equal spacing."""
        slope, _, beyond = self.positions[name]
        lengths = {operand.grid.variables[name].length for operand in (self.first, self.kernel)}
        return beyond == 1 and len(lengths) == 1 and (slope == 1 or lengths == {1})


def kernel_position(first: Variable, kernel: Variable, beyond: int) -> KernelPosition:
    """Where the difference of two coordinates of `first` lies among the points of `kernel`."""
    grid = DigitGrid([replace(first, name="x"), replace(first, name="s")], ())
    for variable in (first, kernel):
        variable.lattice("convolve")
    difference = AffineForm({"x": Fraction(1), "s": Fraction(-1)}, Fraction(0))
    try:
        row = affine_row(difference, kernel, grid, "convolve")
    except OffGrid:
        raise ValueError(
            f"differences of {first.name!r} on {first} fall between the kernel's points "
            f'on {kernel}: give it the same spacing and a point at 0, as with points="left"'
        ) from None
    return KernelPosition(row.slopes.get("x", 1), row.offset, beyond)


def allowed_errors(sizes: NormArray, target: Target) -> tuple[float, float]:
    """The largest and the rms error that the `target` allows a result of these `sizes`."""
    largest, mean, rms = target.rtol * sizes
    return (largest, min(rms, MEAN_SLACK * mean)) if target.pointwise else (math.inf, rms)


def as_rtol(errors: Iterable[float], sizes: NormArray, target: Target) -> float:
    """The least rtol that allows a largest and an rms error in a result of `sizes`, up to 1."""
    pairs = zip(errors, allowed_errors(sizes, target._replace(rtol=1.0)), strict=True)
    return max(float(error / unit) if error < unit else float(error > 0) for error, unit in pairs)
