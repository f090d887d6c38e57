"""The error of an iterate, from the sweeps that led to it, and whether more will help.

On a fine grid a residual says little about the error. The estimate is therefore the change that
sweeps still make, in bases with directions to spare. Each rounds anew, so it covers that too.
"""

import math

import numpy as np

from .frames import Aim, Norms, Seen
from .precise import UNITS, Dense
from .problem import TINY

#: What one bond may discard of the goal.
CUT = 0.1
# What an iterative solve may leave of the goal, or of the last change while that is large.
_OF_GOAL, _OF_CHANGE = 0.5, 1e-3
# A looser goal leaves bases so poor that the sweeps wander.
_LOOSEST = 3e-3
# No sweep is trusted to gain more than this, and none is taken to gain less than this.
_FASTEST, _SLOWEST, _MARGIN = 0.03, 0.8, 1.5
# In units of the goal: an error that the next sweep will not mend, and one that it should.
_FAR, _NEAR = 300, 30
# The sweeps have stalled if so many together gain less than this.
_PATIENCE, _GAIN = 4, 2
# Continuity across faces can lock bases that lack a scale. Each sweep then makes only a small part
# of the change that is due. That may happen from this condition number on, and shows at this rate.
_STIFF, _LOCKED_RATE = 1e5, 0.35
_MARGIN_IF_FREE, _MARGIN_IF_LOCKED, _FREE_SWEEPS = 2.5, 15, 3

FIRST_AIM = Aim(Norms(TINY, TINY), math.inf, Norms(0.0, 0.0))


def aim_for(goal: Dense, size: Norms, change: Dense) -> Aim:
    goal = goal * min(_LOOSEST * size.frobenius / goal[0] or 1.0, 1.0)
    cut = Norms(*(CUT * goal))
    if (change > _FAR * goal).any():
        return Aim(cut, math.inf, Norms(*np.maximum(cut, _OF_CHANGE * change)))
    return Aim(cut, _OF_GOAL * goal[0], cut)


class Progress:
    """Of the sweeps since one start."""

    def __init__(self, *, has_many_scales: bool, has_stalled: bool) -> None:
        self._has_many_scales, self.may_lock = has_many_scales, False
        # The rich bases after a stall hold every scale for the first few sweeps.
        self._free_sweeps = _FREE_SWEEPS * has_stalled
        self._changes: list[Dense] = []
        #: The error after each sweep, in units of the goal.
        self.misses: list[float] = []
        self._tightened = 0

    def error(self, seen: Seen, floor: Dense, goal: Dense) -> Dense:
        """What the sweeps to come would still change, and no less than the residual proves."""
        self._changes.append(seen.change)
        self.may_lock = self._has_many_scales and seen.condition > _STIFF
        rate, before = self._rate, self._changes[-2:][0]
        margin = _MARGIN * np.maximum(rate / (1 - rate), 1)
        if self.may_lock:
            is_locked = (rate > _LOCKED_RATE) & (len(self._changes) > self._free_sweeps)
            margin = np.where(is_locked, _MARGIN_IF_LOCKED, _MARGIN_IF_FREE)
        proven = seen.residual / seen.gross, (seen.unsolved * seen.inverse, 0)
        error = floor + np.max([margin * np.maximum(seen.change, rate * before), *proven], axis=0)
        self.misses.append(float((error / goal).max()) if self.misses else math.inf)
        return error

    @property
    def _rate(self) -> Dense:
        """What is left of the change after one sweep, on average over the last two."""
        first, last = self._changes[-3:][0], self._changes[-1]
        return np.sqrt(last / np.maximum(first, TINY)).clip(_FASTEST, _SLOWEST)

    def is_grainy(self, seen: Seen) -> bool:
        """Whether what still changes is rounding of the whole norm, gathered on a few points."""
        grain = 10 * UNITS[0] * seen.size.frobenius * seen.leverage
        earlier = min((own[1] for own in self._changes[-3:-1]), default=math.inf)
        return bool(earlier / 4 < seen.change[1] <= grain)

    def is_locked(self) -> bool:
        return self.may_lock and len(self.misses) > 3 and bool(self._rate[0] > _LOCKED_RATE)

    def has_stalled(self) -> bool:
        if len(self.misses) - self._tightened <= _PATIENCE:
            return False
        return min(self.misses[-_PATIENCE:]) > min(self.misses[:-_PATIENCE]) / _GAIN

    def tightness(self) -> float:
        """Near the goal, what still changes may be only what the sweep before has cut."""
        recent, earlier = self.misses[-2:], self.misses[:-2]
        if not self._tightened and min(earlier, default=math.inf) / _GAIN < min(recent) < _NEAR:
            self._tightened = len(self.misses) - 1
        return CUT if self._tightened else 1.0
