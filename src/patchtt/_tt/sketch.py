"""Randomised compression of a sum of products.

A random train applied from the right reduces each unfolding of the sum to a few columns that
have nearly its singular values and vectors. One sweep from the left then truncates it bond by
bond. This is randomise-then-orthogonalise rounding, with ranks that adapt. The cost is k chi^3
for k columns.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array, cast, concatenate, dtype_of, frobenius_norm, transpose
from .._linalg.dense import matmul, real_matmul, singular_values
from .._util.threads import parallel_map
from .product import ImplicitProduct, combine, extend, factor_bonds, right_end, work_per_vector
from .rounding import Rounded, RoundingBudget

# Fewer columns would make a sketch misjudge norms by large factors on long chains.
_MIN_COLUMNS = 24
_SPARE_COLUMNS = 8
_SPARE_SHARE = 0.2
_MORE, _FEW_MORE, _WIDEST = 1.5, 1.2, 128
_MOST_TRIES = 3
# A probe only has to tell a small error from a large one, so it is thinner on costly sites.
_MIN_PROBE_COLUMNS = 8
_PROBE_WORK = 3 * 10**7
_CACHED_ENTRIES = 2**16
_HEAVY = 10**5  # The work for one vector on one site that is worth a thread.


def planned_columns(
    pairs: Sequence[ImplicitProduct], dims: Sequence[int], growth: float
) -> list[int]:
    """Columns for the bond after each site, if ranks are `growth` times the factors' larger one."""
    sizes = np.array([factor_bonds(pair) for pair in pairs])  # (pair, site, factor)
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


def sketch_work(
    pairs: Sequence[ImplicitProduct], dims: Sequence[int], columns: Sequence[int]
) -> float:
    """The multiplications of `compress`."""
    total = 0.0
    for pair in pairs:
        for work, (a, b), dim, k in zip(
            work_per_vector(pair), factor_bonds(pair), dims, columns, strict=True
        ):
            total += 2 * k * work + 3 * dim * k * k * a * b
    return total


def sketch_entries(
    pairs: Sequence[ImplicitProduct], dims: Sequence[int], columns: Sequence[int]
) -> float:
    """The entries that `compress` holds at once."""
    sizes = (
        np.array([factor_bonds(pair) for pair in pairs], float).prod(axis=2).sum(axis=0) * columns
    )
    return float(sizes.sum() + 2 * (sizes * np.array(dims, float)).max())


def randomized_rounding(
    pairs: Sequence[ImplicitProduct],
    dims: Sequence[int],
    columns: Sequence[int],
    budget_for: Callable[[float], RoundingBudget],
    cap: float,
    fits: Callable[[float], bool],
    twins: Sequence[ImplicitProduct] | None = None,
) -> Rounded | None:
    """A left-orthogonal train for the sum, with its estimated error.

    `budget_for` turns an estimate of the norm into the budget. `columns` are a first guess. The
    result is None as soon as a bond passes `cap`, or its entries no longer fit. The bases are
    chosen on `twins` of the pairs in a lower precision, if there are any. A rank that keeps rising
    may then be their rounding, and is a FloatingPointError.
    """
    most = _columns_for(cap) if math.isfinite(cap) else math.inf
    columns = _attainable([int(min(count, most)) for count in columns], dims)
    if not fits(sketch_entries(pairs, dims, columns)):
        return None
    sketches, lefts = _Sketches(twins or pairs, dims, columns, fits), [pair.unit for pair in pairs]
    # Large bonds get most of the budget. They gain most from it, and their estimates are closest.
    claims = np.minimum(columns[:-1], np.exp(np.cumsum(np.log(dims[:-1])).clip(max=99))) ** 2.0
    cores: list[Array] = []
    trend = 1.0
    for site, dim in enumerate(dims):
        lefts = [
            extend(left, pair.sites[site], rightwards=True)
            for left, pair in zip(lefts, pairs, strict=True)
        ]
        own = [cast(left, dtype_of(twins[0].unit)) for left in lefts] if twins else lefts
        wanted = min(trend * columns[site], _columns_for(len(lefts[0])))
        for tries in itertools.count():
            if twins and tries == _MOST_TRIES:
                raise FloatingPointError
            if (sketch := sketches.at(site, own, wanted)) is None:
                return None
            sketch = cast(sketch, dtype_of(lefts[0]))
            if site == 0:
                budget = budget_for(frobenius_norm(sketch))
            if site == len(dims) - 1:
                basis = _values(lefts, map(right_end, pairs))
                break
            (s, vectors), count, spent = singular_values(sketch), sketch.shape[1], budget.spent
            complete = sketches.is_complete(site)
            # The nearer the rank is to the number of columns, the more a sketch flatters it.
            weights = 1.0 if complete else count / np.maximum(count - np.arange(len(s) + 1), 1)
            rank = budget.rank(s, claims[site] / claims[site:].sum(), weights)
            is_spare = count - rank * (1 + _SPARE_SHARE / 2) >= _SPARE_COLUMNS
            if rank > cap:
                return None
            if complete or is_spare or rank == len(sketch):
                basis = vectors(rank)
                lefts = [combine(basis.conj().T, left) for left in lefts]
                trend = 1.0 if rank == len(sketch) else _columns_for(rank) / columns[site]
                break
            budget.spent, wanted = spent, count * (_MORE if rank >= count - 1 else _FEW_MORE)
        cores.append(transpose(basis.reshape(dim, len(basis) // dim, -1), (1, 0, 2)))
    return Rounded(cores, budget.spent)


def _values(lefts: Iterable[Array], rights: Iterable[Array]) -> Array:
    return sum(
        matmul(left.reshape(len(left), -1), right.reshape(len(right), -1).T)
        for left, right in zip(lefts, rights, strict=True)
    )


class _Sketches:
    """Independent random trains side by side, which are added as a bond needs more columns.

    No sweep is then repeated, and mixing the columns of a narrow train costs little.
    """

    def __init__(
        self,
        pairs: Sequence[ImplicitProduct],
        dims: Sequence[int],
        planned: Sequence[int],
        fits: Callable[[float], bool],
    ) -> None:
        self._pairs, self._dims, self._planned, self._fits = pairs, dims, planned, fits
        #: For each train and pair, the environments from the last site to the present one.
        self._rights: list[list[list[Array]]] = []
        self._columns = np.zeros(len(dims), int)
        #: The sum on the first few trains, at the present site.
        self._blocks: list[Array] = []
        self._site = 0
        self._add(_WIDEST)

    def is_complete(self, site: int) -> bool:
        """Whether the first train has a column for every point after a site."""
        return self._blocks[0].shape[1] == math.prod(self._dims[site + 1 :])

    def at(self, site: int, lefts: Sequence[Array], wanted: float) -> Array | None:
        """At least so many columns of the sum's unfolding; None if they do not fit."""
        if site > self._site:
            self._site, self._blocks = site, []
            self._rights = [[own[:-1] for own in train] for train in self._rights]
        while not self._blocks or not (self.is_complete(site) or self._count >= wanted):
            if len(self._blocks) == len(self._rights):
                if not self._fits(sketch_entries(self._pairs, self._dims, self._columns.tolist())):
                    return None
                self._add(min(max(math.ceil(wanted) - self._count, _MIN_COLUMNS), _WIDEST))
            rights = (own[-1] for own in self._rights[len(self._blocks)])
            self._blocks.append(_values(lefts, rights))
        return concatenate([b * math.sqrt(b.shape[1] / self._count) for b in self._blocks], 1)

    @property
    def _count(self) -> int:
        return sum(block.shape[1] for block in self._blocks)

    def _add(self, width: int) -> None:
        counts = [min(width, max(count, _MIN_COLUMNS)) for count in self._planned]
        if self._rights:
            counts[self._site] = width
        columns, stream = _attainable(counts, self._dims), 2 + len(self._rights)
        own = partial(
            _right_environments, dims=self._dims, columns=columns, stream=stream, first=self._site
        )
        self._rights.append(parallel_map(own, self._pairs, worthwhile=max(columns) >= _WIDEST))
        self._columns[self._site :] += columns[self._site :]


class RandomProbe:
    """A few random projections of a sum of products, which estimate distances from it."""

    def __init__(
        self, pairs: Sequence[ImplicitProduct], dims: Sequence[int], least: int = _MIN_PROBE_COLUMNS
    ) -> None:
        works = np.array([work_per_vector(pair) for pair in pairs], float).sum(axis=0)
        columns = np.clip(_PROBE_WORK / (1 + works), least, 2 * _MIN_COLUMNS)
        self._dims, self._columns = dims, _attainable(columns.astype(int).tolist(), dims)
        self._values = sum(
            parallel_map(self._project, pairs, worthwhile=works.max() > _HEAVY * len(pairs))
        )
        self.norm = frobenius_norm(self._values)

    def distance(self, *others: ImplicitProduct) -> float:
        """From the sum of some other products."""
        return frobenius_norm(self._values - sum(map(self._project, others)))

    def _project(self, pair: ImplicitProduct) -> Array:
        last = _right_environments(pair, self._dims, self._columns, stream=1)[-1]
        return extend(last, reversed(pair.sites[0]), rightwards=False)


def _right_environments(
    pair: ImplicitProduct, dims: Sequence[int], columns: Sequence[int], stream: int, first: int = 0
) -> list[Array]:
    """The sketched environment of each site's right bond, from the last site to the `first`."""
    result = [right_end(pair)]
    for site in range(len(dims) - 1, first, -1):
        *summed, own = pair.sites[site]
        environment = extend(result[-1], [own], rightwards=False)
        shape = columns[site - 1], len(environment)
        if shape[0] < shape[1]:
            make = _cached_projection if math.prod(shape) <= _CACHED_ENTRIES else _projection
            mixed = real_matmul(make(*shape, site, stream), environment.reshape(shape[1], -1))
            environment = mixed.reshape(-1, *environment.shape[1:])
        result.append(extend(environment, reversed(summed), rightwards=False))
    return result


def _projection(rows: int, columns: int, site: int, stream: int) -> NDArray[np.float64]:
    """Random orthogonal rows, scaled to keep squared lengths on average."""
    rng = np.random.default_rng([site, stream])
    return np.linalg.qr(rng.normal(size=(columns, rows)))[0].T * math.sqrt(columns / rows)


_cached_projection = lru_cache(maxsize=256)(_projection)
