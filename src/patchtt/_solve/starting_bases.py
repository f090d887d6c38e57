"""Functions that the bases of the first sweep hold, so that it has every scale to choose from.

At a bond between two variables, a sweep improves the scales that the bases have and finds only the
next one. Boundary layers of all widths supply the others from the start.
"""

import math
from collections.abc import Collection

import numpy as np

from .._grid.chain import Chain
from .._tt.cores import Cores
from .._tt.rounding import norm, truncate

_RHS_RTOL = 1e-2  # The bases need only the outline of the right-hand side.
_WIDTH_RATIO = 4  # Each boundary layer is this many times thinner than the one before.
_MIN_MULTISCALE_LENGTH = 2**7  # The sweeps find all scales of a shorter variable by themselves.


def is_multiscale(chain: Chain, solved: Collection[str]) -> bool:
    """Whether several of the `solved` variables are long, so that their bases may lack a scale."""
    return len(_long_variables(chain, solved)) > 1


def starting_functions(
    chain: Chain, rhs: Cores, solved: Collection[str], restarts: int
) -> list[Cores]:
    """An outline of `rhs`, a constant, and boundary layers if the problem `is_multiscale`.

    At first the layers alternate between two opposite corners. After some `restarts` they lie in
    both, and steps of the golden ratio put their widths between all earlier ones.
    """
    outline = truncate(rhs, _RHS_RTOL * norm(rhs), 0.0).cores
    functions: list[Cores] = [outline] if outline else []
    functions.append(_boundary_layer(chain, {}, 0, is_upper=False))
    if is_multiscale(chain, solved):
        lengths = _long_variables(chain, solved)
        for k in range(math.ceil(math.log(max(lengths.values()), _WIDTH_RATIO))):
            rate = _WIDTH_RATIO ** (k + restarts * 0.618 % 1)
            corners = (False, True) if restarts else (k % 2 == 1,)
            functions += [_boundary_layer(chain, lengths, rate, is_upper=up) for up in corners]
    return functions


def _long_variables(chain: Chain, names: Collection[str]) -> dict[str, int]:
    lengths = {name: chain.grid.variables[name].length for name in names}
    return {name: length for name, length in lengths.items() if length >= _MIN_MULTISCALE_LENGTH}


def _boundary_layer(chain: Chain, lengths: dict[str, int], rate: float, *, is_upper: bool) -> Cores:
    """exp(-rate * d), normalised, where d sums the distances from a corner over the `lengths`."""
    cores = []
    for digits in chain.digits:
        exponent = np.zeros(1)
        for digit in digits:
            step = rate * chain.grid.weight(digit) / lengths.get(digit[0], math.inf)
            distances = step * np.arange(chain.grid.radix(digit))
            exponent = np.add.outer(exponent, distances[::-1] if is_upper else distances).ravel()
        values = np.exp(-exponent) * (exponent < 40)  # The rest is below rounding.
        cores.append((values / np.linalg.norm(values)).reshape(1, -1, 1))
    return cores
