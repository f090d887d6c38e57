"""The sweep from the right, which picks the pivot suffixes, or columns, of every bond.

The candidates at a bond are the columns of the next one, each extended by every index of the site
between them. An interpolative decomposition keeps some, and gives the weights that write all
candidates through those. `spanning_columns` decomposes the partial products of a train, and loses
only rounding errors. `sampled_columns` decomposes the features of an oracle, and keeps the
candidates that it leaves out as a check.
"""

import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.dense import IN_CACHE_ENTRIES
from .._linalg.floats import Floats, Numbers, as_floats, as_numbers, take_rows
from .._linalg.norms import MEAN_SLACK, max_moduli, max_moduli_of_floats, row_max_moduli
from .._linalg.prrlu import (
    MAX_MULTIPLIER,
    Cutoff,
    NormBounds,
    Side,
    eliminate,
    interpolation_weights,
    power_of_two_scale,
    prrlu,
    weights_of_floats,
)
from .._sampling.oracle import NOISE, Environment, FeatureOracle, TrainOracle
from .._tt.cores import Cores
from .._tt.index_sets import SetT
from .._tt.packed import (
    Packed,
    PackedTrain,
    empty_pack,
    empty_product,
    extended,
    matrix_at,
    pack_train,
    store,
)
from .._util.jit import exact_kernel, subroutine
from .bond import CHAIN_END, CardinalWeights, divided, next_cardinal, scaled_columns

#: The rounding error of a value after a function of it, or after many pivots, swaps or shifts.
ACCUMULATED_NOISE = 16 * NOISE
_SPANNING_NOISE = 4 * NOISE  # What spanning columns may leave of each partial product.
COLUMNS_PER_RANK = 1.25  # A rank is trusted if a sample has this many columns for each unit of it.
_OVERSAMPLING = 4  # Columns beyond those, and random features beyond the pivots taken from them.
_MIN_RESULT_PIVOTS = 0.15  # The fewest pivots for a product itself, per pivot for its operands.
_BY_SIZE = 0.6  # This share of them is picked by size alone, and the rest by volume too.
_MAX_CHECKED_BYTES = 2**21  # Of more candidates, only those that are fitted worst are a check.


class Columns(NamedTuple, Generic[SetT]):
    """The pivot suffixes of the bond after one site."""

    suffixes: SetT
    cardinal: CardinalWeights
    #: Their numbers among the candidates, which are the pairs (index, column of the next bond).
    rows: NDArray[np.int64] = np.zeros(1, np.int64)
    #: The interpolation weights, with axes (candidate, column).
    weights: NDArray[Any] = np.ones((1, 1))
    #: If the columns are only a sample: other candidates, on which a cut is checked.
    others: SetT | None = None

    def are_too_few_for(self, rank: int) -> bool:
        """Whether a bond that has this rank on these columns may have a higher one on all."""
        needed = COLUMNS_PER_RANK * rank + _OVERSAMPLING
        return self.others is not None and len(self.suffixes) < needed


class PackedColumns(NamedTuple):
    """The fields of the `Columns` of all sites, as kernels hold them."""

    suffixes: Packed
    volumes: Packed
    grams: Packed
    weights: Packed
    #: With axes (site, column).
    rows: Numbers


class SmallTrainColumns(Sequence[Columns[Environment]]):
    """The spanning columns of a train whose cores fit the cache. Its sweeps are compiled whole."""

    def __init__(self, cores: Cores) -> None:
        self.train = pack_train(cores)
        self.packed = _span(self.train, max(map(len, cores)))
        self._unpacked: dict[int, Columns[Environment]] = {}

    def __len__(self) -> int:
        return len(self.train.dims)

    def __getitem__(self, site: Any) -> Any:
        site = range(len(self))[site]
        if isinstance(site, range):
            return [self[k] for k in site]
        if site not in self._unpacked:
            parts = self.train.parts
            suffixes, volumes, gram, weights = (matrix_at(p, site) for p in self.packed[:4])
            self._unpacked[site] = Columns(
                as_numbers(suffixes, parts),
                CardinalWeights(volumes, gram, parts),
                self.packed.rows[site, : len(suffixes)],
                as_numbers(weights, parts),
            )
        return self._unpacked[site]


def spanning_columns(train: TrainOracle) -> Sequence[Columns[Environment]]:
    """For each site, columns that span the train after it. The last has the empty suffix."""
    if max([core.size for core in train.cores]) <= IN_CACHE_ENTRIES:
        return SmallTrainColumns(train.cores)
    result = [Columns(train.empty(left=False), CHAIN_END)]
    for site in range(len(train.dims) - 1, 0, -1):
        later = result[-1]
        candidates = train.extend(later.suffixes, site, left=False)
        rows, weights = row_basis(candidates, divided(later.cardinal.volumes, train.dims[site]))
        result.append(Columns(candidates[rows], later.cardinal.after(weights), rows, weights))
    return result[::-1]


@exact_kernel
def _span(train: PackedTrain, max_bond: int) -> PackedColumns:
    """The loop of `spanning_columns` as a kernel."""
    num_sites, parts = len(train.dims), train.parts
    room = len(train.cores.entries)  # The matrices of a bond are no larger than the core after it.
    result = PackedColumns(
        empty_pack(num_sites, room + parts),
        empty_pack(num_sites, 2 * train.total_bond),
        empty_pack(num_sites, room + parts),
        empty_pack(num_sites, room + parts),
        np.zeros((num_sites, max_bond), np.int64),
    )
    suffixes = weights = empty_product(parts)
    cardinal = CardinalWeights(np.empty((2, 1)), empty_product(parts), parts)
    cardinal.volumes[0, 0] = cardinal.volumes[1, 0] = 1.0
    for site in range(num_sites - 1, -1, -1):
        store(result.suffixes, site, suffixes)
        store(result.volumes, site, cardinal.volumes)
        store(result.grams, site, cardinal.gram)
        store(result.weights, site, weights)
        if site:
            candidates = extended(suffixes, train, site, False)
            volumes = divided(cardinal.volumes, train.dims[site])
            rows, weights = _row_basis_of_floats(candidates, parts, volumes)
            suffixes = take_rows(candidates, rows, candidates.shape[1])
            cardinal = next_cardinal(cardinal, weights)
            for k in range(len(rows)):
                result.rows[site - 1, k] = rows[k]
    return result


def row_basis(matrix: NDArray[Any], volumes: Floats) -> tuple[Numbers, NDArray[Any]]:
    """Some rows of a matrix, and weights with ``matrix == weights @ matrix[rows]`` up to rounding.

    Each row is reproduced relative to its own size, and the scale of a column, which depends on the
    gauge, does not count. Rows of large `volumes` are preferred. Of zeros, the first row is kept.
    """
    floats, parts = as_floats(matrix)
    rows, weights = _row_basis_of_floats(floats, parts, volumes)
    return rows, as_numbers(weights, parts)


@subroutine
def _row_basis_of_floats(floats: Floats, parts: int, volumes: Floats) -> tuple[Numbers, Floats]:
    balanced, bounds = _balanced(floats, parts, volumes)
    basis = eliminate(balanced, parts, bounds, math.inf)
    rows, lower = basis.rows, basis.lower
    if not len(rows):
        rows, lower = np.zeros(1, np.int64), np.zeros((len(lower), parts))
    return rows, weights_of_floats(lower, parts, rows)


@exact_kernel
def _balanced(candidates: Floats, parts: int, volumes: Floats) -> tuple[Floats, NormBounds]:
    """The columns scaled to a largest modulus of 1, and the rule that leaves each row's noise."""
    factors = max_moduli_of_floats(candidates, parts)[1]
    for j in range(len(factors)):
        factors[j] = 1 / factors[j] if factors[j] >= 1e-290 else 1.0  # More could overflow.
    balanced = scaled_columns(candidates, parts, factors)
    row_floors, column_floors, largest = max_moduli_of_floats(balanced, parts)
    for i in range(len(row_floors)):
        row_floors[i] *= _SPANNING_NOISE
    for j in range(len(column_floors)):
        column_floors[j] = largest  # Only the rows' floors bind.
    columns = Side(column_floors, np.zeros((2, len(column_floors))))
    return balanced, NormBounds(np.zeros(3), Side(row_floors, volumes), columns, largest)


class _RowDecomposition(NamedTuple):
    """An interpolative decomposition F ~ W F[I] of the features of some candidates."""

    rows: Numbers
    weights: NDArray[Any]

    def interpolate(self, features: NDArray[Any]) -> NDArray[Any]:
        """The matrix W F[I] for some `features` F."""
        return self.weights @ features.take(self.rows, axis=0)

    def followed_by(self, later: "_RowDecomposition") -> "_RowDecomposition":
        """The decomposition that also has the rows J of a `later` one of its residual R.

        From R = F - W F[I] and R ~ V R[J] follows F ~ (W - V W[J]) F[I] + V F[J].
        """
        weights = np.hstack([self.weights - later.interpolate(self.weights), later.weights])
        return _RowDecomposition(np.concatenate([self.rows, later.rows]), weights)


def sampled_columns(
    oracle: FeatureOracle[SetT], counts: Sequence[int], seeds: Indices, rng: np.random.Generator
) -> list[Columns[SetT]]:
    """For each site, about ``counts[site]`` columns after it, by pivoting on the features.

    `seeds` are points, with axes (site, point), whose suffixes must be among the columns.
    """
    oracle.prepare(counts, rng)
    result = [Columns(oracle.empty(left=False), CHAIN_END)]
    seed_columns = np.zeros(seeds.shape[1], np.int64)
    for site in range(len(oracle.dims) - 1, 0, -1):
        later, count = result[-1], counts[site - 1]
        candidates = oracle.extend(later.suffixes, site, left=False)
        seed_rows = seeds[site] * len(later.suffixes) + seed_columns
        if len(candidates) <= count:
            rows, weights, others = np.arange(len(candidates)), np.eye(len(candidates)), None
        else:
            volumes = divided(later.cardinal.volumes, oracle.dims[site])
            pivots = _feature_pivots(oracle, candidates, site, volumes, count, rng)
            rows, weights = _filled_up(pivots, seed_rows, count, rng)
            others = _others(oracle, candidates, site, rows, weights, rng)
        cardinal = later.cardinal.after(weights)
        result.append(Columns(oracle.take(candidates, rows), cardinal, rows, weights, others))
        seed_columns = (seed_rows[:, None] == rows).argmax(axis=1)
    return result[::-1]


def _feature_pivots(
    oracle: FeatureOracle[SetT],
    candidates: SetT,
    site: int,
    volumes: NDArray[np.float64],
    count: int,
    rng: np.random.Generator,
) -> _RowDecomposition:
    """About `count` of the `candidates` that nearly span the function, and interpolation weights.

    The function's unfolding is too large to decompose. Its *features* are a random sketch of it: a
    matrix F with a row for each candidate and a few columns. We build an interpolative
    decomposition F ~ W F[I] in blocks of rows, as an adaptive randomised range finder would. Each
    block comes from a fresh sketch, which thereby also tests the blocks before it.

    The candidates start at `site`, and have these `volumes`.
    """
    # The first block spans the operands of a product, so that none of their structure is lost.
    found = _RowDecomposition(np.zeros(0, np.int64), np.zeros((len(candidates), 0)))
    if oracle.resolution < 1 and (features := oracle.operand_features(candidates, site, rng)).size:
        basis = prrlu(features, Cutoff(rtol=oracle.resolution))
        found = _RowDecomposition(basis.rows, basis.weights())

    # The next block is for the product itself, and fills up to `count`.
    block_size = max(count - len(found.rows), math.ceil(_MIN_RESULT_PIVOTS * len(found.rows)))
    max_rows = max(oracle.cheap_columns, len(found.rows) + block_size)
    while True:
        features = oracle.features(candidates, site, block_size + _OVERSAMPLING, rng)
        sizes, _, largest = max_moduli(features)
        residual = features - found.interpolate(features)
        block = _by_size_and_volume(residual, sizes, volumes, block_size)
        found = found.followed_by(block)

        # What is left could hide a faint feature from every later check. So further blocks follow
        # while it is above the oracle's `coverage`, as long as columns are cheap.
        has_run_out_of_rank = len(block.rows) < block_size
        if has_run_out_of_rank or len(found.rows) >= max_rows or oracle.coverage == math.inf:
            return found
        _, _, unresolved = max_moduli(residual, block.interpolate(residual))
        if unresolved <= oracle.coverage * largest:
            return found
        block_size = min(max(block_size, len(found.rows) // 3), max_rows - len(found.rows))


def _by_size_and_volume(
    residual: NDArray[Any], sizes: NDArray[np.float64], volumes: NDArray[np.float64], count: int
) -> _RowDecomposition:
    """Up to `count` pivots, and weights, for the `residual` of features with rows of `sizes`.

    A first prrLU takes the largest entries. A second goes on with each row scaled by its
    `importance`. It finds the low and wide background that holds the mean beside a tall peak, such
    as the spectrum of a spike beside that of a wave, for which the first has no pivots left.
    """
    largest = float(sizes.max())
    first = prrlu(residual, Cutoff(atol=ACCUMULATED_NOISE * largest), math.ceil(_BY_SIZE * count))
    unit, scale = power_of_two_scale(largest), importance(sizes, volumes)
    floor = ACCUMULATED_NOISE * (sizes * unit * scale).max()
    second = prrlu(first.residual() * unit * scale[:, None], Cutoff(atol=floor), count - first.rank)
    multipliers = second.lower * (scale[second.rows] / scale[:, None])  # Without the scaling.
    # Weights must stay small. A row that needs a large one has little volume, and does without.
    is_large = row_max_moduli(multipliers) > MAX_MULTIPLIER
    is_large[second.rows] = False
    multipliers[is_large] = 0
    rows = np.concatenate([first.rows, second.rows])
    lower = np.hstack([first.lower, multipliers])
    return _RowDecomposition(rows, interpolation_weights(rows, lower))


def _filled_up(
    pivots: _RowDecomposition, seed_rows: Numbers, count: int, rng: np.random.Generator
) -> _RowDecomposition:
    """Add the `seed_rows` to the `pivots`, and random rows up to `count`, each just for itself.

    Where the features ran out of rank, random suffixes may still show something new.
    """
    rows, weights = pivots
    is_free = np.ones(len(weights), bool)
    is_free[rows] = False
    added = set(seed_rows[is_free[seed_rows]].tolist())
    if len(rows) < count:
        added.update(rng.permutation(is_free.nonzero()[0])[: count - len(rows)].tolist())
    if added:
        rows = np.concatenate([rows, sorted(added)])
        weights = np.hstack([weights, np.zeros((len(weights), len(added)))])
    weights[rows] = np.eye(len(rows))
    return _RowDecomposition(rows, weights)


def _others(
    oracle: FeatureOracle[SetT],
    candidates: SetT,
    site: int,
    rows: NDArray[np.int64],
    weights: NDArray[Any],
    rng: np.random.Generator,
) -> SetT | None:
    """The candidates outside `rows`, on which the cut of their bond is checked.

    If they are large, only those on which new features are fitted worst are kept. They then take no
    more memory than the columns, however large the site.
    """
    (rest,) = (np.bincount(rows, minlength=len(candidates)) == 0).nonzero()
    if oracle.resolution < 1 and len(rest) > len(rows) and candidates.nbytes > _MAX_CHECKED_BYTES:
        features = oracle.features(candidates, site, _OVERSAMPLING, rng)
        misfit = row_max_moduli(features[rest] - weights[rest] @ features[rows])
        rest = rest[np.argsort(-misfit)[: len(rows)]]
    return oracle.take(candidates, rest) if len(rest) else None


@exact_kernel
def importance(moduli: NDArray[np.float64], volumes: NDArray[np.float64]) -> NDArray[np.float64]:
    """How much an error at each pivot counts, for a function that has these `moduli` there.

    It is the largest relative error, in any of the three norms, that a relative error of 1 in the
    max norm causes from that pivot alone.
    """
    largest = mean = square = 0.0
    for i in range(len(moduli)):
        largest = max(largest, moduli[i])
    result = np.empty(len(moduli))
    for i in range(len(moduli)):
        result[i] = moduli[i] / largest if largest else 0.0
    for i in range(len(moduli)):
        mean += MEAN_SLACK * volumes[0, i] * result[i]
        square += volumes[1, i] * result[i] ** 2
    mean, rms = mean if mean else 1.0, math.sqrt(square) if square else 1.0
    for i in range(len(moduli)):
        result[i] = max(volumes[0, i] / mean, math.sqrt(volumes[1, i]) / rms, 1.0)
    return result
