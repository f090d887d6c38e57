"""Symmetries, and integrals in many variables against teneva and scipy."""

import functools
import math

import numpy as np
import teneva
from functions import green, square
from measure import Table, measure
from scipy.integrate import qmc_quad
from scipy.special import erf
from scipy.stats.qmc import Sobol

import patchtt as ptt

SQUARE = [lambda x, y: (-x, y), lambda x, y: (y, x)]
NODES, GENZ_RTOL = 16, 1e-6


def symmetries(cases=((1e-4, 20, ()), (1e-4, 20, SQUARE), (1e-5, 24, SQUARE))):
    columns = "symmetries", "time", "peak memory", "evaluations", "entries", "error / rtol"
    table = Table("Re G on a midpoint grid", "delta", "bits", *columns)
    for delta, bits, claims in cases:
        grid, f = square(("kx", "ky"), ptt.Interval(-np.pi, np.pi, "middle"), bits), green(delta)

        def inspect(F, f=f, delta=delta, step=2 * np.pi / 2**bits):
            """At all distances from the Fermi surface."""
            rng = np.random.default_rng(0)
            x = rng.uniform(0.4, np.pi, 10**5) * rng.choice([-1, 1], 10**5)
            y = np.arccos(-0.05 - np.cos(x)) + rng.normal(size=10**5) * delta ** rng.random(10**5)
            x, y = (
                (np.floor(k.clip(-3.14, 3.14) / step) + 0.5) * step
                for k in (x, y * rng.choice([-1, 1], 10**5))
            )
            error = abs(F(x, y) - f(x, y)).max() * 2 * delta / F.rtol
            return (
                f"{F.report.evaluations / 1e6:.0f}M",
                f"{F.num_params / 1e6:.0f}M",
                f"{error:.2f}",
            )

        job = functools.partial(
            ptt.interpolate, f, grid, rtol=1e-7, symmetries=claims, max_params=10**9
        )
        run = measure(job, inspect, timeout=1500)
        table.row(delta, bits, 8 if claims else 1, run, f"{run.peak_gb:.1f} GB", *run.value)


def genz_families(count):
    """Each function of an array (variable, point) on the unit cube, and its integral."""
    rng = np.random.default_rng(count)
    w, shares = rng.uniform(0.2, 0.8, (count, 1)), rng.dirichlet(np.full(count, 4))[:, None]
    a, b, c, d, e, g = (total * shares for total in (9.0, 7.25, 1.85, 7.03, 2.04, 4.3))
    t, weights = np.polynomial.laguerre.laggauss(120)
    corner = weights @ (-np.expm1(-c * t) / c).prod(axis=0) / math.factorial(count)
    reach = np.where(np.arange(count)[:, None] < 2, w, 1)
    return {
        "oscillatory": (
            lambda x: np.cos(2 * np.pi * w[0, 0] + (a * x).sum(axis=0)),
            (np.exp(2j * np.pi * w[0, 0]) * (np.expm1(1j * a) / (1j * a)).prod()).real,
        ),
        "product peak": (
            lambda x: 1 / (b**-2 + (x - w) ** 2).prod(axis=0),
            (b * (np.arctan(b * (1 - w)) + np.arctan(b * w))).prod(),
        ),
        "corner peak": (lambda x: (1 + (c * x).sum(axis=0)) ** -(count + 1.0), corner),
        "Gaussian": (
            lambda x: np.exp(-((d * (x - w)) ** 2).sum(axis=0)),
            (np.pi**0.5 / (2 * d) * (erf(d * (1 - w)) + erf(d * w))).prod(),
        ),
        "kinks": (
            lambda x: np.exp(-(e * abs(x - w)).sum(axis=0)),
            ((2 - np.exp(-e * w) - np.exp(-e * (1 - w))) / e).prod(),
        ),
        "jumps": (
            lambda x: np.exp((g * x).sum(axis=0)) * (x <= reach).all(axis=0),
            (np.expm1(g * reach) / g).prod(),
        ),
    }


def genz():
    points, weights = np.polynomial.legendre.leggauss(NODES)
    nodes = ptt.Nodes((points + 1) / 2, weights / 2)

    def ours(f, count):
        grid = ptt.Grid({f"x{k}": nodes for k in range(count)}, layout="auto")
        F = ptt.interpolate(lambda *x: f(np.array(x)), grid, rtol=GENZ_RTOL)
        return F.integrate(), F.report.evaluations

    def by_teneva(f, count):
        info, start = {}, teneva.rand([NODES] * count, 2, seed=0)
        train = teneva.cross(lambda i: f(nodes.points[i.T]), start, e=GENZ_RTOL, nswp=20, info=info)
        return teneva.mean(train, [nodes.weights] * count), info["m"]

    def by_sobol(f, count):
        sobol = Sobol(count, rng=0)
        return qmc_quad(
            lambda x: f(x.reshape(count, -1)), [0] * count, [1] * count, n_points=2**15, qrng=sobol
        ).integral, 2**18

    title = "Genz's families: time, evaluations and the integral's relative error"
    table = Table(title, "family", "variables", "patchtt", "teneva", "qmc_quad")
    for count in (10, 30):
        for name, (f, exact) in genz_families(count).items():
            cells = []
            for method in (ours, by_teneva, by_sobol):
                run = measure(
                    functools.partial(method, f, count), lambda result: result, timeout=120
                )
                value, calls = run.value if run.finished else (np.nan, np.nan)
                cells.append(
                    f"{run.seconds:.2g} s, {calls / 1e3:.0f}k, {abs(value / exact - 1):.0e}"
                )
            table.row(name, count, *cells)
