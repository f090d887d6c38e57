"""Multiple importance sampling of the mean of a function, or of a train's error, on one region.

Either may be concentrated on a tiny part of the region. So points come from three densities:

- the uniform one;
- cells of every size, drawn by their leverage in the train (see `_search/leverage.py`);
- cells of every size around some *anchors*, at which the integrand is known to be large.

Each point is weighted by the inverse of the sum of all three, which is the balance heuristic.
`digit_towards_peak` tells from the same points whether the region holds a peak.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._grid.digit_grid import Digit
from .._sampling.points import uniform_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import PointErrors
from .._search.leverage import orthonormal, squared_lengths
from .._tt.cores import Cores, zeros
from .._tt.evaluate import advance
from .._tt.sizes import GOLDEN_RATIO

# The number of new points from each density.
_UNIFORM_POINTS = 256
_LEVERAGE_POINTS = 512
_ANCHOR_POINTS = 256
_ANCHORS = 8  # For each integrand, taken far apart among the cube of this many largest values.
_SLICES = 1024  # The range of a variable is cut into about this many slices.
_PEAK_SLICES = 8  # A peak is confined to this many of them.
_PEAK_SHARE = 0.4  # This share of the tall points must lie in those slices.


class ImportanceSample(NamedTuple):
    """Samples with the weights of a quadrature rule for means over their region."""

    samples: Samples
    weights: NDArray[np.float64]
    #: Those of the samples that were drawn by leverage.
    on_features: Samples

    def mean(self, integrand: NDArray[np.float64]) -> float:
        """The mean of a function that has the values `integrand` at the samples."""
        return float(self.weights @ integrand)


def importance_sample(
    sampler: Sampler,
    cores: Cores | None,
    known: Sequence[PointErrors],
    uniform: Samples,
    rng: np.random.Generator,
) -> ImportanceSample:
    """Sample a region for the means of some integrands, each of which is `known` at some points.

    `cores` is the region's train, if it has one, and `uniform` are earlier uniform samples in it.
    """
    chain, length = sampler.chain, len(sampler.dims)
    known = [integrand for integrand in known if len(integrand.sizes)]
    new = sampler.points(uniform_points(chain, _UNIFORM_POINTS, rng))
    uniform = concatenate_samples([new, uniform])
    if not known and not cores:
        count = len(uniform.values)
        return ImportanceSample(uniform, np.full(count, 1 / count), uniform)

    # Each point starts out uniform, and then has its first `depths` sites replaced.
    count = _LEVERAGE_POINTS + (_ANCHOR_POINTS if known else 0)
    indices = chain.indices(uniform_points(chain, count, rng))
    positions = rng.integers(length) + GOLDEN_RATIO * length * np.arange(count)
    depths = 1 + positions.astype(int) % length
    basis = orthonormal(cores or zeros(chain.dims))
    _draw_by_leverage(basis, indices[:, :_LEVERAGE_POINTS], depths[:_LEVERAGE_POINTS], rng)
    anchors = indices[:, :0]
    if known:
        anchors = np.hstack([part.worst(_ANCHORS**3).far_apart(chain, _ANCHORS) for part in known])
        centres = anchors[:, rng.integers(anchors.shape[1], size=_ANCHOR_POINTS)]
        is_shared = np.arange(length)[:, None] < depths[_LEVERAGE_POINTS:]
        np.copyto(indices[:, _LEVERAGE_POINTS:], centres, where=is_shared)

    samples = concatenate_samples([sampler.points(chain.codes(indices)), uniform])
    density = len(uniform.values) + _density(basis, anchors, chain.indices(samples.codes))
    return ImportanceSample(samples, 1 / density, samples.take(np.arange(_LEVERAGE_POINTS)))


def _draw_by_leverage(
    basis: Cores, indices: Indices, depths: NDArray[np.int64], rng: np.random.Generator
) -> None:
    """Overwrite each point's first sites by a cell that is drawn with its share of the leverage.

    A point starts on a random index of the bond at its depth, and samples the cores leftwards.
    """
    order = np.argsort(-depths, kind="stable")
    vectors: NDArray[Any] = np.zeros((0, basis[-1].shape[2]))
    for site, core in reversed(list(enumerate(basis))):
        left, dim, right = core.shape
        active = order[: int((depths > site).sum())]
        starts = np.eye(right)[rng.integers(right, size=len(active) - len(vectors))]
        options = (np.vstack([vectors, starts]) @ core.reshape(-1, right).T).reshape(-1, left, dim)
        chances = (abs(options) ** 2).sum(axis=1)
        best = (chances / rng.exponential(size=chances.shape)).argmax(axis=1)
        each = np.arange(len(best))
        indices[site, active] = best
        vectors = options[each, :, best] / np.sqrt(chances[each, best])[:, None]


def _density(basis: Cores, anchors: Indices, indices: Indices) -> NDArray[np.float64]:
    """The two densities other than the uniform one, relative to it and times their counts."""
    count = indices.shape[1]
    vectors = np.ones((count, 1), basis[0].dtype)
    in_anchor_cell = np.ones((anchors.shape[1], count), bool)
    total, cells = np.zeros(count), 1.0
    for site, core in enumerate(basis):
        vectors, cells = advance(vectors, core, indices[site]), min(cells * core.shape[1], 1e250)
        in_anchor_cell &= anchors[site][:, None] == indices[site]
        total += cells * _LEVERAGE_POINTS * squared_lengths(vectors) / core.shape[2]
        total += cells * _ANCHOR_POINTS * in_anchor_cell.sum(axis=0) / max(anchors.shape[1], 1)
    return total / len(basis)


def digit_towards_peak(sampler: Sampler, drawn: Samples, mean: float) -> list[Digit]:
    """The coarsest free digit of the variables that confine the tall samples, if any do.

    The samples were `drawn` by leverage, on a region where the function has this `mean` modulus.
    If the tall ones crowd into a narrow range of some variable, the region holds a peak.
    """
    tall = drawn.take(abs(drawn.values) > math.sqrt(sampler.scale) * math.sqrt(mean))
    chain, radix = sampler.chain, sampler.chain.grid.radix
    free = sorted(digit for digits in chain.digits for digit in digits if radix(digit) > 1)
    candidates = []
    for name in chain.grid.names:
        digits = [digit for digit in free if digit[0] == name]
        slices = np.cumprod([float(radix(digit)) for digit in digits[: _SLICES.bit_length()]])
        if not digits or slices[-1] < _PEAK_SLICES**2:
            continue
        leading = digits[: 1 + int((slices < _SLICES).sum())]
        slice_numbers, _ = chain.coding.separate_digits(tall.codes, leading)
        counts = np.sort(np.unique(slice_numbers, return_counts=True)[1])
        # The first point in a slice shows nothing, since a ridge has some in every slice.
        crowd = (counts[-_PEAK_SLICES:] - 1).sum()
        if crowd >= max(_PEAK_SHARE * len(slice_numbers), _PEAK_SLICES):
            candidates.append(digits[0])
    return sorted(candidates, key=lambda digit: digit[1])[:1]
