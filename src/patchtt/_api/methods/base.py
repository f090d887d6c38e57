"""What a collection holds, and what the methods of every topic share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._budget.target import Target
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.grid import Grid, public_grid
from ..._ops import quimb_objects
from ..._patches.patched_tt import PatchedTT, Report, on_host
from ..._quimb import convert
from ..._tt import cores as train
from ..._util.errors import ConvergenceError, warn
from .. import options


class Base:
    _tt: PatchedTT

    @classmethod
    def _wrap(cls, result: Any) -> Any:
        """A collection for some contents; a scalar as it is. A partial result is raised."""
        if not isinstance(result, PatchedTT):
            return result
        collection: Any = cls.__new__(cls)
        result = on_host(result)
        is_plain = not (result.failure or result.warning)
        collection._tt = result if is_plain else replace(result, failure=None, warning=None)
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

    def _operand(self, other: Any) -> PatchedTT | None:
        """The contents of a collection or of a quimb object; None for anything else."""
        if isinstance(other, Base):
            return other._tt
        if convert.is_train(other):
            return quimb_objects.as_operand(other, self._tt, [self._grid])
        return None

    def _required(self, other: Any) -> PatchedTT:
        theirs = self._operand(other)
        if theirs is None:
            raise TypeError(
                f"expected a PatchCollection or a quimb MPS or MPO, got {type(other).__name__}"
            )
        return theirs

    def _target(self, *others: PatchedTT, pointwise: bool | None = None) -> Target:
        return options.target([self._tt, *others], pointwise=pointwise)

    def _splitting_target(
        self,
        *others: PatchedTT,
        pointwise: bool | None = None,
        max_params: int | None = None,
        max_patches: int | None = None,
    ) -> Target:
        limits = options.size_limits(max_params, max_patches, [self._tt, *others])
        return self._target(*others, pointwise=pointwise)._replace(limits=limits)
