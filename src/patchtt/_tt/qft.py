"""The quantum Fourier transform (QFT) as a matrix product operator, after Chen and Lindsey.

Across any bond, the digits read so far meet the rest only through exp(-2 pi i y z), where y is the
fraction that the later input digits spell and z that of the earlier output digits. Both lie in
[0, 1), so the bond need only carry that wave's values at a few Chebyshev nodes y, from which the
next core interpolates it (arXiv:2404.03182). The bond dimension is the number of nodes.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.chebyshev import chebyshev_nodes
from .automaton import Automaton, Move

_MAX_NODES = 16  # These leave only rounding errors.
_FIT_POINTS = 65  # The frequencies z at which the interpolation is fitted and checked.


def fourier_cores(bits: int, rtol: float) -> tuple[list[NDArray[Any]], float]:
    """The unnormalised DFT of length 2**bits, with the smallest bonds that meet `rtol`.

    Returns cores with axes (left, input, output, right), and their error relative to the operator
    norm. The input digits run from the most significant, the output digits from the least.
    """
    enough = (n for n in range(2, _MAX_NODES) if bits * _interpolation_error(n) <= rtol)
    count = next(enough, _MAX_NODES)
    cores = [_core(count, site == 0, site == bits - 1).copy() for site in range(bits)]
    return cores, (bits - 1) * _interpolation_error(count) if count < _MAX_NODES else 0.0


@cache
def _core(count: int, is_first: bool, is_last: bool) -> NDArray[Any]:
    """A core for bonds of `count` nodes. All but those at the ends are the same."""
    digit = np.arange(2)
    nodes = np.zeros(1) if is_last else chebyshev_nodes(count)
    y = ((digit[:, None] + nodes) / 2).ravel()  # Over (input, right).
    weights = 1.0 if is_first else _interpolation_weights(count, y).reshape(count, 2, 1, -1)
    return weights * _wave(digit, y).reshape(1, 2, 2, -1).swapaxes(1, 2)


def high_pass(cores: list[NDArray[Any]], bits: int) -> list[NDArray[Any]]:
    """The operator without the outputs whose digits from the `bits`-th on are all the same.

    Those are the 2**bits frequencies nearest to zero. The mask is an automaton whose state is the
    set of the digits that it has read.
    """

    def moves(site: int, seen: frozenset[int]) -> list[Move[frozenset[int]]]:
        return [(digit, seen | {digit}, 1) for digit in range(2)]

    result, masked = cores[: bits - 1], cores[bits - 1 :]
    start = {frozenset[int](): 1}
    automaton = Automaton([(2,)] * len(masked), start, moves, lambda seen: len(seen) > 1)
    for core, mask in zip(masked, automaton.cores(), strict=True):
        product = np.einsum("aiob,sot->asiobt", core, mask)
        result.append(product.reshape(len(core) * len(mask), 2, 2, -1))
    return result


def _wave(z: NDArray[Any], y: NDArray[Any]) -> NDArray[Any]:
    return np.exp(-2j * np.pi * np.outer(z, y))


def _interpolation_weights(count: int, y: NDArray[np.float64]) -> NDArray[Any]:
    """The matrix (node, point) that gives every wave at `y` from its values at `count` nodes.

    A fit to the waves themselves needs about a quarter fewer nodes than Lagrange polynomials.
    """
    z = chebyshev_nodes(_FIT_POINTS)
    known, wanted = _wave(z, chebyshev_nodes(count)), _wave(z, y)
    weights = np.linalg.lstsq(known, wanted, rcond=2.0**-52)[0]
    # Iterative refinement removes most of LAPACK's rounding, which adds up over the sites.
    return weights + np.linalg.lstsq(known, wanted - known @ weights, rcond=2.0**-52)[0]


@cache
def _interpolation_error(count: int) -> float:
    """The largest error of one interpolation from `count` nodes. It peaks at the ends."""
    points = np.linspace(0, 1, _FIT_POINTS)
    fitted = _wave(points, chebyshev_nodes(count)) @ _interpolation_weights(count, points)
    return float(abs(fitted - _wave(points, points)).max())
