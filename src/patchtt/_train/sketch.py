"""Randomised compression of a sum of products.

A random train applied from the right reduces each unfolding of the sum to a few columns that
have nearly its singular values and vectors. One sweep from the left then truncates it bond by
bond. This is randomise-then-orthogonalise rounding, with ranks that adapt. The cost is k chi^3
for k columns.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from .._threads import each
from .backend import Array, magnitude, real_times, svd, times, transpose
from .pair import Pair, bonds, combine, extend, right_end, work_per_vector
from .rounding import Budget, Rounded

# Fewer columns would make a sketch misjudge norms by large factors on long chains.
_MIN_COLUMNS = 24
_SPARE_COLUMNS = 8
_SPARE_SHARE = 0.2
_MORE, _HIDDEN = 1.6, 1.15
# A probe only has to tell a small error from a large one, so it is thinner on costly sites.
_MIN_PROBE_COLUMNS = 8
_PROBE_WORK = 3 * 10**7
_CACHED_ENTRIES, _LARGE_PROJECTION = 2**15, 128
_HEAVY = 10**5  # The work for one vector on one site that is worth a thread.


def planned_columns(pairs: Sequence[Pair], dims: Sequence[int], growth: float) -> list[int]:
    """Columns for the bond after each site, if ranks are `growth` times the factors' larger one."""
    sizes = np.array([bonds(pair) for pair in pairs])  # (pair, site, factor)
    ranks = np.minimum(growth * sizes.max(axis=(0, 2)), sizes.prod(axis=2).sum(axis=0))
    rows, result = 1.0, []
    for dim, rank in zip(dims, ranks, strict=True):
        rows = min(rows * dim, 1e9)
        result.append(_columns_for(min(rank, rows)))
    return _attainable(result, dims)


def _columns_for(rank: float) -> int:
    return max(_MIN_COLUMNS, math.ceil(rank * (1 + _SPARE_SHARE)) + _SPARE_COLUMNS)


def _attainable(columns: Sequence[int], dims: Sequence[int]) -> list[int]:
    """A bond has no more columns than the next site and bond can supply."""
    result = [1]
    for count, dim in zip(columns[-2::-1], dims[:0:-1], strict=True):
        result.append(min(count, dim * result[-1]))
    return result[::-1]


def sketch_work(pairs: Sequence[Pair], dims: Sequence[int], columns: Sequence[int]) -> float:
    """The multiplications of `compress`."""
    total = 0.0
    for pair in pairs:
        for work, (a, b), dim, k in zip(
            work_per_vector(pair), bonds(pair), dims, columns, strict=True
        ):
            total += 2 * k * work + 3 * dim * k * k * a * b
    return total


def sketch_entries(pairs: Sequence[Pair], dims: Sequence[int], columns: Sequence[int]) -> float:
    """The entries that `compress` holds at once."""
    sizes = np.array([bonds(pair) for pair in pairs], float).prod(axis=2).sum(axis=0) * columns
    return float(sizes.sum() + 2 * (sizes * np.array(dims, float)).max())


def compress(
    pairs: Sequence[Pair],
    dims: Sequence[int],
    columns: Sequence[int],
    budget_for: Callable[[float], Budget],
    cap: float,
    fits: Callable[[float], bool],
) -> Rounded | None:
    """A left-orthogonal train for the sum, with its estimated error.

    `budget_for` turns an estimate of the norm into the budget. Columns are added until they
    suffice. The result is None as soon as a bond passes `cap` or its entries no longer fit.
    """
    most = _columns_for(cap) if math.isfinite(cap) else math.inf
    while True:
        columns = _attainable([int(min(count, most)) for count in columns], dims)
        if not fits(sketch_entries(pairs, dims, columns)):
            return None
        result = _sweep(pairs, dims, columns, budget_for, cap)
        if not isinstance(result, list):
            return result
        columns = _more_columns(columns, result)


def _more_columns(columns: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """For a new sweep, after one that found these ranks and had too few columns for the last.

    Too few columns at one bond can hide rank at earlier ones, which therefore get some spare.
    """
    *before, _ = ranks
    earlier = [max(c, _columns_for(_HIDDEN * r)) for c, r in zip(columns, before, strict=False)]
    later = columns[len(before) :]
    return earlier + [max(count, math.ceil(_MORE * min(count, 2 * later[0]))) for count in later]


def _sweep(
    pairs: Sequence[Pair],
    dims: Sequence[int],
    columns: Sequence[int],
    budget_for: Callable[[float], Budget],
    cap: float,
) -> Rounded | list[int] | None:
    """Like `compress`, but returns the ranks so far as soon as a bond has too few columns."""
    sketched = partial(_right_environments, dims=dims, columns=columns, stream=0)
    rights = each(sketched, pairs, worthwhile=max(columns) >= _LARGE_PROJECTION)
    # Large bonds get most of the budget. They gain most from it, and their estimates are closest.
    claims = np.minimum(columns[:-1], np.exp(np.cumsum(np.log(dims[:-1])).clip(max=99))) ** 2.0
    lefts = [pair.unit for pair in pairs]
    cores: list[Array] = []
    for site, dim in enumerate(dims):
        lefts = [
            extend(left, pair.sites[site], rightwards=True)
            for left, pair in zip(lefts, pairs, strict=True)
        ]
        sketch: Array = sum(
            times(left.reshape(len(left), -1), right.pop().reshape(columns[site], -1).T)
            for left, right in zip(lefts, rights, strict=True)
        )
        if site == 0:
            budget = budget_for(magnitude(sketch))
        if site == len(dims) - 1:
            basis = sketch
        else:
            u, s, _ = svd(sketch)
            count = columns[site]
            complete = count == math.prod(dims[site + 1 :])
            # The nearer the rank is to the number of columns, the more a sketch flatters it.
            weights = 1.0 if complete else count / np.maximum(count - np.arange(len(s) + 1), 1)
            rank = budget.rank(s, claims[site] / claims[site:].sum(), weights)
            if rank > cap:
                return None
            spare = count - rank * (1 + _SPARE_SHARE / 2) >= _SPARE_COLUMNS
            if not (complete or spare or rank == len(sketch)):
                return [*(core.shape[2] for core in cores), rank]
            basis = u[:, :rank]
            lefts = [combine(basis.conj().T, left) for left in lefts]
        cores.append(transpose(basis.reshape(dim, len(basis) // dim, -1), (1, 0, 2)))
    return Rounded(cores, budget.spent)


class Probe:
    """A few random projections of a sum of products, which estimate distances from it."""

    def __init__(
        self, pairs: Sequence[Pair], dims: Sequence[int], least: int = _MIN_PROBE_COLUMNS
    ) -> None:
        works = np.array([work_per_vector(pair) for pair in pairs], float).sum(axis=0)
        columns = np.clip(_PROBE_WORK / (1 + works), least, 2 * _MIN_COLUMNS)
        self._dims, self._columns = dims, _attainable(columns.astype(int).tolist(), dims)
        self._values = sum(each(self._project, pairs, worthwhile=works.max() > _HEAVY * len(pairs)))
        self.norm = magnitude(self._values)

    def distance(self, *others: Pair) -> float:
        """From the sum of some other products."""
        return magnitude(self._values - sum(map(self._project, others)))

    def _project(self, pair: Pair) -> Array:
        last = _right_environments(pair, self._dims, self._columns, stream=1)[-1]
        return extend(last, reversed(pair.sites[0]), rightwards=False)


def _right_environments(
    pair: Pair, dims: Sequence[int], columns: Sequence[int], stream: int
) -> list[Array]:
    """The sketched environment of each site's right bond, last site first."""
    result = [right_end(pair)]
    for site in range(len(dims) - 1, 0, -1):
        *summed, own = pair.sites[site]
        environment = extend(result[-1], [own], rightwards=False)
        shape = columns[site - 1], len(environment)
        if shape[0] < shape[1]:
            make = _cached_projection if math.prod(shape) <= _CACHED_ENTRIES else _projection
            mixed = real_times(make(*shape, site, stream), environment.reshape(shape[1], -1))
            environment = mixed.reshape(-1, *environment.shape[1:])
        result.append(extend(environment, reversed(summed), rightwards=False))
    return result


def _projection(rows: int, columns: int, site: int, stream: int) -> NDArray[np.float64]:
    """Random orthogonal rows, scaled to keep squared lengths on average."""
    rng = np.random.default_rng([site, stream])
    if _LARGE_PROJECTION <= rows <= columns / 2:  # These are nearly orthogonal as they are.
        return rng.choice([-1.0, 1.0], (rows, columns)) / math.sqrt(rows)
    return np.linalg.qr(rng.normal(size=(columns, rows)))[0].T * math.sqrt(columns / rows)


_cached_projection = lru_cache(maxsize=256)(_projection)
