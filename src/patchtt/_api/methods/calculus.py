"""Substitutions, derivatives, running sums and other resolutions."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from ..._grid.affine import affine_row, read_affine_forms
from ..._grid.digit_grid import checked_name, checked_names
from ..._grid.grid import Grid, checked_grid
from ..._grid.split_order import BondCap
from ..._ops import linear
from ..._ops.calculus import cumulative, resampling, stencils
from ..._ops.calculus.derivative import differentiate
from ..._ops.calculus.substitution import substitute
from ..._util.checks import whole_number
from ..._util.threads import public_methods
from .. import options
from ..options import Workers
from .base import Base


@public_methods
class Calculus(Base):
    """The methods that apply an operator of _ops/calculus/."""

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
        return self._wrap(substitute(self._tt, new, rows, target, prefer_exact=is_default))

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
        return self._wrap(cumulative.cumulative(self._tt, along, target, integrate=False))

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
        return self._wrap(cumulative.cumulative(self._tt, along, target, integrate=True))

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

        A stencil of high order gets the step that suits the function's finest feature and
        its tolerance, whatever the grid's spacing. `report.error` estimates the error that this
        tolerance leaves, relative to the derivative's largest value.

        Parameters
        ----------
        name : str
            An evenly spaced variable.
        order : int
            Of the derivative.
        periodic : bool
            Whether the last point is followed by the first. Otherwise stencils there are one-sided.
        rtol : float, optional
            By default, the level of the derivative's own noise.
        pointwise, max_bond, max_params, max_patches, progbar, executor
            As for `contract`.

        Warns
        -----
        AccuracyWarning
            If no digit may be left, or far fewer than a given `rtol`. It names the cause.
        """
        variable = self._grid.variables[checked_name(name, self._grid.names, "differentiate")]
        if options.flag(periodic, "periodic") and getattr(variable, "points", None) == "ends":
            raise ValueError(f'{name!r} has both ends, so it is not periodic: use points="left"')
        stencil = stencils.Stencil(whole_number(order, "order", 1), variable.length, bool(periodic))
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
        """
        checked_names(bits, self._grid.names, "resample")
        counts = {name: whole_number(n, f"the bits of {name!r}", 1) for name, n in bits.items()}
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = resampling.resample(self._tt, counts, target)
        if result.grid == self._grid and (rtol is not None or max_bond != "auto"):
            result = linear.compress(result, target)  # No bits changed, but the options hold.
        return self._wrap(result)
