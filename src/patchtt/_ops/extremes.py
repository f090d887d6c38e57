"""Where a patched train is highest, and which points lie on its features.

The operation "extremum" compares every point of a small grid. On a large one, a narrow beam search
runs on each patch, and a wide one on those that may still hold the highest value. The second half
of the file collects the pivots of the trains, which guide the sampling of other operations.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from .._grid.chain import Indices, chain_of
from .._grid.codes import Codes, coding_of, first_occurrences
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, compatible, split
from .._linalg.norms import LARGEST
from .._patches.patch import Patch
from .._patches.patched_tt import PatchedTT, dense_values, values_at, with_patches
from .._search.beam import beam_maximum
from .._tci.tci import LARGEST_DENSE
from .._tt.cores import real_part, scaled
from .._tt.index_sets import train_pivots
from .._util.routes import Route, take_cheapest_route
from .._util.threads import parallel_map
from .exact import in_numpy, patches_within, rescaled_in_numpy
from .operands import NEARLY_EXACT

_WIDE_SEARCH_WORK = 5 * 10**9  # The multiplications of all wide searches together.
_NARROW_SHORTFALL = 0.25  # A narrow search may miss a patch's top by this share of its range.


def highest_point(source: PatchedTT, sign: int) -> Codes:
    """The point at which `sign` times the `source` is highest."""
    if source.dtype.kind == "c":
        raise TypeError("complex values have no order: use abs(F), F.real or F.imag")
    signed = rescaled_in_numpy(source)
    signed = with_patches(signed, [Patch(p, scaled(cores, sign)) for p, cores in signed.patches])
    is_small = math.prod(source.grid.shape) <= LARGEST_DENSE
    routes = [
        Route("every_point", lambda: _by_every_point(signed), 0 if is_small else math.inf),
        Route("beam_search", lambda: _by_beam_search(signed.grid, signed.patches)),
    ]
    return take_cheapest_route("extremum", routes)


def check_positive(source: PatchedTT, what: str) -> None:
    """Raise a `ValueError` that names `what` if the real part is negative beyond its error."""
    plain = in_numpy(source)
    if plain.dtype.kind == "c":
        real = [Patch(region, real_part(cores)) for region, cores in plain.patches]
        plain = with_patches(plain, real, dtype=np.dtype(float))
    lowest = highest_point(plain, -1)
    value = float(values_at(plain, lowest, ()))
    if value < -max(source.known_error, NEARLY_EXACT) * source.sizes.norms[LARGEST]:
        place = coding_of(source.grid).describe(lowest)
        raise ValueError(f"{what} must be positive, but it is {value:.3g} at {place}")


def _by_every_point(source: PatchedTT) -> Codes:
    positions = np.unravel_index([dense_values(source).argmax()], source.grid.shape)
    return coding_of(source.grid).at(positions)


def _by_beam_search(grid: DigitGrid, patches: Sequence[Patch]) -> Codes:
    """The highest point that is found in any patch, or one between them if all are negative."""
    found = parallel_map(lambda patch: beam_maximum(patch.cores), patches)
    gap = _uncovered_region(grid, [patch.projector for patch in patches])
    floor = -math.inf if gap is None else 0.0
    best = max([floor, *(top.value for top in found)])
    hopes = [top.value + _NARROW_SHORTFALL * (top.value - top.lowest) for top in found]
    rivals = [k for k, hope in enumerate(hopes) if hope > best]
    cores = [core for k in rivals for core in patches[k].cores]
    work_per_prefix = sum(core.shape[1] * (core.shape[2] + 20) ** 2 for core in cores)
    # Whatever the work, the beam is wider than a narrow one, and its memory is bounded.
    width = min(max(_WIDE_SEARCH_WORK // (work_per_prefix + 1), 2**6), 2**15)
    wide = parallel_map(lambda k: beam_maximum(patches[k].cores, width), rivals)
    for k, top in zip(rivals, wide, strict=True):
        if top.value > found[k].value:
            found[k] = top
    if gap is not None and all(top.value < 0 for top in found):
        return coding_of(grid).origin(gap)
    k = max(range(len(found)), key=lambda k: found[k].value)
    return _codes(grid, patches[k].projector, found[k].indices)


def _uncovered_region(grid: DigitGrid, projectors: Sequence[Projector]) -> Projector | None:
    """A region that meets none of some disjoint `projectors`, found by bisection on volumes."""

    def is_covered(region: Projector, meeting: Sequence[Projector]) -> bool:
        counts = (math.prod(grid.radix(d) for d in p if d not in region) for p in meeting)
        return sum(Fraction(1, count) for count in counts) == 1

    region = Projector()
    if is_covered(region, projectors):
        return None
    while projectors:
        digit = next(digit for digit in projectors[0] if digit not in region)
        for part in split(grid, region, [digit]):
            meeting = [projector for projector in projectors if compatible(projector, part)]
            if not is_covered(part, meeting):
                break
        region, projectors = part, meeting
    return region


def _codes(grid: DigitGrid, region: Projector, indices: Indices) -> Codes:
    """The points that have the multi-indices `indices` in a region."""
    return chain_of(grid, region).codes(indices) + coding_of(grid).origin(region)


def feature_points(source: PatchedTT) -> Codes:
    """The pivots of each patch, which touch all its features, and its first and last point."""
    parts = [coding_of(source.grid).origin({})]
    for projector, cores in rescaled_in_numpy(source).patches:
        corners = np.array([[0, core.shape[1] - 1] for core in cores])
        parts.append(_codes(source.grid, projector, np.hstack([train_pivots(cores), corners])))
    codes = np.hstack(parts)
    return codes[:, first_occurrences(codes)]


def features_within(source: PatchedTT, fixed: Mapping[Digit, int]) -> Codes:
    """The `feature_points` of the slice in which some digits have the values `fixed`."""
    return feature_points(with_patches(source, patches_within(source, fixed)))


def extreme_points(source: PatchedTT) -> Codes:
    """Where narrow searches find each patch highest and lowest. Empty for complex values."""
    parts = [coding_of(source.grid).origin({})[:, :0]]
    if source.dtype.kind != "c":
        for projector, cores in rescaled_in_numpy(source).patches:
            indices = np.hstack([beam_maximum(scaled(cores, sign)).indices for sign in (1, -1)])
            parts.append(_codes(source.grid, projector, indices))
    return np.hstack(parts)
