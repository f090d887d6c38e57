"""A function that takes small arrays at each point and returns one, such as a matrix inverse.

The axes of these arrays are the *core dimensions* of a generalised ufunc. Inside the library an
array is flat, and the entries of all operands at a point stand side by side in one row of a table.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array
from .._util.threads import user_blas_threads
from .function import UserFunction
from .witness import Calls


class Signature(NamedTuple):
    """The shapes of a function's arguments at one point, and that of its result."""

    arguments: Sequence[tuple[int, ...]]
    result: tuple[int, ...]

    @property
    def num_entries(self) -> int:
        """The entries of all arguments together."""
        return sum(map(math.prod, self.arguments))

    @property
    def num_outputs(self) -> int:
        return math.prod(self.result)

    def split(self, entries: Array) -> list[Array]:
        """The arguments, from a table with axes (point, entry) on any backend."""
        ends = np.cumsum([0, *map(math.prod, self.arguments)]).tolist()
        spans = zip(pairwise(ends), self.arguments, strict=True)
        return [entries[:, start:stop].reshape(-1, *shape) for (start, stop), shape in spans]

    def flattened(self, result: Array, count: int) -> Array:
        """What the function returned for `count` points, with axes (point, output)."""
        if tuple(result.shape) != (count, *self.result):
            raise ValueError(
                f"fn must keep to the shape {(count, *self.result)} for {count} points, "
                f"but returned {tuple(result.shape)}"
            )
        return result.reshape(count, -1)


class ArrayFunction(UserFunction):
    """Calls `f`, which maps numpy arrays with an axis for the points to such an array.

    `table` gives all outputs. A plain call takes one vector for each entry, and gives the
    *summary*: a fixed generic combination of the outputs. That is a scalar function like any other,
    and has a jump or a pole wherever some output has one.
    """

    def __init__(self, f: Callable[..., Any], signature: Signature) -> None:
        super().__init__(f)
        self.signature = signature
        rng = np.random.default_rng(0)
        # With both signs, the summary is about as large as a typical output, and so is its noise.
        count = signature.num_outputs
        self._weights = rng.uniform(0.5, 1.5, count) * rng.choice([-1, 1], count) / math.sqrt(count)

    def table(self, entries: NDArray[Any]) -> NDArray[Any]:
        """The outputs at some points, from the `entries` there. The points are the rows of both."""
        with user_blas_threads():
            outputs = self._outputs(entries.copy())  # `f` may alter its arguments.
        self._keep_for_caller(lambda: Calls(list(entries.T.copy()), outputs @ self._weights))
        return outputs

    def summary(self, *entries: NDArray[Any]) -> Any:
        """The summary without any check or count, so that a `Tape` can follow its steps."""
        result = self._f(*self.signature.split(np.stack(entries, axis=1)))
        return result.reshape(len(result), -1) @ self._weights

    def _evaluate(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        return self._outputs(np.stack(arguments(), axis=1)) @ self._weights

    def _outputs(self, entries: NDArray[Any]) -> NDArray[Any]:
        self.evaluations += len(entries)
        result = self._as_numbers(self._f(*self.signature.split(entries)))
        return self.signature.flattened(result, len(entries))


def located(
    call: Callable[[Array], Array], entries: Array, describe: Callable[[int], str]
) -> Array:
    """``call(entries)``, but an error of linear algebra, as for a singular matrix, gives its point.

    The point is found by bisection among the rows of `entries`. `describe` names it by its number.
    """
    try:
        return call(entries)
    except Exception as error:
        if not _is_of_linear_algebra(error):
            raise
        cause = error
    start, stop = 0, len(entries)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            call(entries[start:middle])
        except Exception:
            stop = middle
        else:
            start = middle
    raise np.linalg.LinAlgError(f"{str(cause).rstrip('.')} at {describe(start)}") from cause


def _is_of_linear_algebra(error: Exception) -> bool:
    """numpy and torch each have a class of this name, and torch need not be installed."""
    return type(error).__name__.endswith("LinAlgError")
