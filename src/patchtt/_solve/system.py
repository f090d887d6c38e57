"""A linear system on one chain, as the sweeps take it.

What the sweeps are asked, and what they answer.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._tt.cores import Cores, add, mirrored, scaled
from .._tt.rounding import norm
from .._util.threads import cached_property
from .extended_precision import UNITS, Dense
from .frames import SweepNorms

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


#: Relative errors: the least that is asked for, one that is near it, and one that leaves no digit.
ROUNDING, NEAR_ROUNDING, NO_DIGIT = 50 * UNITS[0], 5e4 * UNITS[0], 0.1
TINY = 1e-250


class Cause(Enum):
    SINGULAR = (
        "the system is singular, or so ill-conditioned that no digit of x is left. Fix what it "
        "leaves free, as with a boundary value or a small multiple of the identity, or use fewer "
        "bits"
    )
    CONDITION = (
        "the system is nearly singular, and its conditioning has eaten the digits of x. Loosen "
        "rtol, or use fewer bits. A stencil loses far fewer if it comes from ptt.operators and is "
        "never compressed"
    )
    GRAINY = (
        "x has features so narrow that rounding errors hide their values. Loosen rtol, use fewer "
        "bits, or pass pointwise=False"
    )
    STALLED = (
        "the sweeps have stalled. The system may be nearly singular, or x may have no low rank in "
        "this layout. Loosen rtol, try another layout, or pass a good x0"
    )


class Solution(NamedTuple):
    cores: list[Dense]
    size: SweepNorms
    #: As `SweepNorms`.
    error: Dense
    #: An estimate from below of the matrix's condition number.
    condition: float
    #: And of the norm of its inverse.
    inverse: float
    #: Why the error is not within the goal.
    cause: Cause | None = None

    @property
    def relative(self) -> float:
        return float(self.error[0]) / self.size.frobenius if self.size.frobenius else math.inf


class Problem(NamedTuple):
    system: System
    #: Trains whose bases the first sweep starts from, by the number of stalls so far.
    guides: Callable[[int], Sequence[Cores]]
    guess: Cores | None
    #: The errors that a solution of some size may have.
    goal_for: Callable[[Cores, SweepNorms], SweepNorms]
    #: Called with each iterate and its goal. It may raise, to end the sweeps.
    watch: Callable[[Cores, SweepNorms], None]
    pointwise: bool
    #: The relative rounding errors of the matrix's cores.
    eps: float
    #: Whether it couples several long variables.
    has_many_scales: bool

    def goal(self, cores: Cores, size: SweepNorms) -> Dense:
        return np.maximum(self.goal_for(cores, size), ROUNDING * np.array(size) + TINY)

    def start(self, guess: Cores | None, stalls: int = 0) -> Cores:
        """A train with the values of a guess, and the bases of the guides too."""
        silent = [scaled(guide, 0) for guide in self.guides(stalls)]
        return add([guess, *silent] if guess else silent)
