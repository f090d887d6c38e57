"""The mean bound under the weights of `Nodes`.

Those of a Gauss-Laguerre rule lie where a growing function is far below its largest value.
"""

from dataclasses import replace

import numpy as np

from .._cross.sampler import Sampler
from .._grid.codes import Codes
from .._grid.projector import build_tree
from .._patches.values import values_at
from .._patches.weighted import plain_and_weighted
from .._pointwise.volume import MEAN_SLACK
from .._running.limits import SizeLimits
from .._running.schedule import Execution
from .attempt import Attempt
from .interpolation import Interpolated, run_interpolation

_TRIES, _MARGIN, _TIGHTEST = 3, 0.5, 4e-15


def with_weights(
    attempt: Attempt, pivots: Codes, limits: SizeLimits, execution: Execution
) -> tuple[Interpolated, float]:
    """A run whose weighted mean error is within its bound too, and the rtol that this took."""
    run, (asked, atol, _) = run_interpolation(attempt, pivots, limits, execution), attempt.tolerance
    if run.failure or not asked or not (points := plain_and_weighted(attempt.grid)):
        return run, asked
    grid, rtol = attempt.grid, asked
    codes, exact = Sampler(attempt.function, grid, {}).points(points[1])
    allowed = max(MEAN_SLACK * asked * abs(exact).mean(), atol)
    for number in range(_TRIES + 1):
        tree = build_tree(grid, [patch.projector for patch in run.patches])
        error = abs(values_at(grid, run.patches, tree, codes, np.zeros(1)) - exact).mean()
        if error <= _MARGIN * allowed or not allowed:
            return run, rtol
        tighter = max(min(rtol, run.error or rtol) * allowed / error / 10, _TIGHTEST)
        if number == _TRIES or tighter >= rtol:
            break
        own = replace(attempt, tolerance=attempt.tolerance._replace(rtol=tighter))
        if (again := run_interpolation(own, pivots, limits, execution)).failure:
            break
        run, rtol = again._replace(doubt=run.doubt), tighter
    if error <= allowed:
        return run, rtol
    doubt = (
        f"an integral may be off by {error / abs(exact).mean():.1g} of that of abs(f), since the "
        "weights of the nodes lie where f is far below its largest value. Multiply f by the weight "
        "function, and divide the weights by it."
    )
    return run._replace(error=max(run.error, float(asked * error / allowed)), doubt=doubt), rtol
