"""The methods that make a new collection out of one alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from ..._grid.affine import affine_row, read_affine_forms
from ..._grid.digit_grid import build_sites, checked_name, checked_names
from ..._grid.grid import Grid, checked_grid
from ..._grid.split_order import BondCap
from ..._ops import exact, inherited, linear
from ..._ops.calculus import cumulative, resampling
from ..._ops.calculus.derivative import differentiate
from ..._ops.calculus.stencil import Stencil
from ..._ops.calculus.substitution import substitute
from ..._ops.shifts import flip, modulate, reflect, roll
from ..._util.checks import fraction, whole_number
from ..._util.threads import public_methods
from .. import options
from ..options import Workers
from .base import Base


@public_methods
class Transforming(Base):
    """Compression, layouts and names, then the exact shifts, and last calculus."""

    def compress(
        self,
        *,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        order: str | Sequence[Any] = "auto",
        method: str = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self:
        """Truncate to within `rtol`, and patch anew.

        `rtol` and `pointwise` default to the collection's own, and become the result's. `method`
        may name any method of quimb's ``tensor_network_1d_compress``, which then truncates each
        patch within the tolerance. The other options are as for `interpolate`. With
        ``order="auto"`` the present patches are split or merged; any other order starts again
        from the whole grid. `max_bond` costs no accuracy here, unlike that of `truncate`.
        """
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        target = options.for_compression(target, self._grid, order, method)
        return self._moved(inherited.unchanged(linear.compress(self._tt, target), self._tt))

    def truncate(
        self,
        max_bond: int,
        *,
        rtol: float | None = None,
        pointwise: bool | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self:
        """Cut each patch's bonds to `max_bond` whatever the error, as quimb's ``compress`` does.

        `report.error` has the error, in the norms that `pointwise` selects. No patch is split. With
        an `rtol`, which becomes the result's, bonds are also cut as far as that allows.
        """
        cutoff = 0 if rtol is None else rtol
        target = self._unlimited_target(cutoff, pointwise, progbar=progbar, executor=executor)
        result = linear.truncate(self._tt, whole_number(max_bond, "max_bond", 1), target)
        result = result if rtol is None else replace(result, rtol=target.rtol)
        return self._wrap(inherited.unchanged(result, self._tt))

    def merge(self, *, pointwise: bool | None = None) -> Self:
        """Join sibling patches wherever that saves entries, within the collection's tolerance."""
        target = self._unlimited_target(pointwise=pointwise)
        return self._moved(
            inherited.unchanged(linear.merge_where_smaller(self._tt, target), self._tt)
        )

    def relayout(self, layout: str | Sequence[Any], *, pointwise: bool | None = None) -> Self:
        """The same function in another layout, given as for `Grid`."""
        grid = self._grid.with_sites(build_sites(layout, self._grid.variables.values()))
        target = self._unlimited_target(pointwise=pointwise)
        return self._moved(inherited.unchanged(linear.relayout(self._tt, grid, target), self._tt))

    def rename(self, /, **names: str) -> Self:
        """Give variables new names, all at once, as in ``F.rename(x="y", y="x")``."""
        return self._moved(exact.rename(self._tt, names))

    def relabel(self, /, **axes: Any) -> Self:
        """Give variables new axes of the same lengths. Each value stays at its position."""
        return self._moved(exact.relabel(self._tt, axes))

    def transpose(self, *names: str) -> Self:
        """The variables in another order, by default the reverse. No digit moves on the chain."""
        order = checked_names(names or self._grid.names[::-1], self._grid.names, "transpose")
        if len(order) < self.ndim:
            raise ValueError(f"transpose needs each of {self._grid.names} once, got {order}")
        return self._moved(exact.transpose(self._tt, order))

    # Shifts, which are exact at every point

    def roll(self, /, **shifts: int) -> Self:
        """Move the values along some variables by whole positions, as `numpy.roll` does.

        Nothing is truncated, so bonds can double for each variable; `compress` lowers them.
        """
        return self._moved(roll(self._tt, self._checked_shifts(shifts, "roll")))

    def shift(self, /, **shifts: int) -> Self:
        """Like `roll`, but zeros move in, and values that leave the grid are lost."""
        result = roll(self._tt, self._checked_shifts(shifts, "shift"), wraps=False)
        return self._moved(inherited.selected(result, self._tt))

    def _checked_shifts(self, shifts: dict[str, int], where: str) -> dict[str, int]:
        checked_names(shifts, self._grid.names, where)
        return {name: whole_number(n, f"the shift of {name!r}") for name, n in shifts.items()}

    def flip(self, *names: str) -> Self:
        """Reverse the positions along the named variables or along all, as `numpy.flip` does.

        No bond changes.
        """
        return self._moved(flip(self._tt, self._names_or_all(names, "flip")))

    def reflect(self, *names: str) -> Self:
        """Move position m to -m, modulo the length, along the named variables or along all.

        Position 0 stays. Bonds grow as in `roll`.
        """
        return self._moved(reflect(self._tt, self._names_or_all(names, "reflect")))

    def modulate(self, /, **cycles: Any) -> Self:
        """Multiply by ``exp(2j * pi * cycles * m / length)`` at position m of some variables.

        That shifts the Fourier transform by `cycles`, which may be 1/2 or any other real number.
        Pass a `fractions.Fraction` where a float would round it. No bond changes.
        """
        checked_names(cycles, self._grid.names, "modulate")
        counts = {name: fraction(n, f"the cycles of {name!r}") for name, n in cycles.items()}
        return self._wrap(modulate(self._tt, counts))

    # Substitutions, running sums, derivatives and other resolutions

    def substitute(
        self,
        map: Callable[..., Any],
        grid: Grid | None = None,
        *,
        boundary: str | Mapping[str, str] = "zero",
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self:
        """The function ``R(*p) = F(*map(*p))`` on a grid, by default this one.

        Parameters
        ----------
        map : callable
            An affine function of the new grid's coordinates that gives this collection's, and
            sends grid points to grid points: ``lambda k, q: (k + q,)``, ``lambda x: (x, x)``.
        grid : Grid, optional
            The grid of the result.
        boundary : str or mapping
            What lies beyond the ends: ``"zero"``, ``"wrap"`` or ``"antiperiodic"``, or one of these
            for each of this collection's names. The period is the number of points.
        rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
            As for `contract`.
        """
        new = self._grid if grid is None else checked_grid(grid)
        beyond = options.boundaries(boundary, self._grid.names, "zero")
        forms = read_affine_forms(map, new.names, self._grid.names, "the map")
        rows = {
            name: affine_row(forms[name], variable, new, "substitute")._replace(beyond=beyond[name])
            for name, variable in self._grid.variables.items()
        }
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        is_default = rtol is None and max_bond == "auto"
        result = substitute(self._tt, new, rows, target, prefer_exact=is_default)
        result = inherited.selected(result, self._tt)
        return self._wrap(result) if -1 in beyond.values() else self._moved(result)

    def cumsum(
        self,
        name: str,
        *,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self:
        """The sum up to and including each point of a variable. Options are as for `contract`."""
        along = checked_name(name, self._grid.names, "cumsum")
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = cumulative.cumulative(self._tt, along, target, integrate=False)
        return self._wrap(inherited.summed(result, self._tt, [along], "sum"))

    def cumulative_integrate(
        self,
        name: str,
        *,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self:
        """The integral from the first point on, by trapezoids. Options are as for `contract`."""
        along = checked_name(name, self._grid.names, "cumulative_integrate")
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = cumulative.cumulative(self._tt, along, target, integrate=True)
        return self._wrap(inherited.summed(result, self._tt, [along], "integral"))

    def differentiate(
        self,
        name: str,
        order: int = 1,
        *,
        periodic: bool = False,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self:
        """The derivative of the function that the collection samples.

        A stencil of high order gets, in each region, the step that suits the function's features
        and its noise there, whatever the grid's spacing. `report.inherited_error` estimates the
        error that the noise leaves, and `report.error` covers the whole error. Both are relative
        to the derivative's largest value.

        Parameters
        ----------
        name : str
            An evenly spaced variable.
        order : int
            Of the derivative.
        periodic : bool
            Whether the last point is followed by the first. Otherwise stencils there are one-sided.
        rtol : float, optional
            It becomes the result's, and is by default this collection's. Each region is truncated
            at its noise, or at a given `rtol` if that is looser.
        pointwise, max_bond, max_params, max_patches, progbar, executor
            As for `contract`.

        Warns
        -----
        AccuracyWarning
            If the error may pass the square root of `rtol`. It names the cause.
        """
        variable = self._grid.variables[checked_name(name, self._grid.names, "differentiate")]
        if options.flag(periodic, "periodic") and getattr(variable, "points", None) == "ends":
            raise ValueError(f'{name!r} has both ends, so it is not periodic: use points="left"')
        stencil = Stencil(whole_number(order, "order", 1), variable.length, bool(periodic))
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = differentiate(self._tt, name, stencil, target, is_rtol_given=rtol is not None)
        return self._wrap(result)

    def resample(
        self,
        /,
        *,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
        **bits: int,
    ) -> Self:
        """Other numbers of bits on the same intervals, as in ``F.resample(x=20)``.

        A new point that is not an old one is interpolated from the eight or nine nearest.
        `rtol` bounds the difference from that, and the options are as for `contract`.
        `report.inherited_error` estimates what the old grid did not resolve, plus this collection's
        own error. There is an `AccuracyWarning` if it passes the square root of `rtol`.
        """
        checked_names(bits, self._grid.names, "resample")
        counts = {name: whole_number(n, f"the bits of {name!r}", 1) for name, n in bits.items()}
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = resampling.resample(self._tt, counts, target)
        if result.grid == self._grid and (rtol is not None or max_bond != "auto"):
            result = linear.compress(result, target)  # No bits changed, but the options hold.
        return self._wrap(result)
