"""One tolerance for a calculation of several stages, and a record of their progress."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from .. import PatchCollection

_log = logging.getLogger("patchtt.physics")

_PILOT_RTOL = 0.03
# Room for the gains to come out larger than in the pilot.
_ROOM = 0.8


class Stages:
    """Shows and logs the stages of one calculation."""

    def __init__(self, count: int, progbar: bool) -> None:
        bar_format = "{desc:<24} {n}/{total} stages|{bar}| {elapsed}"
        self._bar = tqdm(total=count, disable=not progbar, bar_format=bar_format)

    def __enter__(self) -> "Stages":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._bar.set_description_str(name)
        start = time.perf_counter()
        yield
        _log.info("%s: %.3g s", name, time.perf_counter() - start)
        self._bar.update()

    def within(
        self,
        rtol: float,
        shares: Sequence[float],
        compute: Callable[..., tuple[PatchCollection, Sequence[float]]],
    ) -> PatchCollection:
        """The result of ``compute(*tolerances)``, with tolerances that keep it within `rtol`.

        `compute` also returns a gain for each tolerance: the result's absolute error per unit of
        it. Cancellation makes gains large, so they are first taken from a rough and cheap pilot.
        """
        tolerances = np.full(len(shares), max(_PILOT_RTOL, rtol))
        while True:
            result, gains = compute(*tolerances.tolist())
            norm, errors = float(result.norm()), tolerances * gains
            floor = float(np.finfo(result.dtype).eps)
            if errors[tolerances > floor].sum() <= rtol * max(norm - errors.sum(), 0.0):
                return result
            factors = _ROOM * rtol * norm * np.divide(shares, np.maximum(errors, 1e-300))
            if errors.sum() > norm:  # Then not even the norm is known.
                factors = np.maximum(factors / 2, _PILOT_RTOL**2)
            tolerances = np.maximum(tolerances * np.minimum(factors, _ROOM), floor)
            _log.info("again, with the tolerances %s", " ".join(f"{t:.1e}" for t in tolerances))
            self._bar.update(-self._bar.n)
