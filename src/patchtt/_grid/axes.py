"""`Interval` and `Nodes`: the public axes that a pair of bounds or a range cannot express."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Points: TypeAlias = Literal["left", "middle", "ends"]


@dataclass(frozen=True)
class Interval:
    """An axis of ``2**bits`` evenly spaced points between `a` and `b`.

    Parameters
    ----------
    a, b : float
        The bounds.
    points : str
        ``"left"``: the left end of each cell, as the pair ``(a, b)`` gives. ``"middle"``: the
        centres of the cells, which avoid both bounds and have a mirror symmetry. ``"ends"``: as
        `numpy.linspace`, and integrated by the trapezoid rule.

    Examples
    --------
    >>> Grid({"x": Interval(0, 1, points="middle")}, bits=2).coords("x")
    array([0.125, 0.375, 0.625, 0.875])
    """

    a: float
    b: float
    points: Points = "left"

    def __init__(self, a: float, b: float, points: Points = "left") -> None:
        if not isinstance(points, str) or points not in ("left", "middle", "ends"):
            raise ValueError(f"points must be 'left', 'middle' or 'ends', got {points!r}")
        try:
            lower, upper = _real_vector([a, b], "bounds").tolist()
        except TypeError:
            raise TypeError(f"an Interval needs two real bounds, got {a!r} and {b!r}") from None
        check_bounds(lower, upper, "an Interval")
        vars(self).update(a=lower, b=upper, points=str(points))


class Nodes:
    """An axis of any ascending points, such as those of a Gauss rule.

    Parameters
    ----------
    points : array_like
        The coordinates. The prime factors of their number become the digits.
    weights : array_like, optional
        One for each point, for `PatchCollection.integrate`. By default, the trapezoid rule's.

    Examples
    --------
    >>> grid = Grid({"x": Nodes(*np.polynomial.legendre.leggauss(8))})
    >>> round(float(interpolate(np.exp, grid).integrate() / np.sinh(1)), 9)
    2.0
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None) -> None:
        x = _real_vector(points, "points")
        if not len(x) or not np.isfinite(x).all():
            raise ValueError("Nodes needs at least one point, and all must be finite")
        if len(descents := np.flatnonzero(x[1:] <= x[:-1])):
            k = int(descents[0])
            raise ValueError(
                f"the points of Nodes must ascend, but {x[k + 1]} follows {x[k]}: sort them and "
                "their weights, and remove repeats"
            )
        w = trapezoid_weights(x) if weights is None else _real_vector(weights, "weights")
        if w.shape != x.shape or not np.isfinite(w).all():
            raise ValueError(f"Nodes needs one finite weight for each of its {len(x)} points")
        # As bytes they cannot change, and compare quickly. Adding 0 turns -0.0 into 0.0.
        self._points, self._weights = (x + 0).tobytes(), (w + 0).tobytes()

    @property
    def points(self) -> NDArray[np.float64]:
        """The coordinates."""
        return np.frombuffer(self._points)

    @property
    def weights(self) -> NDArray[np.float64]:
        """The weights."""
        return np.frombuffer(self._weights)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Nodes):
            return NotImplemented
        return (self._points, self._weights) == (other._points, other._weights)

    def __hash__(self) -> int:
        return hash((self._points, self._weights))

    def __repr__(self) -> str:
        x = self.points
        return f"Nodes({len(x)} from {x[0]:g} to {x[-1]:g}, total weight {self.weights.sum():g})"


def check_bounds(lower: float, upper: float, owner: str) -> None:
    """Reject bounds that are not finite and ascending. The message names their `owner`."""
    if not math.isfinite(upper - lower):
        raise ValueError(f"the bounds of {owner} must be finite, got ({lower}, {upper})")
    if lower >= upper:
        fault = "equal" if lower == upper else "reversed"
        raise ValueError(f"the bounds of {owner} are {fault}: ({lower}, {upper}) needs a < b")


def trapezoid_weights(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weights of the trapezoid rule: half of the gap on each side of a point."""
    halves = np.diff(points) / 2
    return np.append(halves, 0) + np.append(0, halves)


def _real_vector(values: Any, what: str) -> NDArray[np.float64]:
    try:
        array = np.asarray(values)
        if array.ndim != 1 or array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"the {what} must be a flat list of real numbers") from None
