"""A function that returns an array at each point, as a function of that array's indices too."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import coding_of
from .._grid.digits import DigitGrid
from .function import SCALAR_CODE_ERRORS, Function
from .spread import uniform

# Two calls with so many points show which axis of the result counts them.
_PROBES = (2, 3)


class ArrayValued(Function):
    """Its last arguments are the indices. Neighbours that differ only in those share one point."""

    def __init__(self, f: Callable[..., Any], grid: DigitGrid, names: Sequence[str]) -> None:
        """A few calls on the grid, which lacks the `names` of the indices, find the shape."""
        super().__init__(f)
        codes = uniform(chain_of(grid), max(_PROBES), np.random.default_rng(0))

        def points(count: int) -> list[NDArray[Any]]:
            self.evaluations += count
            return coding_of(grid).coordinates(0 * codes[:, :1], codes[:, :count])

        #: The axis of the points in what `f` returns; None if it takes one at a time.
        self._axis: int | None = None
        try:
            few, more = (self._numbers(f(*points(count))).shape for count in _PROBES)
        except SCALAR_CODE_ERRORS as error:
            reason = f"{type(error).__name__}: {error}"
        else:
            reason = f"it returns the shape {few} for {_PROBES[0]} points, and {more} for one more"
            axes = [k for k, sizes in enumerate(zip(few, more, strict=False)) if sizes == _PROBES]
            self._axis = axes[0] if len(axes) == 1 else None
        if self._axis is None:
            self.shape = self._numbers(f(*(array.tolist()[0] for array in points(1)))).shape
        else:
            self.shape = few[: self._axis] + few[self._axis + 1 :]
        if len(self.shape) != len(names) or not math.prod(self.shape):
            raise ValueError(
                f"outputs={tuple(names)} needs one axis for each name after that of the points, "
                f"but f returns the shape {self.shape} for each point"
            )
        if self._axis is None:
            self._warn(f"f does not take arrays ({reason})")

    def _values(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        arrays, count = arguments(), len(self.shape)
        is_new = np.zeros(len(arrays[0]), bool)
        for array in arrays[:-count]:
            is_new[1:] |= array[1:] != array[:-1]
        is_new[:1] = True
        table = self._table([array[is_new] for array in arrays[:-count]])
        return table[np.cumsum(is_new) - 1, *arrays[-count:]]

    def _table(self, points: Sequence[NDArray[Any]]) -> NDArray[Any]:
        shape = len(points[0]), *self.shape
        self.evaluations += shape[0]
        if self._axis is None:
            each = zip(*(array.tolist() for array in points), strict=True)
            table = self._numbers([self._f(*point) for point in each])
        else:
            table = self._numbers(self._f(*points))
            table = np.moveaxis(table, self._axis, 0) if table.ndim == len(shape) else table
        if table.shape != shape and (shape[0], table.shape) != (1, self.shape):
            raise ValueError(f"f must keep to the shape {shape}, but returned {table.shape}")
        return table.reshape(shape)
