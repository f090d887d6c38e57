"""A function of some trains, at values between those that the trains have on the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.function import Function
from .._grid.chain import Chain
from .._train.cores import Cores
from .._train.evaluate import evaluate
from .summits import at_fractions

# Around a thin window the function is straight, to this share of the window's height.
_STRAIGHT = 1e-3
# Along a shorter variable, the values of an operand may be no curve at all.
_SHORTEST = 8


class ThinWindow(Exception):
    """The function has a feature that fits between the values at neighbouring points or samples.

    It leaves scattered points on the grid. Nothing leads from one of them to the next.
    """


def thin_heights(
    chain: Chain,
    trains: Sequence[Cores],
    function: Function,
    points: NDArray[np.float64],
    values: Sequence[NDArray[Any]],
) -> NDArray[np.float64]:
    """How far the function stands out at some values, if nothing of that shows a step away.

    The trains pass through the `values` near the `points`, which are fractions of the region.
    """
    counts, steps = np.arange(-2, 3)[:, None, None], _steps(chain, trains, points)
    around = [own + counts * step for own, step in zip(values, steps, strict=True)]
    before, left, middle, right, after = _tried(function, around)
    with np.errstate(all="ignore"):
        bend = abs(2 * before - 3 * left + right) + abs(2 * after - 3 * right + left)
        height = abs(middle - (left + right) / 2)
        return np.where(bend < _STRAIGHT * height, height, 0.0)


def _steps(
    chain: Chain, trains: Sequence[Cores], points: NDArray[np.float64]
) -> list[NDArray[Any]]:
    """How each train changes from a grid point to the next, with axes (variable, point).

    Of the steps before and after a point, the smaller is no jump.
    """
    moves = np.diag((chain.lengths >= _SHORTEST) / chain.lengths)[:, None, :, None]
    lines = np.clip(points[:, None, None] + moves * np.arange(-1, 2)[:, None, None], 0, 1)
    indices = chain.indices(at_fractions(chain, lines))
    changes = (np.diff(evaluate(own, indices).reshape(lines.shape[1:]), axis=0) for own in trains)
    return [np.where(abs(first) < abs(second), first, second) for first, second in changes]


def on_steps(
    function: Function, values: Sequence[NDArray[Any]], places: NDArray[np.float64]
) -> NDArray[Any]:
    """The function at some places from each value in a row to the next. NaN if it raises."""
    return _tried(
        function, [own[:, :-1, None] + np.diff(own)[:, :, None] * places for own in values]
    )


def _tried(function: Function, values: Sequence[NDArray[Any]]) -> NDArray[Any]:
    twin = function.fork()
    with np.errstate(all="ignore"):
        try:
            return twin(lambda: [own.flatten() for own in values]).reshape(values[0].shape)
        except Exception:  # It need not take values that the trains do not have.
            return np.full(values[0].shape, np.nan)
        finally:
            function.evaluations += twin.evaluations
