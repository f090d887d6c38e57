"""Where a collection is highest, and where its features are."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of, first_occurrences
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, compatible, split
from .._patches.patch import Patch, restrict
from .._patches.patched_tt import PatchedTT, dense_values, with_patches
from .._patches.scale import factor_out_scale
from .._search.beam import beam_maximum
from .._tt.cores import scaled
from .._tt.index_sets import train_pivots
from .._util.threads import parallel_map
from .exact import in_numpy

_EVERY_POINT = 2**22
_NARROWEST, _WIDEST = 2**6, 2**15
# The multiplications of the wide searches together.
_WORK = 5 * 10**9
# A quick search may fall short of a patch's highest value by this share of its range.
_DOUBT = 0.25


def highest_point(source: PatchedTT, sign: int) -> Codes:
    """Of the collection times a sign. Quick searches rule out the patches that need no wide one."""
    if source.dtype.kind == "c":
        raise TypeError("complex values have no order: use abs(F), F.real or F.imag")
    grid, plain = source.grid, in_numpy(source)
    patches = [
        Patch(p, scaled(cores, sign)) for p, cores in factor_out_scale(grid, plain.patches)[0]
    ]
    if math.prod(grid.shape) <= _EVERY_POINT:
        place = dense_values(PatchedTT(grid, patches, plain.dtype)).argmax()
        return coding_of(grid).at(np.unravel_index([place], grid.shape))
    found = parallel_map(lambda patch: beam_maximum(patch.cores), patches)
    gap = _gap(grid, [patch.projector for patch in patches])
    best = max([own.value for own in found] + [0.0] * (gap is not None))
    rivals = [k for k, (value, _, low) in enumerate(found) if value + _DOUBT * (value - low) > best]
    cost = sum(
        core.shape[1] * (core.shape[2] + 20) ** 2 for k in rivals for core in patches[k].cores
    )
    width = min(max(_WORK // (cost + 1), _NARROWEST), _WIDEST)
    for k, wide in zip(
        rivals, parallel_map(lambda k: beam_maximum(patches[k].cores, width), rivals), strict=True
    ):
        found[k] = max(found[k], wide, key=lambda own: own.value)
    k = max(range(len(found)), key=lambda k: found[k].value, default=0)
    if gap is not None and (not found or found[k].value < 0):
        return coding_of(grid).origin(gap)
    chain = chain_of(grid, patches[k].projector)
    return chain.codes(found[k].indices) + chain.coding.origin(patches[k].projector)


def _gap(grid: DigitGrid, projectors: Sequence[Projector]) -> Projector | None:
    """A region that no patch meets, if there is one."""

    def is_covered(region: Projector, inside: Sequence[Projector]) -> bool:
        counts = (math.prod(grid.radix(d) for d in own if d not in region) for own in inside)
        return sum(Fraction(1, count) for count in counts) == 1

    region = Projector()
    if is_covered(region, projectors):
        return None
    while projectors:
        digit = next(digit for digit in projectors[0] if digit not in region)
        parts = split(grid, region, [digit])
        both = ((part, [own for own in projectors if compatible(own, part)]) for part in parts)
        region, projectors = next(pair for pair in both if not is_covered(*pair))
    return region


def feature_points(source: PatchedTT) -> Codes:
    """The pivots of each patch, and its first and last point."""
    coding = coding_of(source.grid)
    parts = [coding.origin({})]
    for projector, cores in factor_out_scale(source.grid, in_numpy(source).patches)[0]:
        chain = chain_of(source.grid, projector)
        corners = (np.array(chain.dims)[:, None] - 1) * np.arange(2)
        parts.append(
            chain.codes(np.hstack([train_pivots(cores), corners])) + coding.origin(projector)
        )
    codes = np.hstack(parts)
    return codes[:, first_occurrences(codes)]


def extreme_points(source: PatchedTT) -> Codes:
    """Where quick searches find each patch highest and lowest. A complex one has no such points."""
    coding = coding_of(source.grid)
    parts = [coding.origin({})[:, :0]]
    if source.dtype.kind != "c":
        for projector, cores in factor_out_scale(source.grid, in_numpy(source).patches)[0]:
            indices = np.hstack([beam_maximum(scaled(cores, sign)).indices for sign in (1, -1)])
            parts.append(chain_of(source.grid, projector).codes(indices) + coding.origin(projector))
    return np.hstack(parts)


def features_within(source: PatchedTT, fixed: Mapping[Digit, int]) -> Codes:
    """The `feature_points` of a slice."""
    inside = (patch for patch in source.readable if compatible(patch.projector, fixed))
    return feature_points(
        with_patches(source, [restrict(source.grid, patch, fixed) for patch in inside])
    )
