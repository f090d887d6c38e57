"""Exact trains for functions of one variable: its coordinate, and the weights of its integral.

Sums and integrals over some variables.
"""

import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._budget.target import Target
from .._grid.chain import chain_of
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector
from .._grid.variables import Listed
from .._linalg.backend import eps_of
from .._patches.patch import Patch, any_tracked, gross_norm, widen
from .._patches.patched_tt import PatchedTT, values_at, with_patches
from .._patches.scale import factor_out_scale
from .._patches.values import reorder_digits, sum_over
from .._sampling.points import plain_and_weighted
from .._tt.cores import Cores, add, exact_train, perturbed, scaled
from .._tt.rounding import NOISE_IN_EPS, norm
from .._tt.scale import max_exponent, times_power_of_two
from .._util.errors import warn
from .contraction.products import contract
from .exact import in_numpy
from .linear import add_up
from .operands import as_patched_tt, silent_if_zero
from .scalars import sum_of_numbers


def listed(grid: DigitGrid, name: str, values: NDArray[Any]) -> Cores:
    """Given values, on the sites of the variable alone. So are the trains below."""
    own = subgrid(grid, [name])
    chain = [digit for site in own.sites for digit in site]
    return exact_train(
        reorder_digits(own, values.copy(), own.digits_of(name), chain), own.site_dims
    )


def coordinate(grid: DigitGrid, name: str) -> Cores:
    own, variable = subgrid(grid, [name]), grid.variables[name]
    if isinstance(variable, Listed):
        return listed(grid, name, variable.nodes.points)
    (first, step), chain, cores = variable.lattice("a coordinate"), chain_of(own), []
    for table in chain.tables:
        (positions,) = chain.coding.positions(table)
        core = np.eye(2)[:, None].repeat(len(positions), axis=1)
        core[0, :, 1] = positions.astype(float) * float(step)
        cores.append(core)
    cores[0] = cores[0][:1] + float(first) * cores[0][1:]
    cores[-1] = cores[-1][:, :, 1:]
    return cores


def weights(grid: DigitGrid, name: str) -> Cores:
    variable, dims = grid.variables[name], subgrid(grid, [name]).site_dims
    if isinstance(variable, Listed):
        return listed(grid, name, variable.nodes.weights)
    terms = [[np.full((1, dim, 1), 1 / dim) for dim in dims]]
    if not variable.has_equal_weights:  # The trapezoid rule halves the two ends.
        ends = ([np.eye(1, dim, (dim - 1) * k)[:, :, None] / dim for dim in dims] for k in (0, 1))
        terms += [list(scaled(end, -0.5)) for end in ends]
    return scaled(add(terms), variable.extent)


def spread(grid: DigitGrid, name: str, cores: Cores) -> Cores:
    """A train of one variable on all sites of a grid."""
    return widen(grid, Patch(Projector(), cores), Projector(), subgrid(grid, [name])).cores


# A partial sum has cancelled if its rounding errors are this many times those of its own size.
_CANCELLED = 100
_MOST_WEIGHT_BOND, _UNEVEN = 100, 1000


def integral(source: PatchedTT, names: Sequence[str], target: Target) -> Any:
    """Unequal weights are a train. Those of too many interleaved variables take turns."""
    if all(source.grid.variables[name].has_equal_weights for name in names):
        return sum_variables(source, names, target, "integral")
    _check_weights(source)
    grid, taken = subgrid(source.grid, names), list[str]()
    cores = [np.ones((1, dim, 1)) for dim in grid.site_dims]
    for name in names:
        own = spread(grid, name, weights(grid, name))
        pairs = list(zip(cores, own, strict=True))
        if taken and max(len(a) * len(b) for a, b in pairs) > _MOST_WEIGHT_BOND:
            first = integral(source, taken, target._replace(rtol=0.0))
            return first if first.failure else integral(first, names[len(taken) :], target)
        products = (np.einsum("aib,cid->acibd", a, b) for a, b in pairs)
        cores = [c.reshape(-1, c.shape[2], c.shape[3] * c.shape[4]) for c in products]
        taken.append(name)
    patch = Patch(Projector(), list(map(source.array, cores)))
    result = contract(source, with_patches(source, [patch], grid=grid), names, target)
    return silent_if_zero(result) if isinstance(result, PatchedTT) else result


def _check_weights(source: PatchedTT) -> None:
    """Warn if they lie where the values are lost in the error that the collection reports."""
    if any_tracked(source.patches) or not (points := plain_and_weighted(source.grid)):
        return
    own = in_numpy(source)
    own = with_patches(own, factor_out_scale(own.grid, own.patches)[0])
    plain, weighted = (abs(values_at(own, codes, codes.shape[1:])).mean() for codes in points)
    if plain > _UNEVEN * weighted and source.report.error * plain > weighted / _UNEVEN:
        warn(
            "the integral may have few digits or none: the weights of the nodes lie where values "
            "are far below their largest. Tighten rtol, or move the weight function into them."
        )


def sum_variables(
    source: PatchedTT,
    names: Collection[str],
    target: Target,
    kind: Literal["sum", "mean", "integral"],
) -> Any:
    """Over some variables of equal weights: contents, or a scalar if none is left."""
    start, grid, rest = time.perf_counter(), source.grid, source.grid.without(names)
    # A mean times a volume stays in range where a sum would overflow.
    volume, power = 1.0, 0
    for name in names if kind == "integral" else ():
        volume, more = math.frexp(volume * grid.variables[name].extent)
        power += more

    def summed(patch: Patch) -> tuple[Patch, int]:
        (projector, cores), exponent = sum_over(grid, patch, names, mean=kind != "sum")
        return Patch(projector, scaled(cores, volume)), exponent + power

    sums = [summed(patch) for patch in source.readable]
    if not rest.names:
        return sum_of_numbers([(term.cores[0][0, 0, 0], n) for term, n in sums], source, "the sum")
    terms = [
        Patch(term.projector, times_power_of_two(term.cores, n)) if n else term for term, n in sums
    ]
    noises = (
        None
        if target.tracked
        else [_noise(p, own, summed) for p, own in zip(source.readable, sums, strict=True)]
    )
    result = add_up(rest, terms, target, source.dtype, noises)
    contents = as_patched_tt(
        source,
        result,
        [source],
        target,
        start,
        grid=rest,
        rtol=target.rtol,
        form=source.form.as_state(),
    )
    return silent_if_zero(contents)


def _noise(
    patch: Patch, own: tuple[Patch, int], summed: Callable[[Patch], tuple[Patch, int]]
) -> float:
    """The relative rounding error of a patch's partial sum if its terms cancelled, and else 0.

    That happens inside the cores, so it is measured by how a change of their entries comes through.
    """
    eps, rng, (term, exponent) = eps_of(patch.cores[0]), np.random.default_rng(0), own
    step, size = math.sqrt(eps), gross_norm([term])
    if not size:
        return 0.0
    other, power = summed(Patch(patch.projector, [perturbed(c, step, rng) for c in patch.cores]))
    factor = -(2.0 ** min(power - exponent, max_exponent(patch.cores[0]) // 2))
    change = norm(add([term.cores, scaled(other.cores, factor)])) / step / size
    return NOISE_IN_EPS * eps * change if change > _CANCELLED else 0.0
