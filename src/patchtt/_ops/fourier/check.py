"""The error of a transform at single frequencies, from the exact sums that define it.

The mean error is estimated by importance sampling, with frequencies from every octave: the
transform of a narrow feature is low and wide, and may yet hold most of the mean. The largest error
is sought by coordinate ascent from these frequencies, and from the features of the result.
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
from ..._linalg.norms import MEAN_MARGIN, MEAN_SLACK
from ..._patches.patch import Patch, gross_norm, worth_threads
from ..._patches.patched_tt import PatchedTT
from ..._patches.scale import factor_out_scale
from ..._patches.values import patch_values_at
from ..._sampling.oracle import in_double
from ..._sampling.points import uniform_points
from ..._search.walks import fresh_points
from ..._tt.evaluate import evaluate
from ..._tt.index_sets import train_pivots
from ..._util.threads import cached_property, parallel_map
from .operator import bits_of
from .sampling import overlaps_with_products

_POINTS = 512  # The random frequencies of one check.
_CLIMBERS = 8  # The points that an ascent moves, and the indices that each tries on a site.
_MIN_THREAD_POINTS = 64  # Sums at fewer points are not worth threads.
_LARGEST_MARGIN = 1.5  # The search finds only most of the largest error.
_MAX_OTHER_POINTS = 64  # Among more, random points would miss a feature in the other variables.


class MeasuredError(NamedTuple):
    """The errors of a transform, each as an rtol."""

    #: The worse of the largest and the mean error.
    pointwise: float
    #: The same, without what the rounding of the largest value explains.
    above_rounding: float
    #: A lower estimate of the error in the Frobenius norm, which sees what is spread widely.
    in_norm: float


class ExactTransform:
    """The transform of a `source` over the variables `names`, at any points."""

    def __init__(self, source: PatchedTT, names: Sequence[str], inverse: bool) -> None:
        self.source, self.names, self._inverse = source, names, inverse
        #: The source is these patches times 2**exponent. All sizes below are theirs.
        self.patches, self.exponent = _scaled_in_double(source)
        self._terms = math.prod(source.grid.variables[name].length for name in names)
        self._points = math.prod(source.grid.shape)
        #: Whether random points meet all values of the variables that are not transformed.
        self.sees_other_variables = self._points // self._terms <= _MAX_OTHER_POINTS

    @cached_property
    def norm(self) -> float:
        """The Frobenius norm of the function."""
        return gross_norm(self.patches)

    @cached_property
    def peak_over_norm(self) -> float:
        """A quick lower bound on the transform's largest modulus over its Frobenius norm."""
        codes, _ = _points_in_all_octaves(self.source.grid, self.names, np.random.default_rng(0))
        origin = np.zeros_like(codes[:, :1])
        peak = abs(self._coefficients(np.hstack([origin, codes[:, : _POINTS // 4]]))).max()
        norm = self.norm / sqrt_count(self._terms)
        return max(peak / (norm or 1.0), 1 / sqrt_count(self._points))

    def peak_ratios(self) -> tuple[float, float]:
        """The largest coefficient that an ascent finds, over the coefficients' norm and max |f|.

        A transform can magnify a relative error of f in one of these norms by the inverse ratio.
        """
        if not self.patches:
            return 1.0, 1.0
        grid = self.source.grid
        codes, _ = _points_in_all_octaves(grid, self.names, np.random.default_rng(0))
        peak, _ = _ascend(grid, codes, lambda points: abs(self._coefficients(points)))
        norm = self.norm / sqrt_count(self._terms)
        peak = max(peak, norm / sqrt_count(self._points))
        largest = _pointwise_norms(grid, self.patches).largest
        return peak / (norm or 1.0), peak / (largest or 1.0)

    def error_of(self, result: PatchedTT, *, search: bool = True) -> MeasuredError:
        """The errors of a `result`. Without a `search`, only those that are spread widely show."""
        if not self.patches or not result.patches:
            return MeasuredError(0.0, 0.0, 0.0)
        grid, rng = result.grid, np.random.default_rng(0)
        patches, exponent = _scaled_in_double(result)
        term_bits = 0 if self._inverse else self._terms.bit_length() - 1
        factor = 2.0 ** (self.exponent - exponent + term_bits)

        def errors_at(points: Codes) -> NDArray[Any]:
            values = patch_values_at(grid, patches, result.tree, points, np.zeros(1, complex))
            return abs(values - factor * self._coefficients(points))

        codes, density = _points_in_all_octaves(grid, self.names, rng)
        if search:
            count = _POINTS // len(patches) + 1
            features = [_points_on_features(grid, patch, count, rng) for patch in patches]
            worst, errors = _ascend(grid, np.hstack([codes, *features]), errors_at)
            errors = errors[:_POINTS]
        else:
            errors = errors_at(codes)
            worst = float(errors.max())
        size = _pointwise_norms(grid, patches)
        largest = _LARGEST_MARGIN * worst / (size.largest or 1.0)
        mean = float(np.mean(errors / density))
        # As in any FFT, each value carries a rounding error that follows the largest.
        rounding = float(np.finfo(result.dtype).eps) * size.largest
        unit = MEAN_SLACK * size.mean * MEAN_MARGIN or 1.0
        rms = frobenius_norm(errors / np.sqrt(density * _POINTS)) / (size.l2 or 1.0)
        return MeasuredError(max(largest, mean / unit), max(largest, (mean - rounding) / unit), rms)

    def _coefficients(self, codes: Codes) -> NDArray[Any]:
        """The transform at some points, as a mean over the transformed variables and not a sum."""
        grid = self.source.grid
        factors = _plane_waves(grid, self.names, codes, self._inverse)
        overlaps = partial(overlaps_with_products, grid, factors=factors)
        is_large = codes.shape[1] >= _MIN_THREAD_POINTS and worth_threads(self.patches)
        total = np.zeros(codes.shape[1], complex)
        for inside, part in parallel_map(overlaps, self.patches, worthwhile=is_large):
            total[inside] += part[0]
        return total


def _scaled_in_double(source: PatchedTT) -> tuple[list[Patch], int]:
    """`factor_out_scale`, with numpy cores in double precision."""
    patches, exponent = factor_out_scale(source.grid, source.patches)
    return [Patch(projector, in_double(cores)) for projector, cores in patches], exponent


def _pointwise_norms(grid: DigitGrid, patches: Sequence[Patch]) -> Norms:
    size_of = partial(PointwiseTruncation().size_of, grid)
    return Norms.of_disjoint(parallel_map(size_of, patches, worthwhile=worth_threads(patches)))


def _points_in_all_octaves(
    grid: DigitGrid, names: Sequence[str], rng: np.random.Generator
) -> tuple[Codes, NDArray[Any]]:
    """Points whose frequencies `names` are about log-uniform, and their density against uniform."""
    coding = coding_of(grid)
    density: NDArray[Any] = np.ones(_POINTS)
    codes = uniform_points(chain_of(grid), _POINTS, rng)
    for name in names:
        bits = bits_of(grid, name)
        chances = np.full(len(bits), 0.7 / len(bits))
        chances[0] += 0.15  # The highest octave, which has half of all frequencies.
        chances[-1] += 0.15  # The frequencies 0 and -1.
        # An octave is the number of leading bits that equal the sign bit. The next bit differs.
        octave = 1 + rng.choice(len(bits), _POINTS, p=chances)
        sign = rng.integers(2, size=_POINTS)
        for k, digit in enumerate(bits):
            old = coding.values(codes, digit, np.arange(_POINTS))
            new = np.where(k < octave, sign, np.where(k == octave, 1 - sign, old)).astype(np.int64)
            codes += coding.origin({digit: 1}) * (new - old)
        density = density * 2.0 ** np.minimum(octave, len(bits) - 1) * chances[octave - 1]
    return codes, density


def _points_on_features(
    grid: DigitGrid, patch: Patch, count: int, rng: np.random.Generator
) -> Codes:
    """Up to about `count` points of a patch: its largest pivots, and walks along its cores."""
    chain = chain_of(grid, patch.projector)
    pivots = chain.codes(train_pivots(patch.cores))
    values = abs(evaluate(patch.cores, chain.indices(pivots))) if pivots.size else np.zeros(0)
    highest = pivots[:, np.argsort(-values)[: count // 4 + 1]]
    points = np.hstack([highest, fresh_points(chain, patch.cores, count + 1, rng)])
    return points + chain.coding.origin(patch.projector)


def _ascend(
    grid: DigitGrid, codes: Codes, objective: Callable[[Codes], NDArray[Any]]
) -> tuple[float, NDArray[Any]]:
    """Coordinate ascent from the best of the `codes`, in one sweep to the right and back.

    Returns the largest value of the `objective` that it reaches, and the values at the `codes`.
    """
    chain, initial = chain_of(grid), objective(codes)
    codes = codes[:, np.argsort(-initial)[:_CLIMBERS]]
    for site in [*range(len(chain.dims)), *reversed(range(len(chain.dims) - 1))]:
        table, current = chain.tables[site], chain.indices(codes)[site]
        # Of a large site, only the indices that follow the current one are tried.
        tried = (current[:, None] + np.arange(min(chain.dims[site], _CLIMBERS))) % chain.dims[site]
        moves = (codes - table[:, current])[:, :, None] + table[:, tried]
        values = objective(moves.reshape(len(codes), -1)).reshape(tried.shape)
        codes = moves[:, np.arange(len(current)), values.argmax(axis=1)]
    return float(values.max()), initial


def _plane_waves(
    grid: DigitGrid, names: Sequence[str], codes: Codes, inverse: bool
) -> dict[Digit, NDArray[Any]]:
    """The rows `codes` of the mean transform, as a factor (value, point) for each digit.

    Bit k of a transformed variable contributes exp(-2 pi i m_k t_k) / 2, with t_k = q / 2^(k + 1).
    Any other digit has to equal that of the point.
    """
    coding, points = coding_of(grid), np.arange(codes.shape[1])
    values = {digit: coding.values(codes, digit, points) for digit in coding.places}
    factors = {digit: np.arange(grid.radix(digit))[:, None] == values[digit] for digit in values}
    for name in names:
        bits = bits_of(grid, name)
        turns: NDArray[Any] = np.zeros(len(points))
        for bit, mirror in zip(bits, reversed(bits), strict=True):
            # t_k stays within 1/2 of zero, modulo 1, so that a small angle keeps its digits.
            is_negative = turns < 0
            turns = turns / 2 + (values[mirror] != is_negative) * np.where(is_negative, 0.5, -0.5)
            phase = np.exp((2j if inverse else -2j) * np.pi * turns)
            factors[bit] = np.array([np.ones(len(points)), phase]) / 2
    return factors
