"""Seeded random formulas of 2 to 12 element-wise steps on 1 to 3 leaves, and their errors.

A formula is a list of steps, which run alike on collections and on numpy arrays. The reference is
numpy on the values of the leaves: on every point of a small grid, and on 40 bits at random points
and around every zero of an intermediate, which is where a formula can make a narrow feature.

A draw is rejected, from numpy's values alone, if it has no well-defined answer or no low rank: if
it is not finite, if 3e-14 of a leaf or the rounding of its steps changes it by a third of the
tolerance, or if it oscillates a hundred times.
"""

from typing import NamedTuple

import numpy as np

import patchtt as ptt

SCAN = 2**12  # The points of a huge grid at which the zeros of the intermediates are bracketed.
JUMPS = 8  # Up to this many points may be so near a jump that rounding decides them.
MAX_OSCILLATIONS = 100

#: Each takes two earlier results and a constant c > 0 between 1e-6 and 1e6. These suit any numbers.
ANY_STEPS = {
    "a + b": lambda a, b, c: a + b,
    "a - b": lambda a, b, c: a - b,
    "a * b": lambda a, b, c: a * b,
    "a / b": lambda a, b, c: a / b,
    "a + c": lambda a, b, c: a + c,
    "a - c": lambda a, b, c: a - c,
    "c * a": lambda a, b, c: c * a,
    "a / c": lambda a, b, c: a / c,
    "c / a": lambda a, b, c: c / a,
    "a + 1": lambda a, b, c: a + 1,
    "a - 0.3": lambda a, b, c: a - 0.3,
    "a + ic": lambda a, b, c: a + 1j * c,
    "-a": lambda a, b, c: -a,
    "a ** 2": lambda a, b, c: a**2,
    "a ** 3": lambda a, b, c: a**3,
    "exp": lambda a, b, c: np.exp(a),
    "cosh": lambda a, b, c: np.cosh(a),
    "sin": lambda a, b, c: np.sin(a),
    "abs": lambda a, b, c: abs(a),
    "conj": lambda a, b, c: np.conj(a),
    "real": lambda a, b, c: a.real,
    "imag": lambda a, b, c: a.imag,
}
REAL_STEPS = {
    "tanh": lambda a, b, c: np.tanh(a),
    "arctan": lambda a, b, c: np.arctan(a),
    "log": lambda a, b, c: np.log(a),
    "sqrt": lambda a, b, c: np.sqrt(a),
    "maximum": lambda a, b, c: np.maximum(a, b),
    "clip": lambda a, b, c: np.clip(a, -c, c),
    "a > 0.3": lambda a, b, c: (a > 0.3) * 1.0,
    "where": lambda a, b, c: np.where(a < 0.1, b, c),
}
STEPS = ANY_STEPS | REAL_STEPS
#: The runs of steps that make narrow features, which single random steps would seldom meet.
PHRASES = [
    ["c * a", "exp", "a + 1", "c / a"],
    ["a - 0.3", "a / c", "cosh", "a ** 2", "c / a"],
    ["a - 0.3", "a ** 2", "a + c", "c / a"],
    ["a - 0.3", "a / c", "a ** 2", "-a", "exp", "a + b"],
    ["a + ic", "c / a", "imag"],
    ["c * a", "exp", "a + 1", "log"],
]


class Formula(NamedTuple):
    #: Each has a name, the numbers of its two arguments among the results so far, and a constant.
    steps: list

    def intermediates(self, *leaves):
        results = list(leaves)
        with np.errstate(all="ignore"):
            for name, a, b, c in self.steps:
                results.append(STEPS[name](results[a], results[b], c))
        return results

    def __call__(self, *leaves):
        return self.intermediates(*leaves)[-1]


def random_formula(rng, leaves):
    """Each step mostly continues the one before it."""
    names, count = [], rng.integers(2, 13)
    while len(names) < count:
        names += PHRASES[rng.integers(len(PHRASES))] if rng.random() < 0.15 else [None]
    formula = Formula([])
    for name in names[:count]:
        results = formula.intermediates(*(np.ones(1, leaf.dtype) for leaf in leaves))
        last = len(results) - 1
        a = last if name or rng.random() < 0.85 else int(rng.integers(last + 1))
        b = int(rng.integers(len(leaves) if rng.random() < 0.6 else last + 1))
        is_real = np.isrealobj(results[a]) and np.isrealobj(results[b])
        name = name or str(rng.choice(list(STEPS if is_real else ANY_STEPS)))
        formula.steps.append((name, a, b, float(10 ** rng.uniform(-6, 6))))
    return formula


def random_leaves(rng, *, huge):
    """Smooth functions and coordinates. On a small grid their layouts and variables differ."""
    axes = {"x": (-1, 1.3)} if huge or rng.random() < 0.3 else {"x": (-1, 1.3), "y": (0, 1)}
    bits = 40 if huge else int(rng.choice([12, 16, 18])) // len(axes)
    rtol, pointwise = float(rng.choice([1e-5, 1e-8])), huge or rng.random() < 0.75
    leaves = []
    for number in range(rng.integers(1, 4)):
        names = ["y"] if number and len(axes) > 1 and rng.random() < 0.2 else list(axes)
        layout = str(rng.choice(["fused", "interleaved", "serial"]))
        grid = ptt.Grid({name: axes[name] for name in names}, bits=bits, layout=layout)
        k, phase, shift = rng.uniform(1, 7, len(names)), rng.uniform(0, 6), rng.uniform(-1, 2)
        wave = (lambda t: np.exp(1j * t)) if rng.random() < 0.1 else np.cos

        def f(*point, k=k, phase=phase, shift=shift, wave=wave):
            return shift + 2 * wave(k @ np.array(point) + phase) / (1 + point[0] ** 2)

        if number and pointwise and rng.random() < 0.3:
            leaves.append(ptt.coordinate(grid, names[0]))
        else:
            leaf = ptt.interpolate(f, grid, rtol=rtol, max_bond=8 if rng.random() < 0.3 else "auto")
            leaves.append(leaf if pointwise else leaf.compress(pointwise=False))
    return leaves


def positions_at_features(formula, leaves, rng):
    """Random positions of one variable, and those at all distances from an intermediate's zeros."""
    length = leaves[0].shape[0]

    def signs(positions):
        results = formula.intermediates(*(leaf.at(positions) for leaf in leaves))
        parts = [part for z in results for part in (z.real, z.imag, z.real - 0.3, z.real - 0.1)]
        return np.array(parts) > 0

    scan = np.linspace(0, length - 1, SCAN).astype(np.int64)
    node, cell = np.nonzero(np.diff(on_scan := signs(scan)))
    node, cell = rng.permutation([node, cell], axis=1)[:, :200]
    low, high = scan[cell], scan[cell + 1]
    while (high - low > 1).any():
        middle = (low + high) // 2
        is_low = signs(middle)[node, np.arange(len(node))] == on_scan[node, cell]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    distances = np.unique((2 ** np.arange(0, 34, 0.7)).astype(np.int64))
    around = np.unique(low)[:, None] + np.concatenate([[0], distances, -distances])
    others = np.concatenate([scan, rng.integers(length, size=SCAN)])
    return np.unique(np.concatenate([around.ravel(), others]).clip(0, length - 1))


class Case(NamedTuple):
    formula: Formula
    leaves: list
    #: The positions that are checked on a huge grid, or None for all points of a small one.
    positions: np.ndarray | None
    exact: np.ndarray
    #: False at the few points that rounding may put on either side of a jump.
    is_decided: np.ndarray
    rtol: float

    def at_the_top_of(self, result):
        """The exact modulus where a `result` is extreme, in case the checked points lack a peak."""
        if self.positions is None or result.dtype.kind == "c":
            return 0.0
        tops = np.array([*result.argmax().values(), *result.argmin().values()])
        return abs(self.formula(*(leaf.at(tops) for leaf in self.leaves))).max()

    def errors(self, result):
        """The error of a `result` in each bound that applies to it, in units of that bound."""
        if self.positions is None:
            values = on_all_variables(result, self.leaves[0])
        else:
            values = result.at(self.positions)
        scale = abs(self.exact).max() or 1.0
        error = np.where(self.is_decided, abs(values - self.exact), 0) / scale
        exact = abs(self.exact) / scale
        ratios = {
            "largest": error.max() * scale / max(scale, self.at_the_top_of(result)),
            "mean": error.mean() / (100 * exact.mean() or 1.0),
            "Frobenius": np.linalg.norm(error) / (np.linalg.norm(exact) or 1.0),
        }
        bounds = ["largest"] if self.positions is not None else ratios
        bounds = bounds if self.leaves[0].pointwise else ["Frobenius"]
        return {bound: ratios[bound] / self.rtol for bound in bounds}


def on_all_variables(F, like):
    """The dense array of F, repeated along the variables of `like` that it lacks."""
    present = [name for name in like.grid.names if name in F.grid.names]
    shape = [
        n if name in present else 1 for name, n in zip(like.grid.names, like.shape, strict=True)
    ]
    return np.broadcast_to(F.transpose(*present).to_dense().reshape(shape), like.shape)


def random_case(seed):
    """Every fourth seed is on 40 bits."""
    rng, huge = np.random.default_rng([seed, 3]), seed % 4 == 3
    leaves = random_leaves(rng, huge=huge)
    rtol = max(leaf.rtol for leaf in leaves)
    dense = None if huge else [on_all_variables(leaf, leaves[0]) for leaf in leaves]
    while True:
        formula = random_formula(rng, leaves)
        positions = positions_at_features(formula, leaves, rng) if huge else None
        values = [leaf.at(positions) for leaf in leaves] if huge else dense
        exact = formula(*values)
        if not np.isfinite(exact).all() or not 1e-100 < abs(exact).max() < 1e100:
            continue
        noise = [3e-14 * abs(v).max() * rng.choice([-1, 1], v.shape) for v in values]
        wide = (v.astype(np.result_type(v, np.longdouble)) for v in values)
        moved = [formula(*map(op, values, noise)) for op in (np.add, np.subtract)]
        with np.errstate(all="ignore"):
            changes = abs(np.array([*moved, formula(*wide)]) - exact).max(axis=0)
        visible = rtol / 3 * abs(exact).max()
        is_decided, steps = changes < visible, np.diff(exact.real + exact.imag, axis=0)
        turns = ((steps[1:] * steps[:-1] < 0) & (abs(steps[1:]) > visible)).sum(axis=0).max()
        has_jump = any(name in ("a > 0.3", "where") for name, *_ in formula.steps)
        if (~is_decided).sum() <= JUMPS * has_jump and turns < 2 * MAX_OSCILLATIONS:
            return Case(formula, leaves, positions, exact, is_decided, rtol)
