"""The applications on dense arrays, which is quickest for a small grid of high rank.

`dense_or_trains` chooses between this route and the one on trains. The arrays decline whenever
their rounding errors, their range or their memory could be a problem: trains need less memory, work
at any scale, and measure what a cancellation leaves.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy

from .. import PatchCollection, from_dense
from .._util.routes import Route, RouteDeclined, take_cheapest_route
from ._arguments import Array, Options

_FIXED_COST_OF_TRAINS = 2**20  # Any calculation on trains costs as much as this many points.
_MIN_RTOL_IN_EPS = 10_000  # A tighter tolerance would take the arrays' rounding for structure.
_ROUNDING_MARGIN = 1000  # The allowed error must exceed the rounding of the terms this many times.
_MAX_BYTES = 2**31  # For one complex array of a bubble.
_MAX_POINTS_AT_ONCE = 2**22  # A larger vertex is computed in blocks of bosonic frequencies.
_POINTS_PER_BATCH = 2**20  # Limits the temporary arrays of the matrix products.
_PROBES = 2  # Random right-hand sides that estimate a condition number.


def dense_or_trains(
    on_arrays: Callable[[], PatchCollection],
    on_trains: Callable[[], PatchCollection],
    operands: Sequence[PatchCollection],
    rtol: float,
    cost_factor: float = 1.0,
) -> PatchCollection:
    """The result of the cheaper of the two routes, for `operands` of one shape.

    Arrays cost a unit for each point. Trains cost one for each of their entries times their bond,
    multiplied by the `cost_factor` of the application.
    """

    def dense() -> PatchCollection:
        if any(F.backend != "numpy" for F in operands):
            raise RouteDeclined("an operand is not numpy's")
        if rtol < _MIN_RTOL_IN_EPS * np.finfo(np.result_type(*(F.dtype for F in operands))).eps:
            raise RouteDeclined("rtol is too close to rounding")
        try:
            return on_arrays()
        except (MemoryError, FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
            raise RouteDeclined(f"the arrays gave {error!r}") from error

    train_cost = _FIXED_COST_OF_TRAINS + sum(F.num_params * F.max_bond() for F in operands)
    routes = [
        Route("dense", dense, math.prod(operands[0].shape)),
        Route("trains", on_trains, cost_factor * train_cost),
    ]
    return take_cheapest_route("physics", routes)


def dense_retarded_sum(
    GR: PatchCollection, fermi: Callable[[Array], Array], options: Options
) -> PatchCollection:
    """The sum in `retarded_bubble`, with ``fermi * GR.imag`` for f A and without its prefactor.

    `fermi` takes frequencies in units of their step. With the transforms g of GR and h of
    ``fermi * GR.imag``, the sum is the inverse transform of 2 Re(g conj(h)).
    """
    if math.prod(GR.shape) * np.result_type(GR.dtype, np.complex64).itemsize > _MAX_BYTES:
        raise RouteDeclined("the arrays would be too large")

    def compute() -> Array:
        g, count = GR.to_dense(), GR.shape[-1]
        h = scipy.fft.rfftn(g.imag * fermi(np.arange(-count // 2, count // 2)).astype(g.real.dtype))
        g = scipy.fft.fftn(g, overwrite_x=True)
        # h is stored for half of the times. At the others, conj(h) is h at the opposite point.
        half, momenta = h.shape[-1], tuple(range(g.ndim - 1))
        opposite = h[..., half - 2 : 0 : -1]
        g[..., half:] *= np.roll(np.flip(opposite, momenta), 1, momenta) if momenta else opposite
        g[..., :half] *= np.conjugate(h, out=h)
        g.imag = 0
        g[..., 1::2] *= -1  # This centres the frequencies of the result.
        g *= 2
        return scipy.fft.ifftn(g, overwrite_x=True)

    return from_dense(_above_rounding(compute, GR.norm() ** 2, options["rtol"]), GR.grid, **options)


def dense_vertex(
    operands: Sequence[PatchCollection], beta: float, options: Options
) -> PatchCollection:
    """The Bethe-Salpeter equation's right-hand side for gamma, chi0 and the full vertex.

    If the `operands` are only the first two, it is the equation's solution. The last variable of
    each is m, and a chi0 of two variables is a diagonal.
    """
    stacks = [F.transpose("m", *F.grid.names[:-1]) for F in operands]
    lazy, grid = _LazyVertex(stacks, beta, options["rtol"]), stacks[0].grid
    if math.prod(grid.shape) > _MAX_POINTS_AT_ONCE:
        result = from_dense(lazy, grid, order=["m"], **options)
    else:
        result = from_dense(lazy[(slice(None),)], grid, **options)
    return result.transpose(*operands[0].grid.names)


class _LazyVertex:
    """The result of `dense_vertex` with m first, as an array that is computed when it is read."""

    def __init__(self, operands: Sequence[PatchCollection], beta: float, rtol: float) -> None:
        self._operands, self._beta, self._rtol = operands, beta, rtol
        self.shape = operands[0].shape
        self.dtype = np.result_type(*(F.dtype for F in operands))

    def __getitem__(self, box: tuple[slice, ...]) -> Array:
        blocks = [F.isel(m=box[0]) for F in self._operands]
        array = _above_rounding(partial(self._compute, blocks), float(blocks[0].norm()), self._rtol)
        return array[:, *box[1:]]

    def _compute(self, blocks: Sequence[PatchCollection]) -> Array:
        """To save memory, the result overwrites the full vertex, or gamma if there is none."""
        gamma, chi0, *full = (F.to_dense().astype(self.dtype, copy=False) for F in blocks)
        result = full[0] if full else gamma
        step = max(_POINTS_PER_BATCH // gamma[0].size, 1)
        for m in (slice(first, first + step) for first in range(0, len(gamma), step)):
            bubble = chi0[m] / self._beta / self._beta
            if full:
                dressed = bubble[:, :, None] * result[m] if bubble.ndim == 2 else bubble @ result[m]
                np.matmul(gamma[m], dressed, out=result[m])
                np.subtract(gamma[m], result[m], out=result[m])
            else:
                result[m] = _solve_stack(gamma[m], bubble, self._rtol)
        return result


def _solve_stack(gamma: Array, bubble: Array, rtol: float) -> Array:
    """(1 + gamma bubble)^-1 gamma. An ill-conditioned system is left to `patchtt.solve`."""
    kernel = gamma * bubble[:, None] if bubble.ndim == 2 else gamma @ bubble
    matrix = kernel + np.eye(gamma.shape[1], dtype=gamma.dtype)
    probes = np.random.default_rng(0).normal(size=(*gamma.shape[:2], _PROBES)).astype(gamma.dtype)
    solutions = np.linalg.solve(matrix, np.concatenate([gamma, probes], axis=2))
    inverse_norm = np.linalg.norm(solutions[..., -_PROBES:], axis=(1, 2)).max()
    if not (1 + abs(kernel).max()) * inverse_norm * np.finfo(gamma.dtype).eps < 0.01 * rtol:
        raise RouteDeclined("a system is ill-conditioned")
    return solutions[..., :-_PROBES]


def _above_rounding(compute: Callable[[], Array], gross_norm: float, rtol: float) -> Array:
    """``compute()``, if it is far from underflow and from the rounding of terms of `gross_norm`."""
    with np.errstate(over="raise", invalid="raise"):
        array = compute()
        norm = float(np.linalg.norm(array))
    info = np.finfo(array.dtype)
    least = max(info.tiny**0.25, _ROUNDING_MARGIN * info.eps * gross_norm / rtol)
    if gross_norm and not least < norm < math.inf:
        raise RouteDeclined("the result is near its rounding errors or the limits of its type")
    return array
