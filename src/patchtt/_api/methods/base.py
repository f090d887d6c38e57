"""What a collection holds, and what the methods of every topic share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._budget.target import Target
from ..._grid.digit_grid import Digit, DigitGrid, checked_names
from ..._grid.grid import Grid, public_grid
from ..._ops import quimb_objects
from ..._patches.patched_tt import PatchedTT, Report, on_host
from ..._quimb import convert
from ..._refine.loop import NO_LIMITS
from ..._tt import cores as train
from ..._util.errors import ConvergenceError, warn
from .. import options


class Base:
    """The wrapper of a `PatchedTT`. Each topic is a subclass, and `PatchCollection` joins them."""

    _tt: PatchedTT

    @classmethod
    def _wrap(cls, result: Any) -> Any:
        """The `result` of an operation as the user gets it: a collection, or a scalar as it is.

        This is the one place where a failure is raised and where a warning is shown.
        """
        if not isinstance(result, PatchedTT):
            return result
        collection: Any = cls.__new__(cls)
        collection._tt = result = on_host(result)
        if result.failure or result.warning:
            collection._tt = replace(result, failure=None, warning=None)
        if result.failure:
            raise ConvergenceError(f"did not converge: {result.failure}", collection)
        if result.warning:
            warn(result.warning)
        return collection

    @property
    def _grid(self) -> DigitGrid:
        return self._tt.grid

    @property
    def grid(self) -> Grid:
        """The grid."""
        return public_grid(self._grid)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array. `len` counts patches."""
        return self._grid.shape

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self._grid.names)

    @property
    def projectors(self) -> tuple[Mapping[Digit, int], ...]:
        """For each patch, a read-only mapping from (name, digit number) to the fixed value."""
        return tuple(patch.projector for patch in self._tt.patches)

    @property
    def report(self) -> Report:
        """How the collection was made."""
        return self._tt.report

    @property
    def rtol(self) -> float:
        """The tolerance that operators and other calls use unless they are given one."""
        return self._tt.rtol

    @property
    def pointwise(self) -> bool:
        """Whether operations bound their error at every point, and not only in the Frobenius norm.

        It is true from `interpolate`, and of any result that has a pointwise operand.
        """
        return self._tt.pointwise

    @property
    def num_params(self) -> int:
        """The number of stored entries. Fixed sites store none."""
        return sum(train.num_params(patch.cores) for patch in self._tt.patches)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries, as numpy names it on any backend."""
        return self._tt.dtype

    @property
    def backend(self) -> str:
        """The autoray name of the library that holds the cores."""
        return self._tt.shown_backend

    def max_bond(self) -> int:
        """The largest bond of any patch; 0 if there is no patch."""
        return max((train.max_bond(patch.cores) for patch in self._tt.patches), default=0)

    def __len__(self) -> int:
        return len(self._tt.patches)

    def _operand_or_none(self, other: Any) -> PatchedTT | None:
        """Another collection, or a quimb object on this one's grid. None for anything else."""
        if isinstance(other, Base):
            return other._tt
        if convert.is_train(other):
            return quimb_objects.as_operand(other, self._tt, [self._grid])
        return None

    def _operand(self, other: Any) -> PatchedTT:
        """As `_operand_or_none`, but anything else is an error."""
        operand = self._operand_or_none(other)
        if operand is None:
            raise TypeError(
                f"expected a PatchCollection or a quimb MPS or MPO, got {type(other).__name__}"
            )
        return operand

    def _names_or_all(self, names: Sequence[str], where: str) -> list[str]:
        """The variables that the user has named in the method `where`, or else all."""
        return checked_names(names or self._grid.names, self._grid.names, where)

    def _target(self, *settings: Any, **named: Any) -> Target:
        """`options.target` for an operation on this collection alone."""
        return options.target([self._tt], *settings, **named)

    def _unlimited_target(self, *settings: Any, **named: Any) -> Target:
        """The same without limits on the size of the result."""
        return self._target(*settings, **named)._replace(limits=NO_LIMITS)
