"""Short pulses in f, over which a long step could pass without ever sampling them.

If f depends on the time, it is sampled at the initial state and at evenly spaced times. A pulse or
a jump shows as a peak in the norms of the second differences. Steps have to end on such a peak and
on its two neighbours, so that their own estimates of the error see it. A pulse that falls between
the samples is not found.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._linalg.norms import RMS
from .._patches.patched_tt import PatchedTT
from .._util.errors import NotFinite
from .arithmetic import ROUGH_RTOL, StateArithmetic, Stopped
from .extrapolation import Forcing

_SAMPLES = 256  # The documentation promises this number.
_PROMINENCE = 4  # A peak has this many times the median second difference. A sine has under 2.
_NOISE = 10  # Truncations can change a second difference by this many times their tolerance.


class Survey(NamedTuple):
    """What the samples of f show."""

    #: The times at which a step has to end, in ascending order.
    stops: tuple[float, ...] = ()
    #: The mean of the sampled norms, by which a checkpoint tells one pulse from another.
    mean: float = 0.0


class _WatchedTime(Fraction):
    """A number that notes whether it has been read.

    It is a `Fraction`, since compiled code reads a subclass of float without any attribute access.
    """

    is_read = False

    def __getattribute__(self, name: str) -> Any:
        if name != "is_read":
            self.is_read = True
        return super().__getattribute__(name)


def reads_the_time(call: Callable[[Any], object]) -> bool:
    """Whether a `call` of f does anything with the time that it is given."""
    time = _WatchedTime(0)
    try:
        call(time)
    except Exception:  # Most of numpy refuses such a number. Other errors come again in a step.
        return True
    return time.is_read


def survey(
    arithmetic: StateArithmetic, forcing: Forcing, initial: PatchedTT, duration: float
) -> Survey:
    """Sample the `forcing` at the `initial` state over a `duration`, to the `arithmetic`'s rtol."""
    times, rtol = (np.arange(_SAMPLES) + 0.5) * (duration / _SAMPLES), arithmetic.target.rtol
    rough, latest = arithmetic.by_svd().at(ROUGH_RTOL), deque[PatchedTT](maxlen=3)
    norms, differences = np.zeros((2, _SAMPLES))
    for number, time in enumerate(times.tolist()):
        with suppress(NotFinite, OverflowError, Stopped):  # The steps report it if they get there.
            latest.append(arithmetic.as_state(forcing(time, initial, rtol)))
            norms[number] = math.exp(latest[-1].sizes.logs[RMS])
            if len(latest) == 3:
                differences[number - 1] = math.exp(rough.sum([1, -2, 1], latest).sizes.logs[RMS])
    threshold = max(_PROMINENCE * np.median(differences), _NOISE * rtol * norms.max())
    padded = np.pad(differences, 1)
    is_peak = (differences > threshold) & (differences > padded[:-2]) & (differences >= padded[2:])
    is_stop = np.convolve(is_peak, np.ones(3), "same") > 0
    return Survey(tuple(times[is_stop].tolist()), float(norms.mean()))
