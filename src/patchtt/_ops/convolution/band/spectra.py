"""Fourier coefficients on nested bands, and the shells between these.

A *band* is a box of the lowest frequencies q of the variables x, as many as a coarse grid has
points. The coefficients on it are a *spectrum*. That is an array with an axis for each component,
and then one for each variable x, with q = 0 in the middle. So a smaller band is a view of the
`centre`. The bands of a convolution double from *level* to level, and the *shell* of a level
consists of the frequencies that the level before lacks.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...._grid.variables import Variable
from ...._linalg.dense import IN_CACHE_ENTRIES

PEAK_MARGIN = 2  # The largest error is seldom over twice that on the points of a coarse grid.
_FIRST_POINTS = 2**9  # A smaller band would save no time, and could not show the rank of a basis.

Shape: TypeAlias = tuple[int, ...]
"""The number of frequencies of a band in each variable x."""

Box: TypeAlias = tuple[range, ...]
"""Some frequencies of each variable x."""


def nested_bands(variables: Sequence[Variable], max_points: float) -> list[Shape]:
    """The bands of all levels, up to the whole grid or to `max_points`.

    Each has 2^k points of a binary variable, and all points of any other.
    """
    bands: list[Shape] = []
    for bits in range(max(variable.length for variable in variables).bit_length()):
        band = tuple(
            min(2**bits, v.length) if set(v.radices) == {2} else v.length for v in variables
        )
        is_whole = band == tuple(v.length for v in variables)
        is_wanted = is_whole or math.prod(band) >= _FIRST_POINTS
        if is_wanted and math.prod(band) <= max_points and band not in bands:
            bands.append(band)
    return bands


def frequencies(count: int) -> range:
    """The frequencies along an axis of a spectrum."""
    return range(-(count // 2), count - count // 2)


def _on_box(spectrum: NDArray[Any], box: Box) -> NDArray[Any]:
    """The view of a `spectrum` on a `box` within its band."""
    pairs = zip(box, spectrum.shape[spectrum.ndim - len(box) :], strict=True)
    index: list[Any] = [slice(q.start + n // 2, q.stop + n // 2) for q, n in pairs]
    return spectrum[..., *index]


def centre(spectrum: NDArray[Any], band: Shape) -> NDArray[Any]:
    """The view of a `spectrum` on a smaller `band`."""
    return _on_box(spectrum, tuple(map(frequencies, band)))


def on_band(spectra: Sequence[NDArray[Any]], band: Shape) -> NDArray[Any]:
    """One array of several `spectra`, each cut to a `band` or padded with zeros."""
    stack = np.zeros((len(spectra), *spectra[0].shape[: -len(band)], *band), complex)
    for row, spectrum in zip(stack, spectra, strict=True):
        common = tuple(map(min, band, spectrum.shape[-len(band) :]))
        centre(row, common)[...] = centre(spectrum, common)
    return stack


def shell_blocks(
    bands: Sequence[Shape], level: int, *groups: Sequence[NDArray[Any]]
) -> Iterator[tuple[Box, list[NDArray[Any]]]]:
    """Go through the shell of a `level` in boxes that fit the cache, and read some spectra there.

    With each box comes a *block* for each of the `groups` of spectra. It is in double precision,
    and has the axes (*components, spectrum, q).
    """
    count = len(bands[0])
    components = np.broadcast_shapes(*(group[0].shape[:-count] for group in groups))
    points = IN_CACHE_ENTRIES // sum(map(len, groups)) // math.prod(components)
    for box in _shell(bands, level, max(points, 1)):
        stacks = (np.array([_on_box(each, box) for each in group], complex) for group in groups)
        yield box, [np.moveaxis(s.reshape(*s.shape[:-count], -1), 0, -2) for s in stacks]


def _shell(bands: Sequence[Shape], level: int, max_points: int) -> Iterator[Box]:
    """Disjoint boxes of at most `max_points` frequencies that cover the shell of a `level`."""
    outer = tuple(map(frequencies, bands[level]))
    if not level:
        yield from _pieces(outer, max_points)
        return
    inner = tuple(map(frequencies, bands[level - 1]))
    for k, (wide, narrow) in enumerate(zip(outer, inner, strict=True)):
        for side in (range(wide.start, narrow.start), range(narrow.stop, wide.stop)):
            if side:
                yield from _pieces((*inner[:k], side, *outer[k + 1 :]), max_points)


def _pieces(box: Box, max_points: int) -> Iterator[Box]:
    """Cut a `box` along its first axes, so that the pieces have long rows in memory."""
    first, *rest = box
    step = max_points // math.prod(map(len, rest))
    for start in range(0, len(first), max(step, 1)):
        for piece in [rest] if step else _pieces(tuple(rest), max_points):
            yield first[start : start + max(step, 1)], *piece


def scatter(block: NDArray[Any], spectra: Iterable[NDArray[Any]], box: Box) -> None:
    """Write a `block` as from `shell_blocks` into the `box` of some `spectra`."""
    for spectrum, values in zip(spectra, np.moveaxis(block, -2, 0), strict=True):
        _on_box(spectrum, box)[...] = values.reshape(*values.shape[:-1], *map(len, box))


def inner_products(block: NDArray[Any]) -> NDArray[Any]:
    """The sums of a conj(b) over the components and q, for all pairs of spectra in a `block`."""
    return (block @ block.conj().swapaxes(-1, -2)).sum(axis=tuple(range(block.ndim - 2)))


def product_norms(
    bands: Sequence[Shape],
    level: int,
    first: Sequence[NDArray[Any]],
    second: Sequence[NDArray[Any]],
) -> NDArray[np.float64]:
    """The 1-norms and 2-norms of the products of two groups of spectra, on the shell of a `level`.

    They bound the largest modulus of the convolutions over x, and give their root mean square.
    Over the components, the first is therefore a maximum and the second a root mean square. The
    axes are (norm, first, second).
    """
    sums = np.zeros(())
    for _, blocks in shell_blocks(bands, level, first, second):
        a, b = abs(blocks[0]), abs(blocks[1]).swapaxes(-1, -2)
        sums = sums + np.array([a @ b, np.square(a) @ np.square(b)])
    moduli, squares = sums.reshape(2, -1, len(first), len(second))
    return np.array([moduli.max(axis=0), np.sqrt(squares.mean(axis=0))])
