"""Sums, means and integrals over some variables.

With equal weights, each patch is summed exactly, core by core, and the partial sums are then added
up to the tolerance. Unequal weights form a train, and the integral is a contraction with that. The
file ends with the exact trains of one variable: its weights, its coordinate, and any given values.
"""

import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._budget.target import Target
from .._grid.chain import chain_of, free_digits
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector
from .._grid.variables import Listed
from .._linalg.backend import eps_of
from .._patches.patch import Patch, any_tracked, gross_norm, widen
from .._patches.patched_tt import PatchedTT, values_at, with_patches
from .._patches.values import reorder_digits, sum_over
from .._sampling.points import uniform_and_weighted_points
from .._tt.cores import Cores, add, exact_train, perturbed, scaled
from .._tt.rounding import NOISE_IN_EPS, norm
from .._tt.scale import max_exponent, times_power_of_two
from .._util.errors import warn
from .contraction.products import contract
from .exact import rescaled_in_numpy
from .linear import add_up
from .operands import as_patched_tt
from .scalars import sum_of_numbers

_MAX_WEIGHT_BOND = 100  # Beyond it, interleaved variables are integrated one group after another.
_UNEVEN_WEIGHTS = 1000  # A weighted mean this far below the plain one may have lost its digits.
_CANCELLED = 100  # A sum has cancelled if it magnifies relative errors of the cores by this much.


def sum_variables(
    source: PatchedTT,
    names: Collection[str],
    target: Target,
    kind: Literal["sum", "mean", "integral"],
) -> Any:
    """The sum over the variables `names`, as a `PatchedTT`, or as a scalar if no other is left.

    `kind` selects the weight of a point, which is the same for all.
    """
    start = time.perf_counter()
    grid, rest = source.grid, source.grid.without(names)
    # An integral is a mean times a volume, which stays in range where a sum would overflow.
    volume, volume_exponent = 1.0, 0
    if kind == "integral":
        for name in names:
            volume, exponent = math.frexp(volume * grid.variables[name].extent)
            volume_exponent += exponent

    def summed(patch: Patch) -> tuple[Patch, int]:
        """The patch's partial sum, and the exponent of a power of two that multiplies it."""
        (projector, cores), exponent = sum_over(grid, patch, names, mean=kind != "sum")
        return Patch(projector, scaled(cores, volume)), exponent + volume_exponent

    sums = [summed(patch) for patch in source.readable]
    if not rest.names:
        return sum_of_numbers([(term.cores[0][0, 0, 0], n) for term, n in sums], source, "the sum")
    terms = [Patch(t.projector, times_power_of_two(t.cores, n)) if n else t for t, n in sums]
    noises = None
    if not target.tracked:
        pairs = zip(source.readable, sums, strict=True)
        noises = [_cancellation_noise(patch, *its_sum, summed) for patch, its_sum in pairs]
    result = add_up(rest, terms, target, source.dtype, noises)
    like = with_patches(source, [], grid=rest, rtol=target.rtol, form=source.form.as_state())
    return as_patched_tt(like, result, [source], target, start, warning=None)  # It may cancel.


def _cancellation_noise(
    patch: Patch, term: Patch, exponent: int, summed: Callable[[Patch], tuple[Patch, int]]
) -> float:
    """The relative rounding error of ``(term, exponent) = summed(patch)``; 0 unless it cancelled.

    Values cancel inside the cores, out of sight, so we measure how a small random change of the
    cores comes through the sum.
    """
    size = gross_norm([term])
    if not size:
        return 0.0
    eps, rng = eps_of(patch.cores[0]), np.random.default_rng(0)
    step = math.sqrt(eps)
    changed = Patch(patch.projector, [perturbed(core, step, rng) for core in patch.cores])
    other, other_exponent = summed(changed)
    factor = 2.0 ** min(other_exponent - exponent, max_exponent(patch.cores[0]) // 2)
    condition = norm(add([term.cores, scaled(other.cores, -factor)])) / step / size
    return NOISE_IN_EPS * eps * condition if condition > _CANCELLED else 0.0


def integral(source: PatchedTT, names: Sequence[str], target: Target) -> Any:
    """As `sum_variables`, with the quadrature weights of each variable."""
    if all(source.grid.variables[name].has_equal_weights for name in names):
        return sum_variables(source, names, target, "integral")
    _warn_if_weights_meet_noise(source)
    grid = subgrid(source.grid, names)
    cores = [np.ones((1, dim, 1)) for dim in grid.site_dims]
    for count, name in enumerate(names):
        pairs = list(zip(cores, on_all_sites(grid, name, _weight_train(grid, name)), strict=True))
        if count and max(len(a) * len(b) for a, b in pairs) > _MAX_WEIGHT_BOND:
            inner = integral(source, names[:count], target._replace(rtol=0.0))
            return inner if inner.failure else integral(inner, names[count:], target)
        products = (np.einsum("aib,cid->acibd", a, b) for a, b in pairs)
        cores = [c.reshape(-1, c.shape[2], c.shape[3] * c.shape[4]) for c in products]
    weights = with_patches(source, [Patch(Projector(), list(map(source.array, cores)))], grid=grid)
    result = contract(source, weights, names, target)
    return replace(result, warning=None) if isinstance(result, PatchedTT) else result


def _warn_if_weights_meet_noise(source: PatchedTT) -> None:
    """Warn if the weights lie where the values are lost in the error that the source reports."""
    if any_tracked(source.patches) or not (points := uniform_and_weighted_points(source.grid)):
        return
    rescaled = rescaled_in_numpy(source)
    plain, weighted = (abs(values_at(rescaled, codes, codes.shape[1:])).mean() for codes in points)
    error = source.report.error * plain
    if plain > _UNEVEN_WEIGHTS * weighted and error > weighted / _UNEVEN_WEIGHTS:
        warn(
            "the integral may have few digits or none: the weights of the nodes lie where values "
            "are far below their largest. Tighten rtol, or move the weight function into them."
        )


def _weight_train(grid: DigitGrid, name: str) -> Cores:
    """The quadrature weights of a variable, on its sites alone."""
    variable, dims = grid.variables[name], subgrid(grid, [name]).site_dims
    if isinstance(variable, Listed):
        return train_of_values(grid, name, variable.nodes.weights)
    terms: list[Cores] = [[np.full((1, dim, 1), 1 / dim) for dim in dims]]
    if not variable.has_equal_weights:  # The trapezoid rule halves the two ends.
        for end in (0, -1):
            terms.append(scaled([np.eye(1, d, end % d)[:, :, None] / d for d in dims], -0.5))
    return scaled(add(terms), variable.extent)


def coordinate_train(grid: DigitGrid, name: str) -> Cores:
    """The coordinate of a variable, on its sites alone.

    If it is evenly spaced it is a sum with one term for each site, so that the bond is 2.
    """
    variable = grid.variables[name]
    if isinstance(variable, Listed):
        return train_of_values(grid, name, variable.nodes.points)
    first, step = variable.lattice("a coordinate")
    chain, cores = chain_of(subgrid(grid, [name])), []
    for table in chain.tables:
        (positions,) = chain.coding.positions(table)
        core = np.eye(2)[:, None].repeat(len(positions), axis=1)
        core[0, :, 1] = positions.astype(float) * float(step)
        cores.append(core)
    cores[0] = cores[0][:1] + float(first) * cores[0][1:]
    cores[-1] = cores[-1][:, :, 1:]
    return cores


def train_of_values(grid: DigitGrid, name: str, values: NDArray[Any]) -> Cores:
    """An exact train of the `values` at the positions of a variable, on its sites alone."""
    line = subgrid(grid, [name])
    in_chain_order = reorder_digits(line, values.copy(), line.digits_of(name), free_digits(line))
    return exact_train(in_chain_order, line.site_dims)


def on_all_sites(grid: DigitGrid, name: str, cores: Cores) -> Cores:
    """A train on the sites of one variable, as one on all sites that is constant in the others."""
    return widen(grid, Patch(Projector(), cores), Projector(), subgrid(grid, [name])).cores
