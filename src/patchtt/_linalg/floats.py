"""Matrices as kernels hold them, and their products and linear systems by BLAS and LAPACK.

A kernel gets a real or complex matrix as a C-contiguous array of doubles, together with the number
of `parts` that make one entry: 1, or 2 for a real part followed by an imaginary one. It is then
compiled once for both types, and its loops vectorise. numba's own ``np.dot`` and ``np.linalg``
would be compiled anew for each type and layout, so the kernels call scipy's routines directly.

The file has the conversions, the products, the linear systems, and two ways to select rows.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._util.jit import by_reference, exact_kernel, fortran_routine, in_kernels, subroutine
from .._util.threads import parallel_map
from .dense import matmul

Floats: TypeAlias = NDArray[np.float64]
Numbers: TypeAlias = NDArray[np.int64]

PLAIN, TRANSPOSED, ADJOINT = b"NTC"  # How a factor enters a product, in the letters of BLAS.
_LEFT, _UPPER, _UNIT_DIAGONAL = b"LUU"

_FLOAT, _COMPLEX = np.dtype(float), np.dtype(complex)
_MIN_THREADED_ORDER = 128  # A product with a smaller square matrix is not worth a thread.
_RIDGE = 1e-10  # This share of its diagonal keeps a Gram matrix positive despite rounding.

_dgemm, _zgemm = (fortran_routine("blas", name, 13) for name in ("dgemm", "zgemm"))
_dtrsm, _ztrsm = (fortran_routine("blas", name, 11) for name in ("dtrsm", "ztrsm"))
_dposv, _zposv = (fortran_routine("lapack", name, 8) for name in ("dposv", "zposv"))


def as_floats(matrix: NDArray[Any], parts: int = 1) -> tuple[Floats, int]:
    """A matrix as doubles, and how many of them make one entry, which is at least `parts`."""
    if parts == 2 or matrix.dtype.kind == "c":
        return np.ascontiguousarray(matrix, _COMPLEX).view(_FLOAT), 2
    return np.ascontiguousarray(matrix, _FLOAT), 1


def as_numbers(floats: Floats, parts: int) -> NDArray[Any]:
    """The inverse of `as_floats`. An object that only acts as a matrix is passed on."""
    return floats.view(_COMPLEX) if parts == 2 and isinstance(floats, np.ndarray) else floats


@subroutine
def gemm(
    factor: float,
    first: Floats,
    first_form: int,
    second: Floats,
    second_form: int,
    kept: float,
    result: Floats,
    parts: int,
) -> None:
    """Set `result` to ``factor * first @ second + kept * result``, with each matrix in its form.

    This is for kernels only. The `second` matrix may be some columns of a wider one.
    """
    inner = first.shape[1] // parts if first_form == PLAIN else len(first)
    if inner != (len(second) if second_form == PLAIN else second.shape[1] // parts):
        raise ValueError("the factors of a product do not match")
    # Fortran sees the transpose of each matrix, and so gets the factors in the other order.
    arguments = (
        by_reference(second_form),
        by_reference(first_form),
        by_reference(result.shape[1] // parts),
        by_reference(len(result)),
        by_reference(inner),
        by_reference(factor),
        second.ctypes,
        by_reference(max(second.strides[0] // (8 * parts), second.shape[1] // parts, 1)),
        first.ctypes,
        by_reference(max(first.shape[1] // parts, 1)),
        by_reference(kept),
        result.ctypes,
        by_reference(max(result.shape[1] // parts, 1)),
    )
    if parts == 1:
        _dgemm(*arguments)
    else:
        _zgemm(*arguments)


def _product(first: Floats, first_form: int, second: Floats, form: int, parts: int) -> Floats:
    height = len(first) if first_form == PLAIN else first.shape[1] // parts
    result = np.empty((height, second.shape[1] if form == PLAIN else parts * len(second)))
    gemm(1.0, first, first_form, second, form, 0.0, result, parts)
    return result


@in_kernels(_product)
def product(first: Floats, first_form: int, second: Floats, form: int, parts: int) -> Floats:
    """The product of two matrices, each in its form: `PLAIN`, `TRANSPOSED` or `ADJOINT`."""

    def in_form(floats: Floats, form: int) -> NDArray[Any]:
        matrix = as_numbers(floats, parts)
        return matrix if form == PLAIN else matrix.T if form == TRANSPOSED else matrix.conj().T

    return as_floats(matmul(in_form(first, first_form), in_form(second, form)))[0]


def _blockwise_product(square: Floats, blocks: Floats, parts: int) -> Floats:
    result = np.empty((len(blocks), blocks.shape[1]))
    for start in range(0, len(blocks), len(square)):
        stop = start + len(square)
        gemm(1.0, square, PLAIN, blocks[start:stop], PLAIN, 0.0, result[start:stop], parts)
    return result


@in_kernels(_blockwise_product)
def blockwise_product(square: Floats, blocks: Floats, parts: int) -> Floats:
    """A `square` matrix times each of the `blocks`, which lie one above the other."""
    result, matrix = np.empty(blocks.shape), as_numbers(square, parts)
    factors, products = (
        as_numbers(floats, parts).reshape(len(blocks) // len(square), len(square), -1)
        for floats in (blocks, result)
    )
    if len(square) < _MIN_THREADED_ORDER:
        np.matmul(matrix, factors, out=products)
    else:
        parallel_map(lambda k: np.matmul(matrix, factors[k], out=products[k]), range(len(factors)))
    return result


@exact_kernel
def divide_by_unit_lower(matrix: Floats, triangle: Floats, parts: int) -> None:
    """Overwrite `matrix` with ``matrix @ inv(triangle)``, for a unit lower `triangle`."""
    order = max(len(triangle), 1)
    arguments = (
        by_reference(_LEFT),
        by_reference(_UPPER),
        by_reference(PLAIN),
        by_reference(_UNIT_DIAGONAL),
        by_reference(len(triangle)),
        by_reference(len(matrix)),
        by_reference(1.0),
        triangle.ctypes,
        by_reference(order),
        matrix.ctypes,
        by_reference(order),
    )
    if parts == 1:
        _dtrsm(*arguments)
    else:
        _ztrsm(*arguments)


@exact_kernel
def divide_by_gram(matrix: Floats, gram: Floats, parts: int) -> bool:
    """Overwrite `matrix` with ``matrix @ inv(gram)``, and `gram` with its Cholesky factor.

    Returns False if the Gram matrix is not positive, even with a slightly larger diagonal.
    """
    order, failure = len(gram), np.empty(1, np.int64)
    failure[0] = 0
    for i in range(order):
        gram[i, parts * i] *= 1 + _RIDGE
    arguments = (
        by_reference(_UPPER),
        by_reference(order),
        by_reference(len(matrix)),
        gram.ctypes,
        by_reference(order),
        matrix.ctypes,
        by_reference(order),
        failure.ctypes,
    )
    if parts == 1:
        _dposv(*arguments)
    else:
        _zposv(*arguments)
    return failure[0] == 0


@exact_kernel
def copy_scaled(source: Floats, factor: float, target: Floats) -> None:
    """Write ``factor * source`` to `target`, cutting the rows or padding them with zeros."""
    width = min(source.shape[1], target.shape[1])
    for i in range(len(source)):
        for j in range(width):
            target[i, j] = source[i, j] * factor
        for j in range(width, target.shape[1]):
            target[i, j] = 0


@exact_kernel
def take_rows(floats: Floats, rows: Numbers, width: int) -> Floats:
    """``floats[rows, :width]``."""
    result = np.empty((len(rows), width))
    for i in range(len(rows)):
        row = rows[i]
        for j in range(width):
            result[i, j] = floats[row, j]
    return result
