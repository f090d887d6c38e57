"""Guards against faults that show only when one call gets the result of another.

A result can have patches, a layout or a scale that no test would build by hand. Each chain
interpolates a random function and applies random steps of `steps.py` to it. Each step is compared
with the same operation on its operands as stored, so the errors of earlier steps do not count and
the bounds are those of docs/tolerances.md. A warning fails the test.

A small grid is compared with numpy on every point, in all the bounds that apply. On a huge grid the
largest error is checked at sampled points. A test that fails prints the steps of its chain.
"""

import numpy as np
import pytest
from corpus.checks import seeds
from corpus.operands import (
    LAYOUTS,
    RandomFunction,
    huge_grid,
    is_small,
    pick,
    sample_points,
    small_grid,
)
from corpus.steps import STEPS

import patchtt as ptt

STEPS_IN_A_CHAIN = 5
COSTLY_POINTS = 8  # Each of these takes a sum along a line.

#: Each norm, with the multiple of rtol that bounds the relative error in it.
BOUNDS = {
    "largest": (np.max, 1),
    "mean": (np.mean, 100),
    "Frobenius": (lambda moduli: np.sqrt(np.mean(moduli**2)), 1),
}


def assert_within(bounds, values, exact, rtol, floor=0.0):
    """The named bounds hold, but for a rounding error of at most `floor` in each value."""
    assert np.shape(values) == np.shape(exact)
    for name in bounds:
        norm, multiple = BOUNDS[name]
        error, allowed = norm(abs(values - exact)), multiple * rtol * norm(abs(exact)) + floor
        assert error <= allowed, f"the {name} error is {error:.3g}, and {allowed:.3g} is allowed"


class Chain:
    """A collection `F`, which each step replaces by its result.

    `rng` makes all random choices, `grid` is that of the first function, and `folder` takes files.
    """

    def __init__(self, rng, grid, folder):
        self.rng, self.folder = rng, folder
        self.is_dense = is_small(grid)
        self.marks = {name: np.array([], np.int64) for name in grid.names}
        self.F = self.interpolate(grid)

    def interpolate(self, grid):
        """A random function on the grid, which is checked against its formula."""
        f = RandomFunction(self.rng, grid)
        # More digits on a huge plane would make a chain take most of a minute.
        is_cheap = self.is_dense or len(grid.shape) == 1
        rtol = pick(self.rng, [1e-4, 1e-6, 1e-8, 1e-10] if is_cheap else [1e-3, 1e-4, 1e-5])
        cap = pick(self.rng, ["auto", 6 if is_cheap else 24])
        print(f"interpolate({f.kinds}, {grid}, rtol={rtol}, max_bond={cap})")
        F = ptt.interpolate(f, grid, rtol=rtol, max_bond=cap, pivots=f.centres)
        if self.is_dense:
            exact = f(*np.indices(grid.shape).reshape(F.ndim, -1))
            assert_within(["largest", "mean"], F.to_dense().ravel(), exact, rtol)
            # Some chains keep the Frobenius bound alone.
            return F.compress(pointwise=False) if self.rng.random() < 0.3 else F
        self.marks = {name: np.append(self.marks[name], f.marks[name]) for name in grid.names}
        points = sample_points(self.rng, grid, self.marks)
        assert_within(["largest"], F.at(**points), f(*points.values()), rtol)
        return F

    def new_operand(self):
        """Another function of the variables of F. On a small grid it has a layout of its own."""
        if self.is_dense:
            return self.interpolate(ptt.Grid(self.F.grid.axes, layout=pick(self.rng, LAYOUTS)))
        return self.interpolate(self.F.grid)

    def variable(self):
        """The number, the name and the length of a random variable of F."""
        axis = int(self.rng.integers(self.F.ndim))
        return axis, self.F.grid.names[axis], self.F.shape[axis]

    def largest(self, F):
        """The largest modulus: on every point of a small grid, and else on sampled ones."""
        if self.is_dense:
            return abs(F.to_dense()).max()
        return abs(F.at(**sample_points(self.rng, F.grid, self.marks))).max()

    def unit(self):
        """F, scaled to a largest modulus of 1."""
        return self.F / self.largest(self.F)

    def draw_step(self):
        """A random step that applies to F, and that has a reference on its grid."""
        makers = [maker for maker, weight in STEPS.items() for _ in range(weight)]
        while True:
            step = pick(self.rng, makers)(self)
            if step is not None and (self.is_dense or step.at_points is not None):
                return step

    def take(self, step):
        """Make the call, check its result, and go on from that if it is a collection."""
        print(step.text)
        operands = step.operands
        floor = step.rounding * step.terms(*map(self.largest, operands))
        result = step.call(*operands)
        rtol = step.rtol(result) if callable(step.rtol) else step.rtol
        if rtol is None:
            rtol = max(operand.rtol for operand in operands)
        if self.is_dense:
            self.check_on_every_point(step, result, rtol, floor)
        else:
            self.marks = step.move_marks(self.marks)
            self.check_on_samples(step, result, rtol, floor)
        # Nothing can be learnt from further steps on a function that is zero.
        if isinstance(result, ptt.PatchCollection) and len(result):
            self.F = result

    def check_on_every_point(self, step, result, rtol, floor):
        exact = step.on_arrays(*(operand.to_dense() for operand in step.operands))
        if not isinstance(result, ptt.PatchCollection):
            assert_within(["largest"], result, exact, rtol, floor)
            return
        pointwise = step.pointwise
        if pointwise is None:
            pointwise = any(operand.pointwise for operand in step.operands)
        assert result.pointwise == pointwise
        assert_within(BOUNDS if pointwise else ["Frobenius"], result.to_dense(), exact, rtol, floor)

    def check_on_samples(self, step, result, rtol, floor):
        assert result.pointwise
        points = sample_points(self.rng, result.grid, self.marks)
        values = result.at(**points)
        if step.is_costly:
            # The tolerance is relative to the largest value, so that one is among the few.
            few = [abs(values).argmax(), *self.rng.integers(len(values), size=COSTLY_POINTS)]
            points, values = {name: column[few] for name, column in points.items()}, values[few]
        assert_within(["largest"], values, np.array(step.at_points(points)), rtol, floor)


def run_chain(rng, grid, folder):
    chain = Chain(rng, grid, folder)
    for _ in range(STEPS_IN_A_CHAIN):
        chain.take(chain.draw_step())


@pytest.mark.parametrize("seed", seeds(250, quick=range(12)))
def test_a_chain_on_a_small_grid(seed, tmp_path):
    rng = np.random.default_rng([seed, 1])
    run_chain(rng, small_grid(rng), tmp_path)


@pytest.mark.parametrize("seed", seeds(50, quick=range(2)))
def test_a_chain_on_a_huge_grid(seed, tmp_path):
    rng = np.random.default_rng([seed, 2])
    run_chain(rng, huge_grid(rng), tmp_path)
