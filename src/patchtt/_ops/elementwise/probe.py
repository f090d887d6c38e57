"""A function of some collections at single points, with a record of its steps.

Before any region is fitted, a `Probe` shows where the function makes narrow features
(`features.py`), and how much noise it makes (`noise.py`). Afterwards it shows what the function
makes of its operands' errors (`inherited.py`).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._grid.chain import chain_of
from ..._grid.codes import Codes
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT, values_at, with_patches
from ..._sampling.points import uniform_points
from ..._sampling.tape import Tape, is_rounded
from ..._tt.cores import perturbed
from ..._util.threads import cached_property, user_blas_threads
from ..exact import in_numpy
from ..extremes import extreme_points, feature_points

_RANDOM_POINTS = 1024  # They show what holds on more than some tenths of a percent of the grid.
_REPEATED_POINTS = 16  # These get a second call of their own.
_SAME = 1e-3  # Relative to the values. Rounding does not change all of those points by this much.
_LEVEL_WIDTH = 2.0**-36  # Of the largest modulus. Values that are closer differ only by rounding.
_MIN_LEVEL_GAP = 1e-4  # Of the largest modulus.
_MAX_LEVEL_SHARE = 0.75  # A level with more of the points may be small values that do differ.


class Probe:
    """Tries `fn`, which takes numpy arrays, on the values of some `operands` on one grid."""

    def __init__(self, fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> None:
        self._fn, self.grid = fn, operands[0].grid
        #: The rounding unit of the operands as they were given.
        self.eps = float(np.finfo(operands[0].dtype).eps)
        self.operands = list(map(in_numpy, operands))
        #: The number of arguments that `fn` gets from each operand.
        self.arguments_per_operand = [1] * len(operands)
        #: The number of points that `fn` has received.
        self.evaluations = 0
        self.random_points = uniform_points(
            chain_of(self.grid), _RANDOM_POINTS, np.random.default_rng(0)
        )
        #: The values of each operand there, those of the function, and its steps.
        self.typical = self.arguments(self.random_points)
        self.typical_results, self.typical_steps = self.call(self.typical)

    def arguments(self, codes: Codes) -> list[NDArray[Any]]:
        """The values of each operand at some points."""
        return [values_at(operand, codes, codes.shape[1:]) for operand in self.operands]

    def with_errors(self, size: float) -> Callable[[Codes], list[NDArray[Any]]]:
        """`arguments` after random relative errors of this `size` in all cores that are rounded."""
        rng = np.random.default_rng(0)

        def moved(operand: PatchedTT) -> PatchedTT:
            patches = [
                Patch(region, [perturbed(core, size, rng) for core in cores])
                for region, cores in operand.patches
            ]
            return with_patches(operand, patches)

        pairs = zip(self.operands, self.typical, strict=True)
        operands = [moved(operand) if is_rounded(values) else operand for operand, values in pairs]
        return lambda codes: [values_at(operand, codes, codes.shape[1:]) for operand in operands]

    def call(
        self, arguments: Sequence[NDArray[Any]], rounding: float = 0.0, period: int | None = None
    ) -> tuple[NDArray[Any], Tape]:
        """The function's values and its steps, each of which gets an error of `rounding` units.

        The values are NaN if it raises or takes no arrays. The fit will tell the user of that.
        `period` is as for a `Tape`.
        """
        count = len(arguments[0])
        recording, blank = Tape(count, rounding, period=period), Tape(count, is_complete=False)
        for tape in (recording, blank):
            self.evaluations += count
            with suppress(Exception), np.errstate(all="ignore"), user_blas_threads():
                if tape is recording:
                    results = tape.run(self._fn, arguments)
                else:
                    results = self._fn(*(argument.copy() for argument in arguments))
                return 1.0 * np.asarray(results).reshape(count), tape
        return np.full(count, np.nan), blank

    def check_points_are_independent(self) -> None:
        """Raise if the function's values change when it gets fewer points at once."""
        alone = self.call([values[:_REPEATED_POINTS] for values in self.typical])[0]
        together = self.typical_results[:_REPEATED_POINTS]
        with np.errstate(all="ignore"):
            differs = abs(alone - together) > _SAME * np.maximum(abs(alone), abs(together))
        if differs.all():
            raise ValueError(
                "fn gives other values at the same points when it gets fewer of them. It must "
                "treat each point alone: give a norm, a sum or a maximum the axes after the first, "
                "and draw no random numbers"
            )

    @cached_property
    def peaks(self) -> Codes:
        """Points on the operands' own features and extremes, which random ones may miss."""
        finders = feature_points, extreme_points
        return np.hstack([find(operand) for operand in self.operands for find in finders])

    @cached_property
    def have_levels(self) -> list[bool]:
        """For each operand, whether it takes only a few real values, as an energy of spins does."""
        return [values.dtype.kind != "c" and _lie_on_levels(values) for values in self.typical]


def _lie_on_levels(values: NDArray[Any]) -> bool:
    largest = abs(values).max() or 1.0
    numbers = np.rint(values / largest / _LEVEL_WIDTH)
    _, firsts, counts = np.unique(numbers, return_index=True, return_counts=True)
    are_apart = (np.diff(values[firsts]) > _MIN_LEVEL_GAP * largest).all()
    are_few = 2 * len(counts) < len(values)
    return bool(are_apart and are_few and counts.max() < _MAX_LEVEL_SHARE * len(values))
