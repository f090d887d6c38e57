"""The whole evolution, which is repeated until its returned states are accurate enough.

A *pass* steps from time 0 at one tolerance, which at first is near the user's. If the shadow (see
`steps.py`) is too far from a state that is to be returned, or is so far that it no longer measures
a small error, a new pass begins at a tighter tolerance. States that have been returned stay.

Near a blow-up every pass loses its shadow. So while the state grows and the steps shrink, the pass
goes on without one, until either the growth ends or the step collapses.

A checkpoint keeps the returned states and the `Progress` after the last step, as at the file's end.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._linalg.norms import RMS
from .._patches.packing import ARRAY_NAMES, Arrays, pack, unpack
from .._patches.patch import total_params
from .._patches.patched_tt import PatchedTT
from .._refine.checkpoint import Checkpoint
from .._util.display import progress_bar
from .arithmetic import Stopped
from .steps import (
    Collapse,
    Pace,
    Problem,
    Progress,
    Snapshot,
    Stepper,
    damped_size,
    least_error,
    roughness,
)

_log = logging.getLogger("patchtt.evolve")

_LEAST_TOLERANCE = 1e-11  # Of a pass. Below it, rounding errors would decide the steps.
_FIRST_SHARE = 0.6  # Of the user's. It is enough for an equation that does not magnify errors.
_LOST = 0.1  # A shadow this far off no longer measures a small error.
_NOISE_EXCESS = 10  # The jumps in a train are up to this many times its reported error.
_RUNAWAY = 10  # A state runs away if it grows, in steps that have become this much shorter.
_MARGIN = 4  # A new pass aims this far below the user's tolerance.
_MAX_TIGHTENING = 1e3  # From one pass to the next.

_BAR_FORMAT = "t = {n:.4g} of {total:.4g} |{bar}| {elapsed}{postfix}"

# In a checkpoint, the names of the four states of a `Progress`.
_PREFIXES = "now ", "shadow ", "good ", "guide "


class Outcome(NamedTuple):
    """The states at the problem's times, or after a `failure` the last good one."""

    snapshots: Sequence[Snapshot]
    failure: str | None = None


class Evolution:
    """The passes for one `problem`. The `callback` sees steps in the order of their times."""

    def __init__(self, problem: Problem, callback: Callable[[Snapshot], object] | None) -> None:
        self._problem, self._callback = problem, callback
        self._rtol, self._roughness = problem.arithmetic.target.rtol, 0.0
        self._outputs: list[Snapshot] = []
        #: The steps that the callback has not seen, since their errors may be too large.
        self._waiting: list[Snapshot] = []
        self._stepper: Stepper | None = None
        self._runs_away = False
        first, pace = (
            Snapshot(0.0, problem.initial),
            Pace(max(_FIRST_SHARE * self._rtol, _LEAST_TOLERANCE)),
        )
        self._progress = Progress(pace, first, first.state, first, first)

    def run(self, checkpoint: Checkpoint | None, progbar: bool) -> Outcome:
        """Step until the last time, from the `checkpoint` if it has a step."""
        times = self._problem.times
        try:
            self._measure_roughness()
        except Stopped as reason:
            return self._failed(str(reason))
        if checkpoint:
            self._resume(checkpoint)
        with progress_bar(progbar, times[-1], _BAR_FORMAT) as bar:
            while len(self._outputs) < len(times):
                output, before = times[len(self._outputs)], self._progress.now.time
                try:
                    self._step(output)
                    if self._review_error(output):
                        self._restart()
                        continue
                except Collapse as collapse:
                    return self._failed(self._cause_of_collapse(*collapse.args))
                except Stopped as reason:
                    return self._failed(str(reason))
                self._hand_out(output, checkpoint)
                if bar is not None:
                    time, state, *_ = self._progress.now
                    entries = total_params(state.patches)
                    size = f"{len(state.patches):,} patches, {entries:,} entries"
                    bar.set_postfix_str(f"step {time - before:.2g}, {size}", refresh=False)
                    bar.update(time - bar.n)
        return Outcome(self._outputs)

    def _measure_roughness(self) -> None:
        """Loosen the tolerance to the noise of the initial state, and stop if it is rougher."""
        self._roughness = roughness(self._problem)
        if self._roughness > max(self._rtol, _NOISE_EXCESS * self._problem.initial_error):
            raise Stopped(
                f"{min(self._roughness, 1):.1g} of the initial state oscillates too fast for any "
                "step. It has a jump or a kink, or does not fit the boundaries. Smooth it, widen "
                "the domain, or loosen rtol beyond that."
            )
        self._rtol = max(self._rtol, self._roughness)

    def _resume(self, checkpoint: Checkpoint) -> None:
        grid, times = self._problem.arithmetic.grid, self._problem.times
        for number in range(len(times)):
            if not (arrays := checkpoint.load_note(f"state-{number}")):
                break
            self._outputs.append(_unpacked("", arrays, grid))
        progress, missing = _load_progress(checkpoint, grid), times[len(self._outputs) :]
        if progress and missing and progress.now.time < missing[0]:
            self._progress = progress

    def _step(self, output: float) -> None:
        before = self._progress
        least = least_error(before.pace.tolerance, before.pace.steps)
        if self._stepper is None or self._stepper.least != least:
            self._stepper = Stepper(self._problem, least, self._roughness)
        pace, now, *_ = self._progress = self._stepper.step(before, output)
        grows = now.state.sizes.logs[RMS] > before.now.state.sizes.logs[RMS]
        self._runs_away = grows and _RUNAWAY * pace.length < pace.longest

    def _review_error(self, output: float) -> bool:
        """Act on the error of the latest step, and return whether a new pass is needed.

        Near a blow-up it gives up the shadow. It raises `Stopped` if no pass could do better.
        """
        problem, (pace, now, shadow, _, guide) = self._problem, self._progress
        is_lost = now.error > _LOST
        if is_lost and shadow:
            error = problem.arithmetic.distance(shadow, now.state)
            reference = guide.state if now.time < guide.time else now.state
            is_lost = damped_size(problem, error, reference, output - now.time) > _LOST
        if now.time < output and is_lost and self._runs_away:
            self._progress = self._progress._replace(now=now._replace(error=math.inf), shadow=None)
            return False
        if now.error <= self._rtol or (now.time < output and not is_lost):
            return False
        if pace.tolerance > _LEAST_TOLERANCE:
            return True
        if is_lost or now.error > math.sqrt(self._rtol):
            raise Stopped(
                f"the error has grown to {min(now.error, 1):.1g} of the state, although the steps "
                "are as accurate as rounding allows. The equation is chaotic or unstable, or the "
                "state has decayed below the errors of its slower modes. Ask for earlier times."
            )
        return False

    def _restart(self) -> None:
        """Begin a new pass, for an error that goes on growing as the square of the time."""
        problem, (pace, now, _, good, _) = self._problem, self._progress
        factor = _MARGIN * now.error / self._rtol * (problem.times[-1] / now.time) ** 2
        tolerance = max(pace.tolerance / min(factor, _MAX_TIGHTENING), _LEAST_TOLERANCE)
        _log.debug("the error is %.2g, so a new pass begins at %.2g", now.error, tolerance)
        first = Snapshot(0.0, problem.initial)
        pace = Pace(tolerance, shown=pace.shown)
        self._progress = Progress(pace, first, first.state, good, first)
        self._stepper = None
        self._waiting.clear()

    def _hand_out(self, output: float, checkpoint: Checkpoint | None) -> None:
        """Give the latest step to the callback, the results and the checkpoint."""
        pace, now = self._progress.pace, self._progress.now
        if self._callback and now.time > pace.shown:
            self._waiting.append(now)
            if now.time == output or now.error <= self._rtol:
                self._show_waiting(math.inf)
                self._progress = self._progress._replace(pace=pace._replace(shown=now.time))
        if now.time == output:
            if checkpoint:
                checkpoint.store_note(f"state-{len(self._outputs)}", _packed("", now))
            self._outputs.append(now)
        if checkpoint:
            _store_progress(checkpoint, self._progress)

    def _show_waiting(self, until: float) -> None:
        for snapshot in self._waiting:
            if self._callback and snapshot.time <= until:
                self._callback(snapshot)
        self._waiting.clear()

    def _cause_of_collapse(self, length: float) -> str:
        if self._runs_away and self._progress.now.error > math.sqrt(self._rtol):
            return f"the solution blows up, and the step is {length:.1g}. Ask for earlier times."
        return (
            f"the step has collapsed to {length:.1g}. The solution may be singular there, or f may "
            "be stiff or noisy. Move stiff linear terms into A, and give the calls in f the rtol "
            "of its argument."
        )

    def _failed(self, reason: str) -> Outcome:
        reached, good = self._progress.now.time, self._progress.good
        self._show_waiting(good.time)
        partial = f"The partial result is the state at t = {good.time:.10g}."
        return Outcome([good], f"at t = {reached:.10g}, {reason} {partial}")


def _store_progress(checkpoint: Checkpoint, progress: Progress) -> None:
    """Replace the record of the last step."""
    pace, now, shadow, good, guide = progress
    arrays = {"pace": np.array(pace)}
    snapshots = now, now._replace(state=shadow or now.state), good, guide
    for prefix, snapshot in zip(_PREFIXES, snapshots, strict=True):
        arrays |= _packed(prefix, snapshot)
    checkpoint.store_note("step", arrays)


def _load_progress(checkpoint: Checkpoint, grid: DigitGrid) -> Progress | None:
    """None if it is missing or damaged."""
    if not (arrays := checkpoint.load_note("step")):
        return None
    now, shadow, good, guide = (_unpacked(prefix, arrays, grid) for prefix in _PREFIXES)
    known = shadow.state if now.error < math.inf else None
    return Progress(Pace(*arrays["pace"].tolist()), now, known, good, guide)


def _packed(prefix: str, snapshot: Snapshot) -> dict[str, np.ndarray]:
    time, state, error, gain = snapshot
    arrays = pack(state.grid, state.patches)
    arrays |= {"cores": arrays["cores"].astype(state.dtype), "facts": np.array([time, error, gain])}
    return {f"state {prefix}{name}": array for name, array in arrays.items()}


def _unpacked(prefix: str, arrays: Arrays, grid: DigitGrid) -> Snapshot:
    named = {name: arrays[f"state {prefix}{name}"] for name in (*ARRAY_NAMES, "facts")}
    time, error, gain = named["facts"].tolist()
    return Snapshot(time, PatchedTT(grid, unpack(grid, named), named["cores"].dtype), error, gain)
