"""The Bethe-Salpeter equation in the particle-hole channel."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from .. import AccuracyWarning, Grid, PatchCollection, add, contract, multiply, operators, solve
from . import _dense
from ._stages import Cap, Gains, Stages, checked_accuracy, largest, patching, real_number

# A vertex is large on n = n2 and on n + n2 + m = -1, which each cross a row once.
_PLANES = 2
# On a small grid a second dense product is quicker than the search for a diagonal.
_SMALL = 2**24
# A factor on what the stages on trains cost, by whether they are pointwise.
_WORTH, _WORTH_TO_SOLVE = {True: 4.0, False: 0.5}, 100
_RTOL_OF_EXACT = 1e-8
# The rounding errors of a train grow with its length.
_EPS_PER_BIT = 2


def bethe_salpeter(
    gamma: PatchCollection,
    chi0: PatchCollection,
    full: PatchCollection,
    *,
    beta: float,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """The right-hand side ``gamma - gamma chi0 full / beta**2`` of the equation for `full`.

    The products are matrix products in the fermionic frequencies, at each bosonic one. Their sums
    run over the grid only, so the result differs from `full` at first order in 1 / its length.

    Parameters
    ----------
    gamma, chi0, full : PatchCollection
        The irreducible vertex, the bare bubble and the full vertex, each of two fermionic
        frequencies and then a bosonic one. Variables are matched by position, and the result has
        the names of `gamma`. `chi0` need not be diagonal.
    beta : float
        The inverse temperature.
    rtol : float, optional
        The error of the result. By default, the operands' loosest.
    pointwise, max_bond, max_params, max_patches, progbar, executor
        As for `contract`.
    """
    operands = {"gamma": gamma, "chi0": chi0, "full": full}
    beta = real_number(beta, "beta", positive=True)
    patched = patching(max_bond, max_params, max_patches, executor)
    rtol, pointwise = checked_accuracy(rtol, pointwise, patched, **operands)
    _check_axes(operands)
    left, middle, right = (
        _named(operand, *names)
        for operand, names in zip(operands.values(), ("aim", "ijm", "jbm"), strict=True)
    )
    points = math.prod(gamma.shape)
    diagonal = _diagonal(middle) if points > _SMALL else None
    if points <= _dense.worth([left, middle, right], rtol) * _WORTH[pointwise]:
        accuracy = {"rtol": rtol, "pointwise": pointwise, "progbar": progbar, **patched}
        bubble = middle if diagonal is None else diagonal
        if (result := _dense.bethe_salpeter(left, bubble, right, beta, **accuracy)) is not None:
            return _named(result, *gamma.grid.names)
    diagonal = diagonal if points > _SMALL else _diagonal(middle)
    size, steps = float(gamma.norm()), gamma.grid.shape[-1]
    # The sum of the moduli along a row of gamma: of its bulk, and of a few large entries.
    peak = largest(gamma) if pointwise else 0.0
    row = size / steps**0.5 + _PLANES * peak

    def side(
        inner: float, outer: float, last: float, *, at_points: bool = pointwise
    ) -> tuple[PatchCollection, list[Gains]]:
        options = {**patched, "pointwise": at_points}
        with stage("chi0 times full"):
            if diagonal is None:
                dressed = contract(middle, right, over="j", rtol=inner, **options) / beta**2
            else:
                dressed = multiply(right.rename(j="i"), diagonal, rtol=inner, **options) / beta**2
        with stage("gamma times that"):
            ladder = contract(left, dressed, over="i", rtol=outer, **options)
        ladder = ladder.rename(**dict(zip("abm", gamma.grid.names, strict=True)))
        with stage("subtract"):
            result = add(gamma, -ladder, rtol=last, **options)
        norms = [float(F.norm()) for F in (dressed, ladder, result)]
        gains = [Gains(norms[2], [size * norms[0], *norms[1:]])]
        if pointwise:
            peaks = [largest(F) for F in (dressed, ladder, result)]
            if not at_points:  # A pilot loses the peaks, which the operands' then stand in for.
                guess = largest(chi0) * largest(full) / beta**2, peak, peak / 3
                peaks = list(map(max, peaks, guess))
            gains.append(Gains(peaks[2], [row * peaks[0], *peaks[1:]]))
        return result, gains

    with Stages(3, progbar) as stage:
        pilot = partial(side, at_points=False) if pointwise else None
        return stage.within(rtol, (0.4, 0.3, 0.3), side, pilot=pilot)


def solve_bethe_salpeter(
    gamma: PatchCollection,
    chi0: PatchCollection,
    *,
    beta: float,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """The full vertex that solves ``full = gamma - gamma chi0 full / beta**2`` on the grid.

    Each bosonic frequency is one linear system. The arguments are as for `bethe_salpeter`, and
    `rtol` is 1e-8 by default if the operands are exact. At an instability, where a system is
    singular, it raises a `ConvergenceError`.
    """
    operands = {"gamma": gamma, "chi0": chi0}
    beta = real_number(beta, "beta", positive=True)
    patched, is_default = patching(max_bond, max_params, max_patches, executor), rtol is None
    rtol, pointwise = checked_accuracy(rtol, pointwise, patched, **operands)
    rtol = rtol or _RTOL_OF_EXACT * is_default
    _check_axes(operands)
    options = {"rtol": rtol, "pointwise": pointwise, "progbar": progbar, **patched}
    left, middle, points = _named(gamma, *"aim"), _named(chi0, *"ijm"), math.prod(gamma.shape)
    if points <= _dense.worth([left, middle], rtol) * _WORTH_TO_SOLVE:
        diagonal = _diagonal(middle) if points > _SMALL else None
        bubble = middle if diagonal is None else diagonal
        if (result := _dense.bethe_salpeter(left, bubble, None, beta, **options)) is not None:
            return _named(result, *gamma.grid.names)
    # The solve would magnify any error of its operator, so that is only rounded.
    exactly: Any = {"rtol": 0, "pointwise": True, "executor": executor}
    kernel = contract(left, middle, over="i", **exactly) / beta**2
    matrix = add(kernel, _identity(kernel, "a", "j"), **exactly)
    full = solve(matrix, _named(gamma, *"abm"), rows="a", cols="j", **options)
    return _named(full, *gamma.grid.names)


def _check_axes(operands: dict[str, PatchCollection]) -> None:
    for name, operand in operands.items():
        axes, wanted = (list(F.grid.axes.values()) for F in (operand, operands["gamma"]))
        if len(axes) != 3 or axes[0] != axes[1] or axes != wanted:
            raise ValueError(
                f"{name} has the axes {operand.grid.axes}, but each operand needs the same three: "
                "two equal fermionic ones, and then the bosonic one"
            )


def _identity(like: PatchCollection, row: str, column: str) -> PatchCollection:
    """Compressed, so that its sums and products are truncated like any others."""
    grid = like.isel(**{name: 0 for name in like.grid.names if name != row}).grid
    real = operators.identity(grid).compress().astype(np.finfo(like.dtype).dtype)
    return _named(real, row, column).to(like.backend)


def _diagonal(matrix: PatchCollection) -> PatchCollection | None:
    """A function of i and m, if the matrix holds only rounding errors where i and j differ."""
    axis = matrix.grid.axes["i"]
    if matrix.backend != "numpy" or not isinstance(axis, range):
        return None
    grid = Grid({"i": axis, "j": axis})
    if matrix.isel(m=0).grid != grid:  # In another layout, the identity may have any rank.
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # That no digit is left is the answer.
        kept = multiply(matrix, _identity(matrix, "i", "j"), rtol=0, pointwise=True)
        rest = add(matrix, -kept, rtol=0.5, pointwise=True)
        noise = _EPS_PER_BIT * matrix.shape[0].bit_length() * np.finfo(matrix.dtype).eps
        if len(rest) and (rest.report.error <= 0.5 or _height(rest) > noise * largest(matrix)):
            return None
        return kept.sum("j")


def _height(F: PatchCollection) -> float:
    """From its own pivots, which lie on a single stray entry where no sample would."""
    parts = (F.real, F.imag) if F.dtype.kind == "c" else (F,)
    return float(max(max(own.max(), -own.min()) for own in parts))


def _named(operand: PatchCollection, *names: str) -> PatchCollection:
    return operand.rename(**dict(zip(operand.grid.names, names, strict=True)))
