"""Values that are too small for double precision.

A train holds values of any size, but an element-wise function gets and returns them as floats. The
smallest floats are evenly spaced, and refinement would take their steps for features. So an operand
or a result that stays below a `least` modulus counts as zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..exact import in_numpy
from .features import Features
from .probe import Probe


def is_faint(operand: PatchedTT, least: float) -> bool:
    """Whether it is not zero, but stays below the `least` modulus. Singles are read as doubles."""
    if not operand.patches or np.finfo(operand.dtype).bits < 64:
        return False
    plain = in_numpy(operand)
    patches, exponent = factor_out_scale(plain.grid, plain.patches)
    if exponent >= 0:
        return False
    probe = Probe(abs, [with_patches(plain, patches)])
    if np.ldexp(largest := probe.typical_results.max(), exponent) >= least:
        return False
    largest = max(largest, abs(probe.arguments(probe.peaks)[0]).max())
    return bool(largest and np.ldexp(largest, exponent) < least)


def underflows(probe: Probe, features: Features, least: float) -> bool:
    """Whether samples of the result stay below the `least` modulus, and are not exactly zero."""
    if not abs(probe.typical_results).max() < least:
        return False
    if not (probe.typical_results.any() or probe.typical_steps.has_underflow):
        return False
    codes = np.hstack([probe.random_points, probe.peaks, features.codes])
    results, steps = probe.call(probe.arguments(codes))
    return bool(abs(results).max() < least and (results.any() or steps.has_underflow))


def flushed_to_zero(fn: Callable[..., Any], least: float) -> Callable[..., Any]:
    """The function with 0 for its values below the `least` modulus."""

    def flushed(*values: Any) -> Any:
        result = fn(*values)
        result = np.asarray(result) if isinstance(result, list | tuple) else result
        return result * (abs(result) >= least)

    return flushed
