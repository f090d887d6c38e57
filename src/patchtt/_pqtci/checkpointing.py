"""The outcome of an attempt as plain data for a checkpoint.

Whether the function in hand is the one that a checkpoint was made for.
"""

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._patches.packing import pack, unpack
from .._refine.checkpoint import Checkpoint, Record
from .._refine.schedule import Outcome, Task
from .._sampling.function import CallStatistics
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import spot_check_samples
from .._tci.tci import TCIStatus, Tolerance
from .tasks import LocalTolerance, MeanErrorBudget, RegionReport, WarmStart, children


def as_record(grid: DigitGrid, outcome: Outcome[WarmStart, RegionReport]) -> Record:
    finding = outcome.note
    first = outcome.children[0].projector if outcome.children else {}
    facts = {
        "status": finding.status.name,
        "error": finding.error,
        "scale": finding.scale,
        "is_complex": finding.usage.is_complex,
        "precision": finding.usage.precision,
        "split": [digit for digit in first if digit not in finding.projector],
        "params": int(outcome.params),
        "followed": True,
        "quota": _numbers(finding.quota),
        "grant": finding.grant,
    }
    arrays = pack(grid, [outcome.patch] if outcome.patch else [])
    arrays["seen_codes"], arrays["seen_values"] = finding.seen
    arrays["spot_codes"], arrays["spot_values"] = spot_check_samples(finding.seen)
    arrays["across"] = finding.across
    return Record(facts, arrays if finding.peak is None else {**arrays, "peak": finding.peak})


def from_record(
    grid: DigitGrid, task: Task[WarmStart], record: Record
) -> Outcome[WarmStart, RegionReport] | None:
    """None if the record was made for another quota."""
    facts, arrays = record
    then, now = facts.get("quota", []), _numbers(task.hint.quota)
    if len(then) != len(now) or not np.allclose(then, now, 0.01, 0):
        return None
    finding = RegionReport(
        task.projector,
        TCIStatus[facts["status"]],
        facts["error"],
        facts["scale"],
        arrays.get("peak"),
        Samples(arrays["seen_codes"], arrays["seen_values"]),
        arrays["across"],
        CallStatistics(0, facts["is_complex"], facts["precision"]),
        task.hint.quota and task.hint.quota._replace(guide=None),
        LocalTolerance(*facts["grant"]) if facts.get("grant") else None,
    )
    parts = children(grid, task, list(map(tuple, facts["split"])), finding)
    patch = next(iter(unpack(grid, arrays)), None)
    return Outcome(finding, patch, parts, facts["params"])


def _numbers(quota: MeanErrorBudget | None) -> list[float]:
    return [float(quota.ceiling), float(quota.mean), float(quota.insist)] if quota else []


# The share of the tolerance by which values may differ, as they do between machines.
_SAME = 0.25
_SPOT = ("spot_codes", "spot_values")


def check_function(
    checkpoint: Checkpoint, sampler: Sampler, survey: Samples, tolerance: Tolerance
) -> None:
    """Compare the survey and a few points of each record, before anything is added to them."""
    allowed = max(_SAME * tolerance.at(sampler.scale), 100 * sampler.noise)

    def compare(then: Samples, now: Samples) -> None:
        changes = abs(now.values - then.values) * (now.codes == then.codes).all(axis=0)
        if changes.max() > allowed:
            k = int(changes.argmax())
            point = sampler.chain.coding.describe(then.codes[:, [k]])
            raise checkpoint.refusal(
                f"it is that of another function, which was {then.values[k]:.12g} at {point} "
                f"and is now {now.values[k]:.12g}"
            )

    first = checkpoint.load(Projector())
    if first:
        # The random points come last, after those that rounding could have changed.
        last = np.arange(-min(len(survey.values), len(first.arrays["values"])), 0)
        earlier = Samples(first.arrays["codes"], first.arrays["values"])
        compare(earlier.take(last), survey.take(last))
    spots = [Samples(*(arrays[name] for name in _SPOT)) for arrays in checkpoint.scan(_SPOT)]
    if spots and len((then := concatenate_samples(spots)).values):
        # Its own sampler, so that these points cannot change the scale that the run starts from.
        own = Sampler(sampler.function.fork(), sampler.chain.grid, {})
        compare(then, own.points(then.codes))
        sampler.function.evaluations += own.function.evaluations
    if not first:
        checkpoint.store(Projector(), Record({}, survey._asdict()))
