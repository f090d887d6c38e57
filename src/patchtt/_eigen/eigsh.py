"""The eigenvalues of a whole collection: the choice of a route, and the vectors' reports."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector
from .._linalg.extended_precision import EPS
from .._linalg.norms import MEAN
from .._ops.calculus.operators import square_grid
from .._ops.contraction.products import rows_and_columns
from .._ops.exact import in_numpy, like_source, rename
from .._ops.inherited import Effect, log_errors, ratio, with_effects
from .._ops.operands import held_by, stored_error
from .._ops.operator_errors import errors_of, log_added_error
from .._patches.patch import Patch, primed
from .._patches.patched_tt import Care, PatchedTT, Report
from .._solve.sparse import sparse_cost
from .._solve.system import TTSystem
from .._solve.trains import one_train
from .._tt.cores import Cores, scaled, zeros
from .._tt.matrices import as_matrices
from .._tt.rounding import norm
from .._util.display import progress_bar
from .._util.routes import Route, RouteDeclined, is_forced, take_cheapest_route
from .all_points import by_lapack, by_sparse_lu
from .dmrg import SweepOperator, by_sweeps
from .elements import MAX_SWEPT_LENGTH, by_elements
from .levels import Levels, Wanted, require_hermitian

_COST_OF_ELEMENTS = 2**8  # Up to this number of points, LAPACK is the fastest route.
_COST_OF_SWEEPS = 2**11  # Up to this, it is faster than sweeps.
_MAX_DENSE = 2**13  # Up to this, it takes over from sweeps that fail or would be slow.
_COST_PER_NODE = 1.5e5  # That of the elements, in the multiplications of `sparse_cost`.
_MAX_SWEPT_LEVELS = 32  # For more, LAPACK is faster wherever it can hold the matrix.
_LEAST_ERROR = 1e-12  # An operator counts as Hermitian to this, however exact it claims to be.
_BAR_FORMAT = "{l_bar}{bar}| {elapsed}"


def row_grid(outline: PatchedTT) -> DigitGrid:
    """The grid of an operator's eigenvectors. It raises unless the operator is square."""
    rows, columns = rows_and_columns(outline)
    variables = outline.grid.variables
    digits = [[variables[name].radices for name in side] for side in (rows, columns)]
    if digits[0] != digits[1]:
        shapes = [[variables[name].length for name in side] for side in (rows, columns)]
        raise ValueError(
            f"eigsh needs a square operator whose rows and columns have the same digits, but the "
            f"rows {rows} have the lengths {shapes[0]} and the columns {columns} have {shapes[1]}"
        )
    return subgrid(outline.grid, rows)


def eigsh(
    outline: PatchedTT,
    stored: Callable[[], PatchedTT],
    wanted: Wanted,
    guesses: Sequence[PatchedTT],
    *,
    progbar: bool,
) -> tuple[Levels, list[PatchedTT]]:
    """The `wanted` levels of an operator, and their vectors as patched trains.

    The `outline` has the operator's grid, type and terms. `stored` computes its cores, which the
    elements do not need. The `guesses` are on the `row_grid`, in any layout.
    """
    start, grid = time.perf_counter(), row_grid(outline)
    size = math.prod(grid.shape)
    coefficients = [term.coefficient for term in outline.terms if term.coefficient]
    eps = float(np.finfo(outline.dtype).eps)
    wanted = wanted._replace(rtol=max(wanted.rtol, eps))  # No more digits can be stored.

    @cache
    def operator() -> PatchedTT:
        rows, columns = rows_and_columns(outline)
        return rename(in_numpy(stored()), dict(zip(columns, map(primed, rows), strict=True)))

    def known_error() -> float:
        sources = coefficients if outline.terms else [operator()]
        return max(_LEAST_ERROR, eps, *(max(errors_of(s).reported, s.known_error) for s in sources))

    failed: list[Levels] = []

    def converged(levels: Levels) -> Levels:
        if levels.failure:
            failed.append(levels)
            raise RouteDeclined(levels.failure)
        return levels

    with progress_bar(progbar, 1.0, _BAR_FORMAT) as bar:

        def report(miss: float) -> None:
            """The bar shows the share of the digits that has been reached."""
            if bar is not None:
                digits = 1 - math.log(max(miss, 1)) / max(-math.log(wanted.rtol), 1)
                bar.update(max(digits - bar.n, 0))

        def dense() -> Levels:
            return converged(by_lapack(operator(), grid, wanted, known_error()))

        def elements(max_nodes: float) -> Levels:
            terms = outline.terms
            return converged(by_elements(grid, terms, wanted, known_error(), report, max_nodes))

        def sparse() -> Levels:
            return converged(by_sparse_lu(grid, outline.terms, wanted, known_error()))

        def sweeps() -> Levels:
            if failed and outline.terms and max(grid.shape) > MAX_SWEPT_LENGTH:
                raise RouteDeclined("the operator is too stiff")
            if size <= _COST_OF_ELEMENTS and wanted.k > size // 4:
                raise RouteDeclined("the block would fill the space")
            matrix = _for_sweeps(operator(), grid, known_error(), eps)
            trains = [train for guess in guesses if (train := one_train(guess, grid))]
            return converged(by_sweeps(matrix, wanted, trains, report))

        # In one variable, or for diagonal terms alone, the other routes never lack a low rank.
        differentiated = {term.difference.name for term in outline.terms if term.difference}
        cost = sparse_cost(grid.shape) if len(differentiated) > 1 else math.inf
        max_nodes = math.inf if is_forced("eigsh", "elements") else cost / _COST_PER_NODE
        # The cost of a route is given as the number of points on which LAPACK takes as long.
        is_hard_to_sweep = wanted.sigma is not None or wanted.k > _MAX_SWEPT_LEVELS
        sparse_place = _COST_OF_ELEMENTS if cost < math.inf else math.inf
        routes = [
            Route("dense", dense, size if size <= _MAX_DENSE else math.inf),
            Route("elements", partial(elements, max_nodes), _COST_OF_ELEMENTS),
            Route("sparse", sparse, sparse_place),
            Route("elements", partial(elements, math.inf), sparse_place),  # If "sparse" declines.
            Route("sweeps", sweeps, _MAX_DENSE if is_hard_to_sweep else _COST_OF_SWEEPS),
        ]
        try:
            levels = take_cheapest_route("eigsh", routes)
            report(0.0)
        except RouteDeclined:
            levels = min(failed, key=lambda each: each.errors.max())

    seconds, vectors = time.perf_counter() - start, []
    for cores, error, gap in zip(levels.vectors, levels.errors, levels.gaps, strict=True):
        patches = [Patch(Projector(), _normalised(cores))]
        error = min(max(float(error), stored_error(patches, outline.dtype, pointwise=False)), 1.0)
        vector = PatchedTT(
            grid,
            patches,
            np.result_type(*cores, outline.dtype, float),
            rtol=held_by(outline.dtype, wanted.rtol),
            form=outline.form.as_state(),
            report=Report(converged=not levels.failure, error=error, seconds=seconds),
        )
        effects = _effects(outline if outline.terms else operator(), grid, float(gap))
        vectors.append(
            like_source(vector if levels.failure else with_effects(vector, effects), outline)
        )
    return levels, vectors


def _for_sweeps(
    operator: PatchedTT, grid: DigitGrid, known_error: float, eps: float
) -> SweepOperator:
    """The `operator`, whose columns are primed, as one train that has been found Hermitian."""
    square = square_grid(grid)
    matrix = as_matrices(one_train(operator, square) or zeros(square.site_dims))
    require_hermitian(TTSystem(matrix, []).asymmetry, 1.0, known_error)
    return SweepOperator(
        grid, matrix, known_error, 0.0 if operator.care is Care.EXACT and eps < 4 * EPS else eps
    )


def _normalised(cores: Cores) -> Cores:
    """With norm 1, and with the phase that makes one of its large entries positive."""
    vector = np.ones(1)
    for core in cores:  # Follow the largest weight to a point.
        rows = np.tensordot(vector, core, 1)
        vector = rows[np.linalg.norm(rows, axis=1).argmax()]
        vector = vector / np.linalg.norm(vector)
    return scaled(cores, vector.item().conjugate() / norm(cores))


def _effects(operator: PatchedTT, grid: DigitGrid, gap: float) -> list[Effect]:
    """What the errors of an `operator` do to a vector: their norm over its level's `gap`."""
    log_gap, name = (
        math.log(gap) if gap else -math.inf,
        "a potential or coefficient in the operator",
    )
    if not operator.terms:
        if not operator.patches or not (operator.known_error or any(errors_of(operator))):
            return []
        error = ratio(log_added_error(operator, list(map(primed, grid.names))), log_gap)
        reported = errors_of(operator).reported
        source = replace(operator, report=Report(error=reported), rtol=reported)
        return [
            Effect(
                name if operator.care else "the operator",
                source,
                error + errors_of(operator).relative,
            )
        ]
    return [
        Effect(
            name,
            function,
            function.known_error
            if difference
            else abs(factor) * ratio(log_errors(function)[MEAN], log_gap),
        )
        for factor, difference, function in operator.terms
        if function
    ]
