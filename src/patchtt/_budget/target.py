"""What a caller asks of a whole operation, and what it gets."""

from collections.abc import Sequence
from typing import NamedTuple

from .._grid.split_order import BondCap, SplitOrder
from .._patches.patch import Patch
from .._patches.patched_tt import Care
from .._refine.loop import SizeLimits
from .._refine.schedule import Execution
from .._sampling.function import CallStatistics
from .truncation import SVDTruncation, Truncation


class Target(NamedTuple):
    """What the caller asks of the result of an operation."""

    rtol: float
    #: The largest bond of a patch, "auto" to split only where that pays, or None for one train.
    max_bond: BondCap
    limits: SizeLimits
    #: The order in which splits fix digits, if the caller has chosen one.
    order: SplitOrder | None = None
    #: Whether "auto" spends time on trial splits to save entries.
    compact: bool = False
    execution: Execution = Execution()
    #: It decides the contract: the norms in which `rtol` holds.
    truncation: Truncation = SVDTruncation()
    #: Whether a gradient may be taken through the operation.
    tracked: bool = False
    #: How little the result may lose whatever `rtol` is, if it is an operator.
    care: Care = Care.NONE
    #: The result will be multiplied by 2 to this power. Checkpoints record it.
    exponent: int = 0

    @property
    def pointwise(self) -> bool:
        """Whether the error is bounded at every point, and not only in the Frobenius norm."""
        return self.truncation.pointwise


class Result(NamedTuple):
    """The outcome of a whole operation. That of one region is an `Approximation`."""

    patches: Sequence[Patch]
    #: The worst of the relative errors in the contract's norms, as an rtol.
    error: float
    #: Why the patches are only a partial result, if they are.
    failure: str | None = None
    #: The calls of the user's function in each attempt on a region.
    usages: Sequence[CallStatistics] = ()
    #: Those of the regions, and the largest of their norms of an inverse, as in `Approximation`.
    diagnostics: Sequence[str] = ()
    inverse_norm: float = 0.0
