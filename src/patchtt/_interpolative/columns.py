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
from .._linalg.norms import MEAN_SLACK, max_moduli, row_max_moduli
from .._linalg.prrlu import (
    MAX_MULTIPLIER,
    Cutoff,
    down_to_noise,
    interpolation_weights,
    power_of_two_scale,
    prrlu,
    set_unit_rows,
)
from .._sampling.oracle import NOISE, Environment, FeatureOracle, TrainOracle
from .._tt.index_sets import SetT, equilibrate_columns, nested_index_sets
from .._util.jit import exact_kernel
from .bond import CHAIN_END, CardinalWeights

#: The rounding error of a value after a function of it, or after many pivots, swaps or shifts.
ACCUMULATED_NOISE = 16 * NOISE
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


def spanning_columns(train: TrainOracle) -> list[Columns[Environment]]:
    """For each site, columns that span the train after it. The last has the empty suffix."""
    cardinal, weights = CHAIN_END, np.ones((1, 1))

    def choose(site: int, candidates: Environment) -> NDArray[np.int64]:
        nonlocal cardinal, weights
        balanced, volumes = equilibrate_columns(candidates), cardinal.volumes(train.dims[site])
        basis = prrlu(balanced, down_to_noise(balanced, 4 * NOISE, volumes))
        rows, weights = _or_first_row(basis.rows, basis.weights())
        cardinal = cardinal.after(weights)
        return rows

    result = [Columns(train.empty(left=False), CHAIN_END)]
    for nested in nested_index_sets(train, choose, left=False):
        result.append(Columns(nested.members, cardinal, nested.rows, weights))
    return result[::-1]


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
            volumes = later.cardinal.volumes(oracle.dims[site])
            rows, weights = _feature_pivots(oracle, candidates, site, volumes, count, rng)
            rows, weights = _filled_up(rows, weights, seed_rows, count, rng)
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
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """About `count` of the `candidates` that nearly span the function, and interpolation weights.

    The function's unfolding is too large to decompose. Its *features* are a random sketch of it: a
    matrix F with a row for each candidate and a few columns. We build an interpolative
    decomposition F ~ W F[I], and return the rows I and the weights W. It grows in blocks, as in an
    adaptive randomised range finder:

    1. The first rows span the operands of a product, so that none of their structure is lost.
    2. A fresh sketch F of the product itself leaves the residual R = F - W F[I]. Pivoting on that
       gives R ~ V R[J], so F ~ (W - V W[J]) F[I] + V F[J], and the rows J join I.
    3. What is left of R could hide a faint feature from every later check. So step 2 is repeated
       while that is above the oracle's `coverage`, up to its number of `cheap_columns`.

    The candidates start at `site`, and have these `volumes`.
    """
    rows, weights = np.zeros(0, np.int64), np.zeros((len(candidates), 0))
    if oracle.resolution < 1 and (features := oracle.operand_features(candidates, site, rng)).size:
        basis = prrlu(features, Cutoff(rtol=oracle.resolution))
        rows, weights = basis.rows, basis.weights()

    block_size = max(count - len(rows), math.ceil(_MIN_RESULT_PIVOTS * len(rows)))
    max_rows = max(oracle.cheap_columns, len(rows) + block_size)
    while True:
        features = oracle.features(candidates, site, block_size + _OVERSAMPLING, rng)
        sizes, _, largest = max_moduli(features)
        residual = features - weights @ features.take(rows, axis=0)
        new_rows, new_weights = _by_size_and_volume(residual, sizes, volumes, block_size)
        weights = np.concatenate(
            [weights - new_weights @ weights.take(new_rows, axis=0), new_weights], 1
        )
        rows = np.concatenate([rows, new_rows])

        is_spanned = len(new_rows) < block_size  # The residual has run out of rank.
        if is_spanned or len(rows) >= max_rows or oracle.coverage == math.inf:
            break
        _, _, unresolved = max_moduli(residual, new_weights @ residual.take(new_rows, axis=0))
        if unresolved <= oracle.coverage * largest:
            break
        block_size = min(max(block_size, len(rows) // 3), max_rows - len(rows))
    return _or_first_row(rows, weights)


def _by_size_and_volume(
    residual: NDArray[Any], sizes: NDArray[np.float64], volumes: NDArray[np.float64], count: int
) -> tuple[NDArray[np.int64], NDArray[Any]]:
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
    return rows, interpolation_weights(rows, np.concatenate([first.lower, multipliers], 1))


def _or_first_row(
    rows: NDArray[np.int64], weights: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """A function that is zero has no pivots, but its bond still needs a column."""
    return (rows, weights) if len(rows) else (np.zeros(1, np.int64), np.eye(len(weights), 1))


def _filled_up(
    rows: NDArray[np.int64],
    weights: NDArray[Any],
    seed_rows: NDArray[np.int64],
    count: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Add the `seed_rows` to the pivots, and random rows up to `count`, each just for itself.

    Where the features ran out of rank, random suffixes may still show something new.
    """
    is_free = np.ones(len(weights), bool)
    is_free[rows] = False
    added = set(seed_rows[is_free[seed_rows]].tolist())
    if len(rows) < count:
        added.update(rng.permutation(is_free.nonzero()[0])[: count - len(rows)].tolist())
    if added:
        rows = np.concatenate([rows, sorted(added)])
        weights = np.hstack([weights, np.zeros((len(weights), len(added)))])
    return rows, set_unit_rows(weights, rows)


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
