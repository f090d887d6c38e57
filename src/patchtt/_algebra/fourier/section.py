"""A unitary step on a few sites of one train, which leaves the others alone.

With those others in an orthogonal gauge, the bonds to them act as two more variables.
"""

from collections.abc import Callable

import numpy as np

from ..._budget.target import Target
from ..._grid.digits import DigitGrid
from ..._grid.projector import Projector
from ..._grid.variable import Integers
from ..._patches.contents import Contents, exact
from ..._patches.patch import Patch, widen
from ..._patches.scale import normalised, rescaled
from ..._train.backend import constant, dtype_of
from ..._train.cores import fuse, max_bond, mirrored, num_params
from ..._train.rounding import left_orthogonal

_ENDS = "\0left", "\0right"  # Names that nothing else can have.
_LARGE_BOND = 48


def span_of(grid: DigitGrid, name: str) -> tuple[int, int]:
    """The first and the last site of a variable."""
    sites = [k for k, site in enumerate(grid.sites) if any(own == name for own, _ in site)]
    return sites[0], sites[-1]


def on_own_sites(
    source: Contents, name: str, target: Target, step: Callable[[Contents, Target], Contents]
) -> Contents:
    """``step(source, target)``, on a variable's sites alone if they are a small part of a train."""
    grid, (first, last) = source.grid, span_of(source.grid, name)
    is_plain = not (target.pointwise or target.tracked or isinstance(target.max_bond, int))
    if not is_plain or [len(patch.projector) for patch in source.patches] != [0]:
        return step(source, target)
    cores, sites = source.patches[0].cores, grid.sites[first : last + 1]
    inside = {own for site in sites for own, _ in site}
    is_whole = sum(map(len, sites)) == sum(grid.counts[own] for own in inside)
    is_small = 2 * num_params(cores[first : last + 1]) < num_params(cores)
    if not is_whole or not is_small or max_bond(cores) < _LARGE_BOND:
        return step(source, target)

    ((_, cores),), exponent = normalised(grid, source.patches)
    cores = [*left_orthogonal(cores[: first + 1]), *cores[first + 1 :]]
    cores[last:] = mirrored(left_orthogonal(mirrored(cores[last:])))
    left, right = len(cores[first]), cores[last].shape[2]
    ends = [Integers(end, (bond,)) for end, bond in zip(_ENDS, (left, right), strict=True)]
    variables = [variable for own, variable in grid.variables.items() if own in inside]
    section = DigitGrid([*variables, *ends], (((_ENDS[0], 0),), *sites, ((_ENDS[1], 0),)))
    eyes = (constant(np.eye(bond), cores[0]) for bond in (left, right))
    train = [next(eyes)[None], *cores[first : last + 1], next(eyes)[:, :, None]]
    part = exact(source, [Patch(Projector(), train)], grid=section, dtype=dtype_of(cores[0]))
    done = step(part, target._replace(max_bond=None))

    grid = grid.with_sites((*grid.sites[:first], *done.grid.sites[1:-1], *grid.sites[last + 1 :]))
    patches = []
    if done.patches and not done.failure:
        head, *middle, tail = widen(done.grid, done.patches[0], Projector()).cores
        middle[0] = fuse([head.reshape(left, 1, -1), middle[0]])
        middle[-1] = fuse([middle[-1], tail.reshape(-1, 1, right)])
        patches = [Patch(Projector(), [*cores[:first], *middle, *cores[last + 1 :]])]
    patches = list(rescaled(patches, exponent, source.dtype))
    return exact(done, patches, grid=grid, dtype=source.dtype, form=source.form)
