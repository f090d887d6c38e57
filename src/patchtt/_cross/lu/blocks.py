"""The pivots of a block: it is scaled, padded, and eliminated in the way that suits its size."""

import math
from typing import Any

from numpy.typing import NDArray

from ..._jit import kernel
from ..._train.linalg import by_rows
from ..._train.moduli import top_of
from .basis import RowBasis
from .in_place import Threshold, aligned, in_place
from .panels import PANEL, by_panels

_CACHE_BYTES = 2**22
_PADDING = 32  # Rows padded to a multiple of this many floats leave no scalar loop remainder.


def row_basis(block: NDArray[Any], threshold: Threshold, max_rank: int) -> RowBasis | None:
    """Eliminate until no entry exceeds the threshold; None as soon as that needs over `max_rank`.

    `block` is a finite float64 or complex128 matrix. It is not changed.
    """
    basis, complete = _pivoted(block, threshold, max_rank)
    return basis if complete or max_rank >= min(block.shape) else None


def _pivoted(block: NDArray[Any], threshold: Threshold, max_rank: int) -> tuple[RowBasis, bool]:
    """The `rest` of the result is padded, and multiplied by ``unit_for(threshold.scale)``."""
    height, width = block.shape
    room = min(height, width, max_rank)
    padded = width + -width % (_PADDING * 8 // block.itemsize)
    rest = aligned(height * padded * block.itemsize // 8).view(block.dtype).reshape(height, padded)
    unit = unit_for(threshold.scale)
    low, high = min(threshold.low * unit, 2.0), min(threshold.high * unit, 1e100)
    scaled = Threshold(low, high, threshold.ramp, 1.0)
    by_rows(lambda part: _fill(block[part], unit, rest[part]), rest)
    is_large = rest.nbytes > _CACHE_BYTES and room > PANEL
    return (by_panels if is_large else in_place)(rest, scaled, room)


@kernel
def _fill(block: NDArray[Any], unit: float, rest: NDArray[Any]) -> None:
    height, width = block.shape
    for i in range(height):
        for j in range(width):
            rest[i, j] = block[i, j] * unit
        for j in range(width, rest.shape[1]):
            rest[i, j] = 0


def unit_for(scale: float) -> float:
    """A factor that brings entries of this size near 1, and changes no digit."""
    return math.ldexp(1.0, -max(math.frexp(scale)[1], -1000))


def leading_basis(block: NDArray[Any], rtol: float, count: int, atol: float = 0.0) -> RowBasis:
    """The first `count` pivots, or those above the tolerance if they are fewer."""
    scale = top_of(block)
    return pivots_above(block, scale, max(rtol * scale, atol), count)


def pivots_above(block: NDArray[Any], scale: float, level: float, count: int) -> RowBasis:
    """`leading_basis` for a block whose largest modulus is known to be `scale`."""
    return _pivoted(block, Threshold(level, level, 1, scale), count)[0]


def full_basis(block: NDArray[Any], threshold: Threshold) -> RowBasis:
    """`row_basis` with no limit on the rank."""
    basis = row_basis(block, threshold, min(block.shape))
    assert basis is not None  # No rank exceeds the smaller side.
    return basis
