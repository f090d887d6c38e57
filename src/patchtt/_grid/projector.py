"""Projectors, which say where a patch lives, and a decision tree that indexes many of them.

The paper restricts a tensor F to a patch by fixing some indices: F_s delta(s_l1, p_l1) ...
delta(s_lN, p_lN). A projector is the list of these values p, here for single digits and not for
whole sites. On the unit square, ``{("x", 0): 1}`` is the region x >= 1/2. A region need not be
connected: ``{("x", 1): 1}`` consists of the stripes 1/4 <= x < 1/2 and 3/4 <= x < 1.

The tree finds the patches that hold a point or meet a region, without trying all of them.
"""

import math
from collections import Counter
from collections.abc import Collection, ItemsView, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, TypeAlias

from .digit_grid import Digit, DigitGrid


class Projector(Mapping[Digit, int]):
    """The values of the fixed digits: an immutable mapping from (name, digit number) to value.

    It keeps the order in which the digits were fixed, but comparisons ignore that order.
    """

    __slots__ = ("_hash", "_values")

    def __init__(self, values: Mapping[Digit, int] | Iterable[tuple[Digit, int]] = ()) -> None:
        self._values: dict[Digit, int] = dict(values)
        self._hash: int | None = None

    def __getitem__(self, digit: Digit) -> int:
        return self._values[digit]

    # `Mapping` would supply the next three methods, but much slower ones.
    def __contains__(self, digit: object) -> bool:
        return digit in self._values

    def get(self, digit: Digit, default: Any = None) -> Any:
        return self._values.get(digit, default)

    def items(self) -> ItemsView[Digit, int]:
        return self._values.items()

    def __iter__(self) -> Iterator[Digit]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Projector):
            return self._values == other._values
        return super().__eq__(other)

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(frozenset(self._values.items()))
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the cached hash, since the hash of a name differs between processes."""
        return Projector, (self._values,)

    def __repr__(self) -> str:
        return f"Projector({self._values})"


def intersection(projector: Projector, more: Mapping[Digit, int]) -> Projector:
    """The projector that also fixes the digits in `more`, which must be `compatible` with it."""
    return Projector(chain(projector.items(), more.items()))


def compatible(first: Mapping[Digit, int], second: Mapping[Digit, int]) -> bool:
    """Whether two regions meet, which they do if they agree on every digit that both fix."""
    return all(second.get(digit, value) == value for digit, value in first.items())


def without_variables(projector: Projector, names: Collection[str]) -> Projector:
    """The projector without the digits of the variables `names`."""
    return Projector((digit, value) for digit, value in projector.items() if digit[0] not in names)


def common_region(projectors: Sequence[Projector]) -> Projector:
    """The smallest region that holds all the given ones."""
    first, *rest = projectors
    return Projector((d, v) for d, v in first.items() if all(p.get(d) == v for p in rest))


def split(grid: DigitGrid, projector: Projector, digits: Sequence[Digit]) -> list[Projector]:
    """The parts of a region, one for each combination of values of the free `digits`."""
    values = product(*(range(grid.radix(digit)) for digit in digits))
    return [intersection(projector, dict(zip(digits, value, strict=True))) for value in values]


def volume_fraction(grid: DigitGrid, projector: Projector) -> float:
    """The fraction of the grid that lies in the projector's region."""
    fraction = 1.0
    for digit in projector:
        fraction /= grid.radix(digit)
    return fraction


@dataclass(frozen=True)
class Branch:
    """A node that tests one digit. A value that leads to no projector has no child."""

    digit: Digit
    children: dict[int, "Tree"]


Tree: TypeAlias = Branch | tuple[int, ...]
"""A branch, or a leaf that lists its *members*, which are the numbers of projectors.

A lone member may fix more digits than the path to its leaf. Several members all cover the whole
region of the leaf, and so they overlap.
"""


class TooManyRegions(Exception):
    """A tree would have more leaves than its caller allows."""


def build_tree(grid: DigitGrid, projectors: Sequence[Projector], most: float = math.inf) -> Tree:
    """Index the projectors, always branching on the digit that the largest number of them fix.

    A projector that leaves this digit free goes to all children. `TooManyRegions` is raised if the
    tree would get more than `most` leaves.
    """
    leaves = 1

    def build(members: Sequence[int], tested: frozenset[Digit]) -> Tree:
        nonlocal leaves
        if len(members) < 2:
            return tuple(members)
        votes = Counter(chain.from_iterable([projectors[m] for m in members]))
        for digit in tested:
            del votes[digit]
        if not votes:
            return tuple(members)
        digit = max(votes, key=votes.__getitem__)
        groups: dict[int, list[int]] = {}
        for member in members:
            fixed = projectors[member].get(digit)
            for value in range(grid.radix(digit)) if fixed is None else [fixed]:
                groups.setdefault(value, []).append(member)
        leaves += len(groups) - 1
        if leaves > most:
            raise TooManyRegions
        return Branch(digit, {v: build(groups[v], tested | {digit}) for v in sorted(groups)})

    return build(range(len(projectors)), frozenset())


def regions(
    tree: Tree, path: Projector | None = None
) -> Iterator[tuple[Projector, tuple[int, ...]]]:
    """The region and the members of each leaf. `path` is the region of `tree`, if a subtree."""
    path = path or Projector()
    if isinstance(tree, Branch):
        for value, child in tree.children.items():
            yield from regions(child, intersection(path, {tree.digit: value}))
    else:
        yield path, tree


def overlap_candidates(tree: Tree, projector: Projector) -> set[int]:
    """The members of the leaves that a region meets. They include all that overlap with it."""
    if not isinstance(tree, Branch):
        return set(tree)
    value = projector.get(tree.digit)
    children = tree.children.values() if value is None else [tree.children.get(value, ())]
    return set().union(*(overlap_candidates(child, projector) for child in children))


def overlay(
    grid: DigitGrid, projectors: Sequence[Projector], most: float = math.inf
) -> list[tuple[Projector, tuple[int, ...]]]:
    """Cut the union of some regions, which may overlap, into at most `most` disjoint ones.

    Each comes with the numbers of the `projectors` that cover it.
    """
    leaves = regions(build_tree(grid, projectors, most))
    return [
        (intersection(path, projectors[members[0]]), members) for path, members in leaves if members
    ]
