"""Operations that change no bond: scalar factors, slices and new names."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.align import only
from .._grid.codes import coding_of, exact_array, flat_points
from .._grid.digits import DigitGrid
from .._grid.layout import Digit, checked_names
from .._grid.projector import Projector, compatible, without
from .._patches.contents import Contents, exact, values_at
from .._patches.patch import Patch, restrict
from .._patches.traced import is_traced
from .._train.backend import (
    Array,
    dtype_of,
    known_values,
)
from .._train.cores import Cores, scaled
from .._train.scale import reach_of, times_power


def map_cores(source: Contents, function: Callable[[Array], Array], **changes: Any) -> Contents:
    patches = [Patch(p, [function(core) for core in cores]) for p, cores in source.patches]
    return exact(source, patches, **changes)


def times(source: Contents, factor: Any) -> Contents:
    """The product with a scalar from `as_scalar`. Only a complex one changes the type."""
    is_number = isinstance(factor, complex | float | int)
    is_complex = isinstance(factor, complex) if is_number else dtype_of(factor).kind == "c"
    dtype = np.result_type(source.dtype, 1j) if is_complex else source.dtype
    patches = [] if is_number and factor == 0 else source.patches
    return exact(source, [Patch(p, _scaled(cores, factor)) for p, cores in patches], dtype=dtype)


def _scaled(cores: Cores, factor: Any) -> Cores:
    """The first core takes the factor, or all share it if that one would leave its range."""
    first = known_values(cores[0])
    size: Any = factor if isinstance(factor, complex | float | int) else known_values(factor)
    if first is not None and size is not None:
        own, power = (math.frexp(float(np.max(abs(part))))[1] for part in (first, size))
        if max(abs(own + power), abs(power)) > reach_of(cores[0]) // 2 and power != 1:
            half = 2.0 ** (-power // 2)
            return times_power(scaled(cores, factor * half * half), -2 * (-power // 2))
    return scaled(cores, factor)


def ones_like(source: Contents) -> Contents:
    cores = [source.array(np.ones((1, dim, 1))) for dim in source.grid.site_dims]
    return exact(source, [Patch(Projector(), cores)])


def select(source: Contents, chosen: Mapping[str, Any], *, by_position: bool) -> Any:
    """The slice at one point of each of some variables; a scalar if no other is left."""
    grid = source.grid
    if not checked_names(chosen, grid.names, "the call"):
        return source
    for name, value in chosen.items():
        if is_traced(value):
            raise TypeError("a slice cannot be traced: F(x, y) and F.at(i, j) take traced points")
        if np.ndim(value) or isinstance(value, slice):
            raise TypeError(
                f"a slice takes one value of {name!r}, or in isel a slice of its positions; "
                f"got {value!r}"
            )
    part = only(grid, chosen)
    coding, (_, flat) = coding_of(part), flat_points(part, (), chosen)
    if by_position:
        flat = [_from_the_end(own, n) for own, n in zip(flat, part.shape, strict=True)]
    codes = coding.at(flat) if by_position else coding.nearest(flat)
    if len(chosen) == len(grid.names):
        return values_at(source, codes, ())
    fixed = {digit: int(coding.values(codes, digit, np.arange(1))[0]) for digit in coding.places}
    inside = (patch for patch in source.readable if compatible(patch.projector, fixed))
    parts = (restrict(grid, patch, fixed) for patch in inside)
    patches = [Patch(without(projector, chosen), cores) for projector, cores in parts]
    return exact(source, patches, grid=grid.without(chosen), form=source.form.as_state())


def _from_the_end(position: NDArray[Any], length: int) -> NDArray[Any]:
    (value,) = position.tolist()
    is_negative = isinstance(value, numbers.Real) and -length <= float(value) < 0
    return exact_array([value + length]) if is_negative else position


def transpose(source: Contents, names: Sequence[str]) -> Contents:
    grid = DigitGrid([source.grid.variables[name] for name in names], source.grid.sites)
    return exact(source, source.patches, grid=grid)


def relabel(source: Contents, axes: Mapping[str, Any]) -> Contents:
    return exact(
        source,
        source.patches,
        grid=source.grid.with_axes(axes),
        spectral=source.spectral - axes.keys(),
    )


def rename(source: Contents, names: Mapping[str, str]) -> Contents:
    """Give variables new names, all at once."""

    checked_names(names, source.grid.names, "rename")
    if not all(isinstance(name, str) and name for name in names.values()):
        raise TypeError(f"the new names must be non-empty strings, got {list(names.values())}")

    def digit(old: Digit) -> Digit:
        return names.get(old[0], old[0]), old[1]

    variables = [replace(v, name=names.get(n, n)) for n, v in source.grid.variables.items()]
    new = [variable.name for variable in variables]
    if len(set(new)) < len(new):
        raise ValueError(f"renaming would give two variables the same name: {new}")
    sites = tuple(tuple(map(digit, site)) for site in source.grid.sites)
    patches = [
        Patch(Projector((digit(d), value) for d, value in projector.items()), cores)
        for projector, cores in source.patches
    ]
    form, spectral = source.form, frozenset(names.get(name, name) for name in source.spectral)
    if form.rows is not None:
        form = replace(form, rows=frozenset(names.get(name, name) for name in form.rows))
    return exact(source, patches, grid=DigitGrid(variables, sites), form=form, spectral=spectral)
