"""The greedy choice of a split: Algorithm 1 of Grosso et al., and its counterpart for the SVD.

Each candidate is scored by the squared ranks that its children would have at the largest bond.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._cross.bond import Block
from .._cross.lu import Threshold, full_basis
from .._cross.sampler import Sampler
from .._grid.chain import Chain
from .._grid.codes import all_pairs
from .._grid.layout import Digit
from .._train.backend import Array, left_singular, triangle
from .._train.cores import Cores, mirrored
from .._train.rounding import Budget, left_orthogonal

# A later candidate must score below this share of an earlier one. Coarse digits keep patches
# compact, which lowers the fine bonds that the score does not see.
_BETTER = 0.8
# Of a digit with many values, this many are tried.
_MOST_VALUES = 16
_ROWS_PER_RANK = 3
_MOST_ENTRIES = 2**23


def by_pivots(sampler: Sampler, overflow: Block, threshold: Threshold) -> list[Digit]:
    """The split that most lowers the rank of the pivot matrix at which a sweep stopped."""
    chain, coding = sampler.chain, sampler.chain.coding
    rows, columns, basis = overflow.rows, overflow.columns, full_basis(overflow.values, threshold)
    # Among rows that the rank nearly fills, fixing any digit halves it. So the bond moves on.
    for site in overflow.ahead[:-1]:
        entries = rows.shape[1] * chain.dims[site] * columns.shape[1]
        if rows.shape[1] >= _ROWS_PER_RANK * len(basis.rows) or entries > _MOST_ENTRIES:
            break
        rows = all_pairs(rows, chain.tables[site])
        columns = np.unique(coding.sort_by(columns, chain.digits[site])[1], axis=1)
        basis = full_basis(sampler.block(rows, columns), threshold)
    sides = rows[:, basis.rows], columns[:, basis.columns]

    def rank(fixed: Mapping[Digit, int]) -> int:
        rows, columns = (np.unique(coding.sort_by(side, list(fixed))[1], axis=1) for side in sides)
        return len(full_basis(sampler.block(rows + coding.origin(fixed), columns), threshold).rows)

    return _best(chain, rank)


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
        core = core.reshape(len(core), *map(chain.grid._radix, held), -1)
        core = core[(slice(None), *(fixed.get(digit, slice(None)) for digit in held))]
        own, other = _factor([core.reshape(len(core), -1, core.shape[-1]), *rest]), whole[1 - side]
        values = left_singular(own if other is None else own @ other.T)[1]
        return Budget(allowed, 0.0).rank(values, 1.0) if values[0] > allowed else 0

    return _best(chain, rank)


def _factor(cores: Cores) -> Array:
    """The R of a QR decomposition of some cores, with their last bond as the columns."""
    carry = triangle(cores[0].reshape(-1, cores[0].shape[2]))
    for core in cores[1:]:
        carry = triangle((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
    return carry


def _best(chain: Chain, rank: Callable[[Mapping[Digit, int]], int]) -> list[Digit]:
    """The best single digit, or its whole site if that scores better."""
    radix = chain.grid._radix

    def score(digits: Sequence[Digit]) -> float:
        count = math.prod(map(radix, digits))
        step = -(-count // _MOST_VALUES)
        every = itertools.product(*(range(radix(digit)) for digit in digits))
        tried = (dict(zip(digits, v, strict=True)) for v in itertools.islice(every, 0, None, step))
        return count * float(np.mean([rank(fixed) ** 2 for fixed in tried]))

    best: list[Digit] = []
    lowest, site = math.inf, best
    for held in chain.digits:
        free = [digit for digit in held if radix(digit) > 1]
        for digit in free:
            if (own := score([digit])) < _BETTER * lowest:
                best, lowest, site = [digit], own, free
    return site if len(site) > 1 and score(site) < lowest else best
