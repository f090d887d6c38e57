"""Truncations that a user asks for by name, each under either contract.

`by_quimb` compresses with one of quimb's methods for 1D tensor networks, and `capped` cuts to a
given bond whatever the error.
"""

import math
from collections.abc import Sequence

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._linalg.backend import eps_of
from .._patches.patch import Patch
from .._quimb.compress import can_compress, compress_pair
from .._tt.cores import Cores, add, max_bond, scaled
from .._tt.product import as_product
from .._tt.rounding import left_orthogonal, truncate_orthogonal
from .norms import Allowance, Norms
from .truncation import Approximation, PointwiseTruncation, SVDTruncation, Truncation

_QUIMB_TRIES = 8  # Settings to try before the result of the built-in truncation stands.
_BOND_GROWTH = 1.25  # From one try to the next, if the bond was what limited the accuracy.
_BISECTIONS = 7  # They find a tolerance between 1e-16 and 1 to within a factor of two.


def by_quimb(method: str, *, pointwise: bool) -> Truncation:
    """The truncation by quimb's compression `method`."""
    return _PointwiseByQuimb(method) if pointwise else _FrobeniusByQuimb(method)


def capped(bond: int, *, pointwise: bool) -> Truncation:
    """The truncation that leaves no larger `bond`, and reports the error that this takes."""
    return _PointwiseCapped(bond) if pointwise else SVDTruncation(bond)


def distance(truncation: Truncation, grid: DigitGrid, patch: Patch, other: Cores) -> Norms:
    """A bound on the difference between a `patch` and an `other` train on the same region."""
    size = truncation.size_of(grid, Patch(patch.projector, add([patch.cores, scaled(other, -1)])))
    return 2 * size if truncation.pointwise else size  # Pivots show only most of the largest value.


class _ByQuimb(Truncation):
    """Tries tighter settings of quimb's method until its measured error is allowed.

    The built-in truncation, which is the next base class, supplies the first bond to try, since
    some methods take no cutoff. Its result stands where the method cannot get that far: "dm" does
    not get below 1e-8, and no method keeps a narrow peak.
    """

    def __init__(self, method: str) -> None:
        super().__init__()
        self._method = method

    def join(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> None:
        """Declines, since the method is to make the last truncation."""

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        built_in = super().truncate  # type: ignore[safe-super]
        reference = built_in(grid, patch, allowed, noise)
        limit = allowed(reference.size)
        dims = [core.shape[1] for core in patch.cores]
        is_at_floor = limit.smallest_ratio(reference.floor) <= 1
        if not reference.cores or is_at_floor or not can_compress(dims):
            return reference
        bond = max_bond(reference.cores)
        cutoff = limit.smallest_ratio(reference.size) / math.sqrt(len(dims))
        for _ in range(_QUIMB_TRIES):
            cores = compress_pair(as_product(patch.cores), self._method, bond, cutoff)
            error = distance(self, grid, patch, cores)
            if error <= limit:
                break
            if max_bond(cores) < bond:
                cutoff *= max(limit.smallest_ratio(error) / 2, 0.01)
            else:
                bond = math.ceil(_BOND_GROWTH * bond)
        else:
            return reference
        # Some methods give every bond the largest size, whatever it holds.
        padded = Patch(patch.projector, self.gauged(cores))
        trimmed = built_in(grid, padded, lambda _: limit - error, noise)
        return reference._replace(cores=trimmed.cores, error=error + trimmed.error)


class _FrobeniusByQuimb(_ByQuimb, SVDTruncation):
    """quimb's method under the Frobenius contract."""


class _PointwiseByQuimb(_ByQuimb, PointwiseTruncation):
    """quimb's method under the pointwise contract."""


class _PointwiseCapped(PointwiseTruncation):
    """The better of the SVD's cut, which may lose a narrow peak, and the tightest pivoted fit.

    That fit is found by bisection on the logarithm of its tolerance.
    """

    def __init__(self, bond: int) -> None:
        super().__init__()
        self._bond = bond

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        uncapped = super().truncate(grid, patch, allowed, noise)
        if not uncapped.cores or max_bond(uncapped.cores) <= self._bond:
            return uncapped
        size = uncapped.size
        cores = truncate_orthogonal(left_orthogonal(patch.cores), 0.0, 0.0, self._bond).cores
        error = distance(self, grid, patch, cores or patch.cores)
        tight, loose = math.log(eps_of(patch.cores[0])), math.log(self.relative(error, size) or 1.0)
        for step in range(_BISECTIONS):
            middle = (tight + loose) / 2 if step else loose
            limit = (math.exp(middle) * self.slack * size).maximum(allowed(size))
            fit = super().truncate(grid, patch, lambda _: limit, noise)  # noqa: B023
            if fit.cores and max_bond(fit.cores) <= self._bond:
                loose = middle
                if self.relative(fit.error, size) < self.relative(error, size):
                    cores, error = fit.cores, fit.error
            elif step:
                tight = middle
            else:  # Pivoting does not even match the SVD.
                break
        return uncapped._replace(cores=cores, error=error)

    def relative(self, error: Norms, size: Norms) -> float:
        """This may exceed 1, since a cut can be wrong by more than the largest value."""
        return error.largest_ratio(self.slack * size)
