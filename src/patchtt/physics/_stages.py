"""One tolerance for a calculation on trains that has several stages.

Later stages magnify the errors of earlier ones, and greatly so where terms cancel. Each calculation
therefore reports its `Sensitivity`: a first-order bound on the result's error in terms of the
stages' tolerances. `Stages.run_within` takes that from a rough pilot run, and tightens the
tolerances until the bound is met.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from tqdm import tqdm

from .. import PatchCollection
from .._api.composite import log_norms, of_stages

_log = logging.getLogger("patchtt.physics")

_PILOT_RTOL = 0.03  # Sizes are needed to about one digit.
_SAFETY = 0.8  # Leaves room for the sensitivity to come out larger than in the run before.


class Sensitivity(NamedTuple):
    """In one norm, a result's size and its absolute error per unit of each stage's tolerance."""

    size: float
    gains: Sequence[float]


#: From a tolerance for each stage, it gives the result and a sensitivity for each norm that counts.
Calculation: TypeAlias = Callable[[Sequence[float]], tuple[PatchCollection, Sequence[Sensitivity]]]


class Stages:
    """Runs, shows and logs a calculation of `count` stages."""

    def __init__(self, count: int, progbar: bool) -> None:
        bar_format = "{desc:<24} {n}/{total} stages|{bar}| {elapsed}"
        self._bar = tqdm(total=count, disable=not progbar, bar_format=bar_format)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Show the `name` of a stage while it runs, and log its time."""
        self._bar.set_description_str(name)
        start = time.perf_counter()
        yield
        _log.info("%s: %.3g s", name, time.perf_counter() - start)
        self._bar.update()

    def run_within(
        self,
        rtol: float,
        shares: Sequence[float],
        calculation: Calculation,
        pilot: Calculation | None = None,
        pilot_factors: Sequence[float] | float = 1.0,
    ) -> PatchCollection:
        """The result of a `calculation` within `rtol`, of which each stage gets one of `shares`.

        The first run is rough, with tolerances that `pilot_factors` multiply. If there is a cheaper
        `pilot`, that makes the first run, and its result is never the answer.
        """
        tolerances = np.full(len(shares), max(_PILOT_RTOL, rtol)) * pilot_factors
        run = pilot or calculation
        while True:
            result, sensitivities = run(tolerances.tolist())
            eps = float(np.finfo(result.dtype).eps)
            is_accurate = run is calculation
            factors = np.full(len(shares), _SAFETY)
            for size, gains in sensitivities:
                errors = tolerances * gains
                is_accurate &= errors[tolerances > eps].sum() <= rtol * max(size - errors.sum(), 0)
                needed = _SAFETY * rtol * size * np.divide(shares, np.maximum(errors, 1e-300))
                if errors.sum() > size:  # Then not even the size is known.
                    needed = np.maximum(needed / 2, _PILOT_RTOL**2)
                factors = np.minimum(factors, needed)
            if is_accurate:
                bounds = (np.dot(tolerances, gains) / size for size, gains in sensitivities if size)
                return of_stages(result, rtol, float(max(bounds, default=0.0)))
            tolerances = np.maximum(tolerances * factors, eps)
            run = calculation
            _log.info("again, with the tolerances %s", " ".join(f"{t:.1e}" for t in tolerances))
            self._bar.update(-self._bar.n)


def largest_modulus(F: PatchCollection) -> float:
    """A lower bound on max |F|, from a search that touches all features of its trains."""
    return math.exp(log_norms(F)[0])
