"""Patches as quimb objects, and back. Every workaround for quimb's conventions is here."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ._grid.grid import Grid
from ._grid.layout import Digit, checked_digit
from ._grid.projector import Projector
from ._grid.variable import Integers, prime_factors
from ._patching.patch import Patch, restrict, widen
from ._train.cores import Array, Cores, add
from ._train.rounding import norm

_TAG_PREFIX = "PATCH:"
_TAG = re.compile(_TAG_PREFIX + r"(.+)\[(\d+)\]=(\d+)", re.DOTALL)
# quimb's compression leaves rounding errors outside a patch's region, where it had exact zeros.
_LEAK_IN_EPS = 1000


@dataclass(frozen=True)
class Form:
    """How patches appear to quimb: as states, or as operators if `rows` is given."""

    #: The ids of the site indices, or of the upper and the lower indices.
    index_ids: tuple[str, ...] = ("k{}",)
    site_tag_id: str = "I{}"
    #: The variables on an operator's upper indices.
    rows: frozenset[str] | None = None


def is_train(value: Any) -> bool:
    return isinstance(value, qtn.MatrixProductState | qtn.MatrixProductOperator)


def write(grid: Grid, patch: Patch, form: Form, *, shared: bool = True) -> Any:
    """A full-length MPS or MPO that is zero outside the patch and tagged with its projector.

    If the cores are `shared` with a collection, quimb gets read-only views of them.
    """
    arrays = []
    for core, digits in zip(widen(grid, patch, Projector()).cores, grid._sites, strict=True):
        array = core.view() if form.rows is None else _rows_and_columns(grid, core, digits, form)
        array.flags.writeable = not shared
        arrays.append(np.moveaxis(array, -1, 1))  # quimb's order is (left, right, physical).
    # An end keeps no axis for its missing bond; quimb would take the chain to be cyclic.
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    if form.rows is None:
        tn = qtn.MatrixProductState(
            arrays, site_ind_id=form.index_ids[0], site_tag_id=form.site_tag_id
        )
    else:
        upper, lower = form.index_ids
        tn = qtn.MatrixProductOperator(
            arrays, upper_ind_id=upper, lower_ind_id=lower, site_tag_id=form.site_tag_id
        )
    for site, digits in enumerate(grid._sites):
        for name, number in (digit for digit in digits if digit in patch.projector):
            tn[site].add_tag(f"{_TAG_PREFIX}{name}[{number}]={patch.projector[name, number]}")
    return tn


def _rows_and_columns(grid: Grid, core: Array, digits: Sequence[Digit], form: Form) -> Array:
    """Split a core's site index: the axes become (left, row, column, right)."""
    is_row = [form.rows is not None and digit[0] in form.rows for digit in digits]
    radices = [grid._radix(digit) for digit in digits]
    order = sorted(range(len(digits)), key=lambda k: not is_row[k])
    left, _, right = core.shape
    core = core.reshape(left, *radices, right).transpose(0, *(k + 1 for k in order), -1)
    return core.reshape(left, math.prod(itertools.compress(radices, is_row)), -1, right)


def read(tn: Any, grid: Grid | None) -> tuple[Grid, Patch, Form]:
    """A copy of an MPS or MPO as one patch over the whole grid, whatever its tags."""
    if not is_train(tn):
        raise TypeError(
            f"expected a quimb MatrixProductState or MatrixProductOperator, got {type(tn).__name__}"
        )
    is_state = isinstance(tn, qtn.MatrixProductState)
    ids = (tn.site_ind_id,) if is_state else (tn.upper_ind_id, tn.lower_ind_id)
    arrays = _site_arrays(tn, ids)
    shapes = [array.shape[1:-1] for array in arrays]
    if grid is None:
        grid = _grid_for(shapes, ids)
    dims = tuple(map(math.prod, shapes))
    if dims != grid.site_dims:
        raise ValueError(
            f"the {type(tn).__name__} has the site dimensions {dims}, "
            f"but the grid has {grid.site_dims}"
        )
    form = Form(ids, tn.site_tag_id, None if is_state else _row_variables(grid, shapes))
    cores = [array.reshape(len(array), -1, array.shape[-1]) for array in arrays]
    return grid, Patch(Projector(), tuple(cores)), form


def _site_arrays(tn: Any, ids: tuple[str, ...]) -> list[Array]:
    """Copies with axes (left, *physical, right), found by index name, with the exponent in them."""
    sites = list(tn.gen_sites_present())
    tensors = [tn[tn.site_tag(site)] for site in sites]
    if tn.num_tensors != len(sites) or not all(isinstance(t, qtn.Tensor) for t in tensors):
        raise ValueError("each site must hold exactly one tensor: contract or compress them first")
    if len(sites) != tn.L:
        raise ValueError(
            f"only {len(sites)} of the {tn.L} sites are present: fill the others first"
        )
    bonds = [[], *([i for i in a.inds if i in b.inds] for a, b in itertools.pairwise(tensors)), []]
    arrays = []
    for site, tensor in enumerate(tensors):
        groups = [bonds[site], *([id_.format(site)] for id_ in ids), bonds[site + 1]]
        inds = [ind for group in groups for ind in group]
        if sorted(inds) != sorted(tensor.inds):
            raise ValueError(
                "cyclic chains are not supported: the first and last sites share a bond"
                if site == 0 and len(sites) > 2 and set(tensor.inds) & set(tensors[-1].inds)
                else f"site {site} has the indices {tensor.inds}, but an open chain needs {inds}"
            )
        if not isinstance(tensor.data, np.ndarray):
            raise TypeError(f"site {site} holds a {type(tensor.data).__name__}, not a numpy array")
        if not np.isfinite(tensor.data).all():
            raise ValueError(f"site {site} holds NaN or infinite entries")
        shape = [math.prod(map(tensor.ind_size, group)) for group in groups]
        arrays.append(np.asarray(tensor.transpose(*inds).data).reshape(shape))
    dtype = np.result_type(*arrays)
    dtype = np.dtype(float) if dtype.kind not in "fc" else np.promote_types(dtype, np.float32)
    factor = 10.0 ** (float(tn.exponent) / len(arrays))  # Shared out, so that none overflows.
    return [
        np.array(array * factor if tn.exponent else array, dtype, order="C") for array in arrays
    ]


def _grid_for(shapes: Sequence[tuple[int, ...]], ids: tuple[str, ...]) -> Grid:
    """One integer variable per index id, with the prime factors of each site as its digits."""
    names = [id_.replace("{}", "") for id_ in ids]
    if not all(names) or len(set(names)) < len(names):
        names = ["k", "b"][: len(ids)]
    radices: dict[str, list[int]] = {name: [] for name in names}
    sites = []
    for shape in shapes:
        site = []
        for name, dim in zip(names, shape, strict=True):
            for factor in prime_factors(dim):
                site.append((name, len(radices[name])))
                radices[name].append(factor)
        sites.append(tuple(site))
    return Grid._from_parts([Integers(name, tuple(radices[name])) for name in names], tuple(sites))


def _row_variables(grid: Grid, shapes: Sequence[tuple[int, ...]]) -> frozenset[str]:
    """The variables on an MPO's upper indices, which take the leading digits of each site."""
    rows, columns = set(), set()
    for site, (digits, (upper, lower)) in enumerate(zip(grid._sites, shapes, strict=True)):
        size = 1
        for digit in (digit for digit in digits if grid._radix(digit) > 1):
            if size < upper:
                rows.add(digit[0])
                size *= grid._radix(digit)
            else:
                columns.add(digit[0])
        if size != upper or rows & columns:
            raise ValueError(
                f"site {site} of the MPO is {upper} x {lower}, which does not divide the digits "
                f"{digits} into those of row variables followed by those of column variables"
            )
    return frozenset(rows)


def read_tagged(tn: Any, grid: Grid) -> tuple[Patch, Form]:
    """A copy of a tagged MPS or MPO as the patch that its tags describe."""
    _, whole, form = read(tn, grid)
    patch = restrict(grid, whole, _tagged_digits(tn, grid))
    if _leaks(whole.cores, widen(grid, patch, Projector()).cores, grid, patch.projector):
        raise ValueError(
            f"the tags say {dict(patch.projector)}, but the tensors are not zero outside that "
            "region. quimb's arithmetic keeps stale tags; from_quimb ignores them"
        )
    return patch, form


def _tagged_digits(tn: Any, grid: Grid) -> dict[Digit, int]:
    fixed: dict[Digit, int] = {}
    for tag in (tag for tag in tn.tags if str(tag).startswith(_TAG_PREFIX)):
        match = _TAG.fullmatch(tag)
        if match is None:
            raise ValueError(f"cannot read the tag {tag!r}: the form is '{_TAG_PREFIX}x[0]=1'")
        digit = checked_digit((match[1], match[2]), grid._counts, f"the tag {tag!r}")
        value = int(match[3])
        if value >= grid._radix(digit):
            raise ValueError(f"the tag {tag!r} is out of range 0..{grid._radix(digit) - 1}")
        if fixed.setdefault(digit, value) != value:
            raise ValueError(f"the tags give the digit {digit} two values")
    return fixed


def _leaks(whole: Cores, inside: Cores, grid: Grid, projector: Projector) -> bool:
    """Whether a train differs from its part inside the projector by more than rounding."""
    exact_zeros = True
    for core, digits in zip(whole, grid._sites, strict=True):
        where = (slice(None), *(projector.get(digit, slice(None)) for digit in digits))
        part = core.reshape(len(core), *map(grid._radix, digits), -1)[where]
        exact_zeros &= bool(np.count_nonzero(part) == np.count_nonzero(core))
    if exact_zeros:
        return False
    outside = norm(add([whole, [-inside[0], *inside[1:]]]))
    return outside > _LEAK_IN_EPS * float(np.finfo(whole[0].dtype).eps) * norm(whole)
