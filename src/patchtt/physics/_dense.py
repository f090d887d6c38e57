"""The applications on dense arrays, which is quickest for a small grid of high rank."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .. import PatchCollection, from_dense

_MOST_BYTES = 2**31
# The stages on trains cost at least as much as so many points, and a point for each entry and rank.
_FIXED_COST = 2**20
# At a tighter tolerance, the rounding errors of the arrays would be taken for structure.
_TIGHTEST_IN_EPS, _ABOVE_ROUNDING = 10_000, 1000
_CHUNK, _WHOLE = 2**20, 2**22
_PROBES, _NEGLIGIBLE = 2, 0.01


class _Cancelled(Exception):
    """An array is near its own rounding errors, or the limits of its type."""


# Trains need less memory, work at any scale, and measure what a cancellation leaves.
_FOR_TRAINS = MemoryError, FloatingPointError, OverflowError, np.linalg.LinAlgError, _Cancelled


def attempt(
    compute: Callable[[PatchCollection], NDArray[Any]], G: PatchCollection, **options: Any
) -> PatchCollection | None:
    """``compute(G)``, a quadratic function on G's grid; None where trains are the better way."""
    most = _MOST_BYTES // (np.finfo(G.dtype).bits // 4)  # As complex numbers.
    if math.prod(G.shape) > min(worth([G], options["rtol"]), most):
        return None
    with suppress(*_FOR_TRAINS):
        return from_dense(
            _checked(partial(compute, G), G.norm() ** 2, options["rtol"]), G.grid, **options
        )
    return None


def worth(operands: Sequence[PatchCollection], rtol: float) -> int:
    """The points of an array that would cost as much as the stages on trains."""
    eps = np.finfo(np.result_type(*(F.dtype for F in operands))).eps
    if any(F.backend != "numpy" for F in operands) or rtol < _TIGHTEST_IN_EPS * eps:
        return 0
    return _FIXED_COST + sum(F.num_params * F.max_bond() for F in operands)


def _checked(compute: Callable[[], NDArray[Any]], gross: float, rtol: float) -> NDArray[Any]:
    """`gross` is the norm that its rounding errors follow."""
    with np.errstate(over="raise", invalid="raise"):
        array = compute()
        norm, info = float(np.linalg.norm(array)), np.finfo(array.dtype)
    if (
        gross
        and not max(info.tiny**0.25, _ABOVE_ROUNDING * info.eps * gross / rtol) < norm < math.inf
    ):
        raise _Cancelled
    return array


def retarded(GR: PatchCollection, fermi: NDArray[Any]) -> NDArray[Any]:
    """The transform back of 2 Re g conj(h), for those of GR and of fermi Im GR."""
    g = GR.to_dense()
    h = scipy.fft.rfftn(g.imag * fermi.astype(g.real.dtype))
    g, count = scipy.fft.fftn(g, overwrite_x=True), h.shape[-1]
    g[..., count:] *= _reflected(h[..., count - 2 : 0 : -1], tuple(range(g.ndim - 1)))
    g[..., :count] *= np.conjugate(h, out=h)
    g.imag = 0
    g[..., 1::2] *= -1
    g *= 2
    return scipy.fft.ifftn(g, overwrite_x=True)


def _reflected(array: Any, axes: tuple[int, ...]) -> NDArray[Any]:
    return np.roll(np.flip(array, axes), 1, axes) if axes else array


def bethe_salpeter(
    gamma: PatchCollection,
    chi0: PatchCollection,
    full: PatchCollection | None,
    beta: float,
    **options: Any,
) -> PatchCollection | None:
    """The right-hand side for `full`, or with None the solution.

    The last variable of each operand is m. A `chi0` of two variables is a diagonal.
    """
    given = [gamma, chi0] if full is None else [gamma, chi0, full]
    operands = [F.transpose("m", *F.grid.names[:-1]) for F in given]
    with suppress(*_FOR_TRAINS):
        side, grid = _Side(operands, beta, options["rtol"]), operands[0].grid
        large = math.prod(grid.shape) > _WHOLE
        array, order = (side, ["m"]) if large else (side[(slice(None),)], "auto")
        return from_dense(array, grid, order=order, **options).transpose(*gamma.grid.names)
    return None


class _Side:
    """The result as an array that is computed when it is read, with m first."""

    def __init__(self, operands: Sequence[PatchCollection], beta: float, rtol: float) -> None:
        self._operands, self._beta, self._rtol = operands, beta, rtol
        self.shape, self.dtype = operands[0].shape, np.result_type(*(F.dtype for F in operands))

    def __getitem__(self, box: tuple[slice, ...]) -> NDArray[Any]:
        own = [F.isel(m=box[0]) for F in self._operands]
        return _checked(partial(self._whole, *own), float(own[0].norm()), self._rtol)[:, *box[1:]]

    def _whole(self, *operands: PatchCollection) -> NDArray[Any]:
        gamma, chi0, *full = (F.to_dense().astype(self.dtype, copy=False) for F in operands)
        step, result = max(_CHUNK // gamma[0].size, 1), full[0] if full else gamma
        for part in (slice(m, m + step) for m in range(0, len(gamma), step)):
            own = chi0[part] / self._beta / self._beta
            if full:
                dressed = own[:, :, None] * result[part] if own.ndim == 2 else own @ result[part]
                np.matmul(gamma[part], dressed, out=result[part])
                np.subtract(gamma[part], result[part], out=result[part])
            else:
                result[part] = _solved(gamma[part], own, self._rtol)
        return result


def _solved(gamma: NDArray[Any], bubble: NDArray[Any], rtol: float) -> NDArray[Any]:
    """Random right-hand sides go along. They show a system that needs the care of `solve`."""
    kernel = gamma * bubble[:, None] if bubble.ndim == 2 else gamma @ bubble
    probes = np.random.default_rng(0).normal(size=(*gamma.shape[:2], _PROBES)).astype(gamma.dtype)
    gross, eye = 1 + abs(kernel).max(), np.eye(gamma.shape[1], dtype=gamma.dtype)
    both = np.linalg.solve(kernel + eye, np.concatenate([gamma, probes], axis=2))
    condition = gross * np.linalg.norm(both[..., -_PROBES:], axis=(1, 2))
    if not condition.max() * np.finfo(gamma.dtype).eps < _NEGLIGIBLE * rtol:
        raise _Cancelled
    return both[..., :-_PROBES]
