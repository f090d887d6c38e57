"""What a caller asks of an operation, and what it gets."""

from collections.abc import Sequence
from typing import NamedTuple

from .._grid.split_order import BondCap, SplitOrder
from .._patches.patch import Patch
from .._patches.patched_tt import Care
from .._refine.loop import SizeLimits
from .._refine.schedule import Execution
from .._sampling.function import CallStatistics
from .truncation import Diagnostic, SVDTruncation, Truncation


class Target(NamedTuple):
    """What the caller asks of the result."""

    rtol: float
    max_bond: BondCap
    limits: SizeLimits
    order: SplitOrder | None = None
    #: Whether "auto" spends time on trial splits to save entries.
    compact: bool = False
    execution: Execution = Execution()
    truncation: Truncation = SVDTruncation()
    #: Whether a gradient may be taken through the operation.
    tracked: bool = False
    #: That of the result, if it is an operator.
    care: Care = Care.NONE
    #: The result will be multiplied by 2 to this power.
    exponent: int = 0

    @property
    def pointwise(self) -> bool:
        return self.truncation.pointwise


class Result(NamedTuple):
    patches: Sequence[Patch]
    #: The worst of the bounds that apply, as an rtol.
    error: float
    failure: str | None = None
    #: Of each attempt.
    usages: Sequence[CallStatistics] = ()
    diagnostics: Sequence[Diagnostic] = ()
