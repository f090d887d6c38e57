"""A table of recent samples, of bounded size, so that a costly function sees no point twice."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes
from .._util.jit import exact_kernel

MAX_BYTES = 2**28
# A point may sit in any of this many slots. A new one pushes out the oldest of them.
_WAYS = 4


class SampleCache(threading.local):
    """Values by the code of their point. Each thread, and each copy in a worker, has its own."""

    def __init__(self, words: int, points: int, seed: int) -> None:
        """`points` is the number of different codes, which may be far more than fit."""
        #: Seeds the points that are meant to recur.
        self.seed = seed
        self._size = words, points
        buckets = max(min(MAX_BYTES // (_WAYS * (8 * words + 16)), points), 1)
        # Keys are stored plus 1, so that untouched pages of zeros stand for empty slots.
        self._keys = np.zeros((buckets, _WAYS, words), np.int64)
        self._values = np.zeros((buckets, _WAYS), complex)

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleCache, (*self._size, self.seed)

    def recall(self, codes: Codes, compute: Callable[[Codes], NDArray[Any]]) -> NDArray[Any]:
        """The values at some points, as complex numbers. `compute` gets each unknown one once."""
        keys = np.ascontiguousarray(codes.T) + 1
        values, found = np.empty(len(keys), complex), np.zeros(len(keys), bool)
        _look_up(self._keys, self._values, keys, values, found)
        if not found.all():
            missing = keys[~found]
            whole = missing.view(np.dtype((np.void, missing[0].nbytes)))[:, 0]
            _, first, inverse = np.unique(whole, return_index=True, return_inverse=True)
            new = compute(missing[first].T - 1).astype(complex)
            _store(self._keys, self._values, missing[first], new)
            values[~found] = new[inverse]
        return values


@exact_kernel
def _bucket(key: NDArray[np.int64], buckets: int) -> int:
    state = np.uint64(0)
    for word in key:  # Multiplying by an odd number and folding the halves mixes all bits.
        state = (state ^ np.uint64(word)) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(32)
    return int(state % np.uint64(buckets))


@exact_kernel
def _look_up(
    table: NDArray[np.int64],
    stored: NDArray[np.complex128],
    keys: NDArray[np.int64],
    values: NDArray[np.complex128],
    found: NDArray[np.bool_],
) -> None:
    for p in range(len(keys)):
        bucket = _bucket(keys[p], len(table))
        for way in range(_WAYS):
            same = True
            for word in range(keys.shape[1]):
                same &= table[bucket, way, word] == keys[p, word]
            if same:
                values[p], found[p] = stored[bucket, way], True


@exact_kernel
def _store(
    table: NDArray[np.int64],
    stored: NDArray[np.complex128],
    keys: NDArray[np.int64],
    values: NDArray[np.complex128],
) -> None:
    for p in range(len(keys)):
        bucket = _bucket(keys[p], len(table))
        for way in range(_WAYS - 1, -1, -1):
            stored[bucket, way] = stored[bucket, way - 1] if way else values[p]
            for word in range(keys.shape[1]):
                table[bucket, way, word] = table[bucket, way - 1, word] if way else keys[p, word]
