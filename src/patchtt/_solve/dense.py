"""The systems of a small region, written out and solved by LAPACK."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._grid.variables import Integers
from .._patches.patch import Patch
from .._patches.values import patches_to_dense, reorder_digits
from .equation import Equation, column
from .extended_precision import UNITS, Dense
from .system import UNLUCKY, WORST_IN_EPS, disturbed

_DISTURBANCE, _PROBES = 1024, 4
_NO_DIGIT, _HUGE = 0.03, 1e150


class Solved(NamedTuple):
    #: Flat, in the order of the region's chain. So are estimates of their errors.
    values: Dense
    errors: Dense
    #: It is infinite if some system is singular.
    condition: float


def densely(
    equation: Equation,
    region: Projector,
    matrix: Sequence[Patch],
    rhs: Sequence[Patch],
    eps: float,
    rtol: float,
) -> Solved:
    """`eps` is that of the matrix's cores. Errors far below `rtol` are only bounded."""
    axes, grid = [equation.systems, equation.solved, equation.sides], _part(equation.grid, region)
    b = _array(equation.grid, region, rhs, axes, rhs[0].cores[0].dtype)
    square = [*axes[:2], list(map(column, equation.solved))]
    written = partial(_array, equation.matrix_grid, region, axes=square, dtype=b.dtype)
    a, rng = written(matrix), np.random.default_rng(0)
    probes = rng.normal(size=(*b.shape[:2], _PROBES))
    x, images, is_lost = _solve(a, b, probes)
    # Noise of one size in every entry of every system acts as a random right-hand side.
    tops = abs(a).max(axis=(1, 2))
    gains = abs(images).max(axis=2, keepdims=True) * tops.max()
    errors = WORST_IN_EPS * eps * gains * np.linalg.norm(x, axis=1, keepdims=True)
    if errors.max() > 0.01 * rtol * abs(x).mean() or eps * gains.max() > _NO_DIGIT**2:
        other = [Patch(p, [disturbed(c, _DISTURBANCE * eps, eps) for c in cs]) for p, cs in matrix]
        stored, own = (written(other) - a) / _DISTURBANCE, UNITS[0] * a * rng.normal(size=a.shape)
        # Writing the entries out rounds equal ones alike, as all along a diagonal.
        alike = (disturbed(a, _DISTURBANCE * UNITS[0], 2 * UNITS[0]) - a) / _DISTURBANCE
        residual = WORST_IN_EPS * (b - a @ x + own @ x) + UNLUCKY * (stored + alike) @ x
        trial, shaken, _ = _solve(a, residual, (stored + own) @ images)
        # A free direction need not show in x, but a probe's solution has it.
        is_lost |= _norms(shaken) > _NO_DIGIT * _norms(images)
        errors = np.where((_norms(trial) < _norms(errors))[:, None, None], abs(trial), errors)
    if (is_lost := is_lost | (_norms(errors) > _norms(x))).any():
        least = 100 * eps * tops.max() / np.where(tops > 0, tops, math.inf)
        x[is_lost] = np.linalg.pinv(a[is_lost], least[is_lost]) @ b[is_lost]
        errors[is_lost] = abs(x[is_lost])
    condition = math.inf if is_lost.any() else float(_norms(gains).max())
    return Solved(_flat(grid, x, axes), _flat(grid, errors, axes), condition)


def _norms(stack: Dense) -> Dense:
    return np.linalg.norm(stack, axis=(1, 2))


def _solve(a: Dense, first: Dense, second: Dense) -> tuple[Dense, Dense, Dense]:
    """For two sets of right-hand sides. Those of a singular system get zeros, and it is marked."""
    both, is_singular = np.concatenate([first, second], axis=2), np.zeros(len(a), bool)
    try:
        x = np.linalg.solve(a, both)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(a)[0] == 0
        x = np.linalg.solve(np.where(is_singular[:, None, None], np.eye(a.shape[1]), a), both)
    is_singular |= ~(abs(x).max(axis=(1, 2)) < _HUGE)
    x[is_singular] = 0
    return x[..., : first.shape[2]], x[..., first.shape[2] :], is_singular


def _part(grid: DigitGrid, region: Projector) -> DigitGrid:
    """A region as a grid, whose fixed digits have one value."""
    variables = [
        Integers(name, tuple(1 if d in region else grid.radix(d) for d in grid.digits_of(name)))
        for name in grid.names
    ]
    return DigitGrid(variables, grid.sites)


def _array(
    grid: DigitGrid,
    region: Projector,
    patches: Sequence[Patch],
    axes: Sequence[Sequence[str]],
    dtype: np.dtype[np.generic],
) -> Dense:
    """The values on a region, with an axis for each group of variables."""
    part = _part(grid, region)
    inside = [
        Patch(Projector((d, 0 if d in region else v) for d, v in projector.items()), cores)
        for projector, cores in patches
    ]
    array = patches_to_dense(part, inside, np.zeros(1, dtype))
    array = array.transpose([grid.names.index(name) for names in axes for name in names])
    return array.reshape([math.prod(part.variables[n].length for n in names) for names in axes])


def _flat(part: DigitGrid, array: Dense, axes: Sequence[Sequence[str]]) -> Dense:
    held = [digit for names in axes for name in names for digit in part.digits_of(name)]
    return reorder_digits(part, array, held, [digit for site in part.sites for digit in site])
