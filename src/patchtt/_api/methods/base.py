"""What a collection holds, and what the methods of every topic share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import autoray as ar
import numpy as np

from ..._budget.target import Target
from ..._formula.compute import value_of
from ..._formula.graph import Formula, Leaf, Step
from ..._grid.digit_grid import Digit, DigitGrid, checked_names
from ..._grid.grid import Grid, public_grid
from ..._ops import quimb_objects
from ..._patches.patch import total_params
from ..._patches.patched_tt import PatchedTT, Report, on_host
from ..._quimb import convert
from ..._refine.loop import NO_LIMITS
from ..._tt import cores as train
from ..._util.errors import ConvergenceError, warn
from ..._util.threads import managed_blas
from .. import options


class Base:
    """The wrapper of a `Formula`. Each topic is a subclass, and `PatchCollection` joins them.

    A stored collection's formula is a single leaf. Any other is computed when `_tt` is first read.
    """

    _formula: Formula

    @classmethod
    def _of(cls, formula: Formula) -> Self:
        """The collection of a formula, which is not computed yet."""
        collection = cls.__new__(cls)
        collection._formula = formula
        formula.share_results()
        return collection

    @classmethod
    def _wrap(cls, result: Any, *, is_mask: bool = False) -> Any:
        """The `result` of an operation as the user gets it: a collection, or a scalar as it is.

        This is the one place where a failure is raised and where a warning is shown.
        """
        if not isinstance(result, PatchedTT):
            return result
        value = on_host(result)
        if result.failure or result.warning:
            value = replace(value, failure=None, warning=None)
        collection: Any = cls._of(Formula.of_leaf(value, is_mask=is_mask))
        if result.failure:
            raise ConvergenceError(f"did not converge: {result.failure}", collection)
        if result.warning:
            warn(result.warning)
        return collection

    def _moved(self, result: Any) -> Any:
        """`_wrap` for a `result` that has this collection's values at other places."""
        if self._is_mask and not isinstance(result, PatchedTT):
            return self._exact_if_mask(result)
        return self._wrap(result, is_mask=self._is_mask)

    def _exact_if_mask(self, values: Any) -> Any:
        """Some `values` or their sum, which for a mask are whole numbers but for rounding."""
        return abs(ar.do("round", values)) if self._is_mask else values

    @property
    def _tt(self) -> PatchedTT:
        """The stored value. A formula is computed now, and shows its warning this once."""
        formula = self._formula
        if isinstance(formula.last, Leaf):
            return formula.last.value
        if formula.value is None or formula.value.warning or formula.value.failure:
            with managed_blas():
                formula.value = self._wrap(value_of(formula, options.target))._tt
        return formula.value

    @_tt.setter
    def _tt(self, value: PatchedTT) -> None:
        self._formula = Formula.of_leaf(value)

    @property
    def _like(self) -> PatchedTT:
        """Something with the grid, the type and the tolerance of `_tt`, which computes nothing."""
        return self._formula.outline

    @property
    def _is_mask(self) -> bool:
        return self._formula.last.is_mask

    @property
    def _grid(self) -> DigitGrid:
        return self._like.grid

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
        return self._like.rtol

    @property
    def pointwise(self) -> bool:
        """Whether operations bound their error at every point, and not only in the Frobenius norm.

        It is true from `interpolate`, and of any result that has a pointwise operand.
        """
        return self._like.pointwise

    @property
    def num_params(self) -> int:
        """The number of stored entries. Fixed sites store none."""
        return total_params(self._tt.patches)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries, as numpy names it on any backend."""
        return self._like.dtype

    @property
    def backend(self) -> str:
        """The autoray name of the library that holds the cores."""
        return self._like.shown_backend

    def max_bond(self) -> int:
        """The largest bond of any patch; 0 if there is no patch."""
        return max((train.max_bond(patch.cores) for patch in self._tt.patches), default=0)

    def __len__(self) -> int:
        return len(self._tt.patches)

    def __bool__(self) -> bool:
        last = self._formula.last
        if isinstance(last, Step) and last.function is np.equal and len(set(last.arguments)) == 1:
            return True  # A weak dictionary, as in ``jax.jit(F)``, finds its key by F == F.
        raise ValueError(
            "the truth value of a collection is ambiguous, as that of an array is. Use F.any() or "
            "F.all() for its values, len(F) for its patches, and &, | and ~ to combine masks"
        )

    def _operand_or_none(self, other: Any) -> PatchedTT | None:
        """Another collection, or a quimb object on this one's grid. None for anything else."""
        if isinstance(other, Base):
            return other._tt
        if convert.is_train(other):
            return quimb_objects.as_operand(other, self._like, [self._grid])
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
