"""Interface matrices: a linear system, projected on the sites to one side of a bond.

The cores of x on that side form an orthonormal basis U. With some test functions W, the interface
holds W^H A U and W^H b, with the bonds of A and b left open. A `Frame` has three interfaces:

- W = U gives the Galerkin projection, from which the local systems are made.
- A few W that follow the residual give AMEn's low-rank approximation of it.
- Unit vectors give values at sample points. An orthonormal basis weighs a feature by its area, but
  these points are pivots of U, b and A, and so lie on each of their features, however narrow.

An `Environment` is one site between two frames. Everything is written for the left side of a bond;
the right side is the left side of the mirrored system.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._linalg.extended_precision import Dense, DoubleDouble, ozaki_product
from .system import Site

#: The Frobenius norm and the largest modulus of a function, at the two indices below. Without
#: sample points, the largest modulus of an error is 0 and that of a tolerance is infinite.
NormPair: TypeAlias = NDArray[np.float64]
FROBENIUS, PEAK = 0, 1

NO_ROWS = np.zeros(0, np.int64)


class Interface(NamedTuple):
    """A and b between some test functions and the basis. `slices` is as for `ozaki_product`.

    It holds for b too: the inverse of a smoothing kernel magnifies the rounding of b's projection
    as much as that of A's.
    """

    #: With axes (test function, bond of A, basis function).
    matrix: DoubleDouble
    #: With axes (test function, bond of b).
    rhs: DoubleDouble

    def extended(self, site: Site, core: Dense, slices: int = 0) -> "Interface":
        """One site further, in the basis that `core` gives.

        The new test functions are all pairs of an old one and an index of the site.
        """
        tests, bond, rank = self.matrix.high.shape
        _, dim, new_rank = core.shape
        matrix = self.matrix.reshape(-1, rank)
        matrix = ozaki_product(matrix, DoubleDouble(core.reshape(rank, -1)), slices)
        matrix = matrix.reshape(tests, -1, new_rank).transpose(0, 2, 1).reshape(-1, bond * dim)
        operator = DoubleDouble(site.matrix.swapaxes(1, 2).reshape(bond * dim, -1))
        matrix = ozaki_product(matrix, operator, slices).reshape(tests, new_rank, -1)
        matrix = matrix.transpose(0, 2, 1).reshape(tests * dim, -1, new_rank)
        rhs = ozaki_product(self.rhs, DoubleDouble(site.rhs.reshape(len(site.rhs), -1)), slices)
        return Interface(matrix, rhs.reshape(tests * dim, -1))

    def projected(self, tests: Dense, slices: int = 0) -> "Interface":
        """With the combinations of its test functions that are the columns of `tests`."""
        _, bond, rank = self.matrix.high.shape
        both = ozaki_product(DoubleDouble(tests.conj().T), self._side_by_side(), slices)
        matrix = both.map(lambda part: part[:, : bond * rank]).reshape(-1, bond, rank)
        return Interface(matrix.map(np.ascontiguousarray), both.map(lambda p: p[:, bond * rank :]))

    def residual(self, right: "Interface", slices: int = 0) -> Dense:
        """b - A x between the test functions on both sides of a bond. One basis holds x itself."""
        negated = right._replace(matrix=right.matrix.map(np.negative))
        second = negated._side_by_side().transpose(1, 0)
        return ozaki_product(self._side_by_side(), second, slices).high

    def _side_by_side(self) -> DoubleDouble:
        """The columns of A's interface and then those of b's, with a row for each test function."""
        matrix, rhs = self.matrix.reshape(len(self.rhs.high), -1), self.rhs
        high = np.concatenate([matrix.high, rhs.high], axis=1)
        if matrix.low is None or rhs.low is None:
            return DoubleDouble(high)
        return DoubleDouble(high, np.concatenate([matrix.low, rhs.low], axis=1))


class SamplePoints(NamedTuple):
    """Points on one side of a bond, at which the solution and its residual are watched."""

    #: Its test functions are the unit vectors at the points.
    interface: Interface
    #: The values of the basis, with axes (point, basis function).
    values: Dense

    def values_of(self, core: Dense) -> Dense:
        """The functions of the next `core`, with a row for each pair of a point and an index."""
        return (self.values @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])

    def advanced(self, site: Site, core: Dense, weights: Dense, kept: Dense) -> "SamplePoints":
        """The points one site further: the pivots of an LU decomposition, and the rows `kept`.

        The LU is of the new basis, of b, and of A times the mixture `weights` of that basis.
        """
        matrix, rhs = self.interface.extended(site, core)
        values = self.values_of(core)
        functions = np.hstack([values, rhs.high, matrix.high @ weights])
        rows = np.arange(len(functions))
        if len(functions) > functions.shape[1]:
            order = scipy.linalg.lu(functions, p_indices=True, check_finite=False)[0]
            rows = np.union1d(rows[order < functions.shape[1]], kept)
        interface = Interface(DoubleDouble(matrix.high[rows]), DoubleDouble(rhs.high[rows]))
        return SamplePoints(interface, values[rows])

    def spikes(self, rows: Dense, dim: int) -> Dense:
        """As columns, the unit vectors at some `rows` of `values_of`, projected on the basis."""
        spikes = self.values[rows // dim, :, None].conj() * np.eye(dim)[rows % dim, None, :]
        return spikes.reshape(len(rows), self.values.shape[1] * dim).T


class Frame(NamedTuple):
    """All that a sweep knows of one side of a bond."""

    galerkin: Interface
    sketch: Interface
    points: SamplePoints | None

    @staticmethod
    def at_end(*, pointwise: bool) -> "Frame":
        """The frame of no sites, which has sample points if the solve is `pointwise`."""
        empty = Interface(DoubleDouble(np.ones((1, 1, 1))), DoubleDouble(np.ones((1, 1))))
        return Frame(empty, empty, SamplePoints(empty, np.ones((1, 1))) if pointwise else None)

    def repeated(self, width: int) -> "Frame":
        """For a block of `width` vectors, with a copy of the sketch for each. It has no points."""
        if width == 1:
            return self
        matrix, rhs = self.sketch.matrix.high, self.sketch.rhs.high
        copies = np.kron(np.eye(width)[:, None], matrix), np.kron(np.eye(width), rhs)
        return Frame(self.galerkin, Interface(*map(DoubleDouble, copies)), None)

    def advanced(
        self, site: Site, core: Dense, slices: int, tests: Dense, weights: Dense, kept: Dense
    ) -> "Frame":
        """One site further, past the orthonormal `core`.

        `slices` sets the precision of the Galerkin interface, `tests` are the test functions of
        the sketch, and `weights` and `kept` are as for `SamplePoints.advanced`.
        """
        basis = core.reshape(-1, core.shape[2])
        return Frame(
            self.galerkin.extended(site, core, slices).projected(basis, slices),
            self.sketch.extended(site, core).projected(tests),
            self.points.advanced(site, core, weights, kept) if self.points else None,
        )


class Environment(NamedTuple):
    """One site between the frames on both of its sides."""

    left: Frame
    site: Site
    right: Frame

    def norms_of(self, core: Dense) -> NormPair:
        """The norms of the train that has `core` at this site."""
        peak = 0.0
        if self.left.points and self.right.points:
            peak = abs(self.left.points.values_of(core) @ self.right.points.values.T).max()
        return np.array([np.linalg.norm(core), peak])

    def peaks_of(self, core: Dense, rows: Dense) -> Dense:
        """The largest modulus of each of `core`'s functions times its row in the right basis."""
        if not (self.left.points and self.right.points):
            return np.zeros(len(rows))
        left_peaks = abs(self.left.points.values_of(core)).max(axis=0)
        return left_peaks * abs(self.right.points.values @ rows.T).max(axis=0)

    def leverage(self) -> float:
        """The largest value at a sample point that a core of norm 1 can give; 0 without points."""
        if not (self.left.points and self.right.points):
            return 0.0
        sides = self.left.points, self.right.points
        return math.prod(float(np.linalg.norm(side.values, axis=1).max()) for side in sides)


class SweepTolerances(NamedTuple):
    """How accurately one sweep truncates its bonds and solves its local systems."""

    #: A bond needs each direction that exceeds one of these.
    truncation: NormPair
    #: The norm of the error that an iterative local solve is sure to stay below.
    guaranteed_error: float
    #: The error that it is likely to stay below; zeros if the solution's size is still unknown.
    likely_error: NormPair
    #: Whether the truncation gives more weight to directions of high energy.
    weighs_energy: bool = False


@dataclass
class SweepStatistics:
    """What one sweep has measured. Whatever concerns A or the residual is a lower bound."""

    #: The `inverse_norm` of the sweep before.
    previous_inverse_norm: float = 0.0
    inverse_norm: float = 0.0
    #: The size of the terms of A before they cancel, which its rounding errors follow.
    gross_norm: float = 0.0
    #: The norms of the solution, of the distance that it has moved, and of its residual.
    size: NormPair = field(default_factory=lambda: np.zeros(2))
    change: NormPair = field(default_factory=lambda: np.zeros(2))
    residual: NormPair = field(default_factory=lambda: np.zeros(2))
    #: The norm of the largest residual that a local solve has left.
    local_residual: float = 0.0
    #: The largest `Environment.leverage`.
    leverage: float = 0.0
    #: Roughly the number of multiplications in all local solves.
    cost: float = 0.0

    @property
    def condition(self) -> float:
        return self.inverse_norm * self.gross_norm if self.gross_norm else math.inf
