"""The greedy choice of a split for a known train, after Algorithm 1 of Grosso et al."""

from collections.abc import Mapping

import numpy as np

from .._grid.chain import Chain
from .._grid.layout import Digit
from .._grid.order import best_split
from .._train.backend import Array
from .._train.cores import Cores, mirrored
from .._train.linalg import left_singular, triangle
from .._train.rounding import Budget, left_orthogonal


def by_singular_values(chain: Chain, cores: Cores, allowed: float) -> list[Digit]:
    """The split that most lowers the largest bond of a train, if that may lose `allowed`."""
    cut = 1 + int(np.argmax([core.shape[2] for core in cores[:-1]] or [0]))
    # Each half runs towards the cut, and is orthogonal but for its last core.
    halves = left_orthogonal(cores[:cut]), left_orthogonal(mirrored(cores[cut:]))
    whole = [_factor(half) if half else None for half in halves]

    def rank(fixed: Mapping[Digit, int]) -> int:
        site = next(k for k, held in enumerate(chain.digits) if fixed.keys() <= set(held))
        side, place = (0, site) if site < cut else (1, len(cores) - 1 - site)
        core, *rest = halves[side][place:]
        held = chain.digits[site]
        core = core.reshape(len(core), *map(chain.grid.radix, held), -1)
        core = core[(slice(None), *(fixed.get(digit, slice(None)) for digit in held))]
        own, other = _factor([core.reshape(len(core), -1, core.shape[-1]), *rest]), whole[1 - side]
        values = left_singular(own if other is None else own @ other.T)[1]
        return Budget(allowed, 0.0).rank(values, 1.0) if values[0] > allowed else 0

    return best_split(chain, rank)


def _factor(cores: Cores) -> Array:
    """The R of a QR decomposition of some cores, with their last bond as the columns."""
    carry = triangle(cores[0].reshape(-1, cores[0].shape[2]))
    for core in cores[1:]:
        carry = triangle((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
    return carry
