"""Sums and integrals over some variables."""

import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal

import numpy as np

from .._budget.target import Target
from .._errors import warn
from .._grid.align import only
from .._grid.projector import Projector
from .._patches.contents import Contents, exact, values_at
from .._patches.norms import gross_norm
from .._patches.patch import Patch, any_tracked
from .._patches.scale import normalised
from .._patches.values import sum_over
from .._patches.weighted import plain_and_weighted
from .._train.backend import eps_of
from .._train.cores import add, perturbed, scaled
from .._train.rounding import NOISE_IN_EPS, norm
from .._train.scale import reach_of, times_power
from . import profiles
from .linear import add_up
from .operands import finished, zero_is_plain
from .products import contract
from .scalars import sum_of_numbers
from .storage import in_numpy

# A partial sum has cancelled if its rounding errors are this many times those of its own size.
_CANCELLED = 100
_MOST_WEIGHT_BOND, _UNEVEN = 100, 1000


def integral(source: Contents, names: Sequence[str], target: Target) -> Any:
    """Unequal weights are a train. Those of too many interleaved variables take turns."""
    if all(source.grid.variables[name].has_equal_weights for name in names):
        return total(source, names, target, "integral")
    _check_weights(source)
    grid, taken = only(source.grid, names), list[str]()
    cores = [np.ones((1, dim, 1)) for dim in grid.site_dims]
    for name in names:
        own = profiles.spread(grid, name, profiles.weights(grid, name))
        pairs = list(zip(cores, own, strict=True))
        if taken and max(len(a) * len(b) for a, b in pairs) > _MOST_WEIGHT_BOND:
            first = integral(source, taken, target._replace(rtol=0.0))
            return first if first.failure else integral(first, names[len(taken) :], target)
        products = (np.einsum("aib,cid->acibd", a, b) for a, b in pairs)
        cores = [c.reshape(-1, c.shape[2], c.shape[3] * c.shape[4]) for c in products]
        taken.append(name)
    patch = Patch(Projector(), list(map(source.array, cores)))
    result = contract(source, exact(source, [patch], grid=grid), names, target)
    return zero_is_plain(result) if isinstance(result, Contents) else result


def _check_weights(source: Contents) -> None:
    """Warn if they lie where the values are lost in the error that the collection reports."""
    if any_tracked(source.patches) or not (points := plain_and_weighted(source.grid)):
        return
    own = in_numpy(source)
    own = exact(own, normalised(own.grid, own.patches)[0])
    plain, weighted = (abs(values_at(own, codes, codes.shape[1:])).mean() for codes in points)
    if plain > _UNEVEN * weighted and source.report.error * plain > weighted / _UNEVEN:
        warn(
            "the integral may have few digits or none: the weights of the nodes lie where values "
            "are far below their largest. Tighten rtol, or move the weight function into them."
        )


def total(
    source: Contents,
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
    terms = [Patch(term.projector, times_power(term.cores, n)) if n else term for term, n in sums]
    noises = (
        None
        if target.tracked
        else [_noise(p, own, summed) for p, own in zip(source.readable, sums, strict=True)]
    )
    result = add_up(rest, terms, target, source.dtype, noises)
    contents = finished(
        source,
        result,
        [source],
        target,
        start,
        grid=rest,
        rtol=target.rtol,
        form=source.form.as_state(),
    )
    return zero_is_plain(contents)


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
    factor = -(2.0 ** min(power - exponent, reach_of(patch.cores[0]) // 2))
    change = norm(add([term.cores, scaled(other.cores, factor)])) / step / size
    return NOISE_IN_EPS * eps * change if change > _CANCELLED else 0.0
