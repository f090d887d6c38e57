"""Norms and other results that are one number.

They are computed as a value and a power of two, so that only the final number can overflow.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import autoray as ar
import numpy as np

from .._linalg.backend import Array, cast, concatenate, detached, known_values
from .._patches.patch import Patch, any_tracked, total_norm
from .._patches.patched_tt import PatchedTT, with_patches
from .._patches.scale import as_number, factor_out_scale
from .._tt.cores import Cores, scaled
from .._tt.rounding import squared_norm, stable_norm
from .._tt.scale import times_power_of_two
from .exact import in_numpy

_MAX_ROUNDED_COUNT = 2**40  # A sum in double precision is right to well under 1/2 up to here.


def norm(source: PatchedTT) -> Any:
    """The Frobenius norm: a float with numpy, and otherwise an array that carries gradients."""
    value, exponent = _norm_and_exponent(source)
    value = np.float64(value) if source.backend == "numpy" else value
    if source.shown_backend == "numpy":
        return float(as_number(value, exponent, np.dtype(float), "the norm"))
    return source.shown(as_number(value, exponent, np.finfo(source.dtype).dtype, "the norm"))


def log_norm(source: PatchedTT) -> Any:
    """The natural logarithm of the `norm`, which is -inf for zero."""
    value, exponent = _norm_and_exponent(source)
    real = np.finfo(source.dtype).dtype
    if source.backend != "numpy":
        return cast(ar.do("log", value) + exponent * math.log(2), real)
    logarithm = math.log(value) + exponent * math.log(2) if value else -math.inf
    return source.shown(real.type(logarithm)) if source.host else logarithm


def normalize(source: PatchedTT) -> PatchedTT:
    """The source divided by its `norm`, with balanced cores."""
    value, _ = _norm_and_exponent(source)
    known = value if source.backend == "numpy" else known_values(value)
    if known is not None and not known:
        raise ZeroDivisionError("a collection of zeros cannot be normalized")
    patches, _ = factor_out_scale(source.grid, source.patches)
    patches = [Patch(p, times_power_of_two(scaled(cores, 1 / value), 0)) for p, cores in patches]
    return with_patches(source, patches)


def _norm_and_exponent(source: PatchedTT) -> tuple[Any, int]:
    """The norm of the patches that `factor_out_scale` gives, and its exponent."""
    patches, exponent = factor_out_scale(source.grid, source.patches)
    if source.backend == "numpy":
        return total_norm(patches), exponent
    if not patches:
        return source.array(0).real, 0
    norms = concatenate([stable_norm(patch.cores).reshape(1) for patch in patches], 0)
    largest = norms.max() + (norms.max() == 0)  # A traced value allows no branch.
    value = ((norms / largest) ** 2).sum() ** 0.5 * largest
    if not any_tracked(patches):
        return value, exponent
    # The gradient is that of the squared norm, which is accurate even where terms cancel and its
    # value is noise. Since d|F| = d|F|^2 / (2 |F|), we add a zero that has this derivative.
    log_value = ar.do("log", value + (value == 0))
    zero = 0
    for square, log_scale in (squared_norm(patch.cores) for patch in patches):
        zero = zero + (square - detached(square)) * ar.do("exp", 2 * log_scale - log_value)
    return value + zero * (value > 0) / 2, exponent


def sum_of_numbers(terms: Sequence[tuple[Array, int]], like: PatchedTT, what: str) -> Any:
    """The sum of ``value * 2**exponent`` over the `terms`, in the type and backend of `like`.

    A message about its range calls it `what`.
    """
    if not terms:
        return like.shown(like.array(0)[()])
    top = max(exponent for _, exponent in terms)
    first, *others = (value * 2.0 ** (n - top) if n < top else value for value, n in terms)
    return like.shown(as_number(sum(others, first), top, like.dtype, what))


def number_like(value: complex, exponent: int, like: PatchedTT) -> Any:
    """Python's ``value * 2**exponent`` in the type and backend of `like`."""
    double = np.complex128(value) if like.dtype.kind == "c" else np.float64(value.real)
    return like.shown(like.array(as_number(double, exponent, like.dtype, "the result"))[()])


def count_points(mask: PatchedTT) -> int:
    """The number of points at which a mask is 1.

    A large count is summed in rational arithmetic. Cross interpolation gives a mask cores of small
    whole numbers, so that is exact. Other cores leave it right to about 14 digits.
    """
    return sum(_count_on_patch(patch.cores) for patch in in_numpy(mask).patches)


def _count_on_patch(cores: Cores) -> int:
    def total(as_numbers: Callable[[Any], Any]) -> Any:
        return reduce(np.matmul, (as_numbers(core).sum(axis=1) for core in cores))[0, 0]

    with np.errstate(all="ignore"):
        count = total(np.asarray)
    is_accurate = abs(count) <= _MAX_ROUNDED_COUNT
    return round(float(count) if is_accurate else Fraction(total(np.frompyfunc(Fraction, 1, 1))))
