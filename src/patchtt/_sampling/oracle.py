"""A function whose values can be had in blocks: some prefixes of the chain times some suffixes.

A set of prefixes, or of suffixes, is held as an *environment*: a matrix with one row for each.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.backend import Array, array_like, cast, dtype_of, eps_of, to_numpy
from .._linalg.dense import matmul
from .._tt.cores import Cores
from .._tt.scale import looks_balanced, max_exponent, times_power_of_two

Environment: TypeAlias = NDArray[Any]

#: The rounding error of a value in double precision, relative to the terms that it is a sum of.
NOISE = 4 * 2.0**-52
# Up to so many multiplications, a product for each index costs less than one and a transposition.
_SMALL_PRODUCT = 2**22


class BlockOracle(ABC):
    dims: Sequence[int]
    #: The rounding error of a value, relative to its terms.
    noise: float = NOISE
    #: More of it, from terms that the source does not show: relative to a value, and absolute.
    hidden_noise: tuple[float, float] = (0.0, 0.0)
    #: Features below this share of the largest cannot matter. At 1, only a rough look is wanted.
    resolution: float = 4 * NOISE
    #: The same for the result's features, which are many more, up to so many suffixes.
    coverage: float = math.inf
    cheap_columns: int = 320

    @abstractmethod
    def end(self, *, left: bool) -> Environment:
        """The empty prefix, or the empty suffix."""

    @abstractmethod
    def extend(self, environment: Environment, site: int, *, left: bool) -> Environment:
        """Each prefix, or suffix, with each index of the next site. The index runs slowest."""

    @abstractmethod
    def values(self, left: Environment, right: Environment) -> NDArray[Any]: ...

    def with_gross(
        self, left: Environment, right: Environment
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The values, and the moduli that they would have if their terms did not cancel."""
        values = self.values(left, right)
        return values, abs(values)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """Get ready to give so many features after each site."""
        return

    def own_features(self, right: Environment, site: int, rng: np.random.Generator) -> NDArray[Any]:
        """Functions of the suffixes from a site on that span each operand there."""
        return right[:, :0]

    def features(
        self, right: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        """About `count` such functions that span the result. The largest entries matter most."""
        return right

    def point(self, left: Environment, right: Environment) -> Indices | None:
        """The point that one prefix and one suffix make, if the source keeps track of that."""
        return None

    def every(self) -> NDArray[Any]:
        """All values, flat, with the last site running fastest."""
        cut = len(self.dims) // 2
        left, right = self.end(left=True), self.end(left=False)
        for site, dim in enumerate(self.dims[:cut]):
            left = self.extend(left, site, left=True)
            left = left.reshape(dim, -1, left.shape[1]).swapaxes(0, 1).reshape(left.shape)
        for site in reversed(range(cut, len(self.dims))):
            right = self.extend(right, site, left=False)
        return self.values(left, right).reshape(-1)


class TrainOracle(BlockOracle):
    """A train in any gauge. An environment holds the products of its matrices."""

    def __init__(self, cores: Cores, noise: float = NOISE) -> None:
        self.dims, self.noise = [core.shape[1] for core in cores], noise
        self._cores = cores

    def end(self, *, left: bool) -> Environment:
        return np.ones((1, 1), self._cores[0].dtype)

    def extend_into(
        self, result: NDArray[Any], environment: Environment, site: int, *, left: bool
    ) -> None:
        """The `result` has the axes (index, row, bond)."""
        if (matrices := self._small(environment, site, left)) is None:
            result[:] = self.extend(environment, site, left=left).reshape(result.shape)
        else:
            np.matmul(environment, matrices, result)

    def _small(self, environment: Environment, site: int, left: bool) -> NDArray[Any] | None:
        """The matrix of each index, if a product for each is quickest."""
        core = self._cores[site]
        is_small = len(environment) * core.size < _SMALL_PRODUCT
        return core.transpose((1, 0, 2) if left else (1, 2, 0)) if is_small else None

    def extend(self, environment: Environment, site: int, *, left: bool) -> Environment:
        if (matrices := self._small(environment, site, left)) is not None:
            return (environment @ matrices).reshape(-1, matrices.shape[2])
        core = self._cores[site]
        if left:
            product = matmul(environment, core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
            return product.swapaxes(0, 1).reshape(-1, core.shape[2])
        product = matmul(environment, core.reshape(-1, core.shape[2]).T).reshape(
            -1, *core.shape[:2]
        )
        return product.transpose(2, 0, 1).reshape(-1, len(core))

    def values(self, left: Environment, right: Environment) -> NDArray[Any]:
        return matmul(left, right.T)

    def with_gross(
        self, left: Environment, right: Environment
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        return self.values(left, right), abs(left) @ abs(right).T


def in_double(cores: Cores) -> list[NDArray[Any]]:
    """Numpy copies or views of cores on any backend."""
    return [cast(to_numpy(core), np.result_type(dtype_of(core), float)) for core in cores]


def noise_of(like: Array) -> float:
    """Sums of single-precision cores are formed in double, so only their own rounding counts."""
    return max(NOISE, eps_of(like) / 4)


def like_operands(cores: Cores, like: Array) -> list[Array]:
    """The inverse of `in_double`: on the backend and the device of `like`, and in its type."""
    if dtype_of(like) != cores[0].dtype and not looks_balanced(cores[-1:], max_exponent(like) // 2):
        cores = times_power_of_two(cores, 0)
    return [array_like(core, like) for core in cores]
