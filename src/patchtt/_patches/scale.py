"""Factoring a power of two out of the operands, so that an operation cannot overflow.

An operation calls `factor_out_scale`, works on patches whose norm is near a target that suits
their grid, and hands the exponent to `restore_scale` or `as_number` at the end. Patches that are
near enough already are left as they are.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._linalg.backend import Array, cast, checked_finite, dtype_of, known_values
from .._tt.scale import (
    all_look_balanced,
    balance_scale,
    looks_balanced,
    max_exponent,
    scale_of,
    times_power_of_two,
)
from .._util.errors import warn
from .patch import Patch

# These exponents of two, by the bits of a real number, leave room for products and their squares.
_MAX_TARGET = {32: 30, 64: 450}  # The target for the norm.
_MAX_OFFSET = {32: 20, 64: 200}  # The distance of a norm from the target.
_MAX_IMBALANCE = {32: 50, 64: 300}  # A partial product of cores.
_MAX_GRID_BITS_IN_SINGLE = 120  # On a larger grid, operations need the range of double precision.


def factor_out_scale(grid: DigitGrid, patches: Sequence[Patch]) -> tuple[Sequence[Patch], int]:
    """Patches, and the exponent of the power of two that they have to be multiplied by.

    With N points, a norm of N^(1/4) keeps the values and norms of products within N^(1/2) of 1.
    """
    if not patches:
        return patches, 0
    grid_bits = math.log2(math.prod(grid.shape))
    if _float_bits(patches[0]) == 32 and grid_bits > _MAX_GRID_BITS_IN_SINGLE:
        with contextlib.suppress(ValueError):  # jax may have no double precision.
            double = np.result_type(dtype_of(patches[0].cores[0]), float)
            patches = [Patch(p, [cast(core, double) for core in cores]) for p, cores in patches]
    bits = _float_bits(patches[0])
    target = min(int(grid_bits) // 4, _MAX_TARGET[bits])
    if all_look_balanced([patch.cores for patch in patches], _MAX_OFFSET[bits] - target):
        return patches, 0
    scales = [scale for patch in patches if (scale := scale_of(patch.cores))]
    if len(scales) < len(patches) or all(scale.is_zero for scale in scales):
        return patches, 0
    offset = max(scale.total for scale in scales) - target
    exponent = offset if abs(offset) > _MAX_OFFSET[bits] else 0
    result = list(patches)
    for k, (patch, scale) in enumerate(zip(patches, scales, strict=True)):
        if exponent or not scale.is_balanced(_MAX_IMBALANCE[bits]):
            result[k] = Patch(patch.projector, balance_scale(patch.cores, scale, -exponent))
    return result, exponent


def restore_scale(patches: Sequence[Patch], exponent: int, dtype: np.dtype[Any]) -> Sequence[Patch]:
    """The patches times 2**exponent, balanced so that their cores can be stored in `dtype`."""
    if not patches or (not exponent and _float_bits(patches[0]) <= np.finfo(dtype).bits):
        return patches
    return [Patch(projector, times_power_of_two(cores, exponent)) for projector, cores in patches]


def as_number(value: Array, exponent: int, dtype: np.dtype[Any], what: str) -> Any:
    """``value * 2**exponent`` in `dtype`. An overflow raises and an underflow warns of `what`."""
    known = known_values(value[None])
    if known is not None and known.any():
        size = math.log2(checked_finite(float(abs(known[0])), value)) + exponent
        about = f"{what} is about 1e{size * math.log10(2):.0f}"
        remedy = "log_norm() and normalize() work at any scale"
        if size >= np.finfo(dtype).maxexp:
            raise OverflowError(f"{about}, which is too large for {dtype}: {remedy}")
        if size < np.finfo(dtype).minexp:
            warn(f"{about}, which is too small for {dtype}: {remedy}")
    if exponent:
        limit = max_exponent(value)
        for _ in range(3):  # Three factors that the type can hold span its whole range.
            step = max(min(exponent, limit), -limit)
            value = value * 2.0**step
            exponent -= step
    return value.astype(dtype) if isinstance(value, np.generic) else cast(value, dtype)[()]


def balanced(patches: Sequence[Patch]) -> Sequence[Patch]:
    """The same patches, such that no partial product of cores leaves the range by itself."""
    if not patches:
        return patches
    limit = _MAX_IMBALANCE[_float_bits(patches[0])]
    if all_look_balanced([patch.cores for patch in patches], limit):
        return patches
    result = list(patches)
    for k, (projector, cores) in enumerate(patches):
        scale = None if looks_balanced(cores, limit) else scale_of(cores)
        if scale is not None and not scale.is_balanced(limit):
            result[k] = Patch(projector, balance_scale(cores, scale))
    return result


def _float_bits(patch: Patch) -> int:
    return int(np.finfo(dtype_of(patch.cores[0])).bits)
