"""Functions with narrow features on huge grids, and the three errors measured near them.

They guard against the loss of a feature that has no weight in the Frobenius norm.
"""

import operator
from typing import NamedTuple

import numpy as np

import patchtt as ptt

SHAPES = {
    "peak": lambda squares, steps: 1 / (1 + squares),
    "bump": lambda squares, steps: np.exp(-squares),
    "edge": lambda squares, steps: np.tanh(steps[0]),
    "spike": lambda squares, steps: 1.0 * (squares == 0),
}


class Feature(NamedTuple):
    shape: str
    #: In positions.
    centre: tuple
    width: float
    height: complex


class Scene(NamedTuple):
    """A smooth background plus features, on integer variables of so many bits each."""

    names: str
    bits: int
    waves: np.ndarray
    features: list

    def __call__(self, *positions):
        angles = self.waves @ np.array(positions, float) / 2.0**self.bits
        total = 2 + np.cos(angles + 1).mean(axis=0)
        for shape, centre, width, height in self.features:
            steps = [(p - c) / width for p, c in zip(positions, centre, strict=True)]
            total = total + height * SHAPES[shape](sum(step**2 for step in steps), steps)
        return total

    def interpolated(self, rtol, layout="fused", **options):
        grid = ptt.Grid(dict.fromkeys(self.names, range(2**self.bits)), layout=layout)
        pivots = [feature.centre for feature in self.features]
        return ptt.interpolate(self, grid, rtol=rtol, pivots=pivots, **options)


def random_scene(rng, names, bits, count=2, dtype=float):
    features = []
    for _ in range(count):
        centre = tuple(int(c) for c in rng.integers(2**bits, size=len(names)))
        width = max(2**bits * 10 ** -rng.uniform(2, 12), 1)
        height = rng.uniform(0.3, 1) * (np.exp(7j * rng.random()) if dtype is complex else 1)
        features.append(Feature(rng.choice(list(SHAPES)), centre, width, height))
    return Scene(names, bits, rng.uniform(-4, 4, (2, len(names))), features)


def points_near(centres, bits, rng, count=3000):
    """Positions in cubes of every size around the centres, and the weight of each in a mean."""
    centres, halves = np.array(centres).T, 2 ** np.arange(bits + 1) // 2
    chosen = centres[:, rng.integers(centres.shape[1], size=count)]
    half = rng.choice(halves, count)
    points = (chosen + rng.integers(-half, np.maximum(half, 1), chosen.shape)) % 2**bits
    steps = (points[:, :, None] - centres[:, None] + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    density = sum(
        ((-h <= steps) & (steps < max(h, 1))).all(axis=0).mean(axis=1)
        * (2.0**bits / max(2 * h, 1)) ** len(points)
        for h in halves
    )
    return points, len(halves) / density / count


def errors(values, exact, weights=None):
    """The largest, the mean and the Frobenius error, each as the rtol that would allow it."""
    scale = abs(exact).max() or 1.0
    wrong, right = abs(values - exact).ravel() / scale, abs(exact).ravel() / scale
    weights = np.ones(len(right)) if weights is None else weights
    mean = weights @ wrong / (100 * weights @ right or 1.0)
    return np.array([wrong.max(), mean, np.sqrt(weights @ wrong**2 / (weights @ right**2 or 1.0))])


def _same(f):
    return f, f


def _keeping(f):
    return f, lambda a, b: a


#: Each as it acts on two collections, and on their values.
OPERATIONS = {
    "add": _same(operator.add),
    "add a number": _same(lambda a, b: a + 1),
    "subtract": _same(lambda a, b: 3 * a - b),
    "multiply": _same(operator.mul),
    "square": _same(lambda a, b: a * a.conj()),
    "imag": _same(lambda a, b: ((1 + 2j) * a).imag),
    "tanh": (lambda a, b: ptt.elementwise(np.tanh, a / 9), lambda a, b: np.tanh(a / 9)),
    "two operands": (
        lambda a, b: ptt.elementwise(lambda u, v: u / (1 + abs(v) ** 2), a, b),
        lambda u, v: u / (1 + abs(v) ** 2),
    ),
    "compress": _keeping(lambda a, b: a.compress()),
    "cap": _keeping(lambda a, b: a.compress(max_bond=max(a.max_bond() * 3 // 4, 12))),
    "one train": _keeping(lambda a, b: a.compress(max_bond=None)),
    "merge": _keeping(lambda a, b: a.merge()),
    "relayout": _keeping(lambda a, b: a.relayout("interleaved")),
}

GRIDS = [("x", 40), ("x", 60), ("xy", 20), ("xy", 30), ("xy", 50)]
PAIRS = 15  # Of random operands, three on each grid.
POINTS = 20_000


def errors_of_operations(seed):
    """The three errors of each operation on one random pair of operands, in units of rtol."""
    rng = np.random.default_rng(seed)
    (names, bits), rtol = GRIDS[seed % len(GRIDS)], 10.0 ** -rng.integers(3, 9)
    scenes = [random_scene(rng, names, bits, dtype=(float, complex)[seed % 2]) for _ in range(2)]
    F, G = (scene.interpolated(rtol) for scene in scenes)
    centres = [feature.centre for scene in scenes for feature in scene.features]
    points, weights = points_near(centres, bits, rng, POINTS)
    values = F.at(*points), G.at(*points)
    found = {
        name: errors(operation(F, G).at(*points), on_values(*values), weights)
        for name, (operation, on_values) in OPERATIONS.items()
    }
    state = ptt.from_quimb(F.to_mps(rtol=rtol), F.grid)
    found["to_mps"] = errors(state.at(*points), values[0], weights)
    if len(names) == 2:
        x = points[0, :40]
        sums = np.array([F.isel(x=position).sum() for position in x])
        found["partial sum"] = errors(F.sum("y").at(x), sums) * (1, 0, 0)
    if len(names) == 2 and bits <= 30:
        H = G.rename(x="z")
        products = np.array([F.isel(x=a) @ H.isel(z=b) for a, b in zip(x, x[::-1], strict=True)])
        found["matrix product"] = errors((F @ H).at(x, x[::-1]), products) * (1, 0, 0)
    return {name: error / rtol for name, error in found.items()}


def error_near_a_peak(bits, offsets, width, **options):
    """A peak that only its pivot reveals, whose sides lie in cells with quite other digits."""
    centre = 2 ** (bits - 1) + np.array(offsets)[:, None]

    def f(*positions):
        squares = ((positions - centre) ** 2.0).sum(axis=0)
        background = np.sin(90 * (positions[0] / 2**bits) * (positions[-1] / 2**bits))
        return np.exp(-squares / (2 * width**2)) + background

    grid = ptt.Grid(dict.fromkeys("ij"[: len(offsets)], range(2**bits)))
    F = ptt.interpolate(f, grid, rtol=1e-3, pivots=centre.T, **options)
    near = centre + np.random.default_rng(0).integers(-7 * width, 7 * width, (len(centre), 9000))
    return abs(F.at(*near) - f(*near)).max()
