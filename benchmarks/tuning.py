"""The automatic cap against fixed ones, and what `expensive=True` saves and costs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import functions
import numpy as np
from measure import Table, measure

import patchtt as ptt

POINTS = 10**5
CAPS = (24, 48, 72, 110, 160, 250, 400, None)
ZONE = (-np.pi, np.pi)


class Case(NamedTuple):
    f: Callable
    variables: int
    bounds: tuple[float, float]
    bits: int
    rtol: float
    #: Makes POINTS points near the features, with axes (variable, point).
    near: Callable
    layout: str = "fused"

    def interpolate(self, **options):
        grid = functions.square("xyz"[: self.variables], self.bounds, self.bits, self.layout)
        return ptt.interpolate(self.f, grid, rtol=self.rtol, **options)

    def error(self, F, seed=0):
        """In units of rtol: the largest on fresh points, half uniform and half near features."""
        rng, (low, high) = np.random.default_rng([2024, seed]), self.bounds
        step = (high - low) / 2**self.bits
        near = np.clip(np.rint((self.near(rng) - low) / step), 0, 2**self.bits - 1).astype(int)
        positions = np.hstack([near, rng.integers(2**self.bits, size=near.shape)])
        exact = self.f(*(low + positions * step))
        return abs(F.at(*positions) - exact).max() / abs(exact).max() / self.rtol


def around(centres, width):
    """Points at distances from a hundredth of `width` to five times it."""
    centres = np.atleast_2d(centres)

    def near(rng):
        offsets = rng.normal(size=(POINTS, centres.shape[1])) * 10 ** rng.uniform(
            -2, 0.4, (POINTS, 1)
        )
        return (rng.choice(centres, POINTS) + width * offsets).T

    return near


def fermi_surface(variables, width):
    def near(rng):
        k = rng.uniform(*ZONE, (variables - 1, POINTS))
        last = np.arccos(np.clip(-0.05 - np.cos(k).sum(axis=0), -1, 1))
        last *= rng.choice([-1, 1], POINTS)
        return np.vstack([k, last]) + width * rng.normal(size=(variables, POINTS))

    return near


def green_case(delta, rtol=1e-7):
    return Case(functions.green(delta), 2, ZONE, 15, rtol, fermi_surface(2, delta))


_BUMPS = around([(0.2, 0.2), (0.8, 0.8)], 0.05)
_PEAKS = around(functions.PEAKS[:, :2], 2 * functions.PEAK_WIDTH)
CASES = {
    **{f"Re G, delta {delta}": green_case(delta) for delta in (0.1, 0.01, 0.001)},
    "oscillating Gaussians": Case(functions.oscillating_gaussians, 2, (0, 1), 17, 1e-7, _BUMPS),
    "cosine, exponential": Case(
        functions.cosine_then_exponential, 1, (-20, 10), 30, 1e-7, around([0.0], 1e-4)
    ),
    "waves everywhere": Case(functions.waves_everywhere, 2, (-5, 5), 15, 1e-7, around([0, 0], 1)),
    "200 peaks": Case(functions.random_peaks, 2, (0, 1), 16, 1e-6, _PEAKS),
    "3D Green's function": Case(functions.cubic_green, 3, ZONE, 10, 1e-5, fermi_surface(3, 0.3)),
    "chirp": Case(functions.chirp, 1, (0, 1), 30, 1e-7, around([1.0], 0.01)),
}


def run(case, repeats=1, timeout=200, **options):
    def inspect(F):
        return F.num_params, len(F), F.report.evaluations, case.error(F)

    job = functools.partial(case.interpolate, **options)
    return measure(job, inspect, repeats=repeats, timeout=timeout)


def size(params):
    return f"{params / 1e6:.2f}M" if params >= 10**5 else f"{params:,}"


def auto():
    columns = "patches", "parameters", "time", "/ fewest", "/ shortest time", "/ one train"
    table = Table("The automatic cap against a scan", "function", *columns)
    for name, case in CASES.items():
        first = run(case)
        repeats = 7 if first.seconds < 1 else 3
        # Caps that take far longer than "auto" matter for their size at most, and run once.
        scan = {cap: run(case, timeout=200 if cap is None else 30, max_bond=cap) for cap in CAPS}
        done = {cap: result for cap, result in scan.items() if result.finished}
        fewest = min(done, key=lambda cap: done[cap].value[0])
        quick = sorted(done, key=lambda cap: done[cap].seconds)[:3]
        # Runs alternate, so that a slow spell of the machine falls on all of them alike.
        rounds = [[run(case, max_bond=c).seconds for c in ("auto", *quick)] for _ in range(repeats)]
        mine, *others = np.median(rounds, axis=0)
        params, patches = first.value[:2]
        table.row(
            name,
            patches,
            size(params),
            f"{mine:.3g} s",
            f"{params / done[fewest].value[0]:.2f} (cap {fewest})",
            f"{mine / min(others):.2f} (cap {quick[np.argmin(others)]})",
            f"{params / done[None].value[0]:.2f}" if None in done else f"{scan[None].value}",
        )


def expensive():
    columns = "expensive", "parameters", "evaluations", "time", "peak memory", "error / rtol"
    table = Table("Calls of the function", "function", *columns)
    for name in ("Re G, delta 0.01", "oscillating Gaussians", "200 peaks"):
        for costly in (False, True):
            result = run(CASES[name], expensive=costly)
            params, _, evaluations, error = result.value
            figures = result, f"{result.peak_gb:.2f} GB", f"{error:.2f}"
            table.row(name, costly, size(params), size(evaluations), *figures)
