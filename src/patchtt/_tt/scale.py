"""Balancing a train by powers of two, so that no product of its cores overflows or underflows.

`scale_of` measures how the norm builds up along the chain, and `balance_scale` spreads it evenly
by a diagonal change of gauge. Powers of two change no digit. `looks_balanced` is a cheap test that
spares most trains both steps.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array, array_like, checked_finite, dtype_of, known_values
from .._linalg.dense import IN_CACHE_ENTRIES
from .._linalg.norms import max_moduli
from . import stacks
from .cores import Cores, scaled
from .rounding import next_gram

_ZERO_EXPONENT = -(2**40)  # Stands for log2(0), and stays far below all others in any sum.


class Scale(NamedTuple):
    """How a train's norm builds up along the chain."""

    #: For each bond and each of its indices, the exponent of the norm of the function on its left.
    exponents: list[NDArray[np.int64]]
    #: The base-2 logarithm of the norm, to within 1. Very negative for a train of zeros.
    total: int

    @property
    def is_zero(self) -> bool:
        return not _is_nonzero(self.total)

    def is_balanced(self, limit: int) -> bool:
        """Whether all partial products, from either end, lie between 2**-limit and 2**limit."""
        if self.is_zero:
            return True
        exponents = np.concatenate(self.exponents)
        exponents = exponents[_is_nonzero(exponents)]
        return max(abs(exponents).max(), abs(exponents - self.total).max()) <= limit


def scale_of(cores: Cores) -> Scale | None:
    """Measure a train by a sweep of rescaled Gram matrices. None if it has no values yet."""
    exponents, gram = [np.zeros(1, np.int64)], np.ones((1, 1))
    for core in map(known_values, cores):
        if core is None:
            return None
        # The largest entries give a first estimate, which keeps the Gram matrix in range.
        largest = abs(core).max(axis=1).astype(float)
        checked_finite(float(largest.max()), core)
        rough = (_exponent(largest) + exponents[-1][:, None]).max(axis=0).clip(min=_ZERO_EXPONENT)
        in_double = core.astype(np.result_type(core, float), copy=False)
        gram = next_gram(gram, _regauged(in_double, exponents[-1], rough))
        # A function whose terms cancel keeps the size of its rounding errors.
        correction = _exponent(np.maximum(abs(gram.diagonal()), 2.0**-60)) // 2
        gram = gram * np.ldexp(1.0, -correction[:, None] - correction)
        exponents.append(np.where(_is_nonzero(rough), rough + correction, _ZERO_EXPONENT))
    return Scale(exponents, int(exponents[-1][0]))


def balance_scale(cores: Cores, scale: Scale, shift: int = 0) -> list[Array]:
    """The train of this `scale` times 2**shift, with the same share of its norm in each core."""
    if scale.is_zero:
        return [core * 0 for core in cores]
    steps = np.diff(np.arange(len(cores) + 1) * (scale.total + shift) // len(cores))
    if abs(steps).max() > max_exponent(cores[0]):
        if steps.max() > 0:
            checked_finite(math.inf, cores[0])  # Raises the error for an overflow.
        return [core * 0 for core in cores]
    sites = zip(cores, scale.exponents, scale.exponents[1:], steps, strict=False)
    return [_regauged(core, left + step, right) for core, left, right, step in sites]


def times_power_of_two(cores: Cores, shift: int) -> list[Array]:
    """The train times 2**shift, balanced if it has values."""
    scale = scale_of(cores)
    return list(scaled(cores, 2.0**shift)) if scale is None else balance_scale(cores, scale, shift)


def looks_balanced(cores: Cores, limit: int) -> bool:
    """Whether the largest entries bound all partial products between 2**-limit and 2**limit.

    This can only err towards False, unless the entries within one core are far apart.
    """
    known = list(map(known_values, cores))
    if any(core is None for core in known):
        return True
    arrays = cast(list[NDArray[Any]], known)
    sizes = [core.size for core in arrays]
    if sum(sizes) <= IN_CACHE_ENTRIES:  # One pass over all cores spares a call for each.
        starts = np.cumsum([0, *sizes[:-1]])
        largest = np.maximum.reduceat(abs(np.concatenate(arrays, axis=None)), starts)
    else:
        largest = np.array([max_moduli(core.reshape(len(core), -1))[2] for core in arrays])
    terms = [len(core) * core.shape[1] ** 0.5 for core in arrays]
    return bool(abs(np.log2(largest + (largest == 0))).sum() + np.log2(terms).sum() <= limit)


def all_look_balanced(trains: Sequence[Cores], limit: int) -> bool:
    """Whether every train `looks_balanced`. Small numpy trains are tested in stacks."""
    unstacked = set(range(len(trains)))
    for numbers in stacks.groups([cores] for cores in trains):
        bounds = np.zeros(len(numbers))
        for core in stacks.stacked([trains[number] for number in numbers]):
            _, left, dim, _ = core.shape
            largest = abs(core).max(axis=(1, 2, 3))
            bounds += abs(np.log2(largest + (largest == 0))) + math.log2(left * dim**0.5)
        if not (bounds <= limit).all():
            return False
        unstacked.difference_update(numbers)
    return all(looks_balanced(trains[number], limit) for number in unstacked)


def max_exponent(like: Array) -> int:
    """The largest exponent that an array's type holds with a safe margin."""
    return int(np.finfo(dtype_of(like)).maxexp) - 8


def _exponent(values: NDArray[Any]) -> NDArray[np.int64]:
    return np.where(values > 0, np.frexp(values)[1].astype(np.int64), _ZERO_EXPONENT)


def _is_nonzero(exponents: Any) -> Any:
    return exponents > _ZERO_EXPONENT // 2


def _regauged(core: Array, left: NDArray[np.int64], right: NDArray[np.int64]) -> Array:
    """The core with each entry [a, :, b] multiplied by 2**(left[a] - right[b])."""
    limit = max_exponent(core)
    is_used = _is_nonzero(left)[:, None] & _is_nonzero(right)
    powers = np.where(is_used, left[:, None] - right, _ZERO_EXPONENT)
    if powers.max() > limit:  # Only tiny entries, or zeros, meet so large a factor.
        half = np.clip(powers // 2, 0, limit)
        core = core * array_like(np.ldexp(1.0, half)[:, None], core)
        powers = powers - half
    return core * array_like(np.ldexp(1.0, np.clip(powers, -1100, limit))[:, None], core)
