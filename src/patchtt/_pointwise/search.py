"""The search for the point at which a new train differs most from its source.

A few prefixes are compared on a few suffixes, site by site, and the worst go on. The first pass
starts from the source's own features: the pivots at which each bond has its largest residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._grid.chain import Indices
from .._train.cores import zeros
from .._train.moduli import row_tops
from .columns import Columns
from .source import Environment, Source, Train, unique
from .sweep import Suspects, Swept

_WIDTH = 16
_PASSES = 5

Both: TypeAlias = tuple[Environment, Environment]
"""The same prefixes, or suffixes, in the source and in the new train."""


class Worst(NamedTuple):
    error: float
    #: Where it is, if the source can tell.
    point: Indices | None


def worst_point(
    source: Source, columns: Sequence[Columns], swept: Swept, enough: float | None
) -> Worst:
    """The search ends early once it is clear whether the error stays below `enough`."""
    train, worst = Train(swept.cores or zeros(source.dims)), Worst(0.0, None)
    others = _suffixes(train, columns, swept.suspects)
    for number in range(_PASSES):
        before = worst.error
        found, others = _one_pass(source, train, others, () if number else swept.suspects, number)
        worst = max(worst, found, key=lambda own: own.error)
        if enough is not None and not enough / 16 <= worst.error <= enough:
            break
        if number > 1 and worst.error < 1.1 * before:
            break
    return worst


def _suffixes(train: Train, columns: Sequence[Columns], suspects: Sequence[Suspects]) -> list[Both]:
    """After each site, the suspect columns and those that earlier ones are made of."""
    chosen = [np.arange(min(len(columns[0].environment), _WIDTH))]
    for site, own in enumerate(columns[:-1]):
        if site < len(suspects):
            chosen[-1] = unique(np.append(chosen[-1], suspects[site].columns))
        chosen.append(unique(own.rows[chosen[-1]] % len(columns[site + 1].environment)))
    result = [(columns[-1].environment, train.end(left=False))]
    for site in range(len(columns) - 1, 0, -1):
        own, new = columns[site - 1], train.extend(result[-1][1], site, left=False)
        index, later = np.divmod(own.rows[chosen[site - 1]], len(columns[site].environment))
        rows = index * len(chosen[site]) + np.searchsorted(chosen[site], later)
        result.append((own.environment[chosen[site - 1]], new[rows]))
    return result[::-1]


def _one_pass(
    source: Source, train: Train, others: Sequence[Both], suspects: Sequence[Suspects], number: int
) -> tuple[Worst, list[Both]]:
    """`others` are, by site, those beyond it. Returns the same for a pass the other way."""
    left, largest, found = number % 2 == 0, 0.0, None
    kept = [(source.end(left=left), train.end(left=left))]
    for site in range(len(others))[:: 1 if left else -1]:
        exact, new = (
            source.extend(kept[-1][0], site, left=left),
            train.extend(kept[-1][1], site, left=left),
        )
        if site < len(suspects):
            exact, new = (
                np.vstack([exact, suspects[site].exact]),
                np.vstack([new, suspects[site].new]),
            )
        far = others[site][0]
        values = source.values(exact, far) if left else source.values(far, exact).T
        errors = values - new @ others[site][1].T
        sizes = row_tops(errors)
        order = np.argsort(-sizes, kind="stable")[:_WIDTH]
        if sizes[order[0]] > largest:
            largest, found = float(sizes[order[0]]), (exact[order[0]], far, errors[order[0]])
        kept.append((exact[order], new[order]))
    point = None
    if found:
        sides = found[0], found[1][abs(found[2]).argmax()]
        point = source.point(*sides[:: 1 if left else -1])
    return Worst(largest, point), kept[:-1] if left else kept[-2::-1]
