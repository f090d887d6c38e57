"""Matrix products with more digits than a double has, at the speed of a few plain ones.

Each factor is cut into slices of so few bits that BLAS multiplies them without rounding, which is
the error-free splitting of Ozaki, Ogita, Oishi and Rump.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Dense: TypeAlias = NDArray[Any]

#: The rounding unit of a product, by the number of slices that are multiplied exactly.
UNITS = (2.0**-53, 2.0**-73, 2.0**-94)
_TINY = 2.0**-600


class Wide(NamedTuple):
    """An array as its nearest doubles, and what those leave out."""

    high: Dense
    low: Dense | None = None

    def each(self, rearranged: Callable[[Dense], Dense]) -> "Wide":
        return Wide(rearranged(self.high), None if self.low is None else rearranged(self.low))


def product(first: Wide, second: Wide, slices: int) -> Wide:
    """``first @ second``, to within `UNITS` of the largest terms in each row and column."""
    if not slices:
        return Wide(first.high @ second.high)
    # A term may be a tiny entry times a huge one.
    powers = np.ldexp(1.0, np.frexp(abs(first.high).max(axis=0) + _TINY)[1])
    first, second = first.each(lambda a: a / powers), second.each(lambda b: b * powers[:, None])
    bits = (51 - len(powers).bit_length()) // 2
    (a, *more_a), a_rests = _sliced(first, 1, bits, slices)
    (b, *more_b), b_rests = _sliced(second, 0, bits, slices)
    rest = a @ b_rests[-1] + a_rests[-1] @ second.high
    if slices == 1:
        return _sum(a @ b, rest)
    high, low = _sum(a @ b, a @ more_b[0] + more_a[0] @ b)
    return _sum(high, low + (rest + more_a[0] @ b_rests[0]))


def _sliced(matrix: Wide, axis: int, bits: int, count: int) -> tuple[list[Dense], list[Dense]]:
    """Some slices, and what is left after each."""
    rest, slices, rests = matrix.high, [], []
    shift = np.ldexp(0.75, np.frexp(abs(rest).max(axis=axis, keepdims=True))[1] + 54 - bits)
    shift = shift * (1 + 1j) if rest.dtype.kind == "c" else shift
    for _ in range(count):
        slices.append((rest + shift) - shift)
        rest, shift = rest - slices[-1], shift * 2.0**-bits
        rests.append(rest if matrix.low is None else rest + matrix.low)
    return slices, rests


def _sum(first: Dense, second: Dense) -> Wide:
    total = first + second
    part = total - first
    return Wide(total, (first - (total - part)) + (second - part))
