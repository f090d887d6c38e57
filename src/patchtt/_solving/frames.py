"""All that a sweep knows of one side of a bond, and the sizes that it reads from two."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .points import NO_POINTS, Points
from .precise import Dense
from .sides import END, Side


class Norms(NamedTuple):
    frobenius: float
    #: It is 0 for an error, and infinite for an allowance, if no points are watched.
    largest: float


class Aim(NamedTuple):
    #: Directions below this are spare.
    cut: Norms
    #: The norm of the error that an iterative solve is sure to stay below, and likely to.
    sure: float
    likely: Norms
    #: Whether directions of high energy count for more.
    minds_energy: bool = False


@dataclass
class Seen:
    """What one sweep has found."""

    #: The `Norms` of how far it has moved the solution.
    change: Dense = field(default_factory=lambda: np.zeros(2))
    #: Those of the residual, from below.
    residual: Dense = field(default_factory=lambda: np.zeros(2))
    #: The norm of the largest residual that a local solve has left.
    unsolved: float = 0.0
    #: Of the matrix, from below: the norm of its inverse, and the size of its terms.
    inverse: float = 0.0
    gross: float = 0.0
    #: The largest value that a function of norm 1 has in the bases.
    leverage: float = 0.0
    #: Those of the solution.
    size: Norms = field(default_factory=lambda: Norms(0.0, 0.0))

    @property
    def condition(self) -> float:
        return self.inverse * self.gross if self.gross else math.inf


class Frame(NamedTuple):
    #: The system with the basis as its test functions.
    own: Side
    #: The same with a few that follow the residual.
    sketch: Side
    points: Points | None

    def advanced(
        self,
        matrix: Dense,
        rhs: Dense,
        core: Dense,
        tests: Dense,
        weights: Dense,
        worst: Dense,
        slices: int,
    ) -> "Frame":
        """One site on. `tests` are the sketch's, and `weights` and `worst` are for the points."""
        own = self.own.opened(matrix, rhs, core, slices)
        return Frame(
            own.tested(core.reshape(-1, core.shape[2]), slices),
            self.sketch.opened(matrix, rhs, core).tested(tests),
            self.points and self.points.advanced(matrix, rhs, core, weights, worst),
        )


def end_frame(*, pointwise: bool) -> Frame:
    return Frame(END, END, NO_POINTS if pointwise else None)


def norms_of(core: Dense, left: Frame, right: Frame) -> Norms:
    largest = 0.0
    if left.points and right.points:
        largest = float(abs(left.points.at(core) @ right.points.values.T).max())
    return Norms(float(np.linalg.norm(core)), largest)


def peaks_of(core: Dense, rows: Dense, left: Frame, right: Frame) -> Dense:
    """The largest modulus of each of a core's functions times its row in the right basis."""
    if not (left.points and right.points):
        return np.zeros(len(rows))
    return abs(left.points.at(core)).max(axis=0) * abs(right.points.values @ rows.T).max(axis=0)


def leverage(*frames: Frame) -> float:
    """The largest value that a function of norm 1 has in the bases."""
    rows = (np.linalg.norm(own.points.values, axis=1) if own.points else [0.0] for own in frames)
    return math.prod(float(np.max(own)) for own in rows)
