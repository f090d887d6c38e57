"""Random grids and functions for the chains of calls, and points at which their features show.

All variables are ranges from 0, so a coordinate is also a position. Points are mappings from the
names of the variables to arrays of positions. The *marks* of a variable are the positions at which
a function has a feature.
"""

import copy
import itertools
import math

import numpy as np

import patchtt as ptt

LAYOUTS = ["fused", "interleaved", "serial"]
LARGEST_DENSE = 2**17  # A grid of more points is checked on samples.
POINTS_OF_EACH_KIND = 1500  # Near the marks, and anywhere.


def pick(rng, choices):
    """One of the choices, which keeps its type, unlike that of `rng.choice`."""
    return choices[rng.integers(len(choices))]


def lengths(grid):
    return dict(zip(grid.names, grid.shape, strict=True))


def is_small(grid):
    return math.prod(grid.shape) <= LARGEST_DENSE


def small_grid(rng):
    """One to three variables with about 2^6 to 2^15 points. Some lengths have an odd factor."""
    names = "xyz"[: rng.integers(1, 4)]
    bits = 2 + rng.multinomial(rng.integers(6, 15) - 2 * len(names), [1 / len(names)] * len(names))
    sizes = [pick(rng, [4, 4, 4, 4, 3, 5, 6]) * 2 ** int(count - 2) for count in bits]
    return ptt.Grid(dict(zip(names, map(range, sizes), strict=True)), layout=pick(rng, LAYOUTS))


def huge_grid(rng):
    """One or two variables with 2^40 to 2^60 points in all."""
    names = pick(rng, ["x", "xy"])
    length = 2 ** (int(rng.integers(40, 61)) // len(names))
    return ptt.Grid(dict.fromkeys(names, range(length)), layout=pick(rng, ["fused", "interleaved"]))


#: Functions of the distances from a centre along each variable, in units of a width.
FEATURES = {
    "Gaussian": lambda u: np.exp(-(u**2).sum(axis=0)),
    "Lorentzian": lambda u: 1 / (1 + (u**2).sum(axis=0)),
    "kink": lambda u: np.exp(-abs(u[0])),
    "front": lambda u: np.tanh(u[-1]),
    "jump": lambda u: 1.0 * (u[0] > 0),
    "pole": lambda u: 1 / (u[-1] + 1j),
}

#: The gradients of the smooth ones.
GRADIENTS = {
    "Gaussian": lambda u: -2 * u * FEATURES["Gaussian"](u),
    "Lorentzian": lambda u: -2 * u * FEATURES["Lorentzian"](u) ** 2,
    "front": lambda u: np.eye(len(u))[:, -1:] * (1 - np.tanh(u[-1]) ** 2),
    "pole": lambda u: np.eye(len(u))[:, -1:] * -((u[-1] + 1j) ** -2),
}


class RandomFunction:
    """A plane wave on a constant, with one or two features of any width at random places."""

    def __init__(self, rng, grid, kinds=tuple(FEATURES)):
        self.shape = np.array(grid.shape)
        self.wave_vector = rng.uniform(-9, 9, len(self.shape)) / self.shape
        self.offset = rng.uniform(-1, 1)
        count = rng.integers(1, 3)
        self.kinds = [pick(rng, kinds) for _ in range(count)]
        self.centres = rng.integers(self.shape, size=(count, len(self.shape)))
        self.widths = (self.shape / 3) ** rng.random((count, 1))
        self.heights = rng.choice([-1, 1], count) * 10 ** rng.uniform(-1.5, 1, count)
        self.marks = dict(zip(grid.names, self.centres.T, strict=True))

    def __call__(self, *positions):
        positions = np.array(positions)
        total = self.offset + np.cos(self.wave_vector @ positions + 1)
        for kind, distances, _, height in self._features(positions):
            total = total + height * FEATURES[kind](distances)
        return total

    def derivative(self, axis, *positions):
        """The derivative along an axis, if all features are smooth."""
        positions = np.array(positions)
        total = -self.wave_vector[axis] * np.sin(self.wave_vector @ positions + 1)
        for kind, distances, width, height in self._features(positions):
            total = total + height / width[axis] * GRADIENTS[kind](distances)[axis]
        return total

    def refined(self, axis):
        """The same function of positions that are half as far apart along an axis."""
        factors, finer = 1 + (np.arange(len(self.shape)) == axis), copy.copy(self)
        finer.centres, finer.widths = self.centres * factors, self.widths * factors
        finer.wave_vector = self.wave_vector / factors
        return finer

    def _features(self, positions):
        features = zip(self.kinds, self.centres, self.widths, self.heights, strict=True)
        for kind, centre, width, height in features:
            yield kind, (positions - centre[:, None]) / width[:, None], width, height


def sample_points(rng, grid, marks):
    """Every crossing of marks and ends, points at all distances from those, and points anywhere."""
    lines = [
        np.unique(np.clip([0, length - 1, *marks[name]], 0, length - 1))
        for name, length in lengths(grid).items()
    ]
    crossings, shape = np.array(list(itertools.product(*lines))), np.array(grid.shape)
    size = POINTS_OF_EACH_KIND, len(shape)
    distances = rng.uniform(-1, 1, size) * shape ** rng.random((POINTS_OF_EACH_KIND, 1))
    near = rng.choice(crossings, POINTS_OF_EACH_KIND) + distances.astype(np.int64)
    points = np.vstack([crossings, np.clip(near, 0, shape - 1), rng.integers(shape, size=size)])
    return dict(zip(grid.names, points.T, strict=True))
