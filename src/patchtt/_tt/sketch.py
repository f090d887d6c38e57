"""Randomise-then-orthogonalise rounding of a sum of implicit products, with adaptive ranks.

A random train applied from the right reduces each unfolding of the sum to a few columns, its
*sketch*, which has nearly its singular values and left singular vectors. One sweep from the left
then truncates it bond by bond. The cost is k chi^3 for k columns.

`randomized_rounding` is the sweep, and `_Sketches` supplies its columns. `RandomProbe` checks a
result with an independent random train. The functions at the end plan the columns and their cost.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array, cast, concatenate, dtype_of, frobenius_norm, transpose
from .._linalg.dense import matmul, real_matmul, svd
from .._util.threads import parallel_map
from .product import ImplicitProduct, combine, extend, factor_bonds, right_end, work_per_vector
from .rounding import Rounded, RoundingBudget

MIN_COLUMNS = 24  # With fewer, a sketch misjudges norms by large factors on long chains.
_OVERSAMPLING = 8  # A sketch shows a rank reliably only with this many more columns,
_RELATIVE_OVERSAMPLING = 0.2  # and with this share of the rank on top.
_MAX_TRAIN_COLUMNS = 128  # Mixing the columns of one random train costs their square.
_MAX_TRIES_IN_SINGLE = 3  # A rank that rises more often is taken for single-precision noise.
_MIN_PROBE_COLUMNS = 8  # A probe only has to tell a small error from a large one,
_PROBE_WORK = 3 * 10**7  # so it is thinned to this many multiplications on costly sites.
_MIN_THREAD_WORK = 10**5  # The work for one vector on one site that is worth a thread.
_MAX_CACHED_ENTRIES = 2**16  # Larger random matrices would fill the memory if they were kept.


def randomized_rounding(
    pairs: Sequence[ImplicitProduct],
    dims: Sequence[int],
    columns: Sequence[int],
    budget_for: Callable[[float], RoundingBudget],
    cap: float,
    fits: Callable[[float], bool],
    twins: Sequence[ImplicitProduct] | None = None,
) -> Rounded | None:
    """A left-orthogonal train for the sum of `pairs`, with its estimated error.

    `dims` are the site dimensions, and `columns` is a first guess for the bond after each site.
    `budget_for` turns an estimate of the norm into the budget. The result is None as soon as a
    bond passes `cap`, or `fits` refuses the number of entries to be held. The bases are chosen on
    `twins` of the pairs in a lower precision, if there are any. A rank that keeps rising may then
    be their rounding, and is a FloatingPointError.
    """
    max_columns = _columns_for(cap) if math.isfinite(cap) else math.inf
    columns = _attainable([int(min(count, max_columns)) for count in columns], dims)
    if not fits(_sketch_entries(pairs, dims, columns)):
        return None
    sketches = _Sketches(twins or pairs, dims, columns, fits)
    lefts = [pair.unit for pair in pairs]
    # Large bonds get most of the budget. They gain most from it, and their estimates are closest.
    claims = np.minimum(columns[:-1], np.exp(np.cumsum(np.log(dims[:-1])).clip(max=99))) ** 2.0
    shares = (claims / np.cumsum(claims[::-1])[::-1]).tolist()  # Of what is left at each bond.
    cores: list[Array] = []
    trend = 1.0  # The columns that the last bond needed, over those planned for it.
    for site, dim in enumerate(dims):
        lefts = [
            extend(left, pair.sites[site], rightwards=True)
            for left, pair in zip(lefts, pairs, strict=True)
        ]
        sketched = [cast(left, dtype_of(twins[0].unit)) for left in lefts] if twins else lefts
        wanted = min(trend * columns[site], _columns_for(len(lefts[0])))
        for tries in itertools.count():
            if twins and tries == _MAX_TRIES_IN_SINGLE:
                raise FloatingPointError
            if (sketch := sketches.at(site, sketched, wanted)) is None:
                return None
            sketch = cast(sketch, dtype_of(lefts[0]))
            if site == 0:
                budget = budget_for(frobenius_norm(sketch))
            if site == len(dims) - 1:
                basis = _contract(lefts, map(right_end, pairs))
                break
            height, width = sketch.shape
            u, s, _ = svd(sketch)
            is_complete = sketches.is_complete(site)
            # The nearer the rank is to the number of columns, the more a sketch flatters it.
            weights = None if is_complete else width / np.maximum(width - np.arange(len(s) + 1), 1)
            spent_before = budget.spent
            rank = budget.rank(s, shares[site], weights)
            if rank > cap:
                return None
            is_oversampled = width - rank * (1 + _RELATIVE_OVERSAMPLING / 2) >= _OVERSAMPLING
            if is_complete or is_oversampled or rank == height:
                basis = u[:, :rank]
                lefts = [combine(basis.conj().T, left) for left in lefts]
                trend = 1.0 if rank == height else _columns_for(rank) / columns[site]
                break
            budget.spent = spent_before
            wanted = width * (1.5 if rank >= width - 1 else 1.2)  # A full sketch shows no end.
        cores.append(transpose(basis.reshape(dim, len(basis) // dim, -1), (1, 0, 2)))
    return Rounded(cores, budget.spent)


def _contract(lefts: Iterable[Array], rights: Iterable[Array]) -> Array:
    """The matrix (left vector, right vector) of the sum, from each product's two environments."""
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
        #: For each random train and pair, the environments from the last site to the present one.
        self._rights: list[list[list[Array]]] = []
        #: The columns of all random trains, for each bond.
        self._columns = np.zeros(len(dims), int)
        #: The sketches by the first few random trains, at the present site.
        self._blocks: list[Array] = []
        self._site = 0
        self._add_train(_MAX_TRAIN_COLUMNS)

    def is_complete(self, site: int) -> bool:
        """Whether the first train has a column for every point after a site, and so is exact."""
        return self._blocks[0].shape[1] == math.prod(self._dims[site + 1 :])

    def at(self, site: int, lefts: Sequence[Array], wanted: float) -> Array | None:
        """A sketch of the bond after `site` with at least `wanted` columns, if they fit."""
        if site > self._site:
            self._site, self._blocks = site, []
            self._rights = [[rights[:-1] for rights in train] for train in self._rights]
        while not self._blocks or not (self.is_complete(site) or self._width >= wanted):
            if len(self._blocks) == len(self._rights):
                if not self._fits(_sketch_entries(self._pairs, self._dims, self._columns.tolist())):
                    return None
                missing = math.ceil(wanted) - self._width
                self._add_train(min(max(missing, MIN_COLUMNS), _MAX_TRAIN_COLUMNS))
            train = self._rights[len(self._blocks)]
            self._blocks.append(_contract(lefts, (rights[-1] for rights in train)))
        if len(self._blocks) == 1:
            return self._blocks[0]
        return concatenate([b * math.sqrt(b.shape[1] / self._width) for b in self._blocks], 1)

    @property
    def _width(self) -> int:
        return sum(block.shape[1] for block in self._blocks)

    def _add_train(self, width: int) -> None:
        """Apply one more random train, of at most `width` columns, up to the present site."""
        counts = [min(width, max(count, MIN_COLUMNS)) for count in self._planned]
        if self._rights:
            counts[self._site] = width
        columns = _attainable(counts, self._dims)
        stream = 2 + len(self._rights)  # Stream 1 belongs to the probe.
        sweep = partial(
            _right_environments, dims=self._dims, columns=columns, stream=stream, first=self._site
        )
        is_wide = max(columns) >= _MAX_TRAIN_COLUMNS
        self._rights.append(parallel_map(sweep, self._pairs, worthwhile=is_wide))
        self._columns[self._site :] += columns[self._site :]


class RandomProbe:
    """A few random projections of a sum of products, which estimate its `norm` and distances.

    `dims` are the site dimensions, and the random train has at least `least` columns.
    """

    def __init__(
        self, pairs: Sequence[ImplicitProduct], dims: Sequence[int], least: int = _MIN_PROBE_COLUMNS
    ) -> None:
        works = np.array([work_per_vector(pair) for pair in pairs], float).sum(axis=0)
        columns = np.clip(_PROBE_WORK / (1 + works), least, 2 * MIN_COLUMNS)
        self._dims = dims
        self._columns = _attainable(columns.astype(int).tolist(), dims)
        is_heavy = works.max() > _MIN_THREAD_WORK * len(pairs)
        self._values = sum(parallel_map(self._project, pairs, worthwhile=is_heavy))
        self.norm = frobenius_norm(self._values)

    def distance(self, *others: ImplicitProduct) -> float:
        """An estimate of the Frobenius distance from the sum of some other products."""
        return frobenius_norm(self._values - sum(map(self._project, others)))

    def _project(self, pair: ImplicitProduct) -> Array:
        last = _right_environments(pair, self._dims, self._columns, stream=1)[-1]
        return extend(last, reversed(pair.sites[0]), rightwards=False)


def _right_environments(
    pair: ImplicitProduct, dims: Sequence[int], columns: Sequence[int], stream: int, first: int = 0
) -> list[Array]:
    """The sketched environment of each site's right bond, from the last site to the `first`.

    `stream` seeds the random train, so that all terms of a sum meet the same one.
    """
    result = [right_end(pair)]
    for site in range(len(dims) - 1, first, -1):
        *summed, last = pair.sites[site]
        environment = extend(result[-1], [last], rightwards=False)
        kept, count = columns[site - 1], len(environment)
        if kept < count:
            draw = _cached_projection if kept * count <= _MAX_CACHED_ENTRIES else _projection
            mixed = real_matmul(draw(kept, count, site, stream), environment.reshape(count, -1))
            environment = mixed.reshape(-1, *environment.shape[1:])
        result.append(extend(environment, reversed(summed), rightwards=False))
    return result


def _projection(rows: int, columns: int, site: int, stream: int) -> NDArray[np.float64]:
    """Random orthogonal rows, scaled to keep squared lengths on average."""
    rng = np.random.default_rng([site, stream])
    return np.linalg.qr(rng.normal(size=(columns, rows)))[0].T * math.sqrt(columns / rows)


_cached_projection = lru_cache(maxsize=256)(_projection)


def planned_columns(
    pairs: Sequence[ImplicitProduct], dims: Sequence[int], growth: float
) -> list[int]:
    """Columns for the bond after each site, if ranks are `growth` times the factors' larger one."""
    bonds = np.array([factor_bonds(pair) for pair in pairs])  # With axes (pair, site, factor).
    ranks = np.minimum(growth * bonds.max(axis=(0, 2)), bonds.prod(axis=2).sum(axis=0))
    rows, result = 1.0, []
    for dim, rank in zip(dims, ranks.tolist(), strict=True):
        rows = min(rows * dim, 1e9)
        result.append(_columns_for(min(rank, rows)))
    return _attainable(result, dims)


def _columns_for(rank: float) -> int:
    return max(MIN_COLUMNS, math.ceil(rank * (1 + _RELATIVE_OVERSAMPLING)) + _OVERSAMPLING)


def _attainable(columns: Sequence[int], dims: Sequence[int]) -> list[int]:
    """The columns of each bond, lowered to what the next site and bond can supply."""
    result = [1] * len(dims)
    for site in reversed(range(len(dims) - 1)):
        result[site] = min(columns[site], dims[site + 1] * result[site + 1])
    return result


def sketch_work(
    pairs: Sequence[ImplicitProduct], dims: Sequence[int], columns: Sequence[int]
) -> float:
    """The multiplications that `randomized_rounding` takes with these arguments."""
    total = 0.0
    for pair in pairs:
        sites = zip(work_per_vector(pair), factor_bonds(pair), dims, columns, strict=True)
        for work, (a, b), dim, k in sites:
            total += 2 * k * work + 3 * dim * k * k * a * b
    return total


def _sketch_entries(
    pairs: Sequence[ImplicitProduct], dims: Sequence[int], columns: Sequence[int]
) -> float:
    """The entries that `randomized_rounding` holds at once."""
    bonds = np.array([factor_bonds(pair) for pair in pairs], float).prod(axis=2).sum(axis=0)
    sizes = bonds * columns
    return float(sizes.sum() + 2 * (sizes * np.array(dims, float)).max())
