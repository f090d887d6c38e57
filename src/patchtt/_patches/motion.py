"""A patch under a motion of its grid, which moves digits and computes nothing."""

import numpy as np

from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import Projector
from .._grid.symmetry import Motion
from .._train.cores import scaled
from .move import move_all
from .patch import Patch


def image(grid: DigitGrid, patch: Patch, motion: Motion) -> Patch:
    new = {old: (name, flips) for name, (old, flips) in motion.moves.items()}
    cores = []
    for core, held in zip(patch.cores, chain_of(grid, patch.projector).digits, strict=True):
        if axes := [axis for axis, (name, _) in enumerate(held) if new[name][1]]:
            indices = np.arange(core.shape[1]).reshape(list(map(grid.radix, held)))
            core = core[:, np.flip(indices, tuple(axes)).flatten()]
        cores.append(core.conj() if motion.conj else core)
    region = Projector(motion.digits(grid, patch.projector))
    moved = Patch(region, cores if motion.sign == 1 else scaled(cores, -1))
    sites = tuple(tuple((new[name][0], k) for name, k in site) for site in grid.sites)
    return move_all(grid.with_sites(sites), [moved], grid, pointwise=True)[0]
