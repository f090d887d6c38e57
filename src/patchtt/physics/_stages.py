"""One tolerance for a calculation of several stages, and a record of their progress."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .. import PatchCollection

_log = logging.getLogger("patchtt.physics")

_PILOT_RTOL = 0.03
# Room for the gains to come out larger than in the pilot.
_ROOM = 0.8


class Gains(NamedTuple):
    """In one norm, a result's size and its absolute error per unit of each tolerance."""

    size: float
    errors: Sequence[float]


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
        compute: Callable[..., tuple[PatchCollection, Sequence[Gains]]],
        *,
        pilot: Callable[..., tuple[PatchCollection, Sequence[Gains]]] | None = None,
        care: Sequence[float] | float = 1.0,
    ) -> PatchCollection:
        """The result of ``compute(*tolerances)``, with tolerances that keep it within `rtol`.

        Cancellation makes gains large, so they are first taken from a rough run: of `compute`, or
        of a cheaper `pilot`, whose result is never the answer. `care` multiplies its tolerances.
        """
        tolerances, run = np.full(len(shares), max(_PILOT_RTOL, rtol)) * care, pilot or compute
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
                return result
            tolerances, run = np.maximum(tolerances * np.minimum(factors, _ROOM), floor), compute
            _log.info("again, with the tolerances %s", " ".join(f"{t:.1e}" for t in tolerances))
            self._bar.update(-self._bar.n)
