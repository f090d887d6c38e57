"""Derivatives against seemps."""

import functools
import itertools

import numpy as np
import quimb.tensor as qtn
from measure import Table, measure
from seemps.analysis.derivatives import finite_differences_mpo
from seemps.analysis.mesh import QuantizedInterval
from seemps.state import DEFAULT_STRATEGY, MPS

import patchtt as ptt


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
        table.row(
            width, order, ours, *(f"{error:.0e}" for error in ours.value), theirs, f"{least:.0e}"
        )
