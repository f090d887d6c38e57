"""Seeded lines, curves and planes on grids too large to be dense, with points all along them.

They guard against the loss of a short stretch of a feature, which random points would not show.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import patchtt as ptt

LINES = 200  # The whole corpus and the benchmark take the seeds below this.
_BAND = np.arange(-3, 4)


class Line(NamedTuple):
    kind: str
    #: Takes integer positions.
    f: Callable
    grid: ptt.Grid
    options: dict
    #: For each variable, its position on the feature as a function of the others.
    solved: list
    #: The sum of f over the grid, where that is known.
    total: int | None = None

    def points(self):
        """A band around the feature: at random places, and at the faces of cells of all sizes."""
        rng, shape, parts = np.random.default_rng(0), self.grid.shape, []
        for k, solve in enumerate(self.solved):
            others = [_positions(n, rng) for j, n in enumerate(shape) if j != k]
            count = min(map(len, others))
            others = [rng.permutation(values)[:count] for values in others]
            with np.errstate(invalid="ignore"):
                branches = np.atleast_2d(solve(*others))
            for branch in np.nan_to_num(branches, nan=-9):
                band = (np.clip(branch, -9, shape[k] + 9).astype(np.int64) + _BAND[:, None]).ravel()
                points = [np.tile(other, len(_BAND)) for other in others]
                parts.append(np.insert(points, k, band, axis=0)[:, (band >= 0) & (band < shape[k])])
        return np.hstack(parts)

    def error(self, F):
        """The largest error along the feature, in units of the tolerance."""
        points = self.points()
        exact = self.f(*points)
        corners = np.meshgrid(*([0, n // 2, n - 1] for n in self.grid.shape))
        largest = max(abs(exact).max(), abs(self.f(*corners)).max())
        error = abs(F.at(*points) - exact).max()
        if self.total is not None and abs(F.sum() - self.total) > 0.5 + 1e-13 * self.total:
            error = max(error, 1.0)
        return error / (self.options["rtol"] * largest)


def _positions(length, rng):
    if length <= 2**16:
        return np.resize(np.arange(length), 2**16)
    radix = next(p for p in (2, 3, 5, 7) if length % p == 0)
    cells = radix ** rng.integers(round(math.log(length, radix)), size=2**15)
    faces = rng.integers(length, size=len(cells)) // cells * cells
    near = faces + rng.integers(-12, 12, size=len(cells))
    return np.clip(np.append(near, rng.integers(length, size=2**14)), 0, length - 1)


def _grid(rng, count, fewest, most):
    radix = int(rng.choice([2, 2, 2, 2, 3, 5]))
    length = radix ** math.ceil(rng.integers(fewest, most + 1) / math.log2(radix) - 0.3)
    layout = str(rng.choice(["fused", "fused", "interleaved"]))
    return ptt.Grid(dict.fromkeys("ijk"[:count], range(length)), layout=layout), length


def _profile(rng, kind, scale, length):
    """f from the signed distance u, which is `scale` for one step of the grid."""
    width = scale * 10 ** rng.uniform(-0.3, 1.5)
    feature = {
        "kink": lambda u: abs(u) / (scale * length),
        "jump": lambda u: 1.0 * (u > 0),
        "ridge": lambda u: 1.0 * ((u >= 0) & (u < scale)),
        "smooth ridge": lambda u: np.exp(-np.minimum((u / width) ** 2, 700)),
    }[kind]
    height = rng.choice([0, 0, 1])
    return lambda u, i, j: feature(u) + height * np.cos((3 * i + 2.0 * j) / length)


def _options(rng, kind, point):
    rtol = 10.0 ** -rng.integers(5, 10)
    return {"rtol": rtol, "pivots": [point]} if "ridge" in kind else {"rtol": rtol}


def _flat(rng, kind, count, most):
    """A line or plane with a normal of small whole numbers, which keeps the bonds small."""
    grid, length = _grid(rng, count, 14, most)
    normal = rng.integers(1, 13 if count == 2 else 4, count) * rng.choice([-1, 1], count)
    point = rng.integers(length // 4, 3 * length // 4, count)
    if rng.random() < 0.5:  # Just beside the corners of cells, where carries are long.
        point = rng.choice([0, length // 2]) + rng.integers(12, size=count)
        normal[:2] = abs(normal[0]), -abs(normal[1])
    offset, f = normal @ point, _profile(rng, kind, abs(normal).max(), length)
    solved = [
        lambda *others, k=k: (offset - np.delete(normal, k) @ np.array(others)) // normal[k]
        for k in range(count)
    ]

    def at(*x):
        return f(sum(a * u for a, u in zip(normal, x, strict=True)) - offset, *x[:2])

    return at, grid, _options(rng, kind, point), solved


def _sloped(rng, kind, most):
    grid, length = _grid(rng, 2, 14, min(most, 15))
    slope = rng.uniform(-1, 1)
    slope = rng.choice([slope, round(slope, 2) or 0.57, round(4 * slope) / 4 + 1e-4 * slope])
    i0, j0 = rng.integers(length // 4, 3 * length // 4, 2)
    offset, f = j0 - slope * i0 - rng.random(), _profile(rng, kind, 1, length)
    solved = [lambda j: (j - offset) / slope, lambda i: slope * i + offset]
    options = _options(rng, kind, (i0, j0))
    return lambda i, j: f(j - slope * i - offset, i, j), grid, options, solved


def _circle(rng, kind, most):
    grid, length = _grid(rng, 2, 14, min(most, 15))
    (a, b), r = rng.uniform(0.3, 0.7, 2) * length, rng.uniform(0.03, 0.28) * length
    f, signs = _profile(rng, kind, 1, length), np.array([[-1], [1]])
    solved = [
        lambda j: a + signs * np.sqrt(r * r - (j - b) ** 2),
        lambda i: b + signs * np.sqrt(r * r - (i - a) ** 2),
    ]
    options = _options(rng, kind, (math.ceil(a + r), round(b)))
    return lambda i, j: f(np.hypot(i - a, j - b) - r, i, j), grid, options, solved


def _diagonal(rng, anti, most):
    grid, length = _grid(rng, 2, 14, most)
    shift = int(rng.choice([rng.integers(1, 20), rng.integers(1, length // 2)]))

    def partner(j):
        return length - 1 - j + shift if anti else j + shift

    start = shift + int(rng.integers(length - 2 * shift))
    solved = [partner, partner if anti else lambda i: i - shift]
    options = {"rtol": 1e-8, "pivots": [(partner(start), start)]}
    return lambda i, j: 1.0 * (i == partner(j)), grid, options, solved, length - shift


_PROFILES = "kink", "jump", "ridge", "smooth ridge"
KINDS = {
    "shifted diagonal": lambda rng, most: _diagonal(rng, False, most),
    "shifted antidiagonal": lambda rng, most: _diagonal(rng, True, most),
    **{f"{p} on a line": lambda rng, most, p=p: _flat(rng, p, 2, most) for p in _PROFILES},
    **{f"{p} on a plane": lambda rng, most, p=p: _flat(rng, p, 3, most) for p in _PROFILES[:3]},
    **{f"{p} at any slope": lambda rng, most, p=p: _sloped(rng, p, most) for p in _PROFILES[:3]},
    **{f"{p} on a circle": lambda rng, most, p=p: _circle(rng, p, most) for p in _PROFILES},
}


def random_line(seed, most_bits=30):
    kind = list(KINDS)[seed % len(KINDS)]
    return Line(kind, *KINDS[kind](np.random.default_rng([seed, 14]), most_bits))
