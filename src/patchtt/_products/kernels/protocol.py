"""What a kernel is, and the unit of its cost: a multiplication in a large matrix product."""

from typing import Protocol

import numpy as np

from ..._budget.truncation import Fine, Request
from ..._memory import shortage
from ..product import Product

#: The cost of an SVD, per entry and rank.
SVD = 25
_CALL = 10**5  # One small array operation.
_BYTES_PER_ENTRY = 16

#: A kernel that checks itself stops after so many sweeps.
SWEEPS = 3
#: It may pass its allowance by this factor: another sweep costs more than a tighter truncation.
OVERDRAFT = 1.7


class GivesWay(Exception):
    """A kernel hands a product to the one that it names, or else to the cheapest other."""

    def __init__(self, successor: str | None = None) -> None:
        self.successor = successor


class Kernel(Protocol):
    def applies(self, product: Product) -> bool:
        """Whether ``method="auto"`` may choose this kernel."""

    def cost(self, product: Product) -> float: ...

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        """As `Work.approximate`, or raise `GivesWay`. `rival` is the cheapest other's cost."""


def fits(entries: float, most: float) -> bool:
    """Whether a kernel may hold so many entries. If not, smaller regions will do."""
    return entries <= most and not shortage(_BYTES_PER_ENTRY * entries)


def calls(product: Product) -> float:
    """The cost of one small operation on each site of each pair."""
    return _CALL * len(product.dims) * len(product.pairs)


def eliminations(product: Product) -> float:
    """The entries of the result times their rank, by the first guess of the ranks."""
    columns = product.columns
    return (np.array(product.dims, float) * columns * columns * columns).sum()
