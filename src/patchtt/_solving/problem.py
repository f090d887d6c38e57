"""What the sweeps are asked, and what they answer."""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._train.cores import Cores, add, scaled
from .frames import Norms
from .precise import UNITS, Dense
from .system import System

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
    size: Norms
    #: As `Norms`.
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
    goal_for: Callable[[Cores, Norms], Norms]
    #: Called with each iterate and its goal. It may raise, to end the sweeps.
    watch: Callable[[Cores, Norms], None]
    pointwise: bool
    #: The relative rounding errors of the matrix's cores.
    eps: float
    #: Whether it couples several long variables.
    has_many_scales: bool

    def goal(self, cores: Cores, size: Norms) -> Dense:
        return np.maximum(self.goal_for(cores, size), ROUNDING * np.array(size) + TINY)

    def start(self, guess: Cores | None, stalls: int = 0) -> Cores:
        """A train with the values of a guess, and the bases of the guides too."""
        silent = [scaled(guide, 0) for guide in self.guides(stalls)]
        return add([guess, *silent] if guess else silent)
