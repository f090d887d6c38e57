"""The error of a transform at single frequencies, from the exact sums that define it.

One such sum costs as much as evaluating every patch at one point, since a plane wave has bond 1.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.norms import Norms
from ..._budget.truncation import PointwiseTruncation
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.codes import Codes, coding_of
from ..._grid.digit_grid import Digit, DigitGrid
from ..._linalg.backend import frobenius_norm
from ..._linalg.norms import MEAN_SLACK
from ..._patches.patch import Patch, gross_norm, worth_threads
from ..._patches.patched_tt import PatchedTT
from ..._patches.scale import factor_out_scale
from ..._patches.values import patch_values_at
from ..._sampling.oracle import in_double
from ..._sampling.points import uniform_points
from ..._search.ascent import fresh_points
from ..._tt.evaluate import evaluate
from ..._tt.index_sets import train_pivots
from ..._util.threads import cached_property, parallel_map
from .operator import bits_of

_POINTS, _CLIMBERS = 512, 8
_SHARED_POINTS = 64  # So many are worth threads.
# The points find most of the worst error, and their mean is only an estimate.
_MARGINS = 1.5, 2.0
# Random points would miss a narrow feature in the other variables, if these had more points.
_MOST_OTHER_POINTS = 64


class Found(NamedTuple):
    """The larger of the largest and the mean error, as an rtol."""

    error: float
    #: Without what the rounding of the largest value explains.
    above_rounding: float
    #: A lower estimate of the error in the Frobenius norm, which sees what is spread widely.
    in_norm: float = 0.0


class Outlook(NamedTuple):
    """How little of the tolerance an error may take before the transform could lift it above."""

    #: The transform's largest modulus over its norm, and over the most that the source could give.
    in_norm: float
    at_points: float
    #: Whether random points see all of the variables that are not transformed.
    sees_all: bool


class ExactTransform:
    """The transform of some contents over some variables, at any points."""

    def __init__(self, source: PatchedTT, names: Sequence[str], inverse: bool) -> None:
        self._grid, self._names, self._inverse = source.grid, names, inverse
        patches, self._exponent = factor_out_scale(source.grid, source.patches)
        self._patches = [Patch(projector, in_double(cores)) for projector, cores in patches]
        self._count = math.prod(source.grid.variables[name].length for name in names)

    @cached_property
    def concentration(self) -> float:
        """At most the transform's largest modulus over its norm, by a quick look."""
        codes = _at_all_scales(self._grid, self._names, np.random.default_rng(0))[0]
        lowest = np.hstack([0 * codes[:, :1], codes[:, : _POINTS // 4]])
        norm = gross_norm(self._patches) / sqrt_count(self._count)
        return max(
            abs(self._means(lowest)).max() / (norm or 1.0),
            1 / sqrt_count(math.prod(self._grid.shape)),
        )

    def outlook(self) -> Outlook:
        if not self._patches:
            return Outlook(1.0, 1.0, False)
        codes = _at_all_scales(self._grid, self._names, np.random.default_rng(0))[0]
        points, truncation = math.prod(self._grid.shape), PointwiseTruncation()
        norm = gross_norm(self._patches) / sqrt_count(self._count)
        largest = _climbed(self._grid, codes, lambda own: abs(self._means(own)))[0]
        largest = max(largest, norm / sqrt_count(points))
        height = max(truncation.size_of(self._grid, patch).largest for patch in self._patches)
        few = points // self._count <= _MOST_OTHER_POINTS
        return Outlook(largest / (norm or 1.0), largest / (height or 1.0), few)

    def error_of(self, result: PatchedTT, *, thorough: bool = True) -> Found:
        """Unless it is `thorough`, this finds only errors that are spread over many frequencies."""
        if not self._patches or not result.patches:
            return Found(0.0, 0.0)
        rng, grid, truncation = np.random.default_rng(0), result.grid, PointwiseTruncation()
        spread, density = _at_all_scales(grid, self._names, rng)
        own, power = factor_out_scale(grid, result.patches)
        own = [Patch(projector, in_double(cores)) for projector, cores in own]
        features = (_on_features(grid, patch, _POINTS // len(own) + 1, rng) for patch in own)
        factor = 2.0 ** (
            self._exponent - power + (0 if self._inverse else self._count.bit_length() - 1)
        )

        def errors_at(points: Codes) -> NDArray[Any]:
            values = patch_values_at(grid, own, result.tree, points, np.zeros(1, complex))
            return abs(values - factor * self._means(points))

        if thorough:
            worst, errors = _climbed(grid, np.hstack([spread, *features]), errors_at)
        else:
            worst = float((errors := errors_at(spread)).max())
        sizes = parallel_map(partial(truncation.size_of, grid), own, worthwhile=worth_threads(own))
        largest, mean, rms = Norms.of_disjoint(sizes)
        typical, peak = np.mean(errors[:_POINTS] / density), _MARGINS[0] * worst / (largest or 1.0)
        # As in any FFT, each value carries a rounding error that follows the largest.
        above = max(typical - np.finfo(result.dtype).eps * largest, 0.0)
        unit = MEAN_SLACK * mean / _MARGINS[1] or 1.0
        spread_out = frobenius_norm(errors[:_POINTS] / np.sqrt(density * _POINTS)) / (rms or 1.0)
        return Found(float(max(peak, typical / unit)), float(max(peak, above / unit)), spread_out)

    def _means(self, codes: Codes) -> NDArray[Any]:
        return _exact(self._grid, self._patches, self._names, codes, self._inverse)


def _climbed(
    grid: DigitGrid, codes: Codes, sizes_at: Callable[[Codes], NDArray[Any]]
) -> tuple[float, NDArray[Any]]:
    """The largest size that a climb from the highest points finds, and the sizes at all points."""
    chain, first = chain_of(grid), sizes_at(codes)
    codes = codes[:, np.argsort(-first)[:_CLIMBERS]]
    for site in [*range(len(chain.dims)), *reversed(range(len(chain.dims) - 1))]:
        table, own = chain.tables[site], chain.indices(codes)[site]
        # Of a large site, only some indices around a point's own are tried.
        tried = (own[:, None] + np.arange(min(chain.dims[site], _CLIMBERS))) % chain.dims[site]
        moves = (codes - table[:, own])[:, :, None] + table[:, tried]
        sizes = sizes_at(moves.reshape(len(codes), -1)).reshape(tried.shape)
        codes = moves[:, np.arange(len(own)), sizes.argmax(axis=1)]
    return float(sizes.max()), first


def _at_all_scales(
    grid: DigitGrid, names: Sequence[str], rng: np.random.Generator
) -> tuple[Codes, NDArray[Any]]:
    """Frequencies that are in every octave, and their density against uniform.

    The transform of a narrow feature is low and wide, and may yet hold most of the mean.
    """
    coding = coding_of(grid)
    density: NDArray[Any] = np.ones(_POINTS)
    codes = uniform_points(chain_of(grid), _POINTS, rng)
    for name in names:
        bits = bits_of(grid, name)
        # So many leading bits all have the sign's value, and the next one has the other.
        chances = np.full(len(bits), 0.7 / len(bits))
        chances[[0, -1]] += 0.15 * (1 + (len(bits) == 1))  # The bulk, and the lowest frequencies.
        run, sign = 1 + rng.choice(len(bits), _POINTS, p=chances), rng.integers(2, size=_POINTS)
        for k, digit in enumerate(bits):
            now = coding.values(codes, digit, np.arange(_POINTS))
            new = np.where(k < run, sign, np.where(k == run, 1 - sign, now)).astype(np.int64)
            codes += coding.origin({digit: 1}) * (new - now)
        octaves = np.minimum(run, len(bits) - 1)
        density = density * 2.0**octaves * chances[run - 1]
    return codes, density


def _on_features(grid: DigitGrid, patch: Patch, count: int, rng: np.random.Generator) -> Codes:
    chain = chain_of(grid, patch.projector)
    pivots = chain.codes(train_pivots(patch.cores))
    values = abs(evaluate(patch.cores, chain.indices(pivots))) if pivots.size else np.zeros(0)
    highest = pivots[:, np.argsort(-values)[: count // 4 + 1]]
    points = np.hstack([highest, fresh_points(chain, patch.cores, count // 2 + 1, rng)])
    return points + chain.coding.origin(patch.projector)


def _exact(
    grid: DigitGrid, patches: Sequence[Patch], names: Sequence[str], codes: Codes, inverse: bool
) -> NDArray[Any]:
    """The transform at some points, as a mean over the variables `names` and not a sum."""
    coding, points = coding_of(grid), np.arange(codes.shape[1])
    # For each digit, the factor of each point and value: a phase, or whether it is the point's own.
    factors: dict[Digit, NDArray[Any]] = {}
    for name, variable in grid.variables.items():
        digits = [(name, k) for k in range(len(variable.radices))]
        values = [coding.values(codes, digit, points) for digit in digits]
        for digit, own in zip(digits, values, strict=True):
            factors[digit] = own[:, None] == np.arange(grid.radix(digit))
        if name in names:
            bits = [k for _, k in bits_of(grid, name)]
            turns: NDArray[Any] = np.zeros(len(points))
            for k, mirror in zip(bits, reversed(bits), strict=True):
                # The turns stay within a half of 0, so that a small angle keeps its digits.
                turns = turns / 2 + (values[mirror] + (turns < 0)) % 2 * np.where(
                    turns < 0, 0.5, -0.5
                )
                phase = np.exp((2j if inverse else -2j) * np.pi * turns)
                factors[name, k] = np.column_stack([np.ones(len(points)), phase]) / 2

    def part_of(patch: Patch) -> tuple[NDArray[np.int64], NDArray[Any]]:
        projector, cores = patch
        weights = math.prod(
            (factors[d][:, v] for d, v in projector.items()), start=np.ones(len(points))
        )
        inside = np.flatnonzero(weights)
        vectors = weights[inside, None]
        for core, held in zip(in_double(cores), chain_of(grid, projector).digits, strict=True):
            site = np.ones((len(inside), 1))
            for digit in held:
                site = (site[:, :, None] * factors[digit][inside, None]).reshape(
                    len(inside), site.shape[1] * grid.radix(digit)
                )
            parts = (vectors @ core.reshape(len(core), -1)).reshape(len(inside), *core.shape[1:])
            vectors = (site[:, None] @ parts)[:, 0]
        return inside, vectors[:, 0]

    total = np.zeros(len(points), complex)
    is_shared = len(points) >= _SHARED_POINTS and worth_threads(patches)
    for inside, part in parallel_map(part_of, patches, worthwhile=is_shared):
        total[inside] += part
    return total
