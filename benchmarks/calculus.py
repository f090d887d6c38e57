"""Substitutions against the interpolation of their operand, and derivatives against seemps."""

import functools
import itertools

import numpy as np
import quimb.tensor as qtn
from functions import zone
from measure import Table, measure
from operations import green
from seemps.analysis.derivatives import finite_differences_mpo
from seemps.analysis.mesh import QuantizedInterval
from seemps.state import DEFAULT_STRATEGY, MPS

import patchtt as ptt
from patchtt import physics

STEP = 2 * np.pi / 2**15
MOVES = {
    "mirror": lambda x, y: (-x, -y),
    "mirror of kx": lambda x, y: (-x, y),
    "shift of kx": lambda x, y: (x + 12345 * STEP, y),
    "shift of both": lambda x, y: (x + 12345 * STEP, y - 777 * STEP),
}
CHANNELS = {
    "bar": lambda n, k, m: (n, n + m, k - n),
    "pp": lambda n, k, m: (n, k, -1 - n - k - m),
    "cross": lambda n, k, m: (n, -1 - k - m, k - n),
}


def substitutions():
    job = functools.partial(ptt.interpolate, green, zone(), rtol=1e-5)
    G, made = job(), measure(job, repeats=3)
    print(f"\nInterpolating G: {made}, {G.num_params / 1e6:.2f}M entries")
    columns = "time", "over interpolating", "entries over G's", "error / rtol"
    table = Table("Substitutions in G", "map", *columns)
    points = np.random.default_rng(0).choice(G.grid.coords("kx"), (2, 100_000))
    for name, move in MOVES.items():
        exact = G.at(*np.rint((np.array(move(*points)) + np.pi) / STEP) % 2**15)
        run = measure(
            functools.partial(G.substitute, move, boundary="wrap"),
            lambda R, exact=exact: (R.num_params, abs(R(*points) - exact).max() / abs(exact).max()),
        )
        ratios = run.seconds / made.seconds, run.value[0] / G.num_params, run.value[1] / G.rtol
        table.row(name, run, *(f"{ratio:.2f}" for ratio in ratios))


def channels(cases=((8, 1e-5), (12, 1e-3))):
    columns = "map", "time", "entries", "the vertex's", "error / rtol"
    table = Table("Channel maps of the atom's full vertex", "bits", "rtol", *columns)
    for bits, rtol in cases:
        full, half = physics.hubbard_atom(U=3, beta=1, bits=bits, rtol=rtol)[2], 2 ** (bits - 1)
        rng = np.random.default_rng(0)
        points = (rng.uniform(-1, 1, (3, 20_000)) * half ** rng.random((3, 20_000))).astype(int)
        for name, move in CHANNELS.items():
            moved = np.array(move(*points))
            exact = full(*moved.clip(-half, half - 1)) * (abs(moved + 0.5) < half).all(axis=0)

            def inspect(R, exact=exact, points=points):
                return R.num_params, abs(R(*points) - exact).max() / abs(exact).max()

            run = measure(functools.partial(full.substitute, move), inspect, timeout=300)
            entries, error = run.value if run.finished else (np.nan, np.nan)
            sizes = (f"{count / 1e6:.2f}M" for count in (entries, full.num_params))
            table.row(bits, rtol, name, run, *sizes, f"{error / rtol:.2f}")


def by_seemps(F, order, error):
    """Its filtered differences at the best step and stencil, without truncating the product.

    Its other two derivatives work at the grid's own spacing, where the noise is 1e12 times larger.
    """
    state = MPS([np.array(core) for core in F.compress(max_bond=None, rtol=0).get_params()[0]])
    interval, best = QuantizedInterval(0, 1, 40), (np.inf,)
    strategy = DEFAULT_STRATEGY.replace(simplify=0, normalize=False)
    for width, exponent in itertools.product((3, 5, 7, 9), range(4, 34)):

        def job(width=width, step=2.0**-exponent):
            operator = finite_differences_mpo(order, interval, width, tol=step)
            return operator.apply(state, strategy, simplify=False)

        cores = list(job())
        mps = qtn.MatrixProductState(
            [cores[0][0].T, *(c.transpose(0, 2, 1) for c in cores[1:-1]), cores[-1][:, :, 0]]
        )
        best = min(best, (error(ptt.from_quimb(mps, F.grid)), width, exponent, job))
    return best[0], measure(best[-1], repeats=3)


def derivatives():
    columns = (
        "time",
        "error",
        "inherited",
        "reported",
        "error away from the ends",
        "seemps: time",
        "its error there",
    )
    table = Table("Derivatives of a front on 40 bits at rtol 1e-11", "width", "order", *columns)
    grid, rng = ptt.Grid({"x": (0, 1)}, bits=40), np.random.default_rng(0)
    for width, order in itertools.product((1e-2, 1e-6), (1, 2)):
        F = ptt.interpolate(lambda x, w=width: np.tanh((x - 0.3) / w), grid, rtol=1e-11)
        x = np.concatenate([0.3 + 3 * width * rng.normal(size=3000), rng.random(1000), [0, 1]])
        x = np.minimum(np.rint(x * 2**40), 2**40 - 1) / 2**40
        t = np.tanh((x - 0.3) / width)
        exact = (1 - t**2) / width * (-2 * t / width) ** (order - 1)

        def error(D, margin=0.1, x=x, exact=exact):
            return abs(D(x) - exact)[abs(x - 0.5) <= 0.5 - margin].max() / abs(exact).max()

        ours = measure(
            functools.partial(F.differentiate, "x", order),
            lambda D, error=error: (
                error(D, 0),
                D.report.inherited_error,
                D.report.error,
                error(D),
            ),
            repeats=3,
        )
        least, theirs = by_seemps(F, order, error)
        table.row(width, order, ours, *(f"{own:.0e}" for own in ours.value), theirs, f"{least:.0e}")
