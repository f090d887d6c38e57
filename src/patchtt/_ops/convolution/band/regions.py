"""Patches for the result of the band route, on regions of the leading variable n.

Only a few values of n need the widest band. So n is bisected into regions, and the result is
truncated on each by itself: the outer shells that hardly matter there are dropped, and an SVD
leaves a few orthonormal functions of n times as many spectra over x. A patch is the train of those
functions, followed by one that upsampling.py makes of the spectra.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._grid.digit_grid import DigitGrid
from ...._grid.projector import Projector
from ...._linalg.dense import left_singular
from ...._linalg.norms import NormArray
from ...._patches.patch import Patch
from ...._tt.cores import Cores, fuse
from .basis import Prefix
from .operand import Roles
from .product import Product
from .spectra import Shape, scatter, shell_blocks
from .upsampling import layout_for, upsampled_patches

_TRUNCATION_SHARE = (
    0.25  # Of a region's allowance, for its band and rank. Upsampling gets the rest.
)
_MAX_MASS = 16  # A region's `Basis.mass` may be this many times the 1-norm of the whole result.
_SMALL_TABLE = 2**18  # Up to this many coefficients, a split costs more than it saves.
_LARGE_TABLE = 2**22  # Beyond this many, a split that adds no work is made to save memory.
_USUAL_REGIONS = 32  # Until the regions are known, each gets the allowance of one among this many.


class _Region(NamedTuple):
    """The result on an interval of n, as orthonormal functions of n times spectra over x."""

    prefix: Prefix
    #: The train of those functions, with an open last bond. It has no core for a single position.
    cores: Cores
    #: The weights of the product's spectra in the region's, with axes (function of n, node).
    mixer: NDArray[Any]
    band: Shape
    #: What its error may be, as a 2-norm over n: at any x, and in the root mean square over x.
    allowed: NDArray[np.float64]
    #: The share of that which the band and the choice of the functions have taken.
    spent: float

    @property
    def entries(self) -> int:
        return len(self.mixer) * math.prod(self.band)


def patches_of(
    product: Product, grid: DigitGrid, roles: Roles, allowed: NormArray
) -> tuple[DigitGrid, list[Patch], float]:
    """The `product` as patches, in a layout of the `grid` that has n first.

    Returns that layout, the patches, and the share of the `allowed` norms that their error has.
    """
    regions = _regions(product, allowed)
    slice_grid = layout_for(roles.slice_grid(grid), {region.band for region in regions})
    patches, spent = [], max(region.spent for region in regions)
    for region in regions:
        if not region.entries:  # The result is negligible there.
            continue
        prefix = dict(zip(roles.leading_digits(grid), region.prefix, strict=False))
        limits = (1 - region.spent) * region.allowed
        tiles = upsampled_patches(slice_grid, _spectra_on(product, region), region.band, limits)
        # The core `link` chooses the function of n, and is contracted with the region's train.
        for (fixed, (link, *cores)), share in tiles:
            spent = max(spent, region.spent + (1 - region.spent) * share)
            head = [*region.cores[:-1], *(core @ link[0] for core in region.cores[-1:])]
            if not head:
                head, cores = [fuse([link, *cores[:1]])], cores[1:]
            patches.append(Patch(Projector({**prefix, **fixed}), [*head, *cores]))
    return roles.leading_first(grid, slice_grid), patches, spent


def _regions(product: Product, allowed: NormArray) -> list[_Region]:
    """Regions that cover n, whose allowances add up to the `allowed` norms.

    One is split if that isolates a wide band, or if it holds a peak so narrow that its 2-norm says
    little of its 1-norm.
    """
    basis = product.basis
    orthonormal_on = cache(basis.orthonormal_on)
    max_mass = _MAX_MASS * sum(basis.even_regions.values())

    def region_on(prefix: Prefix, count: int) -> _Region:
        largest, one_norm, two_norm = allowed / (1, count, math.sqrt(count))
        limits = np.array([largest, min(two_norm, one_norm / math.sqrt(basis.length(prefix)))])
        return _truncated(product, prefix, *orthonormal_on(prefix), limits)

    trial = cache(lambda prefix: region_on(prefix, _USUAL_REGIONS))

    def is_split(prefix: Prefix) -> bool:
        children = basis.children(prefix)
        if not children or basis.mass(prefix) > max_mass:
            return bool(children)
        if trial(prefix).entries <= _SMALL_TABLE:
            return False
        if _LARGE_TABLE < sum(trial(child).entries for child in children) <= trial(prefix).entries:
            return True
        parts = (each for child in children for each in basis.children(child) or [child])
        return any(trial(each).band != trial(prefix).band for each in parts)

    prefixes, waiting = [], list[Prefix]([()])
    while waiting:
        if is_split(prefix := waiting.pop()):
            waiting += basis.children(prefix)[::-1]
        else:
            prefixes.append(prefix)
    return [region_on(prefix, len(prefixes)) for prefix in prefixes]


def _truncated(
    product: Product,
    prefix: Prefix,
    cores: Cores,
    mixer: NDArray[Any],
    allowed: NDArray[np.float64],
) -> _Region:
    """A region with the least band and the fewest functions that spend `_TRUNCATION_SHARE`.

    Behind the `prefix`, the cardinal functions are the orthonormal `cores` times the `mixer`.

    On a shell of k frequencies, the sum of the moduli is at most sqrt(k) times the 2-norm. So a
    shell's *gain* turns its 2-norm into a share of the stricter of the two `allowed` errors. The
    outer shells are dropped within half of the share, and an SVD of the others spends the rest.
    """
    bands = product.bands
    counts = np.diff([0, *map(math.prod, bands)])
    components = product.spectra[0].size / math.prod(product.spectra[0].shape[-len(bands[0]) :])
    gains = np.maximum(np.sqrt(counts) / allowed[0], components**-0.5 / allowed[1])
    shells = [
        gain * mixer @ factor for gain, factor in zip(gains, product.shell_factors, strict=True)
    ]
    beyond = np.append(np.cumsum([np.linalg.norm(block) for block in shells[:0:-1]])[::-1], 0)
    level = int(np.argmax(beyond <= _TRUNCATION_SHARE / 2))
    vectors, values = left_singular(np.hstack(shells[: level + 1]))
    tails = np.append(np.sqrt((level + 1) * np.cumsum(values[::-1] ** 2))[::-1], 0)
    rank = int(np.argmax(beyond[level] + tails <= _TRUNCATION_SHARE))
    cores = [*cores[:-1], *(core @ vectors[:, :rank] for core in cores[-1:])]
    mixer = (vectors[:, :rank].conj().T @ mixer) if cores else mixer[:rank]
    return _Region(prefix, cores, mixer, bands[level], allowed, beyond[level] + tails[rank])


def _spectra_on(product: Product, region: _Region) -> NDArray[Any]:
    """The spectra of a `region`, with axes (function of n, *components, *band)."""
    bands, count = product.bands, len(region.band)
    components = product.spectra[0].shape[:-count]
    result = np.zeros((len(region.mixer), *components, *region.band), complex)
    for level in range(bands.index(region.band) + 1):
        nodes = [k for k, r in enumerate(product.spectra) if r.shape[-count:] in bands[level:]]
        spectra = [product.spectra[node] for node in nodes]
        for box, (block,) in shell_blocks(bands, level, spectra) if nodes else ():
            scatter(region.mixer[:, nodes] @ block, result, box)
    return result
