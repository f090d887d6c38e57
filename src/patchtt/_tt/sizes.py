"""The largest, the mean and the root-mean-square modulus of a train, by three quick sweeps.

1. A sweep from the right keeps a few suffixes at each bond whose values span those of all, chosen
   by prrLU. They touch every feature of the train. The sweep also forms the Gram matrices of the
   right parts, and the last of these is the mean square.
2. A beam search from the left keeps the prefixes that are highest on those suffixes.
3. Sequential Monte Carlo over prefixes gives the mean. A prefix survives with a chance in
   proportion to the root mean square behind it (the resampling of Fearnhead and Clifford).

The first two norms are estimates, usually within a factor of 1.5. They serve reports and weights,
and take a small part of the time of any truncation. The sweeps are compiled as a whole.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.floats import (
    ADJOINT,
    PLAIN,
    TRANSPOSED,
    Floats,
    Numbers,
    copy_scaled,
    product,
    take_rows,
)
from .._linalg.norms import NormArray, max_moduli_of_floats, top_k
from .._linalg.prrlu import NUMERICAL_RANK, start_elimination, threshold_loop
from .._util.jit import as_variable, exact_kernel, subroutine
from .packed import (
    Packed,
    PackedTrain,
    empty_pack,
    empty_product,
    extended,
    matrix_at,
    pack_train,
    store,
)

#: Its multiples, modulo 1, are spread evenly however many there are.
GOLDEN_RATIO = (5**0.5 - 1) / 2
_MAX_SUFFIXES = 256.0  # This bounds the time for the largest bonds.
_TINY = 1e-300  # Dividing by less could overflow.
_BEAM_WIDTH = 8  # The suffixes touch every feature, so a narrow beam suffices.
_PARTICLES = 32  # The prefixes that survive each site, on average, when a mean is sampled.


def log_sizes(cores: Sequence[NDArray[Any]]) -> tuple[NormArray, NDArray[np.int64]]:
    """The logarithms of a train's three norms, and the multi-index of its highest known point.

    The cores are numpy's, in double precision. A train of zeros has logarithms of -inf.
    """
    train, top = pack_train(cores), np.zeros(len(cores), np.int64)
    room = train.parts * sum([len(core) ** 2 for core in cores])
    suffixes, grams = empty_pack(len(cores), room), empty_pack(len(cores), room)
    log_scale, log_square = _sweep_from_right(train, suffixes, grams)
    if log_scale == -math.inf:
        return np.full(3, -np.inf), top
    largest, mean = _sweep_from_left(train, suffixes, grams, top)

    log_rms = log_square / 2
    log_largest = max(math.log(largest or 1.0), log_rms)
    # No mean is above the root mean square, or below its square over the largest modulus.
    log_mean = min(max(math.log(mean) if mean else -math.inf, log_square - log_largest), log_rms)
    return np.array([log_largest, log_mean, log_rms]) + log_scale, top


@exact_kernel
def _sweep_from_right(train: PackedTrain, suffixes: Packed, grams: Packed) -> tuple[float, float]:
    """Step 1, which fills in the `suffixes` and the `grams` of the bond after each site.

    It changes the gauge of the `train`, so that each right part has the largest modulus 1 on its
    suffixes. Returns the logarithms of the factor that this takes out, and of the mean square left.
    """
    parts, log_scale, log_square = train.parts, 0.0, 0.0
    chosen, gram = empty_product(parts), empty_product(parts)
    for site in range(len(train.dims) - 1, -1, -1):
        store(suffixes, site, chosen)
        store(grams, site, gram)
        core, dim = matrix_at(train.cores, site), train.dims[site]
        candidates = extended(chosen, train, site, False)
        _, scales, largest = max_moduli_of_floats(candidates, parts)
        if not largest:
            return -math.inf, -math.inf
        before = matrix_at(train.cores, site - 1) if site else core[:0]
        _regauge(before, core, candidates, parts, scales, largest)
        tall = core.reshape((len(core) * dim, core.shape[1] // dim))
        weighted = product(tall, PLAIN, gram, PLAIN, parts).reshape((len(core), core.shape[1]))
        gram, trace = product(weighted, PLAIN, core, ADJOINT, parts), 0.0
        for i in range(len(gram)):
            trace += gram[i, parts * i]
        trace = abs(trace) if trace else 1.0
        copy_scaled(gram, 1 / trace, gram)
        log_scale += math.log(largest)
        log_square += math.log(trace / dim)
        state, noise = start_elimination(candidates, parts, 1.0, _MAX_SUFFIXES), NUMERICAL_RANK.rtol
        rows = threshold_loop(state, as_variable(0), noise, noise, as_variable(1)).rows
        chosen = take_rows(candidates, rows, candidates.shape[1])
    return log_scale, log_square


@exact_kernel
def _sweep_from_left(
    train: PackedTrain, suffixes: Packed, grams: Packed, top: Numbers
) -> tuple[float, float]:
    """Steps 2 and 3: the largest and the mean modulus. The point of the first goes into `top`."""
    parts, largest = train.parts, 0.0
    beam = particles = empty_product(parts)
    choices = np.zeros((len(top), _BEAM_WIDTH), np.int64)
    for site in range(len(top)):
        core, dim = matrix_at(train.cores, site), train.dims[site]
        width = core.shape[1] // dim
        candidates = product(beam, PLAIN, core, PLAIN, parts).reshape((len(beam) * dim, width))
        values = product(matrix_at(suffixes, site), PLAIN, candidates, TRANSPOSED, parts)
        _, heights, largest = max_moduli_of_floats(values, parts)
        best = top_k(heights, choices.shape[1])
        beam = take_rows(candidates, best, width)
        for i in range(len(best)):
            choices[site, i] = best[i]

        shape = len(particles) * dim, width
        particles = product(particles, PLAIN, core, PLAIN, parts).reshape(shape)
        images = product(particles, PLAIN, matrix_at(grams, site), PLAIN, parts)
        particles = particles[: _resample(particles, images, dim, site * GOLDEN_RATIO % 1)]
    prefix, mean = 0, 0.0
    for site in range(len(top) - 1, -1, -1):
        prefix, top[site] = divmod(choices[site, prefix], train.dims[site])
    for modulus in max_moduli_of_floats(particles, parts)[0]:
        mean += modulus
    return largest, mean


@subroutine
def _regauge(
    before: Floats, core: Floats, suffixes: Floats, parts: int, scales: Floats, largest: float
) -> None:
    """Divide each index of a bond by its scale, in the `core` and the `suffixes` after the bond.

    The core `before` it takes the scales over, relative to the `largest` of them.
    """
    for k in range(len(scales)):
        factor, relative = 1 / scales[k] if scales[k] > _TINY else 0.0, scales[k] / largest
        for j in range(core.shape[1]):
            core[k, j] *= factor
        for j in range(k * parts, (k + 1) * parts):
            for i in range(len(suffixes)):
                suffixes[i, j] *= factor
            for index in range(before.shape[1] // suffixes.shape[1]):
                for i in range(len(before)):
                    before[i, index * suffixes.shape[1] + j] *= relative


@subroutine
def _resample(particles: Floats, images: Floats, dim: int, offset: float) -> int:
    """Move the surviving `particles` to the front, and return their number.

    Each is a prefix times the share of the grid for which it stands, before the last site of `dim`
    points. The `images` are their products with the Gram matrix, and `offset` is in [0, 1).
    """
    sizes = np.empty(len(particles))
    for i in range(len(particles)):
        square = 0.0
        for j in range(particles.shape[1]):
            square += particles[i, j] * images[i, j]
        sizes[i] = math.sqrt(abs(square))
    factors, count = resampling_factors(sizes, offset), 0
    for i in range(len(sizes)):
        if factors[i]:
            for j in range(particles.shape[1]):
                particles[count, j] = particles[i, j] * (factors[i] / dim)
            count += 1
    return count


@exact_kernel
def resampling_factors(sizes: Floats, offset: float) -> Floats:
    """For particles of these `sizes`, 0 if one is dropped, and else the factor on its weight.

    About `_PARTICLES` survive: all above some level, and the others with a chance in proportion to
    their size. They are picked by systematic sampling, from an `offset` in [0, 1).
    """
    level, above = math.inf, -1
    while True:
        count, rest = 0, 0.0
        for size in sizes:
            count, rest = (count + 1, rest) if size > level else (count, rest + size)
        if count <= above or count >= _PARTICLES:
            break
        level, above = rest / (_PARTICLES - count), count
    factors = np.empty(len(sizes))
    for i in range(len(sizes)):
        chance = sizes[i] / max(sizes[i], level, _TINY)
        offset, factors[i] = offset + chance, 0.0
        if chance and offset >= 1:
            offset, factors[i] = offset - 1, 1 / chance
    return factors
