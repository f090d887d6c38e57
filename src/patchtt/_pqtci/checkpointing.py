"""The outcomes of pQTCI as records of a checkpoint, and a test that these belong to the function.

The keys are part of the file format. `quota` is the `MeanErrorBudget`, `grant` the
`LocalTolerance`, and `followed` says that the patch was checked along its features.
"""

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._patches.packing import pack, unpack
from .._refine.checkpoint import Checkpoint, Record
from .._refine.schedule import Outcome
from .._sampling.function import CallStatistics
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tci.tci import TCIStatus, Tolerance
from .survey import spot_check_samples
from .tasks import (
    ROUNDING_BETWEEN_CALLS,
    LocalTolerance,
    MeanErrorBudget,
    PatchOutcome,
    PatchTask,
    RegionReport,
    child_tasks,
    split_digits,
)

_MACHINE_DIFFERENCE = 0.25  # Values may differ by this share of the tolerance, as machines do.
_SPOT_KEYS = ("spot_codes", "spot_values")


def to_record(grid: DigitGrid, outcome: PatchOutcome) -> Record:
    """The outcome of an attempt as plain data. Of its children, only the split is kept."""
    report = outcome.report
    facts = {
        "status": report.status.name,
        "error": report.error,
        "scale": report.scale,
        "is_complex": report.usage.is_complex,
        "precision": report.usage.precision,
        "split": split_digits(outcome),
        "params": int(outcome.params),
        "followed": True,
        "quota": _budget_as_list(report.budget),
        "grant": report.local_tolerance,
    }
    arrays = pack(grid, [outcome.patch] if outcome.patch else [])
    arrays["seen_codes"], arrays["seen_values"] = report.seen
    arrays["spot_codes"], arrays["spot_values"] = spot_check_samples(report.seen)
    arrays["across"] = report.across
    if report.peak is not None:
        arrays["peak"] = report.peak
    return Record(facts, arrays)


def from_record(grid: DigitGrid, task: PatchTask, record: Record) -> PatchOutcome | None:
    """The inverse of `to_record`; None if the record was made for another budget than the task."""
    facts, arrays = record
    stored, wanted = facts.get("quota", []), _budget_as_list(task.inherited.budget)
    if len(stored) != len(wanted) or not np.allclose(stored, wanted, rtol=0.01, atol=0):
        return None
    report = RegionReport(
        task.projector,
        TCIStatus[facts["status"]],
        facts["error"],
        facts["scale"],
        arrays.get("peak"),
        Samples(arrays["seen_codes"], arrays["seen_values"]),
        arrays["across"],
        CallStatistics(0, facts["is_complex"], facts["precision"]),
        task.inherited.budget,
        LocalTolerance(*facts["grant"]) if facts.get("grant") else None,
    )
    children = child_tasks(grid, task, list(map(tuple, facts["split"])), report)
    patch = next(iter(unpack(grid, arrays)), None)
    return Outcome(report, patch, children, facts["params"])


def _budget_as_list(budget: MeanErrorBudget | None) -> list[float]:
    if budget is None:
        return []
    return [float(budget.ceiling), float(budget.global_mean), float(budget.split_ridges)]


def require_same_function(
    checkpoint: Checkpoint, sampler: Sampler, survey: Samples, tolerance: Tolerance
) -> None:
    """Raise unless the function agrees with the stored survey and a few points of each record.

    A checkpoint that has no survey yet gets this one.
    """
    allowed = max(
        _MACHINE_DIFFERENCE * tolerance.at(sampler.scale), ROUNDING_BETWEEN_CALLS * sampler.noise
    )

    def compare(then: Samples, now: Samples) -> None:
        is_same_point = (now.codes == then.codes).all(axis=0)
        changes = abs(now.values - then.values) * is_same_point
        if changes.max() > allowed:
            worst = int(changes.argmax())
            point = sampler.chain.coding.describe(then.codes[:, [worst]])
            raise checkpoint.refusal(
                f"it is that of another function, which was {then.values[worst]:.12g} at {point} "
                f"and is now {now.values[worst]:.12g}"
            )

    survey_record = checkpoint.load(Projector())
    if survey_record:
        stored = Samples(survey_record.arrays["codes"], survey_record.arrays["values"])
        # The random points come last, after those that rounding could have changed.
        last = np.arange(-min(len(survey.values), len(stored.values)), 0)
        compare(stored.take(last), survey.take(last))
    parts = [
        Samples(*(arrays[key] for key in _SPOT_KEYS)) for arrays in checkpoint.scan(_SPOT_KEYS)
    ]
    if any(len(part.values) for part in parts):
        spots = concatenate_samples(parts)
        # A separate sampler keeps these points from changing the scale that the run starts from.
        separate = Sampler(sampler.function.fork(), sampler.chain.grid, {})
        compare(spots, separate.points(spots.codes))
        sampler.function.evaluations += separate.function.evaluations
    if not survey_record:
        checkpoint.store(Projector(), Record({}, survey._asdict()))
