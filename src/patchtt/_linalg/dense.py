"""Matrix products, QR and SVD on any backend, within the memory and the threads at hand.

Large numpy matrices are cut into slices, which idle threads help with. The slices depend only on
the shapes, so the number of threads changes no digit. A decomposition first checks that it fits.
Small matrices of doubles go straight to LAPACK, since numpy would spend longer on its checks.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import autoray as ar
import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._util.memory import UNCHECKED_BYTES, require_memory
from .._util.threads import even_slices, parallel_map
from .backend import Array, array_like, frobenius_norm

IN_CACHE_ENTRIES = 2**16  # A block of this many entries stays in the cache between passes.

_SLICE_WORK = 2**25  # A slice of a product multiplies at least this many bytes, to repay a thread.
_SLICE_LENGTH = 512  # It has about this many rows or columns at least, to keep BLAS efficient.
_QR_COPIES = 3  # The arrays of its size that a QR holds at once, LAPACK's workspace included.
_SVD_COPIES = 7  # The same for the SVD of a nearly square matrix.
# Up to this size, the overhead of a call counts, and it does not matter if the call holds the GIL.
_SMALL_ENTRIES = 2**12
_LAPACK = {
    "d": (lapack.dgeqrf, lapack.dorgqr, lapack.dgesdd),
    "D": (lapack.zgeqrf, lapack.zungqr, lapack.zgesdd),
}

_Result = TypeVar("_Result")


def matmul(first: Array, second: Array) -> Array:
    """``first @ second`` for two matrices."""
    work = first.nbytes * second.shape[1] if isinstance(second, np.ndarray) else 0
    if work < 2 * _SLICE_WORK:
        return first @ second
    height, width = len(first), second.shape[1]
    result = np.empty((height, width), np.result_type(first, second))
    length = max(height, width)
    count = min(work // _SLICE_WORK, math.ceil(length / _SLICE_LENGTH))

    def multiply(part: slice) -> None:
        if height >= width:
            np.matmul(first[part], second, out=result[part])
        else:
            np.matmul(first, second[:, part], out=result[:, part])

    parallel_map(multiply, even_slices(length, max(count, 2)))
    return result


def real_matmul(matrix: NDArray[np.float64], array: Array) -> Array:
    """``matrix @ array`` on the array's backend. numpy's complex arrays take half the work."""
    if not isinstance(array, np.ndarray) or array.dtype.kind != "c":
        return matmul(array_like(matrix, array), array)
    parts = np.ascontiguousarray(array).view(array.real.dtype)
    return matmul(array_like(matrix, parts), parts).view(array.dtype)


def map_row_slices(function: Callable[[slice], _Result], matrix: NDArray[Any]) -> list[_Result]:
    """The results of `function` for slices that cover the rows of a matrix in order."""
    if matrix.size < 2 * IN_CACHE_ENTRIES:
        return [function(slice(None))]
    return parallel_map(function, even_slices(len(matrix), matrix.size // IN_CACHE_ENTRIES))


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin QR decomposition."""
    if _goes_to_lapack(matrix):
        factorize, expand, _ = _LAPACK[matrix.dtype.char]
        packed, factors, _, _ = factorize(matrix)
        return expand(packed[:, : len(factors)], factors)[0], _upper_triangle(packed)
    _require_copies(matrix, _QR_COPIES)
    return np.linalg.qr(matrix) if isinstance(matrix, np.ndarray) else ar.do("linalg.qr", matrix)


def qr_triangle(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    if _goes_to_lapack(matrix):
        return _upper_triangle(_LAPACK[matrix.dtype.char][0](matrix)[0])
    _require_copies(matrix, _QR_COPIES - 1)
    return np.linalg.qr(matrix, mode="r") if isinstance(matrix, np.ndarray) else qr(matrix)[1]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. With numpy, the slower LAPACK driver steps in if the fast one fails."""
    if not isinstance(matrix, np.ndarray):
        return ar.do("linalg.svd", matrix, full_matrices=False)
    if matrix.shape[0] < matrix.shape[1]:  # LAPACK is faster on tall matrices.
        u, s, vh = svd(matrix.T)
        return vh.T, s, u.T
    if _goes_to_lapack(matrix):
        u, s, vh, failure = _LAPACK[matrix.dtype.char][2](matrix, full_matrices=False)
        if not failure:
            return u, s, vh
    _require_copies(matrix, _SVD_COPIES if len(matrix) < 2 * matrix.shape[1] else _QR_COPIES + 1)
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        frobenius_norm(matrix)  # This reports an overflow, if that was the cause.
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the values, without the long vectors of a wide matrix."""
    is_wide = matrix.shape[1] > 1.5 * matrix.shape[0]
    return svd(qr_triangle(matrix.T).T if is_wide else matrix)[:2]


def _goes_to_lapack(matrix: Array) -> bool:
    is_double = isinstance(matrix, np.ndarray) and matrix.dtype.char in _LAPACK
    return is_double and 0 < matrix.size <= _SMALL_ENTRIES


def _upper_triangle(packed: NDArray[Any]) -> NDArray[Any]:
    """The R of a QR decomposition, below whose diagonal LAPACK has left its reflections."""
    triangle = packed[: packed.shape[1]].copy()
    triangle[_below_diagonal(*triangle.shape)] = 0
    return triangle


@lru_cache(maxsize=512)
def _below_diagonal(height: int, width: int) -> NDArray[np.bool_]:
    return np.tri(height, width, -1, bool)


def _require_copies(matrix: Array, count: int) -> None:
    if isinstance(matrix, np.ndarray) and count * matrix.nbytes >= UNCHECKED_BYTES:
        require_memory(count * matrix.nbytes, f"decomposing a matrix of shape {matrix.shape}")
