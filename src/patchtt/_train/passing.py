"""A train's values at some points whose indices change in one window of sites after another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cores import Cores, children
from .evaluate import advance

# From this bond on, it pays to enter a window from both sides.
_LARGE_BOND = 40


class Passing:
    def __init__(
        self, cores: Cores, turned: Cores, indices: NDArray[np.int64], windows: Sequence[range]
    ) -> None:
        """`turned` is the mirrored train, and the `windows` cover the chain in order."""
        self._cores, self._each = cores, np.arange(indices.shape[1])
        self._left = right = np.ones((indices.shape[1], 1), cores[0].dtype)
        #: For each window to come, from the last: the sites entered from the left, and the products
        #: beyond them, with axes (point, index of a further site if there is one, bond).
        self._ahead: list[tuple[range, NDArray[Any]]] = []
        for window in reversed(windows):
            sites, beyond = window, right[:, None]
            bond, dim, _ = cores[window[-1]].shape
            if len(window) > 1 and dim > 1 and bond >= _LARGE_BOND:
                sites = window[:-1]
                beyond = children(right, turned[-window.stop]).reshape(len(right), dim, bond)
                right = beyond[self._each, indices[window[-1]]]
            self._ahead.append((sites, beyond))
            for site in reversed(sites) if window.start else ():
                right = advance(right, turned[-1 - site], indices[site])

    def values(self) -> NDArray[Any]:
        """For each point and all indices in the next window, of which the last runs fastest."""
        sites, beyond = self._ahead[-1]
        for site in sites:
            self._left = children(self._left, self._cores[site])
        self._left = self._left.reshape(len(beyond), -1, beyond.shape[2])
        return (self._left @ beyond.swapaxes(1, 2)).reshape(len(beyond), -1)

    def choose(self, moves: NDArray[np.int64]) -> None:
        """Give each point one of those, and go on."""
        sites, beyond = self._ahead.pop()
        first, last = np.divmod(moves, beyond.shape[1])
        self._left = self._left[self._each, first]
        if beyond.shape[1] > 1:
            self._left = advance(self._left, self._cores[sites.stop], last)
