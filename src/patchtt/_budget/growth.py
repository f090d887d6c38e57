"""Quick signs that a result on a long chain is too large, before any of it is built.

Fix all sites at random but a few on each side of a bond. If the small matrix that is left has a
high rank, so has the result there, and no split of those other sites will lower it.
"""

import math
import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of, sqrt_count
from .._grid.digit_grid import DigitGrid
from .._grid.split_order import SplitOrder
from .._linalg.backend import eps_of, frobenius_norm
from .._linalg.norms import RMS
from .._refine.loop import HOPELESS, NO_LIMITS, TooLarge
from .._sampling.oracle import BlockOracle, Environment
from .._util.memory import require_memory
from .problem import RegionProblem
from .target import Target
from .truncation import Allowance, weight_of

_FEWEST_BONDS, _SMALL_RANK, _COSTLY_RANK, _MOST_RANK = 8, 24, 500, 2000
# The rows and columns of the matrix for each rank, and how many there are to choose each from.
_OVERSAMPLING, _CHOICE = 1.2, 2
# A sample of an error is this many times its root mean square with a chance below 1 in 900.
_MARGIN = 30
# A cap must call for this many times the limit on patches.
_SURPLUS = 100


def check_growth(grid: DigitGrid, work: RegionProblem, target: Target, allowed: Allowance) -> None:
    """Raise `TooLarge` if a few such matrices show that the work passes a limit."""
    dims, (entries, patches) = chain_of(grid, work.projector).dims, target.limits
    if (
        target.limits == NO_LIMITS
        or len(dims) <= _FEWEST_BONDS
        or (bonds := work.most_bonds()) is None
    ):
        return
    before, after = (
        np.array([float(min(n, 2**200)) for n in accumulate(way, operator.mul)])
        for way in (dims, [1, *dims[:0:-1]])
    )
    most = np.minimum(bonds, np.minimum(before, after[::-1]))
    cap = target.max_bond
    if isinstance(cap, int) and target.order in (None, SplitOrder(grid.sites)):
        # Splits go along the chain, so every site before the matrix would have to be fixed.
        count = _count(cap)
        is_late = before > _SURPLUS * patches * _CHOICE * count * max(dims)
        if _needs(grid, work, target, allowed, np.flatnonzero((most > cap) & is_late), cap):
            raise TooLarge(f"the work needs more than max_patches={patches:,}, {HOPELESS}")
    if _entries(most, dims) > entries:
        ranks = np.geomspace(_SMALL_RANK, _MOST_RANK, 50).astype(int).tolist()
        rank = next((n for n in ranks if _entries(np.minimum(most, n), dims) > entries), math.inf)
        sites = np.flatnonzero(most > _OVERSAMPLING * rank)
        if len(sites) >= _FEWEST_BONDS and _needs(grid, work, target, allowed, sites, int(rank)):
            raise TooLarge(f"the work needs more than max_params={entries:,}, {HOPELESS}")


def _entries(bonds: NDArray[Any], dims: Sequence[int]) -> float:
    return float((np.append(1, bonds[:-1]) * bonds * dims).sum())


def _count(rank: int) -> int:
    return int(_OVERSAMPLING * rank) + 2


def _needs(
    grid: DigitGrid,
    work: RegionProblem,
    target: Target,
    allowed: Allowance,
    sites: NDArray[Any],
    rank: int,
) -> bool:
    """Whether the last, the first and, if that is cheap, the middle bond need a higher rank."""
    if not len(sites):
        return False
    source, rng, errors = work.source(), np.random.default_rng(len(work.projector)), [0.0]
    eps = eps_of(work.formula().pairs[0].unit)
    # Low ranks go first, so that ordinary work is not kept long.
    for trial in (n for n in (rank // 16, rank // 4, rank) if n == rank or n >= _SMALL_RANK):
        count, errors = _count(trial), []
        for site in sites[[-1, 0, len(sites) // 2][: 3 - (trial > _COSTLY_RANK)]]:
            left = _window(source, range(site + 1), count, rng, left=True)
            right = _window(source, range(len(source.dims) - 1, site, -1), count, rng, left=False)
            spectrum = np.linalg.svd(source.values(left, right), compute_uv=False)
            tail = frobenius_norm(np.append(spectrum[trial:], 0))
            if tail <= _MARGIN * max(target.rtol, eps) * frobenius_norm(spectrum):
                return False
            errors.append(tail / count)
    limit = _MARGIN * allowed(work.estimate(target.truncation))
    if target.pointwise:
        return bool(min(errors) * weight_of(grid, work.projector)[RMS] > limit[RMS])
    return bool(min(errors) * sqrt_count(math.prod(source.dims)) > limit)


def _window(
    source: BlockOracle, sites: Sequence[int], count: int, rng: np.random.Generator, *, left: bool
) -> Environment:
    """Random prefixes, or suffixes, that differ only on their last few sites."""
    environment = source.end(left=left)
    for number, site in enumerate(sites):
        require_memory(3 * source.dims[site] * environment.nbytes, "a sample of the result")
        environment = source.extend(environment, site, left=left)
        later = math.prod(source.dims[own] for own in sites[number + 1 :])
        kept = min(-(-_CHOICE * count // later), count, len(environment))
        environment = environment[rng.choice(len(environment), kept, replace=False)]
    return environment
