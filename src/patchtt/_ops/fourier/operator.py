"""The quantum Fourier transform (QFT) on the sites of one variable, and the layout that it leaves.

With the digits m_k of the position and q_k of the frequency, both from the coarsest,

    exp(-2 pi i q m / 2^R) = product over k + l >= R - 1 of exp(-2 pi i m_k q_l 2^(R - 2 - k - l)).

The factors tend to 1 as k + l grows. So the operator has small bonds (see `_tt.qft`) if m_k shares
its site with q_{R-1-k}. No digit is moved to undo this reversal: the result's grid records it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._grid.digit_grid import Digit, DigitGrid, digit_direction, subgrid
from ..._grid.projector import Projector
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT
from ..._tt.cores import fuse, mirrored
from ..._tt.qft import fourier_cores, high_pass

INPUT = "\0input"  # The operator's column variable. No user's variable can have this name.


def bits_of(grid: DigitGrid, name: str) -> list[Digit]:
    """The digits of a variable that have more than one value, from the coarsest."""
    return [digit for digit in grid.digits_of(name) if grid.radix(digit) > 1]


def fourier_operator(
    source: PatchedTT, name: str, rtol: float, inverse: bool, *, beyond_bits: int = 0
) -> tuple[PatchedTT, float]:
    """The operator from `INPUT` to the variable `name`, and its error relative to its 2-norm.

    With `beyond_bits` = b, it gives zero at the frequencies -2^b / 2 <= q < 2^b / 2.
    """
    line = subgrid(source.grid, [name])
    outputs = _reversal(line, name)
    qft, error = fourier_cores(len(outputs), max(rtol, float(np.finfo(source.dtype).eps)))
    if beyond_bits:
        qft = high_pass(qft, beyond_bits)
    pending = (core.conj() / 2 if inverse else core for core in qft)
    direction = digit_direction(line, name)
    sites, cores, bond = [], [], 1
    for digits in map(sorted, line.sites[::direction]):
        run = []
        for digit in digits:
            core = next(pending) if digit in outputs else np.eye(bond)
            run.append(core.reshape(bond, -1, core.shape[-1]))
            bond = core.shape[-1]
        cores.append(source.array(fuse(run)))
        sites.append(tuple(d for old in digits for d in ((INPUT, old[1]), outputs.get(old, old))))
    variable = line.variables[name]
    grid = DigitGrid([replace(variable, name=INPUT), variable], tuple(sites[::direction]))
    patch = Patch(Projector(), cores if direction > 0 else mirrored(cores))
    return PatchedTT(grid, [patch], source.dtype, source.backend, rtol, host=source.host), error


def output_grid(grid: DigitGrid, names: Sequence[str]) -> DigitGrid:
    """The grid on which each of the variables `names` has its bits in reverse."""
    new = {old: bit for name in names for old, bit in _reversal(grid, name).items()}
    return grid.with_sites(tuple(tuple(new.get(d, d) for d in site) for site in grid.sites))


def coarse_first(grid: DigitGrid) -> DigitGrid:
    """The grid with its sites in reverse, if that puts every variable's coarse digits first."""
    turned = grid.with_sites(grid.sites[::-1])
    is_backwards = any(digit_direction(grid, name) < 0 for name in grid.names)
    if is_backwards and all(digit_direction(turned, name) > 0 for name in grid.names):
        return turned
    return grid


def _reversal(grid: DigitGrid, name: str) -> dict[Digit, Digit]:
    """For each bit of the position, the bit of the frequency that takes its site."""
    bits = bits_of(grid, name)
    return dict(zip(bits, reversed(bits), strict=True))
