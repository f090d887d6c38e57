"""The report of a call that is made of other public calls, as those of `patchtt.physics` are.

To the user such a call is one operation. Its steps run inside `inner_steps`, where they follow no
inherited errors. The functions here then give the result those of the user's own operands.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import ParamSpec, TypeAlias

import numpy as np

from .._grid.codes import coding_of
from .._linalg.norms import LARGEST, MEAN, RMS, NormArray
from .._ops import inherited
from .._ops.inherited import Effect, inner_steps
from .._ops.operands import held_by
from .._util.errors import warn
from .collection import PatchCollection

__all__ = [
    "Gradients",
    "by_gradients",
    "inner_steps",
    "log_norms",
    "of_correlation",
    "of_stages",
    "of_transform",
    "timed",
    "with_warning",
]

#: From the positions of one value of a result, it gives the `log_norms` of that value's gradient
#: with respect to each operand.
Gradients: TypeAlias = Callable[..., Mapping[str, NormArray]]


_Arguments = ParamSpec("_Arguments")


def timed(call: Callable[_Arguments, PatchCollection]) -> Callable[_Arguments, PatchCollection]:
    """The `call` with its whole time in its result's report, in place of that of its last step."""

    @wraps(call)
    def timed_call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> PatchCollection:
        start = time.perf_counter()
        result = call(*arguments, **options)
        value = result._tt
        report = replace(value.report, seconds=time.perf_counter() - start)
        return result._moved(replace(value, report=report))

    return timed_call


def of_stages(result: PatchCollection, rtol: float, error: float) -> PatchCollection:
    """The `result` of the last of several stages, with the `rtol` and the `error` of them all."""
    value = result._tt
    report = replace(value.report, error=max(error, value.report.error))
    return result._moved(replace(value, rtol=held_by(value.dtype, rtol), report=report))


def of_correlation(result: PatchCollection, name: str, source: PatchCollection) -> PatchCollection:
    """The `result` with its inherited error, if it sums products of two values of the `source`.

    Each value of the `source` occurs once as either factor, with a weight of at most 1.
    """
    value, factor = result._tt, source._tt
    if not inherited.has_inherited(value, [factor]):
        return result
    effect, _ = inherited.effects_of_factors(
        value, factor, factor, factor.grid.names, is_convolution=True
    )
    both = effect._replace(name=name, error=2 * effect.error)
    return result._moved(inherited.with_effects(value, [both]))


def of_transform(result: PatchCollection, source: PatchCollection) -> PatchCollection:
    """The `result` with its inherited error, if it transforms the `source`'s last variable."""
    return result._moved(inherited.transformed(result._tt, source._tt, source.grid.names[-1:]))


def with_warning(result: PatchCollection, error: float, message: str) -> PatchCollection:
    """The `result` with at least this inherited `error`, of which the `message` warns."""
    value = result._tt
    report = replace(value.report, inherited_error=max(error, value.report.inherited_error))
    warn(message)
    return result._moved(replace(value, report=report))


def log_norms(F: PatchCollection) -> NormArray:
    """The logarithms of the largest modulus, the sum of the moduli and the Frobenius norm."""
    return _as_totals(F._tt.sizes.logs, F)


def _as_totals(logs: NormArray, like: PatchCollection) -> NormArray:
    return logs + math.log(math.prod(like.shape)) * np.array([0, 1, 0.5])


def by_gradients(
    result: PatchCollection,
    operands: Mapping[str, PatchCollection],
    gradients: Gradients,
    term: PatchCollection | None = None,
) -> PatchCollection:
    """The `result` with the inherited error that the `gradients` of some of its values show.

    Those values lie at the highest points of the result and of the `operands`, which have one
    shape. Hölder's inequality bounds the error of each, and Young's inequality the mean errors.

    As in any long sum, only what the errors would do with random signs counts for a warning. If
    the result is a difference, neither does the cancellation of its first `term` count.
    """
    value = result._tt
    if not inherited.has_inherited(value, [F._tt for F in operands.values()]):
        return result
    points = {_highest_point(F) for F in (result, *operands.values()) if len(F)}
    with inner_steps():
        at_points = [gradients(*point) for point in points]
    size = value.sizes.logs[LARGEST]
    gross_size = size if term is None else max(size, log_norms(term)[LARGEST])
    effects = []
    for name, operand in operands.items():
        source = operand._tt
        errors = inherited.log_errors(source)
        norms = np.array([gradient[name] for gradient in at_points])  # A row for each point.
        largest = (_as_totals(errors, operand) + norms[:, [MEAN, LARGEST, RMS]]).min(axis=1).max()
        error = inherited.relative_to(value, np.minimum(largest, errors + norms[:, MEAN].max()))
        gain = (log_norms(operand)[[LARGEST, RMS]] + norms[:, [RMS, LARGEST]]).min(axis=1).max()
        as_noise = source.known_error * inherited.ratio(gain, gross_size)
        effects.append(Effect(name, source, error, max(error / as_noise, 1.0) if as_noise else 1.0))
    return result._moved(inherited.with_effects(value, effects))


def _highest_point(F: PatchCollection) -> tuple[int, ...]:
    positions = coding_of(F._tt.grid).positions(F._tt.sizes.tops[:, :1])
    return tuple(int(position[0]) for position in positions)
