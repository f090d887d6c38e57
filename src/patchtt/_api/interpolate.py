"""`interpolate`, which checks its arguments and hands the user's function to pQTCI."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._grid.codes import Codes, coding_of, exact_array, flat_points, with_each_index
from .._grid.digit_grid import DigitGrid, build_sites, with_outputs
from .._grid.grid import Grid, checked_grid, describe_grid
from .._grid.split_order import BondCap, parse_order
from .._grid.symmetry import Symmetry, motions_of
from .._patches.patched_tt import PatchedTT, Report
from .._pqtci.orbits import Orbits
from .._pqtci.patch_interpolator import PatchInterpolator
from .._pqtci.pqtci import pqtci_with_weights
from .._refine.checkpoint import digest
from .._sampling.cache import SampleCache
from .._sampling.function import ArrayValued, UserFunction
from .._tci.tci import Tolerance
from .._util.checks import tolerance, whole_number
from .._util.errors import warn
from .._util.files import PathLike
from .._util.threads import public_call
from . import options
from .collection import PatchCollection
from .options import Workers

_MAX_SITE_TABLE = 2**26  # A site's table of codes has one entry for each index and word.
_WIDE_SITE = 512  # From this dimension on, a fused site costs far more than its variables need.


@public_call
def interpolate(
    f: Callable[..., Any],
    grid: Grid,
    *,
    rtol: float = 1e-8,
    atol: float = 0,
    max_bond: BondCap = "auto",
    order: str | Sequence[Any] = "auto",
    outputs: str | Sequence[str] = (),
    symmetries: Sequence[Callable[..., Any] | Symmetry] = (),
    pivots: Any = None,
    seed: int = 0,
    search: int = 1,
    expensive: bool = False,
    max_params: int | None = options.MAX_PARAMS,
    max_patches: int | None = options.MAX_PATCHES,
    progbar: bool = False,
    executor: Workers = None,
    checkpoint: PathLike | None = None,
) -> PatchCollection:
    """Approximate a function by patched cross interpolation.

    The aim is ``max |F - f| <= max(atol, rtol * max |f|)`` over the whole grid, and
    ``mean |F - f| <= max(atol, 100 * rtol * mean |f|)``, which keeps integrals right beside a tall
    peak. Each patch is checked on points that did not build it and along its kinks, jumps and
    ridges. If `f` takes arrays and is not `expensive`, a grid of up to 2**22 points is then checked
    in full, and a larger one on a lattice of about 500,000 points, which finds isolated peaks.

    Parameters
    ----------
    f : callable
        Takes one 1-D array per variable, in the grid's order, and returns one value per point.
    grid : Grid
        The points.
    rtol, atol : float
        The tolerance, relative to the whole grid and absolute.
    max_bond : int, None or "auto"
        The cap on the bonds of a patch. Reaching it splits the patch and costs no accuracy.
        None gives one train. ``"auto"`` splits only where that should save entries.
    order : str or sequence
        What to split on first: ``"sequential"`` (site by site), ``"greedy"`` (what lowers each
        region's rank most), ``"auto"``, or a list of site numbers, variable names and
        ``(name, digit number)`` pairs. The other sites follow such a list.
    outputs : sequence of str
        Names for the further axes of an `f` that returns the shape (points, 2, 3), say. They become
        integer variables after the grid's. One call of `f` serves all components at a point, and
        the tolerance is relative to the largest of all.
    symmetries : sequence of callables or Symmetry
        Maps that leave `f` unchanged and swap or mirror variables on the grid, such as
        ``lambda x, y: (-x, y)``. They are checked on samples. One patch of each orbit is then
        interpolated, and the others are derived from it, unless `max_bond` is None.
    pivots : array_like, optional
        Points on features too narrow to be found by chance, in the grid's coordinates:
        one row per point, or a mapping from names to arrays.
    seed : int
        Seeds the random points. The same seed gives the same result, however fast `f` is.
    search : int
        Multiplies the points that look for missed features. With ``search=100``, an isolated
        feature can be 100 times smaller in volume and still be found.
    expensive : bool
        Halve the calls of `f`, by rook pivoting and by remembering up to 256 MB of samples.
        Also leave out the check on the whole grid or on a lattice, so that an isolated feature must
        be 30 times larger to be found. That pays if `f` takes more than a few microseconds per
        point.
    max_params, max_patches : int
        The size of result at which to give up.
    progbar : bool
        Show the share of the domain that is finished.
    executor : int, concurrent.futures.Executor or distributed.Client, optional
        Where to compute the patches: a number of local workers, or any executor.
    checkpoint : str or Path, optional
        A folder that keeps each finished patch. The same call resumes from it.

    Raises
    ------
    ConvergenceError
        If the largest error cannot be met within the limits, or for the noise of `f`. The message
        then has its level, and an `rtol` above it.

    Warns
    -----
    AccuracyWarning
        If only the mean bound cannot be met, or if every sample was zero.

    Examples
    --------
    >>> F = interpolate(np.sin, Grid({"x": (0, np.pi)}, bits=40))
    >>> F.max_bond(), round(float(F.integrate()), 9)
    (2, 2.0)
    """
    start = time.perf_counter()
    domain = checked_grid(grid)
    _check_sites(domain)
    seed = whole_number(seed, "seed", 0)
    goal = Tolerance(tolerance(rtol, "rtol"), tolerance(atol, "atol"))
    if not goal.rtol and not goal.atol:
        raise ValueError("rtol must be positive unless atol is: no interpolation is exact")
    limits = options.size_limits(max_params, max_patches)
    split_order = parse_order(order, domain)
    codes = _pivot_codes(pivots, domain)
    function, digits = _function_and_grid(f, domain, outputs)
    if function.shape:  # The digits of the outputs are split last.
        split_order = split_order._replace(steps=(*split_order.steps, *digits.sites))
        codes = with_each_index(codes, function.shape)
    if expensive:
        function.cache = SampleCache(coding_of(digits).num_words, math.prod(digits.shape), seed)
    motions = motions_of(symmetries, domain, digits)
    interpolator = PatchInterpolator(
        function=function,
        grid=digits,
        tolerance=goal,
        max_bond=options.bond_cap(max_bond),
        max_params=limits.max_params,
        order=split_order,
        seed=seed,
        orbits=Orbits(digits, motions),
        search=whole_number(search, "search", 1),
        uses_lattice=True,
    )

    def describe_call() -> dict[str, Any]:
        return {
            "operation": "interpolate",
            "grid": describe_grid(digits),
            "rtol": goal.rtol,
            "atol": goal.atol,
            "max_bond": interpolator.max_bond,
            "order": split_order,
            "pivots": digest([codes]),
            "seed": seed,
            "search": interpolator.search,
            "expensive": bool(expensive),
            "symmetries": motions or None,
        }

    execution = options.execution("numpy", progbar, executor, checkpoint)
    with execution.holding_checkpoint(describe_call):
        run, final_rtol = pqtci_with_weights(interpolator, codes, limits, execution)

    report = Report(
        converged=run.failure is None,
        error=run.error,
        evaluations=function.evaluations,
        seconds=time.perf_counter() - start,
    )
    logging.getLogger("patchtt").info("interpolated in %d patches: %s", len(run.patches), report)
    result = PatchedTT(
        digits,
        sorted(run.patches, key=lambda patch: tuple(patch.projector.values())),
        np.dtype(complex if function.is_complex else float),
        rtol=final_rtol,
        report=report,
        pointwise=True,
        failure=run.failure,
        warning=run.warning,
    )
    return PatchCollection._wrap(result)


def _check_sites(grid: DigitGrid) -> None:
    """Refuse a site that is too large, and warn of one that another layout would avoid."""
    largest = max(grid.site_dims)
    if largest * coding_of(grid).num_words > _MAX_SITE_TABLE:
        raise ValueError(
            f'a site of dimension {largest} is too large to interpolate: use layout="auto" for '
            "many variables, or else layout='interleaved', and lengths with small prime factors"
        )
    if largest >= _WIDE_SITE and grid.has_layout("fused"):
        better = max(grid.with_sites(build_sites("auto", grid.variables.values())).site_dims)
        if better < largest:
            primes = ", and lengths with small prime factors" if better >= _WIDE_SITE else ""
            warn(
                f"the fused layout has a site of dimension {largest:,}, which is slow and stores "
                f'many entries: use Grid(..., layout="auto"){primes}',
                UserWarning,
            )


def _function_and_grid(
    f: Callable[..., Any], grid: DigitGrid, outputs: Any
) -> tuple[UserFunction, DigitGrid]:
    """The scalar function to interpolate, and its grid, which has a variable for each output."""
    if outputs is None:
        outputs = ()
    names = [outputs] if isinstance(outputs, str) else outputs
    if not isinstance(names, Sequence) or not all(isinstance(n, str) and n for n in names):
        raise TypeError(f"outputs must be names, as in ('a', 'b'); got {outputs!r}")
    if len({*names, *grid.names}) < len(names) + len(grid.names):
        raise ValueError(
            f"outputs {tuple(names)} must differ from each other and from {grid.names}"
        )
    if not names:
        return UserFunction(f), grid
    function = ArrayValued(f, grid, names)
    return function, with_outputs(grid, names, function.shape)


def _pivot_codes(pivots: Any, grid: DigitGrid) -> Codes:
    """The grid points nearest to the user's pivots."""
    count = len(grid.names)
    if isinstance(pivots, Mapping):
        return coding_of(grid).nearest(flat_points(grid, (), pivots)[1])
    # As objects, so that an integer coordinate is not rounded to a float beside another.
    table = np.array([] if pivots is None else pivots, dtype=object)
    if table.size == 0 or (table.ndim < 2 and (count == 1 or table.size == count)):
        table = table.reshape(-1, count)
    if table.ndim != 2 or table.shape[1] != count:
        raise ValueError(
            f"pivots must be points with the coordinates {grid.names}, got shape {table.shape}"
        )
    try:
        return coding_of(grid).nearest([exact_array(column.tolist()) for column in table.T])
    except (TypeError, ValueError) as error:
        raise type(error)(f"in pivots, {error}") from None
