"""The search for the point at which a new train differs most from its source.

A few prefixes are compared on a few suffixes, site by site, and the worst go on. The first pass
starts from the source's own features: the pivots at which each bond has its largest residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._grid.chain import Indices
from .._train.cores import zeros
from .._train.moduli import largest_few, tops
from .columns import Columns
from .source import Environment, Source, Train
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
    # So few numbers are quicker as lists.
    numbers, chosen, parts = set(range(min(len(columns[0].environment), _WIDTH))), [], []
    for site, own in enumerate(columns[:-1]):
        numbers.update(suspects[site].columns.tolist() if site < len(suspects) else ())
        chosen.append(sorted(numbers))
        width = len(columns[site + 1].environment)
        parts.append([divmod(row, width) for row in own.rows.take(chosen[-1]).tolist()])
        numbers = {later for _, later in parts[-1]}
    result, places = [(columns[-1].environment, train.end(left=False))], {0: 0}
    for site in range(len(columns) - 1, 0, -1):
        new = train.extend(result[-1][1], site, left=False)
        rows = [index * len(places) + places[later] for index, later in parts[site - 1]]
        exact = columns[site - 1].environment[np.array(chosen[site - 1])]
        result.append((exact, new.take(rows, axis=0)))
        places = {number: place for place, number in enumerate(chosen[site - 1])}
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
                np.concatenate([exact, suspects[site].exact]),
                np.concatenate([new, suspects[site].new]),
            )
        far = others[site][0]
        values = source.values(exact, far) if left else source.values(far, exact).T
        errors = (new @ others[site][1].T).astype(np.result_type(new, values), copy=False)
        sizes, _, top = tops(values, errors)
        order = largest_few(sizes, _WIDTH)
        if top > largest:
            largest, found = top, (exact[order[0]], far, errors[order[0]])
        kept.append((exact.take(order, axis=0), new.take(order, axis=0)))
    point = None
    if found:
        sides = found[0], found[1][abs(found[2]).argmax()]
        point = source.point(*sides[:: 1 if left else -1])
    return Worst(largest, point), kept[:-1] if left else kept[-2::-1]
