"""The inverse of a small matrix at each point of the labels, and the test of its regularity.

A train holds the entries only up to rounding errors of its largest, so a matrix is *singular to
rounding* if its smallest singular value is no larger than these. Each region is searched for such a
point before anything is interpolated, since a sweep that met one would take noise for features.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.chain import chain_of
from ..._grid.codes import Codes
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector, overlay
from ..._linalg.backend import Array, backend_of, eps_of, known_values
from ..._patches.patched_tt import PatchedTT, have_values
from ..._sampling.oracle import in_double
from ..._search.singular import least_regular
from ..._tt.cores import Cores
from ..exact import in_numpy
from .array_problem import ArrayOperands
from .arrays import SINGULAR, check_size, of_arrays

_ROUNDING_IN_EPS = 16  # The rounding errors of the entries, relative to the largest matrix.


class Regularity(NamedTuple):
    """How far the matrices of one region are from singular."""

    #: Local minima of the least singular value, as codes of the whole grid.
    points: Codes
    #: At each, the largest singular value in the region over that one.
    conditions: NDArray[np.float64]
    #: The size of the rounding errors of the entries.
    rounding: float
    #: A message with the point of a matrix that is singular to rounding, if there is one.
    singular: str | None
    #: The largest norm of an inverse.
    inverse_norm: float = math.inf


def regularity(labels: DigitGrid, region: Projector, matrix: Cores, eps: float) -> Regularity:
    """Search a `region` of an array-valued train of square matrices, which is rounded to `eps`."""
    chain = chain_of(labels, region)
    found = least_regular(chain, in_double(matrix), math.isqrt(len(matrix[0])))
    rounding = _ROUNDING_IN_EPS * eps * found.scale
    points = chain.coding.origin(region) + found.points
    if found.singular_values[0] > rounding:
        conditions = found.scale / found.singular_values
        return Regularity(points, conditions, rounding, None, float(1 / found.singular_values[0]))
    message = f"{SINGULAR} at {chain.coding.describe(points[:, :1])}"
    return Regularity(points[:, :1], np.array([math.inf]), rounding, message)


def checked_inverse(matrices: Array, rounding: float) -> Array:
    """The inverses of a stack, unless one is within `rounding`, or its own rounding, of singular.

    No entry of an inverse exceeds its norm, which is 1 over the smallest singular value.
    """
    try:
        inverses = ar.do("linalg.inv", matrices, like=backend_of(matrices))
    except (np.linalg.LinAlgError, RuntimeError) as error:
        if "singular" not in str(error).lower():
            raise
        raise np.linalg.LinAlgError(SINGULAR) from None
    given, found = known_values(matrices), known_values(inverses)
    if given is not None and found is not None:
        given, found = np.asarray(given), np.asarray(found)  # A tape is not to follow this test.
        own_rounding = _ROUNDING_IN_EPS * eps_of(matrices) * abs(given).max(axis=(1, 2))
        if not (abs(found).max(axis=(1, 2)) * np.maximum(own_rounding, rounding) < 1).all():
            raise np.linalg.LinAlgError(SINGULAR)
    return inverses


def inverse(source: PatchedTT, rows: Sequence[str], columns: Sequence[str], target: Target) -> Any:
    """The inverse on the grid of the `source`, whose `rows` and `columns` make a square matrix."""
    grid, inputs = source.grid, [*rows, *columns]
    size, width = (math.prod(grid.variables[n].length for n in side) for side in (rows, columns))
    if size != width:
        raise ValueError(
            f"inv needs a square matrix, but the rows {list(rows)} have {size} points and the "
            f"columns {list(columns)} have {width}"
        )
    labels = grid.without(inputs)
    check_size({name: grid.variables[name].length for name in inputs}, labels, "rows and cols")
    regions = _regularities(source, inputs, labels)
    rounding = min((each.rounding for each in regions), default=0.0)
    fn = partial(_inverse_of_arrays, size, rounding)
    return of_arrays(fn, [source], inputs, inputs, target, is_ours=True)


def _regularities(source: PatchedTT, inputs: Sequence[str], labels: DigitGrid) -> list[Regularity]:
    """That of each region, as far as the cores have values. A singular matrix is an error."""
    if not labels.names or not have_values(source):
        return []
    plain, eps = in_numpy(source), float(np.finfo(source.dtype).eps)
    arrays = ArrayOperands([(plain.grid, plain.readable)], inputs, labels, plain.array([0]))
    regions = []
    for region, numbers in overlay(labels, arrays.projectors):
        regions.append(regularity(labels, region, arrays.on(region, numbers)[0], eps))
        if message := regions[-1].singular:
            raise np.linalg.LinAlgError(message)
    return regions


def _inverse_of_arrays(size: int, rounding: float, arrays: Array) -> Array:
    return checked_inverse(arrays.reshape(-1, size, size), rounding).reshape(arrays.shape)
