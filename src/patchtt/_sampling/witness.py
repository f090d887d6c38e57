"""Whether the copy of a function in another process is the caller's function.

A worker imports modules anew, and so misses changes to their variables. It therefore keeps a few of
its calls, which the caller repeats before it accepts the worker's result.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# One call in so many is kept, within these bounds.
_ONE_IN, _FEWEST, _MOST = 256, 64, 1024
_LATEST, _MOST_ARGUMENTS, _PAIRS = 2**14, 4, 8
# The share of the tolerance by which values may differ, as they do between machines.
_SAME = 0.1
# The same for the mean bound, in units of rtol, and the share of the points that may pass it.
_ON_AVERAGE, _MANY = 10, 0.05
_ROUNDING, _ABOVE_NOISE, _BATCHES = 1000, 10, 8


class Calls(NamedTuple):
    """Points at which a function was called, and what it gave."""

    arguments: Sequence[NDArray[Any]]
    values: NDArray[Any]

    def take(self, which: Any) -> "Calls":
        return Calls([array[which] for array in self.arguments], self.values[which])


def _joined(parts: Sequence[Calls]) -> Calls:
    columns = zip(*(part.arguments for part in parts), strict=True)
    return Calls(list(map(np.concatenate, columns)), np.concatenate([p.values for p in parts]))


class Witness:
    """A random sample of calls. A change may show only on a peak, or where a jump has moved, so
    the extremes are kept too, and the steepest neighbours among the latest calls.
    """

    def __init__(self) -> None:
        self._rng, self._rate, self._seen, self._kept = np.random.default_rng(0), 1.0, 0, 0
        self._sample: list[Calls] = []
        self._latest, self._latest_count = deque[Calls](), 0
        self._extremes: dict[tuple[int, int, int], tuple[float, Calls]] = {}

    def note(self, calls: Calls) -> None:
        count = len(calls.values)
        self._seen += count
        self._latest.append(calls._replace(values=calls.values.copy()))
        self._latest_count += count
        while self._latest_count - len(self._latest[0].values) >= _LATEST:
            self._latest_count -= len(self._latest.popleft().values)
        picks = self._rng.integers(count, size=self._rng.binomial(count, self._rate))
        self._sample.append(calls.take(picks if self._rate < 1 else np.arange(count)))
        self._kept += len(self._sample[-1].values)
        if self._kept > 2 * (wanted := min(max(self._seen // _ONE_IN, _FEWEST), _MOST)):
            self._sample = [_joined(self._sample).take(self._rng.permutation(self._kept)[:wanted])]
            self._rate, self._kept = self._rate * wanted / self._kept, wanted
        for number, array in enumerate([*calls.arguments, calls.values]):
            parts = {"c": (array.real, array.imag), "O": ()}.get(array.dtype.kind, (array,))
            for own, part in enumerate(parts):
                for sign, k in ((1, part.argmax()), (-1, part.argmin())):
                    key, size = (number, own, sign), sign * float(part[k])
                    if key not in self._extremes or size > self._extremes[key][0]:
                        self._extremes[key] = size, calls.take([k])

    def calls(self) -> Calls:
        extremes = (calls for _, calls in self._extremes.values())
        return _joined([*self._sample, *extremes, *_steepest(_joined(self._latest))])


def _steepest(calls: Calls) -> Iterator[Calls]:
    """Along each argument, the neighbours between which the function changes fastest."""
    arguments = [np.real(own).astype(float) for own in calls.arguments[:_MOST_ARGUMENTS]]
    for number, along in enumerate(arguments):
        order = np.lexsort([along, *arguments[:number], *arguments[number + 1 :]])
        distances = sum(abs(np.diff(own[order])) / (np.ptp(own) or 1.0) for own in arguments)
        slopes = abs(np.diff(calls.values[order])) / np.where(distances > 0, distances, np.inf)
        steepest = np.argsort(slopes)[-_PAIRS:]
        yield calls.take(order[np.append(steepest, steepest + 1)])


def change_of(
    function: Callable[[Sequence[NDArray[Any]]], NDArray[Any]],
    calls: Calls,
    rtol: float,
    atol: float,
    scale: float,
    eps: float,
) -> float:
    """How far a function is from some calls; 0 if the tolerance or its own noise explains that.

    `scale` is its largest modulus. Most values must also be right at their own size, since the mean
    bound protects a low background.
    """
    # In single precision, so many rounding units would be more than a usual tolerance.
    floor = _SAME * atol + max(_ROUNDING * 2.0**-52, _ABOVE_NOISE * eps) * scale

    def is_wrong(noise: Any) -> NDArray[np.bool_]:
        real = changes > floor + _ABOVE_NOISE * noise
        relative = real & (changes > _ON_AVERAGE * rtol * abs(calls.values))
        return (real & (changes > _SAME * rtol * scale)) | (relative & (relative.mean() > _MANY))

    with np.errstate(all="ignore"):
        now = function(calls.arguments)
        changes = np.where(np.isfinite(now), abs(now - calls.values), np.inf)
        if not is_wrong(0.0).any():
            return 0.0
        # In other batches, since a solver's error may depend on them.
        parts = np.array_split(np.argsort(abs(now)), min(_BATCHES, len(now)))
        random = max(
            np.nanmax(abs(function(calls.take(k).arguments) - now[k]), initial=0) for k in parts
        )
        nudged = function(list(map(_nudged, calls.arguments)))
        changes = np.fmin(changes, abs(nudged - calls.values))
        # More than the tolerance is a jump, and no rounding error.
        own = np.fmin(abs(nudged - now), (rtol * scale + atol) / _ABOVE_NOISE)
        noise = random + np.maximum(own, np.quantile(own, 0.9))
        return float(changes.max(initial=0.0, where=is_wrong(noise)))


def _nudged(array: NDArray[Any]) -> NDArray[Any]:
    """Off by a rounding error, towards the inside of its range."""
    if array.dtype.kind == "c":
        return _nudged(array.real) + 1j * _nudged(array.imag)
    return np.nextafter(array, array.mean()) if array.dtype.kind == "f" else array


def another_function(change: float) -> ValueError:
    return ValueError(
        f"the function gave values that differ by {change:.2g} at the same point. With an "
        "executor, workers do not see changes to the variables of an imported module: pass such "
        "values by a closure or functools.partial. If you edited the module's file, reload it and "
        "call again; an executor of your own has to be restarted first"
    )
