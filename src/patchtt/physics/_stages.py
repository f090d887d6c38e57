"""One tolerance for a calculation of several stages, and a record of their progress."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .. import AccuracyWarning, PatchCollection
from ._largest import largest

_log = logging.getLogger("patchtt.physics")

_PILOT_RTOL = 0.03
# Room for the gains to come out larger than in the pilot.
_ROOM = 0.8
# A result is confirmed against one that is this many times looser, with this margin.
_LOOSER, _MARGIN = 4.0, 1.6
_CONFIRMATIONS, _NARROW = 3, 30
_FLOOR_IN_EPS = 1000


class Gains(NamedTuple):
    """In one norm, a result's size and its absolute error per unit of each tolerance."""

    size: float
    errors: Sequence[float]


class Stages:
    """Shows and logs the stages of one calculation."""

    def __init__(self, count: int, progbar: bool) -> None:
        bar_format = "{desc:<24} {n}/{total} stages|{bar}| {elapsed}"
        self._bar = tqdm(total=count, disable=not progbar, bar_format=bar_format)
        self._level = logging.INFO

    def __enter__(self) -> "Stages":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._bar.set_description_str(name)
        start = time.perf_counter()
        yield
        _log.log(self._level, "%s: %.3g s", name, time.perf_counter() - start)
        self._bar.update()

    def within(
        self,
        rtol: float,
        shares: Sequence[float],
        compute: Callable[..., tuple[PatchCollection, Sequence[Gains]]],
        *,
        pilot: Callable[..., tuple[PatchCollection, Sequence[Gains]]] | None = None,
    ) -> tuple[PatchCollection, list[float]]:
        """The result of ``compute(*tolerances)``, and the tolerances that keep it within `rtol`.

        Cancellation makes gains large, so they are first taken from a rough run: of `compute`, or
        of a cheaper `pilot`, whose result is never the answer.
        """
        tolerances, run = np.full(len(shares), max(_PILOT_RTOL, rtol)), pilot or compute
        while True:
            result, norms = run(*tolerances.tolist())
            floor = float(np.finfo(result.dtype).eps)
            factors, suffices = np.full(len(shares), np.inf), run is compute
            for size, gains in norms:
                errors = tolerances * gains
                suffices &= errors[tolerances > floor].sum() <= rtol * max(size - errors.sum(), 0.0)
                own = _ROOM * rtol * size * np.divide(shares, np.maximum(errors, 1e-300))
                if errors.sum() > size:  # Then not even the size is known.
                    own = np.maximum(own / 2, _PILOT_RTOL**2)
                factors = np.minimum(factors, own)
            if suffices:
                return result, tolerances.tolist()
            tolerances, run = np.maximum(tolerances * np.minimum(factors, _ROOM), floor), compute
            self._again(tolerances.tolist())

    def confirmed(
        self,
        rtol: float,
        result: PatchCollection,
        compute: Callable[[float, bool], PatchCollection],
    ) -> PatchCollection:
        """`result`, or a tighter one, whose largest error is within `rtol`.

        That error is taken to fall with the tolerances, and follows from the difference to a looser
        result. `compute` gets a factor on them, and whether its stages have to be pointwise.
        """
        factor, step = 1.0, _LOOSER
        if rtol <= _FLOOR_IN_EPS * float(np.finfo(result.dtype).eps):
            return result
        self._again([_LOOSER], "to confirm it, with the tolerances times")
        self._level = logging.DEBUG
        loose = compute(_LOOSER, False)
        self._level = logging.INFO
        error = _error(result, loose, step)
        is_narrow = error > _NARROW * rtol  # The Frobenius norm does not see that feature.
        if is_narrow:
            self._again([1.0], "again, at every point, with the tolerances times")
            result, error = compute(1.0, True), 1.5 * rtol
        for number in range(_CONFIRMATIONS):
            if error <= rtol:
                return result
            step = min(max(2 * error / rtol, 3.0), 100.0)
            factor /= step
            self._again([factor], "again, with the tolerances times")
            loose, result = result, compute(factor, is_narrow or number > 0)
            error = _error(result, loose, step)
        if error > rtol:
            message = f"the largest error stays near {error:.1g}, above rtol={rtol:.2g}: loosen it"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        return result

    def _again(self, numbers: Sequence[float], why: str = "again, with the tolerances") -> None:
        _log.info("%s", f"{why} {' '.join(f'{number:.1e}' for number in numbers)}")
        self._bar.update(-self._bar.n)


def _error(result: PatchCollection, loose: PatchCollection, step: float) -> float:
    return _MARGIN * largest(result, loose) / step / (largest(result) or 1.0)
