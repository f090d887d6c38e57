"""Truncation by one of quimb's 1D compression methods, in the norms of either contract.

Truncation to a bond, whatever the error, in the norms of either contract.
"""

import math
from typing import Any

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._linalg.backend import eps_of
from .._patches.patch import Patch
from .._quimb.compress import can_compress, compress_pair
from .._tt.cores import Cores, add, max_bond, scaled
from .._tt.product import as_product
from .._tt.rounding import left_orthogonal, truncate_orthogonal
from .truncation import Allowance, PointwiseTruncation, Size, SVDTruncation, Truncated, Truncation

_TRIES = 8
_MORE_BOND = 1.25


class _ThroughQuimb(Truncation):
    """Tighter settings are tried until the method's measured error is allowed.

    Our own truncation supplies the first bond to try, since some methods take no cutoff. Its result
    stands where the method cannot get that far: "dm" not below 1e-8, and none to a narrow peak.
    """

    def __init__(self, method: str) -> None:
        super().__init__()
        self._method = method

    def joined(self, *_: Any) -> None:
        """The method is to have the last word."""

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        own = super().truncate  # type: ignore[safe-super]
        best, dims = own(grid, patch, allowed, noise), [core.shape[1] for core in patch.cores]
        limit = allowed(best.size)
        if not best.cores or np.any(limit <= best.floor) or not can_compress(dims):
            return best
        bond, cutoff = max_bond(best.cores), np.min(limit / best.size) / math.sqrt(len(dims))
        for _ in range(_TRIES):
            cores = compress_pair(as_product(patch.cores), self._method, bond, cutoff)
            error = distance(self, grid, patch, cores)
            if np.all(error <= limit):
                # Some methods give every bond the largest size, whatever it holds.
                rest = Patch(patch.projector, self.gauged(cores))
                trimmed = own(grid, rest, lambda _: limit - error, noise)  # noqa: B023
                return best._replace(cores=trimmed.cores, error=error + trimmed.error)
            if max_bond(cores) < bond:
                cutoff *= max(np.min(limit / error) / 2, 0.01)
            else:
                bond = math.ceil(_MORE_BOND * bond)
        return best


class _InNorm(_ThroughQuimb, SVDTruncation):
    pass


class _AtPoints(_ThroughQuimb, PointwiseTruncation):
    pass


def by_quimb(method: str, *, pointwise: bool) -> Truncation:
    return (_AtPoints if pointwise else _InNorm)(method)


def distance(truncation: Truncation, grid: DigitGrid, patch: Patch, other: Cores) -> Size:
    size = truncation.size_of(grid, Patch(patch.projector, add([patch.cores, scaled(other, -1)])))
    return 2 * size if truncation.pointwise else size  # Pivots show only most of the largest value.


_BISECTIONS = 7


class _AtPointsCapped(PointwiseTruncation):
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
    return _AtPointsCapped(bond) if pointwise else SVDTruncation(bond)
