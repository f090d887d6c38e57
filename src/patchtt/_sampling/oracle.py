"""Block oracles for functions that are computed from trains, as pointwise truncation needs them.

`BlockOracle`, in `_tt/index_sets.py`, gives values on some prefixes times some suffixes, and
nothing more. Two classes here add to it:

- A `TruncationOracle` also knows the rounding errors of its values, which tell a truncation where
  to stop.
- A `FeatureOracle` also suggests which suffixes to look at. That is needed when the suffixes that
  span a function are too many, so that its columns have to be sampled.

`TrainOracle` is the simplest of them. The file ends with the conversions between the operands'
arrays and the numpy doubles on which all oracles work.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.backend import Array, array_like, cast, dtype_of, eps_of, to_numpy
from .._linalg.dense import matmul
from .._tt.cores import Cores
from .._tt.index_sets import BlockOracle, SetT, extend_products
from .._tt.rounding import NOISE_IN_EPS
from .._tt.scale import looks_balanced, max_exponent, times_power_of_two

#: The rounding error of a value in double precision, relative to the terms that it is a sum of.
NOISE = NOISE_IN_EPS * 2.0**-52

Environment: TypeAlias = NDArray[Any]
"""An index set that holds only partial products, in one row for each prefix or suffix."""


class TruncationOracle(BlockOracle[SetT]):
    """A block oracle that knows the rounding errors of its values."""

    #: The rounding error of a value, relative to its terms.
    noise: float = NOISE
    #: More of it, from terms that the oracle does not show: relative to a value, and absolute.
    hidden_noise: tuple[float, float] = (0.0, 0.0)

    def values_and_term_sizes(
        self, prefixes: SetT, suffixes: SetT
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The values, and the moduli that they would have if their terms did not cancel."""
        values = self.values(prefixes, suffixes)
        return values, abs(values)

    def point(self, prefix: SetT, suffix: SetT) -> Indices | None:
        """The point that two sets of one member make, or None if the sets do not record that."""
        return None

    def every(self) -> NDArray[Any]:
        """All values, flat, with the last site running fastest."""
        cut = len(self.dims) // 2
        prefixes, suffixes = self.empty(left=True), self.empty(left=False)
        for site in range(cut):
            prefixes = self.extend(prefixes, site, left=True)
            index_fastest = np.arange(len(prefixes)).reshape(self.dims[site], -1).T.ravel()
            prefixes = self.take(prefixes, index_fastest)
        for site in reversed(range(cut, len(self.dims))):
            suffixes = self.extend(suffixes, site, left=False)
        return self.values(prefixes, suffixes).reshape(-1)


class EnvironmentOracle(TruncationOracle[Environment]):
    """The base of the oracles whose index sets are plain matrices."""

    def take(self, members: Environment, rows: NDArray[np.int64]) -> Environment:
        return members.take(rows, axis=0)

    def join(self, first: Environment, second: Environment) -> Environment:
        return np.concatenate([first, second])


class FeatureOracle(TruncationOracle[SetT]):
    """An oracle whose columns can be sampled, by pivoting on the *features* of the suffixes.

    Features are a few functions of a suffix that together nearly span the oracle's function at a
    bond. A matrix of them has axes (suffix, feature), and its largest entries matter most.
    """

    #: Features of an operand below this share of the largest cannot matter. At 1, only a rough
    #: estimate is wanted, and the operands' features are not used.
    resolution: float = 4 * NOISE
    #: The same share for the features of the result, which are many more.
    coverage: float = math.inf
    #: No more suffixes than this are taken only to reach the `coverage`.
    cheap_columns: int = 320

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """Get ready to give about ``counts[site]`` features for the bond after each site."""

    def operand_features(self, suffixes: SetT, site: int, rng: np.random.Generator) -> NDArray[Any]:
        """Features that span each operand, for `suffixes` that start at `site`; by default none."""
        return np.zeros((len(suffixes), 0))

    @abstractmethod
    def features(
        self, suffixes: SetT, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        """About `count` features that span the result, for `suffixes` that start at `site`."""


class TrainOracle(EnvironmentOracle, FeatureOracle[Environment]):
    """A train of numpy doubles in any gauge. Its partial products are their own features."""

    def __init__(self, cores: Cores, noise: float = NOISE) -> None:
        self.dims, self.noise = [core.shape[1] for core in cores], noise
        self.cores = cores

    def empty(self, *, left: bool) -> Environment:
        return np.ones((1, 1), self.cores[0].dtype)

    def extend(self, members: Environment, site: int, *, left: bool) -> Environment:
        return extend_products(members, self.cores[site], left=left)

    def values(self, prefixes: Environment, suffixes: Environment) -> NDArray[Any]:
        return matmul(prefixes, suffixes.T)

    def values_and_term_sizes(
        self, prefixes: Environment, suffixes: Environment
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        return self.values(prefixes, suffixes), abs(prefixes) @ abs(suffixes).T

    def features(
        self, suffixes: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        return suffixes


def in_double(cores: Cores) -> list[NDArray[Any]]:
    """Cores on any backend as numpy doubles, which are views where that is possible."""
    return [cast(array, np.promote_types(array.dtype, "d")) for array in map(to_numpy, cores)]


def noise_of(like: Array) -> float:
    """The `noise` of an oracle whose operands have the type of `like`.

    Sums of single-precision cores are formed in double, so only the cores' own rounding counts.
    """
    return max(NOISE, eps_of(like) / 4)


def like_operands(cores: Cores, like: Array) -> list[Array]:
    """The inverse of `in_double`: on the backend and the device of `like`, and in its type."""
    if dtype_of(like) != cores[0].dtype and not looks_balanced(cores[-1:], max_exponent(like) // 2):
        cores = times_power_of_two(cores, 0)  # Spreads the scale, so that no core overflows.
    return [array_like(core, like) for core in cores]
