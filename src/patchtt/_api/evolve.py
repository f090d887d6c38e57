"""`evolve`, which checks its arguments and stands between the user's functions and _evolve/."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from .._budget.target import Target
from .._evolve.arithmetic import StateArithmetic, Stopped, plain
from .._evolve.extrapolation import Forcing
from .._evolve.passes import Evolution
from .._evolve.pulses import Survey, reads_the_time, survey
from .._evolve.splitting import Splitting, split_operator
from .._evolve.steps import Problem, Snapshot, least_error, truncation_for
from .._formula.compute import value_of
from .._formula.graph import Formula, Step
from .._grid.digit_grid import joint_grid
from .._grid.grid import describe_grid
from .._grid.split_order import BondCap
from .._linalg.norms import LARGEST
from .._ops import exact
from .._ops.contraction.products import operand_digest
from .._ops.inherited import Effect, inner_steps, with_effects
from .._ops.operands import USUAL_RTOL, as_scalar, held_by, promoted, stored_error
from .._patches.patch import primed, row_variables
from .._patches.patched_tt import PatchedTT, Report, with_terms
from .._quimb import convert
from .._solve.equation import column, matched
from .._util.errors import AccuracyWarning, ConvergenceError, NotFinite
from .._util.files import PathLike
from .._util.threads import public_call
from . import options
from .collection import PatchCollection, from_quimb
from .options import Train, Workers
from .solve import as_collections, checked_boundary_values


@overload
def evolve(
    A: PatchCollection | Train | None,
    u0: PatchCollection | Train,
    times: float,
    *,
    f: Callable[[float, PatchCollection], Any] | None = ...,
    boundary_values: Mapping[str, Sequence[Any]] | None = ...,
    callback: Callable[[float, PatchCollection], object] | None = ...,
    rtol: float | None = ...,
    pointwise: bool | None = ...,
    max_bond: BondCap = ...,
    max_params: int | None = ...,
    max_patches: int | None = ...,
    progbar: bool = ...,
    executor: Workers = ...,
    checkpoint: PathLike | None = ...,
) -> PatchCollection: ...


@overload
def evolve(
    A: PatchCollection | Train | None,
    u0: PatchCollection | Train,
    times: Sequence[float] | NDArray[Any],
    *,
    f: Callable[[float, PatchCollection], Any] | None = ...,
    boundary_values: Mapping[str, Sequence[Any]] | None = ...,
    callback: Callable[[float, PatchCollection], object] | None = ...,
    rtol: float | None = ...,
    pointwise: bool | None = ...,
    max_bond: BondCap = ...,
    max_params: int | None = ...,
    max_patches: int | None = ...,
    progbar: bool = ...,
    executor: Workers = ...,
    checkpoint: PathLike | None = ...,
) -> list[PatchCollection]: ...


@public_call
def evolve(
    A: PatchCollection | Train | None,
    u0: PatchCollection | Train,
    times: float | Sequence[float] | NDArray[Any],
    *,
    f: Callable[[float, PatchCollection], Any] | None = None,
    boundary_values: Mapping[str, Sequence[Any]] | None = None,
    callback: Callable[[float, PatchCollection], object] | None = None,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
    checkpoint: PathLike | None = None,
) -> PatchCollection | list[PatchCollection]:
    """The solution of du/dt = A u + f(t, u) that is `u0` at t = 0.

    The steps, the ranks and the patches adapt. The method is an extrapolation of the Euler method,
    implicit in the differences of `A` and explicit in `f`. A second solution of lower order
    estimates the error of each returned state, which is its `report.error`. If that is above
    `rtol`, the evolution starts again with shorter steps.

    Parameters
    ----------
    A : PatchCollection, MatrixProductOperator or None
        A square operator, which acts as in `apply`. It is fastest as a sum of terms from
        `patchtt.operators` whose differences have constant coefficients. For the Schroedinger
        equation it is ``-1j * H``.
    u0 : PatchCollection or MatrixProductState
        The initial state. Several fields are the values of an integer variable.
    times : number or sequence of numbers
        When the state is wanted. None is negative.
    f : callable, optional
        ``f(t, u)`` returns a collection on some or all of the variables of `u`, or a number. It is
        called at trial states too, and should depend on nothing else. A formula is computed as
        accurately as the step needs. Other calls in it that take an `rtol` should get `u.rtol`.
        A pulse shorter than 1/256 of the duration needs a time on it among the `times`.
    boundary_values : mapping, optional
        As for `solve`. They hold at all times after 0.
    callback : callable, optional
        ``callback(t, u)`` sees each accepted step, in the order of their times. These states can
        be less accurate than the returned ones, as their `report.error` shows.
    rtol : float, optional
        The error of each returned state, relative to that state. By default it is the looser
        tolerance of `A` and `u0`, or 1e-8 if both are exact.
    max_bond : int, "auto" or None
        With a number, the state after each step is split into patches of at most that bond.
    pointwise, max_params, max_patches, executor
        As for `contract`. They apply to each sum and product within a step.
    progbar : bool
        Show the time reached, the step and the size of the state.
    checkpoint : path, optional
        A folder that keeps the last step and the states so far. The same call resumes from it.

    Returns
    -------
    PatchCollection or list of PatchCollection
        One state for a number, and for a sequence a list in its order.

    Raises
    ------
    ConvergenceError
        If the solution blows up, the step collapses, errors grow beyond all control, a state
        passes a size limit, or a wave starts with a jump. It names the time reached, and its
        `partial` is the last good state.
    ValueError
        If `A` diffuses backwards in time.

    Examples
    --------
    >>> import numpy as np
    >>> from patchtt import Grid, interpolate, operators
    >>> grid = Grid({"x": (0, 1)}, bits=30)
    >>> u0 = interpolate(lambda x: np.sin(np.pi * x), grid)
    >>> u = evolve(operators.laplacian(grid), u0, 0.1, rtol=1e-4)
    >>> round(float(u(0.5)), 3)
    0.373
    """
    started = time.perf_counter()
    wanted = _checked_times(times)
    for name, function in (("f", f), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function of t and u, got {type(function).__name__}")
    source, matrix, rows = _operands(A, u0)
    if boundary_values is not None and not matrix:
        raise ValueError("boundary_values needs an operator A that differentiates")
    known = [source, matrix] if matrix else [source]
    ends = checked_boundary_values(boundary_values, rows, known)
    operands = [*known, *ends.values()]
    like = promoted(operands)[0]
    if rtol is None:
        rtol = max(each.rtol for each in operands) or USUAL_RTOL
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor, checkpoint
    target = options.target(operands, *settings)
    if not target.rtol:
        raise ValueError("rtol must be positive, since no evolution is exact")
    if target.tracked:
        raise TypeError("no gradient passes through evolve: detach the cores of A and u0 first")
    execution = target.execution
    silent = execution._replace(progbar=False, checkpoint=None)
    inner = target._replace(execution=silent, max_bond=target.max_bond and "auto")
    arithmetic = StateArithmetic(source.grid, inner)
    later = sorted({moment for moment in wanted if moment})
    initial = plain(like)

    def shown(snapshot: Snapshot, failure: str | None = None) -> Any:
        """A state as the user gets it."""
        state = exact.like_source(snapshot.state, like)
        rounding = stored_error(state.patches, state.dtype, pointwise=target.pointwise)
        report = Report(
            converged=not failure,
            error=max(min(snapshot.error, 1.0), rounding),
            seconds=time.perf_counter() - started,
        )
        state = replace(state, rtol=held_by(state.dtype, target.rtol), pointwise=target.pointwise)
        state = replace(state, form=source.form, report=report, failure=failure)
        if not failure:
            state = with_effects(state, _effects(snapshot, source, matrix, ends.values()))
        return PatchCollection._wrap(state)

    states = {0.0: Snapshot(0.0, initial)}
    if later:
        splitting, forcing = Splitting(), _forcing(f, like, target) if f else None
        if matrix and matrix.patches:
            operator = with_terms(exact.in_numpy(matrix), matrix.terms)
            values = {key: plain(value) for key, value in ends.items()}
            accurately = arithmetic.at(truncation_for(least_error(target.rtol)))
            splitting = split_operator(accurately, operator, rows, initial, values, later[-1])
        pulses = Survey()
        if forcing and reads_the_time(lambda moment: forcing(moment, initial, target.rtol)):
            pulses = survey(arithmetic, forcing, initial, later[-1])
        error, cap = source.known_error, target.max_bond
        problem = Problem(arithmetic, splitting, forcing, initial, error, later, cap, pulses.stops)
        watch = (lambda step: callback(step.time, shown(step))) if callback else None
        with execution.holding_checkpoint(
            lambda: _description(problem, operands, list(ends), pulses)
        ):
            outcome = Evolution(problem, watch).run(execution.checkpoint, execution.progbar)
        if outcome.failure:
            shown(outcome.snapshots[0], outcome.failure)  # This raises.
        states |= dict(zip(later, outcome.snapshots, strict=True))
    results = [shown(states[moment]) for moment in wanted]
    return results if np.ndim(times) else results[0]


def _effects(
    snapshot: Snapshot, source: PatchedTT, matrix: PatchedTT | None, ends: Iterable[PatchedTT]
) -> list[Effect]:
    """What the operands' errors do to a state, if they are magnified like those of the steps.

    The error of a potential acts for the whole time. That of any other part of the operator counts
    as the same relative error in the state.
    """
    errors = [("u0", source, source.known_error)]
    errors += [("a boundary value", value, value.known_error) for value in ends]
    if matrix and not matrix.terms:
        errors.append(("A", matrix, matrix.known_error))
    for factor, difference, coefficient in matrix.terms if matrix else ():
        if coefficient:
            size = abs(factor) * math.exp(coefficient.sizes.logs[LARGEST])
            error = coefficient.known_error * (1.0 if difference else size * snapshot.time)
            errors.append(("a coefficient of A", coefficient, error))
    return [
        Effect(name, operand, min(snapshot.gain * error, 1.0))
        for name, operand, error in errors
        if error and operand.patches
    ]


def _checked_times(times: Any) -> list[float]:
    array = np.asarray(times)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        hint = ". For imaginary time, change the factor of A" if array.dtype.kind == "c" else ""
        raise TypeError(f"times must be a real number or a sequence of them, got {times!r}{hint}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(
            f"times must be finite and not negative, got {times!r}. To go back in time, change "
            "the signs of A and f"
        )
    return list(map(float, array.ravel()))


def _operands(A: Any, u0: Any) -> tuple[PatchedTT, PatchedTT | None, list[str]]:
    """The initial state, and the operator with its rows as `matched` gives them."""
    for name, operand in (("u0", u0), ("A", u0 if A is None else A)):
        if not isinstance(operand, PatchCollection) and not convert.is_train(operand):
            raise TypeError(
                f"{name} must be a PatchCollection or a quimb MPS or MPO, got "
                f"{type(operand).__name__}: make one with interpolate, from_dense or operators"
            )
    if A is None:
        return (u0 if isinstance(u0, PatchCollection) else from_quimb(u0))._tt, None, []
    A, u0 = as_collections(A, u0, None)
    operator, state = A._tt, u0._tt
    rows = row_variables(operator.grid)
    has_labels = rows and 2 * len(rows) < len(operator.grid.names)
    sides = (rows, list(map(primed, rows))) if has_labels else (None, None)
    try:
        matrix, rows = matched(operator, state, *sides)
    except ValueError as error:
        raise ValueError(
            f"A must be a square operator on variables of u0, but it has {operator.grid.names} "
            f"of the shape {operator.grid.shape}, and u0 has {state.grid.names}. For a "
            "potential V, pass operators.diagonal(V)"
        ) from error
    acting = matrix.grid.without(list(map(column, rows)))
    if missing := [name for name in acting.names if name not in state.grid.names]:
        raise ValueError(f"A depends on {missing}, which u0 lacks: multiply u0 by ones on those")
    joint_grid(state.grid, acting)  # This raises if a variable differs.
    return state, matrix, rows


def _forcing(
    f: Callable[[float, PatchCollection], Any], like: PatchedTT, target: Target
) -> Forcing:
    """The user's `f` for plain states. It sees them as exact, and on the backend of `like`."""

    def forcing(moment: float, state: PatchedTT, rtol: float) -> PatchedTT:
        given = replace(state, rtol=rtol, pointwise=target.pointwise, form=like.form)
        given = exact.on_backend(given, like.shown_backend, like.device)
        try:
            # Trial states need not be smooth, and the shadow measures what the errors of f do.
            with inner_steps(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                result = f(moment, PatchCollection._wrap(given))
                if isinstance(result, PatchCollection):
                    value = value_of(_at_tolerance(result._formula, rtol), options.target)
                elif (number := as_scalar(result, None)) is not None:
                    value = exact.times(exact.ones_like(plain(state)), number)
                else:
                    raise TypeError(
                        f"f must return a PatchCollection or a number, got {type(result).__name__}"
                    )
        except ConvergenceError as error:
            raise Stopped(f"a call in f {error}") from None
        except Exception as error:
            error.add_note(f"This arose in f, at t = {float(moment):.10g}.")
            raise
        if not set(value.grid.names) <= set(state.grid.names):
            raise ValueError(
                f"f returned a function of {value.grid.names}, but u0 has {state.grid.names}"
            )
        return plain(value)

    return forcing


def _at_tolerance(formula: Formula, rtol: float) -> Formula:
    """The `formula`, to be computed to `rtol` however loose some of its leaves are."""
    if formula.value:
        return formula
    table = {
        node: entry._replace(like=replace(entry.like, rtol=rtol))
        if isinstance(entry, Step)
        else entry
        for node, entry in formula.table.items()
    }
    return Formula(table, formula.root)


def _description(
    problem: Problem, operands: Sequence[PatchedTT], ends: Sequence[tuple[str, int]], pulses: Survey
) -> dict[str, Any]:
    """What a checkpoint recognises the call by.

    f is known by the survey of its `pulses`, and by its values at u0 and at one other state, since
    u0 may be zero or an equilibrium.
    """
    arithmetic, forces = problem.arithmetic, []
    target, initial = arithmetic.target, problem.initial
    if problem.forcing:
        other = arithmetic.sum([0.7, 0.2], [initial, exact.ones_like(initial)])
        for moment, state in itertools.product((0.0, problem.times[-1]), (initial, other)):
            with suppress(NotFinite, OverflowError, Stopped):
                forces.append(problem.forcing(moment, state, target.rtol))
    return {
        "operation": "evolve",
        "grids": [describe_grid(operand.grid) for operand in operands],
        "times": list(problem.times),
        "rtol": target.rtol,
        "contract": "pointwise" if target.pointwise else "Frobenius",
        "max_bond": problem.max_bond,
        "operands": list(map(operand_digest, operands)),
        "ends": list(map(list, ends)),
        "f": list(map(operand_digest, forces)),
        "pulses": [*pulses.stops, pulses.mean],
    }
