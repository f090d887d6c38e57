"""Whether an element-wise function can make narrow features of its own, wherever its operands are.

The searches for summits and level sets serve functions that compare or cut off their
arguments. The record of a function's steps (`_sampling/tape.py`) may rule that out. For
``exp(F)`` it depends on how large F gets, perhaps only on a peak that no random point meets. So the
function is tried along some lines through a box that holds all values of its operands.
"""

import numpy as np

from ..._linalg.norms import LARGEST
from ..._sampling.tape import Tape
from .probe import Probe

_BOX_SIZE = 3  # Times each operand's largest modulus, which is known only roughly.
_LINES = 16
_POINTS_PER_LINE = 128
# Differences of a high order show what no switch does, such as a conversion to integers.
_ORDER = 12
_SMOOTH = 1e-6  # On each line they stay below this share of the largest modulus.


def is_gentle(probe: Probe) -> bool:
    """Whether the `probe`'s function is abrupt nowhere, and so has only its operands' features."""
    return _are_harmless(probe.typical_steps) and _is_gentle_in_box(probe)


def _are_harmless(steps: Tape) -> bool:
    """Whether all steps are known, and none was abrupt at the points that it has seen."""
    return steps.is_complete and all((abs(s.values) <= s.harmless).all() for s in steps.switches)


def _is_gentle_in_box(probe: Probe) -> bool:
    rng, arguments = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for operand in probe.operands:
            real, imaginary = rng.uniform(-1, 1, (2, 2, _LINES))
            starts, stops = real + 1j * imaginary if operand.dtype.kind == "c" else real
            size = _BOX_SIZE * np.exp(operand.sizes.logs[LARGEST])
            arguments.append(size * np.linspace(starts, stops, _POINTS_PER_LINE, axis=1).ravel())
        results, steps = probe.call(arguments)
        lines = results.reshape(_LINES, _POINTS_PER_LINE)
        roughness = abs(np.diff(lines, _ORDER)).max(axis=1)
        is_smooth = (roughness <= _SMOOTH * abs(lines).max(axis=1)).all()
        return bool(is_smooth and np.isfinite(lines).all() and _are_harmless(steps))
