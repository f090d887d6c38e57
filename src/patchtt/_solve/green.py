"""The route "green": the Green's operator of constant coefficients, on any number of bits.

The operator is A = s + L_1 + ... + L_d, with one stencil for each of d variables. No Laplacian is
ever applied. In one variable, the inverse is a train of bond 5 (`_ops/calculus/resolvent.py`). In
several, the stencils commute, and

    A^-1 = integral over t from 0 to infinity of exp(-t s) exp(-t L_1) ... exp(-t L_d).

The trapezoidal rule in log t converges exponentially, and equally fast for all eigenvalues (see
Hackbusch, Tensor Spaces and Numerical Tensor Calculus, on exponential sums). For a complex A the
integral runs along the ray that bisects the cone of its spectrum. Each node costs one product with
a small matrix for each variable, and holds the part of x at the length scale sqrt(t).

A source can be 1e12 times larger than the solution, and the reverse. So a few rough passes first
find the size of x, and each step of the last pass gets an equal share of the error that this size
allows. An exponential never magnifies an error by much, so the errors of the steps just add.
"""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._budget.norms import ZERO, Allowance, Norms
from .._linalg.extended_precision import EPS
from .._linalg.norms import LARGEST, MEAN
from .._ops.calculus.banded import DigitCores
from .._ops.calculus.resolvent import (
    LEAST_RATIONAL_ERROR,
    ConstantStencil,
    exponential,
    magnification,
    resolvent,
)
from .._tt.cores import Cores
from .._tt.matrices import as_vector
from .._tt.sizes import log_sizes
from .._util.routes import RouteDeclined
from .trains import Inexact, TrainArithmetic

_MAX_CONE = 2.4  # The angle of the spectrum. A wider one needs too many nodes and loses digits.
_MAX_MAGNIFICATION = 1e5  # Of rounding errors, by the cores of a resolvent.
_ROUNDING = 8 * EPS  # The error of applying a resolvent, relative to its terms before they cancel.
_QUADRATURE_FACTOR = 40  # The trapezoidal rule's error is this times exp(-2 pi strip / step).
_ROUGH_RTOL = 1e-3  # Each rough pass allows this share of the error of the one before.
_ROUGH_SIZE = 10  # The rough passes end once they know the size of x within this factor.
_SHARE_OF_RULE = 0.1  # Of the error, each for the step of the rule and for its two cut ends.
_SHARE_OF_MATRIX = 0.2  # Of a product's error, for the rounding of its exponential.


class Source(NamedTuple):
    """A right-hand side, or with an `edge`, one that is nonzero only at that name and end.

    The `cores` of the second kind are constant along that variable.
    """

    cores: Cores
    edge: tuple[str, int] | None = None


class GreenOperator:
    """The inverse of a `shift` plus `stencils` by name. It declines those that it cannot invert."""

    def __init__(
        self, trains: TrainArithmetic, shift: complex, stencils: Mapping[str, ConstantStencil]
    ) -> None:
        self._trains, self._shift, self._stencils = trains, shift, stencils
        if any(
            abs(each.velocity) * each.step >= abs(each.diffusivity) for each in stencils.values()
        ):
            raise RouteDeclined("a variable has no dominant second difference")
        self._diffusivities = [stencil.diffusivity for stencil in stencils.values()]
        self._lowest = shift + sum(each.eigenvalue(0) for each in stencils.values())
        has_velocity = any(stencil.velocity for stencil in stencils.values())
        self.is_singular = not self._lowest and not has_velocity
        self._resolvent: DigitCores | None = None
        if len(stencils) == 1 and not self.is_singular and self._find_resolvent():
            return
        if has_velocity:
            raise RouteDeclined("a first difference has no exponential of low rank")
        self._find_ray()

    def _find_resolvent(self) -> bool:
        """False if the shift is too near an eigenvalue of the line, or of one of its cells."""
        (stencil,) = self._stencils.values()
        self._rounding = _ROUNDING * magnification(stencil, self._shift)
        if not self._rounding < _ROUNDING * _MAX_MAGNIFICATION:
            return False
        self._resolvent = resolvent(stencil, self._shift)
        logs = log_sizes(as_vector(self._resolvent))[0]
        # The mean sum of a row's moduli, which the largest entry bounds from below.
        self.norm = math.exp(max(logs[MEAN] + math.log(math.prod(stencil.radices)), logs[LARGEST]))
        return True

    def _find_ray(self) -> None:
        """Choose the direction of t, and find how far from it the integrand still decays."""
        first = self._diffusivities[0]
        angles = [cmath.phase(z / first) for z in (*self._diffusivities, self._lowest) if z]
        cone, middle = max(angles) - min(angles), (max(angles) + min(angles)) / 2
        if cone > _MAX_CONE:
            raise RouteDeclined("the operator is indefinite, or nearly so")
        self._direction = abs(first) / first * (cmath.exp(-1j * middle) if middle else 1)
        self._strip = (math.pi - cone) / 2
        # A singular system is solved for the other modes, which are at least this far from zero.
        gap = min(abs(stencil.eigenvalue(1)) for stencil in self._stencils.values())
        self._slowest_rate = (abs(self._lowest) or gap) * math.cos(cone / 2)
        #: An estimate of the norm of the inverse, on the regular part of a singular system.
        self.norm = 1 / self._slowest_rate

    def solve(self, sources: Sequence[Source], allowed: Allowance) -> tuple[Inexact, Norms]:
        """The solution for the sum of some `sources`, and its size.

        The first pass allows a thousandth of the bound |A^-1| |b|, and each further one a
        thousandth of the last. Once the norms of the result, less its error, give a close lower
        bound on those of x, that bound sets the error of the final pass.
        """
        sizes = [self._trains.size(source.cores) for source in sources]
        rough_error = _ROUGH_RTOL * sum(map(self._solution_bound, sources, sizes), ZERO)
        while True:
            rough = self.apply(sources, sizes, rough_error, _ROUGH_RTOL)
            size = self._trains.size(rough.cores)
            least = self._consistent(size - rough.error)
            is_known = bool(least) and size <= _ROUGH_SIZE * least
            if is_known or not rough_error or rough.error.exceeds(_ROUGH_SIZE * rough_error):
                break
            rough_error = (_ROUGH_RTOL * rough_error).maximum(least / _ROUGH_SIZE)
        if not least:  # Rounding errors have stopped the passes before any digit showed.
            return rough, size
        least = least.maximum(size / _ROUGH_SIZE)
        goal = allowed(least)
        x = self.apply(sources, sizes, goal, goal.smallest_ratio(least))
        return x, self._trains.size(x.cores)

    def _consistent(self, least: Norms) -> Norms:
        """Lower bounds on the norms of a function, raised by what each implies for the others."""
        if not self._trains.truncation.pointwise:
            return least
        return Norms(max(least), least.mean, max(least.mean, least.l2))

    def _solution_bound(self, source: Source, size: Norms) -> Norms:
        """Roughly the largest size that the solution for one `source` of this `size` can have."""
        if source.edge is None:
            return self.norm * size
        stencil = self._stencils[source.edge[0]]
        cells = math.prod(stencil.radices) if stencil.ends[source.edge[1]] == "reflect" else 1
        return size * (cells * stencil.step**2 / abs(stencil.diffusivity))

    def apply(
        self, sources: Sequence[Source], sizes: Sequence[Norms], allowed: Norms, rtol: float
    ) -> Inexact:
        """The solution for `sources` of some `sizes`, within an `allowed` error.

        The quadrature errs by a fraction of the solution, for which `rtol` is the allowance. Its
        error is counted as if the solution were as large as `allowed` over `rtol`.
        """
        if self._resolvent:
            return self._by_resolvent(sources, sizes, allowed)
        rtol = max(rtol, EPS)
        nodes, cut_off = self._nodes(
            sources, sizes, _SHARE_OF_RULE * allowed, _SHARE_OF_RULE * rtol
        )
        steps = sum(len(numbers) for *_, numbers in nodes) * (len(self._stencils) + 1)
        each = allowed * ((1 - 3 * _SHARE_OF_RULE) / max(steps, 1))

        def terms() -> Iterator[Inexact]:
            for time, weight, numbers in nodes:
                chosen = [(sources[k], sizes[k]) for k in numbers]
                yield from self._at_node(time, weight, chosen, each)

        total = self._trains.pairwise_sum(terms(), each)
        return Inexact(total.cores, total.error + cut_off + 2 * _SHARE_OF_RULE * allowed)

    def _by_resolvent(
        self, sources: Sequence[Source], sizes: Sequence[Norms], allowed: Norms
    ) -> Inexact:
        ((name, stencil),) = self._stencils.items()
        each, parts = allowed / (2 * len(sources) - 1), []
        for (cores, edge), size in zip(sources, sizes, strict=True):
            matrix = resolvent(stencil, self._shift, edge[1]) if edge else self._resolvent
            assert matrix is not None
            part = self._trains.along(name, matrix, Inexact(cores), each)
            if not edge:  # The entries of the resolvent are at most about norm / width.
                width = math.sqrt(abs(stencil.diffusivity) * self.norm)
                bound = self.norm * self._smoothed(size, {name: width})
                part = Inexact(part.cores, part.error + self._rounding * bound)
            parts.append(part)
        return self._trains.pairwise_sum(parts, each)

    def _nodes(
        self, sources: Sequence[Source], sizes: Sequence[Norms], allowed: Norms, rtol: float
    ) -> tuple[list[tuple[complex, complex, list[int]]], Norms]:
        """Each time with its weight and the numbers of the sources that need it, and what is lost.

        With t = t0 exp(u - exp(-u)) and even steps in u, the nodes thin out quickly below t0, the
        time of the fastest mode (Takahasi and Mori's double exponential rule).
        """
        step = 2 * math.pi * self._strip / math.log(_QUADRATURE_FACTOR / rtol)
        rates = (4 * abs(each.diffusivity) / each.step**2 for each in self._stencils.values())
        shortest = math.sin(self._strip) / (abs(self._shift) + sum(rates))
        u = math.log(math.log(1 / rtol) / self._slowest_rate / shortest) + step
        nodes, lost, needed = [], ZERO, list(range(len(sources)))
        while needed:
            time = shortest * math.exp(u - math.exp(-u))
            weight = step * time * (1 + math.exp(-u))
            for k in list(needed):
                # No later term is larger than its weight times the source, and the weights fall
                # at least geometrically.
                rest = weight / -math.expm1(-step) * self._diffused_size(sources[k], sizes[k], 0.0)
                if rest * len(sources) <= allowed:
                    lost += rest
                    needed.remove(k)
            nodes.append((time * self._direction, weight * self._direction, list(needed)))
            u -= step
        return nodes, lost

    def _at_node(
        self, time: complex, weight: complex, sources: Sequence[tuple[Source, Norms]], each: Norms
    ) -> Iterator[Inexact]:
        """The term of each of some `sources` at one node, with the error `each` for each step."""
        # Each exponential is divided by the decay of its lowest mode, so that it has the norm 1.
        weight *= np.exp(-time * self._lowest).item()
        bounds = [abs(weight) * self._diffused_size(*pair, abs(time)) for pair in sources]
        rtols = [_SHARE_OF_MATRIX * each.smallest_ratio(bound) for bound in bounds]
        rtol = min(max(min(rtols, default=1.0), LEAST_RATIONAL_ERROR), _ROUGH_RTOL)
        matrices: dict[tuple[ConstantStencil, int | None], DigitCores] = {}
        for (source, _), bound in zip(sources, bounds, strict=True):
            if bound <= each:
                yield Inexact(None, bound)
                continue
            term = Inexact(source.cores).times(weight)
            # The variable of an edge comes first, since only its matrix makes the term small.
            edge_name, end = source.edge or (None, None)
            for name in sorted(self._stencils, key=lambda name: name != edge_name):
                stencil = self._stencils[name]
                key = stencil, end if name == edge_name else None
                if key not in matrices:
                    shift = -stencil.eigenvalue(0)
                    matrices[key] = exponential(stencil, time, rtol, key[1], shift=shift)
                term = self._trains.along(name, matrices[key], term, (1 - _SHARE_OF_MATRIX) * each)
            yield Inexact(term.cores, term.error + rtol * len(self._stencils) * bound)

    def _diffused_size(self, source: Source, size: Norms, time: float) -> Norms:
        """About the size of a `source` after it diffuses for some `time`, if nothing cancels."""
        widths = {n: math.sqrt(time * abs(each.diffusivity)) for n, each in self._stencils.items()}
        if source.edge is None:
            return self._smoothed(size, widths)
        name, end = source.edge
        stencil = self._stencils[name]
        cells = min(max(widths[name] / stencil.step, 1.0), length := math.prod(stencil.radices))
        # The source spreads over this many cells, and a "zero" end absorbs most of it.
        height = cells ** -(2 if stencil.ends[end] == "zero" else 1)
        return height * size * Norms.of_copies(cells / length)

    def _smoothed(self, size: Norms, widths: Mapping[str, float]) -> Norms:
        """The `size` of a function's modulus after averaging over these `widths` by variable.

        An average keeps the mean. Its largest value is at most the whole integral over the volume
        of the window, and its mean square at most the largest value times the mean.
        """
        if not self._trains.truncation.pointwise:
            return size
        largest = size.mean
        for name, variable in self._trains.grid.variables.items():
            cells = widths[name] / self._stencils[name].step if name in widths else 1.0
            largest *= variable.length / min(max(cells, 1.0), variable.length)
        largest = min(largest, size.largest)
        return Norms(largest, size.mean, min(size.l2, math.sqrt(largest * size.mean)))
