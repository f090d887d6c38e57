"""A test that the copy of a function in another process is still the caller's function.

A worker imports modules anew, and so misses changes to their variables. It therefore keeps a few of
its calls in a `Witness`. The caller repeats them with `largest_change` before it accepts the
worker's result.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tt.rounding import WORST_ROUNDING_IN_EPS

_KEEP_ONE_IN = 256  # Repeating this share of the calls costs the caller little.
_MIN_KEPT = 64  # Bounds on the size of that random sample.
_MAX_KEPT = 1024
_RECENT_CALLS = 2**14  # Jumps are looked for among this many of the latest calls,
_JUMP_ARGUMENTS = 4  # along this many arguments,
_JUMP_PAIRS = 8  # and this many pairs of neighbours are kept for each argument.
_MACHINE_DIFFERENCE = 0.1  # Values may differ by this share of the tolerance, as machines do.
_BACKGROUND_SLACK = 10  # A value may differ by this many times rtol, relative to itself,
_BACKGROUND_OUTLIERS = 0.05  # and this share of the values by more.
_ABOVE_NOISE = 10  # A change counts only if it is this many times the noise.
_NOISE_BATCHES = 8  # The calls are repeated in this many other batches, to measure that noise.


class Calls(NamedTuple):
    """Points at which a function was called, as one array for each argument, and its values."""

    arguments: Sequence[NDArray[Any]]
    values: NDArray[Any]

    def take(self, which: Any) -> "Calls":
        """The calls that an index array selects."""
        return Calls([array[which] for array in self.arguments], self.values[which])


class Witness:
    """A small selection of the calls of a function.

    It holds a random sample. A change may show only on a peak, or where a jump has moved, so it
    also holds the extremes, and the steepest neighbours among the latest calls.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._sample: list[Calls] = []
        self._sampling_rate = 1.0
        self._num_sampled = 0
        self._num_seen = 0
        self._recent: deque[Calls] = deque()
        self._num_recent = 0
        #: The signed extreme and its call, by the array, its real or imaginary part, and the sign.
        self._extremes: dict[tuple[int, int, int], tuple[float, Calls]] = {}

    def add(self, calls: Calls) -> None:
        """Keep a batch of calls among the latest, and consider it for the selection."""
        self._recent.append(calls._replace(values=calls.values.copy()))
        self._num_recent += len(calls.values)
        while self._num_recent - len(self._recent[0].values) >= _RECENT_CALLS:
            self._num_recent -= len(self._recent.popleft().values)
        self._add_to_sample(calls)
        self._add_to_extremes(calls)

    def calls(self) -> Calls:
        """The random sample, the extremes and the steepest neighbours together."""
        extremes = (calls for _, calls in self._extremes.values())
        steepest = _steepest_neighbours(_concatenate(self._recent))
        return _concatenate([*self._sample, *extremes, *steepest])

    def _add_to_sample(self, calls: Calls) -> None:
        """Sample at the present rate, and lower that whenever the sample is twice too large."""
        count, rate = len(calls.values), self._sampling_rate
        picks = self._rng.integers(count, size=self._rng.binomial(count, rate))
        self._sample.append(calls.take(picks if rate < 1 else np.arange(count)))
        self._num_sampled += len(self._sample[-1].values)
        self._num_seen += count
        wanted = min(max(self._num_seen // _KEEP_ONE_IN, _MIN_KEPT), _MAX_KEPT)
        if self._num_sampled > 2 * wanted:
            kept = self._rng.permutation(self._num_sampled)[:wanted]
            self._sample = [_concatenate(self._sample).take(kept)]
            self._sampling_rate = rate * wanted / self._num_sampled
            self._num_sampled = wanted

    def _add_to_extremes(self, calls: Calls) -> None:
        for number, array in enumerate([*calls.arguments, calls.values]):
            if array.dtype.kind == "O":
                continue
            parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
            for part_number, part in enumerate(parts):
                for sign, index in ((1, part.argmax()), (-1, part.argmin())):
                    key = number, part_number, sign
                    extreme = sign * float(part[index])
                    if key not in self._extremes or extreme > self._extremes[key][0]:
                        self._extremes[key] = extreme, calls.take([index])


def _concatenate(parts: Sequence[Calls]) -> Calls:
    arguments = zip(*(part.arguments for part in parts), strict=True)
    values = np.concatenate([part.values for part in parts])
    return Calls(list(map(np.concatenate, arguments)), values)


def _steepest_neighbours(calls: Calls) -> Iterator[Calls]:
    """Along each argument, the pairs of calls between which the function changes fastest."""
    axes = [np.real(array).astype(float) for array in calls.arguments[:_JUMP_ARGUMENTS]]
    for number, along in enumerate(axes):
        order = np.lexsort([along, *axes[:number], *axes[number + 1 :]])
        distances = sum(abs(np.diff(axis[order])) / (np.ptp(axis) or 1.0) for axis in axes)
        slopes = abs(np.diff(calls.values[order])) / np.where(distances > 0, distances, np.inf)
        steepest = np.argsort(slopes)[-_JUMP_PAIRS:]
        yield calls.take(order[np.append(steepest, steepest + 1)])


def largest_change(
    function: Callable[[Sequence[NDArray[Any]]], NDArray[Any]],
    calls: Calls,
    rtol: float,
    atol: float,
    scale: float,
    eps: float,
) -> float:
    """How far a function is from some `calls`; 0 if the tolerance or its noise explains that.

    `scale` is its largest modulus, and `eps` the rounding unit of its values. Most values must also
    be right at their own size, since the mean bound protects a low background.
    """
    # In single precision, as many rounding units as in double would exceed a usual tolerance.
    precision = max(WORST_ROUNDING_IN_EPS * 2.0**-52, _ABOVE_NOISE * eps)
    floor = _MACHINE_DIFFERENCE * atol + precision * scale

    def is_wrong(changes: NDArray[Any], noise: Any) -> NDArray[np.bool_]:
        above_noise = changes > floor + _ABOVE_NOISE * noise
        off_globally = above_noise & (changes > _MACHINE_DIFFERENCE * rtol * scale)
        off_locally = above_noise & (changes > _BACKGROUND_SLACK * rtol * abs(calls.values))
        is_background_off = off_locally.mean() > _BACKGROUND_OUTLIERS
        return off_globally | off_locally if is_background_off else off_globally

    with np.errstate(all="ignore"):
        now = function(calls.arguments)
        changes = np.where(np.isfinite(now), abs(now - calls.values), np.inf)
        if not is_wrong(changes, 0.0).any():
            return 0.0
        # The error of a solver inside the function may depend on the batch.
        batches = np.array_split(np.argsort(abs(now)), min(_NOISE_BATCHES, len(now)))
        batch_noise = max(
            np.nanmax(abs(function(calls.take(batch).arguments) - now[batch]), initial=0)
            for batch in batches
        )
        nudged = function(list(map(_nudge, calls.arguments)))
        changes = np.fmin(changes, abs(nudged - calls.values))
        # More than the tolerance is a jump, and no rounding error.
        rounding = np.fmin(abs(nudged - now), (rtol * scale + atol) / _ABOVE_NOISE)
        noise = batch_noise + np.maximum(rounding, np.quantile(rounding, 0.9))
        return float(changes.max(initial=0.0, where=is_wrong(changes, noise)))


def _nudge(array: NDArray[Any]) -> NDArray[Any]:
    """Move each entry by one rounding unit, towards the inside of the array's range."""
    if array.dtype.kind == "c":
        return _nudge(array.real) + 1j * _nudge(array.imag)
    return np.nextafter(array, array.mean()) if array.dtype.kind == "f" else array


def changed_function_error(change: float) -> ValueError:
    """The error for a function that is no longer the one which gave some earlier values."""
    return ValueError(
        f"the function gave values that differ by {change:.2g} at the same point. With an "
        "executor, workers do not see changes to the variables of an imported module: pass such "
        "values by a closure or functools.partial. If you edited the module's file, reload it and "
        "call again; an executor of your own has to be restarted first"
    )
