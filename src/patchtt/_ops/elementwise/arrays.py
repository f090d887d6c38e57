"""The operation ``fn(A, B, ...)`` for a function of small arrays, at each point of the labels.

The variables `inputs` are the axes of the arrays that `fn` takes, and the `outputs` those of the
array that it returns. All other variables are *labels*. A first call shows the shape of the result,
and so its grid. The rest is an `ElementwiseFit`, with an `ArrayProbe` and with an `ArrayProblem` on
each region of the labels. If there are no labels, the first call is the only one.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import autoray as ar
import numpy as np

from ..._budget.target import Target
from ..._grid.chain import chain_of
from ..._grid.codes import Codes, coding_of
from ..._grid.digit_grid import DigitGrid, checked_names, joint_grid, with_outputs
from ..._grid.projector import Projector
from ..._grid.split_order import SplitOrder
from ..._linalg.backend import (
    Array,
    backend_of,
    cast,
    concatenate,
    concrete_where_possible,
    dtype_of,
    is_tracked,
    known_values,
    transpose,
    with_precision_of,
)
from ..._patches.patched_tt import PatchedTT, dense_values, have_values, off_host, with_patches
from ..._sampling.of_arrays import ArrayFunction, Signature, located
from ..._sampling.points import uniform_points
from ..exact import select
from ..inherited import operand_names
from ..linear import from_values
from ..operands import NO_DIGIT, promoted
from .array_probe import ArrayProbe, with_outputs_at
from .array_problem import ArrayOperands, ArrayProblem, guide
from .features import Features
from .function import ElementwiseFit
from .noise import Noise
from .problem import OnSubgridFeature

SINGULAR = "the matrix is singular, or is so up to its rounding errors,"
_MAX_ENTRIES = 2**24  # The arrays at the first points may hold this many numbers together,
_FIRST_POINTS = 2**12  # and no cross interpolation gets by with fewer points than this.
_FIRST_CALL_POINTS = 2  # Enough to tell the axis of the points from the others.
_MAX_UNSPLIT_OUTPUTS = 64  # More of them may alone make a bond too large for a sweep.


def of_arrays(
    fn: Callable[..., Any],
    operands: Sequence[PatchedTT],
    inputs: Sequence[str],
    outputs: Sequence[str],
    target: Target,
    *,
    is_ours: bool = False,
) -> Any:
    """The collection ``fn(*operands)``, or a scalar if no variable is left.

    `fn` takes an array for each operand, with the axis of the points and then those of the `inputs`
    that the operand has. It returns one with the axis of the points and then the `outputs`.
    A function that `is_ours` is smooth, and takes the arrays of any backend in any thread.
    """
    start = time.perf_counter()
    operands = promoted(operands)
    joint = reduce(joint_grid, (operand.grid for operand in operands))
    labels = joint.without(checked_names(inputs, joint.names, "inputs"))
    _check_names(outputs, labels)
    for operand in operands:
        axes = {n: v.length for n, v in operand.grid.variables.items() if n in inputs}
        check_size(axes, labels, "inputs")

    shown = [replace(op, host=None) for op in operands] if is_ours else operands
    first_result = _first_call(fn, shown, inputs, outputs, labels)
    if is_tracked(first_result):
        operands, target = list(map(off_host, operands)), target._replace(tracked=True)
    shape = tuple(first_result.shape[1:])
    check_size(dict(zip(outputs, shape, strict=True)), labels, "outputs")
    like = _like_result(operands, _result_grid(joint, inputs, outputs, shape), target)
    if not labels.names:
        return _from_one_array(like, first_result[0], outputs, target)
    if like.host and not is_ours:
        fn = like.host.as_numpy_function(fn, like.dtype)

    grid = like.grid
    target = target._replace(order=_split_order(grid, outputs, target))
    fit = ElementwiseFit(fn, operands, target, start, is_ours=is_ours)
    patches = [(operand.grid, operand.readable) for operand in fit.operands]
    arrays = ArrayOperands(patches, inputs, labels, operands[0].array([0]))
    signature, features = Signature(arrays.shapes, shape), Features.none(grid)
    if have_values(*operands):
        probed = ArrayFunction(fit.fn if is_ours else fit.numpy_fn, signature)
        probe = ArrayProbe(probed, arrays, like.dtype)
        probe.evaluations += _FIRST_CALL_POINTS
        fit.examine(probe)
        _refuse_singular_point(probe, fit.features, fit.noise)
        if is_ours:
            fit.features = fit.features._replace(is_exhaustive=True)
        features = with_outputs_at(fit.features, grid, outputs)

    def problem_on(
        region: Projector, numbers: Sequence[int], function: ArrayFunction, policy: OnSubgridFeature
    ) -> ArrayProblem:
        trains = arrays.on(region, numbers)
        guides = [guide(grid, region, outputs, cores) for cores in trains]
        problem = ArrayProblem(
            grid, region, guides, fit.fn, function, is_ours, policy, trains, outputs, is_ours
        )
        return replace(problem, features=features.within(grid, region))

    named = dict(zip(operand_names(len(operands)), operands, strict=True))
    function = ArrayFunction(fit.numpy_fn, signature)
    return fit.result(like, arrays.projectors, problem_on, function, named)


def _refuse_singular_point(probe: ArrayProbe, features: Features, noise: Noise) -> None:
    """numpy inverts a matrix that is singular only up to rounding, and returns mere noise."""
    if probe.typical_steps.has_inverse and noise.largest > NO_DIGIT and features.floors.any():
        point = coding_of(probe.grid).describe(features.codes[:, features.floors.argmax(), None])
        raise np.linalg.LinAlgError(f"{SINGULAR} at {point}")


def _check_names(outputs: Sequence[str], labels: DigitGrid) -> None:
    for name in outputs:
        if not isinstance(name, str) or not name:
            raise TypeError(f"outputs must be non-empty strings, got {name!r}")
        if name in labels.names:
            raise ValueError(
                f"outputs names {name!r}, which is a variable of an operand but not among the "
                "inputs: add it to those, or choose a new name"
            )
    checked_names(outputs, outputs, "outputs")


def check_size(axes: dict[str, int], labels: DigitGrid, what: str) -> None:
    """Refuse arrays with these lengths of `axes` if they are too large to be had at many points."""
    entries = math.prod(axes.values())
    most = _MAX_ENTRIES // min(math.prod(labels.shape), _FIRST_POINTS)
    if entries > most:
        raise ValueError(
            f"the {what} {tuple(axes)} make an array of 2**{math.log2(entries):.3g} entries at "
            f"each point, which is too large: it is written out in full, and may have {most:,}. "
            "For large matrices, use contract, apply and solve."
        )


def _first_call(
    fn: Callable[..., Any],
    operands: Sequence[PatchedTT],
    inputs: Sequence[str],
    outputs: Sequence[str],
    labels: DigitGrid,
) -> Array:
    """What `fn` returns for a few points of the `labels`, or for the only one if there are none."""
    points: list[Codes | None] = [None]
    if labels.names:
        codes = uniform_points(chain_of(labels), _FIRST_CALL_POINTS, np.random.default_rng(0))
        points = list(np.hsplit(codes, _FIRST_CALL_POINTS))
    arguments = [
        concatenate([_array_at(operand, inputs, labels, point) for point in points], 0)
        for operand in operands
    ]

    def call(numbers: Array) -> Any:
        return fn(*(argument[numbers] for argument in arguments))

    def describe(number: int) -> str:
        point = points[number]
        return "the only point" if point is None else coding_of(labels).describe(point)

    with concrete_where_possible(operands[0].shown_backend):
        result = located(call, np.arange(len(points)), describe)
    if isinstance(result, tuple):
        raise TypeError(
            "fn must return one array, not a tuple: pick one of its items, or stack them"
        )
    result = np.asarray(result) if backend_of(result) == "builtins" else result
    if result.ndim != 1 + len(outputs) or len(result) != len(points) or 0 in result.shape:
        raise ValueError(
            f"with outputs={tuple(outputs)}, fn must return the axes "
            f"({', '.join(['points', *outputs])}), but it returned the shape {tuple(result.shape)} "
            f"for arguments of the shapes {[tuple(argument.shape) for argument in arguments]}"
        )
    return result


def _array_at(
    operand: PatchedTT, inputs: Sequence[str], labels: DigitGrid, point: Codes | None
) -> Array:
    """An operand's array at one `point` of the `labels`, with a first axis of length 1."""
    if point is not None:
        positions = zip(labels.names, coding_of(labels).positions(point), strict=True)
        chosen = {name: int(at[0]) for name, at in positions if name in operand.grid.names}
        part = select(operand, chosen)
        if not isinstance(part, PatchedTT):
            return part.reshape(1)
        operand = part
    names = operand.grid.names
    return transpose(dense_values(operand), [names.index(n) for n in inputs if n in names])[None]


def _result_grid(
    joint: DigitGrid, inputs: Sequence[str], outputs: Sequence[str], shape: Sequence[int]
) -> DigitGrid:
    """The operands' `joint` grid without the inputs that are no outputs, and with the new ones."""
    new = dict(zip(outputs, shape, strict=True))
    for name in (name for name in inputs if name in outputs):
        if (length := new.pop(name)) != joint.variables[name].length:
            raise ValueError(
                f"fn returns {length} entries along {name!r}, which has "
                f"{joint.variables[name].length} points as an input: give that output a new name"
            )
    grid = joint.without(set(inputs) - set(outputs))
    return with_outputs(grid, list(new), list(new.values())) if new else grid


def _like_result(operands: Sequence[PatchedTT], grid: DigitGrid, target: Target) -> PatchedTT:
    """A zero on the result's `grid`, with the settings that it inherits."""
    first = operands[0]
    forms = (op.form for op in operands if op.grid.variables == grid.variables)
    form, spectral = next(forms, first.form.as_state()), first.spectral & set(grid.names)
    return with_patches(first, [], grid=grid, form=form, spectral=spectral, rtol=target.rtol)


def _from_one_array(like: PatchedTT, array: Array, outputs: Sequence[str], target: Target) -> Any:
    """The result if there are no labels. The axes of the `array` are the `outputs`."""
    known = known_values(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError("the function returned NaN or an infinite value. It must be finite.")
    dtype = with_precision_of(like.dtype, is_complex=dtype_of(array).kind == "c")
    if backend_of(array) != like.backend:
        array = replace(like, dtype=dtype).array(known)
    array = cast(ar.do("reshape", array, tuple(array.shape) or (1,)), dtype)
    if not outputs:
        return like.shown(array[0])
    array = transpose(array, [outputs.index(name) for name in like.grid.names])
    return from_values(replace(like, dtype=dtype), array, target)


def _split_order(grid: DigitGrid, outputs: Sequence[str], target: Target) -> SplitOrder | None:
    """Split the labels first, since parts with other outputs would each call the function anew.

    But no split of the labels lowers a bond that the number of the outputs alone makes too large.
    """
    if not outputs:
        return None
    of_outputs = [tuple(digit for digit in site if digit[0] in outputs) for site in grid.sites]
    of_labels = grid.without(outputs).sites
    count = math.prod(grid.variables[name].length for name in outputs)
    most = target.max_bond // 2 if isinstance(target.max_bond, int) else _MAX_UNSPLIT_OUTPUTS
    early = []
    for digit in (digit for site in of_outputs for digit in site):
        if count > most:
            early.append((digit,))
            count //= grid.radix(digit)
    return SplitOrder((*early, *of_labels, *filter(None, of_outputs)))
