"""The same values in other patches, under other names or at other positions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from ..._grid.digit_grid import build_sites, checked_names
from ..._grid.split_order import BondCap
from ..._ops import exact, linear
from ..._ops.shifts import flip, modulate, reflect, roll
from ..._util.checks import fraction, whole_number
from ..._util.threads import public_methods
from .. import options
from ..options import Workers
from .base import Base


@public_methods
class Rearranging(Base):
    """Compression, layouts, names, and the exact shifts."""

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
        cutoff = 0 if rtol is None else rtol
        target = self._unlimited_target(cutoff, pointwise, progbar=progbar, executor=executor)
        result = linear.truncate(self._tt, whole_number(max_bond, "max_bond", 1), target)
        return self._wrap(result if rtol is None else replace(result, rtol=target.rtol))

    def merge(self, *, pointwise: bool | None = None) -> Self:
        """Join sibling patches wherever that saves entries, within the collection's tolerance."""
        target = self._unlimited_target(pointwise=pointwise)
        return self._wrap(linear.merge_where_smaller(self._tt, target))

    def relayout(self, layout: str | Sequence[Any], *, pointwise: bool | None = None) -> Self:
        """The same function in another layout, given as for `Grid`."""
        grid = self._grid.with_sites(build_sites(layout, self._grid.variables.values()))
        target = self._unlimited_target(pointwise=pointwise)
        return self._wrap(linear.relayout(self._tt, grid, target))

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
        return self._wrap(roll(self._tt, self._checked_shifts(shifts, "roll")))

    def shift(self, /, **shifts: int) -> Self:
        """Like `roll`, but zeros move in, and values that leave the grid are lost."""
        return self._wrap(roll(self._tt, self._checked_shifts(shifts, "shift"), wraps=False))

    def _checked_shifts(self, shifts: dict[str, int], where: str) -> dict[str, int]:
        checked_names(shifts, self._grid.names, where)
        return {name: whole_number(n, f"the shift of {name!r}") for name, n in shifts.items()}

    def flip(self, *names: str) -> Self:
        """Reverse the positions along the named variables or along all, as `numpy.flip` does.

        No bond changes.
        """
        return self._wrap(flip(self._tt, self._names_or_all(names, "flip")))

    def reflect(self, *names: str) -> Self:
        """Move position m to -m, modulo the length, along the named variables or along all.

        Position 0 stays. Bonds grow as in `roll`.
        """
        return self._wrap(reflect(self._tt, self._names_or_all(names, "reflect")))

    def modulate(self, /, **cycles: Any) -> Self:
        """Multiply by ``exp(2j * pi * cycles * m / length)`` at position m of some variables.

        That shifts the Fourier transform by `cycles`, which may be 1/2 or any other real number.
        Pass a `fractions.Fraction` where a float would round it. No bond changes.
        """
        checked_names(cycles, self._grid.names, "modulate")
        counts = {name: fraction(n, f"the cycles of {name!r}") for name, n in cycles.items()}
        return self._wrap(modulate(self._tt, counts))
