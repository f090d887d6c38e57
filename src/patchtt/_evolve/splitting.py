"""Which part of the operator A a step inverts, and which part it merely applies.

There are three routes, of which the first that suits is taken.

- "resolvents": the differences have constant coefficients, which may differ between fields. They
  are inverted in closed form, and the potentials are applied.
- "explicit": A is so small that no step needs to be shortened much for stability. It is applied.
- "solve": all of A is inverted, by a linear solve in each substep.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import Digit, DigitGrid, subgrid
from .._grid.projector import Projector
from .._linalg.extended_precision import EPS
from .._linalg.norms import MEAN, RMS
from .._ops import exact, linear
from .._ops.calculus import operators
from .._ops.contraction.products import contract
from .._ops.integrals import sum_variables
from .._ops.scalars import normalize
from .._patches.patch import primed
from .._patches.patched_tt import PatchedTT
from .._patches.terms import Term, Terms, scaled_terms
from .._solve.boundary import edges_of
from .._solve.constant_part import constant_part, weights
from .._solve.equation import column
from .._util.routes import Route, RouteDeclined, take_cheapest_route
from .arithmetic import StateArithmetic, plain
from .implicit import (
    Block,
    BoundaryValues,
    ImplicitPart,
    LinearSolves,
    Resolvents,
    has_resolvent,
    with_two_neighbours,
)

_CACHED_FACTORS = 8  # Those of all substeps of one step.
_MAX_FIELDS = 64  # Each has a patch in every resolvent.
# The typical size of an explicit term times the duration. A few tens of steps with linear solves
# cost as much as the explicit ones that stability would then take.
_MAX_STIFFNESS = 300
# A wave needs short steps anyway. Its potential is stiff only if it is on average this many times
# higher than where the wave is.
_MAX_CONTRAST = 50


class ExplicitPart:
    """A potential, or a matrix whose columns are named by `column`, that a step applies.

    `unit` is the identity in the same form, and `rate` is the typical modulus of an eigenvalue. A
    `centre` of the spectrum is treated exponentially, so that a state's mean energy costs no steps.
    """

    def __init__(
        self,
        arithmetic: StateArithmetic,
        part: PatchedTT,
        unit: PatchedTT,
        rate: float,
        centre: complex = 0.0,
    ) -> None:
        self.rate, self._is_matrix = rate, part.grid != arithmetic.grid
        exactly = arithmetic.target._replace(rtol=0.0, max_bond="auto")

        @lru_cache(_CACHED_FACTORS)
        def factor(h: float) -> PatchedTT:
            scale = np.exp(h * centre).item()
            terms = [exact.times(unit, scale * (1 - h * centre)), exact.times(part, scale * h)]
            return plain(linear.add(terms, exactly))

        self._factor = factor

    def step(self, arithmetic: StateArithmetic, h: float, state: PatchedTT) -> PatchedTT:
        """An explicit Euler step of the length `h`."""
        multiply = arithmetic.apply if self._is_matrix else arithmetic.product
        return multiply(self._factor(h), state)


class Splitting(NamedTuple):
    """A as the sum of two parts, either of which may be missing."""

    implicit: ImplicitPart | None = None
    explicit: ExplicitPart | None = None


def split_operator(
    arithmetic: StateArithmetic,
    matrix: PatchedTT,
    rows: Sequence[str],
    initial: PatchedTT,
    values: BoundaryValues,
    duration: float,
) -> Splitting:
    """For a `matrix` and its `rows` as `matched` gives them. Lifts take the `arithmetic`'s rtol."""
    grid, terms = arithmetic.grid, matrix.terms
    has_values = bool(edges_of(grid, terms, values))
    values = values if has_values else {}
    _check_well_posed(arithmetic, terms, duration)

    def by_resolvents() -> Splitting:
        potentials = [term for term in terms if term.coefficient and not term.difference]
        blocks = _blocks(grid, tuple(term for term in terms if term not in potentials))
        for block in blocks:  # The mean over the fields can hide one that is ill-posed.
            _check_well_posed(arithmetic, block.terms, duration)
        stencils = [each for block in blocks for each in block.split.stencils.values()]
        moving = [each for each in stencils if each.diffusivity or each.velocity]
        if not moving or not all(has_resolvent(each, 1 / duration) for each in moving):
            raise RouteDeclined("there are no differences with a resolvent in closed form")
        resolvents = Resolvents(arithmetic, blocks, values, duration)
        if not potentials:
            return Splitting(resolvents)
        functions = [arithmetic.as_state(plain(c)) for _, _, c in potentials if c]
        potential = arithmetic.at(0.0).sum([term.factor for term in potentials], functions)
        rate = math.exp(potential.sizes.logs[MEAN])
        is_wave = all(not term.factor.real for term in potentials)
        if not (is_wave and rate <= _MAX_CONTRAST * _felt_size(arithmetic, potential, initial)):
            _require_mild(rate, duration)
        unit = exact.ones_like(potential)
        return Splitting(resolvents, ExplicitPart(arithmetic, potential, unit, rate))

    def explicitly() -> Splitting:
        if has_values:
            raise RouteDeclined("there are boundary values")
        entries = plain(matrix)
        log_columns = sum(math.log(grid.variables[name].length) for name in rows)
        rate = math.exp(entries.sizes.logs[RMS] + log_columns / 2)
        _require_mild(rate, duration)
        unit = plain(operators.identity(subgrid(matrix.grid, rows)))
        unit = exact.rename(unit, {primed(name): column(name) for name in rows})
        centre = _rayleigh_quotient(arithmetic, entries, initial)
        return Splitting(None, ExplicitPart(arithmetic, entries, unit, rate, centre))

    def by_solves() -> Splitting:
        return Splitting(LinearSolves(matrix, rows, values))

    routes = {"resolvents": by_resolvents, "explicit": explicitly, "solve": by_solves}
    return take_cheapest_route("evolve", list(itertools.starmap(Route, routes.items())))


def _rayleigh_quotient(arithmetic: StateArithmetic, matrix: PatchedTT, state: PatchedTT) -> complex:
    """That of a `state`, or 0 if it is zero."""
    if not state.patches:
        return 0.0
    unit = normalize(state)
    image = arithmetic.apply(matrix, unit)
    overlap = contract(exact.conjugate(unit), image, unit.grid.names, arithmetic.target)
    return np.asarray(overlap).item()


def _felt_size(arithmetic: StateArithmetic, potential: PatchedTT, state: PatchedTT) -> float:
    """The root-mean-square size of a `potential` where a `state` is."""
    if not state.patches:
        return 0.0
    return math.exp(arithmetic.product(potential, state).sizes.logs[RMS] - state.sizes.logs[RMS])


def _require_mild(rate: float, duration: float) -> None:
    if rate * duration > _MAX_STIFFNESS:
        raise RouteDeclined("the explicit part would be stiff")


def _check_well_posed(
    arithmetic: StateArithmetic, terms: Terms[PatchedTT], duration: float
) -> None:
    """Refuse diffusion backwards in time, if it would make rounding errors larger than the state.

    An implicit step would damp the very modes that grow, and return a plausible but wrong result.
    """
    grid, rates = arithmetic.grid, defaultdict[str, float](float)
    for factor, difference, coefficient in terms:
        if difference:
            before, itself, after = weights(grid, difference)
            finest = itself - before - after  # The eigenvalue of the mode whose sign alternates.
            if coefficient:
                names = coefficient.grid.names
                factor *= sum_variables(plain(coefficient), names, arithmetic.target, "mean")
            rates[difference.name] += finest * factor.real
    for name, rate in rates.items():
        if rate * duration > -math.log(EPS):
            raise ValueError(
                f"du/dt = A u is ill-posed: the finest modes in {name!r} grow as "
                f"exp({rate:.1g} t). Check the sign of A, which is +laplacian for diffusion and "
                "-1j * H for the Schroedinger equation. A one-sided difference has to look upwind"
            )


def _blocks(grid: DigitGrid, terms: Terms[PatchedTT]) -> list[Block]:
    """The `terms` at each point of the variables on which their coefficients depend."""
    used = {name for term in terms if term.coefficient for name in term.coefficient.grid.names}
    labels = [name for name in grid.names if name in used]
    lengths = [grid.variables[name].length for name in labels]
    is_differentiated = any(term.difference.name in used for term in terms if term.difference)
    if is_differentiated or math.prod(lengths) > _MAX_FIELDS:
        raise RouteDeclined("a difference has a coefficient that varies")
    blocks = []
    for point in np.ndindex(*lengths):
        positions = dict(zip(labels, point, strict=True))
        digits: dict[Digit, int] = {}
        for name, position in positions.items():
            values = np.unravel_index(position, grid.variables[name].radices)
            digits |= {(name, k): int(value) for k, value in enumerate(values)}
        constant = tuple(_at(term, positions) for term in terms)
        split = constant_part(grid, scaled_terms(constant, -1))
        split.stencils.update({n: with_two_neighbours(s) for n, s in split.stencils.items()})
        blocks.append(Block(positions, Projector(digits), constant, split))
    return blocks


def _at(term: Term[PatchedTT], positions: dict[str, int]) -> Term[PatchedTT]:
    """A `term` with its coefficient's value at some `positions` in the factor."""
    factor, difference, coefficient = term
    if not coefficient:
        return term
    value = exact.select(coefficient, {name: positions[name] for name in coefficient.grid.names})
    return Term(factor * value.item(), difference)
