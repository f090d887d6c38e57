"""Random inputs and switches that reach into the library, and the checks of the corpus."""

import contextlib
import math

import numpy as np
from corpus.checks import (  # noqa: F401  # The tests of the layers take these from here.
    ZONE,
    assert_contract,
    assert_disjoint,
    assert_identical,
    frobenius_error,
    green,
    hashed,
    max_error,
    points,
    rngs,
    sample,
)
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._grid.chain import chain_of
from patchtt._grid.grid import checked_grid
from patchtt._grid.projector import Projector, split
from patchtt._patches.patch import Patch
from patchtt._patches.patched_tt import PatchedTT
from patchtt._util.routes import close_route, force_route

LAYOUTS = ["fused", "interleaved", "serial"]


def in_chain_order(array, grid):
    """A dense array as the flat vector that an MPS on the grid's sites holds."""
    grid = checked_grid(grid)
    digits = [(n, k) for n, v in grid.variables.items() for k in range(len(v.radices))]
    tensor = array.reshape([grid.radix(digit) for digit in digits])
    return tensor.transpose([digits.index(d) for site in grid.sites for d in site]).ravel()


def random_array(rng, shape, dtype):
    array = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        array = array + 1j * rng.normal(size=shape)
    return array.astype(dtype)


def random_collection(grid, rng, dtype=float, scale=1.0, rtol=0.0, bond=3, splits=4, holes=True):
    """Random patches on random digits. Their spectra decay, so that truncation has work to do."""
    grid = checked_grid(grid)
    digits = [digit for site in grid.sites for digit in site]
    projectors = [Projector()]
    for _ in range(rng.integers(splits + 1)):
        parent = projectors.pop(rng.integers(len(projectors)))
        free = [digit for digit in digits if digit not in parent]
        projectors += split(grid, parent, [free[rng.integers(len(free))]] if free else [])
    patches = []
    for projector in projectors:
        if holes and len(projectors) > 1 and rng.random() < 0.15:
            continue
        dims = chain_of(grid, projector).dims
        bonds = [1, *rng.integers(1, bond + 1, size=len(dims) - 1), 1]
        cores = [
            random_array(rng, (left, dim, right), dtype) * (0.2 ** np.arange(right))
            for left, dim, right in zip(bonds, dims, bonds[1:], strict=False)
        ]
        cores[0] = cores[0] * scale
        patches.append(Patch(projector, tuple(cores)))
    return ptt.PatchCollection._wrap(PatchedTT(grid, patches, np.dtype(dtype), rtol=rtol))


@st.composite
def layouts(draw, axes):
    """A named layout, or a random table of the digits."""
    if draw(st.booleans()):
        return draw(st.sampled_from(LAYOUTS))
    counts = checked_grid(ptt.Grid(axes)).counts
    table = [[]]
    for digit in draw(st.permutations([(n, k) for n in axes for k in range(counts[n])])):
        table[-1].append(digit)
        if draw(st.booleans()):
            table.append([])
    return [site for site in table if site]


LENGTHS = st.sampled_from([1, 2, 3, 4, 6, 7, 8, 12, 16])


@st.composite
def grids(draw, min_variables=1):
    lengths = draw(st.lists(LENGTHS, min_size=min_variables, max_size=3))
    axes = {name: range(length) for name, length in zip("xyz", lengths, strict=False)}
    return ptt.Grid(axes, layout=draw(layouts(axes)))


dtypes = st.sampled_from([float, complex])
scales = st.sampled_from([1.0, 1e-40, 1e40])


@st.composite
def collections(draw, grid=None, rtol=0.0):
    grid = draw(grids()) if grid is None else grid
    return random_collection(grid, draw(rngs), draw(dtypes), draw(scales), rtol)


def size(grid):
    return math.prod(grid.shape)


@st.composite
def operand_pairs(draw, rtol=0.0, same_variables=False):
    """Two collections on overlapping sets of variables, each in its own layout."""
    axes = {name: range(draw(LENGTHS)) for name in "xyz"}
    subsets = st.lists(st.sampled_from("xyz"), min_size=1, unique=True)
    first = draw(subsets)
    second = draw(st.permutations(first) if same_variables else subsets)
    result = []
    for names in (first, second):
        chosen = {name: axes[name] for name in names}
        result.append(draw(collections(ptt.Grid(chosen, layout=draw(layouts(chosen))), rtol)))
    return result


def dense_on(collection, names):
    """The values with one axis for each of `names`; of length 1 where the collection lacks it."""
    present = collection.grid.names
    dense = np.asarray(collection.to_dense()).transpose(
        [present.index(n) for n in names if n in present]
    )
    return np.expand_dims(dense, [k for k, name in enumerate(names) if name not in present])


def ladder_first():
    """Make "auto" try the ladder kernel on products too small for it to pay."""
    return force_route("contract", "ladder")


@contextlib.contextmanager
def trains_only():
    """Close the dense routes of transforms and applications."""
    with (
        close_route("physics", "dense"),
        close_route("fft", "dense"),
        close_route("convolve", "dense"),
    ):
        yield


rtols = st.sampled_from([0.0, 1e-8, 1e-3, 0.03, 0.3])
caps = st.sampled_from(["auto", None, 1, 2, 5])


def digit_grid(*arguments, **options):
    """A grid as the inner layers take it."""
    return checked_grid(ptt.Grid(*arguments, **options))
