"""Results that are one number, at any scale."""

import math
from collections.abc import Sequence
from typing import Any

import autoray as ar
import numpy as np

from .._budget.problem import estimate_pointwise
from .._grid.chain import sqrt_count
from .._linalg.backend import Array, cast, concatenate, detached, known_values
from .._linalg.norms import NormArray
from .._patches.patch import Patch, any_tracked, total_norm
from .._patches.patched_tt import PatchedTT, with_patches
from .._patches.scale import as_number, factor_out_scale
from .._tt.cores import scaled
from .._tt.rounding import squared_norm, stable_norm
from .._tt.scale import times_power_of_two


def norm(source: PatchedTT) -> Any:
    """A float with numpy; otherwise an array that carries gradients."""
    value, exponent = _norm_and_exponent(source)
    value = np.float64(value) if source.backend == "numpy" else value
    if source.shown_backend == "numpy":
        return float(as_number(value, exponent, np.dtype(float), "the norm"))
    return source.shown(as_number(value, exponent, np.finfo(source.dtype).dtype, "the norm"))


def log_norm(source: PatchedTT) -> Any:
    value, exponent = _norm_and_exponent(source)
    if source.backend == "numpy":
        own = math.log(value) + exponent * math.log(2) if value else -math.inf
        return source.shown(np.finfo(source.dtype).dtype.type(own)) if source.host else own
    return cast(ar.do("log", value) + exponent * math.log(2), np.finfo(source.dtype).dtype)


def normalize(source: PatchedTT) -> PatchedTT:
    value = _norm_and_exponent(source)[0]
    known = value if source.backend == "numpy" else known_values(value)
    if known is not None and not known:
        raise ZeroDivisionError("a collection of zeros cannot be normalized")
    patches = factor_out_scale(source.grid, source.patches)[0]
    patches = [Patch(projector, scaled(cores, 1 / value)) for projector, cores in patches]
    return with_patches(source, [Patch(p, times_power_of_two(cores, 0)) for p, cores in patches])


def _norm_and_exponent(source: PatchedTT) -> tuple[Any, int]:
    patches, exponent = factor_out_scale(source.grid, source.patches)
    if source.backend == "numpy":
        return total_norm(patches), exponent
    if not patches:
        return source.array(0).real, 0
    norms = concatenate([stable_norm(patch.cores).reshape(1) for patch in patches], 0)
    largest = norms.max() + (norms.max() == 0)
    value = ((norms / largest) ** 2).sum() ** 0.5 * largest
    if not any_tracked(patches):
        return value, exponent
    # The square has a good gradient even where terms cancel, though its own value is then noise.
    unit, slope = value + (value == 0), 0
    for square, logarithm in (squared_norm(patch.cores) for patch in patches):
        slope = slope + (square - detached(square)) * ar.do(
            "exp", 2 * logarithm - ar.do("log", unit)
        )
    return value + slope * (value > 0) / 2, exponent


def sum_of_numbers(terms: Sequence[tuple[Array, int]], like: PatchedTT, what: str) -> Any:
    """Each term comes with the exponent of a power of two that it has to be multiplied by."""
    top = max((exponent for _, exponent in terms), default=0)
    parts = [
        value * 2.0 ** (exponent - top) if exponent < top else value for value, exponent in terms
    ]
    return like.shown(
        as_number(sum(parts[1:], parts[0]), top, like.dtype, what) if parts else like.array(0)[()]
    )


def norms_on_grid(source: PatchedTT) -> NormArray:
    """The largest modulus that a quick search finds, a rough mean, and the root mean square."""
    rms = total_norm(source.patches) / sqrt_count(math.prod(source.grid.shape))
    sizes = estimate_pointwise(source.grid, source.patches)
    return np.array([max(sizes.largest, rms), min(sizes.mean, rms), rms])
