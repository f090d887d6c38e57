"""Projectors, and the decision tree that indexes many of them."""

import math
from collections import Counter
from collections.abc import Collection, ItemsView, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, TypeAlias

from .digit_grid import Digit, DigitGrid


class Projector(Mapping[Digit, int]):
    """The values of the fixed digits: an immutable mapping from (name, digit number) to value."""

    __slots__ = ("_hash", "_values")

    def __init__(self, values: Mapping[Digit, int] | Iterable[tuple[Digit, int]] = ()) -> None:
        self._values: dict[Digit, int] = dict(values)
        self._hash: int | None = None

    def __getitem__(self, digit: Digit) -> int:
        return self._values[digit]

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
        """The hash of a name differs between processes."""
        return Projector, (self._values,)

    def __repr__(self) -> str:
        return f"Projector({self._values})"


def intersection(projector: Projector, more: Mapping[Digit, int]) -> Projector:
    """The projector that also fixes `more`."""
    return Projector(chain(projector.items(), more.items()))


def compatible(first: Mapping[Digit, int], second: Mapping[Digit, int]) -> bool:
    """Whether two regions meet."""
    return all(second.get(digit, value) == value for digit, value in first.items())


def without(projector: Projector, names: Collection[str]) -> Projector:
    """The projector on the other variables."""
    return Projector((digit, value) for digit, value in projector.items() if digit[0] not in names)


def common_region(projectors: Sequence[Projector]) -> Projector:
    """The smallest region that holds all the given ones."""
    first, *rest = projectors
    return Projector((d, v) for d, v in first.items() if all(p.get(d) == v for p in rest))


def split(grid: DigitGrid, projector: Projector, digits: Sequence[Digit]) -> list[Projector]:
    """One projector for each combination of values of the free `digits`."""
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
    """A node that tests one digit. Values that lead to no projector have no child."""

    digit: Digit
    children: dict[int, "Tree"]


Tree: TypeAlias = Branch | tuple[int, ...]
"""A leaf lists projectors by number. A lone one may fix further digits; several all cover the
leaf's whole region, and so overlap."""


class TooManyRegions(Exception):
    """A tree would have more leaves than its caller allows."""


def build_tree(grid: DigitGrid, projectors: Sequence[Projector], most: float = math.inf) -> Tree:
    """Index the projectors. One that leaves a branch's digit free stands in all its children."""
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
            value = projectors[member].get(digit)
            for v in range(grid.radix(digit)) if value is None else (value,):
                groups.setdefault(v, []).append(member)
        if (leaves := leaves + len(groups) - 1) > most:
            raise TooManyRegions
        return Branch(digit, {v: build(groups[v], tested | {digit}) for v in sorted(groups)})

    return build(range(len(projectors)), frozenset())


def regions(
    tree: Tree, path: Projector | None = None
) -> Iterator[tuple[Projector, tuple[int, ...]]]:
    """The region and the members of each leaf."""
    path = path or Projector()
    if isinstance(tree, Branch):
        for value, child in tree.children.items():
            yield from regions(child, intersection(path, {tree.digit: value}))
    else:
        yield path, tree


def overlap_candidates(tree: Tree, projector: Projector) -> set[int]:
    """The members of the leaves that a region meets."""
    if not isinstance(tree, Branch):
        return set(tree)
    value = projector.get(tree.digit)
    children = tree.children.values() if value is None else [tree.children.get(value, ())]
    return set().union(*(overlap_candidates(child, projector) for child in children))


def overlay(
    grid: DigitGrid, projectors: Sequence[Projector], most: float = math.inf
) -> list[tuple[Projector, tuple[int, ...]]]:
    """Disjoint regions that together are the given ones, each with those that cover it."""
    found = regions(build_tree(grid, projectors, most))
    return [
        (intersection(path, projectors[members[0]]), members) for path, members in found if members
    ]
