"""Matrix products with more digits than a double has, at the cost of a few plain products.

This is the error-free splitting of Ozaki, Ogita, Oishi and Rump. Each factor is cut into slices
whose entries have so few bits that BLAS multiplies two slices without rounding. Only the products
of the small remainders are rounded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Dense: TypeAlias = NDArray[Any]

EPS = 2.0**-53
#: The unit roundoff of `ozaki_product` with 0, 1 and 2 slices.
UNIT_ROUNDOFFS = (EPS, 2.0**-73, 2.0**-94)
MAX_SLICES = len(UNIT_ROUNDOFFS) - 1


class DoubleDouble(NamedTuple):
    """An array as the unevaluated sum of its nearest doubles and of what those leave out."""

    high: Dense
    low: Dense | None = None

    def map(self, function: Callable[[Dense], Dense]) -> "DoubleDouble":
        """Apply an exact linear `function`, such as a transposition, to both parts."""
        return DoubleDouble(function(self.high), None if self.low is None else function(self.low))

    def reshape(self, *shape: int) -> "DoubleDouble":
        return self.map(lambda part: part.reshape(shape))

    def transpose(self, *axes: int) -> "DoubleDouble":
        return self.map(lambda part: part.transpose(axes))


def ozaki_product(first: DoubleDouble, second: DoubleDouble, slices: int) -> DoubleDouble:
    """``first @ second``, with each factor cut into 0, 1 or 2 exact `slices` and a remainder.

    The error is about ``UNIT_ROUNDOFFS[slices]`` times the largest terms of the row and column.
    """
    if not slices:
        return DoubleDouble(first.high @ second.high)
    # A term may be a tiny entry times a huge one, so the inner index is equilibrated first.
    scales = np.ldexp(1.0, np.frexp(abs(first.high).max(axis=0) + 2.0**-600)[1])
    first = first.map(lambda part: part / scales)
    second = second.map(lambda part: part * scales[:, None])
    bits = (51 - len(scales).bit_length()) // 2  # A sum of products of slices then fits a double.
    a, a_remainders = _split(first, 1, bits, slices)
    b, b_remainders = _split(second, 0, bits, slices)
    rounded = a[0] @ b_remainders[-1] + a_remainders[-1] @ second.high
    if slices == 1:
        return _two_sum(a[0] @ b[0], rounded)
    high, low = _two_sum(a[0] @ b[0], a[0] @ b[1] + a[1] @ b[0])
    return _two_sum(high, low + (rounded + a[1] @ b_remainders[0]))


def _split(
    matrix: DoubleDouble, axis: int, bits: int, count: int
) -> tuple[list[Dense], list[Dense]]:
    """The leading `count` slices of `bits` bits each, and the remainder after each of them.

    Adding and subtracting a large shift rounds all entries along `axis` to multiples of one unit.
    """
    rest = matrix.high
    shift = np.ldexp(0.75, np.frexp(abs(rest).max(axis=axis, keepdims=True))[1] + 54 - bits)
    if rest.dtype.kind == "c":
        shift = shift * (1 + 1j)
    slices, remainders = [], []
    for _ in range(count):
        slices.append((rest + shift) - shift)
        rest = rest - slices[-1]
        remainders.append(rest if matrix.low is None else rest + matrix.low)
        shift = shift * 2.0**-bits
    return slices, remainders


def _two_sum(first: Dense, second: Dense) -> DoubleDouble:
    """A sum and its exact rounding error."""
    total = first + second
    part = total - first
    return DoubleDouble(total, (first - (total - part)) + (second - part))
