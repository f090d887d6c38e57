"""Truncation in the Frobenius norm: by our SVD sweep, or by one of quimb's methods."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from .._grid.chain import Chain
from .._grid.digits import DigitGrid
from .._patches.patch import Patch
from .._quimb.compress import can_compress, compress_pair
from .._train.backend import Array, eps_of, magnitude
from .._train.cores import Cores, add, max_bond, scaled
from .._train.pair import as_pair
from .._train.rounding import (
    NOISE_IN_EPS,
    Budget,
    Rounded,
    decompose,
    left_orthogonal,
    norm,
    truncate,
    truncate_orthogonal,
)
from .truncation import Allowance, Fine, Truncated, Truncation

_TRIES = 8
_MORE_BOND = 1.25


class BySvd(Truncation):
    """Sweeps of SVDs in an orthogonal gauge, whose error is known exactly."""

    zero = 0.0

    def together(self, sizes: Iterable[float]) -> float:
        return math.hypot(*sizes)

    def growth(self, count: float) -> float:
        return math.sqrt(count)

    def gauged(self, cores: Cores) -> list[Array]:
        return left_orthogonal(cores)

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: Callable[[float], float]
    ) -> Truncated:
        size = magnitude(patch.cores[-1])
        return Truncated(*self._lower(patch.cores, allowed(size), noise(size)), size)

    def _lower(self, cores: Cores, allowed: float, noise: float) -> Rounded:
        return truncate_orthogonal(cores, allowed, noise)

    def decompose(
        self, chain: Chain, values: Array, allowed: Allowance, noise: float, cap: float
    ) -> Fine | None:
        total = magnitude(values)
        noise = max(noise, NOISE_IN_EPS * eps_of(values) * total)
        if total <= noise:
            return Fine(None, total)
        budget = Budget(allowed(total), noise)
        cores = decompose(values, chain.dims, budget, cap)
        return None if cores is None else Fine(cores, budget.spent)


@dataclass(frozen=True)
class ByQuimb(BySvd):
    """One of quimb's methods, with tighter settings until its measured error is allowed.

    The SVD supplies the first bond to try, since some methods take no cutoff. Its result stands
    where the method cannot get that far, as "dm" cannot below 1e-8.
    """

    method: str

    def _lower(self, cores: Cores, allowed: float, noise: float) -> Rounded:
        best = truncate_orthogonal(cores, allowed, noise)
        if not best.cores or allowed <= noise or not can_compress([c.shape[1] for c in cores]):
            return best
        bond, cutoff = max_bond(best.cores), allowed / magnitude(cores[-1]) / math.sqrt(len(cores))
        for _ in range(_TRIES):
            result = compress_pair(as_pair(cores), self.method, bond, cutoff)
            error = norm(add([cores, scaled(result, -1)]))
            if error <= allowed:
                # Some methods give every bond the largest size, whatever it holds.
                trimmed = truncate(result, allowed - error, noise)
                return Rounded(trimmed.cores, error + trimmed.error)
            if max_bond(result) < bond:
                cutoff *= allowed / error / 2
            else:
                bond = math.ceil(_MORE_BOND * bond)
        return best
