"""The three norms of some patches, which are measured once and then stay with them."""

import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of
from .._grid.digit_grid import DigitGrid
from .._linalg.norms import LARGEST, NormArray
from .._sampling.oracle import in_double
from .._tt.sizes import log_sizes
from .._util.threads import cached_property
from .patch import Patch
from .scale import balanced

_MAX_TOPS = 64  # Each is a point at which other operations sample, so their number is bounded.
_MAX_LOG = 700.0  # Its exponential is a double, with some room for factors.


class Sizes:
    """Quick estimates for disjoint `patches` on a `grid`, each made when it is first asked for."""

    def __init__(self, grid: DigitGrid, patches: Sequence[Patch]) -> None:
        self._grid, self._patches = grid, patches

    @property
    def patches(self) -> Sequence[Patch]:
        """The patches that are measured."""
        return self._patches

    def are_of(self, grid: DigitGrid, patches: Sequence[Patch]) -> bool:
        """Whether these `patches` hold the very arrays that are measured here."""
        if not (grid is self._grid or grid == self._grid) or len(patches) != len(self._patches):
            return False
        return patches is self._patches or all(
            a is b or (a.projector == b.projector and all(map(operator.is_, a.cores, b.cores)))
            for a, b in zip(patches, self._patches, strict=True)
        )

    @cached_property
    def _of_patches(self) -> list[tuple[NormArray, NDArray[np.int64]]]:
        plain = [Patch(projector, in_double(cores)) for projector, cores in self._patches]
        return [log_sizes(patch.cores) for patch in balanced(plain)]

    @cached_property
    def logs(self) -> NormArray:
        """The logarithms of the largest, the mean and the root-mean-square modulus on the grid.

        Logarithms serve at any scale. They are -inf for a function that is zero.
        """
        table = np.full((len(self._patches) + 1, 3), -np.inf)
        for row, patch, (logs, _) in zip(table, self._patches, self._of_patches, strict=False):
            log_share = -sum(math.log(self._grid.radix(digit)) for digit in patch.projector)
            row[:] = logs * (1, 1, 2) + (0, log_share, log_share)
        mean, square = np.logaddexp.reduce(table[:, 1:])
        return np.array([table[:, LARGEST].max(), mean, square / 2])

    @property
    def norms(self) -> NormArray:
        """The three norms themselves, as far as doubles can hold them."""
        return np.exp(np.minimum(self.logs, _MAX_LOG))

    @cached_property
    def tops(self) -> Codes:
        """The highest known point of each of the highest patches, from the highest on."""
        coding = coding_of(self._grid)
        parts = [coding.origin({})[:, :0]]
        for k in np.argsort([-logs[LARGEST] for logs, _ in self._of_patches])[:_MAX_TOPS]:
            region, top = self._patches[k].projector, self._of_patches[k][1]
            parts.append(chain_of(self._grid, region).codes(top[:, None]) + coding.origin(region))
        return np.hstack(parts)
