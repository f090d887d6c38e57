"""Boundary values, as sources on the first and last points of a variable.

An operator's kind of end says what lies one step outside the grid, at the *ghost* point: 0, or the
last value. A boundary value adds an *offset* to that. At a "zero" end the offset is the value
itself, and at a "reflect" end it is the outward derivative times the spacing. The rows at that end
then gain each term's weight of the ghost times the offset, which moves to the right-hand side.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._budget.target import Target
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._ops import exact
from .._ops.linear import as_one_train
from .._ops.operands import on_joint_grid
from .._patches.patch import Patch, restrict, widen
from .._patches.patched_tt import PatchedTT, with_patches
from .._patches.terms import FIRST_DIFFERENCES, Terms
from .._tt.cores import Cores, add, scaled
from .._tt.matrices import as_diagonal, matrix_times_vector
from .._util.errors import warn
from .._util.routes import RouteDeclined
from .split import common_ends


class Edge(NamedTuple):
    """One end of the variable `name`, 0 for the lower and 1 for the upper, with its offset."""

    name: str
    end: int
    #: A function of the other variables, or a constant on any grid.
    offset: PatchedTT


def edges_of(
    grid: DigitGrid, terms: Terms[PatchedTT], values: Mapping[tuple[str, int], PatchedTT]
) -> list[Edge]:
    """The edges of an operator with these `terms`, from the user's `values` by name and end."""
    if values and not terms:
        raise ValueError(
            "boundary_values needs an operator whose terms are known: a sum of multiples of those "
            "from ptt.operators, with coefficients in front. Write diffusion(a) for a product of "
            "two derivatives, and do not compress the operator"
        )
    edges = []
    for (name, end), value in values.items():
        own = tuple(term for term in terms if term.difference and term.difference.name == name)
        if not own:
            raise ValueError(f"boundary_values names {name!r}, but no term differentiates it")
        try:
            kind = common_ends(name, own)[end]
        except RouteDeclined as reason:
            raise ValueError(f"{reason}: give them all the same boundary=...") from None
        if kind == "wrap":
            raise ValueError(f"{name!r} wraps around, so it has no boundary values")
        step = float(grid.variables[name].lattice("a boundary value").step)
        if value.patches:
            edges.append(Edge(name, end, exact.times(value, 1.0 if kind == "zero" else step)))
    return edges


def warn_of_forgotten_ends(terms: Terms[PatchedTT]) -> None:
    """Warn if a first difference has a "zero" end where a second difference has another kind."""
    differences = [term.difference for term in terms if term.difference]
    for first, second in itertools.permutations(differences, 2):
        weights = FIRST_DIFFERENCES.get(first.scheme)
        if weights and second.scheme not in FIRST_DIFFERENCES and first.name == second.name:
            ends = zip(weights[::2], first.ends, second.ends, strict=True)
            if any(weight and kind == "zero" != other for weight, kind, other in ends):
                return warn(
                    f"a derivative in {first.name!r} has the ends {first.ends}, but a second "
                    f"difference has {second.ends}. That changes the condition at an end: give "
                    "both the same boundary=..., unless it is meant.",
                    UserWarning,
                )


def ghost_weights(grid: DigitGrid, terms: Terms[PatchedTT], edge: Edge) -> Terms[PatchedTT]:
    """The terms that reach the ghost of an `edge`, each with that weight in its factor."""
    step = float(grid.variables[edge.name].lattice("a boundary value").step)
    weighted = []
    for term in terms:
        if term.difference and term.difference.name == edge.name:
            first = FIRST_DIFFERENCES.get(term.difference.scheme)
            weight = first[2 * edge.end] / step if first else 1 / step**2
            weighted.append(term._replace(factor=term.factor * weight))
    return tuple(term for term in weighted if term.factor)


def with_edge_sources(
    rhs: PatchedTT, grid: DigitGrid, terms: Terms[PatchedTT], edges: Sequence[Edge], target: Target
) -> PatchedTT:
    """The right-hand side on a `grid` that has all variables, plus the sources of the `edges`.

    The sources can be 1e24 times the rest, so each keeps separate bond indices in one exact train.
    """
    zero = replace(rhs, grid=grid, patches=[])
    trains = [*filter(None, [as_train(rhs, zero, target)])]
    for edge in edges:
        trains += _sources(zero, terms, edge, target)
    return with_patches(zero, [Patch(Projector(), add(trains))] if trains else [])


def _sources(
    zero: PatchedTT, terms: Terms[PatchedTT], edge: Edge, target: Target
) -> Iterator[Cores]:
    grid = zero.grid
    face = Projector((d, edge.end * (grid.radix(d) - 1)) for d in grid.digits_of(edge.name))
    offset = as_train(edge.offset, zero, target)
    assert offset is not None  # An edge whose value is zero is left out.
    for factor, _, coefficient in ghost_weights(grid, terms, edge):
        source = restrict(grid, Patch(Projector(), offset), face).cores
        if coefficient:
            if (train := as_train(coefficient, zero, target)) is None:
                continue
            on_face = restrict(grid, Patch(Projector(), train), face).cores
            source = matrix_times_vector(as_diagonal(on_face), source)
        yield widen(grid, Patch(face, scaled(source, -factor)), Projector()).cores


def as_train(source: PatchedTT, zero: PatchedTT, target: Target) -> Cores | None:
    """A function as one numpy train with the grid and the type of `zero`. None if it is zero."""
    plain = as_one_train(exact.in_numpy(source), target)
    patches = on_joint_grid([exact.in_numpy(zero), plain], target)[1].patches
    return patches[0].cores if patches else None
