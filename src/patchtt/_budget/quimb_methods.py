"""Truncation by one of quimb's 1D compression methods, in the norms of either contract."""

import math
from typing import Any

import numpy as np

from .._grid.digits import DigitGrid
from .._patches.patch import Patch
from .._quimb.compress import can_compress, compress_pair
from .._train.cores import Cores, add, max_bond, scaled
from .._train.pair import as_pair
from .pivots import ByPivots
from .svd import BySvd
from .truncation import Allowance, Size, Truncated, Truncation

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
            cores = compress_pair(as_pair(patch.cores), self._method, bond, cutoff)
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


class _InNorm(_ThroughQuimb, BySvd):
    pass


class _AtPoints(_ThroughQuimb, ByPivots):
    pass


def by_quimb(method: str, *, pointwise: bool) -> Truncation:
    return (_AtPoints if pointwise else _InNorm)(method)


def distance(truncation: Truncation, grid: DigitGrid, patch: Patch, other: Cores) -> Size:
    size = truncation.size_of(grid, Patch(patch.projector, add([patch.cores, scaled(other, -1)])))
    return 2 * size if truncation.pointwise else size  # Pivots show only most of the largest value.
