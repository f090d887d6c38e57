"""Whether reports tell the truth: their two figures beside the true errors, over random chains."""

import signal
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import Table, cap_memory

import patchtt as ptt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from corpus.chains import outcomes

SMALL_CHAINS = 340
HUGE_CHAINS = 90
SECONDS_PER_CHAIN = (
    30  # Of processor time. The steps that are finished by then still count.
)


class OutOfTime(BaseException):
    """No `except Exception` in the library catches this."""


def out_of_time(*_):
    raise OutOfTime(f"stopped after {SECONDS_PER_CHAIN} s")


def run_chains(count, *, is_huge):
    """The outcomes of all steps, and the number of chains that ran out of room or of time."""
    steps, unfinished = [], 0
    signal.signal(signal.SIGPROF, out_of_time)
    for seed in range(count):
        signal.setitimer(signal.ITIMER_PROF, SECONDS_PER_CHAIN)
        with tempfile.TemporaryDirectory() as folder:
            try:
                for outcome in outcomes(seed, Path(folder), is_huge=is_huge, log=lambda _: None):
                    print(f"seed {seed}: {outcome}", file=sys.stderr)
                    steps.append(outcome)
            except (ptt.ConvergenceError, OutOfTime) as error:
                print(f"seed {seed}: {error}", file=sys.stderr)
                unfinished += 1
    signal.setitimer(signal.ITIMER_PROF, 0)
    return steps, unfinished


def figures(steps, name):
    """A row of the table, for the field of the report that has this `name`."""
    true = [getattr(step, name) for step in steps]
    ratios = [getattr(s.report, name) / e for s, e in zip(steps, true, strict=True) if e]
    beyond = sum(getattr(step, f"is_beyond_{name}") for step in steps)
    quantiles = (f"{ratio:.3g}" for ratio in np.quantile(ratios, [0, 0.5, 0.9, 1]))
    return true.count(None), true.count(0), len(ratios), beyond, *quantiles


def reports():
    cap_memory()
    runs = {
        "small": run_chains(SMALL_CHAINS, is_huge=False),
        "40 to 60 bits": run_chains(HUGE_CHAINS, is_huge=True),
    }
    (small, cut_small), (huge, cut_huge) = runs.values()
    runs["all"] = small + huge, cut_small + cut_huge

    table = Table("Random chains", "grids", "steps", "warned", "false alarms", "chains cut short")
    for grids, (steps, unfinished) in runs.items():
        warned = sum(bool(step.warnings) for step in steps)
        table.row(grids, len(steps), warned, sum(step.is_false_alarm for step in steps), unfinished)

    counts = "no reference", "below the floor", "compared", "beyond the report"
    ratios = "lowest", "median", "90% below", "highest"
    table = Table("Reported over true error", "figure", "grids", *counts, *ratios)
    for name in ("error", "inherited_error"):
        for grids, (steps, _) in runs.items():
            table.row(name, grids, *figures(steps, name))
