"""Pivots among some suffixes: those with the largest features, and those that stand for most.

The sweep from the right, which picks for each bond the suffixes that span the function there.
"""

import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.norms import MEAN_SLACK, max_moduli, row_max_moduli
from .._linalg.prrlu import (
    Cutoff,
    down_to_noise,
    interpolation_weights,
    power_of_two_scale,
    prrlu,
    set_unit_rows,
)
from .._sampling.oracle import NOISE, Environment, FeatureOracle, TrainOracle
from .._tt.cores import Cores, mirrored
from .._tt.index_sets import SetT, equilibrate_columns, nested_index_sets
from .._util.jit import exact_kernel, kernel
from .cardinal import WHOLE, CardinalWeights

# Of a limited number of suffixes, this share is picked by size alone, and the rest by volume too.
_BY_SIZE = 0.6
# A row with a larger multiplier has little volume, and is well enough served by the first pivots.
_MOST_MULTIPLIER = 4.0


def by_priority(
    features: NDArray[Any], volumes: NDArray[np.float64], count: int, sizes: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Up to `count` pivots, and their lower factor: first by the largest features, then by bulk.

    The features are what earlier pivots left of rows that had these `sizes`.
    """
    scale, largest = importance(sizes, volumes), float(sizes.max())
    first = prrlu(features, Cutoff(atol=16 * NOISE * largest), math.ceil(_BY_SIZE * count))
    weighted = first.residual()
    floor = 16 * NOISE * _weigh(weighted.view(float), power_of_two_scale(largest), scale, sizes)
    second = prrlu(weighted, Cutoff(atol=floor), count - first.rank)
    rows = np.concatenate([first.rows, second.rows])
    lower = np.empty((len(features), len(rows)), first.lower.dtype)
    _join(first.lower, second.lower, scale, second.rows, lower)
    return rows, lower


@exact_kernel
def _weigh(
    rest: NDArray[np.float64], unit: float, scale: NDArray[np.float64], sizes: NDArray[np.float64]
) -> float:
    """Multiply the rows by `unit` and their `scale`. Returns the largest of the scaled `sizes`."""
    largest = 0.0
    for i in range(len(rest)):
        largest = max(largest, unit * sizes[i] * scale[i])
        for j in range(rest.shape[1]):
            rest[i, j] = unit * rest[i, j] * scale[i]
    return largest


@kernel
def _join(
    first: NDArray[Any],
    second: NDArray[Any],
    scale: NDArray[np.float64],
    pivots: NDArray[np.int64],
    lower: NDArray[Any],
) -> None:
    """Two lower factors side by side. The second, with its `pivots`, belongs to scaled rows."""
    start = first.shape[1]
    for i in range(len(lower)):
        for k in range(start):
            lower[i, k] = first[i, k]
        unit, is_light, is_pivot = 1 / scale[i], False, False
        for k in range(len(pivots)):
            lower[i, start + k] = entry = second[i, k] * (scale[pivots[k]] * unit)
            is_light |= entry.real**2 + entry.imag**2 > _MOST_MULTIPLIER**2
            is_pivot |= pivots[k] == i
        for k in range(len(pivots) if is_light and not is_pivot else 0):
            lower[i, start + k] = 0


def importance(moduli: NDArray[np.float64], volumes: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each pivot of a function with these moduli, 1 or more: how much an error there counts."""
    result = moduli / (moduli.max() or 1.0)
    _rate(result, volumes)
    return result


@kernel
def _rate(moduli: NDArray[np.float64], volumes: NDArray[Any]) -> None:
    """In place, for moduli of which the largest is 1."""
    mean = square = 0.0
    for i in range(len(moduli)):
        mean += MEAN_SLACK * volumes[0, i] * moduli[i]
        square += volumes[1, i] * moduli[i] ** 2
    mean, rms = mean if mean else 1.0, math.sqrt(square) if square else 1.0
    for i in range(len(moduli)):
        moduli[i] = max(volumes[0, i] / mean, math.sqrt(volumes[1, i]) / rms, 1.0)


# Products get at least this many suffixes for each one that the operands' own features took.
_MORE_THAN_OWN = 0.15
#: A rank is trusted if a sample has this many columns for it.
COLUMNS_PER_RANK = 1.25
# Up to so many bytes, a sample is checked on all other suffixes, and beyond on the worst fitted.
_ALL_OTHERS = 2**21
_SPARE = 4  # Columns beyond those, and random features beyond the pivots taken from them.


class Columns(NamedTuple, Generic[SetT]):
    """The suffixes after one site."""

    environment: SetT
    volume: CardinalWeights
    #: If they are only a sample of the (index, next suffix): others, to see if it spans them.
    others: SetT | None = None
    #: Their numbers among the (index, next suffix), and what gives each of those from them.
    rows: NDArray[np.int64] = np.zeros(1, np.int64)
    weights: NDArray[Any] = np.ones((1, 1))

    def is_short_of(self, rank: int) -> bool:
        return self.others is not None and len(self.environment) < COLUMNS_PER_RANK * rank + _SPARE


def spanning_columns(source: TrainOracle) -> list[Columns[Environment]]:
    """For each bond of a train, suffixes that lose only rounding errors."""
    volume, weights = WHOLE, np.ones((1, 1))

    def choose(site: int, candidates: Environment) -> NDArray[np.int64]:
        nonlocal volume, weights
        balanced, volumes = equilibrate_columns(candidates), volume.across(source.dims[site])
        basis = prrlu(balanced, down_to_noise(balanced, 4 * NOISE, volumes))
        rows, weights = selection(basis.rows, basis.lower)
        volume = volume.after(weights)
        return rows

    result = [Columns(source.empty(left=False), WHOLE)]
    for nested in nested_index_sets(source, choose, left=False):
        result.append(Columns(nested.members, volume, None, nested.rows, weights))
    return result[::-1]


def sampled_columns(
    source: FeatureOracle[SetT], counts: Sequence[int], seeds: Indices, rng: np.random.Generator
) -> list[Columns[SetT]]:
    """For each bond, about so many suffixes, by pivoting on the source's features.

    The suffixes of the `seeds` are among them.
    """
    source.prepare(counts, rng)
    result, places = [Columns(source.empty(left=False), WHOLE)], [0] * seeds.shape[1]
    for site in range(len(source.dims) - 1, 0, -1):
        last, count = result[-1], counts[site - 1]
        candidates = source.extend(last.environment, site, left=False)
        places = [
            index * len(last.environment) + own
            for index, own in zip(seeds[site].tolist(), places, strict=True)
        ]
        if len(candidates) <= count:
            every = np.arange(len(candidates))
            result.append(_kept(source, candidates, last.volume, every, np.eye(len(every))))
            continue
        rows, weights = _spanned(source, candidates, site, last.volume, count, rng)
        # Where the features ran out first, other suffixes may still show something new.
        is_free = np.ones(len(candidates), bool)
        is_free[rows] = False
        added = {own for own in places if is_free[own]}
        if len(rows) < count:
            added.update(rng.permutation(is_free.nonzero()[0])[: count - len(rows)].tolist())
        if added:
            rows = np.concatenate([rows, sorted(added)])
            weights = np.concatenate([weights, np.zeros((len(weights), len(added)))], axis=1)
            is_free[rows] = False
        set_unit_rows(weights, rows)
        rest = is_free.nonzero()[0]
        if source.resolution < 1 and len(rest) > len(rows) and candidates.nbytes > _ALL_OTHERS:
            fresh = source.features(candidates, site, _SPARE, rng)
            unresolved = row_max_moduli(fresh[rest] - weights[rest] @ fresh[rows])
            rest = rest[np.argsort(-unresolved)[: len(rows)]]
        held = source.take(candidates, rest) if len(rest) else None
        result.append(_kept(source, candidates, last.volume, rows, weights)._replace(others=held))
        places = list(map(rows.tolist().index, places))
    return result[::-1]


def _spanned(
    source: FeatureOracle[SetT],
    candidates: SetT,
    site: int,
    before: CardinalWeights,
    count: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Rows that resolve all features of the operands, and then the largest of the result."""
    volumes = before.across(source.dims[site])
    rows, weights = np.zeros(0, np.int64), np.zeros((len(candidates), 0))
    if source.resolution < 1 and (own := source.operand_features(candidates, site, rng)).size:
        first = prrlu(own, Cutoff(rtol=source.resolution))
        rows, weights = first.rows, first.weights()
    count = max(count - len(rows), math.ceil(_MORE_THAN_OWN * len(rows)))
    most = max(source.cheap_columns, len(rows) + count)
    while True:
        whole = source.features(candidates, site, count + _SPARE, rng)
        rest, (sizes, _, largest) = whole - weights @ whole.take(rows, axis=0), max_moduli(whole)
        new, lower = by_priority(rest, volumes, count, sizes)
        more = interpolation_weights(new, lower)
        weights = np.concatenate([weights - more @ weights.take(new, axis=0), more], axis=1)
        rows = np.concatenate([rows, new])
        # What is left unresolved could hide a faint feature of the result from every check.
        unresolved = max_moduli(rest, more @ rest.take(new, axis=0))[2]
        covered = unresolved == 0 or unresolved <= source.coverage * largest
        if covered or len(new) < count or len(rows) >= most:
            break
        count = min(max(count, len(rows) // 3), most - len(rows))
    return (rows, weights) if len(rows) else selection(rows, weights)


def selection(
    rows: NDArray[np.int64], lower: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    if len(rows):
        return rows, interpolation_weights(rows, lower)
    return np.zeros(1, np.int64), np.eye(len(lower), 1)  # The function is zero.


def _kept(
    source: FeatureOracle[SetT],
    candidates: SetT,
    before: CardinalWeights,
    rows: NDArray[np.int64],
    weights: NDArray[Any],
) -> Columns[SetT]:
    return Columns(source.take(candidates, rows), before.after(weights), None, rows, weights)


def left_pivots(cores: Cores) -> list[NDArray[Any]]:
    """For each core, the environments of the prefixes that span the train before it.

    Each is scaled by its importance. Times an environment on the right they give values, of which
    a small one is a small part of the function in each norm.
    """
    train = TrainOracle(cores)
    result, right = [], train.empty(left=False)
    for site, side in zip(
        range(len(cores))[::-1], spanning_columns(TrainOracle(mirrored(cores))), strict=True
    ):
        # A few suffixes tell how large each pivot's values are.
        right = train.extend(right, site, left=False)
        moduli = abs(side.environment @ right.T)
        right = right[np.unique(moduli.argmax(axis=1))]
        result.append(
            side.environment * importance(moduli.max(axis=1), side.volume.across(1))[:, None]
        )
    return result[::-1]
