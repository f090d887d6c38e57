"""The entry point of Fourier transforms, and the choice between the routes of the operation "fft".

The size of the dense array is known only after a search for the function's band. So the route
"dense" goes first, and declines as soon as its array would cost more than the route "trains".
"""

import math
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._budget.target import Result, Target
from ..._grid.chain import chain_of
from ..._grid.digit_grid import with_sorted_digits
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._util.routes import Route, RouteDeclined, take_cheapest_route
from ..linear import compress
from ..operands import as_patched_tt
from .by_fft import transform_by_fft
from .by_trains import transform_by_trains

# Measured costs, in multiplications.
_COST_PER_POINT = 300  # A point of the array, from its sampling to its decomposition.
_COST_PER_ENTRY_AND_BOND = 80  # An entry of a train times its bond, for each variable.
_COST_PER_SITE = 10**6  # The overhead of one site of one patch.


def transform(
    source: PatchedTT, names: Sequence[str], target: Target, *, inverse: bool
) -> PatchedTT:
    """The Fourier transform over the variables `names`. Position q holds the frequency q."""
    start = time.perf_counter()
    for name in names:
        length = source.grid.variables[name].length
        if length & (length - 1):
            raise ValueError(
                f"the Fourier transform needs a power of two, but {name!r} has {length} points: "
                "name only the variables to transform, or use another range"
            )
    names = [name for name in names if source.grid.variables[name].length > 1]
    grid = with_sorted_digits(source.grid, names)
    patches = relayout_patches(source.grid, source.readable, grid, pointwise=target.pointwise)
    operand = with_patches(source, patches, grid=grid, dtype=np.result_type(source.dtype, 1j))
    if not names:
        return compress(operand, target)

    def dense(max_points: float) -> tuple[PatchedTT, float]:
        try:
            return transform_by_fft(operand, names, target, inverse, max_points)
        except MemoryError as shortage:  # Trains need far less.
            raise RouteDeclined(f"the memory ran out ({shortage})") from None

    routes = [
        Route("dense", partial(dense, _cost_of_trains(operand, names) / _COST_PER_POINT)),
        Route("trains", partial(transform_by_trains, operand, names, target, inverse)),
        Route("dense", partial(dense, math.inf), cost=math.inf),  # This runs only if it is forced.
    ]
    result, error = take_cheapest_route("fft", routes)
    outcome = Result(result.patches, error, result.failure)
    changes = {"rtol": target.rtol, "form": source.form, "spectral": source.spectral ^ set(names)}
    return as_patched_tt(result, outcome, [source], target, start, **changes)


def _cost_of_trains(source: PatchedTT, names: Sequence[str]) -> float:
    """The cost of the route "trains", if joining the patches keeps their number of entries."""
    grid = source.grid
    squared_bonds = np.zeros(len(grid.sites))
    for projector, cores in source.patches:
        sites = list(chain_of(grid, projector).sites)
        squared_bonds[sites] += [core.shape[2] ** 2 for core in cores]
    dims = np.array(grid.site_dims, float)
    log_rows = np.cumsum(np.log(dims))
    full_ranks = np.exp(np.minimum(log_rows, log_rows[-1] - log_rows).clip(max=99))
    bonds = np.minimum(np.sqrt(squared_bonds), full_ranks)
    step = _COST_PER_ENTRY_AND_BOND * (dims * np.append(1, bonds[:-1]) * bonds**2).sum()
    return len(names) * step + _COST_PER_SITE * len(dims) * (len(source.patches) + 4 * len(names))
