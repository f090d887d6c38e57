"""Whether reports tell the truth: their two figures beside the true errors, over random chains."""

import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from measure import Table, cap_memory

import patchtt as ptt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from corpus.chains import outcomes

SMALL_CHAINS = 340
HUGE_CHAINS = 90
SECONDS_PER_CHAIN = 30  # Of processor time. The steps that are finished by then still count.


class OutOfTime(BaseException):
    """No `except Exception` in the library catches this."""


CAUSES = {
    AssertionError: "beyond a bound",
    ptt.ConvergenceError: "too large",
    OutOfTime: "too slow",
}


def out_of_time(*_):
    raise OutOfTime(f"stopped after {SECONDS_PER_CHAIN} s")


def run_chains(count, *, is_huge):
    """The outcomes of all steps, and the numbers of chains that ended early, by their cause."""
    steps, unfinished = [], Counter()
    signal.signal(signal.SIGPROF, out_of_time)
    for seed in range(count):
        signal.setitimer(signal.ITIMER_PROF, SECONDS_PER_CHAIN)
        with tempfile.TemporaryDirectory() as folder:
            try:
                for outcome in outcomes(seed, Path(folder), is_huge=is_huge, log=lambda _: None):
                    print(f"seed {seed}: {outcome}", file=sys.stderr)
                    steps.append(outcome)
            except tuple(CAUSES) as error:
                print(f"seed {seed}: {error}", file=sys.stderr)
                unfinished[type(error)] += 1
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

    table = Table("Random chains", "grids", "steps", "warned", "false alarms", *CAUSES.values())
    for grids, (steps, unfinished) in runs.items():
        warned = sum(bool(step.warnings) for step in steps)
        false_alarms = sum(step.is_false_alarm for step in steps)
        table.row(grids, len(steps), warned, false_alarms, *(unfinished[cause] for cause in CAUSES))

    counts = "no reference", "below the floor", "compared", "beyond the report"
    ratios = "lowest", "median", "90% below", "highest"
    table = Table("Reported over true error", "figure", "grids", *counts, *ratios)
    for name in ("error", "inherited_error"):
        for grids, (steps, _) in runs.items():
            table.row(name, grids, *figures(steps, name))
