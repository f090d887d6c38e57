"""Sums, compression and changes of layout: operations whose result is a sum of known trains."""

import math
import time
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._budget.merge import MergeRule, merge
from .._budget.svd import BySvd
from .._budget.target import Result, Target
from .._budget.total import approximate
from .._budget.work import Terms, Values
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, overlay
from .._patches.contents import Contents, exact
from .._patches.move import move
from .._patches.norms import gross_norm, total_norm
from .._patches.patch import Patch, restrict
from .._patches.values import reorder_digits, sum_over
from .._train.backend import Array, eps_of
from .._train.cores import real_part, scaled
from .._train.rounding import NOISE_IN_EPS
from .operands import finished, on_joint_grid

# What swapping digits may spend of the budget; the truncation afterwards gets the rest.
_SWAP_SHARE = 0.4


def add(first: Contents, second: Contents, target: Target) -> Contents:
    start = time.perf_counter()
    first, second = on_joint_grid([first, second])
    result = _add_up(first.grid, [*first.patches, *second.patches], target)
    return finished(first, result, [first, second], start, rtol=target.rtol)


def _add_up(grid: DigitGrid, terms: Sequence[Patch], target: Target) -> Result:
    """Disjoint patches for a sum of terms that may overlap."""
    works = [
        Terms(grid, region, [restrict(grid, terms[member], region) for member in members])
        for region, members in overlay(grid, [term.projector for term in terms])
    ]
    return approximate(grid, works, target)


def total(source: Contents, names: Collection[str], target: Target, *, integrate: bool) -> Any:
    """The sum or the integral over some variables: contents, or a scalar if none is left."""
    start, grid = time.perf_counter(), source.grid
    terms = [sum_over(grid, patch, names, mean=integrate) for patch in source.patches]
    if integrate:  # A mean times a volume stays in range where a sum would overflow.
        volume = math.prod(grid.variables[name].extent for name in names)
        terms = [Patch(projector, scaled(cores, volume)) for projector, cores in terms]
    if len(names) == len(grid.names):
        return sum((term.cores[0][0, 0, 0] for term in terms), source.array(0)[()])
    rest = grid.without(names)
    result = _add_up(rest, terms, target)
    return finished(source, result, [source], start, grid=rest, form=source.form.as_state())


def compress(source: Contents, target: Target) -> Contents:
    """Truncate, and patch anew: from the whole grid in a given order, or else from the patches."""
    start, grid = time.perf_counter(), source.grid
    if source.patches and (target.order is not None or target.max_bond is None):
        works = [Terms(grid, Projector(), source.patches)]
    else:
        works = [Terms(grid, patch.projector, [patch]) for patch in source.patches]
    return finished(source, approximate(grid, works, target), [source], start, rtol=target.rtol)


def merge_where_smaller(source: Contents) -> Contents:
    start, norm = time.perf_counter(), total_norm(source.patches)
    rule = MergeRule(smaller=True)
    patches, error = merge(source.grid, source.patches, source.rtol * norm, rule, BySvd())
    return finished(source, Result(patches, error / (norm or 1.0)), [source], start)


def from_values(like: Contents, array: Array, target: Target) -> Contents:
    """Patches for an array of the grid's shape."""
    start, grid = time.perf_counter(), like.grid
    digits = [(name, k) for name, count in grid.counts.items() for k in range(count)]
    chain = [digit for site in grid.sites for digit in site]
    works = [Values(grid, Projector(), reorder_digits(grid, array, digits, chain))]
    return finished(like, approximate(grid, works, target), [], start)


def real(source: Contents, target: Target) -> Contents:
    """The real part, in a real type."""
    if source.dtype.kind != "c":
        return source
    start, grid = time.perf_counter(), source.grid
    works = []
    for patch in source.patches:
        noise = NOISE_IN_EPS * eps_of(patch.cores[0]) * gross_norm([patch])
        part = Patch(patch.projector, real_part(patch.cores))
        works.append(Terms(grid, patch.projector, [part], noise))
    result = approximate(grid, works, target)
    return finished(source, result, [source], start, dtype=np.finfo(source.dtype).dtype)


def relayout(source: Contents, grid: DigitGrid, target: Target) -> Contents:
    """The same function on a grid that differs only in its layout."""
    start, norm = time.perf_counter(), total_norm(source.patches)
    each = _SWAP_SHARE * target.rtol * norm / math.sqrt(len(source.patches) or 1)
    moved = [move(source.grid, patch, grid, each) for patch in source.patches]
    spent = math.hypot(*(error for _, error in moved)) / (norm or 1.0)
    result = compress(
        exact(source, [patch for patch, _ in moved], grid=grid),
        target._replace(rtol=max(target.rtol - spent, 0.0) / (1 + spent)),
    )
    error = spent + (1 + spent) * result.report.error
    return finished(source, Result(list(result.patches), error), [source], start, grid=grid)
