"""A threshold that falls on a level of an operand with few values, such as the energy of spins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.function import Function
from .._grid.chain import chain_of
from .._patches.contents import Contents
from .extremes import extreme_points
from .sensitivity import anywhere, values_of

_PROBES, _POINTS = 256, 4096
# Values within so many rounding units of the largest are on one level.
_LEVEL_IN_EPS = (2**16, 2**6)
# A level with this share of the points may be a background of small values that do differ.
_BACKGROUND = 0.75
# Relative to the largest: the least distance of two levels, and the least jump of the function.
_GAP, _JUMP = 1e-4, 1e-3


def tied(function: Function, operands: Sequence[Contents]) -> str | None:
    """What to tell a user whose function differs between points that are on the same levels."""
    if not any(have_levels(operands)):
        return None
    # Rare levels lie between the extremes and the typical points.
    chain, rng = chain_of(operands[0].grid), np.random.default_rng(0)
    typical = chain.indices(anywhere(operands, _POINTS))
    extremes = chain.indices(np.hstack([anywhere(operands, 1), *map(extreme_points, operands)]))
    is_typical = rng.random(typical.shape) < rng.random(_POINTS) ** 2
    indices = np.where(is_typical, typical, rng.choice(extremes, _POINTS, axis=1))
    values = values_of(operands, chain.codes(indices))
    keys = np.array(list(map(_levels, values)))
    _, first, numbers = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    results = function(lambda: [own.astype(float) for own in values])
    if not (abs(results - results[first[numbers.ravel()]]) > _JUMP * abs(results).max()).any():
        return None
    return (
        "the function jumps at a value that an operand has at many points, so rounding decides "
        "on which side each of them falls. Put the threshold between two of the operand's values."
    )


def have_levels(operands: Sequence[Contents]) -> list[bool]:
    """For each operand, whether it takes only a few values."""
    if operands[0].dtype.kind == "c":
        return [False] * len(operands)
    return list(map(_has_levels, values_of(operands, anywhere(operands, _PROBES))))


def _has_levels(values: NDArray[Any]) -> bool:
    _, first, counts = np.unique(_levels(values), return_index=True, return_counts=True)
    are_apart = (np.diff(values[first]) > _GAP * abs(values).max()).all()
    return bool(
        are_apart and 2 * len(counts) < len(values) and counts.max() < _BACKGROUND * len(values)
    )


def _levels(values: NDArray[Any]) -> NDArray[np.float64]:
    eps = float(np.finfo(values.dtype).eps)
    return np.rint(values / (abs(values).max() or 1.0) / (_LEVEL_IN_EPS[eps > 1e-10] * eps)) + 0.0
