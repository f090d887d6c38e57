"""What an element-wise function makes of the errors that its operands already have."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.spread import uniform
from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of
from .._patches.contents import Contents, exact, values_at
from .._patches.patch import Patch
from .._pointwise.columns import MEAN_SLACK
from .._train.cores import perturbed
from .extremes import extreme_points, feature_points
from .storage import in_numpy

# A grid of so many points can store any noise.
_SMALL, _POINTS, _FEW = 2**14, 2**9, 32
# A larger change than `_JUMP` is no noise.
_ABOVE_NOISE, _JUMP, _NO_DIGIT = 30, 1e-5, 0.1


def peaks_of(operands: Sequence[Contents], rtol: float) -> Codes:
    """Where an exponential of an operand is largest, if the operand's rounding may matter there."""
    peaks = [coding_of(operands[0].grid).origin({})[:, :0]]
    if math.prod(operands[0].grid.shape) > _SMALL:
        for operand, own in zip(
            operands, _values(operands, _anywhere(operands, _FEW)), strict=True
        ):
            if _ABOVE_NOISE * _rounding(operand) * abs(own).max() > rtol:
                peaks.append(extreme_points(operand))
    return np.hstack(peaks)


def above_noise(fn: Callable[..., Any], operands: Sequence[Contents], peaks: Codes) -> float:
    """A tolerance for a function of exact operands, which would otherwise store their rounding."""
    if math.prod(operands[0].grid.shape) <= _SMALL:
        return 0.0
    codes = np.hstack([_anywhere(operands, _SMALL), peaks, *map(feature_points, operands)])
    values, rounding = _values(operands, codes), _rounding(operands[0])
    changes = _changes(fn, values, [rounding * abs(own).max() for own in values])
    return _ABOVE_NOISE * max(float(changes.max(initial=0.0, where=changes < _JUMP)), rounding)


def noise_at(fn: Callable[..., Any], operands: Sequence[Contents], peaks: Codes) -> float:
    """The relative error that the rounding of the operands' cores leaves at those points."""
    if not peaks.size:
        return 0.0
    codes, rng = np.hstack([peaks, _anywhere(operands, _FEW)]), np.random.default_rng(0)

    def rounded(operand: Contents) -> Contents:
        size, own = _rounding(operand) / 4, in_numpy(operand)
        patches = [Patch(p, [perturbed(c, size, rng) for c in cores]) for p, cores in own.patches]
        return exact(own, patches)

    values, others = _values(operands, codes), _values(list(map(rounded, operands)), codes)
    changes = _changes(fn, values, [b - a for a, b in zip(values, others, strict=True)])
    return min(float(changes.max(initial=0.0, where=~np.isnan(changes))), 1.0)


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
    fn: Callable[..., Any], values: Sequence[NDArray[Any]], errors: Sequence[Any]
) -> NDArray[np.float64]:
    """Relative to the function's largest modulus."""
    with np.errstate(all="ignore"):
        here = 1.0 * fn(*values)
        moved = fn(*(own + error for own, error in zip(values, errors, strict=True)))
        return abs(moved - here) / abs(here).max()
