"""Checks of the options that the entry points share."""

from typing import Any

from ._checks import tolerance, whole_number
from ._grid.grid import Grid
from ._patching.budget import Target
from ._patching.cap import Cap
from ._patching.order import parse_order
from ._patching.refine import SizeLimits

MAX_PARAMS = 10**8
MAX_PATCHES = 10**5
# For operations whose result cannot outgrow their input by much.
_NO_LIMITS = SizeLimits(2**62, 2**62)


def cap(max_bond: Any) -> Cap:
    if isinstance(max_bond, str):
        if max_bond != "auto":
            raise ValueError(f"max_bond must be a number, None or 'auto', got {max_bond!r}")
        return "auto"
    return None if max_bond is None else whole_number(max_bond, "max_bond", 1)


def size_limits(max_params: Any = MAX_PARAMS, max_patches: Any = MAX_PATCHES) -> SizeLimits:
    params = whole_number(max_params, "max_params", 1)
    return SizeLimits(params, whole_number(max_patches, "max_patches", 1))


def target(
    rtol: Any, max_bond: Any = "auto", limits: SizeLimits = _NO_LIMITS, progbar: bool = False
) -> Target:
    return Target(tolerance(rtol, "rtol"), cap(max_bond), limits, progbar=bool(progbar))


def compression_target(grid: Grid, rtol: Any, max_bond: Any, order: Any, progbar: bool) -> Target:
    """The target of a call whose purpose is a small result."""
    steps = None if isinstance(order, str) and order == "auto" else parse_order(order, grid)
    return target(rtol, max_bond, progbar=progbar)._replace(order=steps, compact=True)
