"""The largest, the mean and the root-mean-square modulus of a train, by three quick sweeps.

1. A sweep from the right keeps a few suffixes at each bond whose values span those of all, chosen
   by Gram-Schmidt with pivoting. They touch every feature of the train. The sweep also forms the
   Gram matrices of the right parts, and the last of these is the mean square.
2. A beam search from the left keeps the prefixes that are highest on those suffixes.
3. Sequential Monte Carlo over prefixes gives the mean. A prefix survives with a chance in
   proportion to the root mean square behind it (the resampling of Fearnhead and Clifford).

The first two norms are estimates, usually within a factor of 1.5. They serve reports and weights,
and take a small part of the time of any truncation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.norms import NormArray, top_k
from .._util.jit import exact_kernel, kernel

_MAX_SUFFIXES = 256  # This bounds the time for the largest bonds.
_TINY = 1e-300
_BEAM_WIDTH = 8
_PARTICLES = 32
_GOLDEN = 0.6180339887498949  # Its multiples stand in for random offsets.


def log_sizes(cores: Sequence[NDArray[Any]]) -> tuple[NormArray, NDArray[np.int64]]:
    """The logarithms of a train's three norms, and the multi-index of its highest known point.

    The cores are numpy's, in double precision. A train of zeros has logarithms of -inf.
    """
    one = np.ones((1, 1), cores[0].dtype)
    scales, suffixes, gram, log_scale, log_square = np.ones(1), one, one, 0.0, 0.0
    sites = []
    for core in reversed(cores):
        left, dim, _ = core.shape
        matrix = (core * scales).reshape(left * dim, -1)
        sites.append((matrix.reshape(left, -1), suffixes, gram))
        # The gauge is changed so that each right part has the largest modulus 1 on its suffixes.
        candidates = (matrix @ suffixes).reshape(left, -1)
        scales, largest = _equilibrate_rows(candidates, sites[-1][0])
        if not largest:
            return np.full(3, -np.inf), np.zeros(len(cores), np.int64)
        suffixes = candidates.take(_spanning_columns(candidates), axis=1)
        gram = (matrix @ gram).reshape(left, -1) @ sites[-1][0].conj().T
        size = abs(gram.trace()) or 1.0
        gram *= 1 / size
        log_scale += math.log(largest)
        log_square += math.log(size / dim)

    beam, particles, choices = one, one, []
    for site, (matrix, suffixes, gram) in enumerate(reversed(sites)):
        beam = (beam @ matrix).reshape(-1, len(gram))
        choices.append(top_k(abs(beam @ suffixes).max(axis=1), _BEAM_WIDTH))
        beam = beam.take(choices[-1], axis=0)
        particles = (particles @ matrix).reshape(-1, len(gram))
        dim = matrix.shape[1] // len(gram)
        particles = particles[: _resample(particles, particles @ gram, dim, site * _GOLDEN % 1)]
    top, prefix = np.empty(len(cores), np.int64), 0
    for site in reversed(range(len(cores))):
        prefix, top[site] = divmod(int(choices[site][prefix]), cores[site].shape[1])

    log_rms = log_square / 2
    log_largest = max(math.log(abs(beam[0, 0]) or 1.0), log_rms)
    # No mean is above the root mean square, or below its square over the largest modulus.
    mean = abs(particles).sum()
    log_mean = min(max(math.log(mean) if mean else -math.inf, log_square - log_largest), log_rms)
    return np.array([log_largest, log_mean, log_rms]) + log_scale, top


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
