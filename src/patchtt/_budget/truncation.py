"""What the budget needs to know of a way to truncate: its norms, and how it lowers bonds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

from .._grid.chain import Chain
from .._grid.digits import DigitGrid
from .._patches.patch import Patch
from .._train.backend import Array
from .._train.cores import Cores

Size: TypeAlias = Any
"""How large a function or an error is: a float, or an array with one entry for each norm."""

Allowance: TypeAlias = Callable[[Size], Size]
"""The error that a result of some size may have."""


class Fine(NamedTuple):
    """A train for a region's work that is well within its allowance."""

    #: In the gauge that the truncation starts from. None if the work is zero.
    cores: list[Array] | None
    error: Size


class Truncated(NamedTuple):
    #: None if nothing is left of the train.
    cores: list[Array] | None
    error: Size
    #: The size of the train before.
    size: Size


class Truncation(ABC):
    """One replaceable piece of every operation: the norms of its error, and how it is spent."""

    #: The size of nothing.
    zero: Size

    @abstractmethod
    def together(self, sizes: Iterable[Size]) -> Size:
        """The size of a function that has these sizes on disjoint regions."""

    @abstractmethod
    def growth(self, count: float) -> Size:
        """How many times larger so many disjoint regions of one size are than each."""

    @abstractmethod
    def gauged(self, cores: Cores) -> list[Array]:
        """The same train in the form that `truncate` takes."""

    @abstractmethod
    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: Callable[[Size], Size]
    ) -> Truncated:
        """Lower the bonds of a gauged patch. `noise` gives its rounding error from its size."""

    @abstractmethod
    def decompose(
        self, chain: Chain, values: Array, allowed: Allowance, noise: Size, cap: float
    ) -> Fine | None:
        """A gauged train from all its values; None as soon as a bond passes the cap."""


class Request(NamedTuple):
    """What is asked of a region's work."""

    truncation: Truncation
    allowed: Allowance
    #: The bond at which to give up, so that the region is split.
    cap: float
