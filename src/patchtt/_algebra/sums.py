"""Sums and integrals over some variables."""

import math
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._budget.target import Target
from .._patches.contents import Contents
from .._patches.norms import gross_norm
from .._patches.patch import Patch
from .._patches.values import sum_over
from .._train.backend import eps_of
from .._train.cores import add, perturbed, scaled
from .._train.rounding import NOISE_IN_EPS, norm
from .._train.scale import reach_of, times_power
from .linear import add_up
from .operands import finished, zero_is_plain
from .scalars import sum_of_numbers

# A partial sum has cancelled if its rounding errors are this many times those of its own size.
_CANCELLED = 100


def total(source: Contents, names: Collection[str], target: Target, *, integrate: bool) -> Any:
    """The sum or the integral over some variables: contents, or a scalar if none is left."""
    start, grid, rest = time.perf_counter(), source.grid, source.grid.without(names)
    # A mean times a volume stays in range where a sum would overflow.
    volume, power = 1.0, 0
    for name in names if integrate else ():
        volume, more = math.frexp(volume * grid.variables[name].extent)
        power += more

    def summed(patch: Patch) -> tuple[Patch, int]:
        (projector, cores), exponent = sum_over(grid, patch, names, mean=integrate)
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
        source, result, [source], target, start, grid=rest, form=source.form.as_state()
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
