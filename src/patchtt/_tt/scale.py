"""Keeping a train's scale where floating point can hold it. Powers of two change no digit."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array, array_like, checked_finite, dtype_of, known_values
from . import stacks
from .cores import Cores, scaled

_NOTHING = -(2**40)  # The exponent of zero.


class Scale(NamedTuple):
    """How a train's norm builds up along the chain."""

    #: For each bond and each of its indices, the exponent of the norm of the function on its left.
    exponents: list[NDArray[np.int64]]
    #: The base-2 logarithm of the norm, to within 1. Very negative for a train of zeros.
    total: int

    def is_even(self, limit: int) -> bool:
        """Whether no partial product, from either end, is beyond 2 to this power."""
        live = np.concatenate(self.exponents)
        live = live[live > _NOTHING // 2]
        return self.is_zero or max(abs(live).max(), abs(live - self.total).max()) <= limit

    @property
    def is_zero(self) -> bool:
        return self.total < _NOTHING // 2


def scale_of(cores: Cores) -> Scale | None:
    """None if the cores have no values to look at."""
    exponents, gram = [np.zeros(1, np.int64)], np.ones((1, 1))
    for own in cores:
        core = known_values(own)
        if core is None:
            return None
        sizes = abs(core).max(axis=1).astype(float)
        checked_finite(float(sizes.max()), core)
        rough = (_exponent(sizes) + exponents[-1][:, None]).max(axis=0).clip(min=_NOTHING)
        core = _shifted(core.astype(np.result_type(core, float), copy=False), exponents[-1], rough)
        flat = core.reshape(-1, core.shape[2])
        gram = flat.conj().T @ (gram @ core.reshape(len(core), -1)).reshape(flat.shape)
        # A function whose terms cancel keeps the size of its rounding errors.
        more = _exponent(np.maximum(abs(gram.diagonal()), 2.0**-60)) // 2
        gram = gram * np.ldexp(1.0, -more[:, None] - more)
        exponents.append(np.where(rough > _NOTHING // 2, rough + more, _NOTHING))
    return Scale(exponents, int(exponents[-1][0]))


def looks_balanced(cores: Cores, limit: int) -> bool:
    """A quick test that can only err towards False, unless a core's own entries are far apart."""
    reach = 0.0
    for own in cores:
        core = known_values(own)
        if core is None:
            return True
        largest = float(abs(core).max())
        reach += abs(math.log2(largest or 1.0)) + math.log2(len(core) * core.shape[1] ** 0.5)
    return reach <= limit


def all_look_balanced(trains: Sequence[Cores], limit: int) -> bool:
    """`looks_even` for each. Small ones of numpy are looked at together."""
    waiting = set(range(len(trains)))
    for numbers in stacks.groups([cores] for cores in trains):
        reach: Any = 0.0
        for core in stacks.stacked([trains[number] for number in numbers]):
            largest = abs(core).max(axis=(1, 2, 3))
            reach += abs(np.log2(largest + (largest == 0))) + math.log2(
                core.shape[1] * core.shape[2] ** 0.5
            )
        if not (reach <= limit).all():
            return False
        waiting.difference_update(numbers)
    return all(looks_balanced(trains[number], limit) for number in waiting)


def balance_scale(cores: Cores, scale: Scale, shift: int = 0) -> list[Array]:
    """The train times 2**shift, with the same share of its norm in each core."""
    if scale.is_zero:
        return [core * 0 for core in cores]
    steps = np.diff(np.arange(len(cores) + 1) * (scale.total + shift) // len(cores))
    if abs(steps).max() > max_exponent(cores[0]):
        if steps.max() > 0:
            checked_finite(math.inf, cores[0])
        return [core * 0 for core in cores]
    sides = zip(cores, scale.exponents, scale.exponents[1:], steps, strict=False)
    return [_shifted(core, left + step, right) for core, left, right, step in sides]


def times_power_of_two(cores: Cores, shift: int) -> list[Array]:
    """The train times 2**shift, with an even scale."""
    scale = scale_of(cores)
    return list(scaled(cores, 2.0**shift)) if scale is None else balance_scale(cores, scale, shift)


def max_exponent(like: Array) -> int:
    """The largest exponent that an array's type holds with room to spare."""
    return int(np.finfo(dtype_of(like)).maxexp) - 8


def _exponent(values: NDArray[Any]) -> NDArray[np.int64]:
    return np.where(values > 0, np.frexp(values)[1].astype(np.int64), _NOTHING)


def _shifted(core: Array, left: NDArray[np.int64], right: NDArray[np.int64]) -> Array:
    """Each entry times 2 to its left exponent less its right one."""
    powers, reach = left[:, None] - right, max_exponent(core)
    powers = np.where((left[:, None] > _NOTHING // 2) & (right > _NOTHING // 2), powers, _NOTHING)
    if powers.max() > reach:  # Only tiny entries, or zeros, meet so large a factor.
        half = np.clip(powers // 2, 0, reach)
        core, powers = core * array_like(np.ldexp(1.0, half)[:, None], core), powers - half
    return core * array_like(np.ldexp(1.0, np.clip(powers, -1100, reach))[:, None], core)
