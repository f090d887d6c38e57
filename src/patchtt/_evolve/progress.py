"""All that an evolution needs in order to go on, and its place in a checkpoint."""

import math
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._patches.packing import ARRAY_NAMES, Arrays, pack, unpack
from .._patches.patched_tt import PatchedTT
from .._refine.checkpoint import Checkpoint

_PREFIXES = "now ", "shadow ", "good ", "guide "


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
    #: The most by which the length may grow after the next step.
    growth: float = math.inf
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


def store_snapshot(checkpoint: Checkpoint, name: str, snapshot: Snapshot) -> None:
    """Write a returned state."""
    checkpoint.store_note(name, _packed("", snapshot))


def load_snapshot(checkpoint: Checkpoint, name: str, grid: DigitGrid) -> Snapshot | None:
    """None if it is missing or damaged."""
    arrays = checkpoint.load_note(name)
    return _unpacked("", arrays, grid) if arrays else None


def store_progress(checkpoint: Checkpoint, progress: Progress) -> None:
    """Replace the record of the last step."""
    pace, now, shadow, good, guide = progress
    arrays = {"pace": np.array(pace)}
    snapshots = now, now._replace(state=shadow or now.state), good, guide
    for prefix, snapshot in zip(_PREFIXES, snapshots, strict=True):
        arrays |= _packed(prefix, snapshot)
    checkpoint.store_note("step", arrays)


def load_progress(checkpoint: Checkpoint, grid: DigitGrid) -> Progress | None:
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
