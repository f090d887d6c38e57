"""A linear system on one chain, as the sweeps take it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._cached import cached_property
from .._train.cores import Cores, add, mirrored, scaled
from .._train.rounding import norm
from .precise import Dense

_ASYMMETRY = 1e-13
# So many trailing zeros do not come from rounding.
_EXACT_BITS = 12
#: Rounded cores move a solution by up to so many units times the condition number. That can be
#: this many times more than one trial with `disturbed` cores shows.
WORST_IN_EPS, UNLUCKY = 4, 200


@dataclass(frozen=True)
class System:
    #: Cores with axes (left, row, column, right). Nothing rounds them, so their terms still cancel.
    matrix: Sequence[Dense]
    rhs: Cores

    @property
    def sites(self) -> tuple[Sequence[Dense], Cores]:
        return self.matrix, self.rhs

    @property
    def bond(self) -> int:
        return max(core.shape[3] for core in self.matrix)

    def mirrored(self) -> "System":
        matrix = [np.ascontiguousarray(core.swapaxes(0, 3)) for core in reversed(self.matrix)]
        return System(matrix, mirrored(self.rhs))

    @cached_property
    def is_hermitian(self) -> bool:
        own, other = _flat(self.matrix), _flat(_adjoint(self.matrix))
        return norm(add([own, scaled(other, -1)])) <= _ASYMMETRY * norm(own)

    def normal(self) -> "System":
        """The normal equations, which are definite whatever the matrix."""
        adjoint = _adjoint(self.matrix)
        return System(list(map(_times, adjoint, self.matrix)), _applied(adjoint, self.rhs))

    def shifted(self, size: float) -> "System":
        """Plus a multiple of the identity, with the sign of the trace."""
        eyes, sign = [np.eye(core.shape[1]).reshape(1, -1, 1) for core in self.rhs], np.ones(1)
        for core in self.matrix:
            sign = sign @ core.trace(axis1=1, axis2=2) / core.shape[1]
        cores = add([_flat(self.matrix), scaled(eyes, size * (np.sign(sign[0]) or 1))])
        dims = [core.shape[1] for core in self.rhs]
        return System(
            [c.reshape(len(c), n, n, -1) for c, n in zip(cores, dims, strict=True)], self.rhs
        )

    def residual(self, x: Cores) -> list[Dense]:
        return add([self.rhs, scaled(_applied(self.matrix, x), -1)])

    def disturbed(self, size: float, eps: float) -> "System | None":
        """With `disturbed` cores; None if they are exact."""
        matrix = [disturbed(core, size, eps) for core in self.matrix]
        return None if all(map(np.array_equal, matrix, self.matrix)) else System(matrix, self.rhs)


def _flat(matrix: Sequence[Dense]) -> list[Dense]:
    return [core.reshape(len(core), -1, core.shape[3]) for core in matrix]


def _applied(matrix: Sequence[Dense], x: Cores) -> list[Dense]:
    return [_times(a, core[:, :, None])[:, :, 0] for a, core in zip(matrix, x, strict=True)]


def _adjoint(matrix: Sequence[Dense]) -> list[Dense]:
    return [core.swapaxes(1, 2).conj() for core in matrix]


def _times(first: Dense, second: Dense) -> Dense:
    core = np.tensordot(first, second, (2, 1)).transpose(0, 3, 1, 4, 2, 5)
    return core.reshape(math.prod(core.shape[:2]), *core.shape[2:4], -1)


def disturbed(core: Dense, size: float, eps: float) -> Dense:
    """The entries off by about `size` of themselves, as rounding to `eps` would have left them.

    Rounding treats equal mantissas alike, and leaves short ones alone. A stencil of whole numbers
    times one factor thus stays a stencil.
    """
    if core.dtype.kind == "c":
        return disturbed(core.real, size, eps) + 1j * disturbed(core.imag, size, eps)
    state = (abs(np.frexp(core)[0]) * (2 / eps)).astype(np.uint64)
    is_rounded = state % np.uint64(2**_EXACT_BITS) > 0
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        state = state * np.uint64(odd)
        state ^= state >> np.uint64(31)
    noise = state / 2.0**64 - 0.5
    return core * (1 + size * is_rounded * (noise + np.copysign(0.5, noise)))
