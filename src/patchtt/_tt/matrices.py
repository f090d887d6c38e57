"""Exact products of matrices in the tensor-train format, in numpy.

The cores of such a matrix have the axes (left, row, column, right). Nothing here is rounded, so the
bonds of a product are the products of the factors' bonds.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .cores import Cores

MatrixCores: TypeAlias = Sequence[NDArray[Any]]


def as_vector(matrix: MatrixCores) -> list[NDArray[Any]]:
    """A matrix as a train with one index on each site, in which the column runs fastest."""
    return [core.reshape(len(core), -1, core.shape[3]) for core in matrix]


def as_matrices(cores: Cores) -> list[NDArray[Any]]:
    """The inverse of `as_vector`, for a matrix with as many rows as columns on each site."""
    return [core.reshape(len(core), math.isqrt(core.shape[1]), -1, core.shape[2]) for core in cores]


def as_diagonal(cores: Cores) -> list[NDArray[Any]]:
    """The matrix that has the values of a train on its diagonal."""
    return [core[:, :, None] * np.eye(core.shape[1])[:, :, None] for core in cores]


def matrix_product(first: MatrixCores, second: MatrixCores) -> list[NDArray[Any]]:
    """The product of two matrices."""
    cores = []
    for left, right in zip(first, second, strict=True):
        core = np.tensordot(left, right, (2, 1)).transpose(0, 3, 1, 4, 2, 5)
        cores.append(core.reshape(math.prod(core.shape[:2]), *core.shape[2:4], -1))
    return cores


def matrix_times_vector(matrix: MatrixCores, vector: Cores) -> list[NDArray[Any]]:
    """The product of a matrix and a train."""
    return as_vector(matrix_product(matrix, [core[:, :, None] for core in vector]))
