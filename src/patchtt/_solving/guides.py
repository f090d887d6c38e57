"""Functions that the first sweep's bases hold, so that it has something to choose from."""

import math
from collections.abc import Collection

import numpy as np

from .._grid.chain import Chain
from .._train.cores import Cores
from .._train.rounding import norm, truncate

_ROUGH = 1e-2
# Each boundary layer is this many times thinner than the last.
_THINNER = 4
_FEWEST_POINTS, _GOLDEN = 2**7, 0.618


def guides(chain: Chain, rhs: Cores, solved: Collection[str], stalls: int) -> list[Cores]:
    """The right-hand side, a constant, and boundary layers of all widths.

    Between two variables a sweep improves the scales that it has, and finds only the next one.
    After a stall, the layers lie between the earlier ones, and at both ends.
    """
    rough, long = truncate(rhs, _ROUGH * norm(rhs), 0.0).cores, _long(chain, solved)
    count = math.ceil(math.log(max(long.values()), _THINNER)) if len(long) > 1 else 0
    layers = [
        _layer(chain, long, _THINNER ** (k + stalls * _GOLDEN % 1), is_upper=is_upper)
        for k in range(count)
        for is_upper in ((False, True) if stalls else (k % 2 > 0,))
    ]
    return [*([rough] if rough else []), _layer(chain, {}, 0, is_upper=False), *layers]


def has_many_scales(chain: Chain, solved: Collection[str]) -> bool:
    return len(_long(chain, solved)) > 1


def _long(chain: Chain, names: Collection[str]) -> dict[str, int]:
    lengths = {name: chain.grid.variables[name].length for name in names}
    return {name: length for name, length in lengths.items() if length >= _FEWEST_POINTS}


def _layer(chain: Chain, lengths: dict[str, int], rate: float, *, is_upper: bool) -> Cores:
    """exp(-rate * the distance from a corner), in units of the lengths."""
    cores, grid = [], chain.grid
    for digits in chain.digits:
        exponent = np.zeros(1)
        for digit in digits:
            step = rate * grid.weight(digit) / lengths.get(digit[0], math.inf)
            own = step * np.arange(grid.radix(digit))[:: -1 if is_upper else 1]
            exponent = np.add.outer(exponent, own).ravel()
        values = np.exp(-exponent) * (exponent < 40)
        cores.append((values / np.linalg.norm(values)).reshape(1, -1, 1))
    return cores
