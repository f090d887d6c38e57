"""The implicit Euler step for the stiff part S of the operator: u becomes (1 - h S)^-1 u.

`Resolvents` serves constant coefficients. In one variable the inverse is known in closed form
(`_ops/calculus/resolvent.py`). In several it is replaced by the product of those of each variable,
which differs from it by O(h^2), as an Euler step does anyway. No Laplacian is ever applied, so the
cost does not depend on the spacing. `LinearSolves` serves any other operator, by calling `solve`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from .._budget.target import Target
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector, intersection
from .._linalg.extended_precision import EPS
from .._ops import exact, linear
from .._ops.calculus import operators
from .._ops.calculus.resolvent import ConstantStencil, magnification, resolvent
from .._patches.patch import Patch, primed
from .._patches.patched_tt import PatchedTT, with_terms
from .._patches.terms import FLUX, SECOND, Term, Terms
from .._solve.constant_part import ConstantPart, constant_operator
from .._solve.equation import column, matched
from .._solve.solve import solve
from .._tt.cores import scaled
from .arithmetic import StateArithmetic, StepTooLong, Stopped, plain

#: The values by the name of a variable and its end, which is 0 for the lower and 1 for the upper.
BoundaryValues: TypeAlias = Mapping[tuple[str, int], PatchedTT]

MAX_MAGNIFICATION = 1e4  # A resolvent whose cores magnify rounding errors more is not used.
_CACHED_RESOLVENTS = 32  # Those of all substeps of one step, in a few variables.
# The implicit Euler steps by which `damped` imitates diffusion. The kernel of a single step has a
# kink, and so leaves too much of a narrow error.
_DAMPING_STEPS = 2
_SOLVE_EXCESS = 100  # A miss of the tolerance by up to this factor is put down to rounding.


class ImplicitPart(Protocol):
    """The part of the operator that a step inverts."""

    #: Whether it may turn the phase of a fine mode much faster than it damps it.
    oscillates: bool
    #: Whether it damps fine modes, so that `damped` is of use.
    damps: bool

    def step(self, arithmetic: StateArithmetic, h: float, state: PatchedTT) -> PatchedTT:
        """An implicit Euler step of the length `h`, with the boundary values."""

    def damped(self, arithmetic: StateArithmetic, time: float, error: PatchedTT) -> PatchedTT:
        """About the most that diffusion leaves of an `error` after some `time`."""


class Block(NamedTuple):
    """One diagonal block of S: the constant terms for one field of a system of equations."""

    #: The point of the variables that label the fields, and the same point in digits.
    positions: Mapping[str, int]
    region: Projector
    terms: Terms[PatchedTT]
    #: The shift and the stencils of -S, which is the sign that `resolvent` takes.
    split: ConstantPart


class Resolvents:
    """Constant coefficients on a `grid`, which may differ between the `blocks` of some fields.

    Boundary values are lifted. With D the differences in S, the *lift* w has those values and
    solves D w = r w. The rate r is 0 if some end is of the kind "zero". Otherwise D is singular,
    and r is 1 / `duration`. Since u - w has zero boundary values, a step is

        u -> w + (1 - h S)^-1 (u - w + h S w),

    in which S w is a multiple of w in each block.
    """

    def __init__(
        self,
        arithmetic: StateArithmetic,
        blocks: Sequence[Block],
        values: BoundaryValues,
        duration: float,
    ) -> None:
        self._grid, self._blocks = arithmetic.grid, blocks
        self._values, self._duration = values, duration
        self._names = list(dict.fromkeys(n for block in blocks for n in block.split.stencils))
        stencils = [each for block in blocks for each in block.split.stencils.values()]
        self.damps = any(each.diffusivity.real > 0 for each in stencils)
        self.oscillates = any(each.diffusivity.imag or each.velocity for each in stencils) or any(
            block.split.shift.imag for block in blocks
        )
        self._matrix = lru_cache(_CACHED_RESOLVENTS)(self._new_matrix)
        self._lifts = lru_cache(1)(self._new_lifts)
        self._arithmetic = arithmetic

    def step(self, arithmetic: StateArithmetic, h: float, state: PatchedTT) -> PatchedTT:
        if self._values:
            lift, slope = self._lifts()
            state = arithmetic.sum([1, -1, h], [state, lift, slope])
        for name in self._names:
            state = arithmetic.apply(self._matrix(name, h, False), state)
        return arithmetic.sum([1, 1], [state, lift]) if self._values else state

    def damped(self, arithmetic: StateArithmetic, time: float, error: PatchedTT) -> PatchedTT:
        for name in _DAMPING_STEPS * self._names:
            error = arithmetic.apply(self._matrix(name, time / _DAMPING_STEPS, True), error)
        return error

    def _new_matrix(self, name: str, h: float, only_damping: bool) -> PatchedTT:
        """The factor of (1 - h S)^-1 for one variable, with a patch for each block.

        The first variable's factor has the shift. `only_damping` keeps only the real diffusivity.
        """
        line = subgrid(self._grid, [name])
        rows = subgrid(self._grid, [name, *self._blocks[0].positions])
        sites = [(*s, *((column(n), k) for n, k in s if n == name)) for s in rows.sites]
        columns = replace(line.variables[name], name=column(name))
        grid = DigitGrid([*rows.variables.values(), columns], tuple(sites))
        patches = []
        for block in self._blocks:
            stencil = block.split.stencils.get(name)
            shift = 1 / h + block.split.shift * (name == self._names[0] and not only_damping)
            if stencil and only_damping:
                stencil = stencil._replace(diffusivity=max(stencil.diffusivity.real, 0), velocity=0)
            if stencil and (stencil.diffusivity or stencil.velocity):
                if not has_resolvent(stencil, shift):
                    raise StepTooLong
                cores = scaled(operators.matrix_along(line, name, resolvent(stencil, shift)), 1 / h)
            elif shift:
                cores = scaled(operators.identity(line).patches[0].cores, 1 / (h * shift))
            else:
                raise StepTooLong
            patches.append(Patch(block.region, cores))
        dtype = np.result_type(*(patch.cores[0] for patch in patches))
        return PatchedTT(grid, patches, dtype)

    def _new_lifts(self) -> tuple[PatchedTT, PatchedTT]:
        """w and S w."""
        arithmetic, lifts, rates = self._arithmetic, [], []
        for block in self._blocks:
            grid = self._grid.without(block.positions)
            stencils = block.split.stencils
            values = {
                (name, end): exact.select(value, _within(block.positions, value))
                for (name, end), value in self._values.items()
                if name in stencils
            }
            is_regular = any("zero" in stencil.ends for stencil in stencils.values())
            rate = 0.0 if is_regular else 1 / self._duration
            patches = []
            if values:
                differences = (term for term in block.terms if term.difference)
                matrix = constant_operator(subgrid(grid, stencils), (Term(-rate), *differences))
                zero = PatchedTT(grid, [], np.dtype(float), pointwise=True)
                lift = _solved(matrix, zero, None, values, arithmetic.target)
                patches = [Patch(intersection(p, block.region), c) for p, c in lift.patches]
            lifts.append(PatchedTT(self._grid, patches, lift.dtype if patches else np.dtype(float)))
            rates.append(rate - block.split.shift)  # The split is that of -S.
        exactly = arithmetic.at(0.0)
        return exactly.sum([1] * len(lifts), lifts), exactly.sum(rates, lifts)


def with_two_neighbours(stencil: ConstantStencil) -> ConstantStencil:
    """The closed form needs both weights, so a one-sided stencil gains a rounding error."""
    if all(stencil.neighbours):
        return stencil
    return stencil._replace(diffusivity=stencil.diffusivity * (1 + 8 * EPS))


def has_resolvent(stencil: ConstantStencil, shift: complex) -> bool:
    """Whether the closed form keeps enough digits."""
    with np.errstate(all="ignore"):
        try:
            return magnification(stencil, shift) < MAX_MAGNIFICATION
        except np.linalg.LinAlgError:
            return False


def _within(positions: Mapping[str, int], value: PatchedTT) -> dict[str, int]:
    """The `positions` of those variables that a boundary `value` has."""
    return {name: position for name, position in positions.items() if name in value.grid.names}


def _solved(
    operator: PatchedTT,
    rhs: PatchedTT,
    guess: PatchedTT | None,
    values: BoundaryValues,
    target: Target,
) -> PatchedTT:
    """`solve`, for an `operator` whose columns are primed."""
    rows = [name for name in operator.grid.names if primed(name) in operator.grid.names]
    matrix, solved = matched(operator, rhs, rows, list(map(primed, rows)))
    x = solve(matrix, rhs, guess, solved, values, target)
    if x.failure and not x.report.error <= _SOLVE_EXCESS * target.rtol:
        raise Stopped(f"an implicit step could not be solved: {x.failure}")
    return plain(replace(x, failure=None))


class LinearSolves:
    """Any `matrix` whose columns are named by `column`, with boundary `values` if it has terms."""

    def __init__(self, matrix: PatchedTT, rows: Sequence[str], values: BoundaryValues) -> None:
        renamed = exact.rename(matrix, {column(name): primed(name) for name in rows})
        self._operator, self._values = with_terms(renamed, matrix.terms), values
        self._identity = operators.identity(subgrid(matrix.grid, rows))
        is_real = matrix.dtype.kind != "c"
        schemes = {term.difference.scheme for term in matrix.terms if term.difference}
        self.damps = is_real and bool(schemes & {SECOND, FLUX})
        self.oscillates = not (self.damps and schemes <= {SECOND, FLUX})

    def _inverse(
        self, arithmetic: StateArithmetic, h: float, values: BoundaryValues
    ) -> Callable[[PatchedTT], PatchedTT]:
        terms = [self._identity, exact.times(self._operator, -h)]
        matrix = linear.add(terms, arithmetic.target._replace(max_bond="auto"))
        return lambda u: arithmetic.as_state(_solved(matrix, u, u, values, arithmetic.target))

    def step(self, arithmetic: StateArithmetic, h: float, state: PatchedTT) -> PatchedTT:
        return self._inverse(arithmetic, h, self._values)(state)

    def damped(self, arithmetic: StateArithmetic, time: float, error: PatchedTT) -> PatchedTT:
        inverse = self._inverse(arithmetic, time / _DAMPING_STEPS, {})
        for _ in range(_DAMPING_STEPS):
            error = inverse(error)
        return error
