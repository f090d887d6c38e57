"""The same patch in another layout: moving digits between sites."""

import itertools
from collections.abc import Sequence

from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._train.cores import Cores, fuse, mirrored
from .._train.reorder import permute_within, reorder
from .patch import Patch


def move_all(source: DigitGrid, patches: Sequence[Patch], target: DigitGrid) -> list[Patch]:
    """The same patches in another layout, to rounding."""
    if source.sites == target.sites:
        return list(patches)
    return [move(source, patch, target, 0.0)[0] for patch in patches]


def move(source: DigitGrid, patch: Patch, target: DigitGrid, allowed: float) -> tuple[Patch, float]:
    """A patch in another layout, to within `allowed`, and its error."""
    held, wanted = (chain_of(grid, patch.projector).digits for grid in (source, target))
    if held == wanted:
        return patch, 0.0
    cores: Cores = patch.cores
    error = 0.0
    site_of = {digit: k for k, digits in enumerate(wanted) for digit in digits}
    places, turned = ([site_of[d] for digits in way for d in digits] for way in (held, held[::-1]))
    if _swaps(turned) < _swaps(places):  # Reading the train from its other end is free.
        cores, held, places = mirrored(cores), held[::-1], turned
    if places != sorted(places) or any(len({site_of[d] for d in digits}) > 1 for digits in held):
        dims = [list(map(source.radix, digits)) for digits in held]
        moved, error = reorder(cores, dims, places, allowed)
        flat = sorted((digit for digits in held for digit in digits), key=site_of.__getitem__)
        cores, held = moved or cores, tuple((digit,) for digit in flat)

    result = []
    for k, digits in enumerate(wanted):
        run = [j for j, own in enumerate(held) if site_of[own[0]] == k]
        present = [digit for j in run for digit in held[j]]
        order = [present.index(digit) for digit in digits]
        sizes = list(map(source.radix, present))
        result.append(permute_within(fuse([cores[j] for j in run]), sizes, order))
    return Patch(patch.projector, result), error


def _swaps(places: Sequence[int]) -> int:
    return sum(a > b for a, b in itertools.combinations(places, 2))
