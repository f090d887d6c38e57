"""Index sets, the protocol for blocks of values on them, and the nested index sets of a train.

A bond cuts each point of a chain into a *prefix* and a *suffix*. An *index set* is some prefixes,
or some suffixes, of one bond: the row or column multi-indices of tensor cross interpolation. Sets
are *nested* if each member extends a member of the set at the bond before by one site.

A `BlockOracle` gives the values of a function at some prefixes times some suffixes. It may hold
an index set in any form, so that a sweep or a search is written once for all functions.
`MultiIndices` is the usual form, and `nested_index_sets` is the sweep that builds nested sets. The
file ends with the pivots of a given train, which together touch every feature that it stores.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._grid.codes import Codes, all_pairs
from .._linalg.norms import max_moduli
from .._linalg.prrlu import NUMERICAL_RANK, prrlu
from .cores import Cores


class IndexSet(Protocol):
    """Some prefixes or suffixes. A numpy array with a row for each is one."""

    def __len__(self) -> int: ...

    @property
    def nbytes(self) -> int:
        """The memory that the set takes."""


SetT = TypeVar("SetT", bound=IndexSet)


class BlockOracle(Protocol[SetT]):
    """A function on a chain, which is asked for blocks of values on index sets of type `SetT`.

    In all methods, `left` says whether a set holds prefixes or suffixes.
    """

    #: The dimension of each site.
    dims: Sequence[int]

    @abstractmethod
    def empty(self, *, left: bool) -> SetT:
        """The set whose only member is the prefix, or the suffix, of no sites."""

    @abstractmethod
    def extend(self, members: SetT, site: int, *, left: bool) -> SetT:
        """Each member with each index of the next `site`. The index runs slowest."""

    @abstractmethod
    def take(self, members: SetT, rows: NDArray[np.int64]) -> SetT:
        """The members that have these numbers in a set."""

    @abstractmethod
    def join(self, first: SetT, second: SetT) -> SetT:
        """The members of two sets of one bond, one set after the other."""

    @abstractmethod
    def values(self, prefixes: SetT, suffixes: SetT) -> NDArray[Any]:
        """The block of values at one bond, with axes (prefix, suffix)."""


@dataclass(slots=True)
class MultiIndices:
    """An index set that knows where its members are, and the partial products of trains there."""

    #: With axes (word, member). The code of a point is that of its prefix plus that of its suffix.
    codes: Codes
    #: For each train, the product of its matrices on the members' sites, with axes (member, bond).
    products: list[NDArray[Any]]

    def __len__(self) -> int:
        return self.codes.shape[1]

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + sum(product.nbytes for product in self.products)

    def train_blocks(self, suffixes: "MultiIndices") -> list[NDArray[Any]]:
        """The values of each train at these prefixes times the `suffixes`."""
        pairs = zip(self.products, suffixes.products, strict=True)
        return [left @ right.T for left, right in pairs]


class MultiIndexOracle(BlockOracle[MultiIndices]):
    """The base of the functions of a point and of the values of any number of trains there."""

    def __init__(self, tables: Sequence[Codes], trains: Sequence[Cores]) -> None:
        """`tables` holds the code of each index of each site. The `trains` are numpy doubles."""
        self.dims = [table.shape[1] for table in tables]
        self._tables, self.trains = tables, trains

    def empty(self, *, left: bool) -> MultiIndices:
        origin = np.zeros((len(self._tables[0]), 1), np.int64)
        return MultiIndices(origin, [np.ones((1, 1), cores[0].dtype) for cores in self.trains])

    def extend(self, members: MultiIndices, site: int, *, left: bool) -> MultiIndices:
        pairs = zip(members.products, self.trains, strict=True)
        products = [extend_products(product, cores[site], left=left) for product, cores in pairs]
        return MultiIndices(all_pairs(self._tables[site], members.codes), products)

    def take(self, members: MultiIndices, rows: NDArray[np.int64]) -> MultiIndices:
        products = [product.take(rows, axis=0) for product in members.products]
        return MultiIndices(members.codes.take(rows, axis=1), products)

    def join(self, first: MultiIndices, second: MultiIndices) -> MultiIndices:
        pairs = zip(first.products, second.products, strict=True)
        codes = np.concatenate([first.codes, second.codes], axis=1)
        return MultiIndices(codes, [np.concatenate(pair) for pair in pairs])


class IndexedTrain(MultiIndexOracle):
    """The values of one train, with no grid. Its codes are `Indices`, zero on the other sites."""

    def __init__(self, cores: Cores) -> None:
        tables = [np.zeros((len(cores), core.shape[1]), np.int64) for core in cores]
        for site, table in enumerate(tables):
            table[site] = np.arange(table.shape[1])
        super().__init__(tables, [cores])

    def values(self, prefixes: MultiIndices, suffixes: MultiIndices) -> NDArray[Any]:
        return prefixes.train_blocks(suffixes)[0]


def extend_products(products: NDArray[Any], core: NDArray[Any], *, left: bool) -> NDArray[Any]:
    """Partial products, one in each row, times each matrix of a `core`. The index runs slowest."""
    extended = products @ core.transpose((1, 0, 2) if left else (1, 2, 0))
    return extended.reshape(-1, extended.shape[2])


@dataclass(slots=True)
class NestedSet(Generic[SetT]):
    """The index set of one bond, and how it was chosen."""

    #: Each member of the set before, with each index of the site in between.
    candidates: SetT
    #: The numbers of the members among the candidates.
    rows: NDArray[np.int64]
    members: SetT


def nested_index_sets(
    oracle: BlockOracle[SetT],
    choose: Callable[[int, SetT], NDArray[np.int64]],
    *,
    left: bool,
    length: int | None = None,
) -> Iterator[NestedSet[SetT]]:
    """Sweep from one end of the chain, and yield a nested index set after each site.

    The sets are prefixes if `left`, and otherwise suffixes, from the shortest. The longest has
    `length` sites, by default all but one. ``choose(site, candidates)`` returns the numbers of the
    candidates to keep. If it keeps none, as for a function that is zero, the first one is kept.
    """
    last = len(oracle.dims) - 1
    members = oracle.empty(left=left)
    for step in range(last if length is None else length):
        site = step if left else last - step
        candidates = oracle.extend(members, site, left=left)
        rows = choose(site, candidates)
        if not len(rows):
            rows = np.zeros(1, np.int64)
        members = oracle.take(candidates, rows)
        yield NestedSet(candidates, rows, members)


def nested_pivots(oracle: MultiIndexOracle, *, left: bool) -> list[MultiIndices]:
    """For each bond, prefixes or suffixes whose partial products span the oracle's trains there.

    They are listed from the shortest.
    """
    sweep = nested_index_sets(oracle, lambda _, candidates: spanning_rows(candidates), left=left)
    return [nested.members for nested in sweep]


def spanning_rows(candidates: MultiIndices) -> NDArray[np.int64]:
    """The numbers of some candidates whose partial products span those of all, by prrLU."""
    return prrlu(balanced_products(candidates), NUMERICAL_RANK).rows


def balanced_products(members: MultiIndices) -> NDArray[Any]:
    """The partial products of all trains side by side, with equilibrated columns."""
    return equilibrate_columns(np.concatenate(members.products, axis=1))


def equilibrate_columns(block: NDArray[Any]) -> NDArray[Any]:
    """Scale each column to a largest modulus of 1, so that its weight in a gauge does not count."""
    sizes = max_moduli(block)[1]
    sizes[sizes < 1e-290] = 1.0  # Dividing by less could overflow.
    return block / sizes


def pivot_points(cores: Cores) -> list[Indices]:
    """For each bond, the points of a non-singular cross matrix. The cores are numpy doubles."""
    train = IndexedTrain(cores)
    lefts, rights = nested_pivots(train, left=True), nested_pivots(train, left=False)
    points = []
    for prefixes, suffixes in zip(lefts, reversed(rights), strict=True):
        cross = prrlu(train.values(prefixes, suffixes), NUMERICAL_RANK)
        points.append(prefixes.codes[:, cross.rows] + suffixes.codes[:, cross.columns])
    return points


def train_pivots(cores: Cores) -> Indices:
    """The `pivot_points` of all bonds together."""
    return np.hstack([np.zeros((len(cores), 0), dtype=np.int64), *pivot_points(cores)])
