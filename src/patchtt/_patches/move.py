"""The same patch in another layout: moving digits between sites."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import warn
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._pointwise.reorder import reorder_pointwise
from .._pointwise.source import in_double, like_operands
from .._pointwise.volume import Sizes
from .._train.backend import is_tracked
from .._train.cores import Cores, fuse, mirrored
from .._train.reorder import permute_within, reorder, reorder_tracked
from .patch import Patch


def move_all(
    source: DigitGrid, patches: Sequence[Patch], target: DigitGrid, *, pointwise: bool
) -> list[Patch]:
    """The same patches in another layout, to rounding: at every point, or in the Frobenius norm."""
    if source.sites == target.sites:
        return list(patches)
    return [move(source, patch, target, np.zeros(3) if pointwise else 0.0)[0] for patch in patches]


def move(
    source: DigitGrid, patch: Patch, target: DigitGrid, allowed: float | Sizes
) -> tuple[Patch, Any]:
    """A patch in another layout, and its error. `allowed` is a Frobenius norm, or three sizes."""
    held, wanted = (chain_of(grid, patch.projector).digits for grid in (source, target))
    if held == wanted:
        return patch, 0 * allowed
    cores: Cores = patch.cores
    error = 0 * allowed
    site_of = {digit: k for k, digits in enumerate(wanted) for digit in digits}
    places, turned = ([site_of[d] for digits in way for d in digits] for way in (held, held[::-1]))
    if _swaps(turned) < _swaps(places):  # Reading the train from its other end is free.
        cores, held, places = mirrored(cores), held[::-1], turned
    if places != sorted(places) or any(len({site_of[d] for d in digits}) > 1 for digits in held):
        dims = [list(map(source.radix, digits)) for digits in held]
        cores, error = _reordered(cores, dims, places, allowed)
        flat = sorted((digit for digits in held for digit in digits), key=site_of.__getitem__)
        held = tuple((digit,) for digit in flat)

    result = []
    for k, digits in enumerate(wanted):
        run = [j for j, own in enumerate(held) if site_of[own[0]] == k]
        present = [digit for j in run for digit in held[j]]
        order = [present.index(digit) for digit in digits]
        sizes = list(map(source.radix, present))
        result.append(permute_within(fuse([cores[j] for j in run]), sizes, order))
    return Patch(patch.projector, result), error


def _reordered(
    cores: Cores, dims: Sequence[Sequence[int]], places: Sequence[int], allowed: float | Sizes
) -> tuple[Cores, Any]:
    if any(map(is_tracked, cores)):
        moved, is_exact = reorder_tracked(cores, dims, places)
        if not is_exact:
            warn(
                "swapping digits into another layout leaves the gradient only approximate. It is "
                "exact if the operands get one layout before their cores are tracked."
            )
        return moved, 0 * allowed
    if isinstance(allowed, np.ndarray):
        moved, error = reorder_pointwise(in_double(cores), dims, places, allowed)
        return like_operands(moved, cores[0]), error
    rounded = reorder(cores, dims, places, allowed)
    return rounded.cores or cores, rounded.error


def _swaps(places: Sequence[int]) -> int:
    return sum(a > b for a, b in itertools.combinations(places, 2))
