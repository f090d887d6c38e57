"""The discrete Fourier transform as a matrix product operator, after Chen and Lindsey.

Across any bond, the digits read so far meet the rest only through exp(-2 pi i y z), where y is the
fraction that the later input digits spell and z that of the earlier output digits. Both lie in
[0, 1), so the bond need only carry that wave's values at a few nodes y (arXiv:2404.03182).
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_NODES = 16  # These leave only rounding errors.
_TEST_POINTS = 65


def fourier_cores(bits: int, rtol: float) -> tuple[list[NDArray[Any]], float]:
    """Cores with axes (left, input, output, right), and their error relative to the operator norm.

    The input digits run from the most significant, the output digits from the least.
    """
    count = next((n for n in range(2, _MOST_NODES) if bits * _error(n) <= rtol), _MOST_NODES)
    digit, nodes = np.arange(2), _nodes(count)
    cores = []
    for site in range(bits):
        y = (digit[:, None] + (nodes if site < bits - 1 else np.zeros(1))) / 2  # (input, right)
        weights = (
            _weights(count, y.ravel()).reshape(count, *y.shape) if site else np.ones((1, 1, 1))
        )
        cores.append(
            weights[:, :, None, :] * _wave(digit, y.ravel()).reshape(2, 2, -1).swapaxes(0, 1)
        )
    return cores, (bits - 1) * _error(count) if count < _MOST_NODES else 0.0


def high_pass(cores: list[NDArray[Any]], bits: int) -> list[NDArray[Any]]:
    """The operator without the outputs whose digits from the `bits`-th on are all the same."""
    # By (state, digit, next state). The states are: all 0, all 1, and mixed.
    first, step = np.eye(2, 3)[None], np.zeros((3, 2, 3))
    for state, digit in np.ndindex(3, 2):
        step[state, digit, state if state == digit else 2] = 1
    masks = [first, *[step] * (len(cores) - bits)]
    masks[-1] = masks[-1][:, :, 2:]
    masked = (
        np.einsum("aiob,sot->asiobt", c, m) for c, m in zip(cores[bits - 1 :], masks, strict=True)
    )
    return cores[: bits - 1] + [c.reshape(-1, 2, 2, c.shape[4] * c.shape[5]) for c in masked]


def _wave(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.exp(-2j * np.pi * np.outer(first, second))


def _nodes(count: int) -> NDArray[np.float64]:
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def _weights(count: int, y: NDArray[np.float64]) -> NDArray[Any]:
    """With axes (node, point): what gives every wave at `y` from its values at the nodes.

    A fit to the waves themselves needs about a quarter fewer nodes than Lagrange polynomials.
    """
    z = _nodes(_TEST_POINTS)
    return np.linalg.lstsq(_wave(z, _nodes(count)), _wave(z, y), rcond=2.0**-52)[0]


@cache
def _error(count: int) -> float:
    """The largest error of one interpolation. It peaks at the ends."""
    points = np.linspace(0, 1, _TEST_POINTS)
    fitted = _wave(points, _nodes(count)) @ _weights(count, points)
    return float(abs(fitted - _wave(points, points)).max())
