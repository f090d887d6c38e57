"""Quick evidence that a result on a long chain is too large, before any of it is built.

Fix all sites at random but a few on each side of a bond. The values that are left form a small
submatrix of the unfolding at that bond. If it has a high rank, then so has the result there, and no
split that fixes the other sites will lower it.
"""

import math
import operator
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of, sqrt_count
from .._grid.digit_grid import DigitGrid
from .._grid.split_order import SplitOrder
from .._interpolative.columns import COLUMNS_PER_RANK
from .._linalg.backend import eps_of, frobenius_norm
from .._refine.loop import NO_LIMITS, SPLITTING_DOES_NOT_HELP, TooLarge
from .._tt.index_sets import BlockOracle, SetT
from .._util.memory import require_memory
from .norms import Allowance, RegionWeight
from .problem import MultilinearProblem, RegionProblem
from .target import Target

_FEWEST_BONDS = 8  # A result with fewer large bonds is simply tried.
_SMALLEST_RANK = 24  # Lower ranks are not worth a test.
_LARGEST_RANK = 2000  # Higher ranks are too costly to test.
_COSTLY_RANK = 500  # Above this, two bonds are tested instead of three.
_CANDIDATES_PER_ROW = 2  # The rows are drawn from this many times as many prefixes.
# A sample of an error is this many times its root mean square with a chance below 1 in 900.
_MARGIN = 30
_PATCH_MARGIN = 100  # A cap has to call for this many times the limit on patches.


def check_growth(
    grid: DigitGrid, problem: RegionProblem, target: Target, allowed: Allowance
) -> None:
    """Raise `TooLarge` if no result within the `allowed` error can keep the target's limits."""
    if target.limits == NO_LIMITS or not isinstance(problem, MultilinearProblem):
        return
    (max_params, max_patches), dims = target.limits, chain_of(grid, problem.projector).dims
    if len(dims) <= _FEWEST_BONDS or (exact_bonds := problem.exact_bonds()) is None:
        return
    if not isinstance(target.max_bond, int) and num_entries(exact_bonds, dims) <= max_params:
        return
    prefixes = _running_products(dims)  # The rows of the unfolding after each site.
    suffixes = _running_products([1, *dims[:0:-1]])[::-1]
    bonds = np.minimum(exact_bonds, np.minimum(prefixes, suffixes))
    rank_exceeds = partial(_rank_exceeds, grid, problem, target, allowed)

    cap = target.max_bond
    if isinstance(cap, int) and target.order in (None, SplitOrder(grid.sites)):
        # Splits go along the chain, so every site before the submatrix would have to be fixed.
        in_submatrix = _CANDIDATES_PER_ROW * _submatrix_side(cap) * max(dims)
        is_late = prefixes > _PATCH_MARGIN * max_patches * in_submatrix
        sites = np.flatnonzero((bonds > cap) & is_late)
        if len(sites) and rank_exceeds(sites, cap):
            raise TooLarge(
                f"the work needs more than max_patches={max_patches:,}, {SPLITTING_DOES_NOT_HELP}"
            )

    if num_entries(bonds, dims) > max_params:
        ranks = np.geomspace(_SMALLEST_RANK, _LARGEST_RANK, 50).astype(int).tolist()
        too_high = (n for n in ranks if num_entries(np.minimum(bonds, n), dims) > max_params)
        rank = next(too_high, math.inf)
        sites = np.flatnonzero(bonds > COLUMNS_PER_RANK * rank)
        if len(sites) >= _FEWEST_BONDS and rank_exceeds(sites, int(rank)):
            raise TooLarge(
                f"the work needs more than max_params={max_params:,}, {SPLITTING_DOES_NOT_HELP}"
            )


def num_entries(bonds: NDArray[Any], dims: Sequence[int]) -> float:
    """The entries of a train that has these `bonds` to the right of its sites."""
    return float((np.append(1, bonds[:-1]) * bonds * dims).sum())


def _running_products(dims: Sequence[int]) -> NDArray[np.float64]:
    return np.array([float(min(n, 2**200)) for n in accumulate(dims, operator.mul)])


def _submatrix_side(rank: int) -> int:
    return int(COLUMNS_PER_RANK * rank) + 2


def _rank_exceeds(
    grid: DigitGrid,
    problem: MultilinearProblem,
    target: Target,
    allowed: Allowance,
    sites: NDArray[Any],
    rank: int,
) -> bool:
    """Whether the bonds after the last, the first and the middle of `sites` need a higher rank."""
    oracle = problem.oracle()
    rng = np.random.default_rng(len(problem.projector))
    rtol = max(target.rtol, eps_of(problem.formula().pairs[0].unit))
    # Low ranks go first, so that an ordinary problem is not kept long.
    for trial in [*(n for n in (rank // 16, rank // 4) if n >= _SMALLEST_RANK), rank]:
        side = _submatrix_side(trial)
        tested = [sites[-1], sites[0]]
        if trial <= _COSTLY_RANK:
            tested.append(sites[len(sites) // 2])
        rms_error = math.inf  # The least that a truncation to this rank leaves in a submatrix.
        for site in tested:
            rows = _random_window(oracle, range(site + 1), side, rng, left=True)
            from_right = range(len(oracle.dims) - 1, site, -1)
            columns = _random_window(oracle, from_right, side, rng, left=False)
            spectrum = np.linalg.svd(oracle.values(rows, columns), compute_uv=False)
            tail = frobenius_norm(np.append(spectrum[trial:], 0))
            if tail <= _MARGIN * rtol * frobenius_norm(spectrum):
                return False
            rms_error = min(rms_error, tail / side)
    if target.pointwise:
        error = rms_error * RegionWeight(grid, problem.projector).factors.l2
    else:
        error = rms_error * sqrt_count(math.prod(oracle.dims))
    return error > _MARGIN * allowed(problem.estimate(target.truncation)).l2


def _random_window(
    oracle: BlockOracle[SetT],
    sites: Sequence[int],
    count: int,
    rng: np.random.Generator,
    *,
    left: bool,
) -> SetT:
    """`count` random prefixes, or suffixes, that differ only on the last few of their `sites`."""
    environment = oracle.empty(left=left)
    for number, site in enumerate(sites):
        require_memory(3 * oracle.dims[site] * environment.nbytes, "a sample of the result")
        environment = oracle.extend(environment, site, left=left)
        continuations = math.prod(oracle.dims[later] for later in sites[number + 1 :])
        needed = -(-_CANDIDATES_PER_ROW * count // continuations)  # Rounded up.
        kept = min(needed, count, len(environment))
        environment = oracle.take(environment, rng.choice(len(environment), kept, replace=False))
    return environment
