"""The Fourier operator on a variable's own sites, and the layout that it leaves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._grid.digit_grid import Digit, DigitGrid, digit_direction, subgrid
from ..._grid.projector import Projector
from ..._linalg.backend import eps_of
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT
from ..._tt.cores import fuse, mirrored
from ..._tt.qft import fourier_cores, high_pass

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


def span_of(grid: DigitGrid, name: str) -> tuple[int, int]:
    """The first and the last site of a variable."""
    sites = [k for k, site in enumerate(grid.sites) if any(own == name for own, _ in site)]
    return sites[0], sites[-1]
