"""The pointwise contract: its errors near narrow features, and what it costs."""

import functools
import sys
from pathlib import Path

import numpy as np
from functions import zone
from measure import Table, measure

import patchtt as ptt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from corpus.narrow import PAIRS, errors, errors_of_operations


def narrow():
    runs = [
        measure(functools.partial(errors_of_operations, seed), lambda found: found).value
        for seed in range(PAIRS)
    ]
    table = Table("The worst error / rtol", "operation", "largest", "mean", "Frobenius")
    for name in dict.fromkeys(name for run in runs for name in run):
        worst = np.max([run[name] for run in runs if name in run], axis=0)
        table.row(name, *(f"{error:.2f}" for error in worst))


def contract():
    def green(mu):
        return lambda kx, ky: 1 / (mu + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.01j)

    F, G = (ptt.interpolate(green(mu), zone(), rtol=1e-5) for mu in (0.1, 0.5))
    points = np.random.default_rng(0).integers(2**15, size=(2, 10**6))
    first, second = F.at(*points), G.at(*points)
    kinds = {"default": {}, "pointwise=False": {"pointwise": False}}
    small = ptt.interpolate(green(9), zone(9))
    len(small * small + small)  # Compiles the kernels.
    columns = "call", "options", "time", "entries", "largest error / rtol"
    table = Table("The README's Green's function, and one at another energy", *columns)
    for call, exact in ((ptt.add, first + second), (ptt.multiply, first * second)):
        for name, options in kinds.items():
            run = measure(
                functools.partial(call, F, G, **options),
                lambda R, exact=exact: (R.num_params, errors(R.at(*points), exact)[0]),
                repeats=3,
            )
            entries, error = run.value
            table.row(call.__name__, name, run, f"{entries / 1e6:.2f}M", f"{error / 1e-5:.2f}")
