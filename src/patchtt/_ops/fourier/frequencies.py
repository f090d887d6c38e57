"""The frequencies of the discrete Fourier transform, as an exact train.

Position m of n has the frequency m / (n d) for a spacing d, or (m - n) / (n d) from the middle on.
The lowest negative frequencies thus belong to the highest positions, and the difference would lose
their digits. So it is written as -1 - (n - 1 - m), where n - 1 - m has the complement of each digit
of m. Both halves are then sums of terms of one sign, and right to rounding at every point.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._grid.digit_grid import DigitGrid, subgrid
from ..._grid.variables import Listed, Variable
from ..._tt.cores import Cores, add

_EVEN_IN_EPS = 8  # Nodes are evenly spaced if they are off by no more rounding errors than this.


def frequency_train(grid: DigitGrid, name: str) -> Cores:
    """`numpy.fft.fftfreq` of a variable, on its sites alone.

    It has one term of bond 2 for each box of the two halves, which are two for an even length.
    """
    line, variable = subgrid(grid, [name]), grid.variables[name]
    unit = 1 / (variable.length * _spacing(variable))
    terms = []
    for masks, is_negative in _boxes(variable.radices):
        cores = []
        for site in line.sites:
            inside, total = np.ones(1), np.zeros(1)
            for digit in site:
                values = np.arange(line.radix(digit))
                steps = (values[::-1] if is_negative else values) * float(line.weight(digit))
                inside = np.multiply.outer(inside, masks[digit[1]]).ravel()
                total = np.add.outer(total, steps).ravel()
            core = np.eye(2)[:, None] * inside[:, None]
            core[0, :, 1] = total * inside
            cores.append(core)
        # The first index of a bond carries the number 1, and the second the sum so far.
        start = np.array([1.0, is_negative]) * (-unit if is_negative else unit)
        cores[0] = np.tensordot(start, cores[0], 1)[None]
        cores[-1] = cores[-1][:, :, 1:]
        terms.append(cores)
    return add(terms)


def _spacing(variable: Variable) -> float:
    """The distance between neighbouring points. It is an error if that is not the same for all."""
    if isinstance(variable, Listed):
        points = variable.nodes.points
        even = np.linspace(points[0], points[-1], len(points))
        if abs(points - even).max() <= _EVEN_IN_EPS * np.finfo(float).eps * abs(points).max():
            return float(points[-1] - points[0]) / (len(points) - 1) if len(points) > 1 else 1.0
    return float(variable.lattice("frequencies").step)


def _boxes(radices: Sequence[int]) -> Iterator[tuple[list[NDArray[Any]], bool]]:
    """Cut the positions into boxes, and tell for each whether its frequencies are negative.

    A box has a mask of values for each digit. Its positions agree with the middle one on some
    leading digits, and the next digit decides the half. The middle of an odd radix decides nothing.
    """
    masks: list[NDArray[Any]] = [np.ones(radix) for radix in radices]
    for k, radix in enumerate(radices):
        twice = 2 * np.arange(radix) + 1
        if radix > 1:
            yield [*masks[:k], twice < radix, *masks[k + 1 :]], False
            yield [*masks[:k], twice > radix, *masks[k + 1 :]], True
        if radix % 2 == 0:
            return
        masks[k] = twice == radix
    yield masks, False  # The middle position of an odd length has the highest frequency.
