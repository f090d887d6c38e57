"""`PatchCollection`, the face of a patched function. The work is done in `_algebra`."""

import copy
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from . import _options, _quimb
from ._algebra import contents, handover, linear, pointwise, products, shifting
from ._algebra.align import only
from ._algebra.contents import Contents
from ._atomic import PathLike, as_path
from ._checks import fraction, whole_number
from ._display import table
from ._errors import ConvergenceError
from ._files import collection as files
from ._grid.codes import coding_of, flat_points
from ._grid.grid import Grid, checked_grid
from ._grid.layout import Digit, build_sites, checked_names
from ._patching import values
from ._patching.budget import Target
from ._plots import draw
from ._report import Report
from ._train import cores as train


class PatchCollection:
    """A function on a grid, stored as disjoint patches and zero where no patch lies.

    A collection is immutable. Iterating over it yields each patch as a quimb MPS or MPO of full
    length that is zero outside its region, with a tag such as ``"PATCH:x[0]=1"`` per fixed digit.

    ``+``, ``-``, ``*``, ``/`` and ``**`` work point by point, with numbers, with collections and
    with a quimb object on the right. Variables are matched by name, and one that only one operand
    has broadcasts. ``@`` sums over all shared variables. The error of each is at most the looser
    `rtol` of the operands, times the Frobenius norm of the result.

    Parameters
    ----------
    patches : iterable of MatrixProductState or MatrixProductOperator
        Tagged patches, such as iteration yields. They are copied. They must not overlap, and
        each must be zero outside the region that its tags describe.
    grid : Grid
        The grid of the patches.
    """

    # Makes numpy scalars hand their operators over, instead of iterating over the patches.
    __array_ufunc__ = None

    def __init__(self, patches: Iterable[Any], grid: Grid) -> None:
        patches = [patches] if _quimb.is_train(patches) else patches
        self._contents = handover.from_tagged(patches, checked_grid(grid))

    @classmethod
    def _wrap(cls, result: Any) -> Any:
        """A collection for some contents; a scalar as it is. A partial result is raised."""
        if not isinstance(result, Contents):
            return result
        collection = cls.__new__(cls)
        collection._contents = replace(result, failure=None) if result.failure else result
        if result.failure:
            raise ConvergenceError(f"did not converge: {result.failure}", collection)
        return collection

    # What it holds

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self._contents.grid

    @property
    def projectors(self) -> tuple[Mapping[Digit, int], ...]:
        """For each patch, a read-only mapping from (name, digit number) to the fixed value."""
        return tuple(patch.projector for patch in self._contents.patches)

    @property
    def report(self) -> Report:
        """How the collection was made."""
        return self._contents.report

    @property
    def rtol(self) -> float:
        """The tolerance that operators and other calls use unless they are given one."""
        return self._contents.rtol

    @property
    def num_params(self) -> int:
        """The number of stored entries. Fixed sites store none."""
        return sum(train.num_params(patch.cores) for patch in self._contents.patches)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries, as numpy names it on any backend."""
        return self._contents.dtype

    @property
    def backend(self) -> str:
        """The autoray name of the library that holds the cores."""
        return self._contents.backend

    def max_bond(self) -> int:
        """The largest bond of any patch; 0 if there is no patch."""
        return max((train.max_bond(patch.cores) for patch in self._contents.patches), default=0)

    def __len__(self) -> int:
        return len(self._contents.patches)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"patch {index} is out of range for {len(self)} patches")
        form = self._contents.form.readable_on(self.grid)
        return _quimb.write(self.grid, self._contents.patches[index], form)

    def __repr__(self) -> str:
        return (
            f"PatchCollection(patches={len(self)}, max_bond={self.max_bond()}, "
            f"num_params={self.num_params}, dtype={self.dtype}, "
            f"{'' if self.report.converged else 'converged=False, '}grid={self.grid})"
        )

    def _repr_html_(self) -> str:
        rows = [
            ("patches", f"{len(self):,}"),
            ("largest bond", self.max_bond()),
            ("parameters", f"{self.num_params:,}"),
            ("type", f"{self.dtype}, {self.backend}"),
            ("rtol", f"{self.rtol:.2g}"),
        ]
        return table("PatchCollection", rows) + self.grid._repr_html_() + self.report._repr_html_()

    # Pictures, which return their matplotlib axes

    def plot(
        self,
        *names: str,
        at: Mapping[str, Any] | None = None,
        window: Mapping[str, Any] | None = None,
        part: Literal["real", "imag", "abs", "angle"] | None = None,
        outlines: bool = False,
        ax: Any = None,
    ) -> Any:
        """A line over one variable or a map over two, from one grid point for each pixel.

        A feature narrower than a pixel may not show; a `window` brings it out.

        Parameters
        ----------
        *names : str
            The variables to show. By default, the first two that `at` leaves.
        at : mapping, optional
            The coordinates of the others. By default, the middle of each axis.
        window : mapping, optional
            A pair of coordinates for a variable that is shown, to zoom in.
        part : str, optional
            Of complex values. By default a map shows the real part, and a line both parts.
        outlines : bool
            Draw the edges of the patches.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        """
        return draw.values(self._contents, names, at, window, part, outlines, ax)

    def plot_patches(
        self,
        *names: str,
        at: Mapping[str, Any] | None = None,
        window: Mapping[str, Any] | None = None,
        tree: bool = False,
        ax: Any = None,
    ) -> Any:
        """The tiling, or the `tree` of splits, coloured by the largest bond of each patch.

        The other options are as for `plot`. Regions that are zero stay blank. Patches that differ
        only in digits finer than a pixel appear as a mixture of their colours.
        """
        if not tree:
            return draw.tiling(self._contents, names, at, window, ax)
        if names or at or window:
            raise ValueError("the tree shows all patches, and takes no names, at or window")
        return draw.tree(self._contents, ax)

    def plot_bonds(self, *, ax: Any = None) -> Any:
        """The bonds along the chain, with one line for each patch."""
        return draw.bonds(self._contents, ax)

    # Values

    def __call__(self, /, *coordinates: Any, **named: Any) -> Any:
        """The values at the grid points nearest to the coordinates, which broadcast.

        Coordinates come in the grid's order or by name. The upper end of an interval is accepted.
        """
        shape, flat = flat_points(self.grid, coordinates, named)
        return contents.values_at(self._contents, coding_of(self.grid).nearest(flat), shape)

    def at(self, /, *positions: Any, **named: Any) -> Any:
        """The values at positions counted from 0, which broadcast. Any Python integer works."""
        shape, flat = flat_points(self.grid, positions, named)
        return contents.values_at(self._contents, coding_of(self.grid).at(flat), shape)

    def sel(self, /, **coordinates: Any) -> Any:
        """The slice at the grid points nearest to some variables' coordinates."""
        return self._wrap(contents.select(self._contents, coordinates, by_position=False))

    def isel(self, /, **positions: Any) -> Any:
        """The slice at some variables' positions, counted from 0."""
        return self._wrap(contents.select(self._contents, positions, by_position=True))

    def to_dense(self) -> Any:
        """An array of shape ``grid.shape``. Raises `MemoryError` at once if it cannot fit."""
        return values.to_dense(self.grid, self._contents.patches, self._contents.array([0]))

    def sum(self, *names: str) -> Any:
        """The sum over the named variables, as a collection; over all or none, as a number."""
        over = checked_names(names or self.grid.names, self.grid.names, "sum")
        return self._wrap(linear.total(self._contents, over, self._target(), integrate=False))

    def integrate(self, *names: str) -> Any:
        """Like `sum`, times the spacing of each variable: the rectangle rule on the grid."""
        over = checked_names(names or self.grid.names, self.grid.names, "integrate")
        return self._wrap(linear.total(self._contents, over, self._target(), integrate=True))

    def norm(self) -> Any:
        """The Frobenius norm: the root of the sum of squared moduli over all grid points."""
        return contents.norm(self._contents)

    def overlap(self, other: Any) -> Any:
        """The sum of ``self * other.conj()`` over all points, which is quimb's convention."""
        theirs = self._required(other)
        if set(theirs.grid.names) != set(self.grid.names):
            raise ValueError(
                f"overlap needs the same variables, got {self.grid.names} and {theirs.grid.names}"
            )
        return self @ self._wrap(theirs).conj()

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file for `load`. A save that fails leaves an earlier file as it was."""
        files.write(self._contents, as_path(path))

    # Back to quimb

    def to_mps(self, *, rtol: float | None = None) -> Any:
        """The patches summed into one quimb MPS, with the site dimensions ``grid.site_dims``.

        The error is at most `rtol` times the Frobenius norm; None means the collection's own
        tolerance. With None, a collection of one patch is handed over as it is.
        """
        form = self._contents.form.as_state()
        return handover.to_train(self._contents, self.grid, form, self._one_train(rtol))

    def to_mpo(
        self, rows: str | Sequence[str], cols: str | Sequence[str], *, rtol: float | None = None
    ) -> Any:
        """Like `to_mps`, as an MPO with the named variables on its upper and its lower indices.

        Unless the layout is fused, the k-th site of the rows is joined to that of the columns.
        """
        upper, lower = ([names] if isinstance(names, str) else names for names in (rows, cols))
        grid = handover.operator_grid(self.grid, upper, lower)
        form = self._contents.form.as_operator(upper)
        return handover.to_train(self._contents, grid, form, self._one_train(rtol))

    def _one_train(self, rtol: float | None) -> Target | None:
        if rtol is None and len(self) < 2:
            return None
        return _options.target(self._contents.rtol if rtol is None else rtol, None)

    # The same function in another form

    def compress(
        self,
        *,
        rtol: float | None = None,
        max_bond: int | Literal["auto"] | None = "auto",
        order: str | Sequence[Any] = "auto",
        progbar: bool = False,
        executor: Any = None,
    ) -> Self:
        """Truncate to within `rtol` of the Frobenius norm, and patch anew.

        `rtol` defaults to the collection's own, and becomes the result's. The other options
        are as for `interpolate`. With ``order="auto"`` the present patches are split or merged;
        any other order starts again from the whole grid.
        """
        rtol = self._contents.rtol if rtol is None else rtol
        how = _options.execution(self.backend, progbar, executor)
        target = _options.compression_target(self.grid, rtol, max_bond, order, how)
        return self._wrap(linear.compress(self._contents, target))

    def merge(self) -> Self:
        """Join sibling patches wherever that saves entries, within the collection's tolerance."""
        return self._wrap(linear.merge_where_smaller(self._contents))

    def relayout(self, layout: str | Sequence[Any]) -> Self:
        """The same function in another layout, given as for `Grid`."""
        grid = self.grid._with_sites(build_sites(layout, self.grid._counts))
        return self._wrap(linear.relayout(self._contents, grid, self._target()))

    def rename(self, /, **names: str) -> Self:
        """Give variables new names, all at once, as in ``F.rename(x="y", y="x")``."""
        return self._wrap(contents.rename(self._contents, names))

    def relabel(self, /, **axes: Any) -> Self:
        """Give variables new axes of the same lengths. Each value stays at its position."""
        return self._wrap(contents.relabel(self._contents, axes))

    def to(self, backend: str) -> Self:
        """The collection on an autoray backend, such as "torch", "jax" or "numpy"."""
        return self._wrap(contents.on_backend(self._contents, backend))

    def astype(self, dtype: Any) -> Self:
        """The collection in single or double precision. Use `real` to drop imaginary parts."""
        return self._wrap(contents.astype(self._contents, dtype))

    # Shifts, which are exact at every point

    def roll(self, /, **shifts: int) -> Self:
        """Move the values along some variables by whole positions, as `numpy.roll` does.

        Nothing is truncated, so bonds can double for each variable; `compress` lowers them.
        """
        checked_names(shifts, self.grid.names, "roll")
        steps = {name: whole_number(n, f"the shift of {name!r}") for name, n in shifts.items()}
        return self._wrap(shifting.roll(self._contents, steps))

    def reflect(self, *names: str) -> Self:
        """Move position m to -m, modulo the length, along the named variables or along all.

        Position 0 stays. Bonds grow as in `roll`.
        """
        along = checked_names(names or self.grid.names, self.grid.names, "reflect")
        return self._wrap(shifting.reflect(self._contents, along))

    def modulate(self, /, **cycles: Any) -> Self:
        """Multiply by ``exp(2j * pi * cycles * m / length)`` at position m of some variables.

        That shifts the Fourier transform by `cycles`, which may be 1/2 or any other real number.
        Pass a `fractions.Fraction` where a float would round it. No bond changes.
        """
        checked_names(cycles, self.grid.names, "modulate")
        counts = {name: fraction(n, f"the cycles of {name!r}") for name, n in cycles.items()}
        return self._wrap(shifting.modulate(self._contents, counts))

    # What quimb.tensor.pack and unpack call

    def copy(self) -> Self:
        """A collection that shares this one's cores."""
        return copy.copy(self)

    def get_params(self) -> list[list[Any]]:
        """The cores of each patch, with axes (left, site, right). torch's are not copies."""
        return contents.params(self._contents)

    def set_params(self, params: Sequence[Sequence[Any]]) -> None:
        """Replace the cores by others of the same shapes. No other call changes a collection.

        numpy arrays are copied. Others are kept as they are, so that gradients reach them.
        """
        self._contents = contents.with_params(self._contents, params)

    # Arithmetic

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._wrap(contents.map_cores(self._contents, lambda core: core.conj()))

    @property
    def real(self) -> Self:
        """The real part."""
        return self._wrap(linear.real(self._contents, self._target()))

    @property
    def imag(self) -> Self:
        """The imaginary part."""
        return (self * -1j).real if self.dtype.kind == "c" else self * 0

    def apply(self, other: Any) -> Self:
        """This operator on a state or on another operator, as quimb's ``apply``.

        The rows are those of the MPO it came from, or else the first half of the variables. The
        columns are matched with the variables or the rows of `other`, by position, and the
        result takes their names.
        """
        if _quimb.is_train(other):
            columns = only(self.grid, products.rows_and_columns(self._contents)[1])
            theirs = handover.as_operand(other, self._contents, [columns, self.grid])
        else:
            theirs = self._required(other)
        return self._wrap(products.apply(self._contents, theirs, self._product_target(theirs)))

    def __pos__(self) -> Self:
        return self

    def __neg__(self) -> Self:
        return self * -1

    def __add__(self, other: Any) -> Self:
        theirs = self._operand(other)
        if theirs is None:
            number = contents.as_scalar(other, self._contents)
            if number is None:
                return NotImplemented
            theirs = contents.times(contents.ones_like(self._contents), number)
        return self._wrap(linear.add(self._contents, theirs, self._target(theirs)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        negated = (-self).__add__(other)
        return NotImplemented if negated is NotImplemented else -negated

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Self:
        if (theirs := self._operand(other)) is not None:
            target = self._product_target(theirs)
            return self._wrap(products.contract(self._contents, theirs, (), target))
        number = contents.as_scalar(other, self._contents)
        return (
            NotImplemented if number is None else self._wrap(contents.times(self._contents, number))
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Self:
        if (theirs := self._operand(other)) is not None:
            return self._pointwise(operator.truediv, theirs)
        number = contents.as_scalar(other, self._contents)
        return NotImplemented if number is None else self * (1 / number)

    def __rtruediv__(self, other: Any) -> Self:
        number = contents.as_scalar(other, self._contents)
        return NotImplemented if number is None else self**-1 * number

    def __pow__(self, exponent: float) -> Self:
        power = contents.as_scalar(exponent, None)
        if power is None:
            return NotImplemented
        if power in (0, 1):
            return self if power else self._wrap(contents.ones_like(self._contents))
        if power == 2:
            return self * self
        power = int(power) if isinstance(power, float) and power.is_integer() else power
        return self._pointwise(lambda values: values**power)

    def __matmul__(self, other: Any) -> Any:
        theirs = self._operand(other)
        if theirs is None:
            return NotImplemented
        shared = [name for name in self.grid.names if name in theirs.grid.names]
        target = self._product_target(theirs)
        return self._wrap(products.contract(self._contents, theirs, shared, target))

    def _pointwise(self, fn: Callable[..., Any], *others: Contents) -> Self:
        target = self._product_target(*others)
        return self._wrap(pointwise.elementwise(fn, [self._contents, *others], target))

    def _operand(self, other: Any) -> Contents | None:
        """The contents of a collection or of a quimb object; None for anything else."""
        if isinstance(other, PatchCollection):
            return other._contents
        if _quimb.is_train(other):
            return handover.as_operand(other, self._contents, [self.grid])
        return None

    def _required(self, other: Any) -> Contents:
        theirs = self._operand(other)
        if theirs is None:
            raise TypeError(
                f"expected a PatchCollection or a quimb MPS or MPO, got {type(other).__name__}"
            )
        return theirs

    def _target(self, *others: Contents) -> Target:
        return _options.target(max(operand.rtol for operand in (self._contents, *others)))

    def _product_target(self, *others: Contents) -> Target:
        return self._target(*others)._replace(limits=_options.size_limits())
