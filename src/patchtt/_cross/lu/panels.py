"""Elimination of a block too large for the cache, with one matrix product per panel of pivots.

A panel's rows are the pivots of a narrow random sketch of the block. The sketch is updated apart
from the block, so that one thread can choose the next rows while the others take the last panel.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._jit import kernel
from ..._threads import beside, each, slices
from ..._train.linalg import side_by_side
from .basis import RowBasis, invert_unit_lower
from .in_place import Threshold, in_place

PANEL, _SKETCH = 48, 64
_CHUNK_BYTES = 2**19


def by_panels(rest: NDArray[Any], threshold: Threshold, room: int) -> tuple[RowBasis, bool]:
    """The same as `in_place`, with `room` for more than a panel."""
    rng, chunks = np.random.default_rng(0), slices(len(rest), rest.nbytes // _CHUNK_BYTES)
    # Plain signs would cancel the equal columns of a symmetric function.
    factors = rng.choice([-1.0, 1.0], rest.shape[1]) * rng.uniform(0.5, 1, rest.shape[1])
    sketch = np.vstack(each(lambda part: _folded(rest[part], factors), chunks))
    parts: list[RowBasis] = []
    rank, rows = 0, _leading_rows(sketch)
    while len(rows) and (panel := _panel(rest, rows, threshold)):
        parts.append(panel)
        rank += len(panel.rows)
        threshold = threshold._replace(low=threshold.at(rank))
        goes_on = len(panel.rows) >= PANEL // 4 and rank + PANEL < room
        ahead = partial(_next_rows, sketch, panel, factors) if goes_on else rows[:0].copy
        rows = beside(ahead, [partial(_take, rest, panel, own) for own in chunks])
        rest[panel.rows] = 0
    last, complete = in_place(rest, threshold, room - rank)
    for part in parts:
        rest[part.rows] = part.rest
    rows, columns = (np.hstack([part[k] for part in (*parts, last)]) for k in range(2))
    lower = side_by_side([part.lower for part in (*parts, last)])
    return RowBasis(rows, columns, lower, rest), complete


def _panel(rest: NDArray[Any], rows: NDArray[np.int64], threshold: Threshold) -> RowBasis | None:
    """The pivots among some rows, if any. Its own `rest` holds just the pivot rows."""
    own, _ = in_place(rest[rows], threshold, len(rows))
    if not len(own.rows):
        return None
    rows, upper = rows[own.rows], own.rest[own.rows]
    pivots = upper[np.arange(len(rows)), own.columns]
    inverse = invert_unit_lower((upper[:, own.columns] / pivots[:, None]).T).T / pivots
    lower = np.empty((len(rest), len(rows)), rest.dtype)

    def solve(part: slice) -> NDArray[np.float64]:
        np.matmul(rest[part].take(own.columns, axis=1), inverse, out=lower[part])
        return abs(lower[part]).max(axis=0)

    largest = np.max(each(solve, slices(len(rest), 2 * lower.nbytes // _CHUNK_BYTES)), axis=0)
    # The sketch can hide a row far longer than a pivot's. The panel then ends before that one.
    count = int(np.argmax(np.append(largest > 2 * math.sqrt(rest.shape[1]), True)))
    rows, lower = rows[:count], lower[:, :count]
    lower[rows] = own.lower[own.rows[:count], :count]
    return RowBasis(rows, own.columns[:count], lower, upper[:count]) if count else None


def _take(rest: NDArray[Any], panel: RowBasis, part: slice) -> None:
    rest[part] -= panel.lower[part] @ panel.rest


def _next_rows(
    sketch: NDArray[Any], panel: RowBasis, factors: NDArray[np.float64]
) -> NDArray[np.int64]:
    sketch -= panel.lower @ _folded(panel.rest, factors)
    sketch[panel.rows] = 0
    return _leading_rows(sketch)


def _leading_rows(sketch: NDArray[Any]) -> NDArray[np.int64]:
    return in_place(sketch.copy(), Threshold(0.0, 0.0, 1, 1.0), PANEL)[0].rows


def _folded(rest: NDArray[Any], factors: NDArray[np.float64]) -> NDArray[Any]:
    sketch = np.zeros((len(rest), _SKETCH), rest.dtype)
    _fold(rest, factors, sketch)
    return sketch


@kernel
def _fold(rest: NDArray[Any], factors: NDArray[np.float64], sketch: NDArray[Any]) -> None:
    """Add the columns, with factors, onto those of the sketch in turn."""
    for i in range(len(rest)):
        for start in range(0, rest.shape[1], _SKETCH):
            row, own = rest[i, start : start + _SKETCH], factors[start : start + _SKETCH]
            for j in range(len(row)):
                sketch[i, j] += own[j] * row[j]
