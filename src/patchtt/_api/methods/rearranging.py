"""The same values in other patches, under other names or at other positions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from ..._grid.digit_grid import build_sites, checked_names
from ..._grid.split_order import BondCap
from ..._ops import exact, linear
from ..._ops import shifts as shifts_ops
from ..._util.checks import fraction, whole_number
from ..._util.threads import public_methods
from .. import options
from ..options import Workers
from .base import Base


@public_methods
class Rearranging(Base):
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
        how = options.execution(self.backend, progbar, executor)
        limits = options.size_limits(max_params, max_patches, [self._tt])
        target = options.target([self._tt], rtol, pointwise, max_bond, limits, how)
        target = options.for_compression(target, self._grid, order, method)
        return self._wrap(linear.compress(self._tt, target))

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
        how = options.execution(self.backend, progbar, executor)
        target = options.target([self._tt], 0 if rtol is None else rtol, pointwise, how=how)
        result = linear.truncate(self._tt, whole_number(max_bond, "max_bond", 1), target)
        return self._wrap(result if rtol is None else replace(result, rtol=target.rtol))

    def merge(self, *, pointwise: bool | None = None) -> Self:
        """Join sibling patches wherever that saves entries, within the collection's tolerance."""
        return self._wrap(linear.merge_where_smaller(self._tt, self._target(pointwise=pointwise)))

    def relayout(self, layout: str | Sequence[Any], *, pointwise: bool | None = None) -> Self:
        """The same function in another layout, given as for `Grid`."""
        grid = self._grid.with_sites(build_sites(layout, self._grid.variables.values()))
        return self._wrap(linear.relayout(self._tt, grid, self._target(pointwise=pointwise)))

    def rename(self, /, **names: str) -> Self:
        """Give variables new names, all at once, as in ``F.rename(x="y", y="x")``."""
        return self._wrap(exact.rename(self._tt, names))

    def relabel(self, /, **axes: Any) -> Self:
        """Give variables new axes of the same lengths. Each value stays at its position."""
        return self._wrap(exact.relabel(self._tt, axes))

    def transpose(self, *names: str) -> Self:
        """The variables in another order, by default the reverse. No digit moves on the chain."""
        order = checked_names(names or self._grid.names[::-1], self._grid.names, "transpose")
        if len(order) < self.ndim:
            raise ValueError(f"transpose needs each of {self._grid.names} once, got {order}")
        return self._wrap(exact.transpose(self._tt, order))

    # Shifts, which are exact at every point

    def roll(self, /, **shifts: int) -> Self:
        """Move the values along some variables by whole positions, as `numpy.roll` does.

        Nothing is truncated, so bonds can double for each variable; `compress` lowers them.
        """
        return self._wrap(shifts_ops.roll(self._tt, self._steps(shifts, "roll")))

    def shift(self, /, **shifts: int) -> Self:
        """Like `roll`, but zeros move in, and values that leave the grid are lost."""
        return self._wrap(shifts_ops.roll(self._tt, self._steps(shifts, "shift"), wraps=False))

    def _steps(self, shifts: dict[str, int], where: str) -> dict[str, int]:
        checked_names(shifts, self._grid.names, where)
        return {name: whole_number(n, f"the shift of {name!r}") for name, n in shifts.items()}

    def flip(self, *names: str) -> Self:
        """Reverse the positions along the named variables or along all, as `numpy.flip` does.

        No bond changes.
        """
        along = checked_names(names or self._grid.names, self._grid.names, "flip")
        return self._wrap(shifts_ops.flip(self._tt, along))

    def reflect(self, *names: str) -> Self:
        """Move position m to -m, modulo the length, along the named variables or along all.

        Position 0 stays. Bonds grow as in `roll`.
        """
        along = checked_names(names or self._grid.names, self._grid.names, "reflect")
        return self._wrap(shifts_ops.reflect(self._tt, along))

    def modulate(self, /, **cycles: Any) -> Self:
        """Multiply by ``exp(2j * pi * cycles * m / length)`` at position m of some variables.

        That shifts the Fourier transform by `cycles`, which may be 1/2 or any other real number.
        Pass a `fractions.Fraction` where a float would round it. No bond changes.
        """
        checked_names(cycles, self._grid.names, "modulate")
        counts = {name: fraction(n, f"the cycles of {name!r}") for name, n in cycles.items()}
        return self._wrap(shifts_ops.modulate(self._tt, counts))
