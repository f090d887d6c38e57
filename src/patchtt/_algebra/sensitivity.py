"""What an element-wise function makes of the errors that its operands already have."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.spread import uniform
from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._patches.contents import Contents, values_at
from .._pointwise.columns import MEAN_SLACK
from .extremes import feature_points
from .storage import in_numpy

# A grid of so many points can store any noise.
_SMALL, _POINTS = 2**14, 2**9
# A larger change than `_JUMP` is no noise.
_ABOVE_NOISE, _JUMP, _NO_DIGIT = 30, 1e-5, 0.1


def above_noise(fn: Callable[..., Any], operands: Sequence[Contents]) -> float:
    """A tolerance for a function of exact operands, which would otherwise store their rounding."""
    if math.prod(operands[0].grid.shape) <= _SMALL:
        return 0.0
    codes = np.hstack([_anywhere(operands, _SMALL), *map(feature_points, operands)])
    values, rounding = _values(operands, codes), _rounding(operands[0])
    changes = _changes(fn, values, [rounding * abs(own).max() for own in values])
    return _ABOVE_NOISE * max(float(changes.max(initial=0.0, where=changes < _JUMP)), rounding)


def magnified(fn: Callable[..., Any], operands: Sequence[Contents]) -> str | None:
    """What to tell a user if the errors that the operands report leave no digit of the result."""
    values, errors = _values(operands, _anywhere(operands, _POINTS)), []
    for operand, own in zip(operands, values, strict=True):
        size = min(abs(own).max(), MEAN_SLACK * abs(own).mean())
        errors.append(max(operand.report.error, _rounding(operand)) * size)
    if not (_changes(fn, values, errors) > _NO_DIGIT).any():
        return None
    return (
        "the result may have no digit where an operand is small, since that is known only relative "
        "to its largest value. Give the whole formula to interpolate or to one call of elementwise."
    )


def _rounding(operand: Contents) -> float:
    return 4 * float(np.finfo(operand.dtype).eps)


def _anywhere(operands: Sequence[Contents], count: int) -> Codes:
    return uniform(chain_of(operands[0].grid), count, np.random.default_rng(0))


def _values(operands: Sequence[Contents], codes: Codes) -> list[NDArray[Any]]:
    return [values_at(in_numpy(operand), codes, codes.shape[1:]) for operand in operands]


def _changes(
    fn: Callable[..., Any], values: Sequence[NDArray[Any]], errors: Sequence[float]
) -> NDArray[np.float64]:
    """Relative to the function's largest modulus."""
    with np.errstate(all="ignore"):
        here = 1.0 * fn(*values)
        moved = fn(*(own + error for own, error in zip(values, errors, strict=True)))
        return abs(moved - here) / abs(here).max()
