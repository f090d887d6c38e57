"""The system on one side of a bond, between some test functions and the solution's basis.

Points on one side of a bond, at which the sweeps watch the solution and its residual.

An orthogonal basis weighs a feature by its area. These points span the basis, the right-hand side
and the matrix, and so lie on each of their features, however narrow.

All that a sweep knows of one side of a bond, and the sizes that it reads from two.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .extended_precision import Dense, Wide, product


class Side(NamedTuple):
    #: With axes (test function, the matrix's bond, basis function).
    matrix: Wide
    #: With axes (test function, the right-hand side's bond).
    rhs: Dense

    def opened(self, matrix: Dense, rhs: Dense, core: Dense, slices: int = 0) -> "Side":
        """One site on, with a core's basis. Each test function pairs with each index."""
        (tests, states, rank), (_, dim, new) = self.matrix.high.shape, core.shape
        first = product(
            self.matrix.each(lambda m: m.reshape(-1, rank)), Wide(core.reshape(rank, -1)), slices
        )
        second = product(
            first.each(lambda m: m.reshape(tests, -1, new).swapaxes(1, 2).reshape(tests * new, -1)),
            Wide(matrix.swapaxes(1, 2).reshape(states * dim, -1)),
            slices,
        )
        return Side(
            second.each(
                lambda m: m.reshape(tests, new, -1).swapaxes(1, 2).reshape(tests * dim, -1, new)
            ),
            (self.rhs @ rhs.reshape(len(rhs), -1)).reshape(tests * dim, -1),
        )

    def tested(self, tests: Dense, slices: int = 0) -> "Side":
        """With the combinations of its test functions that are the columns of `tests`."""
        adjoint, (count, *shape) = tests.conj().T, self.matrix.high.shape
        matrix = product(Wide(adjoint), self.matrix.each(lambda m: m.reshape(count, -1)), slices)
        return Side(matrix.each(lambda m: m.reshape(-1, *shape)), adjoint @ self.rhs)

    def residual(self, other: "Side", slices: int = 0) -> Dense:
        """b - A x between the test functions of both sides of a bond. One basis holds x."""
        image = product(
            self.matrix.each(lambda m: m.reshape(len(m), -1)),
            other.matrix.each(lambda m: m.reshape(len(m), -1).T),
            slices,
        )
        return self.rhs @ other.rhs.T - image.high

    def rows(self, chosen: Dense | slice) -> "Side":
        return Side(Wide(self.matrix.high[chosen]), self.rhs[chosen])


END = Side(Wide(np.ones((1, 1, 1))), np.ones((1, 1)))


class Points(NamedTuple):
    #: The system with each point as a test function.
    side: Side
    #: The basis at the points, with axes (point, basis function).
    values: Dense

    def at(self, core: Dense) -> Dense:
        """A core's functions at each (point, index)."""
        return (self.values @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])

    def advanced(
        self, matrix: Dense, rhs: Dense, core: Dense, weights: Dense, worst: Dense
    ) -> "Points":
        """One site on. `weights` mix the basis as the solution does, and the rows `worst` stay."""
        side, values = self.side.opened(matrix, rhs, core), self.at(core)
        functions = np.hstack([values, side.rhs, side.matrix.high @ weights])
        rows = np.arange(len(functions))
        if len(functions) > functions.shape[1]:
            order = scipy.linalg.lu(functions, p_indices=True, check_finite=False)[0]
            rows = np.union1d(rows[order < functions.shape[1]], worst)
        return Points(side.rows(rows), values[rows])

    def spikes(self, rows: Dense, dim: int) -> Dense:
        """What the basis and a site hold of a spike at each of some (point, index), as columns."""
        spikes = self.values[rows // dim, :, None].conj() * np.eye(dim)[rows % dim, None, :]
        return spikes.reshape(len(rows), self.values.shape[1] * dim).T


NO_POINTS, NO_ROWS = Points(END, np.ones((1, 1))), np.zeros(0, np.int64)


def worst_rows(residual: Dense, count: int, least: float) -> Dense:
    """The rows of the first pivots of an elimination, as far as they exceed `least`."""
    rows = []
    for _ in range(count):
        row, column = divmod(int(abs(residual).argmax()), residual.shape[1])
        if not abs(residual[row, column]) > least:
            break
        rows.append(row)
        residual = residual - np.outer(residual[:, column] / residual[row, column], residual[row])
    return np.array(rows, np.int64)


class SweepNorms(NamedTuple):
    frobenius: float
    #: It is 0 for an error, and infinite for an allowance, if no points are watched.
    largest: float


class Aim(NamedTuple):
    #: Directions below this are spare.
    cut: SweepNorms
    #: The norm of the error that an iterative solve is sure to stay below, and likely to.
    sure: float
    likely: SweepNorms
    #: Whether directions of high energy count for more.
    minds_energy: bool = False


@dataclass
class Seen:
    """What one sweep has found."""

    #: The `SweepNorms` of how far it has moved the solution.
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
    size: SweepNorms = field(default_factory=lambda: SweepNorms(0.0, 0.0))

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


def norms_of(core: Dense, left: Frame, right: Frame) -> SweepNorms:
    largest = 0.0
    if left.points and right.points:
        largest = float(abs(left.points.at(core) @ right.points.values.T).max())
    return SweepNorms(float(np.linalg.norm(core)), largest)


def peaks_of(core: Dense, rows: Dense, left: Frame, right: Frame) -> Dense:
    """The largest modulus of each of a core's functions times its row in the right basis."""
    if not (left.points and right.points):
        return np.zeros(len(rows))
    return abs(left.points.at(core)).max(axis=0) * abs(right.points.values @ rows.T).max(axis=0)


def leverage(*frames: Frame) -> float:
    """The largest value that a function of norm 1 has in the bases."""
    rows = (np.linalg.norm(own.points.values, axis=1) if own.points else [0.0] for own in frames)
    return math.prod(float(np.max(own)) for own in rows)
