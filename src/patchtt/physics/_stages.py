"""Checks of the arguments that the applications share.

A search for the largest modulus of a function, where functions of frequencies have theirs.

One tolerance for a calculation of several stages, and a record of their progress.
"""

import logging
import math
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from .. import PatchCollection, from_dense

Cap: TypeAlias = int | Literal["auto"] | None


def real_number(value: Any, name: str, *, positive: bool = False) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value) or (positive and value <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, got {value!r}")
    return float(value)


def patching(
    max_bond: Cap, max_params: int | None, max_patches: int | None, executor: Any
) -> dict[str, Any]:
    """The options that each stage is given."""
    limits = {"max_params": max_params, "max_patches": max_patches}
    return {**limits, "max_bond": max_bond, "executor": executor}


def checked_accuracy(
    rtol: float | None, pointwise: bool | None, options: dict[str, Any], **operands: Any
) -> tuple[float, bool]:
    """The tolerance of a call and its kind, by default the operands'. Bad options fail at once."""
    for name, operand in operands.items():
        if not isinstance(operand, PatchCollection):
            raise TypeError(
                f"{name} must be a PatchCollection, got {type(operand).__name__}: "
                "make one with interpolate, from_dense or from_quimb"
            )
    if rtol is None:
        rtol = max(operand.rtol for operand in operands.values())
    if pointwise is None:
        pointwise = any(operand.pointwise for operand in operands.values())
    trial = from_dense([1.0], rtol=rtol, pointwise=pointwise, **options)
    return trial.rtol, trial.pointwise


_POINTS, _CLIMBERS, _STEPS = 3000, 8, 12


def largest(F: PatchCollection) -> float:
    """A modulus that `F` does take."""
    own = F.to("numpy")
    return _climb(lambda positions: abs(own.at(*positions)), F.grid.shape)


def _climb(moduli: Callable[[NDArray[Any]], NDArray[Any]], shape: Sequence[int]) -> float:
    """From points at all distances from the middle and the ends, in steps of all lengths."""
    rng, kind = random.Random(0), np.int64 if max(shape) < 2**61 else object

    def position(length: int) -> int:
        reach = 2 ** min(rng.randrange(-2, 3 * length.bit_length() // 2), length.bit_length())
        return rng.choice([0, length // 2]) + (rng.randint(-reach, reach) if reach >= 1 else 0)

    lengths = np.array(shape, kind)[:, None]
    points = np.array([[position(n) for _ in range(_POINTS)] for n in shape], kind) % lengths
    points = points[:, np.argsort(-moduli(points))[:_CLIMBERS]]
    moves = [[0] * len(shape)]
    for axis, length in enumerate(shape):
        for step in (sign * 2**k for k in range(length.bit_length() - 1) for sign in (1, -1)):
            moves.append([step * (k == axis) for k in range(len(shape))])
    for _ in range(_STEPS):
        tried = (points[:, :, None] + np.array(moves, kind).T[:, None]) % lengths[:, None]
        sizes = moduli(tried)
        best = sizes.argmax(axis=1)
        if not best.any():
            break
        points = tried[:, np.arange(len(best)), best]
    return float(sizes.max())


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
