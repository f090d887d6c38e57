"""The matrices of all sites of a chain in one flat array, for sweeps that are compiled as a whole.

All matrices are floats, as in `_linalg/floats.py`. A core with axes (left, site, right) is held as
a matrix with axes (left, (site, right)).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.floats import PLAIN, TRANSPOSED, Floats, Numbers, as_floats, as_numbers, gemm
from .._util.jit import subroutine


class Packed(NamedTuple):
    """One matrix for each site."""

    entries: Floats
    #: For each site the start, the height and the width. A last row starts at the free room.
    places: Numbers


class PackedTrain(NamedTuple):
    """The cores of a train, its site dimensions, and the floats in each of its numbers."""

    cores: Packed
    dims: Numbers
    parts: int
    #: The floats in one partial product for each bond and end, in all.
    total_bond: int


def pack_train(cores: Sequence[NDArray[Any]], parts: int = 1) -> PackedTrain:
    """A copy of numpy `cores` in double precision. With 2 `parts`, it is complex in any case."""
    entries, parts = as_floats(np.concatenate(cores, axis=None), parts)
    places, dims, start, total_bond = list[int](), [], 0, 1
    for core in cores:
        left, dim, right = core.shape
        places += start, left, dim * right * parts
        dims.append(dim)
        start += core.size * parts
        total_bond += right
    table = np.array([*places, start, 0, 0]).reshape(-1, 3)
    return PackedTrain(Packed(entries, table), np.array(dims), parts, total_bond * parts)


def unpack_cores(cores: Packed, dims: Sequence[int], parts: int) -> list[NDArray[Any]]:
    """The cores of the first sites, which have these `dims`, each as an array of its own."""
    entries, places = as_numbers(cores.entries, parts), cores.places.tolist()
    return [
        entries[start // parts : (start + left * width) // parts].reshape(left, dim, -1).copy()
        for (start, left, width), dim in zip(places, dims, strict=False)
    ]


@subroutine
def empty_pack(num_sites: int, room: int) -> Packed:
    """No matrices yet, and `room` for this many floats."""
    return Packed(np.empty(room), np.zeros((num_sites + 1, 3), np.int64))


@subroutine
def matrix_at(packed: Packed, site: int) -> Floats:
    """A view of the matrix of one site."""
    start, height, width = packed.places[site, 0], packed.places[site, 1], packed.places[site, 2]
    return packed.entries[start : start + height * width].reshape((height, width))


@subroutine
def new_matrix_at(packed: Packed, site: int, height: int, width: int) -> Floats:
    """Set room aside for the matrix of one site, and return a view of it. Raises if it is full."""
    places = packed.places
    places[site, 0], places[site, 1], places[site, 2] = places[-1, 0], height, width
    places[-1, 0] += height * width
    return matrix_at(packed, site)


@subroutine
def store(packed: Packed, site: int, matrix: Floats) -> None:
    """Copy a `matrix` into the place of one site."""
    target = new_matrix_at(packed, site, len(matrix), matrix.shape[1])
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            target[i, j] = matrix[i, j]


@subroutine
def empty_product(parts: int) -> Floats:
    """The partial product of no sites, which is the number 1."""
    one = np.empty((1, parts))
    one[0, -1], one[0, 0] = 0.0, 1.0
    return one


@subroutine
def extended(products: Floats, train: PackedTrain, site: int, left: bool) -> Floats:
    """`extend_products` of `index_sets.py`, for kernels."""
    core, dim, count = matrix_at(train.cores, site), train.dims[site], len(products)
    width = core.shape[1] // dim
    result = np.empty((dim * count, width if left else train.parts * len(core)))
    form = PLAIN if left else TRANSPOSED
    for index in range(dim):
        matrix = core[:, index * width : (index + 1) * width]
        part = result[index * count : (index + 1) * count]
        gemm(1.0, products, PLAIN, matrix, form, 0.0, part, train.parts)
    return result
