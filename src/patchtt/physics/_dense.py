"""The applications on dense arrays, which is quickest for a small grid of high rank."""

import math
from collections.abc import Callable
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
_CHUNK = 2**20


def attempt(
    compute: Callable[..., NDArray[Any]], *operands: PatchCollection, power: int, **options: Any
) -> PatchCollection | None:
    """``compute(*operands)`` on the first one's grid; None where trains are the better way.

    Its rounding errors follow that operand's norm to this `power`.
    """
    grid, info = operands[0].grid, np.finfo(np.result_type(*(F.dtype for F in operands)))
    worth = _FIXED_COST + sum(F.num_params * F.max_bond() for F in operands)
    most = _MOST_BYTES // (info.bits // 4)  # As complex numbers.
    if any(F.backend != "numpy" for F in operands) or math.prod(grid.shape) > min(worth, most):
        return None
    if options["rtol"] < _TIGHTEST_IN_EPS * info.eps:
        return None
    try:
        with np.errstate(over="raise", invalid="raise"):
            array = compute(*operands)
            norm, gross = float(np.linalg.norm(array)), operands[0].norm() ** power
    except (MemoryError, FloatingPointError, OverflowError):  # Trains need less, at any scale.
        return None
    # They also measure what a cancellation leaves.
    if (
        not max(info.tiny**0.25, _ABOVE_ROUNDING * info.eps * gross / options["rtol"])
        < norm
        < math.inf
    ):
        return None
    return from_dense(array, grid, **options)


def matsubara(G: PatchCollection) -> NDArray[Any]:
    """The sum over k of G(k) G(k + q), with the last variable's 0 in the middle."""
    g = scipy.fft.fftn(G.to_dense(), overwrite_x=True)
    mirrors, others = np.arange(0, -len(g), -1) % len(g), tuple(range(g.ndim - 1))
    for own in range(len(g) // 2 + 1):  # Slice by slice, so that no second array is needed.
        g[own] *= _reflected(g[mirrors[own]], others)
        g[mirrors[own]] = _reflected(g[own], others)
    return _back(g)


def retarded(GR: PatchCollection, fermi: NDArray[Any]) -> NDArray[Any]:
    """The transform back of the real part of g conj(h), for those of GR and of fermi Im GR."""
    g = GR.to_dense()
    h = scipy.fft.rfftn(g.imag * fermi.astype(g.real.dtype))
    g, count = scipy.fft.fftn(g, overwrite_x=True), h.shape[-1]
    g[..., count:] *= _reflected(h[..., count - 2 : 0 : -1], tuple(range(g.ndim - 1)))
    g[..., :count] *= np.conjugate(h, out=h)
    g.imag = 0
    return _back(g)


def _reflected(array: Any, axes: tuple[int, ...]) -> NDArray[Any]:
    return np.roll(np.flip(array, axes), 1, axes) if axes else array


def _back(product: NDArray[Any]) -> NDArray[Any]:
    product[..., 1::2] *= -1
    return scipy.fft.ifftn(product, overwrite_x=True)


def bethe_salpeter(
    gamma: PatchCollection, chi0: PatchCollection, full: PatchCollection, *, beta: float
) -> NDArray[Any]:
    dtype = np.result_type(gamma.dtype, chi0.dtype, full.dtype)
    result = full.to_dense().astype(dtype, copy=False)
    step = max(_CHUNK // len(result) ** 2, 8)
    for factor, is_last in ((chi0, False), (gamma, True)):
        array = factor.to_dense()
        for part in (slice(m, m + step) for m in range(0, result.shape[2], step)):
            left, right = (np.moveaxis(own[:, :, part], 2, 0).copy() for own in (array, result))
            product = left @ right / beta
            result[:, :, part] = np.moveaxis(left - product if is_last else product, 0, 2)
        del array
    return result
