"""Disjoint patches that each fix the first few digits of the chain, as splits along it leave them.

At any bond, two of them either have the same single point on the left, or no point in common. So
one sweep can join them all, with each patch in a gauge of its own.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import Projector


class Prefixes(NamedTuple):
    #: For each bond and patch, a label that patches share if they have the same point on its left.
    labels: list[list[Hashable]]
    #: Whether that holds for the chain read from its other end.
    is_mirrored: bool


def prefixes_of(grid: DigitGrid, region: Projector, parts: Sequence[Projector]) -> Prefixes | None:
    """None unless the parts of the region are of that kind."""
    sites = [[d for d in held if grid.radix(d) > 1] for held in chain_of(grid, region).digits]
    for is_mirrored in (False, True):
        order = sites[::-1] if is_mirrored else sites
        digits = [digit for site in order for digit in site]
        own = [tuple(part[digit] for digit in digits if digit in part) for part in parts]
        if any(
            d not in part for part, key in zip(parts, own, strict=True) for d in digits[: len(key)]
        ):
            continue
        ordered = sorted(own)
        if any(all(digit in part for digit in order[-1]) for part in parts):
            return None  # Its weight would not be in the last core.
        if any(b[: len(a)] == a for a, b in pairwise(ordered)):
            return None
        labels, count = list[list[Hashable]](), 0
        for site in order[:-1]:
            count += len(site)
            labels.append([key[:count] for key in own])
        return Prefixes(labels, is_mirrored)
    return None
