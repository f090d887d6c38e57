"""The systems of one region as work for the budget: dense or by sweeps, whichever is cheaper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from .._budget.pivots import weight_of
from .._budget.truncation import Allowance, Fine, Request, Size, Trouble, Truncation
from .._budget.work import Values, Work
from .._cached import cached_property
from .._grid.projector import Projector, compatible
from .._patches.patch import Patch, restrict
from .._pointwise.volume import sizes_of
from .._train.backend import magnitude
from .._train.cores import max_bond
from .dense import densely
from .equation import Equation
from .on_trains import Accuracy, SplitPays, on_trains
from .problem import Cause

# The entries of the arrays that one dense task holds, the most for one system, and for all tasks.
_TASK_ENTRIES, _MOST_ENTRIES, _ALL_ENTRIES = 2**22, 2**26, 2**34
# In multiplications: compressing one entry of a solution, and one site of sweeps at low rank.
_COMPRESSING, _ONE_SITE = 3000, 10**8
_PRODUCTS_PER_SITE = 200
# An operator whose bond is larger gets no second chance by sweeps.
_SMALL_BOND = 32
# A kernel is allowed a third of a region's tolerance, and may take this many times that.
_AT_A_PINCH = 2.5
_MAGNIFIED = 0.01


@dataclass(frozen=True)
class Systems(Work):
    equation: Equation
    #: It fixes no solved variable. The patches below lie inside it.
    projector: Projector
    matrix: Sequence[Patch]
    rhs: Sequence[Patch]
    guess: Sequence[Patch]
    accuracy: Accuracy
    knows_its_size = True

    def estimate(self, truncation: Truncation) -> Size:
        """Nothing is known before the solve, so each region is held to its own size."""
        return truncation.zero

    def untruncated(self) -> None:
        return None

    def formula(self) -> NoReturn:
        raise TypeError("no gradient passes through solve")

    def restricted(self, projector: Projector) -> Self:
        grid, matrix_grid, _ = self.equation
        matrix, rhs, guess = (
            [restrict(own, p, projector) for p in patches if compatible(p.projector, projector)]
            for own, patches in ((matrix_grid, self.matrix), (grid, self.rhs), (grid, self.guess))
        )
        return replace(self, projector=projector, matrix=matrix, rhs=rhs, guess=guess)

    @cached_property
    def _bond(self) -> float:
        """Of the matrix as one train, roughly."""
        return math.hypot(*(max_bond(patch.cores) for patch in self.matrix))

    @cached_property
    def _entries(self) -> int:
        systems, unknowns, sides = self.equation.counts(self.projector)
        return systems * unknowns * (unknowns + sides)

    @cached_property
    def _is_dense(self) -> bool:
        systems, unknowns, sides = self.equation.counts(self.projector)
        if 2 * unknowns**2 > _MOST_ENTRIES or self._entries > _ALL_ENTRIES:
            return False
        each = unknowns * (unknowns / 3 + sides + self._bond + 100) + _COMPRESSING * sides
        dims, dim = self.equation.grid.site_dims, max(self.equation.grid.site_dims)
        rank = self._bond + math.hypot(*(max_bond(patch.cores) for patch in self.rhs))
        product = rank**2 * dim * self._bond * (2 * rank + dim * self._bond)
        return systems * unknowns * each <= len(dims) * (_ONE_SITE + _PRODUCTS_PER_SITE * product)

    @property
    def _is_too_large(self) -> bool:
        """Whether it is dense, and should be split before its arrays are written."""
        systems, unknowns, sides = self.equation.counts(self.projector)
        is_large = self._entries > _TASK_ENTRIES and (systems > 1 or sides > unknowns)
        return is_large and self._is_dense

    def cheaper_parts(
        self, projectors: Sequence[Projector], allowed: Allowance
    ) -> tuple[list[Self], float] | None:
        return (list(map(self.restricted, projectors)), 0.0) if self._is_too_large else None

    def heft(self) -> int:
        return self._entries if self._is_dense else 0

    def approximate(self, request: Request) -> Fine | None:
        if not self.rhs:
            return Fine(None, request.truncation.zero)
        if not self.matrix:
            return Fine(None, request.truncation.zero, trouble=_failure(Cause.SINGULAR))
        if self._is_too_large:
            return None
        if self._is_dense:
            fine = self._densely(request)
            # The sweeps have more digits.
            if fine.trouble != _failure(Cause.CONDITION) or self._bond > _SMALL_BOND:
                return fine
        try:
            cores, error, size, condition, cause = on_trains(
                self.equation,
                self.projector,
                (self.matrix, self.rhs, self.guess),
                request,
                self.accuracy,
            )
        except SplitPays:
            return None
        trouble = self._trouble(request, error, size, condition, cause or Cause.STALLED)
        return Fine(cores and request.truncation.gauged(cores), error, trouble=trouble)

    def _densely(self, request: Request) -> Fine:
        grid, (truncation, allowed, _, whole) = self.equation.grid, request
        rtol, eps, *_ = self.accuracy
        solved = densely(self.equation, self.projector, self.matrix, self.rhs, eps, rtol)
        error, size = (
            weight_of(grid, self.projector) * sizes_of(own)
            if truncation.pointwise
            else magnitude(own)
            for own in (solved.errors, solved.values)
        )
        rest = Request(
            truncation,
            lambda own: np.maximum(allowed(own) - error, 0.0),
            math.inf,
            whole and (lambda own: np.maximum(whole(own) - error, 0.0)),
        )
        fine = Values(grid, self.projector, solved.values).approximate(rest)
        assert fine is not None  # No bond passes that cap.
        trouble = self._trouble(request, error, size, solved.condition, Cause.CONDITION)
        return fine._replace(error=fine.error + error, trouble=trouble)

    def _trouble(
        self, request: Request, error: Size, size: Size, condition: float, cause: Cause
    ) -> Trouble | None:
        accuracy, truncation = self.accuracy, request.truncation
        most = np.maximum(
            _AT_A_PINCH * request.allowed(size), accuracy.rounding * truncation.slack * size
        )
        if np.any(error > most) or condition == math.inf:
            is_noise = cause is Cause.CONDITION and np.any(error > size / 2)
            return _failure(Cause.SINGULAR if is_noise or condition == math.inf else cause)
        if accuracy.matrix_error * condition > _MAGNIFIED:
            message = (
                f"A was truncated to {accuracy.matrix_error:.1g} of its size, and this system "
                f"magnifies errors up to {condition:.1g} times. x is right for A as it is stored, "
                "but may be far from what was meant: build A with a tighter rtol."
            )
            return Trouble(message, is_failure=False)
        return None


def _failure(cause: Cause) -> Trouble:
    return Trouble(f"{cause.value}.", is_failure=True)
