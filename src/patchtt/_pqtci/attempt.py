"""Patched cross interpolation (pQTCI in Grosso et al.), as attempts for the refinement loop."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._cross.cross import Cross, Goal, Status, Tolerance, cross
from .._cross.function import Function, Usage
from .._cross.sampler import Sampler, Samples
from .._cross.survey import a_few
from .._cross.sweep import Limits
from .._grid.codes import Codes, coding_of
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.order import Cap, Order, next_digits
from .._grid.projector import Projector, split
from .._patches.packing import pack, unpack
from .._patches.patch import Patch
from .._running.checkpoint import Record
from .._running.task import Outcome, Task
from .cap import LAST_CAP, SHRINK, AutoCap, fine_bond, within_entries
from .greedy import by_pivots

#: A region of at most this many points is sampled and checked in full.
DENSE_SIZE = 2**16
# No noise that the survey let pass changes a sample by this many times the tolerance.
_ANOTHER_FUNCTION = 10


class Heritage(NamedTuple):
    """What a region takes over from earlier attempts."""

    #: Samples in the region, as codes of the whole grid.
    known: Samples
    #: The largest modulus that they saw.
    scale: float
    #: For a region that was split before: the entries of its children, which it has to undercut.
    rival: int | None = None


class Finding(NamedTuple):
    """What the run as a whole must know of one attempt. Codes are of the whole grid."""

    projector: Projector
    status: Status
    error: float
    scale: float
    #: The point of modulus `scale`, if the attempt found a new largest value.
    peak: Codes | None
    #: Samples that another attempt on the region should be checked against.
    seen: Samples
    #: Points that the neighbours should be checked on.
    across: Codes
    usage: Usage


@dataclass(frozen=True)
class Attempt:
    """Interpolates the region of a task, and splits it if that fails."""

    function: Function
    grid: DigitGrid
    tolerance: Tolerance
    #: None forbids splitting.
    max_bond: Cap
    max_entries: int
    order: Order
    seed: int
    #: Multiplies the points that look for missed features.
    search: int = 1

    def __call__(self, task: Task[Heritage]) -> Outcome[Heritage, Finding]:
        region, (known, scale, rival) = task.projector, task.hint
        function, rng = self.function.fork(), self._generator(region)
        sampler = Sampler(function, self.grid, region, scale)
        self._check_unchanged(sampler, a_few(known))
        limits = self._limits(sampler, task, rng)
        known = known._replace(codes=known.codes - sampler.origin)
        result = cross(sampler, known, self.tolerance, limits, DENSE_SIZE, rng)

        seen = result.seen._replace(codes=result.seen.codes + sampler.origin)
        across = seen.codes[:, :0] if result.across is None else result.across
        final = result.status in (Status.CONVERGED, Status.IMPRECISE) or rival or not self.max_bond
        digits = [] if final else self._digits(sampler, region, result)
        found = result.status, result.error, sampler.scale, sampler.peak, seen, across
        finding = Finding(region, *found, function.usage)
        if result.cores is not None:
            return Outcome(finding, patch=Patch(region, tuple(result.cores)))
        stuck = isinstance(limits.steer, AutoCap) and limits.steer.shared
        params = result.sweep.params * SHRINK**stuck if digits else 0
        return Outcome(finding, children=self._children(region, digits, finding), params=params)

    def record(self, outcome: Outcome[Heritage, Finding]) -> Record | None:
        finding = outcome.note
        if self.max_bond is None and finding.status is not Status.CONVERGED:
            return None  # A larger max_params may help.
        first = outcome.children[0].projector if outcome.children else {}
        facts = {
            "status": finding.status.name,
            "error": finding.error,
            "scale": finding.scale,
            "is_complex": finding.usage.is_complex,
            "precision": finding.usage.precision,
            "split": [digit for digit in first if digit not in finding.projector],
            "params": int(outcome.params),
        }
        arrays = pack(self.grid, [outcome.patch] if outcome.patch else [])
        arrays["seen_codes"], arrays["seen_values"] = finding.seen
        arrays["spot_codes"], arrays["spot_values"] = a_few(finding.seen)
        arrays["across"] = finding.across
        return Record(facts, arrays if finding.peak is None else {**arrays, "peak": finding.peak})

    def replay(self, task: Task[Heritage], record: Record) -> Outcome[Heritage, Finding]:
        facts, arrays = record
        finding = Finding(
            task.projector,
            Status[facts["status"]],
            facts["error"],
            facts["scale"],
            arrays.get("peak"),
            Samples(arrays["seen_codes"], arrays["seen_values"]),
            arrays["across"],
            Usage(0, facts["is_complex"], facts["precision"]),
        )
        children = self._children(task.projector, list(map(tuple, facts["split"])), finding)
        patch = next(iter(unpack(self.grid, arrays)), None)
        return Outcome(finding, patch, children, facts["params"])

    def _check_unchanged(self, sampler: Sampler, earlier: Samples) -> None:
        """A worker imports the modules of f anew, without the changes made to them since."""
        if not len(earlier.values):
            return
        change = abs(sampler.anew(earlier.codes) - earlier.values).max()
        if change > _ANOTHER_FUNCTION * max(self.tolerance.at(sampler.scale), 100 * sampler.noise):
            raise ValueError(
                f"f now differs by {change:.2g} from its earlier value at the same point. With an "
                "executor, workers do not see changes to the variables of an imported module: "
                "pass such values to f by a closure or functools.partial"
            )

    def _limits(self, sampler: Sampler, task: Task[Heritage], rng: np.random.Generator) -> Limits:
        limits = Limits(self.max_entries, self.max_entries, least_effort=self.search)
        if self.max_bond != "auto":
            return limits._replace(bond=self.max_bond or self.max_entries)
        if task.hint.rival:
            steer = within_entries(sampler.chain.dims, task.hint.rival)
            return limits._replace(bond=LAST_CAP, steer=steer)
        rtol = self.tolerance.at(sampler.scale) / (sampler.scale or 1.0)
        fine = fine_bond(self.grid, rtol)
        threshold = Goal(sampler, self.tolerance, LAST_CAP).threshold
        auto = AutoCap(sampler, task.projector, self.order, threshold, fine, rng)
        return limits._replace(bond=LAST_CAP, steer=auto)

    def _generator(self, projector: Projector) -> np.random.Generator:
        """Random numbers that depend on the seed and the region, and on nothing that ran before."""
        key = repr((self.seed, sorted(projector.items()))).encode()
        return np.random.default_rng(int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))

    def _digits(self, sampler: Sampler, region: Projector, failed: Cross) -> list[Digit]:
        overflow = failed.sweep.overflow
        if not self.order.greedy or overflow is None:
            return next_digits(self.order, self.grid, region)
        cap = self.max_bond if isinstance(self.max_bond, int) else LAST_CAP
        return by_pivots(sampler, overflow, Goal(sampler, self.tolerance, cap).threshold())

    def _children(
        self, projector: Projector, digits: Sequence[Digit], finding: Finding
    ) -> list[Task[Heritage]]:
        """Split a region, and hand each child the samples that lie in it."""
        numbers, _ = coding_of(self.grid).sort_by(finding.seen.codes, digits)
        return [
            Task(child, Heritage(finding.seen.take(numbers == number), finding.scale))
            for number, child in enumerate(split(self.grid, projector, digits) if digits else [])
        ]
