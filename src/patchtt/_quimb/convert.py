"""Patches as quimb's MPS and MPO, and back.

A patch becomes a train on all sites of the grid, with the paper's projection tensors on the digits
that it fixes. Tags such as ``PATCH:x[0]=1`` record its projector. `patch_to_quimb` makes such a
train, `patch_from_quimb` takes any train as a patch on the whole grid, and `patch_from_tagged`
recovers a tagged patch.

quimb is imported only when it is first needed, since that takes longer than most of our calls.
"""

import itertools
import math
import re
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from .._grid.digit_grid import Digit, DigitGrid, checked_digit
from .._grid.projector import Projector
from .._grid.variables import Integers, prime_factors
from .._linalg import backend
from .._linalg.backend import Array
from .._patches.patch import Patch, restrict, widen
from .._patches.patched_tt import QuimbForm, names_for, rows_first
from .._tt.cores import Cores, add
from .._tt.reorder import permute_within
from .._tt.rounding import WORST_ROUNDING_IN_EPS, norm
from .._util.interrupts import imported

_TAG_PREFIX = "PATCH:"
_TAG = re.compile(_TAG_PREFIX + r"(.+)\[(\d+)\]=(\d+)", re.DOTALL)


def quimb(name: str = "tensor") -> Any:
    """The module ``quimb.<name>``."""
    return imported(f"quimb.{name}")


def is_train(value: Any) -> bool:
    """Whether `value` is an MPS or MPO of quimb's. Finding out does not import quimb."""
    qtn = sys.modules.get("quimb.tensor")  # Whoever holds one has imported it.
    return qtn is not None and isinstance(value, qtn.MatrixProductState | qtn.MatrixProductOperator)


def patch_to_quimb(
    grid: DigitGrid,
    patch: Patch,
    form: QuimbForm,
    shown: Callable[[Array], Array],
    *,
    shared: bool = True,
) -> Any:
    """A full-length MPS or MPO that is zero outside the patch and tagged with its projector.

    `form` says which of the two, and names the indices. `shown` converts an array to the backend
    that the user is to see. quimb gets read-only views of the cores if they are `shared`, and
    copies otherwise.
    """
    arrays = []
    for core, digits in zip(widen(grid, patch, Projector()).cores, grid.sites, strict=True):
        array = core
        if (rows := form.rows) is not None:  # The axes become (left, row, column, right).
            array = permute_within(core, list(map(grid.radix, digits)), rows_first(digits, rows))
            upper = math.prod(grid.radix(digit) for digit in digits if digit[0] in rows)
            array = array.reshape(core.shape[0], upper, -1, core.shape[2])
        if isinstance(array, np.ndarray):
            array = array.view() if shared else array.copy()
            array.flags.writeable = not shared
        elif backend.backend_of(array) == "torch":
            array = array.clone()  # A tensor cannot be made read-only.
        arrays.append(array)
    tn = from_arrays(arrays, form.index_ids, form.site_tag_id)
    tn.apply_to_arrays(shown)
    for site, digits in enumerate(grid.sites):
        for name, number in (digit for digit in digits if digit in patch.projector):
            tn[site].add_tag(f"{_TAG_PREFIX}{name}[{number}]={patch.projector[name, number]}")
    return tn


def from_arrays(
    arrays: Sequence[Array], ids: Sequence[str] = ("k{}", "b{}"), site_tag_id: str = "I{}"
) -> Any:
    """An MPS or MPO from arrays with the axes (left, site, right) or (left, row, column, right).

    `ids` are the formats of the names of the site indices, or of the row and the column indices.
    """
    is_state = arrays[0].ndim == 3
    arrays = [backend.transpose(array, (0, 2, 1) if is_state else (0, 3, 1, 2)) for array in arrays]
    # An end keeps no axis for its missing bond; quimb would take the chain to be cyclic.
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    if is_state:
        return quimb().MatrixProductState(arrays, site_ind_id=ids[0], site_tag_id=site_tag_id)
    return quimb().MatrixProductOperator(
        arrays, upper_ind_id=ids[0], lower_ind_id=ids[1], site_tag_id=site_tag_id
    )


def patch_from_quimb(
    tn: Any, grid: DigitGrid | None, rows: Collection[str] | None = None
) -> tuple[DigitGrid, Patch, QuimbForm]:
    """A copy of an MPS or MPO as one patch over the whole grid, whatever its tags.

    Without a `grid`, one of integer variables is made to fit. Returns the grid, the patch, and the
    form in which `patch_to_quimb` gives the train back. An MPO's upper indices hold the variables
    `rows`, or else the one that is named as their index id is, or else the leading digits of each
    site.
    """
    ids = _index_ids(tn)
    arrays = site_arrays(tn)
    shapes = [tuple(array.shape[1:-1]) for array in arrays]
    if grid is None:
        grid = _grid_for(shapes, ids)
    dims = tuple(map(math.prod, shapes))
    if dims != grid.site_dims:
        raise ValueError(
            f"the {type(tn).__name__} has the site dimensions {dims}, "
            f"but the grid has {grid.site_dims}"
        )
    cores = [array.reshape(len(array), -1, array.shape[-1]) for array in arrays]
    if len(ids) == 1:
        return grid, Patch(Projector(), cores), QuimbForm(ids, tn.site_tag_id)

    if rows is None and set(names_for(ids)) == set(grid.names):
        rows = names_for(ids)[:1]
    # Each site of an MPO has its row digits first. Put them back in the grid's order.
    orders = [rows_first(digits, rows or ()) for digits in grid.sites]
    sites = [[digits[k] for k in order] for digits, order in zip(grid.sites, orders, strict=True)]
    form = QuimbForm(ids, tn.site_tag_id, _row_variables(grid, sites, shapes))
    cores = [
        permute_within(core, list(map(grid.radix, digits)), np.argsort(order).tolist())
        for core, digits, order in zip(cores, sites, orders, strict=True)
    ]
    return grid, Patch(Projector(), cores), form


def _index_ids(tn: Any) -> tuple[str, ...]:
    """The formats of a train's site indices: one for an MPS, and two for an MPO."""
    if not is_train(tn):
        raise TypeError(
            f"expected a quimb MatrixProductState or MatrixProductOperator, got {type(tn).__name__}"
        )
    is_state = isinstance(tn, quimb().MatrixProductState)
    return (tn.site_ind_id,) if is_state else (tn.upper_ind_id, tn.lower_ind_id)


def site_arrays(tn: Any) -> list[Array]:
    """Copies of a train's tensors, with the axes that `from_arrays` takes.

    Axes are found by the names of their indices, since quimb keeps them in any order. The power of
    ten that quimb holds apart is multiplied in.
    """
    ids = _index_ids(tn)
    sites = list(tn.gen_sites_present())
    tensors = [tn[tn.site_tag(site)] for site in sites]
    if tn.num_tensors != len(sites) or not all(isinstance(t, quimb().Tensor) for t in tensors):
        raise ValueError("each site must hold exactly one tensor: contract or compress them first")
    if len(sites) != tn.L:
        raise ValueError(
            f"only {len(sites)} of the {tn.L} sites are present: fill the others first"
        )
    backend.check_together([tensor.data for tensor in tensors], "the tensors")
    bonds = bond_indices(tensors)
    arrays = []
    for site, tensor in enumerate(tensors):
        groups = [bonds[site], *([id_.format(site)] for id_ in ids), bonds[site + 1]]
        inds = [ind for group in groups for ind in group]
        if sorted(inds) != sorted(tensor.inds):
            if site == 0 and len(sites) > 2 and set(tensor.inds) & set(tensors[-1].inds):
                raise ValueError(
                    "cyclic chains are not supported: the first and last sites share a bond"
                )
            raise ValueError(
                f"site {site} has the indices {tensor.inds}, but an open chain needs {inds}"
            )
        if backend.backend_of(tensor.data) == "numpy" and not np.isfinite(tensor.data).all():
            raise ValueError(f"site {site} holds NaN or infinite entries")
        shape = [math.prod(map(tensor.ind_size, group)) for group in groups]
        arrays.append(tensor.transpose(*inds).data.reshape(shape))
    dtype = backend.storage_dtype(np.result_type(*map(backend.dtype_of, arrays)))
    # The exponent is shared out, so that no core overflows. The product is also the copy.
    factor = 10.0 ** (float(tn.exponent) / len(arrays))
    return [backend.cast(array, dtype) * factor for array in arrays]


def bond_indices(tensors: Sequence[Any]) -> list[list[str]]:
    """The names of the indices on each bond of a row of quimb tensors, with none at both ends."""
    shared = ([ind for ind in a.inds if ind in b.inds] for a, b in itertools.pairwise(tensors))
    return [[], *shared, []]


def _grid_for(shapes: Sequence[tuple[int, ...]], ids: tuple[str, ...]) -> DigitGrid:
    """One integer variable per index id, with the prime factors of each site as its digits."""
    names = names_for(ids)
    radices: dict[str, list[int]] = {name: [] for name in names}
    sites = []
    for shape in shapes:
        site = []
        for name, dim in zip(names, shape, strict=True):
            for factor in prime_factors(dim):
                site.append((name, len(radices[name])))
                radices[name].append(factor)
        sites.append(tuple(site))
    return DigitGrid([Integers(name, tuple(radices[name])) for name in names], tuple(sites))


def _row_variables(
    grid: DigitGrid, sites: Sequence[Sequence[Digit]], shapes: Sequence[tuple[int, ...]]
) -> frozenset[str]:
    """The variables on an MPO's upper indices, which take the leading digits of each site."""
    rows, columns = set(), set()
    for site, (digits, (upper, lower)) in enumerate(zip(sites, shapes, strict=True)):
        size = 1
        for digit in (digit for digit in digits if grid.radix(digit) > 1):
            if size < upper:
                rows.add(digit[0])
                size *= grid.radix(digit)
            else:
                columns.add(digit[0])
        if size != upper or rows & columns:
            raise ValueError(
                f"site {site} of the MPO is {upper} x {lower}, which does not divide the digits "
                f"{digits} into those of row variables followed by those of column variables"
            )
    return frozenset(rows)


def patch_from_tagged(tn: Any, grid: DigitGrid) -> tuple[Patch, QuimbForm]:
    """A copy of a tagged MPS or MPO as the patch that its tags describe."""
    _, whole, form = patch_from_quimb(tn, grid)
    patch = restrict(grid, whole, _tagged_digits(tn, grid))
    if _leaks(whole.cores, widen(grid, patch, Projector()).cores, grid, patch.projector):
        raise ValueError(
            f"the tags say {dict(patch.projector)}, but the tensors are not zero outside that "
            "region. quimb's arithmetic keeps stale tags; from_quimb ignores them"
        )
    return patch, form


def _tagged_digits(tn: Any, grid: DigitGrid) -> dict[Digit, int]:
    """The digits that a train's tags fix, with their values."""
    fixed: dict[Digit, int] = {}
    for tag in (tag for tag in tn.tags if str(tag).startswith(_TAG_PREFIX)):
        match = _TAG.fullmatch(tag)
        if match is None:
            raise ValueError(f"cannot read the tag {tag!r}: the form is '{_TAG_PREFIX}x[0]=1'")
        digit = checked_digit((match[1], match[2]), grid.counts, f"the tag {tag!r}")
        value = int(match[3])
        if value >= grid.radix(digit):
            raise ValueError(f"the tag {tag!r} is out of range 0..{grid.radix(digit) - 1}")
        if fixed.setdefault(digit, value) != value:
            raise ValueError(f"the tags give the digit {digit} two values")
    return fixed


def _leaks(whole: Cores, inside: Cores, grid: DigitGrid, projector: Projector) -> bool:
    """Whether a train differs from its part `inside` the projector by more than rounding."""
    exact_zeros = True  # As in a train straight from `patch_to_quimb`, which needs no norms.
    for core, digits in zip(whole, grid.sites, strict=True):
        where = (slice(None), *(projector.get(digit, slice(None)) for digit in digits))
        part = core.reshape(len(core), *map(grid.radix, digits), -1)[where]
        exact_zeros &= bool((part != 0).sum() == (core != 0).sum())
    if exact_zeros:
        return False
    outside = norm(add([whole, [-inside[0], *inside[1:]]]))
    # quimb's compression leaves rounding errors outside the region, where it had exact zeros.
    return outside > WORST_ROUNDING_IN_EPS * backend.eps_of(whole[0]) * norm(whole)
