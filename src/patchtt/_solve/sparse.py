"""The route "sparse": an operator's terms as a sparse matrix, which SuperLU factorises.

It serves a system of up to a few million unknowns that has no low rank, such as one on a domain
with a round hole. The error is estimated as for LAPACK's refinement: by solving for the residual
plus the rounding errors of the entries.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy

from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import EPS, Dense
from .._ops.exact import in_numpy
from .._patches.patched_tt import PatchedTT, dense_values
from .._patches.terms import FLUX, Ends, Term, Terms
from .._util.memory import memory_shortage
from .._util.routes import RouteDeclined
from .constant_part import spacing, weights

_MAX_FILL = 2**28  # The entries of the factors, which take 3 GB if they are real.
# Empirical, for nested dissection with a separator of m points.
_FILL_PER_POINT = 6  # Times log2(m).
_FILL_PER_SEPARATOR = 10  # Times m squared.
_COST_PER_POINT = 3e4  # In multiplications, with that of compressing the solution.
_COST_PER_SEPARATOR = 30  # Times m cubed.
_BYTES_PER_FILL = 24


def _separators(lengths: Sequence[int]) -> tuple[int, float]:
    """The points of a cut across the longest variable, and the cubes that the grid consists of."""
    *others, longest = sorted(lengths)
    return math.prod(others), longest / max(others, default=longest)


def _fill(lengths: Sequence[int]) -> float:
    cut, cubes = _separators(lengths)
    per_point = _FILL_PER_POINT * math.log2(2 * cut)
    return per_point * math.prod(lengths) + _FILL_PER_SEPARATOR * cubes * cut**2


def sparse_cost(lengths: Sequence[int]) -> float:
    """That of a system on variables of these `lengths`. It is infinite if its LU is too large."""
    if math.prod(lengths) > _MAX_FILL or _fill(lengths) > _MAX_FILL:
        return math.inf
    cut, cubes = _separators(lengths)
    return _COST_PER_POINT * math.prod(lengths) + _COST_PER_SEPARATOR * cubes * cut**3


def sparse_matrices(grid: DigitGrid, terms: Terms[PatchedTT]) -> tuple[Any, Any]:
    """The sum of the `terms` on all points of a `grid`, and the sum of their moduli."""
    parts = [_matrix_of(grid, term) for term in terms]
    return sum(parts[1:], parts[0]), sum(map(abs, parts[1:]), abs(parts[0]))


def sparse_lu(grid: DigitGrid, matrix: Any) -> Any:
    """SuperLU's factors of a `matrix` on a `grid`. It declines if they are singular or huge."""
    if shortage := memory_shortage(_BYTES_PER_FILL * _fill(grid.shape)):
        raise RouteDeclined(f"its factors need {shortage}")
    try:
        # The pattern is symmetric, and the diagonal nearly always makes a good pivot.
        return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        raise RouteDeclined(str(error)) from None


def solve_sparse(
    grid: DigitGrid, terms: Terms[PatchedTT], rhs: Dense
) -> tuple[Dense, Dense, float]:
    """x and its errors, with a row for each point of the `grid` like `rhs`, and about |A^-1|.

    A singular system is declined.
    """
    matrix, gross = sparse_matrices(grid, terms)
    matrix = matrix.astype(np.result_type(matrix.dtype, rhs))
    factors = sparse_lu(grid, matrix)
    x = factors.solve(rhs.astype(matrix.dtype))
    x += factors.solve(rhs - matrix @ x)
    # Rounding is the same all along a diagonal, so it acts as a potential and does not average out.
    noise = EPS * (gross @ abs(x)) * np.exp(1j * np.angle(x))
    errors = abs(factors.solve(noise if x.dtype.kind == "c" else noise.real))
    errors += abs(factors.solve(rhs - matrix @ x))
    probe = factors.solve(np.random.default_rng(0).normal(size=len(x)).astype(x.dtype))
    inverse_norm = float(np.linalg.norm(factors.solve(probe / np.linalg.norm(probe))))
    if not inverse_norm * EPS * gross.sum(axis=1).min() < 1e-3:
        raise RouteDeclined("it is singular in double precision")
    return x, errors, inverse_norm


def _values_on(grid: DigitGrid, function: PatchedTT) -> Dense:
    """The values of a `function` of some of the variables, on all points of a `grid`."""
    names = function.grid.names
    values = dense_values(in_numpy(function))
    values = values.transpose([names.index(name) for name in grid.names if name in names])
    lacking = tuple(axis for axis, name in enumerate(grid.names) if name not in names)
    return np.broadcast_to(np.expand_dims(values, lacking), grid.shape).ravel()


def _matrix_of(grid: DigitGrid, term: Term[PatchedTT]) -> Any:
    factor, difference, coefficient = term
    values = np.ones(math.prod(grid.shape))
    if coefficient:
        values = values * _values_on(grid, coefficient)
    if not difference:
        return scipy.sparse.diags_array(factor * values).tocsr()
    name, scheme, ends = difference

    def neighbours(ends: Ends) -> list[Any]:
        """The matrices that read the point before, the point itself, and the point after."""
        padded = _with_ghosts(length := grid.variables[name].length, ends)
        lines = (padded[start : start + length] for start in range(3))
        eyes = {other: scipy.sparse.eye_array(v.length) for other, v in grid.variables.items()}
        return [reduce(scipy.sparse.kron, (eyes | {name: line}).values()).tocsr() for line in lines]

    before, itself, after = shifts = neighbours(ends)
    if scheme == FLUX:
        of_a = neighbours(ends if "wrap" in ends else ("reflect", "reflect"))[::2]
        faces = [scipy.sparse.diags_array((values + shift @ values) / 2) for shift in of_a]
        fluxes = faces[0] @ (before - itself) + faces[1] @ (after - itself)
        return factor / spacing(grid, name) ** 2 * fluxes
    pairs = zip(weights(grid, difference), shifts, strict=True)
    stencil = sum(weight * shift for weight, shift in pairs)
    return scipy.sparse.diags_array(factor * values) @ stencil


def _with_ghosts(length: int, ends: Ends) -> Any:
    """The matrix that adds one point at each end of a variable."""
    eye = scipy.sparse.eye_array(length).tocsr()
    first, last = eye[[0]], eye[[length - 1]]
    lower = {"zero": 0 * first, "reflect": first, "wrap": last}[ends[0]]
    upper = {"zero": 0 * last, "reflect": last, "wrap": first}[ends[1]]
    return scipy.sparse.vstack([lower, eye, upper], format="csr")
