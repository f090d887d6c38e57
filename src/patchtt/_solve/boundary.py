"""Boundary values, as sources on the first and last points of a variable.

An operator's kind of end says what lies one step outside the grid, at the *ghost* point: 0, or the
last value. A boundary value adds an *offset* to that. At a "zero" end the offset is the value
itself, and at a "reflect" end it is the outward derivative times the spacing. The rows at that end
then gain each term's weight of the ghost times the offset, which moves to the right-hand side.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._ops import exact
from .._patches.patch import Patch, restrict, widen
from .._patches.patched_tt import PatchedTT, with_patches
from .._patches.terms import FIRST_DIFFERENCES, Terms
from .._refine.loop import SizeLimits
from .._tt.cores import Cores, add, scaled
from .._tt.matrices import as_diagonal, matrix_times_vector
from .._util.errors import warn
from .._util.routes import RouteDeclined
from .constant_part import common_ends, spacing, terms_in, weights
from .trains import one_train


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
        if not (along := terms_in(name, terms)):
            raise ValueError(f"boundary_values names {name!r}, but no term differentiates it")
        try:
            kind = common_ends(name, along)[end]
        except RouteDeclined as reason:
            raise ValueError(f"{reason}: give them all the same boundary=...") from None
        if kind == "wrap":
            raise ValueError(f"{name!r} wraps around, so it has no boundary values")
        if value.patches:
            offset = exact.times(value, 1.0 if kind == "zero" else spacing(grid, name))
            edges.append(Edge(name, end, offset))
    return edges


def warn_of_forgotten_ends(terms: Terms[PatchedTT]) -> None:
    """Warn if a first difference has a "zero" end where a second difference has another kind."""
    differences = [term.difference for term in terms if term.difference]
    for first, second in itertools.permutations(differences, 2):
        row = FIRST_DIFFERENCES.get(first.scheme)
        if row and second.scheme not in FIRST_DIFFERENCES and first.name == second.name:
            ends = zip(row[::2], first.ends, second.ends, strict=True)
            if any(weight and kind == "zero" != other for weight, kind, other in ends):
                return warn(
                    f"a derivative in {first.name!r} has the ends {first.ends}, but a second "
                    f"difference has {second.ends}. That changes the condition at an end: give "
                    "both the same boundary=..., unless it is meant.",
                    UserWarning,
                )


def with_edge_sources(
    rhs: PatchedTT,
    grid: DigitGrid,
    terms: Terms[PatchedTT],
    edges: Sequence[Edge],
    limits: SizeLimits,
) -> PatchedTT:
    """The right-hand side on a `grid` that has all variables, plus the sources of the `edges`.

    The sources can be 1e24 times the rest, so each keeps separate bond indices in one exact train.
    The `limits` hold for joining the patches of each function.
    """
    trains = [interior] if (interior := one_train(rhs, grid, limits)) else []
    for edge in edges:
        trains += _sources(grid, terms, edge, limits)
    return with_patches(rhs, [Patch(Projector(), add(trains))] if trains else [], grid=grid)


def _sources(
    grid: DigitGrid, terms: Terms[PatchedTT], edge: Edge, limits: SizeLimits
) -> Iterator[Cores]:
    """For each of the `terms` that reads the ghost of an `edge`, what it moves to the right."""
    face = Projector((d, edge.end * (grid.radix(d) - 1)) for d in grid.digits_of(edge.name))

    def on_face(function: PatchedTT) -> Cores | None:
        cores = one_train(function, grid, limits)
        return cores and restrict(grid, Patch(Projector(), cores), face).cores

    offset = on_face(edge.offset)
    assert offset is not None  # An edge whose value is zero is left out.
    for factor, difference, coefficient in terms_in(edge.name, terms):
        assert difference is not None
        weight, source = factor * weights(grid, difference)[2 * edge.end], offset
        if coefficient:
            if (values := on_face(coefficient)) is None:
                continue
            source = matrix_times_vector(as_diagonal(values), offset)
        if weight:
            yield widen(grid, Patch(face, scaled(source, -weight)), Projector()).cores
