"""Adaptive patching of an operation's result, within one error budget.

Every operation but `interpolate` ends here. It describes its result as a `RegionProblem` on each of
some disjoint regions, and `approximate` then

1. estimates the size of the whole result, from below;
2. gives each region a `Share` of the budget, by the formulas in share.py;
3. runs the refinement loop, in which a `PatchCompressor` accepts or splits each region;
4. adds up the errors, and spends what is left of the budget on merging patches;
5. starts again with the true size, if the estimate was too high and the tolerance is missed.

With thousands of patches of tiny bond, the interpreter would take most of the time. So under the
Frobenius contract, sums and products whose trains have the same shapes form a *batch*, which one
stacked QR or SVD serves. A result that needs more, such as a split, is left to step 3.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, TooManyRegions, overlay
from .._linalg.backend import frobenius_norm
from .._patches.patch import Patch, total_params
from .._patches.patched_tt import EXACT_BOND, Care
from .._refine.loop import Forecasts, TooLarge, refine
from .._refine.schedule import Execution, Task
from .._sampling.function import CallStatistics, UserFunction
from .._tt import stacks
from .._tt.cores import max_bond
from .._tt.rounding import NOISE_IN_EPS
from .._util import threads
from .gradient import untruncated, with_gradient
from .merge import MergeRule, merge
from .norms import ZERO, Allowance, Norms
from .patch_compressor import SMALL_BOND, Account, Assignment, PatchCompressor, RegionOutcome
from .problem import KernelFailure, MultilinearProblem, RegionProblem
from .share import Share, cautious
from .target import Result, Target
from .truncation import CANCELLATION, Approximation, Truncation, rounding_floor

_REGIONS_PER_ESTIMATE = 16  # One region in this many gets a close estimate of its size.
_SPLITS_BEFORE_FORECAST = 3  # Few, since a kernel tries several routes before it gives up.
_RESERVE = 0.01  # Of rtol, so that rounding in the bookkeeping cannot tip the total over it.
_THREADED_CORE_SIZE = 2**13  # With smaller cores, threads would mostly wait for the interpreter.


class _Batch(NamedTuple):
    """The exact results of some problems of one shape."""

    #: The positions of those problems in the list of all.
    numbers: list[int]
    #: The results, left-orthogonal.
    stack: stacks.Stack
    norms: NDArray[np.float64]
    #: The norms that the results would have if nothing cancelled. Rounding errors follow these.
    gross_norms: NDArray[np.float64]


def approximate(grid: DigitGrid, problems: Sequence[RegionProblem], target: Target) -> Result:
    """Patches for the results of some `problems` on disjoint regions."""
    if target.tracked:
        return with_gradient(grid, problems, target, lambda: _within_budget(grid, problems, target))
    if target.care:
        stays_exact = target.care is Care.EXACT or _is_one_small_train(problems)
        if stays_exact and (patches := untruncated(problems, target.max_bond)):
            return Result(patches, 0.0)
        target = target._replace(rtol=0.0)
    return _within_budget(grid, problems, target)


def approximate_overlay(
    grid: DigitGrid,
    projectors: Iterable[Projector],
    problem_on: Callable[[Projector, Sequence[int]], RegionProblem],
    target: Target,
) -> Result:
    """As `approximate`, for terms on regions that overlap.

    The `projectors` are cut into disjoint pieces. `problem_on` makes the problem for each piece
    from its region and from the positions of the projectors that cover it.
    """
    limit = target.limits.max_patches
    listed, distinct = [], set()
    try:
        # They are counted as they come, since a thousand rows and columns make a million products.
        for projector in projectors:
            listed.append(projector)
            distinct.add(projector)
            if len(distinct) > 2 * limit:  # A tree has fewer than twice as many nodes as leaves.
                raise TooManyRegions
        pieces = overlay(grid, listed, limit)
    except TooManyRegions:
        message = (
            f"the operands' patches cut each other into more than max_patches={limit:,} regions. "
            "Patch them along the same digits or into fewer patches with compress, or raise that "
            "limit."
        )
        return Result([], math.inf, message)
    return approximate(grid, [problem_on(*piece) for piece in pieces], target)


def _is_one_small_train(problems: Sequence[RegionProblem]) -> bool:
    if len(problems) != 1 or not isinstance(problems[0], MultilinearProblem):
        return False
    bonds = problems[0].exact_bonds()
    return bonds is not None and bonds.max() <= EXACT_BOND


def _within_budget(grid: DigitGrid, problems: Sequence[RegionProblem], target: Target) -> Result:
    """The five steps of the module's docstring."""
    batches = _exact_batches(problems, target)
    estimate = None  # A single region finds its size for itself.
    if len(problems) > 1:
        batched = {number for batch in batches for number in batch.numbers}
        others = [problem for number, problem in enumerate(problems) if number not in batched]
        sizes = [Norms(l2=frobenius_norm(batch.norms)) for batch in batches]
        estimate = Norms.of_disjoint([*sizes, _cautious_size(others, target.truncation)])
    result, true_size = _refine_and_merge(grid, problems, batches, target, estimate)
    if result.error > target.rtol and true_size is not None:
        result, _ = _refine_and_merge(grid, problems, batches, target, true_size)
    return result


def _cautious_size(problems: Sequence[RegionProblem], truncation: Truncation) -> Norms:
    """A size that the results very likely exceed. The largest regions suffice for that."""
    if not problems:
        return ZERO
    is_threaded = _are_worth_threads(problems)
    may_sample = truncation.pointwise and len(problems) > 2
    answers = threads.parallel_map(
        lambda problem: problem.rough_size(may_sample=may_sample), problems, worthwhile=is_threaded
    )
    rough = [answer for answer in answers if answer is not None]
    sizes, chosen = [ZERO] * len(problems), list(range(len(problems)))
    if len(rough) == len(problems):
        sizes = [answer.seen for answer in rough]
        chosen.sort(key=lambda k: -rough[k].priority)
        del chosen[1 + len(problems) // _REGIONS_PER_ESTIMATE :]
    estimates = threads.parallel_map(
        lambda k: problems[k].estimate(truncation), chosen, worthwhile=is_threaded
    )
    for k, estimate in zip(chosen, estimates, strict=True):
        sizes[k] = estimate.maximum(sizes[k])
    return cautious(Norms.of_disjoint(sizes))


def _refine_and_merge(
    grid: DigitGrid,
    problems: Sequence[RegionProblem],
    batches: Sequence[_Batch],
    target: Target,
    estimate: Norms | None,
) -> tuple[Result, Norms | None]:
    """The result, and its true size if the budget has rested on a higher `estimate` of that."""
    target = target._replace(rtol=target.rtol * (1 - _RESERVE))
    truncation = target.truncation
    compressor = PatchCompressor(grid, target._replace(execution=Execution()))
    share = whole_budget = Share(target.rtol, truncation.slack)
    if estimate is not None:
        share = share.divided(len(problems), estimate, ZERO)
    if len(problems) > 1:
        share = share.scaled(compressor.patch_share)
    solutions = _truncate_batches(batches, share.allowed, compressor.largest_unsplit)
    roots = [
        Task(problem.projector, Assignment(problem, share, solutions.get(number)))
        for number, problem in enumerate(problems)
    ]
    patches: list[Patch] = []
    accounts: dict[Projector, Account] = {}
    functions: list[UserFunction] = []  # The copies of the user's function that forecasts call.
    forecasts = Forecasts(partial(compressor.subject, functions=functions), _SPLITS_BEFORE_FORECAST)

    def collect(outcome: RegionOutcome) -> None:
        nonlocal estimate
        account = outcome.report
        without_cores = account.approximation._replace(cores=None)
        accounts[account.projector] = account._replace(approximation=without_cores)
        if outcome.patch:
            patches.append(outcome.patch)
        if estimate is None and outcome.children:  # They share the size of the only region.
            estimate = account.approximation.size

    def usages() -> list[CallStatistics]:
        return [each.usage for each in accounts.values()] + [each.usage for each in functions]

    def failed(reason: str) -> tuple[Result, None]:
        return Result(patches, math.inf, reason, usages()), None

    try:
        with _on_idle_cores(problems, target.execution) as execution:
            refine(grid, roots, compressor, collect, target.limits, execution, forecasts=forecasts)
        error, size = _error_and_size(accounts, [problem.projector for problem in problems])
        if len(patches) > 1 and (rule := _merge_rule(target)):
            left = whole_budget.allowed(size) - error
            patches, merge_error = merge(grid, patches, left, rule, truncation)
            error += merge_error
            target.limits.check(total_params(patches), len(patches))
    except TooLarge as limit:
        larger_cap = ", allow a larger max_bond" if isinstance(target.max_bond, int) else ""
        return failed(
            f"{limit}. Loosen rtol{larger_cap}, or raise that limit. To cut bonds whatever the "
            "error, as quimb does, use truncate(max_bond)."
        )
    except KernelFailure as cause:
        return failed(str(cause))

    known = [account.approximation for account in accounts.values()]
    diagnostics = [each.diagnostic for each in known if each.diagnostic]
    true_size = size if estimate is not None and estimate.exceeds(size) else None
    if not patches:  # It is zero, or has sunk below its rounding errors, or rtol let all of it go.
        return Result([], 1.0 if error else 0.0, None, usages(), diagnostics), true_size or None
    floor = Norms.of_disjoint(each.floor for each in known)
    relative_error = truncation.relative(error.maximum(floor), size)
    inverse_norm = max(each.inverse_norm for each in known)
    return Result(patches, relative_error, None, usages(), diagnostics, inverse_norm), true_size


def _error_and_size(
    accounts: Mapping[Projector, Account], roots: Sequence[Projector]
) -> tuple[Norms, Norms]:
    """An upper bound on the error of all patches, and a lower bound on the exact result's size."""

    def total(error_of: Callable[[Account], Norms], regions: Sequence[Projector]) -> Norms:
        """The errors of siblings are disjoint, and that of a region adds to its children's."""
        if not regions:
            return ZERO
        siblings = (accounts[region] for region in regions)
        return Norms.of_disjoint(error_of(a) + total(error_of, a.children) for a in siblings)

    error = total(lambda account: account.kernel_error + account.approximation.error, roots)
    leaves = (account for account in accounts.values() if not account.children)
    size = Norms.of_disjoint(leaf.approximation.size for leaf in leaves)
    return error, size - total(lambda account: account.kernel_error, roots)


def _merge_rule(target: Target) -> MergeRule | None:
    """Which patches to merge after the refinement, or None if none."""
    if target.tracked:  # Each patch has to stay within the region of one problem.
        return None
    if target.max_bond is None:
        return MergeRule()
    if target.order is not None:  # Every split was needed, or paid.
        return None
    if target.max_bond == "auto":
        return MergeRule(smaller=True, largest_part=math.inf if target.compact else SMALL_BOND)
    return MergeRule(cap=target.max_bond)


@contextmanager
def _on_idle_cores(problems: Sequence[RegionProblem], execution: Execution) -> Iterator[Execution]:
    """The `execution` with threads for several large regions. One region uses them by itself."""
    if execution.executor or not _are_worth_threads(problems):
        yield execution
        return
    count = threads.available_threads()
    # With fewer regions, the calling thread has to stay free to hand out their parts.
    is_long = len(problems) >= 4 * count
    pool = threads.CallerAssistedPool(count) if is_long else threads.Pool(count)
    try:
        yield execution._replace(executor=pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _are_worth_threads(problems: Sequence[RegionProblem]) -> bool:
    """Whether there are idle threads, and at least two regions that are worth one."""
    large = (problem for problem in problems if problem.largest_core_size() >= _THREADED_CORE_SIZE)
    return threads.available_threads() > 1 and len(list(islice(large, 2))) == 2


def _exact_batches(problems: Sequence[RegionProblem], target: Target) -> list[_Batch]:
    """The exact results of those `problems` that are small, and have many others of their shape."""
    are_few = len(problems) < stacks.MIN_STACKED_TRAINS
    if are_few or target.tracked or not target.truncation.is_plain_svd:
        return []
    operands = [p.plain_operands() if isinstance(p, MultilinearProblem) else None for p in problems]
    batches = []
    for numbers in stacks.groups(None if each is None else each.trains for each in operands):
        members = [member for number in numbers if (member := operands[number])]
        by_operand = zip(*(member.trains for member in members), strict=True)
        stacked = [stacks.stacked(trains) for trains in by_operand]
        if members[0].is_product:
            bond = max(a.shape[3] * b.shape[3] for a, b in zip(*stacked, strict=True))
            if bond > 2 * stacks.MAX_STACKED_BOND:
                continue
            log_points = sum(math.log(core.shape[2]) for core in stacked[0])
            gross_norms = math.prod(map(stacks.norms, stacked)) * math.exp(-log_points / 2)
            exact = stacks.multiply(stacked)
        else:
            gross_norms = np.hypot.reduce(list(map(stacks.norms, stacked)))
            exact = stacks.add(stacked)
        stack = stacks.left_orthogonal(exact)
        norms = np.linalg.norm(stack[-1].reshape(len(members), -1).astype(complex), axis=1)
        batches.append(_Batch(numbers, stack, norms, np.maximum(gross_norms, norms)))
    return batches


def _truncate_batches(
    batches: Sequence[_Batch], allowed: Allowance, cap: float
) -> dict[int, Approximation]:
    """Final trains by the number of their problem, each truncated by all that is `allowed`.

    A result is left out if its bond passes the `cap`, if it may vanish, or if its terms cancel.
    """
    results = {}
    for numbers, stack, norms, gross_norms in batches:
        sizes = [Norms(l2=norm) for norm in norms.tolist()]
        limits = np.array([allowed(size).l2 for size in sizes])
        noise = NOISE_IN_EPS * np.finfo(stack[0].dtype).eps * gross_norms
        is_plain = (norms > limits) & (CANCELLATION * norms > gross_norms) & (noise > 0)
        plain = np.flatnonzero(is_plain)
        if not len(plain):
            continue
        trains, errors = stacks.truncated([c[plain] for c in stack], limits[plain], noise[plain])
        for k, cores, error in zip(plain, trains, errors.tolist(), strict=True):
            if max_bond(cores) <= cap:
                floor = rounding_floor(float(noise[k]), len(cores))
                results[numbers[k]] = Approximation(
                    list(cores), Norms(l2=error), sizes[k], floor, is_final=True
                )
    return results
