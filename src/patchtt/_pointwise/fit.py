"""A train for a source: sweep, check, and sweep again more tightly until the check passes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._train.cores import Cores, to_dense
from .columns import Columns, spanning
from .search import worst_point
from .source import Source, Train
from .sweep import Swept, sweep
from .volume import LARGEST, MEAN, RMS, Sizes, sizes_of

#: A region of at most so many points is checked on all of them.
EVERY_POINT = 2**12
#: A search finds most of the worst error, and volumes give the other two errors roughly.
MARGINS = np.array([1.3, 1.2, 1.1])
# The largest error is some times those at the pivots, since the cardinal functions overshoot.
_FIRST_AIM = np.array([0.5, 0.65, 0.8])
# Errors at the pivots this many times below the allowance need no search.
_FAR_BELOW = 100
_TRIES = 5


class Fitted(NamedTuple):
    #: None if nothing is left.
    cores: list[NDArray[Any]] | None
    sizes: Sizes
    error: Sizes
    #: The sizes of the rounding errors.
    floor: Sizes
    #: Whether the error is within the allowance, or near the rounding errors.
    passed: bool


def fit_train(source: Train, allowed: Callable[[Sizes], Sizes]) -> Fitted:
    return fit_spanned(source, spanning(source), allowed)


def fit_spanned(
    source: Source, columns: Sequence[Columns], allowed: Callable[[Sizes], Sizes]
) -> Fitted:
    """For columns that span the source."""
    fitted = fit(
        source, columns, allowed, math.inf, lambda s: errors_of(source, columns, allowed, s)[0]
    )
    assert fitted is not None  # No bond passes that cap.
    return fitted


def fit(
    source: Source,
    columns: Sequence[Columns],
    allowed: Callable[[Sizes], Sizes],
    cap: float,
    measure: Callable[[Swept], Sizes],
    tries: int = _TRIES,
) -> Fitted | None:
    """None as soon as a bond passes the cap."""
    aim, known = _FIRST_AIM, np.full(3, math.inf)
    while True:
        swept = sweep(source, columns, partial(_aimed, allowed, aim, known), cap)
        if swept is None:
            return None
        error = measure(swept)
        known = np.array([math.inf, *swept.sizes[1:]])
        goal = np.maximum(allowed(swept.sizes), _accumulated(swept))
        tries -= 1
        passed = bool((error <= goal).all())
        # An error far above what was discarded comes from the columns, and no threshold helps.
        if passed or not tries or not (error <= np.maximum(goal, 100 * swept.error)).all():
            # Each of the operands' cores was rounded, and where terms cancel all of that remains.
            hidden = 2 * math.sqrt(len(source.dims)) * source.hidden_noise[1]
            return Fitted(swept.cores, swept.sizes, error, np.maximum(swept.floor, hidden), passed)
        aim = aim / np.where(
            error > goal, np.minimum(1.4 * error / np.maximum(goal, 1e-300), 30), 1
        )


def _accumulated(swept: Swept) -> Sizes:
    """The errors that leaving out the noise of every bond may cause."""
    return 2 * MARGINS * math.sqrt(1 + len(swept.suspects)) * swept.floor


def _aimed(allowed: Callable[[Sizes], Sizes], aim: Sizes, known: Sizes, sizes: Sizes) -> Sizes:
    largest, mean, rms = allowed(np.minimum(sizes, known))
    # No mean exceeds the root mean square, so it often needs no pivots of its own.
    return aim * (largest, mean if mean < rms else 1e6 * mean, rms)


def every_error(source: Source, cores: Cores | None) -> NDArray[Any]:
    exact, own = source.every(), to_dense(cores) if cores else np.zeros(())
    is_spare = own.shape == exact.shape and own.dtype == exact.dtype
    return np.subtract(exact, own, out=own if is_spare else None)


def errors_of(
    source: Source, columns: Sequence[Columns], allowed: Callable[[Sizes], Sizes], swept: Swept
) -> tuple[Sizes, Indices | None]:
    """The errors of a sweep on columns that span its source, and the worst point if known."""
    if math.prod(source.dims) <= EVERY_POINT:
        return sizes_of(every_error(source, swept.cores)), None
    error, worst = swept.error.copy(), None
    enough = max(allowed(swept.sizes)[LARGEST], _accumulated(swept)[LARGEST])
    is_sample = any(own.others is not None for own in columns)
    if _FAR_BELOW * error[LARGEST] > enough or is_sample:
        found, worst = worst_point(source, columns, swept, enough / MARGINS[LARGEST])
        error[LARGEST] = max(found, is_sample * error[LARGEST])  # It cannot reach the others.
    else:
        error[LARGEST] *= _FAR_BELOW / 10
    error *= MARGINS
    error[MEAN] = min(error[MEAN], error[RMS])
    return error, worst


def sizes_of_train(cores: Cores) -> Sizes:
    """Also of a small difference of large terms, down to their rounding errors."""
    source = Train(cores)
    swept = sweep(source, spanning(source), lambda sizes: sizes / 30, math.inf)
    assert swept is not None  # No bond passes that cap.
    return np.maximum(swept.sizes, swept.floor)
