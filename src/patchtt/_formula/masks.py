"""Reading a mask exactly, although its train is 0 or 1 only up to rounding."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np

from .._ops.exact import in_numpy
from .._patches.patched_tt import PatchedTT
from .._tt.cores import Cores

_MAX_ROUNDED_COUNT = 2**40  # A sum in double precision is right to well under 1/2 up to here.


def with_exact_masks(fn: Callable[..., Any], are_masks: Sequence[bool]) -> Callable[..., Any]:
    """The function that gives `fn` exactly 0 or 1 for those of its arguments that `are_masks`."""
    return partial(_on_exact_masks, fn, are_masks) if any(are_masks) else fn


def _on_exact_masks(fn: Callable[..., Any], are_masks: Sequence[bool], *arguments: Any) -> Any:
    pairs = zip(arguments, are_masks, strict=True)
    return fn(*((v.real > 0.5) + 0 * v.real if is_mask else v for v, is_mask in pairs))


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
