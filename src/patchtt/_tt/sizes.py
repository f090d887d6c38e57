"""The largest, the mean and the root-mean-square modulus of a train, by three quick sweeps.

1. A sweep from the right keeps a few suffixes at each bond whose values span those of all, chosen
   by Gram-Schmidt with pivoting. They touch every feature of the train. The sweep also forms the
   Gram matrices of the right parts, and the last of these is the mean square.
2. A beam search from the left keeps the prefixes that are highest on those suffixes.
3. Sequential Monte Carlo over prefixes gives the mean. A prefix survives with a chance in
   proportion to the root mean square behind it (the resampling of Fearnhead and Clifford).

The first two norms are estimates, usually within a factor of 1.5. They serve reports and weights,
and take a small part of the time of any truncation. The sweeps are compiled as a whole, and so hold
the matrices of all sites one after another in flat arrays.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.norms import NormArray, top_k
from .._util.jit import exact_kernel, kernel, subroutine

_MAX_SUFFIXES = 256  # This bounds the time for the largest bonds.
_TINY = 1e-300
_BEAM_WIDTH = 8
_PARTICLES = 32
_GOLDEN = 0.6180339887498949  # Its multiples stand in for random offsets.


def log_sizes(cores: Sequence[NDArray[Any]]) -> tuple[NormArray, NDArray[np.int64]]:
    """The logarithms of a train's three norms, and the multi-index of its highest known point.

    The cores are numpy's, in double precision. A train of zeros has logarithms of -inf.
    """
    shapes, entries = np.array([core.shape for core in cores]), np.concatenate(cores, axis=None)
    # For the bond after each site: the number of its suffixes, and where its matrices start.
    counts, starts = np.ones(len(cores), np.int64), np.zeros(len(cores), np.int64)
    starts[1:] = (shapes[1:, 0] ** 2).cumsum()
    suffixes, grams = (np.ones(starts[-1] + 1, entries.dtype) for _ in range(2))
    bonds = counts, starts, suffixes, grams
    log_scale, log_square = _sweep_from_right(entries, shapes, *bonds)
    top = np.zeros(len(cores), np.int64)
    if log_scale == -math.inf:
        return np.full(3, -np.inf), top
    largest, mean = _sweep_from_left(entries, shapes, *bonds, top)

    log_rms = log_square / 2
    log_largest = max(math.log(largest or 1.0), log_rms)
    # No mean is above the root mean square, or below its square over the largest modulus.
    log_mean = min(max(math.log(mean) if mean else -math.inf, log_square - log_largest), log_rms)
    return np.array([log_largest, log_mean, log_rms]) + log_scale, top


@exact_kernel
def _sweep_from_right(
    entries: NDArray[Any],
    shapes: NDArray[np.int64],
    counts: NDArray[np.int64],
    starts: NDArray[np.int64],
    suffixes: NDArray[Any],
    grams: NDArray[Any],
) -> tuple[float, float]:
    """Step 1, which fills in the `counts`, the `suffixes` and the `grams` of the bonds.

    It changes the gauge of the `entries`, so that each right part has the largest modulus 1 on its
    suffixes. Returns the logarithms of the factor that this takes out, and of the mean square left.
    """
    start, log_scale, log_square = len(entries), 0.0, 0.0
    scales = np.empty(1)
    scales[0] = 1.0
    for site in range(len(shapes) - 1, -1, -1):
        left, dim, right = shapes[site, 0], shapes[site, 1], shapes[site, 2]
        start -= left * dim * right
        tall = _matrix_at(entries, start, left * dim, right)
        wide = tall.reshape((left, dim * right))
        for i in range(left * dim):
            for j in range(right):
                tall[i, j] *= scales[j]
        candidates = np.dot(tall, _matrix_at(suffixes, starts[site], right, counts[site]))
        candidates = candidates.reshape((left, dim * counts[site]))
        scales, largest = _equilibrate_rows(candidates, wide)
        if not largest:
            return -math.inf, -math.inf
        adjoint = np.empty((dim * right, left), entries.dtype)
        for i in range(left):
            for j in range(dim * right):
                adjoint[j, i] = wide[i, j].conjugate()
        weighted = np.dot(tall, _matrix_at(grams, starts[site], right, right))
        gram = np.dot(weighted.reshape((left, dim * right)), adjoint)
        trace = 0.0
        for i in range(left):
            trace += gram[i, i].real
        trace = abs(trace) if trace else 1.0
        log_scale += math.log(largest)
        log_square += math.log(trace / dim)
        if site:
            chosen, first = _spanning_columns(candidates), starts[site - 1]
            counts[site - 1] = len(chosen)
            for i in range(left):
                for j in range(len(chosen)):
                    suffixes[first + i * len(chosen) + j] = candidates[i, chosen[j]]
                for j in range(left):
                    grams[first + i * left + j] = gram[i, j] * (1 / trace)
    return log_scale, log_square


@exact_kernel
def _sweep_from_left(
    entries: NDArray[Any],
    shapes: NDArray[np.int64],
    counts: NDArray[np.int64],
    starts: NDArray[np.int64],
    suffixes: NDArray[Any],
    grams: NDArray[Any],
    top: NDArray[np.int64],
) -> tuple[float, float]:
    """Steps 2 and 3: the largest and the mean modulus. The point of the first goes into `top`."""
    beam = particles = _matrix_at(grams, len(grams) - 1, 1, 1)  # The 1 at the end of the chain.
    choices = np.empty((len(shapes), _BEAM_WIDTH), np.int64)
    start = 0
    for site in range(len(shapes)):
        left, dim, right = shapes[site, 0], shapes[site, 1], shapes[site, 2]
        wide = _matrix_at(entries, start, left, dim * right)
        start += wide.size

        candidates = np.dot(beam, wide).reshape((len(beam) * dim, right))
        values = np.dot(candidates, _matrix_at(suffixes, starts[site], right, counts[site]))
        heights = np.zeros(len(values))
        for i in range(len(values)):
            for j in range(counts[site]):
                heights[i] = max(heights[i], abs(values[i, j]))
        best = top_k(heights, choices.shape[1])
        beam = np.empty((len(best), right), entries.dtype)
        for i in range(len(best)):
            choices[site, i] = best[i]
            for j in range(right):
                beam[i, j] = candidates[best[i], j]

        particles = np.dot(particles, wide).reshape((len(particles) * dim, right))
        images = np.dot(particles, _matrix_at(grams, starts[site], right, right))
        particles = particles[: _resample(particles, images, dim, site * _GOLDEN % 1)]
    prefix, mean = 0, 0.0
    for site in range(len(shapes) - 1, -1, -1):
        prefix, top[site] = divmod(choices[site, prefix], shapes[site, 1])
    for i in range(len(particles)):
        mean += abs(particles[i, 0])
    return abs(beam[0, 0]), mean


@subroutine
def _matrix_at(flat: NDArray[Any], start: int, height: int, width: int) -> NDArray[Any]:
    return flat[start : start + height * width].reshape((height, width))


@exact_kernel
def _equilibrate_rows(
    values: NDArray[Any], core: NDArray[Any]
) -> tuple[NDArray[np.float64], float]:
    """Divide each row of both by the largest modulus in that row of the `values`.

    Returns those moduli relative to the largest of them, and that one.
    """
    scales, largest = np.zeros(len(values)), 0.0
    for i in range(len(values)):
        for j in range(values.shape[1]):
            scales[i] = max(scales[i], abs(values[i, j]))
        factor = 1 / scales[i] if scales[i] > _TINY else 0.0
        for j in range(values.shape[1]):
            values[i, j] *= factor
        for j in range(core.shape[1]):
            core[i, j] *= factor
        largest = max(largest, scales[i])
    for i in range(len(scales)):
        scales[i] /= largest
    return scales, largest


@kernel
def _spanning_columns(matrix: NDArray[Any]) -> NDArray[np.int64]:
    """As many columns as the `matrix` has rows, each the farthest from the span of those before."""
    height, width = matrix.shape
    rest, overlaps = matrix.copy(), np.zeros(width, matrix.dtype)
    chosen = np.zeros(min(height, width, _MAX_SUFFIXES), np.int64)
    best = 0
    for k in range(len(chosen)):
        squares = np.zeros(width)
        for i in range(height):
            entry = rest[i, best]
            for j in range(width):
                rest[i, j] -= entry * overlaps[j]
                squares[j] += rest[i, j].real ** 2 + rest[i, j].imag ** 2
        for j in range(width):
            overlaps[j] = 0
            best = j if squares[j] > squares[best] else best
        chosen[k] = best
        for i in range(height):
            entry = rest[i, best].conjugate() * (1 / (squares[best] + _TINY))
            for j in range(width):
                overlaps[j] += entry * rest[i, j]
    return chosen


@exact_kernel
def _resample(particles: NDArray[Any], images: NDArray[Any], dim: int, offset: float) -> int:
    """Move the surviving `particles` to the front, and return their number.

    Each is a prefix times the share of the grid for which it stands, before the last site of `dim`
    points. The `images` are their products with the Gram matrix, and `offset` is in [0, 1).
    """
    sizes = np.zeros(len(particles))
    for i in range(len(particles)):
        square = 0.0
        for j in range(particles.shape[1]):
            square += (particles[i, j].conjugate() * images[i, j]).real
        sizes[i] = math.sqrt(abs(square))
    # Those above a level all survive, and the others share the remaining places.
    level, above = math.inf, -1
    while True:
        count, rest = 0, 0.0
        for size in sizes:
            count, rest = (count + 1, rest) if size > level else (count, rest + size)
        if count <= above or count >= _PARTICLES:
            break
        level, above = rest / (_PARTICLES - count), count
    count = 0
    for i in range(len(sizes)):
        chance = sizes[i] / max(sizes[i], level, _TINY)
        offset += chance
        if chance and offset >= 1:
            for j in range(particles.shape[1]):
                particles[count, j] = particles[i, j] * (1 / (chance * dim))
            count, offset = count + 1, offset - 1
    return count
