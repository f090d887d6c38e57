"""The route "preconditioned": a potential in several variables, by GCR on an integral equation.

Write A = P + W, where P has the stencils and a constant shift, and W multiplies by what is left of
the potential. With the Green's operator G of P (`green.py`), A x = b becomes the equation of the
second kind

    K x = x + G W x = G b,

whose conditioning does not depend on the number of bits. It is solved by the generalised conjugate
residual method of Eisenstat, Elman and Schultz. The method is flexible: each new direction is the
residual cut to a few digits, and only its image under K has to be accurate. As residuals shrink,
an absolute error asks ever fewer digits of G, so the later steps are cheap.

The number of steps grows as the root of max |W| over the lowest eigenvalue of A.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from .._budget.norms import ONES, ZERO, Allowance, Norms
from .._linalg.extended_precision import Dense
from .._ops.calculus.resolvent import ConstantStencil
from .._tt.cores import Cores, add, scaled
from .._util.routes import RouteDeclined
from .green import GreenOperator, Source
from .system import PILOT_RTOL
from .trains import Inexact, TrainArithmetic

_MAX_STEPS = 40
_TRIAL_STEPS = 8  # After this many steps, their rate tells whether the rest can suffice.
_DIRECTION_RTOL = 1e-3  # No step would gain more than this factor anyway.
_EXPECTED_STEPS = 20  # Each step may have this small a part of the error that all of them share.
_PEAK_GAIN = 2  # The inverse of K may magnify errors this much more than its estimate tells.


def solve_with_potential(
    trains: TrainArithmetic,
    shift: complex,
    stencils: Mapping[str, ConstantStencil],
    potential: Cores | None,
    sources: Sequence[Source],
    allowed: Allowance,
) -> tuple[Inexact, Norms, float]:
    """The solution of (shift + stencils + potential) x = sources, its size, and about |A^-1|.

    A pilot solve finds the sizes of x and of the inverse of K, which set the goal of the residual.
    """
    equation = _SecondKind(trains, shift, stencils, potential)
    green, sizes = equation.green, [trains.size(source.cores) for source in sources]
    rhs, size = green.solve(sources, lambda size: PILOT_RTOL**2 * size)
    if not rhs.cores:
        return rhs, size, green.norm
    x, gain = equation.solve(rhs, PILOT_RTOL * size)
    size = trains.size(x.cores)
    goal = allowed(size) / (_PEAK_GAIN * gain)
    rhs = green.apply(sources, sizes, goal / 4, (goal / 4).smallest_ratio(trains.size(rhs.cores)))
    x, gain = equation.solve(rhs, goal)
    return Inexact(x.cores, _PEAK_GAIN * gain * x.error), size, gain * green.norm


class _SecondKind:
    """The operator K, with the directions and images that GCR has found so far."""

    def __init__(
        self,
        trains: TrainArithmetic,
        shift: complex,
        stencils: Mapping[str, ConstantStencil],
        potential: Cores | None,
    ) -> None:
        self._trains = trains
        ones = trains.ones()
        mean = shift + (_mean_product(ones, potential) if potential else 0.0)
        self.green, reference = _preconditioner(trains, mean, stencils)
        self._rest = add([scaled(ones, shift - reference), *([potential] if potential else [])])

    def solve(self, rhs: Inexact, allowed: Norms) -> tuple[Inexact, float]:
        """x with a bound on its residual, which should be `allowed`, and an estimate of |K^-1|."""
        trains, each = self._trains, allowed / (8 * _EXPECTED_STEPS)
        directions: list[Cores] = []
        images: list[Inexact] = []
        weights = np.zeros(0)
        residual, sizes = rhs, [trains.size(rhs.cores)]
        while residual.cores and sizes[-1].exceeds(allowed / 4):
            _check_progress(sizes, allowed / 4)
            direction = trains.sum([residual], _DIRECTION_RTOL * sizes[-1]).cores
            assert direction is not None  # A thousandth of the residual is not all of it.
            directions.append(direction)
            images.append(self._image(direction, each))
            columns = [image.cores for image in images if image.cores]
            if len(columns) < len(images):
                raise RouteDeclined("the system is singular")
            gram = _gram(columns)
            if not (np.diag(gram).real > 0).all():
                raise RouteDeclined("rounding errors hide the residual")
            scales = np.sqrt(np.diag(gram).real)
            overlaps = np.array([_mean_product(cores, residual.cores) for cores in columns])
            step = np.linalg.lstsq(gram / np.outer(scales, scales), overlaps / scales)[0] / scales
            weights = np.append(weights, 0) + step
            terms = [Inexact(cores).times(-y) for cores, y in zip(columns, step, strict=True)]
            residual = trains.pairwise_sum([residual, *terms[::-1]], each / len(terms))
            sizes.append(trains.size(residual.cores))
        if not directions:
            return Inexact(None, sizes[0] + rhs.error), 1.0
        inexactness = sum((abs(y) * q.error for y, q in zip(weights, images, strict=True)), ZERO)
        # The largest ratio of a combination of directions to its image is a lower bound on |K^-1|.
        scaling = np.outer(scales, scales)
        ratios = scipy.linalg.eigvals(_gram(directions) / scaling, gram / scaling)
        gain = math.sqrt(max(abs(ratios[np.isfinite(ratios)]).max(initial=1.0), 1.0))
        terms = [Inexact(cores).times(y) for cores, y in zip(directions, weights, strict=True)]
        x = trains.pairwise_sum(terms[::-1], allowed / (8 * len(terms)))
        return Inexact(x.cores, x.error + sizes[-1] + residual.error + inexactness), gain

    def _image(self, direction: Cores, allowed: Norms) -> Inexact:
        """K times a `direction`."""
        trains, green = self._trains, self.green
        product = trains.product(self._rest, direction, allowed / (4 * green.norm))
        smoothed = Inexact(None)
        if product.cores:
            size = trains.size(product.cores)
            # G W is at most about 1 where the method converges at all.
            bound = (green.norm * size).minimum(trains.size(direction) * (_PEAK_GAIN * ONES))
            rtol = min((allowed / 2).smallest_ratio(bound), PILOT_RTOL)
            smoothed = green.apply([Source(product.cores)], [size], allowed / 2, rtol)
        total = trains.sum([Inexact(direction), smoothed], allowed / 4)
        return Inexact(total.cores, total.error + green.norm * product.error)


def _preconditioner(
    trains: TrainArithmetic, mean: complex, stencils: Mapping[str, ConstantStencil]
) -> tuple[GreenOperator, complex]:
    """G and its shift. That is the `mean` of A's diagonal terms, turned to make P definite."""
    first = next(iter(stencils.values()))
    if not first.diffusivity:
        raise RouteDeclined("a variable has no second difference")
    # By Weyl's law, about this many eigenvalues have the wrong sign. Each takes at least one step.
    depth = max(-(mean / first.diffusivity).real, 0.0)
    waves = (math.sqrt(depth) * math.prod(s.radices) * s.step / math.pi for s in stencils.values())
    if math.prod(max(abs(count), 1) for count in waves) > _MAX_STEPS:
        raise RouteDeclined("the solution would have too many waves in several variables")
    shift = (
        max(abs(mean), abs(first.eigenvalue(1)) / 10) * first.diffusivity / abs(first.diffusivity)
    )
    return GreenOperator(trains, shift, stencils), shift


def _check_progress(sizes: Sequence[Norms], goal: Norms) -> None:
    """Decline if residuals of these `sizes` will not reach the `goal` in time."""
    steps = len(sizes) - 1
    if steps >= _TRIAL_STEPS:
        rate = math.log(sizes[steps // 2].l2 / sizes[-1].l2) / (steps - steps // 2)
        missing = math.log(sizes[-1].largest_ratio(goal))
        # Krylov methods speed up as they go, so the present rate is doubled.
        if steps >= _MAX_STEPS or missing > 2 * rate * (_MAX_STEPS - steps):
            raise RouteDeclined("the potential is too strong, or the system is nearly singular")


def _gram(trains: Sequence[Cores]) -> Dense:
    return np.array([[_mean_product(first, second) for second in trains] for first in trains])


def _mean_product(first: Cores, second: Cores) -> complex:
    """The mean over the grid of conj(first) times second."""
    matrix = np.ones((1, 1))
    for left, right in zip(first, second, strict=True):
        extended = (matrix @ right.reshape(len(right), -1)).reshape(-1, right.shape[2])
        matrix = left.reshape(-1, left.shape[2]).conj().T @ extended / left.shape[1]
    return matrix.item()
