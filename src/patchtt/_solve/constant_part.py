"""The part of a differential operator that has constant coefficients.

It is a shift plus one stencil for each variable. Its inverse and its exponential are known
(`_ops/calculus/resolvent.py`), so it can be solved directly and can precondition the rest. The file
also gives the weights of a single difference, and the matrix of some constant terms.
"""

from typing import NamedTuple

from .._budget.target import Target
from .._grid.digit_grid import DigitGrid, subgrid
from .._ops import exact, linear
from .._ops.calculus import operators
from .._ops.calculus.resolvent import ConstantStencil
from .._patches.patched_tt import PatchedTT
from .._patches.terms import FIRST_DIFFERENCES, SECOND, Difference, Ends, Terms
from .._refine.loop import NO_LIMITS
from .._util.routes import RouteDeclined


class ConstantPart(NamedTuple):
    """A shift plus the sum of some stencils."""

    shift: complex
    #: One for each variable that any term differentiates, with the ends that all of those have. It
    #: is zero if they all have coefficients. Note its sign: minus a Laplacian has diffusivity 1.
    stencils: dict[str, ConstantStencil]


def constant_part(grid: DigitGrid, terms: Terms[PatchedTT]) -> ConstantPart:
    """That of the operator that has these `terms`, on the variables of a `grid`.

    It declines if there are none, or if two differences disagree on the kind of an end.
    """
    if not terms:
        raise RouteDeclined("the terms of the operator are unknown")
    stencils = {
        name: _stencil(grid, name, along) for name in grid.names if (along := terms_in(name, terms))
    }
    shift = sum(term.factor for term in terms if not (term.difference or term.coefficient))
    return ConstantPart(shift, stencils)


def terms_in(name: str, terms: Terms[PatchedTT]) -> Terms[PatchedTT]:
    """Those of the `terms` that have a difference in the variable `name`."""
    return tuple(term for term in terms if term.difference and term.difference.name == name)


def spacing(grid: DigitGrid, name: str) -> float:
    """The distance between neighbouring points of the variable `name`."""
    return float(grid.variables[name].lattice("a finite difference").step)


def weights(grid: DigitGrid, difference: Difference) -> list[float]:
    """The weights of u[m - 1], u[m] and u[m + 1] in a `difference` whose coefficient is 1."""
    step = spacing(grid, difference.name)
    if first := FIRST_DIFFERENCES.get(difference.scheme):
        return [weight / step for weight in first]
    return [weight / step**2 for weight in (1, -2, 1)]


def constant_operator(grid: DigitGrid, terms: Terms[PatchedTT]) -> PatchedTT:
    """The sum of some `terms` without coefficients, as one exact train whose columns are primed."""
    parts = [exact.times(operators.identity(grid), 0.0)]
    for factor, difference, _ in terms:
        if not difference:
            part = operators.identity(grid)
        elif difference.scheme == SECOND:
            name, _, ends = difference
            part = operators.laplacian(subgrid(grid, [name]), {name: ends})
        else:
            part = operators.derivative(grid, difference)
        parts.append(exact.times(part, factor))
    return linear.add(parts, Target(0.0, "auto", NO_LIMITS))


def _stencil(grid: DigitGrid, name: str, terms: Terms[PatchedTT]) -> ConstantStencil:
    """The sum of those `terms`, all differences in `name`, that have no coefficient."""
    variable, step = grid.variables[name], spacing(grid, name)
    diffusivity: complex = 0.0
    velocity: complex = 0.0
    for factor, difference, coefficient in terms:
        if coefficient or not difference:
            continue
        if difference.scheme == SECOND:
            diffusivity -= factor
        else:
            velocity -= factor
            diffusivity += factor * step * FIRST_DIFFERENCES[difference.scheme][1] / 2
    return ConstantStencil(variable.radices, step, common_ends(name, terms), diffusivity, velocity)


def common_ends(name: str, terms: Terms[PatchedTT]) -> Ends:
    """The kinds of the ends. A one-sided difference has no say in the end that it never passes."""
    differences = [term.difference for term in terms if term.difference]
    kinds = []
    for end, blind in enumerate(("forward", "backward")):
        seeing = [each for each in differences if each.scheme != blind] or differences
        kinds.append({each.ends[end] for each in seeing})
    lower, upper = (min(found) for found in kinds)
    if max(map(len, kinds)) > 1 or (lower == "wrap") != (upper == "wrap"):
        raise RouteDeclined(f"the differences in {name!r} have different kinds of ends")
    return lower, upper
