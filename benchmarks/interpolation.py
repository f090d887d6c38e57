"""Patched cross interpolation: its speed against seemps and quimb, and its true error."""

import functools
import time

import numpy as np
import quimb.tensor as qtn
from functions import green, zone
from measure import Table, measure
from seemps.analysis.cross import CrossStrategyDMRG, cross_dmrg
from seemps.analysis.cross.black_box import BlackBox
from seemps.analysis.cross.cross_dmrg import DEFAULT_CROSS_DMRG_STRATEGY

import patchtt as ptt

RTOL, BITS = 1e-7, 15
# seemps has no tolerance that bounds the error, so it gets several tries: its SVD cutoff, and
# its number of half sweeps. The first is its default cutoff. Fewer sweeps than these leave
# errors far above the tolerance.
DEFAULT_CUTOFF = DEFAULT_CROSS_DMRG_STRATEGY.get_tolerance()
SEEMPS_SETTINGS = {
    1e-1: {
        "fused": [(DEFAULT_CUTOFF, 5), (1e-17, 5), (1e-18, 5), (1e-19, 5)],
        "interleaved": [(1e-20, 8), (1e-19, 9), (1e-20, 9)],
    },
    1e-2: {
        "fused": [(DEFAULT_CUTOFF, 5), (1e-21, 5), (1e-23, 5), (1e-18, 6), (1e-19, 6)],
        "interleaved": [(1e-19, 10), (1e-20, 11)],
    },
}


def random_error(F, f, bounds, bits):
    """The largest error on 10^5 fresh points, relative to the largest modulus on them."""
    positions = np.random.default_rng(2024).integers(2**bits, size=(2, 10**5))
    exact = f(*(bounds[0] + positions * ((bounds[1] - bounds[0]) / 2**bits)))
    return abs(F.at(*positions) - exact).max() / abs(exact).max()


def ours(f, grid, bounds, bits, repeats=1, **options):
    def inspect(F):
        return len(F), F.num_params, F.report.evaluations, random_error(F, f, bounds, bits)

    job = functools.partial(ptt.interpolate, f, grid, rtol=RTOL, **options)
    return measure(job, inspect, repeats=repeats)


def cells(run):
    patches, params, evaluations, error = run.value
    sizes = f"{params / 1e6:.2f}M", f"{evaluations / 1e6:.1f}M"
    return patches, *sizes, run, f"{run.peak_gb:.2f} GB", f"{error / RTOL:.2f}"


COLUMNS = "patches", "parameters", "evaluations", "time", "peak memory", "error / rtol"


class Box(BlackBox):
    """The function for seemps, with index decoding as cheap as numpy allows."""

    def __init__(self, f, layout):
        super().__init__(f, list(zone(BITS, layout).site_dims))
        self.fused = layout == "fused"

    def __getitem__(self, indices):
        self.record_evaluations(len(indices))
        x, y = (indices >> 1, indices & 1) if self.fused else (indices[:, ::2], indices[:, 1::2])
        weights = 2 ** np.arange(BITS - 1, -1, -1)
        return self.func(*(-np.pi + (bits @ weights) * (2 * np.pi / 2**BITS) for bits in (x, y)))


def tuned(cutoff, half_sweeps):
    return CrossStrategyDMRG(
        tol=np.inf,
        num_samples=1,  # Its own error estimate is not charged to it.
        range_iters=(half_sweeps, half_sweeps + 1),
        range_max_bonds=(1, 10**4),
        rng=np.random.default_rng(0),
        strategy=DEFAULT_CROSS_DMRG_STRATEGY.replace(tolerance=cutoff),
    )


def seemps(f, layout, strategy):
    def inspect(result):
        arrays = [array.transpose(0, 2, 1) for array in result.mps]
        arrays[0], arrays[-1] = arrays[0][0], arrays[-1][:, 0]
        F = ptt.from_quimb(qtn.MatrixProductState(arrays), zone(BITS, layout))
        return 1, F.num_params, result.evals[-1], random_error(F, f, (-np.pi, np.pi), BITS)

    return measure(lambda: cross_dmrg(Box(f, layout), strategy), inspect)


def speed():
    for delta in SEEMPS_SETTINGS:
        speed_at(delta)


def speed_at(delta):
    f = green(delta)
    table = Table(f"Re G, delta = {delta}, against seemps", "run", *COLUMNS, "time / ours")
    mine = ours(f, zone(), (-np.pi, np.pi), BITS, repeats=7)
    table.row("patchtt, fused", *cells(mine), 1)
    runs = []
    for layout, settings in SEEMPS_SETTINGS[delta].items():
        for cutoff, half_sweeps in settings:
            runs.append(run := seemps(f, layout, tuned(cutoff, half_sweeps)))
            name = f"seemps, {layout}, cutoff {cutoff:.0e}, {half_sweeps} half sweeps"
            table.row(name, *cells(run), f"{run.seconds / mine.seconds:.1f}")
    for name, error in (("our measured error", mine.value[-1]), ("rtol", RTOL)):
        best = min((run.seconds for run in runs if run.value[-1] <= error), default=np.nan)
        print(f"\nThe fastest seemps run within {name} takes {best / mine.seconds:.1f} times ours.")


def evaluation():
    F = ptt.interpolate(green(1e-2), zone(), rtol=RTOL)
    rng = np.random.default_rng(0)
    points = rng.uniform(-np.pi, np.pi, (2, 10**6))
    mine = measure(lambda: F(*points), repeats=3).seconds / 10**6
    patch, indices = F[len(F) // 2], rng.integers(4, size=(300, BITS)).tolist()
    patch.amplitude(indices[0])  # Finds and caches the contraction order.
    start = time.perf_counter()
    for index in indices:
        patch.amplitude(index)
    theirs = (time.perf_counter() - start) / len(indices)
    table = Table("Time per point, delta = 0.01", "10^6 points", "quimb's amplitude", "ratio")
    table.row(f"{mine * 1e6:.2f} us", f"{theirs * 1e6:.0f} us", f"{theirs / mine:.0f}")


def every_point():
    """The error on all 2^30 points, which random points and the library's search both underrate."""
    table = Table("Re G on every grid point", "delta", "seed", "report.error / rtol", "true / rtol")
    k = -np.pi + np.arange(2**BITS) * (2 * np.pi / 2**BITS)
    for delta, seed in ((1e-1, 0), (1e-2, 0), (1e-2, 1), (1e-3, 0)):
        f, worst = green(delta), 0.0
        F = ptt.interpolate(f, zone(), rtol=RTOL, seed=seed)
        for patch in F:
            patch.permute_arrays("lpr")
            cores = [patch[site].data for site in range(BITS)]
            left, right = (
                _table(cores[0][None], *cores[1:8])[0],
                _table(*cores[8:-1], cores[-1][..., None]),
            )
            (x, y), (u, v) = _positions(8), _positions(BITS - 8)
            inside = np.flatnonzero(left.any(axis=1))
            for rows in np.array_split(inside, max(1, len(inside) // 16)):
                exact = f(k[(x[rows, None] << BITS - 8) + u], k[(y[rows, None] << BITS - 8) + v])
                worst = max(worst, abs(left[rows] @ right[..., 0] - exact).max())
        table.row(delta, seed, f"{F.report.error / RTOL:.2f}", f"{worst * 2 * delta / RTOL:.2f}")


def _table(*cores):
    def join(a, b):
        return np.tensordot(a, b, 1).reshape(len(a), -1, b.shape[-1])

    if len(cores[0]) == 1:
        return functools.reduce(join, cores)
    return functools.reduce(lambda b, a: join(a, b), cores[::-1])


def _positions(sites):
    """The two positions of each combination of the indices of some fused sites."""
    indices = np.indices([4] * sites).reshape(sites, -1)
    weights = 2 ** np.arange(sites - 1, -1, -1)
    return weights @ (indices >> 1), weights @ (indices & 1)
