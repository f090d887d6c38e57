"""The errors of formulas written step by step, and tensor4all-rs's standard workload."""

import collections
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
