"""The Fourier operator on a variable's own sites, and the layout that it leaves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._grid.align import direction, only
from ..._grid.digits import DigitGrid
from ..._grid.layout import Digit
from ..._grid.projector import Projector
from ..._patches.contents import Contents
from ..._patches.patch import Patch
from ..._train.backend import eps_of
from ..._train.cores import fuse, mirrored
from ..._train.fourier import fourier_cores, high_pass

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
    is_backwards = any(direction(grid, name) < 0 for name in grid.names)
    return turned if is_backwards and all(direction(turned, n) > 0 for n in grid.names) else grid


def _outputs(grid: DigitGrid, name: str) -> dict[Digit, Digit]:
    return dict(zip(bits := bits_of(grid, name), reversed(bits), strict=True))


def operator_for(
    source: Contents, name: str, rtol: float, inverse: bool, *, beyond: int = 0
) -> tuple[Contents, float]:
    """The Fourier operator on the sites that hold a variable, and its relative error.

    With `beyond`, it gives only the frequencies that do not fit in so many bits, sign included.
    """
    own, outputs = only(source.grid, [name]), _outputs(source.grid, name)
    arrays, error = fourier_cores(len(outputs), max(rtol, eps_of(np.ones(1, source.dtype))))
    arrays = high_pass(arrays, beyond) if beyond else arrays
    pending, step = iter(arrays), direction(own, name)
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
    return Contents(grid, [patch], source.dtype, source.backend, rtol, host=source.host), error
