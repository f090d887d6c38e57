"""Whole patched trains from and to quimb. _quimb/convert.py converts a single patch."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .._budget.target import Target
from .._grid.digit_grid import DigitGrid, checked_name, subgrid
from .._grid.projector import Projector
from .._linalg.backend import backend_of, check_together, dtype_of
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, widen
from .._patches.patched_tt import PatchedTT, QuimbForm, check_disjoint, on_host
from .._quimb import convert
from .._tt.cores import zeros
from .exact import on_backend
from .linear import relayout


def from_train(tn: Any, grid: DigitGrid | None, rows: Collection[str] | None = None) -> PatchedTT:
    """A quimb object as one patch, on a `grid` or on its default one. An MPO may name `rows`."""
    grid, patch, form = convert.patch_from_quimb(tn, grid, rows)
    return PatchedTT(grid, [patch], dtype_of(patch.cores[0]), backend_of(patch.cores[0]), form=form)


def from_tagged(trains: Iterable[Any], grid: DigitGrid) -> PatchedTT:
    """The sum of quimb `trains` whose tags name disjoint regions of the `grid`."""
    read = [convert.patch_from_tagged(tn, grid) for tn in trains]
    if not read:
        return PatchedTT(grid, [], np.dtype(float))
    patches, forms = zip(*read, strict=True)
    if len({form.rows for form in forms}) > 1:
        raise ValueError("the patches must be all MPS, or all MPO with the same dimensions")
    check_together([patch.cores[0] for patch in patches], "the patches")
    dtype = np.result_type(*{dtype_of(patch.cores[0]) for patch in patches})
    result = PatchedTT(grid, patches, dtype, backend_of(patches[0].cores[0]), form=forms[0])
    check_disjoint(result)
    return result


def as_operand(tn: Any, partner: PatchedTT, grids: Sequence[DigitGrid]) -> PatchedTT:
    """A quimb object on the first of the `grids` that fits its sites, beside a `partner`.

    If none does, it keeps its default grid only if the partner shares a name with that. Otherwise
    it would broadcast against the partner instead of lining up with it.
    """
    plain = from_train(tn, None)
    fitting = (grid for grid in grids if grid.site_dims == plain.grid.site_dims)
    shares_a_name = set(plain.grid.names) & set(partner.grid.names)
    grid = next(fitting, None if shares_a_name else grids[0])  # A misfit raises below.
    return beside(plain if grid is None else from_train(tn, grid, partner.form.rows), partner)


def beside(operand: PatchedTT, partner: PatchedTT) -> PatchedTT:
    """The `operand` on the backend and the device of its `partner`."""
    device = partner.host.device if partner.host else partner.device
    return on_host(on_backend(operand, partner.shown_backend, device))


def to_train(source: PatchedTT, grid: DigitGrid, form: QuimbForm, target: Target | None) -> Any:
    """The sum of the patches as one quimb object with the sites of `grid`.

    With no `target` there must be at most one patch, which is not truncated.
    """
    if target is None:
        patches: Sequence[Patch] = relayout_patches(
            source.grid, source.readable, grid, pointwise=source.pointwise
        )
    else:
        joined = relayout(source, grid, target)
        if joined.failure:  # It has no limit but the memory.
            raise MemoryError(f"cannot join the patches into one train: {joined.failure}")
        patches = joined.patches
    empty = Patch(Projector(), [source.array(core) for core in zeros(grid.site_dims)])
    whole = widen(grid, patches[0], Projector()) if patches else empty
    return convert.patch_to_quimb(grid, whole, form, source.shown, shared=False)


def operator_grid(grid: DigitGrid, rows: Sequence[str], columns: Sequence[str]) -> DigitGrid:
    """The layout of an MPO, in which each site has digits of the `rows` and then of the `columns`.

    If no site has both yet, the k-th site of the rows is joined to that of the columns.
    """
    names = [checked_name(name, grid.names, "to_mpo") for name in (*rows, *columns)]
    if sorted(names) != sorted(grid.names) or not rows or not columns:
        raise ValueError(f"rows and cols must together name each of {grid.names} once")
    sites = grid.sites
    if not any(len({name in rows for name, _ in site}) == 2 for site in sites):
        sides = itertools.zip_longest(subgrid(grid, rows).sites, subgrid(grid, columns).sites)
        sites = tuple((upper or ()) + (lower or ()) for upper, lower in sides)
    sites = tuple(tuple(sorted(site, key=lambda d: names.index(d[0]))) for site in sites)
    return grid.with_sites(sites)
