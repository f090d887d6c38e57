"""The dense route: the systems of a small region, written out and solved by LAPACK.

A few random right-hand sides go along. Their solutions estimate the norm of each inverse, and so
bound the effect of rounding. Where that bound is not negligible, the errors are measured instead,
by solving for a residual that includes imitated rounding errors.

The arrays here are stacks with the axes (system, row, column).
"""

import math
from collections.abc import Sequence

import numpy as np

from .._grid.codes import coding_of
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector
from .._grid.variables import Integers
from .._patches.patch import Patch
from .._patches.values import patches_to_dense, reorder_digits
from .equation import Equation, column
from .extended_precision import EPS, Dense
from .system import ROUNDING_BOUND_FACTOR, TRIAL_SAFETY_FACTOR, perturbed

_PROBES = 4  # The number of random right-hand sides.
_PERTURBATION = 1024  # In units of eps: enough to stand out from the rounding of the arrays.
_SINGULAR_SENSITIVITY = 0.03  # A system is singular if rounding moves a solution by this share.
_MAX_MODULUS = 1e150  # The square of a larger entry of a solution would soon overflow.


def solve_dense(
    equation: Equation,
    region: Projector,
    matrix: Sequence[Patch],
    rhs: Sequence[Patch],
    eps: float,
    rtol: float,
) -> tuple[Dense, Dense, float, str]:
    """Solve all systems in a `region`, from the patches of A and b that lie inside it.

    Returns x and estimates of its errors, both flat in the order of the region's chain, the
    largest condition number, and the labels of its system as text. `eps` is that of the matrix's
    cores. Errors far below `rtol` are bounded and not measured. A singular system has an infinite
    condition number, and gets its least-squares solution with an error as large as that solution.
    """
    x_axes = [equation.system_labels, equation.solved, equation.rhs_labels]
    a_axes = [equation.system_labels, equation.solved, list(map(column, equation.solved))]
    b = _to_stack(equation.grid, region, rhs, x_axes, rhs[0].cores[0].dtype)
    a = _to_stack(equation.matrix_grid, region, matrix, a_axes, b.dtype)
    rng = np.random.default_rng(0)
    x, probed, is_singular = _solve_both(a, b, rng.normal(size=(*b.shape[:2], _PROBES)))
    # Noise of one size in every entry of every system acts as a random right-hand side.
    scales = abs(a).max(axis=(1, 2))
    gains = abs(probed).max(axis=2, keepdims=True) * scales.max()
    errors = ROUNDING_BOUND_FACTOR * eps * gains * np.linalg.norm(x, axis=1, keepdims=True)

    if errors.max() > 0.01 * rtol * abs(x).mean() or eps * gains.max() > _SINGULAR_SENSITIVITY**2:
        # The rounding errors of the cores, of the factorisation, and of writing the entries out.
        # The last are the same for equal entries, as all along a diagonal.
        trial = [
            Patch(projector, [perturbed(core, _PERTURBATION * eps, eps) for core in cores])
            for projector, cores in matrix
        ]
        of_cores = _to_stack(equation.matrix_grid, region, trial, a_axes, b.dtype) - a
        of_cores /= _PERTURBATION
        of_lu = EPS * a * rng.normal(size=a.shape)
        of_entries = (perturbed(a, _PERTURBATION * EPS, 2 * EPS) - a) / _PERTURBATION
        residual = ROUNDING_BOUND_FACTOR * (b - a @ x + of_lu @ x)
        residual += TRIAL_SAFETY_FACTOR * (of_cores + of_entries) @ x
        measured, probes_moved, _ = _solve_both(a, residual, (of_cores + of_lu) @ probed)
        # A null vector need not show in x, but the solutions for the probes contain it.
        is_singular |= _norms(probes_moved) > _SINGULAR_SENSITIVITY * _norms(probed)
        errors = np.where((_norms(measured) < _norms(errors))[:, None, None], abs(measured), errors)

    is_singular |= _norms(errors) > _norms(x)
    condition = float(_norms(gains).max())
    if is_singular.any():
        cutoffs = 100 * eps * scales.max() / np.where(scales > 0, scales, math.inf)
        x[is_singular] = np.linalg.pinv(a[is_singular], cutoffs[is_singular]) @ b[is_singular]
        errors[is_singular] = abs(x[is_singular])
        condition = math.inf

    grid = _region_as_grid(equation.grid, region)
    stacked = [digit for names in x_axes for name in names for digit in grid.digits_of(name)]
    chained = [digit for site in grid.sites for digit in site]
    x, errors = (reorder_digits(grid, array, stacked, chained) for array in (x, errors))
    worst = int(np.where(is_singular, math.inf, _norms(gains)).argmax())
    return x, errors, condition, _labels_of_system(equation, region, worst)


def _labels_of_system(equation: Equation, region: Projector, number: int) -> str:
    """The point of the system that has this `number` in a region's stack, for a message."""
    labels = subgrid(equation.grid, equation.system_labels)
    values = {digit: value for digit, value in region.items() if digit in labels.site_of}
    for name in reversed(labels.names):
        for digit in (d for d in reversed(labels.digits_of(name)) if d not in region):
            number, values[digit] = divmod(number, labels.radix(digit))
    return coding_of(labels).describe(coding_of(labels).origin(values))


def _to_stack(
    grid: DigitGrid,
    region: Projector,
    patches: Sequence[Patch],
    axes: Sequence[Sequence[str]],
    dtype: np.dtype[np.generic],
) -> Dense:
    """The values of some patches on a region, with one axis for each group of names in `axes`."""
    part = _region_as_grid(grid, region)
    inside = [
        Patch(Projector((d, 0 if d in region else value) for d, value in projector.items()), cores)
        for projector, cores in patches
    ]
    array = patches_to_dense(part, inside, np.zeros(1, dtype))
    array = array.transpose([grid.names.index(name) for names in axes for name in names])
    return array.reshape([math.prod(part.variables[n].length for n in names) for names in axes])


def _region_as_grid(grid: DigitGrid, region: Projector) -> DigitGrid:
    """The grid in which each digit that the region fixes has a single value."""
    variables = [
        Integers(name, tuple(1 if d in region else grid.radix(d) for d in grid.digits_of(name)))
        for name in grid.names
    ]
    return DigitGrid(variables, grid.sites)


def _solve_both(a: Dense, first: Dense, second: Dense) -> tuple[Dense, Dense, Dense]:
    """The solutions for two stacks, and a mask of the singular systems, whose solutions are 0."""
    both = np.concatenate([first, second], axis=2)
    is_singular = np.zeros(len(a), bool)
    try:
        x = np.linalg.solve(a, both)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(a)[0] == 0
        x = np.linalg.solve(np.where(is_singular[:, None, None], np.eye(a.shape[1]), a), both)
    is_singular |= ~(abs(x).max(axis=(1, 2)) < _MAX_MODULUS)
    x[is_singular] = 0
    return x[..., : first.shape[2]], x[..., first.shape[2] :], is_singular


def _norms(stack: Dense) -> Dense:
    return np.linalg.norm(stack, axis=(1, 2))
