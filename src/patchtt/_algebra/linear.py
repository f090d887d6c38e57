"""Sums, compression and changes of layout: operations whose result is a sum of known trains."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._budget.capped import capped
from .._budget.merge import MergeRule, merge
from .._budget.pivots import weight_of
from .._budget.target import Result, Target
from .._budget.total import approximate, approximate_overlay
from .._budget.work import Terms, Values
from .._grid.digits import DigitGrid
from .._grid.order import Order
from .._grid.projector import Projector, share
from .._patches.contents import Contents, exact
from .._patches.dense import reorder_digits
from .._patches.move import move, move_all
from .._patches.norms import gross_norm
from .._patches.patch import Patch, restrict
from .._patches.scale import normalised, rescaled
from .._train.backend import Array, detached, eps_of
from .._train.cores import Cores, real_part, scaled
from .._train.rounding import NOISE_IN_EPS
from .._train.scale import reach_of
from .care import padded, with_care, with_rows
from .operands import at_scale, finished, on_joint_grid, zero_is_plain

# What swapping digits may spend of the budget; the truncation afterwards gets the rest.
_SWAP_SHARE = 0.4


def add(first: Contents, second: Contents, target: Target) -> Contents:
    start = time.perf_counter()
    both = padded(on_joint_grid([first, second], target), [first, second])
    (first, second), target = with_care(both, target, compress)
    terms = [*first.patches, *second.patches]
    if not target.tracked:
        others = {patch.projector: patch for patch in second.patches}
        gone = {
            p for p, cores in first.patches if p in others and _opposite(cores, others[p].cores)
        }
        terms = [term for term in terms if term.projector not in gone]
    result = add_up(first.grid, terms, target, first.dtype)
    return with_rows(finished(first, result, [first, second], target, start, rtol=target.rtol))


def _opposite(first: Cores, second: Cores) -> bool:
    """Whether two trains cancel exactly, as in ``F - F``."""
    pairs = zip(scaled(first, -1), second, strict=True)
    return all(a is b or (a.shape == b.shape and bool((a == b).all())) for a, b in pairs)


def add_up(
    grid: DigitGrid,
    terms: Sequence[Patch],
    target: Target,
    dtype: np.dtype[Any],
    noises: Sequence[float] | None = None,
) -> Result:
    """Disjoint patches for a sum of terms that may overlap. `noises` are relative to each term."""
    terms, exponent = normalised(grid, terms)
    sizes = [
        own and own * gross_norm([t])
        for own, t in zip(noises or [0.0] * len(terms), terms, strict=True)
    ]

    def work_on(region: Projector, members: Sequence[int]) -> Terms:
        parts = (
            share(grid, region) / share(grid, terms[k].projector) if sizes[k] else 0
            for k in members
        )
        noise = math.hypot(*(sizes[k] * part**0.5 for k, part in zip(members, parts, strict=True)))
        return Terms(grid, region, [restrict(grid, terms[k], region) for k in members], noise)

    result = approximate_overlay(grid, (term.projector for term in terms), work_on, target)
    return at_scale(result, exponent, dtype)


def compress(source: Contents, target: Target) -> Contents:
    """Truncate, and patch anew: from the whole grid in a given order, or else from the patches."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = normalised(grid, source.patches)
    if patches and (target.order is not None or target.max_bond is None):
        works = [Terms(grid, Projector(), patches)]
    else:
        works = [Terms(grid, patch.projector, [patch]) for patch in patches]
    result = at_scale(approximate(grid, works, target), exponent, source.dtype)
    return finished(source, result, [source], target, start, rtol=target.rtol)


def truncate(source: Contents, bond: int, target: Target) -> Contents:
    """Cut the bonds of each patch. Its error was asked for, so it is no cause for doubt."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = normalised(grid, source.patches)
    cutting = capped(bond, pointwise=target.pointwise)
    target = target._replace(max_bond=bond, order=Order(grid.sites), truncation=cutting)
    result = approximate(grid, [Terms(grid, patch.projector, [patch]) for patch in patches], target)
    result = at_scale(result, exponent, source.dtype)
    return finished(source, result, [source], target, start, doubt=None)


def merge_where_smaller(source: Contents, target: Target) -> Contents:
    if target.tracked:  # A merge would truncate.
        return exact(source, source.patches, pointwise=target.pointwise)
    start, grid, truncation = time.perf_counter(), source.grid, target.truncation
    patches, exponent = normalised(grid, source.patches)
    size = truncation.together(truncation.size_of(grid, patch) for patch in patches)
    allowed = target.rtol * truncation.slack * size
    patches, error = merge(grid, patches, allowed, MergeRule(smaller=True), truncation)
    result = at_scale(Result(patches, truncation.relative(error, size)), exponent, source.dtype)
    return finished(source, result, [source], target, start)


def from_values(like: Contents, array: Array, target: Target) -> Contents:
    """Patches for an array of the grid's shape."""
    start, grid = time.perf_counter(), like.grid
    digits = [(name, k) for name, count in grid.counts.items() for k in range(count)]
    chain = [digit for site in grid.sites for digit in site]
    exponent = math.frexp(float(abs(detached(array)).max()))[1]
    exponent = exponent // 2 * 2 if abs(exponent) > reach_of(array) // 2 else 0
    if exponent:  # In two steps, since the factor itself may be out of range.
        array = array * 2.0 ** (-exponent // 2) * 2.0 ** (-exponent // 2)
    if target.max_bond == "auto":  # Each split will have paid, so no merge is worth a try.
        target = target._replace(order=target.order or Order(grid.sites))
    works = [Values(grid, Projector(), reorder_digits(grid, array, digits, chain))]
    result = at_scale(approximate(grid, works, target), exponent, like.dtype)
    return finished(like, result, [], target, start)


def real(source: Contents, target: Target) -> Contents:
    """The real part, in a real type."""
    if source.dtype.kind != "c":
        return source
    start, grid, dtype = time.perf_counter(), source.grid, np.finfo(source.dtype).dtype
    (patches, exponent), works = normalised(grid, source.patches), []
    for patch in patches:
        is_seen = target.pointwise or target.tracked
        noise = 0.0 if is_seen else NOISE_IN_EPS * eps_of(patch.cores[0]) * gross_norm([patch])
        part = Patch(patch.projector, real_part(patch.cores))
        works.append(Terms(grid, patch.projector, [part], noise))
    result = at_scale(approximate(grid, works, target), exponent, dtype)
    return zero_is_plain(finished(source, result, [source], target, start, dtype=dtype))


def relayout(source: Contents, grid: DigitGrid, target: Target) -> Contents:
    """The same function on a grid that differs only in its layout."""
    start, truncation, spent = time.perf_counter(), target.truncation, 0.0
    patches, exponent = normalised(grid, source.patches)
    if target.tracked or grid.sites == source.grid.sites:
        patches = move_all(source.grid, patches, grid, pointwise=target.pointwise)
    else:
        size = truncation.together(truncation.size_of(source.grid, patch) for patch in patches)
        each = (
            _SWAP_SHARE
            * target.rtol
            * truncation.slack
            * size
            / truncation.growth(len(patches) or 1)
        )
        weights = [
            weight_of(grid, patch.projector) if target.pointwise else 1.0 for patch in patches
        ]
        moved = [
            move(source.grid, p, grid, each / w) for p, w in zip(patches, weights, strict=True)
        ]
        errors = (weight * error for (_, error), weight in zip(moved, weights, strict=True))
        patches, spent = (
            [patch for patch, _ in moved],
            truncation.relative(truncation.together(errors), size),
        )
    rest = target._replace(rtol=max(target.rtol - spent, 0.0) / (1 + spent))
    result = compress(exact(source, rescaled(patches, exponent, source.dtype), grid=grid), rest)
    error = spent + (1 + spent) * result.report.error
    outcome = Result(result.patches, error, result.failure)
    return finished(source, outcome, [source], target, start, grid=grid)
