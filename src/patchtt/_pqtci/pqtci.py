"""Patched quantics tensor cross interpolation (pQTCI), from the first sample to the last check.

Grosso et al. give the algorithm in their appendix on pQTCI:

1. Start a tensor train from some initial pivots.
2. Optimise it by TCI, with a tolerance tau and a bond cap chi_p.
3. Accept it if its error is below tau times the largest sample of the function.
4. Otherwise fix the next digit of the patching order to each of its values, and treat each part in
   the same way, starting from the pivots of the train that failed.

`patch_interpolator.py` has these steps for one region, and `_refine/loop.py` the recursion over
the paper's `tasks`. `tiling.py` holds its `results`, and `greedy_order.py` is its Algorithm 1.
We add the following.

- A survey of the grid supplies the initial pivots and the largest value (`survey.py`). If a far
  larger value turns up later, the tolerance was needlessly tight, and the run starts again.
- A part's first sweep starts from only the largest of its parent's pivots, since it finds its own
  in one pass. The others are points on which its train is checked.
- The bond cap can be automatic, since a good one is seldom known beforehand (`auto_cap.py`).
- Siblings are merged again where a split did not pay, against overpatching (`tiling.py`).
- Each patch is checked where a feature of its neighbour reaches their common face, since a patch
  that holds only the tail of a peak does not find it alone (`tiling.py`).
- The mean error is bounded too, as in adaptive quadrature, since a tolerance relative to a tall
  peak would lose the background, and with it the integral (`mean_bound.py`).
- The finished patches are compared with the function on a stratified lattice, which finds isolated
  features far smaller than those that the survey does (`lattice.py`).
- Of the regions that symmetries take into each other, only one is interpolated (`orbits.py`).
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._grid.codes import Codes
from .._grid.projector import Projector, build_tree
from .._linalg.norms import MEAN_MARGIN, MEAN_SLACK
from .._patches.patch import Patch
from .._patches.values import patch_values_at
from .._refine.loop import SizeLimits, Stop, TooLarge
from .._refine.schedule import Execution, Task
from .._sampling.points import uniform_and_weighted_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples, least_scale
from .._tci.tci import LARGEST_DENSE
from . import messages
from .lattice import Lattice
from .mean_bound import MeanError, enforce_mean_bound
from .orbits import Orbits
from .patch_interpolator import DENSE_SIZE, PatchInterpolator
from .survey import allowed_change, irreproducibility, require_same_function, survey, uniform_part
from .tasks import WarmStart, split_task
from .tiling import Tiling

_log = logging.getLogger("patchtt")

_MAX_TIGHTENINGS = 3  # Each is a whole new run, made for the sake of the weighted mean.
_TIGHTEST_RTOL = 4e-15  # Double precision gives no more.


class PQTCIResult(NamedTuple):
    """The patches of a run, and the message of its error or warning if it fell short."""

    patches: list[Patch]
    #: The worse of the largest and the mean error, as the rtol that it would meet.
    error: float = math.inf
    failure: str | None = None
    warning: str | None = None


def pqtci(
    interpolator: PatchInterpolator, pivots: Codes, limits: SizeLimits, execution: Execution
) -> PQTCIResult:
    """Interpolate a function on its whole grid.

    The `interpolator` holds the function, the grid and the settings. The `pivots` are points that
    the survey must include, `limits` bound the size of the result, and `execution` says where the
    tasks run.
    """
    function, tolerance = interpolator.function, interpolator.tolerance
    sampler = Sampler(function, interpolator.grid, {})
    rng = np.random.default_rng(interpolator.seed)
    is_small_grid = sampler.chain.size <= LARGEST_DENSE
    claimed_orbits = interpolator.orbits  # They are verified even if they cannot be used.
    if not interpolator.max_bond or not claimed_orbits.can_split(interpolator.order.steps):
        interpolator = replace(interpolator, orbits=Orbits(interpolator.grid))

    surveys: list[Samples] = []
    while True:
        surveyed = survey(sampler, pivots, interpolator.search, rng)
        surveys.append(surveyed)
        if tolerance.atol < sampler.scale < least_scale(tolerance.rtol) and not is_small_grid:
            return PQTCIResult([], failure=messages.too_small(sampler.scale))
        interpolator = replace(interpolator, every_point=function.is_cheap and is_small_grid)
        change = irreproducibility(sampler, surveyed)
        if change > allowed_change(sampler, tolerance):
            return PQTCIResult([], failure=messages.irreproducible(change))
        uniform = uniform_part(surveyed, interpolator.search)
        claimed_orbits.verify(sampler, surveyed, tolerance, len(uniform.values))
        if execution.checkpoint and len(surveys) == 1:
            require_same_function(execution.checkpoint, sampler, surveyed, tolerance)

        tiling = Tiling(interpolator, limits, execution, sampler.scale)
        mean = _cover_grid(tiling, concatenate_samples(surveys), uniform)
        if tiling.new_peak is None:
            break
        _log.info("starting again, since f reaches %.3g and not %.3g", tiling.scale, sampler.scale)
        pivots = tiling.new_peak

    if failure := messages.explain_failure(tiling, surveyed):
        return PQTCIResult(tiling.patches, failure=failure)
    if not tiling.scale:
        every_point = interpolator.every_point or sampler.chain.size <= DENSE_SIZE
        return PQTCIResult([], 0.0, warning=messages.all_zero(every_point))
    error = max(tiling.error / tiling.scale, mean.error)
    return PQTCIResult(tiling.patches, error, warning=mean.warning)


def _lattice_for(interpolator: PatchInterpolator) -> Lattice | None:
    """The lattice of the last check, if that is wanted, affordable and of any use."""
    function = interpolator.function
    if not interpolator.uses_lattice or not function.is_cheap or interpolator.every_point:
        return None
    rng = np.random.default_rng(interpolator.seed).spawn(1)[0]  # Independent of the survey.
    return Lattice(interpolator.grid, len(function.shape), interpolator.search, rng)


def _cover_grid(tiling: Tiling, known: Samples, uniform: Samples) -> MeanError:
    """Refine, merge and check. If that stops early, the cause is left in the `tiling`."""
    interpolator = tiling.interpolator
    root = Task(Projector(), WarmStart(known, tiling.scale))
    try:
        tasks = split_task(interpolator.grid, root, interpolator.orbits.first_split())
        tiling.refine(tasks, tiling.execution.progbar)
        if interpolator.max_bond == "auto":
            tiling.merge_siblings()
        tiling.check_across_faces()
        mean = enforce_mean_bound(tiling, uniform)
        # The lattice comes last, so that it checks the patches as they are returned.
        if (lattice := _lattice_for(interpolator)) and tiling.check_on_lattice(lattice):
            mean = enforce_mean_bound(tiling, uniform)
        return mean
    except TooLarge as limit:
        tiling.failure = limit
    except Stop:
        pass
    return MeanError(math.inf)


def pqtci_with_weights(
    interpolator: PatchInterpolator, pivots: Codes, limits: SizeLimits, execution: Execution
) -> tuple[PQTCIResult, float]:
    """Run `pqtci`, and tighten rtol until the mean bound holds under the weights of `Nodes` too.

    The weights of a Gauss-Laguerre rule, for example, lie where a growing function is far below its
    largest value. Returns the result and the rtol that it took.
    """
    grid, tolerance = interpolator.grid, interpolator.tolerance
    result = pqtci(interpolator, pivots, limits, execution)
    rtol = tolerance.rtol
    if result.failure or not rtol or not (points := uniform_and_weighted_points(grid)):
        return result, rtol
    codes, exact = Sampler(interpolator.function, grid, {}).points(points[1])
    mean = abs(exact).mean()
    allowed = max(MEAN_SLACK * rtol * mean, tolerance.atol)
    for tightenings in range(_MAX_TIGHTENINGS + 1):
        tree = build_tree(grid, [patch.projector for patch in result.patches])
        error = abs(patch_values_at(grid, result.patches, tree, codes, np.zeros(1)) - exact).mean()
        if error <= MEAN_MARGIN * allowed or not allowed:
            return result, rtol
        tighter = max(min(rtol, result.error or rtol) * allowed / error / 10, _TIGHTEST_RTOL)
        if tightenings == _MAX_TIGHTENINGS or tighter >= rtol:
            break
        tightened = replace(interpolator, tolerance=tolerance._replace(rtol=tighter))
        retry = pqtci(tightened, pivots, limits, execution)
        if retry.failure:
            break
        result = retry._replace(warning=result.warning)
        rtol = tighter
    if error <= allowed:
        return result, rtol
    reached = max(result.error, float(tolerance.rtol * error / allowed))
    return result._replace(error=reached, warning=messages.weighted_mean_missed(error / mean)), rtol
