"""Truncation to a bond, whatever the error, in the norms of either contract."""

import math

import numpy as np

from .._grid.digits import DigitGrid
from .._patches.patch import Patch
from .._train.backend import eps_of
from .._train.cores import max_bond
from .._train.rounding import left_orthogonal, truncate_orthogonal
from .pivots import ByPivots
from .quimb_methods import distance
from .svd import BySvd
from .truncation import Allowance, Size, Truncated, Truncation

_BISECTIONS = 7


class _AtPoints(ByPivots):
    """The better of the SVD's cut, which may lose a narrow peak, and the tightest pivoted fit."""

    def __init__(self, bond: int) -> None:
        self._bond = bond

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        first = super().truncate(grid, patch, allowed, noise)
        if not first.cores or max_bond(first.cores) <= self._bond:
            return first
        cores = truncate_orthogonal(left_orthogonal(patch.cores), 0.0, 0.0, self._bond).cores
        best = first._replace(cores=cores, error=distance(self, grid, patch, cores or patch.cores))
        tight, loose = math.log(eps_of(patch.cores[0])), math.log(self._worst(best) or 1.0)
        for step in range(_BISECTIONS):
            middle = (tight + loose) / 2 if step else loose
            limit = np.maximum(math.exp(middle) * self.slack * first.size, allowed(first.size))
            fit = super().truncate(grid, patch, lambda _: limit, noise)  # noqa: B023
            if fit.cores and max_bond(fit.cores) <= self._bond:
                best, loose = (
                    min(best, first._replace(cores=fit.cores, error=fit.error), key=self._worst),
                    middle,
                )
            elif step:
                tight = middle
            else:
                break
        return best

    def relative(self, error: Size, size: Size) -> float:
        """A cut can be wrong by more than the largest value."""
        return float((error / np.where(size > 0, self.slack * size, np.inf)).max())

    def _worst(self, result: Truncated) -> float:
        return self.relative(result.error, result.size)


def capped(bond: int, *, pointwise: bool) -> Truncation:
    return _AtPoints(bond) if pointwise else BySvd(bond)
