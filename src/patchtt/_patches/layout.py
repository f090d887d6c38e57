"""The same patch in another layout: moving digits between sites.

A patch under a motion of its grid, which moves digits and computes nothing.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._grid.chain import chain_of
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._grid.symmetry import GridMotion
from .._interpolative.exact import reorder_pointwise
from .._linalg.backend import is_tracked
from .._linalg.norms import NormArray
from .._sampling.oracle import in_double, like_operands
from .._tt.cores import Cores, fuse, mirrored, scaled
from .._tt.reorder import permute_within, reorder, reorder_tracked
from .._util.errors import warn
from .patch import Patch


def relayout_patches(
    source: DigitGrid, patches: Sequence[Patch], target: DigitGrid, *, pointwise: bool
) -> list[Patch]:
    """The same patches in another layout, to rounding: at every point, or in the Frobenius norm."""
    if source.sites == target.sites:
        return list(patches)
    return [
        relayout_patch(source, patch, target, np.zeros(3) if pointwise else 0.0)[0]
        for patch in patches
    ]


def relayout_patch(
    source: DigitGrid, patch: Patch, target: DigitGrid, allowed: float | NormArray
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
    cores: Cores, dims: Sequence[Sequence[int]], places: Sequence[int], allowed: float | NormArray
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


def patch_image(grid: DigitGrid, patch: Patch, motion: GridMotion) -> Patch:
    new = {old: (name, flips) for name, (old, flips) in motion.moves.items()}
    cores = []
    for core, held in zip(patch.cores, chain_of(grid, patch.projector).digits, strict=True):
        if axes := [axis for axis, (name, _) in enumerate(held) if new[name][1]]:
            indices = np.arange(core.shape[1]).reshape(list(map(grid.radix, held)))
            core = core[:, np.flip(indices, tuple(axes)).flatten()]
        cores.append(core.conj() if motion.conj else core)
    region = Projector(motion.digits(grid, patch.projector))
    moved = Patch(region, cores if motion.sign == 1 else scaled(cores, -1))
    sites = tuple(tuple((new[name][0], k) for name, k in site) for site in grid.sites)
    return relayout_patches(grid.with_sites(sites), [moved], grid, pointwise=True)[0]
