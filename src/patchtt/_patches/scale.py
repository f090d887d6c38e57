"""Operands at a scale that leaves room to compute, and results back at their own.

An operation works on patches whose norm is near a power of two that suits their grid, and carries
the rest as an exponent. Patches that are near enough already are left as they are.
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

# By the bits of a real number: how far the exponent of a norm may be from the one that suits, and
# that of a partial product from 0.
_NEAR, _EVEN = {32: 20, 64: 200}, {32: 50, 64: 300}
_MOST_SUITABLE = {32: 30, 64: 450}
# On a larger grid, single precision has no room for that, and operations run in double.
_MOST_SINGLE_BITS = 120


def bits_of(grid: DigitGrid) -> float:
    return math.log2(math.prod(grid.shape))


def balanced(patches: Sequence[Patch]) -> Sequence[Patch]:
    """The same patches, such that no partial product of cores leaves the range by itself."""
    if not patches or all_look_balanced(
        [patch.cores for patch in patches], _EVEN[_bits(patches[0])]
    ):
        return patches
    result = []
    for patch in patches:
        limit = _EVEN[_bits(patch)]
        scale = None if looks_balanced(patch.cores, limit) else scale_of(patch.cores)
        uneven = scale and not scale.is_even(limit)
        result.append(
            Patch(patch.projector, balance_scale(patch.cores, scale)) if scale and uneven else patch
        )
    return result


def factor_out_scale(grid: DigitGrid, patches: Sequence[Patch]) -> tuple[Sequence[Patch], int]:
    """Patches, and the exponent of the power of two that they have to be multiplied by.

    With N points, a norm of N^(1/4) keeps the values and norms of products within N^(1/2) of 1.
    """
    if not patches:
        return patches, 0
    if _bits(patches[0]) == 32 and bits_of(grid) > _MOST_SINGLE_BITS:
        with contextlib.suppress(ValueError):  # jax may have no double precision.
            wide = np.result_type(dtype_of(patches[0].cores[0]), float)
            patches = [Patch(p, [cast(core, wide) for core in cores]) for p, cores in patches]
    bits = _bits(patches[0])
    suitable = min(int(bits_of(grid)) // 4, _MOST_SUITABLE[bits])
    if all_look_balanced([patch.cores for patch in patches], _NEAR[bits] - suitable):
        return patches, 0
    scales = [scale for patch in patches if (scale := scale_of(patch.cores))]
    if len(scales) < len(patches) or all(scale.is_zero for scale in scales):
        return patches, 0
    exponent = max(scale.total for scale in scales) - suitable
    exponent = exponent if abs(exponent) > _NEAR[bits] else 0
    return [
        Patch(patch.projector, balance_scale(patch.cores, scale, -exponent))
        if exponent or not scale.is_even(_EVEN[bits])
        else patch
        for patch, scale in zip(patches, scales, strict=True)
    ], exponent


def restore_scale(patches: Sequence[Patch], exponent: int, dtype: np.dtype[Any]) -> Sequence[Patch]:
    """The patches times 2**exponent, ready to be stored in a type."""
    if not patches or (not exponent and _bits(patches[0]) <= np.finfo(dtype).bits):
        return patches
    return [Patch(projector, times_power_of_two(cores, exponent)) for projector, cores in patches]


def as_number(value: Array, exponent: int, dtype: np.dtype[Any], what: str) -> Any:
    """``value * 2**exponent`` in a type. If that cannot hold it, that is an error or a warning."""
    known, info = known_values(value[None]), np.finfo(dtype)
    if known is not None and known.any():
        size = math.log2(checked_finite(float(abs(known[0])), value)) + exponent
        about = f"{what} is about 1e{size * math.log10(2):.0f}"
        remedy = "log_norm() and normalize() work at any scale"
        if size >= info.maxexp:
            raise OverflowError(f"{about}, which is too large for {dtype}: {remedy}")
        if size < info.minexp:
            warn(f"{about}, which is too small for {dtype}: {remedy}")
    reach = max_exponent(value)
    for _ in range(3 * bool(exponent)):
        step = max(min(exponent, reach), -reach)
        value, exponent = value * 2.0**step, exponent - step
    return value.astype(dtype) if isinstance(value, np.generic) else cast(value, dtype)[()]


def _bits(patch: Patch) -> int:
    return int(np.finfo(dtype_of(patch.cores[0])).bits)
