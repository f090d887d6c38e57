"""The greedy choice of a split for a known train, after Algorithm 1 of Grosso et al.

Each candidate is judged by the ranks that its parts have at the train's largest bond. Those come
from the singular values of a small matrix, since the train is first orthogonalised towards that
bond from both ends.
"""

from collections.abc import Mapping

import numpy as np

from .._grid.chain import Chain
from .._grid.digit_grid import Digit
from .._grid.split_order import best_split
from .._linalg.dense import left_singular
from .._tt.cores import Cores, mirrored
from .._tt.rounding import RoundingBudget, left_orthogonal, triangular_factor


def greedy_split(chain: Chain, cores: Cores, allowed: float) -> list[Digit]:
    """The digits to fix that most lower the largest bond, if that may lose the norm `allowed`."""
    cut = 1 + int(np.argmax([core.shape[2] for core in cores[:-1]] or [0]))
    # Each half runs towards the cut, and is orthogonal but for its last core.
    halves = left_orthogonal(cores[:cut]), left_orthogonal(mirrored(cores[cut:]))
    triangles = [triangular_factor(half) if half else None for half in halves]

    def rank_at_cut(fixed: Mapping[Digit, int]) -> int:
        site = next(k for k, digits in enumerate(chain.digits) if fixed.keys() <= set(digits))
        side, position = (0, site) if site < cut else (1, len(cores) - 1 - site)
        core, *rest = halves[side][position:]
        digits = chain.digits[site]
        core = core.reshape(len(core), *map(chain.grid.radix, digits), -1)
        core = core[(slice(None), *(fixed.get(digit, slice(None)) for digit in digits))]
        near = triangular_factor([core.reshape(len(core), -1, core.shape[-1]), *rest])
        far = triangles[1 - side]
        values = left_singular(near if far is None else near @ far.T)[1]
        return RoundingBudget(allowed, 0.0).rank(values, 1.0) if values[0] > allowed else 0

    return best_split(chain, rank_at_cut)
