"""Values, slices, sums and norms."""

from collections.abc import Callable, Sequence
from typing import Any, Self, overload

from ... import _algebra as algebra
from ... import _calculus as calculus
from ..._grid.codes import Codes, coding_of, flat_points, in_grid_order
from ..._grid.layout import checked_names
from ..._grid.order import Cap
from ..._patches.contents import dense_values, values_at
from ..._patches.traced import is_traced, traced_values
from ..._threads import one_call_each
from .. import options
from ..types import Entries, Scalar, Workers
from .base import Base


@one_call_each
class Reading(Base):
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
        if any(map(is_traced, points)):
            return traced_values(self._contents, points, codes_of)
        shape, flat = flat_points(self._grid, points, {})
        return values_at(self._contents, codes_of(flat), shape)

    def sel(self, /, **coordinates: Any) -> Self | Any:
        """The slice at the grid points nearest to some variables' coordinates."""
        return self._wrap(algebra.exact.select(self._contents, coordinates, by_position=False))

    def isel(self, /, **positions: Any) -> Self | Any:
        """The slice at some variables' positions, counted from 0 or back from -1.

        A variable that is given a `slice` stays, with the coordinates of those points. Its length
        should have small prime factors.
        """
        checked_names(positions, self._grid.names, "isel")
        parts = {name: own for name, own in positions.items() if isinstance(own, slice)}
        single = {name: own for name, own in positions.items() if name not in parts}
        result = algebra.exact.select(self._contents, single, by_position=True)
        return self._wrap(
            calculus.substitution.sliced(result, parts, self._splitting_target())
            if parts
            else result
        )

    def to_dense(self) -> Entries:
        """An array of shape ``grid.shape``. Raises `MemoryError` at once if it cannot fit."""
        return dense_values(self._contents)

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
        max_bond: Cap = "auto",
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
        max_bond: Cap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Any:
        """The sum over the named variables, as a collection; over all or none, as a number.

        The options are as for `contract`.
        """
        over = checked_names(names or self._grid.names, self._grid.names, "sum")
        sizes = max_params, max_patches
        target = options.parsed(
            [self._contents], rtol, pointwise, max_bond, sizes, progbar, executor
        )
        return self._wrap(algebra.sums.total(self._contents, over, target, "sum"))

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
        max_bond: Cap = "auto",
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
        max_bond: Cap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Any:
        """Like `sum`, with the weights of each variable.

        They are the spacing; the trapezoid rule's for ``points="ends"``; and those of `Nodes`.
        """
        over = checked_names(names or self._grid.names, self._grid.names, "integrate")
        sizes = max_params, max_patches
        target = options.parsed(
            [self._contents], rtol, pointwise, max_bond, sizes, progbar, executor
        )
        return self._wrap(algebra.sums.integral(self._contents, over, target))

    def mean(
        self,
        *names: str,
        rtol: float | None = None,
        pointwise: bool | None = None,
        max_bond: Cap = "auto",
        max_params: int | None = None,
        max_patches: int | None = None,
        progbar: bool = False,
        executor: Workers = None,
    ) -> Self | Any:
        """Like `sum`, divided by the number of points. No axis has weights here."""
        over = checked_names(names or self._grid.names, self._grid.names, "mean")
        sizes = max_params, max_patches
        target = options.parsed(
            [self._contents], rtol, pointwise, max_bond, sizes, progbar, executor
        )
        return self._wrap(algebra.sums.total(self._contents, over, target, "mean"))

    def norm(self) -> Scalar:
        """The Frobenius norm: the root of the sum of squared moduli over all grid points."""
        return algebra.scalars.norm(self._contents)

    def log_norm(self) -> Scalar:
        """The natural logarithm of `norm`, even where that is beyond floating point."""
        return algebra.scalars.log_norm(self._contents)
