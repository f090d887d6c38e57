"""The length of each step, and the error that the steps have left in the state.

Each step may add an error in proportion to its length, so that the sum is within the tolerance
unless the equation magnifies errors. Where diffusion will damp an error before the next returned
state, only what is left of it counts. A rough initial state then costs a few short steps, however
fine the grid is. Errors are relative to the state, which gives no scale while it is zero. So the
first trial step that leaves zero serves as a *guide* to the size, until its time is reached.

What the equation does to the errors is measured by a *shadow*, which is the state plus its
estimated error. Each step adds its own estimate to the shadow, and carries the old difference along
by a method Phi of lower order:

    shadow  ->  new state + 2 estimate + Phi(shadow) - Phi(state).

This integrates the error equation beside the solution, as the global error estimates for ordinary
differential equations do, with a difference of two solutions in place of the Jacobian.

Phi(state) is made of the step's first chains. The shadow is truncated more loosely, so it also
shows what truncations and an inexact f do. A step in which Phi is unstable is rejected, so stiff
explicit terms limit the step before they spoil either the state or its error.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._grid.split_order import BondCap
from .._ops import exact
from .._patches.patched_tt import PatchedTT
from .._util.errors import NotFinite
from .arithmetic import ROUGH_RTOL, StateArithmetic, StepTooLong, Stopped
from .extrapolation import (
    NOISE_GAIN,
    ORDER,
    SUBSTEPS,
    Chain,
    Combination,
    EulerMethod,
    Forcing,
    Start,
    damping_defect,
    error_estimate,
    extrapolated,
    forcing_defect,
)
from .splitting import Splitting

_log = logging.getLogger("patchtt.evolve")

# The tolerances of a step.
_PLANNED_STEPS = 100  # However short a step is, it has this part of the tolerance, to cross jumps.
_NOISE_SHARE = 0.5  # Of that least error, for the truncations of the substeps.
_LEAST_TRUNCATION = 1e-14  # No truncation is more accurate.
_MAX_NONLINEAR_ERROR = 0.01  # f may make more of a larger error before diffusion has damped it.
_ROUGHNESS_EXCESS = 2  # The damping defect can show this multiple of the initial `roughness`.
_ROUGHNESS_DECAY = 0.8  # In each step, since the steps damp it.

# The shadow.
# In a long step the order 5 is hardly better than the order 4, so the estimate counts this often.
_ESTIMATE_MARGIN = 2.0
_SHADOW_ORDER = 3
_SHADOW_SLACK = 4  # Its substeps are truncated this much more loosely.
_CARRIED_RTOL = 1e-3  # Of its old difference, which is truncated again in each step.
_SUSPECT_GROWTH = 1.1  # If a step magnifies that difference more, Phi is checked for stability:
_MAX_DISAGREEMENT = 0.2  # its two highest orders must agree on the difference within this share.
_MAX_ERROR_GROWTH = 4  # In one step. Phi would fall short of a faster growth.
_UNSTABLE_CUT = 0.5  # Of a step that fails either test.

# The length of a step.
_FIRST_STEP = 1 / 16  # Of the duration, unless the explicit terms ask for less.
_FIRST_CHANGE = 0.5  # They may change the state this much in the first step.
_SAFETY = 0.9  # It makes rejections rare.
_MAX_GROWTH = 4.0  # From one step to the next, unless it was rejected at first.
_MAX_CUT = 0.1  # A rejected step keeps at least this share of its length.
_MAX_TREND = 0.6  # The most that a step is cut because those before it were.

# Failure.
_MAX_STEPS = 1e6  # A step crawls if this many would not reach the next returned state,
_SLOW_START = 20  # and if the time so far is this many steps, unlike after a rough start.
_MAX_CRAWLING = 30  # A jump in f takes fewer such steps.
_MAX_REJECTIONS = 30  # In a row. The step is then at least 1e20 times shorter.


class Problem(NamedTuple):
    """An initial value problem. The `arithmetic` has the user's tolerance."""

    arithmetic: StateArithmetic
    splitting: Splitting
    forcing: Forcing | None
    initial: PatchedTT
    #: The relative error that the initial state brings along.
    initial_error: float
    #: Ascending and positive.
    times: Sequence[float]
    #: The user's cap on the bonds. It holds for the state after each step, and not within one.
    max_bond: BondCap
    #: Further times at which a step has to end, because f has a pulse there.
    stops: Sequence[float] = ()


class Snapshot(NamedTuple):
    """A state, with its estimated relative error."""

    time: float
    state: PatchedTT
    error: float = 0.0
    #: The factor by which the equation has magnified the errors of the steps, if it has.
    gain: float = 1.0


class Pace(NamedTuple):
    """The numbers that steer the next step."""

    #: The tolerance of this pass, which each restart tightens.
    tolerance: float
    #: The length to try. It is 0 before the first step, which has to guess it.
    length: float = 0.0
    #: The length that the last step could have had.
    ideal: float = 0.0
    #: The number of accepted steps, and the longest of them.
    steps: float = 0
    longest: float = 0.0
    #: How many of the last steps in a row were too short ever to reach the end.
    crawling: float = 0
    #: The latest time that the callback has seen, in any pass.
    shown: float = -math.inf


class Progress(NamedTuple):
    """The evolution after an accepted step."""

    pace: Pace
    now: Snapshot
    #: The state plus its estimated error, or None if that is unknown.
    shadow: PatchedTT | None
    #: The last state that had at least half of its digits.
    good: Snapshot
    #: A rough later state. Until its time, errors count relative to it.
    guide: Snapshot


class Collapse(Stopped):
    """No step of a useful length is accurate enough."""


class _Unstable(Exception):
    """A step is too long to carry the shadow's difference along."""


def least_error(tolerance: float, steps: float = 0) -> float:
    """What a step may add after some number of `steps`, however short it is.

    It halves whenever their number has doubled, so that its sum grows only as a logarithm.
    """
    return tolerance / _PLANNED_STEPS / 2 ** math.floor(math.log2(1 + steps / _PLANNED_STEPS))


def truncation_for(least: float) -> float:
    """The tolerance of each truncation in a substep, for the `least_error` of its step."""
    return max(_NOISE_SHARE * least / NOISE_GAIN, _LEAST_TRUNCATION)


def damped_size(
    problem: Problem, error: PatchedTT, state: PatchedTT, time: float, rtol: float = ROUGH_RTOL
) -> float:
    """The size of an `error` relative to a `state`, once both have diffused for some `time`.

    The error diffuses to the tolerance `rtol`.
    """
    implicit, arithmetic = problem.splitting.implicit, problem.arithmetic.at(rtol)
    if implicit and implicit.damps and time:
        error = implicit.damped(arithmetic, time, error)
        state = implicit.damped(arithmetic.at(ROUGH_RTOL), time, state)
    return arithmetic.relative(error, state)


def roughness(problem: Problem) -> float:
    """The size of those modes of the initial state that turn too fast for any affordable step.

    They come from its noise, from jumps and from a mismatch with the boundary values. The steps
    damp them, so they are lost.
    """
    implicit, initial = problem.splitting.implicit, problem.initial
    if not (implicit and implicit.oscillates):
        return 0.0
    arithmetic = problem.arithmetic.at(truncation_for(least_error(problem.arithmetic.target.rtol)))
    length = problem.times[0] / _MAX_STEPS
    firsts = [implicit.step(arithmetic, length / count, initial) for count in SUBSTEPS]
    defect = arithmetic.sum(*damping_defect(initial, firsts))
    state = initial if initial.patches else defect
    return damped_size(problem, defect, state, problem.times[0], arithmetic.target.rtol)


class _Trial(NamedTuple):
    """A step to some `time`, which may yet be rejected."""

    time: float
    method: EulerMethod
    chains: Sequence[Chain]
    state: PatchedTT
    #: The start of the next step, if f has been evaluated there.
    end: Start | None
    #: The estimated error as a function, and the largest of it and the defects over their limits.
    estimate: PatchedTT
    excess: float


class Stepper:
    """Takes the steps of a `problem` that have the same `least` error, given its `roughness`."""

    def __init__(self, problem: Problem, least: float, roughness: float) -> None:
        self._problem, self.least, self._roughness = problem, least, roughness
        self._substeps = problem.arithmetic.at(truncation_for(least))
        self._noise = NOISE_GAIN * self._substeps.target.rtol
        self._states = problem.arithmetic.at(self._noise / 2)
        capped = self._states.target._replace(max_bond=problem.max_bond)
        self._capped = self._states._replace(target=capped)
        self._method = EulerMethod(self._substeps, problem.splitting, problem.forcing)
        #: The end of the last step, where f is known already.
        self._start: Start | None = None

    def step(self, progress: Progress, output: float) -> Progress:
        """One accepted step towards the `output` time.

        This is the elementary controller: a trial whose estimate is `excess` times its limit could
        have had `factor` times its length. A rejected trial is repeated at that `wanted` length,
        and an accepted one proposes it as the `ideal` next length.
        """
        pace, now = progress.pace, progress.now
        if pace.crawling > _MAX_CRAWLING:
            raise Collapse(pace.length)
        start = self._start or self._start_from(now.time, now.state)
        wanted, growth = pace.length or self._first_length(start), _MAX_GROWTH
        end = min([output, *(stop for stop in self._problem.stops if stop > now.time)])
        for rejections in range(_MAX_REJECTIONS):
            # The rest is divided evenly, so that no tiny step is left over.
            count = math.ceil((end - now.time) / wanted)
            time = end if count == 1 else now.time + (end - now.time) / count
            if not (length := time - now.time):
                break
            try:
                trial = self._trial(progress, start, time, output)
                _log.debug("t = %.6g, step %.3g, %.2g of its limit", time, length, trial.excess)
                # The estimate goes as length**ORDER, and its limit as the length.
                factor = _SAFETY * trial.excess ** (1 / (1 - ORDER)) if trial.excess else math.inf
                if trial.excess <= 1:
                    # A step that an output has cut short says little about the next.
                    ideal = min(length * factor, max(length * growth, wanted))
                    return self._accepted(progress, trial, ideal, output)
                if not now.state.patches and progress.guide.time <= now.time:
                    progress = progress._replace(guide=Snapshot(time, trial.state))
            except _Unstable:
                factor = _UNSTABLE_CUT
            except (StepTooLong, NotFinite, OverflowError):
                factor = 0.0
            # Repeated rejections show an error of lower order, so each cuts deeper.
            wanted = length * max(min(factor, 1 / (1 + rejections)), _MAX_CUT)
            growth = 1.0 if pace.steps else growth
        raise Collapse(wanted)

    def _start_from(self, time: float, state: PatchedTT) -> Start:
        """f at the beginning of a step. Its error nearly cancels between the chains."""
        if len(state.patches) > 1:  # Small patches merge now, and not once in each chain.
            state = self._substeps.sum([1], [state])
        return self._method._replace(arithmetic=self._states).start(time, state)

    def _first_length(self, start: Start) -> float:
        explicit = self._problem.splitting.explicit
        length, rate = _FIRST_STEP * self._problem.times[-1], explicit.rate if explicit else 0.0
        if start.force and start.state.patches:
            rate += self._substeps.relative(start.force, start.state)
        return max(min(length, _FIRST_CHANGE / rate), length / _MAX_STEPS) if rate else length

    def _trial(self, progress: Progress, start: Start, time: float, output: float) -> _Trial:
        """The step from a `start` to a `time`, with its estimate and its defects.

        Each of them may be max(tolerance * length / duration, least error) of the state. The
        damping defect may also have what is left of the initial state's roughness.
        """
        problem, pace, length = self._problem, progress.pace, time - start.time
        allowed = max(pace.tolerance * length / problem.times[-1], self._noise / _NOISE_SHARE)
        rough = self._roughness * _ROUGHNESS_DECAY**pace.steps
        method = self._method.fastest(start, length)
        chains = method.chains(start, length, ORDER)
        state = method.truncating().sum(*extrapolated(chains))
        state = self._capped.retiled(state, progress.now.state)
        references = [start.state, state]
        if time < progress.guide.time:
            references.append(progress.guide.state)

        def measured(combination: Combination, limit: float) -> tuple[PatchedTT, float]:
            return self._measured(method, combination, limit, references, output - time)

        estimate, excess = measured(error_estimate(chains), allowed)
        end, implicit = None, problem.splitting.implicit
        if excess <= 1 and implicit and implicit.oscillates:
            defect = damping_defect(start.state, [chain.first for chain in chains])
            excess = max(excess, measured(defect, allowed + _ROUGHNESS_EXCESS * rough)[1])
        if excess <= 1 and problem.forcing:
            end = self._start_from(time, state)
            excess = max(excess, measured(forcing_defect(start, end, chains), allowed)[1])
        return _Trial(time, method, chains, state, end, estimate, excess)

    def _measured(
        self,
        method: EulerMethod,
        combination: Combination,
        limit: float,
        states: Sequence[PatchedTT],
        time_left: float,
    ) -> tuple[PatchedTT, float]:
        """An error, and what counts of it over its `limit`, relative to the `states`."""
        problem, rtol = self._problem, ROUGH_RTOL
        error = method.truncating(rtol).sum(*combination)
        size, implicit = problem.arithmetic.relative(error, *states), problem.splitting.implicit
        is_damped = implicit and implicit.damps and time_left
        if not (is_damped and 0 < size < math.inf):
            return error, size / limit
        if size > limit:  # What damping leaves must not be the error of this truncation.
            rtol = max(rtol * limit / size, _LEAST_TRUNCATION)
            error = method.truncating(rtol).sum(*combination)
        left = min(size, damped_size(problem, error, states[-1], time_left, rtol))
        return error, max(left / limit, size / _MAX_NONLINEAR_ERROR if problem.forcing else 0)

    def _next_shadow(self, progress: Progress, trial: _Trial) -> PatchedTT | None:
        """None if the pass has given it up."""
        pace, now, shadow, *_ = progress
        if not shadow:
            return None
        terms = [trial.state, exact.times(trial.estimate, _ESTIMATE_MARGIN)]
        if pace.steps:
            terms.append(self._carried(now, shadow, trial))
        return self._states.sum([1.0] * len(terms), terms)

    def _carried(self, now: Snapshot, shadow: PatchedTT, trial: _Trial) -> PatchedTT:
        """Phi(shadow) - Phi(state). It raises `_Unstable` if the step is too long for Phi."""
        looser = self._substeps.at(_SHADOW_SLACK * self._substeps.target.rtol)
        method, length = trial.method._replace(arithmetic=looser), trial.time - now.time
        chains = method.chains(self._start_from(now.time, shadow), length, _SHADOW_ORDER)

        def change_in(combine: Callable[[Sequence[Chain]], Combination], rtol: float) -> PatchedTT:
            weights, terms = combine(chains)
            unperturbed = combine(trial.chains[:_SHADOW_ORDER]).terms
            return method.truncating(rtol).sum(
                [*weights, *(-w for w in weights)], [*terms, *unperturbed]
            )

        carried = change_in(extrapolated, _CARRIED_RTOL)
        size = looser.relative(carried, now.state)
        if now.state.patches and size > _SUSPECT_GROWTH * now.error + self._noise:
            if size > _MAX_ERROR_GROWTH * now.error + self._noise:
                raise _Unstable
            disagreement = looser.relative(change_in(error_estimate, ROUGH_RTOL), now.state)
            if disagreement > _MAX_DISAGREEMENT * size:
                raise _Unstable
        return carried

    def _accepted(self, progress: Progress, trial: _Trial, ideal: float, output: float) -> Progress:
        """The progress after a `trial`, for which the `ideal` length would have been enough.

        If that is shrinking, the next step expects it to go on, as in Gustafsson's controller.
        """
        pace, arithmetic = progress.pace, self._problem.arithmetic
        length = trial.time - progress.now.time
        crawls = length < min((output - trial.time) / _MAX_STEPS, trial.time / _SLOW_START)
        pace = pace._replace(
            length=ideal * min(max(ideal / (pace.ideal or ideal), _MAX_TREND), 1.0),
            ideal=ideal,
            steps=pace.steps + 1,
            longest=max(pace.longest, length),
            crawling=pace.crawling + 1 if crawls else 0,
        )
        error, shadow = math.inf, self._next_shadow(progress, trial)
        if shadow:
            error = arithmetic.relative(arithmetic.distance(shadow, trial.state), trial.state)
        error = max(error, self._roughness)
        # If nothing magnified them, the errors of the steps would add up to the tolerance.
        gain = max(error / _ESTIMATE_MARGIN / max(pace.tolerance, self._noise), 1.0)
        now = Snapshot(trial.time, trial.state, max(error, self._states.target.rtol), gain)
        self._start = trial.end
        is_good = now.error <= math.sqrt(arithmetic.target.rtol) and now.time > progress.good.time
        return Progress(pace, now, shadow, now if is_good else progress.good, progress.guide)
