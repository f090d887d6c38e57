"""Formulas written step by step: their errors, their time beside one call, a loop, a large one."""

import collections
import functools
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from measure import Table, cap_memory, computed

import patchtt as ptt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from corpus.formulas import random_case

FORMULAS = 1000
PAIRS = 5
ZONE = dict.fromkeys(["kx", "ky"], (-np.pi, np.pi))


def random_formulas():
    cap_memory()
    kinds = collections.defaultdict(list)
    for seed in range(FORMULAS):
        case, start = random_case(seed), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", ".*is known only to")  # Of the leaves' own errors.
            result = computed(case.formula(*case.leaves))
        seconds, error = time.process_time() - start, max(case.errors(result).values())
        print(f"seed {seed}: {error:.2g} in {seconds:.2g} s, {len(caught)}", file=sys.stderr)
        contract = "pointwise" if case.leaves[0].pointwise else "Frobenius"
        kind = f"{'small grids' if case.positions is None else '40 bits'}, {contract}"
        for name in (kind, "all"):
            kinds[name].append((error, seconds, bool(caught)))
    columns = "cases", "beyond the tolerance", "warned", "worst error over its bound", "median time"
    table = Table("Random formulas in steps", "kind", *columns, "longest")
    for kind, runs in sorted(kinds.items(), key=lambda item: item[0] == "all"):
        errors, seconds, warned = np.transpose(runs)
        times = f"{np.median(seconds):.2g} s", f"{seconds.max():.2g} s"
        counts = len(runs), (errors > 1).sum(), int(warned.sum())
        table.row(kind, *counts, f"{errors.max():.2g}", *times)


def cases():
    """Each has a formula, and its leaves."""
    E = ptt.interpolate(lambda x, y: 0.3 - 2 * np.cos(x) - 2 * np.cos(y), ptt.Grid(ZONE, bits=12))
    e = ptt.interpolate(lambda k: -2 * np.cos(k), ptt.Grid({"k": (-np.pi, np.pi)}, bits=30))
    x = ptt.coordinate(ptt.Grid({"x": (0, 1)}, bits=40), "x")
    G = ptt.elementwise(lambda v: 1 / (0.1j - v), E, rtol=1e-6)
    return {
        "Fermi function, beta = 10": (lambda E: 1 / (np.exp(10 * E) + 1), E),
        "Fermi function, beta = 50": (lambda E: 1 / (np.exp(50 * E) + 1), E),
        "Free energy, beta = 40": (lambda E: np.log(1 + np.exp(-40 * E)), E),
        "Lorentzian, eta = 1e-5": (lambda e: 1e-5 / np.pi / ((e - 0.3) ** 2 + 1e-10), e),
        "sech^2 of width 1e-6": (lambda x: 1 / np.cosh((x - 0.3) / 1e-6) ** 2, x),
        "Masked logarithm": (lambda x: np.where(x > 0, np.log(x), 0), x),
        "Dyson step": (lambda G, E: 1 / (1 / G - 0.1 * G * E), G, E.compress(rtol=1e-6)),
        "Polynomial": (lambda G, E: (G * G + E) * G, G, E.compress(rtol=1e-6)),
    }


def seconds_and_error(job, formula, leaves):
    """The CPU time, and the largest error on random points and around the result's summit."""
    start = time.process_time()
    result = computed(job(*leaves))
    seconds = time.process_time() - start
    rng, length = np.random.default_rng(0), result.shape[0]
    summit = np.array(list(result.real.argmax().values()))[:, None]
    steps = (rng.normal(size=(result.ndim, 5000)) * length ** rng.random(5000)).astype(np.int64)
    anywhere = rng.integers(length, size=(result.ndim, 15_000))
    positions = np.hstack([anywhere, (summit + steps) % length])
    with np.errstate(all="ignore"):
        exact = formula(*(leaf.at(*positions) for leaf in leaves))
    return seconds, abs(result.at(*positions) - exact).max() / abs(exact).max()


def steps():
    cap_memory()
    columns = "in steps", "one elementwise", "ratio", "error in steps", "error of the one call"
    table = Table(f"A formula in steps, medians of {PAIRS} pairs", "formula", *columns)
    for name, (formula, *leaves) in cases().items():
        jobs = formula, functools.partial(ptt.elementwise, np.errstate(all="ignore")(formula))
        runs = [[seconds_and_error(job, formula, leaves) for job in jobs] for _ in range(PAIRS + 1)]
        seconds, errors = np.transpose(runs[1:], (2, 0, 1))  # The first pair has compiled.
        times = (f"{median:.2g} s" for median in np.median(seconds, axis=0))
        ratio = np.median(seconds[:, 0] / seconds[:, 1])
        table.row(name, *times, f"{ratio:.2f}", *(f"{error:.1g}" for error in errors[0]))


def reciprocal(bits=12, temperature=0.01):
    """tensor4all-rs's standard workload: a Matsubara Green's function from its denominator."""

    def denominator(kx, ky, n):
        return 0.5 + 2 * np.cos(kx) + 2 * np.cos(ky) + 1j * (2 * n + 1) * np.pi * temperature

    cap_memory()
    length, rng = 2**bits, np.random.default_rng(0)
    axes = {"kx": (0, 2 * np.pi), "ky": (0, 2 * np.pi), "n": (-length // 2, length // 2)}
    grid = ptt.Grid(axes, bits=bits)
    D = ptt.interpolate(denominator, grid, rtol=1e-12)
    jobs = {
        "interpolate, 1e-5": lambda: ptt.interpolate(
            lambda *point: 1 / denominator(*point), grid, rtol=1e-5
        ),
        "1 / D, 1e-4": lambda: ptt.elementwise(np.reciprocal, D, rtol=1e-4),
        "1 / D, 2e-5, not pointwise": lambda: ptt.elementwise(
            np.reciprocal, D, rtol=2e-5, pointwise=False
        ),
    }
    # The lowest frequencies hold most of the norm, so they are drawn more often and weigh less.
    chances = 1 / abs(2 * np.arange(length) - length + 1)
    frequencies = rng.choice(length, 10**5, p=chances / chances.sum())
    kx, ky = rng.integers(length, size=(2, 10**5))
    exact = 1 / denominator(*(2 * np.pi / length * k for k in (kx, ky)), frequencies - length // 2)
    roots = chances[frequencies] ** -0.5
    columns = "time", "over interpolate", "entries", "Frobenius error", "largest error"
    table, times = Table(f"G = 1 / D on 3 x {bits} bits", "call", *columns), []
    for name, job in jobs.items():
        start = time.process_time()
        G = job()
        times.append(time.process_time() - start)
        errors = abs(G.at(kx, ky, frequencies) - exact)
        in_norm = np.linalg.norm(roots * errors) / np.linalg.norm(roots * exact)
        cells = f"{times[-1]:.3g} s", f"{times[-1] / times[0]:.2f}", f"{G.num_params / 1e6:.1f}M"
        table.row(name, *cells, f"{in_norm:.1g}", f"{errors.max() / abs(exact).max():.1g}")


def loop():
    cap_memory()
    u = ptt.interpolate(lambda x: np.sin(9 * x), ptt.Grid({"x": (0, 1)}, bits=30))
    points = np.random.default_rng(0).random(1000)
    exact = u(points)
    title = "10,000 steps of u = u + 0.001 * np.cos(u) - 0.0005"
    table = Table(title, "steps", "time for each", "peak memory", "largest error")
    for done in range(2000, 10_001, 2000):
        start = time.process_time()
        for _ in range(500):
            u, exact = (v + 0.001 * np.cos(v) - 0.0005 for v in (u, exact))
        milliseconds = (time.process_time() - start) / 2
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        error = abs(u(points) - exact).max()
        table.row(f"{done:,}", f"{milliseconds:.2g} ms", f"{megabytes:.0f} MB", f"{error:.1g}")
