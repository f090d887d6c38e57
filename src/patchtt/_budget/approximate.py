"""Adaptive patching within one error budget, for every operation but `interpolate`.

An operation is described as `Work` on disjoint regions. Each region gets an allowance, half from
its own size and half from its *ambient* share of the total. The first half keeps the total within
bounds, and the second spares small regions needless accuracy. What is left goes to merging.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, TooManyRegions, overlay
from .._linalg.backend import frobenius_norm
from .._linalg.norms import LARGEST
from .._patches.patch import Patch
from .._patches.patched_tt import EXACT_BOND, Care
from .._refine.loop import TooLarge, refine
from .._refine.schedule import Execution, Outcome, Task
from .._tt.cores import num_params
from .._util import threads
from .batches import Batch, batches, solved
from .gradient import untruncated, with_gradient
from .merge import MergeRule, merge
from .patch_compressor import SMALL_BOND, Account, PatchCompressor, Share, low_size, lowered
from .problem import KernelFailure, RegionProblem
from .target import Result, Target
from .truncation import Size, Truncation

# Estimates of the total come from one region in this many.
_REGIONS_PER_ESTIMATE = 16
# Kept back, so that rounding in the bookkeeping cannot tip the total over rtol.
_RESERVE = 0.01
# With smaller cores, threads would mostly wait for the interpreter.
_HEAVY = 2**13
# With fewer regions, the calling thread has to stay free to hand out their parts.
_REGIONS_PER_THREAD = 4
# So many different regions may make one piece, as two halves and their whole make two.
_OVERLAP = 2
_TOO_MANY = (
    "the operands' patches cut each other into more than max_patches={:,} regions. Patch them "
    "along the same digits or into fewer patches with compress, or raise that limit."
)


def approximate(grid: DigitGrid, works: Sequence[RegionProblem], target: Target) -> Result:
    """Patches for the work on some disjoint regions."""
    if target.tracked:
        return with_gradient(grid, works, target, partial(_within_budget, grid, works))
    if not target.care:
        return _within_budget(grid, works, target)
    bonds = works[0].most_bonds() if len(works) == 1 else None
    is_small = bonds is not None and bonds.max() <= EXACT_BOND
    whole = untruncated(works, target.max_bond) if is_small or target.care is Care.EXACT else None
    return Result(whole, 0.0) if whole else _within_budget(grid, works, target._replace(rtol=0.0))


def approximate_overlay(
    grid: DigitGrid,
    projectors: Iterable[Projector],
    work_on: Callable[[Projector, Sequence[int]], RegionProblem],
    target: Target,
) -> Result:
    """Patches for regions that overlap. Each piece's work gets the numbers of those that cover it.

    The pieces are counted first: a thousand rows and a thousand columns make a million.
    """
    most, listed, different = target.limits.max_patches, [], set()
    try:
        for projector in projectors:
            listed.append(projector)
            different.add(projector)
            if len(different) > _OVERLAP * most:
                raise TooManyRegions
        pieces = overlay(grid, listed, most)
    except TooManyRegions:
        return Result([], math.inf, _TOO_MANY.format(most))
    return approximate(grid, [work_on(*piece) for piece in pieces], target)


def _within_budget(grid: DigitGrid, works: Sequence[RegionProblem], target: Target) -> Result:
    small, total = batches(works, target), None
    if len(works) > 1:
        done = {number for batch in small for number in batch.numbers}
        rest = [work for number, work in enumerate(works) if number not in done]
        sizes = [frobenius_norm(batch.norms) for batch in small]
        sizes += [_low_size(rest, target.truncation)] if rest else []
        total = target.truncation.together(sizes)
    result, size = _run(grid, works, small, target, total)
    if result.error > target.rtol and not result.failure and size is not None:
        result, _ = _run(grid, works, small, target, size)
    return result


def _low_size(works: Sequence[RegionProblem], truncation: Truncation) -> Size:
    """A size that the result very likely exceeds. The largest regions suffice for that."""
    if truncation.pointwise and len(works) > 2 and works[0].sampled_norms() is not None:
        is_shared = _call_for_threads(works)
        sizes: list[Size] = threads.parallel_map(
            lambda work: work.sampled_norms(), works, worthwhile=is_shared
        )
        order = np.argsort([-size[LARGEST] for size in sizes])
        tallest = order[: 1 + len(works) // _REGIONS_PER_ESTIMATE]
        closer = threads.parallel_map(
            lambda k: works[k].estimate(truncation), tallest, worthwhile=is_shared
        )
        for k, size in zip(tallest, closer, strict=True):
            sizes[k] = np.maximum(sizes[k], size)
        return lowered(truncation.together(sizes))
    if works[0].rough_size() is not None:
        ranked = sorted(works, key=lambda work: work.rough_size() or 0.0, reverse=True)
        works = ranked[: 1 + len(works) // _REGIONS_PER_ESTIMATE]
    size_of = partial(low_size, truncation=truncation)
    return truncation.together(
        threads.parallel_map(size_of, works, worthwhile=_call_for_threads(works))
    )


def _run(
    grid: DigitGrid,
    works: Sequence[RegionProblem],
    small: Sequence[Batch],
    target: Target,
    total: Size | None,
) -> tuple[Result, Size | None]:
    """The result, and its true size if the budget rested on a higher estimate of it."""
    target, truncation = target._replace(rtol=target.rtol * (1 - _RESERVE)), target.truncation
    attempt = PatchCompressor(grid, target._replace(execution=Execution()))
    ambient = None if total is None else total / truncation.growth(len(works))
    fraction = 1.0 if len(works) == 1 else attempt.patch_share
    allowed = partial(attempt.allowance, ambient, fraction)
    works = solved(works, small, allowed, attempt.largest_unsplit)
    roots = [Task(work.projector, Share(work, ambient, fraction)) for work in works]
    patches: list[Patch] = []
    accounts: dict[Projector, Account] = {}
    ambients: list[Size] = []

    def collect(outcome: Outcome[Share, Account]) -> None:
        accounts[outcome.note.projector] = outcome.note._replace(fine=None)
        patches.extend([outcome.patch] if outcome.patch else [])
        if total is None and not ambients:
            ambients.extend(task.hint.ambient for task in outcome.children)

    failure = None
    try:
        with _on_idle_cores(works, target) as execution:
            refine(grid, roots, attempt, collect, target.limits, execution)
    except TooLarge as limit:
        failure = _too_large(limit, target)
    except KernelFailure as cause:
        failure = str(cause)
    usages = [account.usage for account in accounts.values()]
    if failure:
        return Result(patches, math.inf, failure, usages), None

    def summed(part: Callable[[Account], Size], regions: Sequence[Projector]) -> Size:
        if not regions:
            return truncation.zero
        own = (accounts[region] for region in regions)
        return truncation.together(part(a) + summed(part, a.children) for a in own)

    regions = [work.projector for work in works]
    error = summed(lambda a: a.error + a.rounding, regions)
    size = truncation.together(a.size for a in accounts.values() if not a.children)
    size = np.maximum(size - summed(lambda a: a.error, regions), 0.0)
    rule = _merge_rule(target)
    if len(patches) > 1 and rule is not None:
        left = np.maximum(target.rtol * truncation.slack * size - error, 0.0)
        patches, more = merge(grid, patches, left, rule, truncation)
        error = error + more
        try:
            target.limits.check(sum(num_params(patch.cores) for patch in patches), len(patches))
        except TooLarge as limit:
            return Result(patches, math.inf, _too_large(limit, target), usages), None
    diagnostics = [account.diagnostic for account in accounts.values() if account.diagnostic]
    if not patches:  # It is zero, or has sunk below its rounding errors, or rtol let all of it go.
        return Result([], float(np.any(error)), None, usages, diagnostics), None
    floor = truncation.together(account.floor for account in accounts.values())
    assumed = truncation.together(ambients) if total is None else total
    error = truncation.relative(np.maximum(error, floor), size)
    result = Result(patches, error, None, usages, diagnostics)
    return result, size if np.any(assumed > size) else None


@contextmanager
def _on_idle_cores(works: Sequence[RegionProblem], target: Target) -> Iterator[Execution]:
    """Threads for several heavy regions. One region finds its own use for them."""
    if target.execution.executor or not _call_for_threads(works):
        yield target.execution
        return
    count = threads.available_threads()
    is_long = len(works) >= _REGIONS_PER_THREAD * count
    pool = threads.CallerAssistedPool(count) if is_long else threads.Pool(count)
    try:
        yield target.execution._replace(executor=pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _call_for_threads(works: Sequence[RegionProblem]) -> bool:
    """Whether there are idle threads, and several regions that are worth one."""
    heavy = (work for work in works if work.largest_core_size() >= _HEAVY)
    return threads.available_threads() > 1 and len(list(islice(heavy, 2))) == 2


def _too_large(limit: TooLarge, target: Target) -> str:
    larger = ", allow a larger max_bond" * isinstance(target.max_bond, int)
    return (
        f"{limit}. Loosen rtol{larger}, or raise that limit. To cut bonds whatever the error, as "
        "quimb does, use truncate(max_bond)."
    )


def _merge_rule(target: Target) -> MergeRule | None:
    if target.tracked:  # Each patch has to stay within the region of one piece of work.
        return None
    if target.max_bond is None:
        return MergeRule()
    if target.order is not None:  # Every split was needed, or paid.
        return None
    if target.max_bond == "auto":
        return MergeRule(smaller=True, largest_part=math.inf if target.compact else SMALL_BOND)
    return MergeRule(cap=target.max_bond)
