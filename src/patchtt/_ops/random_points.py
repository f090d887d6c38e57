"""Independent random points, drawn exactly in proportion to the squared modulus.

A patch is drawn by its squared norm, and then the index of one site after another from its
conditional distribution. In a right-orthogonal train the later sites sum to the identity, so that
this distribution costs one product of a vector with a core.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices, chain_of
from .._grid.codes import Codes, coding_of
from .._linalg.backend import frobenius_norm
from .._patches.patched_tt import PatchedTT
from .._tt.cores import Cores, mirrored
from .._tt.rounding import left_orthogonal
from .._util.memory import BATCH_ENTRIES, require_memory
from .exact import rescaled_in_numpy


def draw(source: PatchedTT, count: int, rng: np.random.Generator) -> Codes:
    """The codes of `count` points, in random order."""
    grid, coding = source.grid, coding_of(source.grid)
    patches = rescaled_in_numpy(source).patches
    trains = [mirrored(left_orthogonal(mirrored(patch.cores))) for patch in patches]
    norms = np.array([frobenius_norm(cores[0]) for cores in trains])
    if not norms.any():
        raise ZeroDivisionError("a collection of zeros has no distribution to sample")
    require_memory(24 * count * coding.num_words, f"a sample of {count:,} points")
    weights = (norms / norms.max()) ** 2
    parts = [np.zeros((coding.num_words, 0), np.int64)]
    counts = rng.multinomial(count, weights / weights.sum())
    for (projector, _), cores, in_patch in zip(patches, trains, counts, strict=True):
        chunk = max(BATCH_ENTRIES // max(core[0].size for core in cores), 1)
        for done in range(0, in_patch, chunk):
            indices = _draw_from_train(cores, min(chunk, in_patch - done), rng)
            parts.append(chain_of(grid, projector).codes(indices) + coding.origin(projector))
    return rng.permutation(np.hstack(parts), axis=1)


def _draw_from_train(cores: Cores, count: int, rng: np.random.Generator) -> Indices:
    """Multi-indices from a train in which all cores but the first are right-orthogonal."""
    prefixes: NDArray[Any] = np.full((count, 1), 1 / frobenius_norm(cores[0]))
    points, indices = np.arange(count), []
    for core in cores:
        extended = (prefixes @ core.reshape(len(core), -1)).reshape(count, *core.shape[1:])
        weights = (extended * extended.conj()).real.sum(axis=2)
        totals = weights.cumsum(axis=1)
        index = (totals > rng.random((count, 1)) * totals[:, -1:]).argmax(axis=1)
        prefixes = extended[points, index] / np.sqrt(weights[points, index, None])
        indices.append(index)
    return np.array(indices)
