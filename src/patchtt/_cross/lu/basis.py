"""The factors of a block, and the weights that give all its rows from the pivots'."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit import kernel

_REFIT_RANK = 12  # Smaller bonds have a low threshold, and errors to spare.


class RowBasis(NamedTuple):
    """The pivots of a block, at ``(rows[k], columns[k])``, and its factors."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    lower: NDArray[Any]
    #: The upper factor in the pivot rows, and the residual in the others.
    rest: NDArray[Any]

    def weights(self) -> NDArray[Any]:
        """The matrix with ``block ~ weights @ block[rows]``."""
        rank = len(self.rows)
        if rank == len(self.lower):
            return np.eye(rank, dtype=self.lower.dtype)[np.argsort(self.rows)]
        lower = self.lower + self._refit() if rank >= _REFIT_RANK else self.lower
        return lower @ invert_unit_lower(self.lower, self.rows)

    def _refit(self) -> NDArray[Any]:
        """The change of `lower` that fits all columns by least squares, not only the pivots'.

        It halves the error between the samples.
        """
        upper = self.rest[self.rows]
        pivots = upper[np.arange(len(upper)), self.columns]
        upper *= 1 / pivots[:, None]  # Now well conditioned; the shift below covers the exceptions.
        adjoint = upper.conj().T
        gram = upper @ adjoint
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        change, others = np.zeros_like(self.lower), np.delete(np.arange(len(self.lower)), self.rows)
        change[others] = (self.rest[others] @ adjoint) @ (np.linalg.inv(gram) / pivots)
        return change


def invert_unit_lower(lower: NDArray[Any], rows: NDArray[np.int64] | None = None) -> NDArray[Any]:
    """The inverse of a triangle with a unit diagonal, which may be some `rows` of the matrix."""
    inverse = np.empty((lower.shape[1],) * 2, lower.dtype)
    _substitute(lower, np.arange(len(inverse)) if rows is None else rows, inverse)
    return inverse


@kernel
def _substitute(lower: NDArray[Any], rows: NDArray[np.int64], inverse: NDArray[Any]) -> None:
    for i in range(len(rows)):
        for j in range(len(rows)):
            inverse[i, j] = i == j
        for k in range(i):
            factor = lower[rows[i], k]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]
