"""Seeded random functions of many kinds, on grids that can be checked on every point.

They guard against an interpolation that is right only on the functions that someone thought of.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import patchtt as ptt

FUNCTIONS = 1000  # The whole corpus and the benchmark take the seeds below this.


def _plane(rng, count):
    """The signed distance from a random plane through the unit cube."""
    normal, centre = rng.normal(size=count), rng.uniform(0.1, 0.9, count)
    if rng.random() < 0.5:  # Round slopes give few kinds of cell, some of them rare.
        normal = np.round(normal / abs(normal).max(), rng.integers(1, 3))
    return lambda x: sum(a * (u - c) for a, u, c in zip(normal, x, centre, strict=True))


def _radius(rng, count):
    centre, axes = rng.uniform(0.1, 0.9, count), rng.uniform(0.7, 1.4, count)
    return lambda x: np.sqrt(
        sum((a * (u - c)) ** 2 for a, u, c in zip(axes, x, centre, strict=True))
    )


def _sphere(rng, count):
    radius, size = _radius(rng, count), rng.uniform(0.15, 0.5)
    return lambda x: radius(x) - size


def _waves(rng, count):
    planes, phases = [_plane(rng, count) for _ in range(3)], rng.uniform(0, 6, 3)
    return lambda x: sum(np.cos(4 * p(x) + t) for p, t in zip(planes, phases, strict=True)) / 3


def _width(rng, count):
    return 10 ** -rng.uniform(1, 1 + 3 / count)


def _on_waves(shape, profile):
    """A feature on a smooth background, which is absent half of the time."""

    def make(rng, count):
        u, w, smooth = shape(rng, count), _width(rng, count), _waves(rng, count)
        if rng.random() < 0.5:
            return lambda x: profile(u(x), w)
        return lambda x: profile(u(x), w) + smooth(x)

    return make


def _largest_of_planes(rng, count):
    planes = [_plane(rng, count) for _ in range(3)]
    return lambda x: np.maximum.reduce([p(x) for p in planes])


def _box(rng, count):
    lows, highs = rng.uniform(0.05, 0.4, count), rng.uniform(0.6, 0.95, count)
    smooth = _waves(rng, count)
    return lambda x: math.prod(
        ((a < u) & (u < b) for a, u, b in zip(lows, x, highs, strict=True)), start=2 + smooth(x)
    )


KINDS = {
    "waves": _waves,
    "chirp": _on_waves(_radius, lambda u, w: np.sin(u * u / w)),
    "Lorentzian peak": _on_waves(_radius, lambda u, w: w * w / (u * u + w * w)),
    "singular peak": _on_waves(_radius, lambda u, w: (u * u + w**6) ** -0.4),
    "kink on a plane": _on_waves(_plane, lambda u, w: abs(u)),
    "kink on a sphere": _on_waves(_sphere, lambda u, w: abs(u)),
    "jump on a plane": _on_waves(_plane, lambda u, w: 1.0 * (u > 0)),
    "jump on a sphere": _on_waves(_sphere, lambda u, w: 1.0 * (u < 0)),
    "cusp on a plane": _on_waves(_plane, lambda u, w: np.sqrt(abs(u))),
    "front on a sphere": _on_waves(_sphere, lambda u, w: np.tanh(u / w)),
    "ridge on a plane": _on_waves(_plane, lambda u, w: np.exp(-((u / w) ** 2))),
    "pole beside a sphere": _on_waves(_sphere, lambda u, w: w / (u + 1j * w)),
    "largest of three planes": _largest_of_planes,
    "box": _box,
}


class Case(NamedTuple):
    kind: str
    f: Callable
    grid: ptt.Grid
    rtol: float

    def errors(self, F):
        """The largest and the mean error on every point, in units of what their bounds allow."""
        axes = [np.arange(n) / n for n in self.grid.shape]
        values = F.to_dense()
        worst = largest = error = total = 0.0
        step = max(1, 2**16 * len(values) // values.size)
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            exact = self.f(*np.meshgrid(axes[0][part], *axes[1:], indexing="ij"))
            wrong = abs(values[part] - exact)
            worst, largest = max(worst, wrong.max()), max(largest, abs(exact).max())
            error, total = error + wrong.sum(), total + abs(exact).sum()
        return worst / (self.rtol * largest), error / (100 * self.rtol * total)


def random_case(seed, total_bits=(18, 21, 23, 23)):
    rng = np.random.default_rng([seed, 13])
    kind, count = list(KINDS)[seed % len(KINDS)], int(rng.choice([1, 2, 2, 2, 3, 3, 4]))
    total, names = rng.choice(total_bits), "xyzt"[:count]
    bits = {name: int(total + k) // count for k, name in enumerate(names)}
    layout = rng.choice(["fused", "fused", "interleaved"])
    grid = ptt.Grid(dict.fromkeys(names, (0, 1)), bits=bits, layout=str(layout))
    f = KINDS[kind](rng, count)
    return Case(kind, lambda *x: f(x), grid, 10.0 ** -rng.integers(3, 10))
