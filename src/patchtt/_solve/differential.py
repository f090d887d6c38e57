"""A single system whose operator knows its terms, and the routes that this opens.

Sweeps on the cores of a stencil lose two digits for every three bits. These routes never apply one:

- "green" inverts constant coefficients directly (`green.py`).
- "integral" takes any coefficients in one variable (`first_order.py`).
- "preconditioned" takes a potential in several variables (`preconditioned.py`).

Two more serve coarser grids. "serial" runs the sweeps in the layout in which they are fastest
(`serial.py`), and "sparse" needs no low rank at all (`sparse.py`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._budget.norms import ZERO, Norms
from .._budget.truncation import Approximation, Request
from .._grid.digit_grid import DigitGrid, digit_direction, subgrid
from .._grid.projector import Projector
from .._linalg.norms import RMS
from .._ops.exact import in_numpy
from .._patches.patched_tt import PatchedTT, dense_values
from .._patches.terms import FIRST_DIFFERENCES, Terms
from .._patches.values import reorder_digits
from .._refine.loop import SizeLimits
from .._tt.cores import Cores, scaled
from .._util.routes import RouteDeclined
from .._util.threads import cached_property
from .boundary import Edge
from .constant_part import ConstantPart, constant_part, spacing
from .dense import compressed
from .first_order import solve_by_integrals, value_at_end
from .green import GreenOperator, Source
from .preconditioned import solve_with_potential
from .serial import solve_in_serial_layout
from .sparse import solve_sparse, sparse_cost
from .system import Sweeps
from .trains import Inexact, TrainArithmetic, one_train

# Beyond these bits, sweeps on a stencil's cores can be slower than the routes here.
_SWEPT_BITS_ON_LINE = 26  # With constant coefficients they are always slower there.
_SWEPT_BITS_CONSTANT, _SWEPT_BITS_VARYING = 14, 20  # In several variables.
# The most bits on which those sweeps solve Poisson's equation at all.
_MAX_BITS_ON_LINE, _MAX_BITS = 33, 22
_MIN_STIFFNESS_TO_MOVE = 64  # Below it, a few quick sweeps serve in any layout.


@dataclass(frozen=True)
class DifferentialSystem:
    """A x = b on the whole of a `grid`, whose variables beyond the `solved` ones label columns."""

    grid: DigitGrid
    solved: Sequence[str]
    terms: Terms[PatchedTT]
    #: The user's right-hand side, and the same with the sources of the `edges`.
    rhs: PatchedTT
    edges: Sequence[Edge]
    whole_rhs: PatchedTT
    limits: SizeLimits

    @cached_property
    def _bits(self) -> list[float]:
        """Those of the variables that are differentiated."""
        names = {term.difference.name for term in self.terms if term.difference}
        return [math.log2(self.grid.variables[name].length) for name in names]

    @property
    def is_constant(self) -> bool:
        return not any(term.coefficient for term in self.terms)

    @property
    def is_stiff(self) -> bool:
        """Whether the routes that apply no stencil are open."""
        if len(self._bits) == 1:
            return self.is_constant or self._bits[0] > _SWEPT_BITS_ON_LINE
        swept = _SWEPT_BITS_CONSTANT if self.is_constant else _SWEPT_BITS_VARYING
        return max(self._bits, default=0) > swept

    @property
    def suits_sweeps(self) -> bool:
        """Whether a system in several variables is coarse enough for a try by sweeps."""
        return len(self._bits) > 1 and max(self._bits) <= _SWEPT_BITS_VARYING

    @property
    def limit_of_sweeps(self) -> int | None:
        """The most bits that sweeps on a stencil's cores reach, if this system is stiffer."""
        limit = _MAX_BITS if len(self._bits) > 1 else _MAX_BITS_ON_LINE
        is_beyond = max(self._bits, default=0) > limit and self._stiffness > 4**limit
        return limit if is_beyond else None

    @cached_property
    def _stiffness(self) -> float:
        """The size of all terms on the shortest wave, over that on the longest.

        It is about 4^bits for a Laplacian, and less for a short implicit step.
        """
        shortest = longest = 0.0
        for factor, difference, coefficient in self.terms:
            size, waves = abs(factor), 1.0
            if coefficient:
                size *= math.exp(in_numpy(coefficient).sizes.logs[RMS])
            if difference:
                order = 1 if difference.scheme in FIRST_DIFFERENCES else 2
                size *= abs(math.pi / spacing(self.grid, difference.name)) ** order
                waves = self.grid.variables[difference.name].length ** order
            shortest += size
            longest += size / waves
        return shortest / longest if longest else 1.0

    @cached_property
    def sparse_cost(self) -> float:
        columns = math.prod(self.grid.shape) // math.prod(subgrid(self.grid, self.solved).shape)
        if not self._bits or sparse_cost([math.prod(self.grid.shape)]) == math.inf:
            return math.inf
        return sparse_cost(subgrid(self.grid, self.solved).shape) * math.sqrt(columns)

    @cached_property
    def _split(self) -> ConstantPart:
        split = constant_part(self.grid, self.terms)
        if not all(digit_direction(self.grid, name) for name in split.stencils):
            raise RouteDeclined("the digits of a variable are not in order")
        return split

    def _arithmetic(self, request: Request) -> TrainArithmetic:
        return TrainArithmetic(self.grid, request.truncation, self.limits.max_params)

    def _train(self, function: PatchedTT) -> Cores | None:
        return one_train(function, self.grid, self.limits)

    def _potential(self, trains: TrainArithmetic) -> Cores | None:
        """The sum of the potentials. It declines if other terms have coefficients too."""
        if any(term.coefficient and term.difference for term in self.terms):
            raise RouteDeclined("a difference has a varying coefficient")
        parts = [Inexact(self._train(V)).times(factor) for factor, _, V in self.terms if V]
        return trains.pairwise_sum(parts, ZERO).cores

    @cached_property
    def _sources(self) -> list[Source]:
        """The right-hand side and the edges, for stencils of constant coefficients."""
        sources = [Source(cores)] if (cores := self._train(self.rhs)) else []
        for name, end, offset in self.edges:
            weight = self._split.stencils[name].neighbours[end]
            if weight and (cores := self._train(offset)):
                sources.append(Source(scaled(cores, weight), (name, end)))
        return sources

    def by_green(self, request: Request) -> Approximation:
        """The route "green". A singular system has an infinite `inverse_norm`."""
        if not self.is_constant:
            raise RouteDeclined("a coefficient varies")
        green = GreenOperator(self._arithmetic(request), self._split.shift, self._split.stencils)
        x, size = green.solve(self._sources, request.allowed)
        return self._result(x, size, math.inf if green.is_singular else green.norm, request)

    def by_preconditioning(self, request: Request) -> Approximation:
        """The route "preconditioned"."""
        (shift, stencils), trains = self._split, self._arithmetic(request)
        x, size, inverse_norm = solve_with_potential(
            trains, shift, stencils, self._potential(trains), self._sources, request.allowed
        )
        return self._result(x, size, inverse_norm, request)

    def by_integrals(self, request: Request, sweeps: Sweeps) -> Approximation:
        """The route "integral"."""
        if len(self.grid.names) > 1:
            raise RouteDeclined("there are several variables")
        (stencil,) = self._split.stencils.values()
        constants = {edge.end: self._train(edge.offset) for edge in self.edges}
        offsets = {end: value_at_end(cores, 0) for end, cores in constants.items() if cores}
        trains, rhs = self._arithmetic(request), self._train(self.rhs)
        x = solve_by_integrals(
            trains, self.terms, stencil.ends, self._train, rhs, offsets, request, sweeps
        )
        return x._replace(cores=x.cores and [core.astype(self.rhs.dtype) for core in x.cores])

    def by_serial_sweeps(self, request: Request, sweeps: Sweeps) -> Approximation:
        """The route "serial"."""
        if self._stiffness < _MIN_STIFFNESS_TO_MOVE:
            raise RouteDeclined("the matrix is not stiff")
        potential, rhs = self._potential(self._arithmetic(request)), self._train(self.whole_rhs)
        assert rhs is not None  # A zero right-hand side needs no route.
        constant = tuple(term for term in self.terms if not term.coefficient)
        return solve_in_serial_layout(self.grid, constant, potential, rhs, request, sweeps)

    def by_sparse_lu(self, request: Request) -> Approximation:
        """The route "sparse"."""
        grid, rows = self.grid, subgrid(self.grid, self.solved)
        names = [*rows.names, *(name for name in grid.names if name not in rows.names)]
        b = dense_values(in_numpy(self.whole_rhs))
        b = b.transpose(list(map(self.whole_rhs.grid.names.index, names)))
        x, errors, inverse_norm = solve_sparse(
            rows, self.terms, b.reshape(math.prod(rows.shape), -1)
        )
        by_name = [digit for name in names for digit in grid.digits_of(name)]
        by_site = [digit for site in grid.sites for digit in site]
        x, errors = (reorder_digits(grid, array, by_name, by_site) for array in (x, errors))
        return compressed(grid, Projector(), x, errors, inverse_norm, request)

    def _result(
        self, x: Inexact, size: Norms, inverse_norm: float, request: Request
    ) -> Approximation:
        typed = [core.astype(self.rhs.dtype) for core in x.cores or []]
        cores = request.truncation.gauged(typed) if typed else None
        return Approximation(cores, x.error, size, inverse_norm=inverse_norm)
