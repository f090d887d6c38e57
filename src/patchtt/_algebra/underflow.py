"""Element-wise functions whose operands or results are too small for double precision.

A train holds values of any size, but a function gets and returns them as floats. The last floats
are evenly spaced, and refinement would take their steps for features.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._cross.function import Function
from .._grid.codes import Codes
from .._patches.contents import Contents, exact
from .._patches.scale import normalised
from .extremes import extreme_points, feature_points
from .sensitivity import anywhere, values_of
from .storage import in_numpy

_FIRST, _MORE = 16, 512

LOST = (
    "the values of an operand or of the result are too small for double precision, and count as "
    "0. Multiply the operands by a constant first."
)


def is_faint(operand: Contents, least: float) -> bool:
    """Whether it is not zero, but stays below the `least` modulus. Singles are read as doubles."""
    if not operand.patches or np.finfo(operand.dtype).bits < 64:
        return False
    plain = in_numpy(operand)
    patches, exponent = normalised(plain.grid, plain.patches)
    if exponent >= 0:
        return False
    own = [exact(plain, patches)]
    largest = max(abs(values_of(own, codes)[0]).max() for codes in _probes(own))
    return bool(largest and np.ldexp(largest, exponent) < least)


def underflows(function: Function, operands: Sequence[Contents], least: float) -> bool:
    """Whether samples of the result stay below the `least` modulus, and are not exactly zero."""
    signs: list[Any] = []
    for codes in _probes(operands):
        values = [own.astype(np.result_type(own, float)) for own in values_of(operands, codes)]
        with np.errstate(all="ignore", under="call", call=lambda *sign: signs.append(sign)):
            largest = abs(function(partial(copy.deepcopy, values))).max()
        if not largest < least or not (largest or signs):
            return False
    return True


def flushed(fn: Callable[..., Any], least: float) -> Callable[..., Any]:
    """The function with 0 for its values below the `least` modulus."""

    def call(*values: Any) -> Any:
        result = fn(*values)
        result = np.asarray(result) if isinstance(result, list | tuple) else result
        return result * (abs(result) >= least)

    return call


def _probes(operands: Sequence[Contents]) -> Iterator[Codes]:
    """A few points, which nearly always settle it, and then those where a peak may be."""
    yield anywhere(operands, _FIRST)
    peaks = (find(own) for own in operands for find in (feature_points, extreme_points))
    yield np.hstack([anywhere(operands, _MORE), *peaks])
