"""Points in proportion to the weights of an integral, which `Nodes` can make very uneven."""

import numpy as np

from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of
from .._grid.digits import DigitGrid
from .._grid.listed import Listed

_POINTS = 2**11


def plain_and_weighted(grid: DigitGrid) -> tuple[Codes, Codes] | None:
    """Uniform points, and the same moved by the weights; None if no variable is on nodes."""
    variables, rng = list(grid.variables.values()), np.random.default_rng(0)
    if not any(isinstance(variable, Listed) for variable in variables):
        return None
    chain = chain_of(grid)
    plain = chain.at_fractions(rng.random((len(variables), _POINTS)), 0, len(chain.dims))
    positions = coding_of(grid).positions(plain)
    for axis, variable in enumerate(variables):
        if isinstance(variable, Listed) and (weights := abs(variable.nodes.weights)).any():
            positions[axis] = rng.choice(len(weights), _POINTS, p=weights / weights.sum())
    return plain, coding_of(grid).at(positions)
