"""A table of recent samples, so that a costly function seldom sees a point twice.

It is a set-associative cache of bounded size: the hash of a point's code picks a bucket of a few
slots, and a new point pushes the oldest one out of its bucket.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes
from .._util.jit import exact_kernel

MAX_BYTES = 2**28  # For the table of one thread.
_SLOTS = 4  # In one bucket. A few make it rare that points in use push each other out.


class SampleCache(threading.local):
    """Values by the code of their point. Each thread, and each copy in a worker, has its own.

    A code has `words` integers. `points` is the number of different codes, which may be far more
    than fit.
    """

    def __init__(self, words: int, points: int, seed: int) -> None:
        #: Seeds the points that are meant to recur.
        self.seed = seed
        self._size = words, points
        buckets = max(min(MAX_BYTES // (_SLOTS * (8 * words + 16)), points), 1)
        # Keys are stored plus 1, so that untouched pages of zeros stand for empty slots.
        self._keys = np.zeros((buckets, _SLOTS, words), np.int64)
        self._values = np.zeros((buckets, _SLOTS), complex)

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleCache, (*self._size, self.seed)

    def recall(self, codes: Codes, compute: Callable[[Codes], NDArray[Any]]) -> NDArray[Any]:
        """The values at some points, as complex numbers. `compute` gets each unknown one once."""
        keys = np.ascontiguousarray(codes.T) + 1
        values, found = _look_up(self._keys, self._values, keys)
        if not found.all():
            missing = keys[~found]
            as_bytes = missing.view(np.dtype((np.void, missing[0].nbytes)))[:, 0]
            _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
            computed = compute(missing[first].T - 1).astype(complex)
            _store(self._keys, self._values, missing[first], computed)
            values[~found] = computed[inverse]
        return values


@exact_kernel
def _bucket_of(key: NDArray[np.int64], buckets: int) -> int:
    """The number of the bucket in which a key belongs."""
    state = np.uint64(0)
    for word in key:  # Multiplying by an odd number and folding the halves mixes all bits.
        state = (state ^ np.uint64(word)) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(32)
    return int(state % np.uint64(buckets))


@exact_kernel
def _look_up(
    table: NDArray[np.int64], stored: NDArray[np.complex128], keys: NDArray[np.int64]
) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    """The value of each key, and whether it was found. The `table` is (bucket, slot, word)."""
    values = np.empty(len(keys), np.complex128)
    found = np.zeros(len(keys), np.bool_)
    for point in range(len(keys)):
        bucket = _bucket_of(keys[point], len(table))
        for slot in range(_SLOTS):
            same = True
            for word in range(keys.shape[1]):
                same &= table[bucket, slot, word] == keys[point, word]
            if same:
                values[point] = stored[bucket, slot]
                found[point] = True
    return values, found


@exact_kernel
def _store(
    table: NDArray[np.int64],
    stored: NDArray[np.complex128],
    keys: NDArray[np.int64],
    values: NDArray[np.complex128],
) -> None:
    """Put each key and its value first in their bucket, and move the older ones back."""
    for point in range(len(keys)):
        bucket = _bucket_of(keys[point], len(table))
        for slot in range(_SLOTS - 1, 0, -1):
            stored[bucket, slot] = stored[bucket, slot - 1]
            for word in range(keys.shape[1]):
                table[bucket, slot, word] = table[bucket, slot - 1, word]
        stored[bucket, 0] = values[point]
        for word in range(keys.shape[1]):
            table[bucket, 0, word] = keys[point, word]
