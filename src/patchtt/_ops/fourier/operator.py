"""The Fourier operator on a variable's own sites, and the layout that it leaves.

A unitary step on a few sites of one train, which leaves the others alone.

With those others in an orthogonal gauge, the bonds to them act as two more variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._budget.target import Target
from ..._grid.digit_grid import Digit, DigitGrid, digit_direction, subgrid
from ..._grid.projector import Projector
from ..._grid.variables import Integers
from ..._linalg.backend import array_like, dtype_of, eps_of
from ..._patches.patch import Patch, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale, restore_scale
from ..._tt.cores import fuse, max_bond, mirrored, num_params
from ..._tt.qft import fourier_cores, high_pass
from ..._tt.rounding import left_orthogonal

INPUT = "\0input"  # A name that nothing else can have.


def bits_of(grid: DigitGrid, name: str) -> list[Digit]:
    return [(name, k) for k, radix in enumerate(grid.variables[name].radices) if radix > 1]


def output_grid(grid: DigitGrid, names: Sequence[str]) -> DigitGrid:
    """Each transformed variable has its digits in reverse."""
    new = {d: e for name in names for d, e in _outputs(grid, name).items()}
    return grid.with_sites(tuple(tuple(new.get(d, d) for d in site) for site in grid.sites))


def coarse_first(grid: DigitGrid) -> DigitGrid:
    """The chain from its other end, if that puts every variable's coarse digits first."""
    turned = grid.with_sites(grid.sites[::-1])
    is_backwards = any(digit_direction(grid, name) < 0 for name in grid.names)
    return (
        turned if is_backwards and all(digit_direction(turned, n) > 0 for n in grid.names) else grid
    )


def _outputs(grid: DigitGrid, name: str) -> dict[Digit, Digit]:
    return dict(zip(bits := bits_of(grid, name), reversed(bits), strict=True))


def operator_for(
    source: PatchedTT, name: str, rtol: float, inverse: bool, *, beyond: int = 0
) -> tuple[PatchedTT, float]:
    """The Fourier operator on the sites that hold a variable, and its relative error.

    With `beyond`, it gives only the frequencies that do not fit in so many bits, sign included.
    """
    own, outputs = subgrid(source.grid, [name]), _outputs(source.grid, name)
    arrays, error = fourier_cores(len(outputs), max(rtol, eps_of(np.ones(1, source.dtype))))
    arrays = high_pass(arrays, beyond) if beyond else arrays
    pending, step = iter(arrays), digit_direction(own, name)
    sites, cores, bond = [], [], 1
    for digits in map(sorted, own.sites[::step]):
        run = []
        for digit in digits:
            core = next(pending) if digit in outputs else np.eye(bond)
            core = core.conj() / 2 if inverse and digit in outputs else core
            run.append(core.reshape(bond, -1, bond := core.shape[-1]))
        cores.append(source.array(fuse(run)))
        sites.append(tuple(d for old in digits for d in ((INPUT, old[1]), outputs.get(old, old))))
    variable = own.variables[name]
    grid = DigitGrid([replace(variable, name=INPUT), variable], tuple(sites[::step]))
    patch = Patch(Projector(), cores if step > 0 else mirrored(cores))
    return PatchedTT(grid, [patch], source.dtype, source.backend, rtol, host=source.host), error


_ENDS = "\0left", "\0right"  # Names that nothing else can have.
_LARGE_BOND = 48


def span_of(grid: DigitGrid, name: str) -> tuple[int, int]:
    """The first and the last site of a variable."""
    sites = [k for k, site in enumerate(grid.sites) if any(own == name for own, _ in site)]
    return sites[0], sites[-1]


def on_own_sites(
    source: PatchedTT, name: str, target: Target, step: Callable[[PatchedTT, Target], PatchedTT]
) -> PatchedTT:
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

    ((_, cores),), exponent = factor_out_scale(grid, source.patches)
    cores = [*left_orthogonal(cores[: first + 1]), *cores[first + 1 :]]
    cores[last:] = mirrored(left_orthogonal(mirrored(cores[last:])))
    left, right = len(cores[first]), cores[last].shape[2]
    ends = [Integers(end, (bond,)) for end, bond in zip(_ENDS, (left, right), strict=True)]
    variables = [variable for own, variable in grid.variables.items() if own in inside]
    section = DigitGrid([*variables, *ends], (((_ENDS[0], 0),), *sites, ((_ENDS[1], 0),)))
    eyes = (array_like(np.eye(bond), cores[0]) for bond in (left, right))
    train = [next(eyes)[None], *cores[first : last + 1], next(eyes)[:, :, None]]
    part = with_patches(source, [Patch(Projector(), train)], grid=section, dtype=dtype_of(cores[0]))
    done = step(part, target._replace(max_bond=None))

    grid = grid.with_sites((*grid.sites[:first], *done.grid.sites[1:-1], *grid.sites[last + 1 :]))
    patches = []
    if done.patches and not done.failure:
        head, *middle, tail = widen(done.grid, done.patches[0], Projector()).cores
        middle[0] = fuse([head.reshape(left, 1, -1), middle[0]])
        middle[-1] = fuse([middle[-1], tail.reshape(-1, 1, right)])
        patches = [Patch(Projector(), [*cores[:first], *middle, *cores[last + 1 :]])]
    patches = list(restore_scale(patches, exponent, source.dtype))
    return with_patches(done, patches, grid=grid, dtype=source.dtype, form=source.form)
