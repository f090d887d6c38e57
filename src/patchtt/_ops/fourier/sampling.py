"""Two ways to the Fourier coefficients of patches, for transforms and convolutions alike.

The FFT of `coarse_samples` gives all low coefficients at once, but with aliasing. Fix the fine
digits, so that the M samples f(S j + o) remain, with the stride S = N / M and the offset o. Their
mean transform, times exp(-2 pi i q o / N), is

    c'_q = sum_l c_{q + l M} exp(2 pi i l o / S),    -M/2 <= q < M/2.

For a random offset the aliases l != 0 have random phases, so that

    E |c'_q - c_q|^2 = sum_{l != 0} |c_{q + l M}|^2.

`overlaps_with_products` gives single coefficients exactly, since a plane wave is a product of one
factor for each digit. Each costs about as much as evaluating every patch at one point.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._grid.chain import chain_of
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector, compatible
from ..._patches.patch import Patch, restrict
from ..._patches.values import patches_to_dense

MAX_ARRAY_POINTS = 2**27  # A complex array of this size takes 2 GiB, and a route holds several.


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


def overlaps_with_products(
    grid: DigitGrid, patch: Patch, factors: Mapping[Digit, NDArray[Any]]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """The sums of a patch times each of several functions that are products over the digits.

    `factors` has an array (value, function) for each digit. Returns the numbers of the functions
    that do not vanish on the patch's region, and their sums with axes (first bond, function).
    """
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
    return inside, vectors
