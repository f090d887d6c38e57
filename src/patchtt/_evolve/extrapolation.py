"""One step, by extrapolation of the implicit-explicit Euler method.

With S the implicit part of the operator and N(t, u) all the rest, a *substep* of the length h is

    u  ->  (1 - h S)^-1 (u + h N(t, u)).

A step of the length H is crossed by several *chains*, of n = 1, 2, 3, 4 and 6 substeps. Their
errors are power series in h = H / n, so the polynomial through k results has the order k at h = 0.
Leaving out the first chain gives the order k - 1, and the difference estimates the error. This is
the W-IMEX method of Constantinescu and Sandu (SIAM J. Sci. Comput. 31, 4452), and without N the
linearly implicit extrapolation of Deuflhard. It damps the finest modes completely, and with them
the noise of truncations. It keeps its order and that damping if the inverse is replaced by a
product over the variables. It is nearly A-stable: a mode that turns by about two radians in a step
grows by 0.7%, until the estimate sees it and shortens the steps.

That estimate is blind in two places. Each is covered by a *defect*, which compares an extrapolation
to h = 0 with the value that is known there:

- A mode whose phase turns many times within a substep is damped in all chains alike. The first
  substeps of the chains then fail to extrapolate to the initial state.
- No chain's result depends on f near either end of the step. If f jumps there, its values one
  substep from the ends fail to extrapolate to those at the ends.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from .._patches.patch import gross_norm
from .._patches.patched_tt import PatchedTT
from .arithmetic import StateArithmetic, StepTooLong
from .splitting import Splitting

#: f(t, u) to a relative tolerance.
Forcing: TypeAlias = Callable[[float, PatchedTT, float], PatchedTT]

#: Bulirsch's sequence. Its weights magnify truncation errors far less than those of 1, 2, 3, 4, 5.
SUBSTEPS = (1, 2, 3, 4, 6)
ORDER = len(SUBSTEPS)


def _extrapolation_weights(counts: Sequence[int]) -> list[float]:
    """Those of the values at h = 1 / count in their interpolating polynomial at h = 0."""
    return [math.prod(n / (n - other) for other in counts if other != n) for n in counts]


#: The factor by which a step magnifies independent errors of its substeps.
NOISE_GAIN = math.hypot(
    *(w * math.sqrt(n) for w, n in zip(_extrapolation_weights(SUBSTEPS), SUBSTEPS, strict=True))
)

_FORCE_SLACK = 4  # f counts times h, so it can be this much less accurate than a state.
_SVD_MARGIN = 8  # The largest error of an SVD is up to about this many times its relative error.
_SVD_AGREEMENT = 3  # Two substeps of three truncations each can differ by this many tolerances.
_MAX_GROWTH = 1e3  # A chain that magnifies the state more is unstable.


class Combination(NamedTuple):
    """A linear combination that has not been formed, since its tolerance is not yet known."""

    weights: Sequence[float]
    terms: Sequence[PatchedTT]


class Start(NamedTuple):
    """A state at a time, with the value of f there if there is an f."""

    time: float
    state: PatchedTT
    force: PatchedTT | None


class Chain(NamedTuple):
    """What is kept of the substeps of one length."""

    first: PatchedTT
    last: PatchedTT
    #: f after the first substep and before the last, if there is an f and more than one substep.
    forces: Sequence[PatchedTT]


class EulerMethod(NamedTuple):
    """The substeps of an equation, each of whose truncations has the `arithmetic`'s tolerance."""

    arithmetic: StateArithmetic
    splitting: Splitting
    forcing: Forcing | None
    #: Whether the truncations are SVDs, whatever the contract. f still keeps the contract.
    by_svd: bool = False

    def truncating(self, rtol: float | None = None) -> StateArithmetic:
        """The arithmetic for substeps and their combinations, by default at their tolerance."""
        rtol = rtol or self.arithmetic.target.rtol
        if self.by_svd:
            return self.arithmetic.by_svd().at(rtol / _SVD_MARGIN)
        return self.arithmetic.at(rtol)

    def start(self, time: float, state: PatchedTT) -> Start:
        """Evaluate f."""
        if not self.forcing:
            return Start(time, state, None)
        force = self.forcing(time, state, _FORCE_SLACK * self.arithmetic.target.rtol)
        return Start(time, state, self.arithmetic.as_state(force))

    def substep(self, start: Start, h: float) -> PatchedTT:
        """The state after one substep."""
        truncating, state = self.truncating(), start.state
        if explicit := self.splitting.explicit:
            state = explicit.step(truncating, h, state)
        if start.force:
            state = truncating.sum([1, h], [state, start.force])
        implicit = self.splitting.implicit
        return implicit.step(truncating, h, state) if implicit else state

    def fastest(self, start: Start, length: float) -> "EulerMethod":
        """This method with SVDs, if a substep shows that they keep the pointwise contract here.

        They are several times faster, but lose a feature whose area is below their tolerance.
        """
        if not self.arithmetic.target.pointwise:
            return self
        quick, h = self._replace(by_svd=True), length / SUBSTEPS[-1]
        state = self.substep(start, h)
        difference = self.arithmetic.distance(state, quick.substep(start, h))
        allowed = _SVD_AGREEMENT * self.arithmetic.target.rtol
        return quick if self.arithmetic.relative(difference, state) <= allowed else self

    def chains(self, start: Start, length: float, order: int) -> list[Chain]:
        """Those of a step of this `length` and `order`."""
        return [self._chain(start, length, count) for count in SUBSTEPS[:order]]

    def _chain(self, start: Start, length: float, count: int) -> Chain:
        h, size = length / count, gross_norm(start.state.patches)
        first = state = self.substep(start, h)
        forces = []
        for number in range(1, count):
            point = self.start(start.time + number * h, state)
            if point.force:
                forces.append(point.force)
            state = self.substep(point, h)
            if size and gross_norm(state.patches) > _MAX_GROWTH * size:
                raise StepTooLong
        return Chain(first, state, forces and [forces[0], forces[-1]])


def extrapolated(chains: Sequence[Chain]) -> Combination:
    """The state at the end of the step."""
    weights = _extrapolation_weights(SUBSTEPS[: len(chains)])
    return Combination(weights, [chain.last for chain in chains])


def error_estimate(chains: Sequence[Chain]) -> Combination:
    """The result of one order less, minus the `extrapolated` one."""
    weights, terms = extrapolated(chains)
    lower = [0.0, *_extrapolation_weights(SUBSTEPS[1 : len(chains)])]
    return Combination([low - high for low, high in zip(lower, weights, strict=True)], terms)


def damping_defect(state: PatchedTT, firsts: Sequence[PatchedTT]) -> Combination:
    """The part of a `state` that is too fast for all chains, from their first substeps."""
    return Combination([-1.0, *_extrapolation_weights(SUBSTEPS)], [state, *firsts])


def forcing_defect(start: Start, end: Start, chains: Sequence[Chain]) -> Combination:
    """What a jump of f within one substep of either end of the step would add."""
    counts = SUBSTEPS[1 : len(chains)]
    h = (end.time - start.time) / counts[-1]
    weights = [h * weight for weight in _extrapolation_weights(counts) for _ in range(2)]
    forces = [force for chain in chains for force in chain.forces]
    ends = [point.force for point in (start, end) if point.force]
    return Combination([-h, -h, *weights], [*ends, *forces])
