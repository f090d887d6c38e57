"""The system on one side of a bond, between some test functions and the solution's basis."""

from typing import NamedTuple

import numpy as np

from .precise import Dense, Wide, product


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
