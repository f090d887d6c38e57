"""The Bethe-Salpeter equation in the particle-hole channel, as in Grosso et al.

    F(a, b, m) = Gamma(a, b, m) - sum over i, j of Gamma(a, i, m) chi0(i, j, m) F(j, b, m) / beta^2

The operands are renamed to these letters, and chi0 is used as a diagonal if it proves to be one.
Each public function runs on dense arrays or on trains, whichever is cheaper.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import AccuracyWarning, Grid, PatchCollection, add, contract, multiply, operators, solve
from .._api.composite import by_gradients, inner_steps, log_norms, timed
from ._arguments import Cap, Options, checked_options, real_number
from ._dense import dense_or_trains, dense_vertex
from ._stages import Sensitivity, Stages, largest_modulus

_SHARES = (0.4, 0.3, 0.3)  # Of the tolerance: for chi0 F, for Gamma times that, and the difference.
_MIN_POINTS_FOR_DIAGONAL = 2**24  # Below it, a dense product is quicker than the test for one.
_RTOL_OF_EXACT = 1e-8  # The default for a solve whose operands are exact, as in `patchtt.solve`.
_RTOL_OF_GRADIENTS = 0.01  # Only their norms are needed.
_EPS_PER_BIT = 2  # The rounding errors of a train grow with its length.


@timed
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
    options = checked_options(
        operands, rtol, pointwise, max_bond, max_params, max_patches, executor
    )
    _check_axes(operands)
    names = gamma.grid.names
    gamma, chi0, full = _named(gamma, "aim"), _named(chi0, "ijm"), _named(full, "jbm")
    diagonal = cache(partial(_diagonal, chi0))

    def on_arrays() -> PatchCollection:
        bubble = _dense_bubble(chi0, diagonal)
        return dense_vertex([gamma, bubble, full], beta, options | {"progbar": progbar})

    def on_trains() -> PatchCollection:
        return _side_on_trains(gamma, chi0, diagonal(), full, beta, options, progbar)

    def gradients(a: int, b: int, m: int) -> dict[str, NDArray[np.float64]]:
        """The result changes by d_gamma (1 - chi0 full) - gamma d_chi0 full - gamma chi0 d_full."""
        outer, row, column = _norms_of_lines(gamma, chi0, full, beta, (a, b, m))
        return {"gamma": np.logaddexp(0, column), "chi0": outer, "full": row}

    cost_factor = 4.0 if options["pointwise"] else 0.5
    with inner_steps():
        factors = [gamma, chi0, full]
        side = dense_or_trains(on_arrays, on_trains, factors, options["rtol"], cost_factor)
    return _named(by_gradients(side, operands, gradients, term=gamma), names)


@timed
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
    singular, it raises a `ConvergenceError`. Near one it magnifies the errors of the operands,
    which `report.inherited_error` shows.
    """
    operands = {"gamma": gamma, "chi0": chi0}
    beta = real_number(beta, "beta", positive=True)
    options = checked_options(
        operands, rtol, pointwise, max_bond, max_params, max_patches, executor
    )
    options["progbar"] = progbar
    if rtol is None and not options["rtol"]:
        options["rtol"] = _RTOL_OF_EXACT
    _check_axes(operands)
    names = gamma.grid.names
    gamma, chi0 = _named(gamma, "aim"), _named(chi0, "ijm")

    def on_arrays() -> PatchCollection:
        return dense_vertex([gamma, _dense_bubble(chi0, partial(_diagonal, chi0))], beta, options)

    def on_trains() -> PatchCollection:
        # The solve would magnify any error of its operator, so that is only rounded.
        exactly: Options = {"rtol": 0, "pointwise": True, "executor": executor}
        kernel = contract(gamma, chi0, over="i", **exactly) / beta**2
        matrix = add(kernel, _identity(kernel, "a", "j"), **exactly)
        return solve(matrix, _named(gamma, "abm"), rows="a", cols="j", **options)

    def gradients(a: int, b: int, m: int) -> dict[str, NDArray[np.float64]]:
        """The solution F changes by (1 - F chi0) d_gamma (1 - chi0 F) - F d_chi0 F."""
        outer, row, column = _norms_of_lines(full, chi0, full, beta, (a, b, m))
        return {"gamma": np.logaddexp(0, row) + np.logaddexp(0, column), "chi0": outer}

    with inner_steps():
        full = dense_or_trains(on_arrays, on_trains, [gamma, chi0], options["rtol"], 100)
    return _named(by_gradients(full, operands, gradients), names)


def _norms_of_lines(
    left: PatchCollection,
    chi0: PatchCollection,
    right: PatchCollection,
    beta: float,
    point: tuple[int, int, int],
) -> list[NDArray[np.float64]]:
    """The `log_norms` of three parts of ``left chi0 right / beta**2`` at the positions (a, b, m).

    With the row a of `left` and the column b of `right`, they are the outer product of the two,
    the row times chi0, and chi0 times the column. Each is divided by beta**2.
    """
    a, b, m = point
    row = _named(left, "aim").isel(a=a, m=m).to("numpy")
    column = _named(right, "jbm").isel(b=b, m=m).to("numpy")
    bubble = chi0.isel(m=m).to("numpy")
    roughly = partial(contract, rtol=_RTOL_OF_GRADIENTS, pointwise=True)
    dressed = roughly(row, bubble, over="i"), roughly(bubble, column, over="j")
    norms = [log_norms(row) + log_norms(column), *map(log_norms, dressed)]
    return [norm - 2 * math.log(beta) for norm in norms]


def _check_axes(operands: dict[str, PatchCollection]) -> None:
    for name, operand in operands.items():
        axes, wanted = (list(F.grid.axes.values()) for F in (operand, operands["gamma"]))
        if len(axes) != 3 or axes[0] != axes[1] or axes != wanted:
            raise ValueError(
                f"{name} has the axes {operand.grid.axes}, but each operand needs the same three: "
                "two equal fermionic ones, and then the bosonic one"
            )


def _named(operand: PatchCollection, names: Sequence[str]) -> PatchCollection:
    return operand.rename(**dict(zip(operand.grid.names, names, strict=True)))


def _dense_bubble(
    chi0: PatchCollection, find_diagonal: Callable[[], PatchCollection | None]
) -> PatchCollection:
    """The diagonal of `chi0` if it has one that is worth finding, and otherwise `chi0` itself."""
    diagonal = find_diagonal() if math.prod(chi0.shape) > _MIN_POINTS_FOR_DIAGONAL else None
    return chi0 if diagonal is None else diagonal


def _side_on_trains(
    gamma: PatchCollection,
    chi0: PatchCollection,
    diagonal: PatchCollection | None,
    full: PatchCollection,
    beta: float,
    options: Options,
    progbar: bool,
) -> PatchCollection:
    """The right-hand side by two products and a difference. `diagonal` is chi0's, if it has one."""
    norm = float(gamma.norm())
    peak = largest_modulus(gamma) if options["pointwise"] else 0.0
    # The sum of the moduli along a row of gamma: its bulk, and one large entry on each of the
    # planes a = i and a + i + m = -1.
    row_sum = norm / gamma.shape[-1] ** 0.5 + 2 * peak

    def calculation(
        tolerances: Sequence[float], *, is_pilot: bool = False
    ) -> tuple[PatchCollection, list[Sensitivity]]:
        pointwise = options["pointwise"] and not is_pilot
        inner, outer, last = (options | {"rtol": t, "pointwise": pointwise} for t in tolerances)
        with stages.stage("chi0 times full"):
            if diagonal is None:
                dressed = contract(chi0, full, over="j", **inner) / beta**2
            else:
                dressed = multiply(full.rename(j="i"), diagonal, **inner) / beta**2
        with stages.stage("gamma times that"):
            ladder = contract(gamma, dressed, over="i", **outer).rename(b="i")  # As in gamma.
        with stages.stage("subtract"):
            side = add(gamma, -ladder, **last)
        norms = [float(F.norm()) for F in (dressed, ladder, side)]
        sensitivities = [Sensitivity(norms[2], [norm * norms[0], *norms[1:]])]
        if options["pointwise"]:
            peaks = [largest_modulus(F) for F in (dressed, ladder, side)]
            if is_pilot:  # A pilot loses the peaks, so those of the operands stand in for them.
                guesses = largest_modulus(chi0) * largest_modulus(full) / beta**2, peak, peak / 3
                peaks = list(map(max, peaks, guesses))
            sensitivities.append(Sensitivity(peaks[2], [row_sum * peaks[0], *peaks[1:]]))
        return side, sensitivities

    pilot = partial(calculation, is_pilot=True) if options["pointwise"] else None
    with Stages(3, progbar) as stages:
        return stages.run_within(options["rtol"], _SHARES, calculation, pilot)


def _diagonal(matrix: PatchCollection) -> PatchCollection | None:
    """A function of i and m, if the matrix holds only rounding errors where i and j differ."""
    axis = matrix.grid.axes["i"]
    if matrix.backend != "numpy" or not isinstance(axis, range):
        return None
    if matrix.isel(m=0).grid != Grid({"i": axis, "j": axis}):
        return None  # In another layout, the identity may have any rank.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # That no digit is left is the answer.
        diagonal = multiply(matrix, _identity(matrix, "i", "j"), rtol=0, pointwise=True)
        rest = add(matrix, -diagonal, rtol=0.5, pointwise=True)
        noise = _EPS_PER_BIT * matrix.shape[0].bit_length() * np.finfo(matrix.dtype).eps
        if len(rest) and (
            rest.report.error <= 0.5 or largest_modulus(rest) > noise * largest_modulus(matrix)
        ):
            return None
        return diagonal.sum("j")


def _identity(like: PatchCollection, row: str, column: str) -> PatchCollection:
    """The identity on `like`'s axis `row`, compressed so that it is truncated like a function."""
    grid = like.isel(**{name: 0 for name in like.grid.names if name != row}).grid
    real = operators.identity(grid).compress().astype(np.finfo(like.dtype).dtype)
    return _named(real, [row, column]).to(like.backend)
