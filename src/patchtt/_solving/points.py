"""Points on one side of a bond, at which the sweeps watch the solution and its residual.

An orthogonal basis weighs a feature by its area. These points span the basis, the right-hand side
and the matrix, and so lie on each of their features, however narrow.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .precise import Dense
from .sides import END, Side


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
