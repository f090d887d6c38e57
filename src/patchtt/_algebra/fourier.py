"""Fourier transforms, one variable at a time, as products with the Fourier operator.

The operator reads a variable's digits from the most significant and writes them from the least.
No digit is moved to undo that: the result's grid says where each one is.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._budget.pivots import ByPivots
from .._budget.svd import BySvd
from .._budget.target import Result, Target
from .._budget.total import approximate_overlay
from .._budget.truncation import Size
from .._budget.work import Terms
from .._grid.align import direction, in_order, only
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.projector import Projector, without
from .._patches.contents import Contents, exact
from .._patches.move import move_all
from .._patches.patch import Patch, restrict
from .._patches.scale import normalised
from .._pointwise.volume import LARGEST, MEAN
from .._train.backend import eps_of
from .._train.cores import fuse, mirrored
from .._train.fourier import fourier_cores
from .exact import rename
from .fourier_check import ExactTransform, Found
from .linear import compress
from .operands import at_scale, finished
from .products import contract

# What the operator's own error may take of a step's tolerance.
_OPERATOR_SHARE = 0.1
_TRIES = 4
# The steps together discard over this many times the norm of any one thing that they drop.
_ONE_OF_MANY = 6
# Below this share of the tolerance, pivoting is the cheaper way to keep it at every point.
_TIGHTEST_SVD = 0.02
_INPUT = "\0input"  # A name that nothing else can have.


def transform(source: Contents, names: Sequence[str], target: Target, *, inverse: bool) -> Contents:
    start = time.perf_counter()
    for name in names:
        _check_binary(source.grid, name)
    names = [name for name in names if source.grid.variables[name].length > 1]
    grid = in_order(source.grid, names)
    patches = move_all(source.grid, source.readable, grid, pointwise=target.pointwise)
    ready = exact(source, patches, grid=grid, dtype=np.result_type(source.dtype, 1j))
    if not names:
        return compress(ready, target)
    if target.pointwise and not target.tracked:
        result, error = _checked(ready, names, target, inverse)
    else:
        result, error = _in_steps(ready, list(names), target, 1.0, inverse)
    outcome = Result(result.patches, error, result.failure)
    return finished(result, outcome, [source], target, start, rtol=target.rtol, form=source.form)


def _checked(
    source: Contents, names: list[str], target: Target, inverse: bool
) -> tuple[Contents, float]:
    """Only the Frobenius norm carries over from step to step, so the other two are measured.

    If a few frequencies hold most of that norm, it bounds the largest error too. The SVD then goes
    first, since it leaves far fewer entries.
    """
    exact = ExactTransform(source, names, inverse)
    outlook = exact.outlook()
    rtol = target.rtol * min(_ONE_OF_MANY * outlook.in_norm, 1.0)
    for _ in range(2):
        if rtol < _TIGHTEST_SVD * target.rtol or not outlook.sees_all:
            break
        in_norm = target._replace(rtol=rtol, truncation=BySvd())
        result, error = _in_steps(source, list(names), in_norm, 1.0, inverse)
        if result.failure or (found := exact.error_of(result)).error <= target.rtol:
            return result, math.inf if result.failure else max(error, found.error)
        rtol = rtol * target.rtol / found.error / 2 if target.rtol else -1.0
    # A faint wave that an early step dropped would be a peak that no sample finds.
    care = min(_ONE_OF_MANY * max(outlook.in_norm, outlook.at_points / 2), 1.0)
    target = target._replace(truncation=_ForSums())
    best: tuple[Found, Contents, float] | None = None
    for _ in range(_TRIES):
        result, error = _in_steps(source, list(names), target, care, inverse)
        if result.failure:
            return result, math.inf
        found = exact.error_of(result)
        if found.error <= target.rtol:
            return result, max(error, found.error)
        stalls = best is not None and found.error > best[0].error / 2
        best = best if best and best[0].error < found.error else (found, result, error)
        if stalls or care * target.rtol < np.finfo(source.dtype).eps:
            break
        care *= min(target.rtol / found.error / 4, 0.1)
    assert best is not None
    return best[1], max(best[2], best[0].above_rounding)


class _ForSums(ByPivots):
    """Each value of a transform is a sum, with a rounding error that follows the largest one."""

    def relative(self, error: Size, size: Size) -> float:
        counts = error[MEAN] > np.finfo(float).eps * size[LARGEST]
        return super().relative(error * (1, counts, 1), size)


def _in_steps(
    result: Contents, names: list[str], target: Target, care: float, inverse: bool
) -> tuple[Contents, float]:
    """Each step is unitary up to a factor, so the relative errors of the steps add.

    All but the last truncation, and the operators, take only `care` times their share.
    """
    error, inner = 0.0, target._replace(max_bond="auto")
    while names and not result.failure:
        left = max(target.rtol - error, 0.0) / (1 + error)
        if any(name in names for patch in result.patches for name, _ in patch.projector):
            result = _join_along(result, names, inner._replace(rtol=care * left / (len(names) + 1)))
        else:
            share = left / len(names)
            own = (
                inner._replace(rtol=care * share) if len(names) > 1 else target._replace(rtol=share)
            )
            result = _transform_one(
                result, names.pop(), own, care * _OPERATOR_SHARE * share, inverse
            )
        error += (1 + error) * result.report.error
    return _coarse_first(result), error


def _check_binary(grid: DigitGrid, name: str) -> None:
    length = grid.variables[name].length
    if length & (length - 1):
        raise ValueError(
            f"the Fourier transform needs a power of two, but {name!r} has {length} points: "
            "name only the variables to transform, or use another range"
        )


def _join_along(source: Contents, names: Sequence[str], target: Target) -> Contents:
    """Patches that fix no digit of some variables. Transforming each on its own would cost more."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = normalised(grid, source.patches)

    def work_on(region: Projector, members: Sequence[int]) -> Terms:
        return Terms(grid, region, [restrict(grid, patches[member], region) for member in members])

    regions = (without(patch.projector, names) for patch in patches)
    result = at_scale(approximate_overlay(grid, regions, work_on, target), exponent, source.dtype)
    return finished(source, result, [], target, start)


def _transform_one(
    source: Contents, name: str, target: Target, operator_rtol: float, inverse: bool
) -> Contents:
    grid = source.grid
    bits = [(name, k) for k, radix in enumerate(grid.variables[name].radices) if radix > 1]
    outputs = dict(zip(bits, reversed(bits), strict=True))
    operator, error = _operator(source, name, outputs, operator_rtol, inverse)
    target = target._replace(rtol=max(target.rtol - error, 0.0) / (1 + error))
    product = contract(rename(source, {name: _INPUT}), operator, [_INPUT], target)
    sites = tuple(tuple(outputs.get(digit, digit) for digit in site) for site in grid.sites)
    grid = grid.with_sites(sites)
    report = replace(product.report, error=error + (1 + error) * product.report.error)
    patches = move_all(product.grid, product.patches, grid, pointwise=target.pointwise)
    return exact(product, patches, grid=grid, report=report)


def _operator(
    source: Contents, name: str, outputs: dict[Digit, Digit], rtol: float, inverse: bool
) -> tuple[Contents, float]:
    """The Fourier operator on the sites that hold a variable, and its relative error."""
    own = only(source.grid, [name])
    arrays, error = fourier_cores(len(outputs), max(rtol, eps_of(np.ones(1, source.dtype))))
    pending, step = iter(arrays), direction(own, name)
    sites, cores, bond = [], [], 1
    for digits in map(sorted, own.sites[::step]):
        run = []
        for digit in digits:
            core = next(pending) if digit in outputs else np.eye(bond)
            core = core.conj() / 2 if inverse and digit in outputs else core
            run.append(core.reshape(bond, -1, bond := core.shape[-1]))
        cores.append(source.array(fuse(run)))
        sites.append(tuple(d for old in digits for d in ((_INPUT, old[1]), outputs.get(old, old))))
    variable = own.variables[name]
    grid = DigitGrid([replace(variable, name=_INPUT), variable], tuple(sites[::step]))
    patch = Patch(Projector(), cores if step > 0 else mirrored(cores))
    return Contents(grid, [patch], source.dtype, source.backend, rtol), error


def _coarse_first(source: Contents) -> Contents:
    """Read the chain from its other end if that puts every variable's coarse digits first."""
    grid = source.grid
    turned = grid.with_sites(grid.sites[::-1])
    if any(direction(grid, name) < 0 for name in grid.names) and all(
        direction(turned, name) > 0 for name in grid.names
    ):
        return exact(
            source, move_all(grid, source.patches, turned, pointwise=source.pointwise), grid=turned
        )
    return source
