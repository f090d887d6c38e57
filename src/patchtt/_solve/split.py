"""The terms of an operator, sorted into those with constant coefficients and the others.

The first kind is a shift plus one `Stencil` for each variable. Its inverse and its exponential are
known (`_ops/calculus/resolvent.py`), so it can be solved directly and can precondition the rest.
"""

from typing import NamedTuple

from .._grid.digit_grid import DigitGrid
from .._ops.calculus.resolvent import Stencil
from .._patches.patched_tt import PatchedTT
from .._patches.terms import FIRST_DIFFERENCES, SECOND, Ends, Terms
from .._util.routes import RouteDeclined


class SplitOperator(NamedTuple):
    """A = shift + the sum of the stencils + the potentials + the varying terms."""

    shift: complex
    #: One for each variable that any term differentiates, with the ends that all of those have. It
    #: is zero if they all have coefficients. Note its sign: minus a Laplacian has diffusivity 1.
    stencils: dict[str, Stencil]
    #: The terms that have a coefficient and no difference.
    potentials: Terms[PatchedTT]
    #: The terms that have both.
    varying: Terms[PatchedTT]


def split_terms(grid: DigitGrid, terms: Terms[PatchedTT]) -> SplitOperator:
    """The operator that has these `terms`, on the variables of a `grid`.

    It declines if there are none, or if two differences disagree on the kind of an end.
    """
    if not terms:
        raise RouteDeclined("the terms of the operator are unknown")
    stencils = {}
    for name in grid.names:
        own = tuple(term for term in terms if term.difference and term.difference.name == name)
        if own:
            stencils[name] = _stencil(grid, name, own)
    shift = sum(term.factor for term in terms if not (term.difference or term.coefficient))
    potentials = tuple(term for term in terms if term.coefficient and not term.difference)
    varying = tuple(term for term in terms if term.coefficient and term.difference)
    return SplitOperator(shift, stencils, potentials, varying)


def _stencil(grid: DigitGrid, name: str, terms: Terms[PatchedTT]) -> Stencil:
    """The sum of those `terms`, all differences in `name`, that have no coefficient."""
    variable = grid.variables[name]
    step = float(variable.lattice("a finite difference").step)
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
    return Stencil(variable.radices, step, common_ends(name, terms), diffusivity, velocity)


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
