"""The product of two sets of spectra, shell by shell, and the patches of the result.

At the nodes m_l of its basis, the result has the spectra

    r_l(q) = sum_ab C_lab f_a(q) g_b(q),

where f_a and g_b are the operands' spectra at their nodes, and C_lab = C_ab(m_l) as in `basis`.

On a shell, only the slices whose bands reach it take part, and only the r_l that are not negligible
there are computed. Far out, these are very few. The result is then cut along n into regions, each
of which needs only its own band and its own few functions of n.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._linalg.dense import left_singular, qr_triangle
from ..._linalg.norms import NormArray
from ..._tt.cores import Cores
from ..._util.memory import memory_shortage
from ..._util.routes import RouteDeclined
from .bands import (
    Box,
    Shape,
    centre,
    frequencies,
    gathered,
    inner_products,
    product_norms,
    product_sums,
    scatter,
    shell,
)
from .basis import Basis, Prefix
from .slices import Slices

_CHUNK_ENTRIES = 2**17  # An array of this size stays in the cache between passes.
_MIN_CHUNK = 64  # A matrix product with fewer columns is slow.
_SIZE_POINTS = 64  # The mean modulus is taken on about this many points x.
_MAX_MASS = 16  # A region's mass may be this many times the 1-norm of the whole result.
_SMALL_TABLE = 2**18  # Up to this many coefficients, a split costs more than it saves.
_LARGE_TABLE = 2**22  # Beyond this many, a split that adds no work is made to save memory.
_USUAL_REGIONS = 32  # Until the regions are known, each gets the allowance of one among so many.


class Product(NamedTuple):
    """The result of a convolution, by its spectra at the nodes of a basis."""

    basis: Basis
    spectra: list[NDArray[Any]]
    bands: Sequence[Shape]
    #: For each level, a matrix H such that |v H| is the 2-norm of sum_l v_l r_l on its shell.
    shell_factors: list[NDArray[Any]]
    #: Bounds on what the shells that are left out cost, with axes (largest or rms error, node).
    dropped: NDArray[np.float64]


def _boxes(
    f: Slices, g: Slices, bands: Sequence[Shape], level: int
) -> Iterator[tuple[Box, NDArray[Any], NDArray[Any]]]:
    """The boxes of a shell, with the slices that reach it, on axes (*components, slice, q)."""
    rows = [[h.spectra[a] for a in np.flatnonzero(h.levels >= level)] for h in (f, g)]
    components = np.broadcast_shapes(f.operand.components, g.operand.components)
    points = _CHUNK_ENTRIES // (len(rows[0]) + len(rows[1])) // math.prod(components)
    for box in shell(bands, level, points):
        yield box, gathered(rows[0], box), gathered(rows[1], box)


def _combine(weights: NDArray[Any], a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """The sums of the `weights` (l, a, b) times the products of two blocks of slices."""
    components = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    step, parts = max(_CHUNK_ENTRIES // weights[0].size // math.prod(components), _MIN_CHUNK), []
    for start in range(0, a.shape[-1], step):
        pairs = a[..., :, None, start : start + step] * b[..., None, :, start : start + step]
        parts.append(
            weights.reshape(len(weights), -1) @ pairs.reshape(*components, weights[0].size, -1)
        )
    return np.concatenate(parts, axis=-1)


def first_band_product(f: Slices, g: Slices, weights: NDArray[Any], band: Shape) -> NDArray[Any]:
    """All the r_l on the `band` of the first level, with axes (l, *components, *band)."""
    components = np.broadcast_shapes(f.operand.components, g.operand.components)
    result = np.empty((len(weights), *components, *band), complex)
    for box, a, b in _boxes(f, g, [band], 0):
        scatter(_combine(weights, a, b), result, box)
    return result


def multiply_shells(
    f: Slices,
    g: Slices,
    basis: Basis,
    weights: NDArray[Any],
    first: NDArray[Any],
    bands: Sequence[Shape],
    allowed: NormArray,
) -> Product:
    """The product, from the outermost shell to the `first_band_product`.

    The `weights` are the C_lab. What is left out has at most the `allowed` norms.
    """
    spectra: dict[int, NDArray[Any]] = {}
    dropped, allowances = np.zeros((2, len(basis))), basis.allowances(allowed)
    factors = [qr_triangle(first.reshape(len(first), -1).T).T]
    for level in range(len(bands) - 1, 0, -1):
        rows, columns = (np.flatnonzero(slices.levels >= level) for slices in (f, g))
        if not (len(rows) and len(columns)):
            factors.insert(1, np.zeros((len(basis), 0)))
            continue
        sums = np.zeros(())
        for _, a, b in _boxes(f, g, bands, level):
            sums = sums + product_sums(a, b)
        in_shell = weights[:, rows][:, :, columns]
        bounds = dropped + np.einsum("lab,kab->kl", abs(in_shell), product_norms(sums))
        for node in set(range(len(basis))) - spectra.keys():
            if (bounds <= allowances)[:, node].all():
                dropped[:, node] = bounds[:, node]
                continue
            shape = *first.shape[1 : -len(bands[0])], *bands[level]
            dtype = f.spectra[rows[0]].dtype
            if memory_shortage(dtype.itemsize * math.prod(shape)):
                raise RouteDeclined("the spectra of the result do not fit in memory")
            spectra[node] = np.zeros(shape, dtype)
        nodes = sorted(spectra)
        gram, in_shell = np.zeros((len(nodes), len(nodes)), complex), in_shell[nodes]
        for box, a, b in _boxes(f, g, bands, level) if nodes else ():
            block = _combine(in_shell, a, b)
            gram += inner_products(block)
            scatter(block, map(spectra.__getitem__, nodes), box)
        factors.insert(1, np.zeros((len(basis), len(nodes)), complex))
        factors[1][nodes] = _square_root(gram)
    for node, spectrum in spectra.items():
        centre(spectrum, bands[0])[...] = first[node]
    every = [spectra.get(node, first[node]) for node in range(len(basis))]
    return Product(basis, every, bands, factors, dropped)


def _square_root(gram: NDArray[Any]) -> NDArray[Any]:
    """A matrix H with H H^H = `gram`, or with a little more where rounding hides the values."""
    scales = np.sqrt(gram.diagonal().real) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    return scales[:, None] * vectors * np.sqrt(abs(values) + len(gram) * np.finfo(float).eps)


def sizes_of(basis: Basis, spectra: NDArray[Any], band: Shape) -> NormArray:
    """Low estimates of a function's norms, from one array of its `spectra` on a small `band`.

    They are sums over n, and means over x and the components. Fejer's kernel, which is positive,
    smooths the function, so that it raises neither the largest nor the mean modulus.
    """
    rows = spectra.reshape(len(spectra), -1)
    square = np.vdot(rows, basis.gram @ rows).real * math.prod(band) / rows.shape[1]
    for k, count in enumerate(reversed(band)):
        window = 1 - abs(np.array(frequencies(count))) / (count // 2 or 1)
        spectra = spectra * window.reshape(-1, *[1] * k)
    axes = range(-len(band), 0)
    values = scipy.fft.ifftn(scipy.fft.ifftshift(spectra, axes), axes=axes, norm="forward")
    values = values.reshape(len(values), -1)
    points = np.random.default_rng(0).integers(values.shape[1], size=_SIZE_POINTS)
    weights, at_points = basis.quadrature
    # A point on a narrow peak would raise a mean far too much, but not the median.
    mean = np.median(weights @ abs(at_points @ values[:, points]))
    largest, two_norm = abs(values).max(), math.sqrt(max(square, 0.0))
    return np.array([largest, max(mean, abs(values.mean(axis=1)).max()), two_norm])


class Region(NamedTuple):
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


def regions_of(product: Product, allowed: NormArray, share: float) -> list[Region]:
    """Regions that cover n, whose allowances add up to the `allowed` norms.

    Each spends at most a `share` of its allowance. One is split if that isolates a wide band, or if
    it holds a peak so narrow that its 2-norm says little of its 1-norm.
    """
    basis = product.basis
    orthonormal_on = cache(basis.orthonormal_on)
    max_mass = _MAX_MASS * sum(basis.even_regions.values())

    def region_on(prefix: Prefix, count: int) -> Region:
        largest, one_norm, two_norm = allowed / (1, count, math.sqrt(count))
        limits = np.array([largest, min(two_norm, one_norm / math.sqrt(basis.length(prefix)))])
        return _truncated(product, prefix, *orthonormal_on(prefix), limits, share)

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
    share: float,
) -> Region:
    """A region with the least band and the fewest functions that spend the `share` of `allowed`.

    On a shell of k frequencies, the sum of the moduli is at most sqrt(k) times the 2-norm. So a
    shell's *gain* turns its 2-norm into a share of the stricter of the two `allowed` errors. The
    outer shells are dropped within half of the `share`, and an SVD of the others spends the rest.
    """
    bands = product.bands
    counts = np.diff([0, *map(math.prod, bands)])
    components = product.spectra[0].size / math.prod(product.spectra[0].shape[-len(bands[0]) :])
    gains = np.maximum(np.sqrt(counts) / allowed[0], components**-0.5 / allowed[1])
    shells = [
        gain * mixer @ factor for gain, factor in zip(gains, product.shell_factors, strict=True)
    ]
    beyond = np.append(np.cumsum([np.linalg.norm(block) for block in shells[:0:-1]])[::-1], 0)
    level = int(np.argmax(beyond <= share / 2))
    vectors, values = left_singular(np.hstack(shells[: level + 1]))
    tails = np.append(np.sqrt((level + 1) * np.cumsum(values[::-1] ** 2))[::-1], 0)
    rank = int(np.argmax(beyond[level] + tails <= share))
    cores = [*cores[:-1], *(core @ vectors[:, :rank] for core in cores[-1:])]
    mixer = (vectors[:, :rank].conj().T @ mixer) if cores else mixer[:rank]
    return Region(prefix, cores, mixer, bands[level], allowed, beyond[level] + tails[rank])


def spectra_on(product: Product, region: Region) -> NDArray[Any]:
    """The spectra of a `region`, with axes (function of n, *components, *band)."""
    bands, count = product.bands, len(region.band)
    components = product.spectra[0].shape[:-count]
    result = np.zeros((len(region.mixer), *components, *region.band), complex)
    for level in range(bands.index(region.band) + 1):
        nodes = [k for k, r in enumerate(product.spectra) if r.shape[-count:] in bands[level:]]
        points = max(_CHUNK_ENTRIES // max(len(nodes) * math.prod(components), 1), 1)
        for box in shell(bands, level, points) if nodes else ():
            block = gathered([product.spectra[node] for node in nodes], box)
            scatter(region.mixer[:, nodes] @ block, result, box)
    return result
