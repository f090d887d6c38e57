"""How the bonds of a sweep share an allowance.

The three sizes are plain floats here. numpy would take longer over so few, and other threads would
wait for the interpreter meanwhile.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from .volume import Sizes

# The errors of the bonds add as these powers: peaks of the error seldom meet, and means do add.
_POWERS = (2, 1, 2)
#: A bond may take this many times its share, which is cheaper than cutting it again.
OVERSHOOT = 1.25


class Shares:
    """A bond's share follows its entries, since each rank saved is worth that much more."""

    def __init__(self, dims: Sequence[int], widths: Sequence[int]) -> None:
        """Each bond has one of the `widths` as its number of columns."""
        claims, height = [], 1
        for dim, width in zip(dims[:-1], widths, strict=False):
            height = min(height * dim, 2**30)
            claims.append(width**2 if width < height else height**2 / 8)  # It may keep all rows.
        total = sum(claims)
        self._own = [claim / total for claim in claims]
        self._so_far = list(accumulate(self._own))
        self._to_come = list(accumulate(reversed(self._own)))[::-1]
        self._spent = [0.0, 0.0, 0.0]

    @property
    def spent(self) -> Sizes:
        return np.array(self._spent)

    def spend(self, error: Sizes) -> None:
        sizes = zip(self._spent, error.tolist(), _POWERS, strict=True)
        self._spent = [a + b if power == 1 else math.hypot(a, b) for a, b, power in sizes]

    def at(self, site: int, allowed: Sizes) -> tuple[Sizes, Sizes]:
        """What a bond aims at, and the most that it may take."""
        own, aims, limits = self._own[site], [], []
        for total, spent, power in zip(allowed.tolist(), self._spent, _POWERS, strict=True):
            used = (spent / total) ** power if spent < total else 1.0
            # What earlier bonds left over goes to the later ones, but not all to the last few.
            share = own * min(max((1 - used) / self._to_come[site], 1 / 2), 2)
            aims.append(total * share ** (1 / power))
            # A cut that overshoots may stay, if all bonds so far are still within their shares.
            unspent = max(self._so_far[site] - used, 0.0) ** (1 / power)
            limits.append(total * max(OVERSHOOT * share ** (1 / power), unspent))
        return np.array(aims), np.array(limits)
