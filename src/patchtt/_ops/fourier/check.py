"""The error of a transform at single frequencies, from the exact sums that define it.

The mean error is estimated by importance sampling, with frequencies from every octave: the
transform of a narrow feature is low and wide, and may yet hold most of the mean. The largest error
is sought by coordinate ascent from these frequencies, and from the features of the result.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.norms import Norms
from ..._budget.truncation import PointwiseTruncation
from ..._grid.chain import Chain, chain_of, sqrt_count
from ..._grid.codes import Codes, coding_of
from ..._grid.digit_grid import Digit, DigitGrid
from ..._linalg.backend import frobenius_norm
from ..._linalg.norms import LARGEST, MEAN_MARGIN, MEAN_SLACK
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
from .sampling import sums_with_products

_POINTS = 512  # The random frequencies of one check.
_CLIMBERS = 8  # The points that an ascent moves, and the indices that each tries in one step.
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
        self.source, self.names, self.inverse = source, names, inverse
        self._terms = math.prod(source.grid.variables[name].length for name in names)
        self._points = math.prod(source.grid.shape)
        #: Whether random points meet all values of the variables that are not transformed.
        self.sees_other_variables = self._points // self._terms <= _MAX_OTHER_POINTS

    @cached_property
    def _scaled(self) -> tuple[list[Patch], int]:
        """This waits until it is needed, since cores that jax traces have no values."""
        return _scaled_in_double(self.source)

    @property
    def patches(self) -> list[Patch]:
        """The source is these patches times 2**`exponent`. All sizes below are theirs."""
        return self._scaled[0]

    @property
    def exponent(self) -> int:
        return self._scaled[1]

    @cached_property
    def norm(self) -> float:
        """The Frobenius norm of the function."""
        return gross_norm(self.patches)

    @cached_property
    def _sample(self) -> tuple[Codes, NDArray[Any], NDArray[Any]]:
        """The random frequencies that all estimates share, their density, and the coefficients."""
        codes, density = _points_in_all_octaves(self.source.grid, tuple(self.names))
        return codes, density, self._coefficients(codes)

    @cached_property
    def _coefficient_norm(self) -> float:
        return self.norm / sqrt_count(self._terms) or 1.0

    @cached_property
    def peak_over_norm(self) -> float:
        """A quick lower bound on the transform's largest modulus over its Frobenius norm."""
        codes, _, coefficients = self._sample
        peak = max(abs(coefficients).max(), abs(self._coefficients(0 * codes[:, :1])[0]))
        return float(max(peak / self._coefficient_norm, 1 / sqrt_count(self._points)))

    def peak_ratios(self, enough: float) -> tuple[float, float]:
        """The largest coefficient that is found, over the coefficients' norm and over max |f|.

        A transform can magnify a relative error of f in one of these norms by the inverse ratio.
        An ascent looks for that coefficient, unless the first ratio is already `enough`.
        """
        if not self.patches:
            return 1.0, 1.0
        grid, (codes, _, coefficients) = self.source.grid, self._sample
        peak = self.peak_over_norm * self._coefficient_norm
        if self.peak_over_norm < enough:
            highest = _ascend(grid, codes, abs(coefficients), lambda q: abs(self._coefficients(q)))
            peak = max(peak, highest)
        largest = math.exp(self.source.sizes.logs[LARGEST] - self.exponent * math.log(2))
        return peak / self._coefficient_norm, peak / (largest or 1.0)

    def tails(self, name: str) -> NDArray[np.float64]:
        """For b = 1, 2, ..., a rough estimate of the transform's norm outside a band of b bits.

        The band is -2^b / 2 <= q < 2^b / 2 in the variable `name`, and the norm is relative.
        """
        grid, (codes, density, coefficients) = self.source.grid, self._sample
        bits = coding_of(grid).table(codes, bits_of(grid, name))
        is_outside = np.logical_or.accumulate(bits != bits[0])[::-1]
        shares = abs(coefficients) / self._coefficient_norm * sqrt_count(self._points)
        return np.sqrt(is_outside @ (shares / np.sqrt(density * _POINTS)) ** 2)

    def error_of(self, result: PatchedTT, *, search_below: float = math.inf) -> MeasuredError:
        """The errors of a `result`.

        Random frequencies show those that are spread widely. A search for the others follows if
        the pointwise error is so far less than `search_below`.
        """
        if not self.patches or not result.patches:
            return MeasuredError(0.0, 0.0, 0.0)
        grid, (codes, density, coefficients) = result.grid, self._sample
        patches, exponent = _scaled_in_double(result)
        term_bits = 0 if self.inverse else self._terms.bit_length() - 1
        factor = 2.0 ** (self.exponent - exponent + term_bits)
        values_at = partial(patch_values_at, grid, patches, result.tree, zero=np.zeros(1, complex))

        def errors_at(points: Codes) -> NDArray[Any]:
            return abs(values_at(points) - factor * self._coefficients(points))

        errors = abs(values_at(codes) - factor * coefficients)
        size = _pointwise_norms(grid, patches)
        largest_unit = (size.largest or 1.0) / _LARGEST_MARGIN
        mean_unit = MEAN_SLACK * size.mean * MEAN_MARGIN or 1.0
        largest = float(errors.max()) / largest_unit
        mean = float(np.mean(errors / density)) / mean_unit
        if max(largest, mean) < search_below:
            count, rng = _POINTS // len(patches) + 1, np.random.default_rng(1)
            features = np.hstack([_points_on_features(grid, p, count, rng) for p in patches])
            starts, known = np.hstack([codes, features]), np.append(errors, errors_at(features))
            largest = _ascend(grid, starts, known, errors_at) / largest_unit
        # As in any FFT, each value carries a rounding error that follows the largest.
        rounding = float(np.finfo(result.dtype).eps) * size.largest / mean_unit
        rms = frobenius_norm(errors / np.sqrt(density * _POINTS)) / (size.l2 or 1.0)
        return MeasuredError(max(largest, mean), max(largest, mean - rounding), rms)

    def _coefficients(self, codes: Codes) -> NDArray[Any]:
        """The transform at some points, as a mean over the transformed variables and not a sum."""
        grid = self.source.grid
        factors = _plane_waves(grid, self.names, codes, self.inverse)
        return sums_with_products(grid, self.patches, factors)


def _scaled_in_double(source: PatchedTT) -> tuple[list[Patch], int]:
    """`factor_out_scale`, with numpy cores in double precision."""
    patches, exponent = factor_out_scale(source.grid, source.patches)
    return [Patch(projector, in_double(cores)) for projector, cores in patches], exponent


def _pointwise_norms(grid: DigitGrid, patches: Sequence[Patch]) -> Norms:
    size_of = partial(PointwiseTruncation().size_of, grid)
    return Norms.of_disjoint(parallel_map(size_of, patches, worthwhile=worth_threads(patches)))


@lru_cache(maxsize=16)
def _points_in_all_octaves(grid: DigitGrid, names: tuple[str, ...]) -> tuple[Codes, NDArray[Any]]:
    """Points whose frequencies `names` are about log-uniform, and their density against uniform."""
    coding, rng = coding_of(grid), np.random.default_rng(0)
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
    grid: DigitGrid, codes: Codes, known: NDArray[Any], objective: Callable[[Codes], NDArray[Any]]
) -> float:
    """The largest value that coordinate ascent reaches, in one sweep to the right and back.

    It starts from the best of the `codes`, at which the `objective` has the `known` values.
    """
    chain = chain_of(grid)
    codes, windows = codes[:, np.argsort(-known)[:_CLIMBERS]], _windows(chain)
    for sites, table in [*windows, *reversed(windows[:-1])]:
        count = table.shape[1]
        current = np.ravel_multi_index(tuple(chain.indices(codes)[sites]), chain.dims[sites])
        # Of a large site, only the indices that follow the current one are tried.
        tried = (current[:, None] + np.arange(min(count, _CLIMBERS))) % count
        moves = (codes - table[:, current])[:, :, None] + table[:, tried]
        values = objective(moves.reshape(len(codes), -1)).reshape(tried.shape)
        codes = moves[:, np.arange(len(current)), values.argmax(axis=1)]
    return float(values.max())


@lru_cache(maxsize=16)
def _windows(chain: Chain) -> list[tuple[slice, Codes]]:
    """The runs of small sites that an ascent changes in one step, with the codes of each."""
    windows, start = [], 0
    for stop in range(1, len(chain.dims) + 1):
        if stop == len(chain.dims) or math.prod(chain.dims[start : stop + 1]) > _CLIMBERS:
            windows.append((slice(start, stop), chain.every(range(start, stop))))
            start = stop
    return windows


def _plane_waves(
    grid: DigitGrid, names: Sequence[str], codes: Codes, inverse: bool
) -> dict[Digit, NDArray[Any]]:
    """The rows `codes` of the mean transform, as a factor (value, point) for each digit.

    Bit k of a transformed variable contributes exp(-2 pi i m_k t_k) / 2, with t_k = q / 2^(k + 1).
    Any other digit has to equal that of the point.
    """
    coding, factors = coding_of(grid), dict[Digit, NDArray[Any]]()
    for name in names:
        bits = bits_of(grid, name)
        from_finest = coding.table(codes, bits[::-1]).astype(float)
        # Modulo 1, t_k is the fraction that the last k + 1 bits of q spell. From 1/2 on, it is
        # written as a negative number by their complements, so that a small angle keeps its digits.
        weights = _fraction_weights(len(bits))
        turns = np.where(
            from_finest, weights @ (from_finest - 1) - weights[:, :1], weights @ from_finest
        )
        waves = np.full((len(bits), 2, codes.shape[1]), 0.5, complex)
        waves[:, 1] *= np.exp((2j if inverse else -2j) * np.pi * turns)
        factors.update(zip(bits, waves, strict=True))
    if others := [digit for digit in coding.places if digit not in factors]:
        for digit, values in zip(others, coding.table(codes, others), strict=True):
            factors[digit] = np.arange(grid.radix(digit))[:, None] == values
    return factors


@lru_cache(maxsize=16)
def _fraction_weights(bits: int) -> NDArray[np.float64]:
    """The weight 2^(j - k - 1) of bit j of q, counted from the finest, in t_k. Rows are the k."""
    return np.tril(0.5 ** (1 + abs(np.subtract.outer(np.arange(bits), np.arange(bits)))))
