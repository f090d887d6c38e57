"""The outcome of an attempt as plain data for a checkpoint."""

import numpy as np

from .._cross.cross import Status
from .._cross.function import Usage
from .._cross.sampler import Samples
from .._cross.survey import a_few
from .._grid.digits import DigitGrid
from .._patches.packing import pack, unpack
from .._running.checkpoint import Record
from .._running.task import Outcome, Task
from .finding import Finding, Heritage, children
from .quota import Grant, Quota


def as_record(grid: DigitGrid, outcome: Outcome[Heritage, Finding]) -> Record:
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
    arrays["spot_codes"], arrays["spot_values"] = a_few(finding.seen)
    arrays["across"] = finding.across
    return Record(facts, arrays if finding.peak is None else {**arrays, "peak": finding.peak})


def from_record(
    grid: DigitGrid, task: Task[Heritage], record: Record
) -> Outcome[Heritage, Finding] | None:
    """None if the record was made for another quota."""
    facts, arrays = record
    then, now = facts.get("quota", []), _numbers(task.hint.quota)
    if len(then) != len(now) or not np.allclose(then, now, 0.01, 0):
        return None
    finding = Finding(
        task.projector,
        Status[facts["status"]],
        facts["error"],
        facts["scale"],
        arrays.get("peak"),
        Samples(arrays["seen_codes"], arrays["seen_values"]),
        arrays["across"],
        Usage(0, facts["is_complex"], facts["precision"]),
        task.hint.quota and task.hint.quota._replace(guide=None),
        Grant(*facts["grant"]) if facts.get("grant") else None,
    )
    parts = children(grid, task, list(map(tuple, facts["split"])), finding)
    patch = next(iter(unpack(grid, arrays)), None)
    return Outcome(finding, patch, parts, facts["params"])


def _numbers(quota: Quota | None) -> list[float]:
    return [float(quota.ceiling), float(quota.mean), float(quota.insist)] if quota else []
