"""Whether `interpolate` is right when it says so: random functions, lines, peaks, an integral."""

import collections
import functools
import math
import sys
import warnings
from pathlib import Path

import numpy as np
from measure import Table, measure
from scipy.integrate import cubature

import patchtt as ptt

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]
from chern_number import TRANSITION, curvature
from corpus.families import FUNCTIONS, random_case
from corpus.lines import LINES, random_line


def _trial(f, grid, options, errors_of):
    """The errors of one call in units of their bounds; None if it did not report success."""

    def job():
        with warnings.catch_warnings():
            warnings.simplefilter("error", ptt.AccuracyWarning)
            try:
                return ptt.interpolate(f, grid, **options)
            except (ptt.ConvergenceError, ptt.AccuracyWarning):
                return None

    run = measure(job, lambda F: None if F is None else errors_of(F))
    return run._replace(value=run.value if run.finished else None)


def _summary(title, bounds, trials):
    """`trials` gives the kind and the run of each case."""
    kinds = collections.defaultdict(list)
    for seed, (kind, run) in enumerate(trials):
        kinds[kind].append(run)
        print(f"seed {seed}, {kind}: {run.value} in {run}", file=sys.stderr, flush=True)
    table = Table(title, "kind", "cases", "no success reported", "wrong", *bounds, "median time")
    for kind, runs in [*kinds.items(), ("all", [run for group in kinds.values() for run in group])]:
        errors = np.array([run.value for run in runs if run.value is not None])
        errors = errors.reshape(-1, len(bounds))
        counts = len(runs), len(runs) - len(errors), (errors > 1).any(axis=1).sum()
        worst = (f"{error:.2g}" for error in errors.max(axis=0, initial=0))
        table.row(kind, *counts, *worst, f"{np.median([run.seconds for run in runs]):.2g} s")


def functions():
    cases = map(random_case, range(FUNCTIONS))
    trials = ((c.kind, _trial(c.f, c.grid, {"rtol": c.rtol}, c.errors)) for c in cases)
    _summary("Random functions, on every point", ("largest / bound", "mean / bound"), trials)


def lines():
    cases = map(random_line, range(LINES))
    trials = ((c.kind, _trial(c.f, c.grid, c.options, c.error)) for c in cases)
    _summary("Lines, curves and planes, along their length", ("largest / bound",), trials)


def isolated(shares=(3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7), trials=20, counts=(1, 2, 3)):
    """A Gaussian at a random place, which is above the tolerance on a given share of the grid."""
    rtol = 1e-8
    title = f"Peaks found in {trials} trials, by the share of the grid that they cover"
    table = Table(title, "variables", *(f"{share:.0e}" for share in shares))
    for count in counts:
        grid = ptt.Grid(dict.fromkeys("xyz"[:count], (0, 1)), bits={1: 36, 2: 18, 3: 10}[count])
        unit_ball = math.pi ** (count / 2) / math.gamma(count / 2 + 1)

        def is_found(share, seed, count=count, grid=grid, unit_ball=unit_ball):
            rng = np.random.default_rng([seed, count])
            centre = rng.integers(grid.shape[0], size=(count, 1)) / grid.shape[0]
            radius = (share / unit_ball) ** (1 / count)

            def f(*x):
                squared = ((np.array(x) - centre) ** 2).sum(axis=0)
                return np.cos(sum(x) / count) + np.exp(np.log(rtol) * squared / radius**2)

            F = ptt.interpolate(f, grid, rtol=rtol, seed=seed)
            return abs(F(*centre) - f(*centre)).max() < 2 * rtol

        table.row(count, *(sum(is_found(p, seed) for seed in range(trials)) for p in shares))


def chern():
    zone = ptt.Grid({"a": (0, 2 * np.pi), "b": (0, 2 * np.pi)}, bits=36)
    columns = "patches", "parameters", "error", "time", "cubature's error", "its time"
    table = Table("The Chern number of the Haldane model", "mass", "rtol", *columns)
    for distance, rtol in (1e-3, 1e-8), (1e-5, 1e-8), (1e-7, 1e-7):
        for side, exact in (-1, 1), (1, 0):
            f = curvature(TRANSITION + side * distance)
            job = functools.partial(ptt.interpolate, f, zone, rtol=rtol)
            ours = measure(job, lambda F: (len(F), F.num_params, F.integrate()))
            theirs = measure(functools.partial(_cubature, f), float)
            (patches, params, integral), mass = ours.value, f"{side * distance:+.0e}"
            errors = (f"{abs(value - exact):.0e}" for value in (integral, theirs.value))
            sizes = patches, f"{params / 1e6:.2f}M"
            table.row(mass, rtol, *sizes, next(errors), ours, next(errors), theirs)


def _cubature(f):
    return cubature(lambda k: f(*k.T), [0, 0], [2 * np.pi] * 2, rtol=0, atol=1e-6).estimate
