"""Random points, drawn exactly in proportion to the squared modulus."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices, chain_of
from .._grid.codes import Codes, coding_of
from .._linalg.backend import frobenius_norm
from .._patches.patched_tt import PatchedTT
from .._patches.scale import factor_out_scale
from .._tt.cores import Cores, mirrored
from .._tt.rounding import left_orthogonal
from .._util.memory import require_memory
from .exact import in_numpy

_CHUNK_ENTRIES = 2**20


def draw(source: PatchedTT, count: int, rng: np.random.Generator) -> Codes:
    """First a patch by its norm, and then site after site, with the later ones summed out."""
    grid, coding = source.grid, coding_of(source.grid)
    patches = factor_out_scale(grid, in_numpy(source).patches)[0]
    trains = [mirrored(left_orthogonal(mirrored(patch.cores))) for patch in patches]
    norms = np.array([frobenius_norm(cores[0]) for cores in trains])
    if not norms.any():
        raise ZeroDivisionError("a collection of zeros has no distribution to sample")
    require_memory(24 * count * coding.num_words, f"a sample of {count:,} points")
    weights = (norms / norms.max()) ** 2
    parts = [np.zeros((coding.num_words, 0), np.int64)]
    counts = rng.multinomial(count, weights / weights.sum())
    for (projector, _), cores, own in zip(patches, trains, counts, strict=True):
        step = max(_CHUNK_ENTRIES // max(core[0].size for core in cores), 1)
        for start in range(0, own, step):
            indices = _from_train(cores, min(step, own - start), rng)
            parts.append(chain_of(grid, projector).codes(indices) + coding.origin(projector))
    return rng.permutation(np.hstack(parts), axis=1)


def _from_train(cores: Cores, count: int, rng: np.random.Generator) -> Indices:
    """All cores but the first are right-orthogonal."""
    vectors: NDArray[Any] = np.full((count, 1), 1 / frobenius_norm(cores[0]))
    rows, points = [], np.arange(count)
    for core in cores:
        options = (vectors @ core.reshape(len(core), -1)).reshape(count, *core.shape[1:])
        weights = (options * options.conj()).real.sum(axis=2)
        totals = weights.cumsum(axis=1)
        rows.append((totals > rng.random((count, 1)) * totals[:, -1:]).argmax(axis=1))
        vectors = options[points, rows[-1]] / np.sqrt(weights[points, rows[-1], None])
    return np.array(rows)
