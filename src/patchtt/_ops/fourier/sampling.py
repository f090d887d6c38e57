"""Two ways to the Fourier coefficients of patches, for transforms and convolutions alike.

The FFT of `coarse_samples` gives all low coefficients at once, but with aliasing. Fix the fine
digits, so that the M samples f(S j + o) remain, with the stride S = N / M and the offset o. Their
mean transform, times exp(-2 pi i q o / N), is

    c'_q = sum_l c_{q + l M} exp(2 pi i l o / S),    -M/2 <= q < M/2.

For a random offset the aliases l != 0 have random phases, so that

    E |c'_q - c_q|^2 = sum_{l != 0} |c_{q + l M}|^2.

`sums_with_products` gives single coefficients exactly, since a plane wave is a product of one
factor for each digit. Each costs about as much as evaluating every patch at one point.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._grid.chain import chain_of
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector, compatible
from ..._patches.patch import Patch, restrict, worth_threads
from ..._patches.values import patches_to_dense
from ..._util.threads import parallel_map

MAX_ARRAY_POINTS = 2**27  # A complex array of this size takes 2 GiB, and a route holds several.
_MIN_THREAD_PRODUCTS = 64  # Fewer sums are not worth threads.


def coarse_samples(
    grid: DigitGrid, patches: Sequence[Patch], fine: Mapping[Digit, int], dtype: DTypeLike = complex
) -> NDArray[Any]:
    """The values where the `fine` digits are fixed, as a complex array over the variables."""
    variables = []
    for name, variable in grid.variables.items():
        radices = (1 if digit in fine else grid.radix(digit) for digit in grid.digits_of(name))
        variables.append(replace(variable, radices=tuple(radices)))
    parts = (restrict(grid, patch, fine) for patch in patches if compatible(patch.projector, fine))
    zeros = dict.fromkeys(fine, 0)
    coarse = [Patch(Projector({**region, **zeros}), cores) for region, cores in parts]
    return patches_to_dense(DigitGrid(variables, grid.sites), coarse, np.zeros(1, dtype))


def plane_waves(grid: DigitGrid, name: str, q: Sequence[int]) -> dict[Digit, NDArray[Any]]:
    """exp(-2 pi i q x / length) for several q, as a factor (value, q) for each digit of x."""
    length, waves = grid.variables[name].length, {}
    for digit in grid.digits_of(name):
        weight = grid.weight(digit)
        turns = [int(k) * weight % length / length for k in q]  # Exact for integers of any size.
        waves[digit] = np.exp(-2j * np.pi * np.outer(np.arange(grid.radix(digit)), turns))
    return waves


def unit_vectors(grid: DigitGrid, name: str, x: Sequence[int]) -> dict[Digit, NDArray[Any]]:
    """The functions that are 1 at one of the positions `x`, in the form of `plane_waves`."""
    digits = ((d, grid.weight(d), grid.radix(d)) for d in grid.digits_of(name))
    return {d: np.eye(radix)[:, [int(k) // step % radix for k in x]] for d, step, radix in digits}


def sums_with_products(
    grid: DigitGrid, patches: Sequence[Patch], factors: Mapping[Digit, NDArray[Any]]
) -> NDArray[Any]:
    """The sums over the `grid` of some `patches` times each of several products over the digits.

    `factors` has an array with axes (value, product) for each digit.
    """
    total = np.zeros(next(iter(factors.values())).shape[1], complex)
    is_large = len(total) >= _MIN_THREAD_PRODUCTS and worth_threads(patches)
    sums_on = partial(_sums_on_patch, grid, factors=factors)
    for inside, sums in parallel_map(sums_on, patches, worthwhile=is_large):
        total[inside] += sums
    return total


def _sums_on_patch(
    grid: DigitGrid, patch: Patch, factors: Mapping[Digit, NDArray[Any]]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """The numbers of the products that do not vanish on a patch's region, and their sums there."""
    projector, cores = patch
    ones = np.ones(next(iter(factors.values())).shape[1])
    weights = math.prod((factors[digit][value] for digit, value in projector.items()), start=ones)
    inside = np.flatnonzero(weights)
    vectors, is_everywhere = weights[None, inside], len(inside) == len(weights)
    for core, digits in zip(cores[::-1], chain_of(grid, projector).digits[::-1], strict=True):
        for digit in digits[::-1]:
            factor = factors[digit] if is_everywhere else factors[digit].take(inside, axis=1)
            vectors = (factor[:, None] * vectors).reshape(len(factor) * len(vectors), len(inside))
        vectors = core.reshape(len(core), -1) @ vectors
    return inside, vectors[0]
