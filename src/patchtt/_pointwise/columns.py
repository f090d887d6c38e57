"""The sweep from the right, which picks for each bond the suffixes that span the function there."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cross.lu import leading_basis
from .._grid.chain import Indices
from .._train.cores import Cores, mirrored
from .._train.moduli import row_tops, tops
from .elimination import Side, eliminate, weights_of, with_own_rows
from .priority import by_priority, importance
from .source import NOISE, Environment, Source, Train
from .volume import WHOLE, Volume

# Products get at least this many suffixes for each one that the operands' own features took.
_MORE_THAN_OWN = 0.15
#: A rank is trusted if a sample has this many columns for it.
COLUMNS_PER_RANK = 1.25
# Up to so many entries, a sample is checked on all other suffixes, and beyond on the worst fitted.
_ALL_OTHERS = 2**17
_SPARE = 4  # Columns beyond those, and random features beyond the pivots taken from them.


class Columns(NamedTuple):
    """The suffixes after one site."""

    environment: Environment
    volume: Volume
    #: If they are only a sample of the (index, next suffix): others, to see if it spans them.
    others: Environment | None = None
    #: Their numbers among the (index, next suffix), and what gives each of those from them.
    rows: NDArray[np.int64] = np.zeros(1, np.int64)
    weights: NDArray[Any] = np.ones((1, 1))

    def is_short_of(self, rank: int) -> bool:
        return self.others is not None and len(self.environment) < COLUMNS_PER_RANK * rank + _SPARE


def spanning(source: Source) -> list[Columns]:
    """For a source that is linear in its environments, suffixes that lose only rounding errors."""
    result = [Columns(source.end(left=False), WHOLE)]
    for site in range(len(source.dims) - 1, 0, -1):
        candidates = source.extend(result[-1].environment, site, left=False)
        # A direction counts the same however small its weight in this gauge.
        sizes = tops(candidates)[1]
        sizes[sizes < 1e-290] = 1.0
        balanced = candidates / sizes
        width, volumes = candidates.shape[1], result[-1].volume.across(source.dims[site])
        rows = Side(4 * NOISE * row_tops(balanced), volumes)
        columns = Side(np.ones(width), np.zeros((2, width)))
        basis = eliminate(balanced, rows, columns, np.zeros(3), math.inf)
        assert basis is not None  # No rank is too large.
        result.append(_kept(candidates, result[-1].volume, *selection(basis.rows, basis.lower)))
    return result[::-1]


def leading(
    source: Source, counts: Sequence[int], seeds: Indices, rng: np.random.Generator
) -> list[Columns]:
    """For each bond, about so many suffixes, by pivoting on the source's features.

    The suffixes of the `seeds` are among them.
    """
    source.prepare(counts, rng)
    result, places = [Columns(source.end(left=False), WHOLE)], [0] * seeds.shape[1]
    for site in range(len(source.dims) - 1, 0, -1):
        last, count = result[-1], counts[site - 1]
        candidates = source.extend(last.environment, site, left=False)
        places = [
            index * len(last.environment) + own
            for index, own in zip(seeds[site].tolist(), places, strict=True)
        ]
        if len(candidates) <= count:
            every = np.arange(len(candidates))
            result.append(_kept(candidates, last.volume, every, np.eye(len(every))))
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
        with_own_rows(weights, rows)
        rest = is_free.nonzero()[0]
        if source.resolution < 1 and len(rest) > len(rows) and candidates.size > _ALL_OTHERS:
            fresh = source.features(candidates, site, _SPARE, rng)
            unresolved = row_tops(fresh[rest] - weights[rest] @ fresh[rows])
            rest = rest[np.argsort(-unresolved)[: len(rows)]]
        held = candidates.take(rest, axis=0) if len(rest) else None
        result.append(_kept(candidates, last.volume, rows, weights)._replace(others=held))
        places = list(map(rows.tolist().index, places))
    return result[::-1]


def _spanned(
    source: Source,
    candidates: Environment,
    site: int,
    before: Volume,
    count: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Rows that resolve all features of the operands, and then the largest of the result."""
    volumes = before.across(source.dims[site])
    rows, weights = np.zeros(0, np.int64), np.zeros((len(candidates), 0))
    if source.resolution < 1 and (own := source.own_features(candidates, site, rng)).size:
        first = leading_basis(own, source.resolution, len(own))
        rows, weights = first.rows, weights_of(first.rows, first.lower)
    count = max(count - len(rows), math.ceil(_MORE_THAN_OWN * len(rows)))
    most = max(source.cheap_columns, len(rows) + count)
    while True:
        whole = source.features(candidates, site, count + _SPARE, rng)
        rest, (sizes, _, largest) = whole - weights @ whole.take(rows, axis=0), tops(whole)
        new, lower = by_priority(rest, volumes, count, sizes)
        more = weights_of(new, lower)
        weights = np.concatenate([weights - more @ weights.take(new, axis=0), more], axis=1)
        rows = np.concatenate([rows, new])
        # What is left unresolved could hide a faint feature of the result from every check.
        unresolved = tops(rest, more @ rest.take(new, axis=0))[2]
        covered = unresolved == 0 or unresolved <= source.coverage * largest
        if covered or len(new) < count or len(rows) >= most:
            break
        count = min(max(count, len(rows) // 3), most - len(rows))
    return (rows, weights) if len(rows) else selection(rows, weights)


def selection(
    rows: NDArray[np.int64], lower: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    if len(rows):
        return rows, weights_of(rows, lower)
    return np.zeros(1, np.int64), np.eye(len(lower), 1)  # The function is zero.


def _kept(
    candidates: Environment, before: Volume, rows: NDArray[np.int64], weights: NDArray[Any]
) -> Columns:
    return Columns(candidates.take(rows, axis=0), before.after(weights), None, rows, weights)


def left_pivots(cores: Cores) -> list[NDArray[Any]]:
    """For each core, the environments of the prefixes that span the train before it.

    Each is scaled by its importance. Times an environment on the right they give values, of which
    a small one is a small part of the function in each norm.
    """
    train = Train(cores)
    result, right = [], train.end(left=False)
    for site, side in zip(range(len(cores))[::-1], spanning(Train(mirrored(cores))), strict=True):
        # A few suffixes tell how large each pivot's values are.
        right = train.extend(right, site, left=False)
        moduli = abs(side.environment @ right.T)
        right = right[np.unique(moduli.argmax(axis=1))]
        result.append(
            side.environment * importance(moduli.max(axis=1), side.volume.across(1))[:, None]
        )
    return result[::-1]
