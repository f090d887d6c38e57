"""What the budget needs to know of a way to truncate: its norms, and how it lowers bonds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._grid.digits import DigitGrid
from .._grid.projector import Projector
from .._patches.patch import Patch
from .._train.backend import Array
from .._train.cores import Cores

Size: TypeAlias = Any
"""How large a function or an error is: a float, or an array with one entry for each norm."""

Allowance: TypeAlias = Callable[[Size], Size]
"""The error that a result of some size may have."""


class Trouble(NamedTuple):
    """What the user has to be told of a region whose work still gave a train."""

    message: str
    #: Whether that is only the best that could be had.
    is_failure: bool


class Fine(NamedTuple):
    """A train for a region's work that is well within its allowance."""

    #: In the gauge that the truncation starts from. None if the work is zero.
    cores: list[Array] | None
    error: Size
    #: The Frobenius norm of rounding errors that came from terms larger than the result.
    noise: float = 0.0
    #: The size of the kernel's own rounding errors, if it knows that.
    floor: Size = 0.0
    #: The size of the result, if the kernel has spent the `whole` allowance on it.
    size: Size | None = None
    trouble: Trouble | None = None


class Truncated(NamedTuple):
    #: None if nothing is left of the train.
    cores: list[Array] | None
    error: Size
    #: The size of the train before, and that of its rounding errors.
    size: Size
    floor: Size


class Truncation(ABC):
    """One replaceable piece of every operation: the norms of its error, and how it is spent."""

    #: Whether it bounds the error at every point.
    pointwise: bool
    #: Whether it is the SVD and nothing else, which can be done for many trains at once.
    is_plain_svd = False
    #: The size of nothing.
    zero: Size
    #: The relative error in each norm that counts as an rtol of 1.
    slack: Size

    @abstractmethod
    def together(self, sizes: Iterable[Size]) -> Size:
        """The size of a function that has these sizes on disjoint regions."""

    @abstractmethod
    def growth(self, count: float) -> Size:
        """How many times larger so many disjoint regions of one size are than each."""

    @abstractmethod
    def size_of(self, grid: DigitGrid, patch: Patch) -> Size: ...

    @abstractmethod
    def gauged(self, cores: Cores) -> list[Array]:
        """The same train in the form that `truncate` takes."""

    @abstractmethod
    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        """Lower the bonds of a gauged patch, whose `noise` is as that of a `Fine`."""

    @abstractmethod
    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: "Request", noise: float
    ) -> Fine | None:
        """A gauged train from all its values; None as soon as a bond passes the cap."""

    def joined(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Truncated | None:
        """Disjoint patches as one train on a region, if one sweep can do that."""
        return None

    def relative(self, error: Size, size: Size) -> float:
        """The worst of the errors, as an rtol. It is 1 if no digit is left."""
        errors = np.atleast_1d(error)
        larger = np.maximum(self.slack * size, errors)
        return float((errors / np.where(larger > 0, larger, 1)).max())


class Request(NamedTuple):
    """What is asked of a region's work."""

    truncation: Truncation
    allowed: Allowance
    #: The bond at which to give up, so that the region is split.
    cap: float
    #: The region's whole allowance, for a kernel whose result no truncation would improve.
    whole: Allowance | None = None
