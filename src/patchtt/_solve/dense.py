"""The dense route: the systems of a small region, written out and solved by LAPACK.

A few random right-hand sides go along. Their solutions estimate the norm of each inverse, and so
bound the effect of rounding. Where that bound is not negligible, the errors are measured instead,
by solving for a residual that includes imitated rounding errors.

The arrays here are stacks with the axes (system, row, column).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._budget.problem import DenseProblem
from .._budget.truncation import Approximation, Request
from .._grid.codes import coding_of
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector
from .._grid.variables import Integers
from .._linalg.extended_precision import EPS, Dense
from .._patches.patch import Patch
from .._patches.values import patches_to_dense, reorder_digits
from .equation import Equation, column
from .local import lu_inverse
from .system import TRIAL_SAFETY_FACTOR, perturbed

_ROUNDING_BOUND = 4  # Rounding moves x by at most this multiple of eps times the condition number.
_PROBES = 4  # The number of random right-hand sides.
_PERTURBATION = 1024  # In units of eps: enough to stand out from the rounding of the arrays.
_SINGULAR_SENSITIVITY = 0.03  # A system is singular if rounding moves a solution by this share.
_MIN_SIZE_FOR_KEPT_LU = 200  # Smaller systems are quicker to factorise again, all in one call.
_BLOCK_ENTRIES = 2**16  # Imitated rounding errors are made for this many entries at a time.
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
    largest norm of an inverse, and the labels of its system as text. `eps` is that of the matrix's
    cores. Errors far below `rtol` are bounded and not measured. A singular system has an infinite
    norm, and gets its least-squares solution with an error as large as that solution.
    """
    x_axes = [equation.system_labels, equation.solved, equation.rhs_labels]
    a_axes = [equation.system_labels, equation.solved, list(map(column, equation.solved))]
    b = _to_stack(equation.grid, region, rhs, x_axes, rhs[0].cores[0].dtype)
    # A real matrix is factorised as such, for the real and imaginary parts of b as columns.
    is_in_parts = b.dtype.kind == "c" and not any(c.imag.any() for _, cs in matrix for c in cs)
    if is_in_parts:
        matrix = [Patch(projector, [c.real.copy() for c in cores]) for projector, cores in matrix]
        b = np.concatenate([b.real, b.imag], axis=2)
    a = _to_stack(equation.matrix_grid, region, matrix, a_axes, b.dtype)
    inverse = _inverse(a)
    rng = np.random.default_rng(0)
    x, probed, is_singular = _solve_both(inverse, b, rng.normal(size=(*b.shape[:2], _PROBES)))
    # Noise of one size in every entry of every system acts as a random right-hand side.
    scales = abs(a).max(axis=(1, 2))
    gains = abs(probed).max(axis=2, keepdims=True) * scales.max()
    errors = _ROUNDING_BOUND * eps * gains * np.linalg.norm(x, axis=1, keepdims=True)

    if errors.max() > 0.01 * rtol * abs(x).mean() or eps * gains.max() > _SINGULAR_SENSITIVITY**2:
        trial = [
            Patch(projector, [perturbed(core, _PERTURBATION * eps, eps) for core in cores])
            for projector, cores in matrix
        ]
        moved = _to_stack(equation.matrix_grid, region, trial, a_axes, b.dtype)
        residual, of_probes = np.empty_like(x), np.empty_like(probed)
        for systems, rows in _row_blocks(*a.shape[:2]):
            # The rounding errors of the cores, of the factorisation, and of writing the entries
            # out. The last are the same for equal entries, as all along a diagonal.
            block = a[systems, rows]
            of_cores = (moved[systems, rows] - block) / _PERTURBATION
            of_lu = EPS * block * rng.normal(size=block.shape)
            of_entries = (perturbed(block, _PERTURBATION * EPS, 2 * EPS) - block) / _PERTURBATION
            of_solve = b[systems, rows] - block @ x[systems] + of_lu @ x[systems]
            of_matrix = (of_cores + of_entries) @ x[systems]
            residual[systems, rows] = _ROUNDING_BOUND * of_solve + TRIAL_SAFETY_FACTOR * of_matrix
            of_probes[systems, rows] = (of_cores + of_lu) @ probed[systems]
        measured, probes_moved, _ = _solve_both(inverse, residual, of_probes)
        # A null vector need not show in x, but the solutions for the probes contain it.
        is_singular |= _norms(probes_moved) > _SINGULAR_SENSITIVITY * _norms(probed)
        errors = np.where((_norms(measured) < _norms(errors))[:, None, None], abs(measured), errors)

    is_singular |= _norms(errors) > _norms(x)
    # One step of the power method, from solutions that already lean towards the worst direction.
    directions = probed / np.where(is_singular, 1, _norms(probed))[:, None, None]
    inverse_norm = float(_norms(inverse(directions)).max())
    if is_singular.any():
        cutoffs = 100 * eps * scales.max() / np.where(scales > 0, scales, math.inf)
        x[is_singular] = np.linalg.pinv(a[is_singular], cutoffs[is_singular]) @ b[is_singular]
        errors[is_singular] = abs(x[is_singular])
        inverse_norm = math.inf
    if is_in_parts:
        real, imaginary = np.split(x, 2, axis=2)
        x, errors = real + 1j * imaginary, np.hypot(*np.split(errors, 2, axis=2))

    grid = _region_as_grid(equation.grid, region)
    stacked = [digit for names in x_axes for name in names for digit in grid.digits_of(name)]
    chained = [digit for site in grid.sites for digit in site]
    x, errors = (reorder_digits(grid, array, stacked, chained) for array in (x, errors))
    worst = int(np.where(is_singular, math.inf, _norms(gains)).argmax())
    return x, errors, inverse_norm, _labels_of_system(equation, region, worst)


def compressed(
    grid: DigitGrid,
    region: Projector,
    x: Dense,
    errors: Dense,
    inverse_norm: float,
    request: Request,
) -> Approximation:
    """A solution `x` on all points of a `region` as a train, within what its `errors` leave."""
    error, size = (request.truncation.size_of_values(grid, region, v) for v in (errors, x))
    rest = request.after_spending(error)._replace(cap=math.inf)
    train = DenseProblem(grid, region, x).approximate(rest)
    assert train is not None  # No bond passes that cap.
    return train._replace(error=train.error + error, size=size, inverse_norm=inverse_norm)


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


def _row_blocks(systems: int, unknowns: int) -> list[tuple[slice, slice]]:
    """Ranges of systems and of their rows that cover a stack in pieces that fit the cache."""
    rows = max(_BLOCK_ENTRIES // unknowns, 1)
    count = max(rows // unknowns, 1)
    return [
        (slice(system, system + count), slice(row, row + rows))
        for system in range(0, systems, count)
        for row in range(0, unknowns, rows)
    ]


def _inverse(a: Dense) -> Callable[[Dense], Dense]:
    """A function that solves for a stack of right-hand sides. Singular systems give inf or nan."""
    if a.shape[1] >= _MIN_SIZE_FOR_KEPT_LU:
        inverses = [lu_inverse(system.copy()) for system in a]
        return lambda b: np.array([solve(rhs) for solve, rhs in zip(inverses, b, strict=True)])

    def solve_all(b: Dense) -> Dense:
        try:
            return np.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            is_singular = (np.linalg.slogdet(a)[0] == 0)[:, None, None]
            x = np.linalg.solve(np.where(is_singular, np.eye(a.shape[1]), a), b)
            return np.where(is_singular, math.nan, x)

    return solve_all


def _solve_both(
    inverse: Callable[[Dense], Dense], first: Dense, second: Dense
) -> tuple[Dense, Dense, Dense]:
    """The solutions for two stacks, and a mask of the singular systems, whose solutions are 0."""
    x = inverse(np.concatenate([first, second], axis=2))
    is_singular = ~(abs(x).max(axis=(1, 2)) < _MAX_MODULUS)
    x[is_singular] = 0
    return x[..., : first.shape[2]], x[..., first.shape[2] :], is_singular


def _norms(stack: Dense) -> Dense:
    return np.linalg.norm(stack, axis=(1, 2))
