"""Redraw the quantitative figures of Grosso et al. from our own runs, on one thread.

Usage: python benchmarks/paper_figures.py [--quick] [--picture FILE]
"""

import argparse
import itertools
from typing import NamedTuple

import functions
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import patchtt as ptt

LAYOUTS = "fused", "interleaved"


class Size(NamedTuple):
    bits: int
    rtol: float
    deltas: tuple[float, ...]
    caps: tuple[int, ...]
    small_caps: tuple[int, ...]
    #: Of the matrix product.
    product_rtol: float
    product_caps: tuple[int, ...]


FULL = Size(
    15,
    1e-7,
    (1e-1, 1e-2, 3e-3),
    (35, 50, 75, 110, 160, 250),
    (14, 20, 30, 50, 90, 160),
    1e-9,
    (35, 45, 55),
)
QUICK = Size(8, 1e-3, (0.3, 0.1), (16, 32), (10, 30), 1e-3, (16, 24))


def green(size, delta, layout="fused", **options):
    options = {"rtol": size.rtol, **options}
    return ptt.interpolate(functions.green(delta), functions.zone(size.bits, layout), **options)


def curve(ax, x, y, label, level=None):
    """A dotted `level` stands for one train. The numbers are printed as well."""
    (line,) = ax.plot(x, y, "o-", label=label)
    if level is not None:
        ax.axhline(level, linestyle=":", color=line.get_color())
    pairs = ", ".join(f"{a:g}: {b:.3g}" for a, b in zip(x, y, strict=True))
    print(f"{ax.get_title()}, {label}: {pairs}" + (f"; one train {level:.3g}" if level else ""))


def patch_count(size, ax):
    ax.set(title="Patches of two oscillating Gaussians", xlabel="cap", xscale="log", yscale="log")
    for layout in LAYOUTS:
        grid, f = (
            functions.square("xy", (0, 1), size.bits + 2, layout),
            functions.oscillating_gaussians,
        )
        counts = [len(ptt.interpolate(f, grid, rtol=size.rtol, max_bond=cap)) for cap in size.caps]
        slope = np.polyfit(np.log(size.caps), np.log(counts), 1)[0]
        curve(ax, size.caps, counts, f"{layout}, slope {slope:.1f}")


def cost(F):
    return F.num_params, F.report.seconds


def caps_and_widths(size, parameters, seconds, gains):
    last = size.deltas[-1]
    for ax, what in ((parameters, "Parameters"), (seconds, "Seconds")):
        ax.set(title=f"{what} of Re G, delta {last}", xlabel="cap", xscale="log", yscale="log")
    gains.set(title="One train / the best cap", xlabel="delta", xscale="log")
    ratios = []
    for delta, layout in [*((delta, "fused") for delta in size.deltas), (last, "interleaved")]:
        costs = np.array([cost(green(size, delta, layout, max_bond=cap)) for cap in size.caps])
        whole = cost(green(size, delta, layout, max_bond=None))
        ratios.append(whole / costs.min(axis=0))
        if delta == last:
            for k, ax in enumerate((parameters, seconds)):
                curve(ax, size.caps, costs[:, k], layout, whole[k])
    for k, what in enumerate(("parameters", "time")):
        curve(gains, size.deltas, np.array(ratios)[:-1, k], what)


def overpatching(size, ax):
    ax.set(title="Overpatching: parameters", xlabel="cap", xscale="log", yscale="log")
    cases = {
        "Re G": (functions.green(size.deltas[0]), functions.zone(size.bits), size.rtol),
        "waves": (functions.waves_everywhere, functions.square("xy", (-5, 5), size.bits), 1e-4),
    }
    for name, (f, grid, rtol) in cases.items():
        caps = (*size.small_caps, None)
        *counts, whole = (ptt.interpolate(f, grid, rtol=rtol, max_bond=c).num_params for c in caps)
        curve(ax, size.small_caps, counts, name, whole)


def patch_order(size, ax):
    ax.set(title="Parameters by the order of splits", xlabel="swaps from sequential", yscale="log")
    for layout in LAYOUTS:
        order, rng = (
            list(range(len(functions.zone(size.bits, layout).site_dims))),
            np.random.default_rng(0),
        )
        swaps, counts = range(0, 11, 2), []
        for _ in swaps:
            options = {"rtol": 1e-3, "max_bond": size.caps[1], "order": order}
            counts.append(green(size, size.deltas[-1], layout, **options).num_params)
            for _ in range(swaps.step):  # Each swap takes the first seven sites one further.
                k = rng.choice([k for k in range(6) if order[k] < order[k + 1]])
                order[k : k + 2] = order[k + 1], order[k]
        curve(ax, swaps, counts, layout)


def patch_patterns(size, seconds, pairs):
    seconds.set(title="Seconds of the matrix product", xlabel="cap", yscale="log")
    pairs.set(title="Pairs of the matrix product", xlabel="cap", yscale="log")

    def product(cap, orders):
        A, B = (
            ptt.interpolate(
                f,
                functions.square(names, (-2, 2), size.bits + 2, "interleaved"),
                rtol=size.product_rtol,
                max_bond=cap,
                order=order,
            )
            for f, names, order in zip(
                (functions.four_gaussians, functions.four_cusps), ("xs", "sy"), orders, strict=True
            )
        )
        both = itertools.product(A.projectors, B.projectors)
        count = sum(
            all(b.get(digit, value) == value for digit, value in a.items()) for a, b in both
        )
        return (A @ B).report.seconds, count

    whole = product(None, ("auto", "auto"))[0]
    patterns = {"worst": (["x"], ["y"]), "best": (["s"], ["s"]), "general": ("auto", "auto")}
    for name, orders in patterns.items():
        times, counts = zip(*(product(cap, orders) for cap in size.product_caps), strict=True)
        curve(seconds, size.product_caps, times, name, whole if name == "best" else None)
        curve(pairs, size.product_caps, counts, name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small grids and loose tolerances")
    parser.add_argument("--picture", default="paper-figures.png", help="the file to draw in")
    options = parser.parse_args()
    size = QUICK if options.quick else FULL
    figure, panels = plt.subplots(2, 4, figsize=(16, 7.5), layout="constrained")
    with threadpool_limits(1):
        green(QUICK, 0.1, max_bond=None)  # Loads the kernels.
        patch_count(size, panels[0, 0])
        caps_and_widths(size, *panels[0, 1:])
        overpatching(size, panels[1, 0])
        patch_order(size, panels[1, 1])
        patch_patterns(size, *panels[1, 2:])
    for ax in panels.flat:
        ax.legend()
    figure.savefig(options.picture, dpi=80)


if __name__ == "__main__":
    main()
