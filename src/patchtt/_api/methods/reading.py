"""The methods that read a collection: values, slices, sums, norms, extremes and random points."""

from collections.abc import Callable, Sequence
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

from ..._grid.codes import Codes, coding_of, flat_points, in_grid_order
from ..._grid.digit_grid import checked_names
from ..._grid.split_order import BondCap
from ..._ops import exact, extremes, inherited, integrals, random_points, scalars
from ..._ops.calculus import substitution
from ..._patches.patched_tt import dense_values, is_traced, traced_values, values_at
from ..._util.checks import whole_number
from ..._util.threads import public_methods
from ..options import Entries, Scalar, Workers
from .base import Base


@public_methods
class Reading(Base):
    """Everything that gives numbers, or a function of fewer points."""

    def __call__(self, /, *coordinates: Any, **named: Any) -> Entries:
        """The values at the grid points nearest to the coordinates, which broadcast.

        Coordinates come in the grid's order or by name. The upper end of an interval is accepted.
        """
        points = in_grid_order(self._grid, coordinates, named)
        return self._values(points, coding_of(self._grid).nearest)

    def at(self, /, *positions: Any, **named: Any) -> Entries:
        """The values at positions counted from 0, which broadcast. Any Python integer works."""
        return self._values(in_grid_order(self._grid, positions, named), coding_of(self._grid).at)

    def _values(self, points: Sequence[Any], codes_of: Callable[[Any], Codes]) -> Entries:
        """The values at `points`, which have one array for each variable."""
        if any(map(is_traced, points)):
            return self._exact_if_mask(traced_values(self._tt, points, codes_of))
        shape, flat = flat_points(self._grid, points, {})
        return self._exact_if_mask(values_at(self._tt, codes_of(flat), shape))

    def sel(self, /, **coordinates: Any) -> Self | Any:
        """The slice at the grid points nearest to some variables' coordinates."""
        fixed = exact.positions_of(self._grid, coordinates, by_position=False)
        return self._moved(inherited.selected(exact.select(self._tt, fixed), self._tt, fixed))

    def isel(self, /, **positions: Any) -> Self | Any:
        """The slice at some variables' positions, counted from 0 or back from -1.

        A variable that is given a `slice` stays, with the coordinates of those points. Its length
        should have small prime factors.
        """
        checked_names(positions, self._grid.names, "isel")
        slices = {name: value for name, value in positions.items() if isinstance(value, slice)}
        single = {name: value for name, value in positions.items() if name not in slices}
        fixed = exact.positions_of(self._grid, single, by_position=True)
        result = exact.select(self._tt, fixed)
        if slices:
            result = substitution.sliced(result, slices, self._target())
        return self._moved(inherited.selected(result, self._tt, fixed))

    def to_dense(self) -> Entries:
        """An array of shape ``grid.shape``. Raises `MemoryError` at once if it cannot fit."""
        return self._exact_if_mask(dense_values(self._tt))

    @overload
    def sum(self) -> Scalar: ...

    @overload
    def sum(
        self,
        name: str,
        /,
        *names: str,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self | Any: ...

    def sum(
        self,
        *names: str,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Any:
        """The sum over the named variables, as a collection; over all or none, as a number.

        The options are as for `contract`.
        """
        over = self._names_or_all(names, "sum")
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        total = integrals.sum_variables(self._tt, over, target, "sum")
        total = self._wrap(inherited.summed(total, self._tt, over, "sum"))
        return total if isinstance(total, Base) else self._exact_if_mask(total)

    @overload
    def integrate(self) -> Scalar: ...

    @overload
    def integrate(
        self,
        name: str,
        /,
        *names: str,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self | Any: ...

    def integrate(
        self,
        *names: str,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Any:
        """Like `sum`, with the weights of each variable.

        They are the spacing; the trapezoid rule's for ``points="ends"``; and those of `Nodes`.
        """
        over = self._names_or_all(names, "integrate")
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = integrals.integral(self._tt, over, target)
        return self._wrap(inherited.summed(result, self._tt, over, "integral"))

    def mean(
        self,
        *names: str,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: BondCap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self | Any:
        """Like `sum`, divided by the number of points. No axis has weights here."""
        over = self._names_or_all(names, "mean")
        target = self._target(rtol, pointwise, max_bond, max_params, max_patches, progbar, executor)
        result = integrals.sum_variables(self._tt, over, target, "mean")
        return self._wrap(inherited.summed(result, self._tt, over, "mean"))

    def norm(self) -> Scalar:
        """The Frobenius norm: the root of the sum of squared moduli over all grid points."""
        return scalars.norm(self._tt)

    def log_norm(self) -> Scalar:
        """The natural logarithm of `norm`, even where that is beyond floating point."""
        return scalars.log_norm(self._tt)

    def max(self, *names: str) -> Scalar:
        """The largest value of a real collection on the whole grid.

        Up to 2**22 points, all are compared. Beyond, a search starts from the pivots of each patch,
        which touch every feature that it stores. Among very many peaks of nearly the same height,
        as in a random state, it may end on one that is not quite the highest.
        If any `names` are given, they must be those of all variables.
        """
        return self._extreme(1, names)

    def min(self, *names: str) -> Scalar:
        """The smallest value, found as for `max`."""
        return self._extreme(-1, names)

    def _extreme(self, sign: int, names: Sequence[str]) -> Scalar:
        return self._exact_if_mask(values_at(self._tt, self._extreme_point(sign, names), ()))

    def argmax(self, *names: str) -> dict[str, int]:
        """The position of `max` in each variable, as `at` and `isel` take it."""
        return self._extreme_positions(1, names)

    def argmin(self, *names: str) -> dict[str, int]:
        """The position of `min` in each variable."""
        return self._extreme_positions(-1, names)

    def _extreme_positions(self, sign: int, names: Sequence[str]) -> dict[str, int]:
        positions = coding_of(self._grid).positions(self._extreme_point(sign, names))
        return {name: int(m[0]) for name, m in zip(self._grid.names, positions, strict=True)}

    def _extreme_point(self, sign: int, names: Sequence[str]) -> Codes:
        if len(self._names_or_all(names, "the search for an extreme")) < self.ndim:
            raise TypeError(
                f"extremes are found over all of {self._grid.names} at once, as by F.max(). Fix "
                "the other variables first, with sel or isel. On a small grid, np.max(F, axis) and "
                "its like give an array"
            )
        return extremes.highest_point(self._tt, sign)

    def sample(self, n: int, *, seed: int = 0) -> dict[str, NDArray[Any]]:
        """The coordinates of `n` independent grid points, drawn in proportion to ``abs(F)**2``.

        The draw is exact, and takes no weights of an axis into account.
        """
        rng = np.random.default_rng(whole_number(seed, "seed", 0))
        codes = random_points.draw(self._tt, whole_number(n, "n", 0), rng)
        coding = coding_of(self._grid)
        coordinates = coding.coordinates(coding.origin({}), codes)
        return dict(zip(self._grid.names, coordinates, strict=True))
