"""The route "integral": any coefficients in one variable, as a system of integral equations.

Let g[i] = (u[i] - u[i - 1]) / h be the slope on the face below point i, from 0 to N. Row i of A is

    -(a[i + 1] g[i + 1] - a[i] g[i]) / h + below[i] g[i] + above[i] g[i + 1] + V[i] u[i] = b[i],

where a is the diffusivity on the faces, and `below` and `above` come from first differences. With
the running sums T up to and including a point, and T' before it, each times h, both of

    F_0 = u - T g,        F_1 = a g - T' (V u + below g - b) - T (above[i - 1] g)

are constants: the value at the lower ghost, and the flux through the lower end. The system says
that each F equals its own mean, which leaves two conditions free for the two ends. Those are
stated through four numbers that are integrals too: the two means, and the sums that carry u and the
flux to the upper end. Every entry is then bounded as h goes to 0, so AMEn sweeps solve for u and g
together, on any number of bits. The two fields are the two values of a further site. With the
vector q of those four numbers, the two equations k = 0, 1 read

    F_k - mean(F_k) + C[k] q = c[k],

where C q = c are the conditions at the ends. The mean of an equation gives its condition, and the
rest says that F_k is constant.

An equation with a coefficient in front of its second difference is first divided by that.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._budget.norms import ZERO, Norms
from .._budget.truncation import Approximation, PointwiseTruncation, Request
from .._grid.digit_grid import DigitGrid
from .._grid.variables import Integers
from .._linalg.extended_precision import Dense
from .._ops.calculus.banded import lower_triangle, three_point_stencil
from .._ops.calculus.operators import matrix_along
from .._patches.patched_tt import PatchedTT
from .._patches.terms import FIRST_DIFFERENCES, FLUX, SECOND, Ends, Terms
from .._tt.cores import Cores, absorb_unit_sites, add, scaled
from .._tt.matrices import (
    MatrixCores,
    as_diagonal,
    as_matrices,
    as_vector,
    matrix_product,
    matrix_times_vector,
)
from .._util.routes import RouteDeclined
from .constant_part import spacing
from .system import PILOT_RTOL, Sweeps, TTSystem
from .trains import Inexact, TrainArithmetic

_FIELD = "\0field"
_MAX_IMBALANCE = 30  # The pilot is repeated while one field is this much larger than the other.
_MAX_PILOTS = 4
_RECIPROCAL_RTOL = 1e-13  # Near rounding, since its error is magnified like that of a coefficient.


class Coefficients(NamedTuple):
    """Those of the module's docstring, as trains. None is zero."""

    #: On the faces from 0 to N - 1, and then on face N.
    a: Cores
    last_a: complex
    below: Cores | None
    #: At the points from -1 to N - 2, with 0 at the first, and then at N - 1.
    above: Cores | None
    last_above: complex
    potential: Cores | None
    #: What the equation has been multiplied by, and the relative error that this left in `a`.
    multiplier: Cores | None
    a_error: float


def solve_by_integrals(
    trains: TrainArithmetic,
    terms: Terms[PatchedTT],
    ends: Ends,
    as_train: Callable[[PatchedTT], Cores | None],
    rhs: Cores | None,
    offsets: Mapping[int, complex],
    request: Request,
    sweeps: Sweeps,
) -> Approximation:
    """u on the grid of `trains`, which has one variable.

    `as_train` puts the coefficients of the `terms` on that grid. `offsets` has those of the ghosts
    for the ends 0 and 1 that have boundary values.
    """
    line = _Line(trains, sweeps)
    coefficients = line.coefficients(terms, ends, as_train)
    rhs = line.product(coefficients.multiplier, rhs)
    grid = trains.grid
    both = DigitGrid(
        [Integers(_FIELD, (2,)), *grid.variables.values()], (((_FIELD, 0),), *grid.sites)
    )
    slack = request.truncation.slack

    def solve(scale: float, guess: Cores | None, request: Request) -> Approximation:
        """For the unknowns u and `scale` times g."""
        system = line.system(coefficients, ends, rhs, offsets, scale)
        return sweeps(both, system, guess, request._replace(cap=math.inf))

    # The slope is scaled to the size of u, so that one tolerance suits both. A scale beyond the
    # decay length of a strong potential would only worsen the conditioning.
    rate = line.typical(coefficients.potential) / line.typical(coefficients.a)
    longest = max(line.length / math.hypot(1, line.length * math.sqrt(rate)), line.step)
    scale, guess = longest, None
    for _ in range(_MAX_PILOTS):
        x = solve(scale, guess, request._replace(allowed=lambda size: PILOT_RTOL * slack * size))
        if x.diagnostic or not x.cores:
            return x._replace(cores=x.cores and _field(x.cores, 0))
        size, of_slope = (trains.size(_field(x.cores, field)) for field in range(2))
        factor = min(size.smallest_ratio(of_slope) or 1 / _MAX_IMBALANCE**2, longest / scale)
        factor = max(factor, line.step / scale)
        scale *= factor
        guess = [x.cores[0] * np.array([[1], [factor]]), *x.cores[1:]]
        if factor > 1 / _MAX_IMBALANCE:
            break
    goal = request.allowed(size)
    # Over two fields, the mean and the root mean square of an error in one are smaller.
    halved = Norms.of_copies(2) if request.truncation.pointwise else Norms(l2=1.0)
    x = solve(scale, guess, request._replace(allowed=lambda _: goal / halved))
    assert x.cores is not None  # The pilot's solution was not zero.
    cores = request.truncation.gauged(_field(x.cores, 0))
    error = x.error * halved + coefficients.a_error * max(x.inverse_norm, 1.0) * size
    # b enters the system through one running sum, times the unit of the flux.
    inverse_norm = x.inverse_norm * longest * scale / line.typical(coefficients.a)
    inverse_norm *= line.typical(coefficients.multiplier) or 1.0
    return x._replace(cores=cores, error=error, size=size, inverse_norm=inverse_norm)


def _field(cores: Cores, number: int) -> list[Dense]:
    """The train of u for the `number` 0, and that of the scaled g for 1."""
    return absorb_unit_sites([cores[0][:, [number]], *cores[1:]], [False] + [True] * len(cores[1:]))


class _Line:
    """The matrices and functions of the module's docstring, on the grid of `trains`."""

    def __init__(self, trains: TrainArithmetic, sweeps: Sweeps) -> None:
        self._trains, self._sweeps = trains._replace(truncation=PointwiseTruncation()), sweeps
        ((self._name, self._variable),) = trains.grid.variables.items()
        self.step = spacing(trains.grid, self._name)
        self.length = self.step * self._variable.length
        self._ones = trains.ones()

    def typical(self, cores: Cores | None) -> float:
        """The mean modulus of a function."""
        return self._trains.size(cores).mean

    def _matrix(self, by_digit: Sequence[Dense]) -> list[Dense]:
        return as_matrices(matrix_along(self._trains.grid, self._name, list(by_digit)))

    def _previous(self, cores: Cores, kind: str) -> list[Dense]:
        """The function one step earlier, whose first value follows from the `kind` of end."""
        shift = three_point_stencil(self._variable.radices, (1, 0, 0), (kind, kind))
        return matrix_times_vector(self._matrix(shift), cores)

    def _total(self, parts: Sequence[Cores]) -> Cores | None:
        return self._trains.sum(list(map(Inexact, parts)), ZERO).cores

    def product(self, multiplier: Cores | None, cores: Cores | None) -> Cores | None:
        """A function times the `multiplier`, if there is one."""
        return (
            self._trains.product(multiplier, cores, ZERO).cores if multiplier and cores else cores
        )

    def _reciprocal(self, cores: Cores) -> tuple[Cores, float]:
        """One over a function, and how far their product is from 1."""
        trains = self._trains
        ones = [core.astype(np.result_type(*cores)) for core in self._ones]
        request = Request(trains.truncation, lambda size: _RECIPROCAL_RTOL * size, math.inf)
        x = self._sweeps(trains.grid, TTSystem(as_diagonal(cores), ones), None, request)
        if not x.cores or x.inverse_norm == math.inf:
            raise RouteDeclined("the coefficient of the second difference vanishes somewhere")
        residual = self._total([self.product(x.cores, cores) or [], scaled(ones, -1)])
        return x.cores, trains.size(residual).largest

    def coefficients(
        self, terms: Terms[PatchedTT], ends: Ends, as_train: Callable[[PatchedTT], Cores | None]
    ) -> Coefficients:
        """The sums of the `terms` of each kind."""
        parts: dict[str, list[Cores]] = {"a": [], "below": [], "above": [], "potential": []}
        for factor, difference, coefficient in terms:
            if (cores := as_train(coefficient) if coefficient else self._ones) is None:
                continue
            if not difference:
                parts["potential"].append(scaled(cores, factor))
            elif difference.scheme in (SECOND, FLUX):
                parts["a"].append(scaled(cores, -factor))
            else:
                lower, _, upper = FIRST_DIFFERENCES[difference.scheme]
                parts["below"] += [scaled(cores, -lower * factor)] if lower else []
                parts["above"] += [scaled(cores, upper * factor)] if upper else []
        a, below, above, potential = map(self._total, parts.values())
        if a is None:
            raise RouteDeclined("the operator has no second difference")
        multiplier, a_error = None, 0.0
        schemes = {term.difference.scheme for term in terms if term.difference and term.coefficient}
        if SECOND in schemes:
            if FLUX in schemes:
                raise RouteDeclined("coefficients stand both before and inside second differences")
            (multiplier, a_error), a = self._reciprocal(a), self._ones
            below, above, potential = (
                self.product(multiplier, cores) for cores in (below, above, potential)
            )
        wraps = "wrap" in ends
        before = self._previous(a, "wrap" if wraps else "reflect")
        on_faces = self._total([scaled(a, 0.5), scaled(before, 0.5)])
        if on_faces is None or not value_at_end(on_faces, 0) or not value_at_end(a, -1):
            raise RouteDeclined("the diffusivity vanishes at an end")
        return Coefficients(
            on_faces,
            value_at_end(on_faces, 0) if wraps else value_at_end(a, -1),
            below,
            above and self._total([self._previous(above, "zero")]),
            value_at_end(above, -1) if above else 0.0,
            potential,
            multiplier,
            a_error,
        )

    def system(
        self,
        coefficients: Coefficients,
        ends: Ends,
        rhs: Cores | None,
        offsets: Mapping[int, complex],
        scale: float,
    ) -> TTSystem:
        """The equations for u and `scale` times g. The flux's unit is the mean a over `scale`."""
        a, _, below, above, _, potential, *_ = coefficients
        radices, unit = self._variable.radices, scale / self.typical(a)
        identity = as_diagonal(self._ones)
        inclusive, exclusive = (
            scaled(self._matrix(lower_triangle(radices, diagonal)), self.step)
            for diagonal in (1.0, 0.0)
        )
        # The mean as a matrix, which makes a constant function of a number.
        mean = [np.full((1, dim, dim, 1), 1 / dim) for dim in self._trains.grid.site_dims]
        conditions, values = self._conditions(coefficients, ends, offsets, scale, unit)

        def column(number: int, matrix: MatrixCores, integral: float) -> list[Dense]:
            """What a `matrix` in F_number adds to both equations, as cores with a row field.

            The `integral` is its factor in the sum that carries that constant to the upper end.
            """
            means = conditions[:, number] - np.eye(2)[number]
            parts = [
                (np.eye(2)[number], matrix),
                (means, matrix_product(mean, matrix)),
                *([(integral * conditions[:, 2 + number], mean)] if integral else []),
            ]
            return add([[vector.reshape(1, 2, 1), *as_vector(cores)] for vector, cores in parts])

        def block(
            number: int,
            field: int,
            matrix: MatrixCores,
            factor: complex,
            integral: float,
            by: Cores,
        ) -> list[Dense]:
            """`column` times a `factor` and the function `by`, acting on one `field`."""
            first, *rest = column(number, matrix, integral)
            first = factor * first[:, :, None] * np.eye(2)[field, :, None]
            return as_vector([first, *matrix_product(as_matrices(rest), as_diagonal(by))])

        blocks = [
            block(0, 0, identity, 1, 0, self._ones),
            block(0, 1, inclusive, -1 / scale, -self.length, self._ones),
            block(1, 1, identity, unit / scale, 0, a),
        ]
        for field, sums, function in (
            (0, exclusive, potential),
            (1, exclusive, below),
            (1, inclusive, above),
        ):
            if function:
                blocks.append(block(1, field, sums, -unit / scale**field, -self.length, function))
        sources = [[values.reshape(1, 2, 1), *self._ones]] if values.any() else []
        if rhs:
            first, *rest = column(1, exclusive, -self.length)
            sources.append([-unit * first, *matrix_times_vector(as_matrices(rest), rhs)])
        matrix, vector = add(blocks), add(sources)
        dtype = np.result_type(*matrix, *vector)
        return TTSystem(
            as_matrices([core.astype(dtype) for core in matrix]), [c.astype(dtype) for c in vector]
        )

    def _conditions(
        self,
        coefficients: Coefficients,
        ends: Ends,
        offsets: Mapping[int, complex],
        scale: float,
        unit: float,
    ) -> tuple[Dense, Dense]:
        """The conditions at the two ends, as rows over the four integrals, and their values.

        The integrals are the means of F_0 and of F_1, and what u and the flux gain along the line.
        """
        ghost, flux, rise, gain = np.eye(4)
        first_slope = flux / unit / value_at_end(coefficients.a, 0)
        last_a = coefficients.last_a - self.step * coefficients.last_above
        last_slope, last_value = (flux + gain) / unit / last_a, ghost + rise
        if "wrap" in ends:
            return np.array([rise, scale * (last_slope - first_slope)]), np.zeros(2)
        at_zero = ghost, last_value + self.step * last_slope
        at_reflect = -scale * first_slope, scale * last_slope
        rows = [(at_zero if kind == "zero" else at_reflect)[end] for end, kind in enumerate(ends)]
        units = [1.0 if kind == "zero" else scale / self.step for kind in ends]
        return np.array(rows), np.array([offsets.get(end, 0.0) * units[end] for end in range(2)])


def value_at_end(cores: Cores, index: int) -> complex:
    """The first value of a function for the `index` 0, and the last for -1."""
    return np.linalg.multi_dot([np.ones((1, 1)), *(core[:, index] for core in cores)]).item()
