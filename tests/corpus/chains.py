"""Random chains of the steps in `steps.py`, with the true errors of each step.

A chain interpolates a random function and applies random steps to it. Each result is compared with
the exact operation on two sets of operands:

- On the operands *as stored*. The difference from the result is the true `report.error`.
- On the operands' *exact values*: the function that was interpolated, or the exact result of the
  step before on its own stored operands. The difference between the two exact operations is the
  true `report.inherited_error`.

Element-wise steps in a row are one operation on their leaves. A call that hands on its operand's
report, such as `roll`, counts as a part of the step that made that report.

On a small grid, values are dense arrays and are compared on every point. On a huge grid they are
functions of points, and only the largest error is taken, at sampled points. None stands for values
that have no reference.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from corpus.operands import (
    LAYOUTS,
    RandomFunction,
    huge_grid,
    is_small,
    pick,
    sample_points,
    small_grid,
)
from corpus.steps import ROUNDING, STEPS, Kind

import patchtt as ptt

STEPS_IN_A_CHAIN = 5
COSTLY_POINTS = 8  # Each of these takes a sum along a line.
FAR_BELOW = 0.01  # A warning is a false alarm if the errors are below this share of sqrt(rtol).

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


def as_rtol(bounds, errors, exact, floor):
    """The least rtol that allows these `errors`, less a `floor`, in the named bounds.

    It is 0 if they are below the floor, and at most 1, which says that no digit is left.
    """
    pairs = [
        (norm(abs(errors)) - floor, multiple * norm(abs(exact)))
        for norm, multiple in map(BOUNDS.get, bounds)
    ]
    return max((error / max(size, error) for error, size in pairs if error > 0), default=0.0)


class Exact(NamedTuple):
    """The values of an exact operation on two sets of operands."""

    on_stored: Any
    on_exact: Any


class Origin(NamedTuple):
    """What is known of a collection `F`."""

    F: ptt.PatchCollection
    #: The operation that its report speaks of.
    exact: Exact
    is_formula: bool = False
    #: Whether its report is that of `interpolate`, which has no bound in the Frobenius norm.
    is_interpolant: bool = False


class Outcome(NamedTuple):
    """A step that gave a collection. A true error is None if it has no reference."""

    text: str
    rtol: float
    report: Any
    error: float | None
    inherited_error: float | None
    warnings: list[str]

    @property
    def is_beyond_error(self):
        return (self.error or 0) > self.report.error

    @property
    def is_beyond_inherited_error(self):
        """The manual promises a third of the true one."""
        return (self.inherited_error or 0) > 3 * self.report.inherited_error

    @property
    def is_false_alarm(self):
        """Whether it warns although its true errors are known, and far below the level for that."""
        if self.inherited_error is None or not self.warnings:
            return False
        return max(self.error or 0, self.inherited_error) < FAR_BELOW * self.rtol**0.5


class Chain:
    """A collection `F`, which each step replaces by its result.

    `rng` makes all random choices, `grid` is that of the first function, and `folder` takes files.
    `log` gets a line for each call.
    """

    def __init__(self, rng, grid, folder, log):
        self.rng, self.folder, self.log = rng, folder, log
        self.is_dense = is_small(grid)
        self.marks = {name: np.array([], np.int64) for name in grid.names}
        self.origins = {}
        self.F = self.interpolate(RandomFunction(rng, grid), grid)

    # What the steps use.

    def interpolate(self, f, grid):
        """A random function `f` on the grid, which is checked against its formula."""
        # More digits on a huge plane would make a chain take most of a minute.
        is_cheap = self.is_dense or len(grid.shape) == 1
        rtol = pick(self.rng, [1e-4, 1e-6, 1e-8, 1e-10] if is_cheap else [1e-3, 1e-4, 1e-5])
        cap = pick(self.rng, ["auto", 6 if is_cheap else 24])
        self.log(f"interpolate({f.kinds}, {grid}, rtol={rtol}, max_bond={cap})")
        F = ptt.interpolate(f, grid, rtol=rtol, max_bond=cap, pivots=f.centres)
        values = self.values_of_function(f, grid)
        exact = Exact(values, values)
        if self.is_dense:
            assert_within(["largest", "mean"], F.to_dense(), values, rtol)
            if self.rng.random() < 0.3:  # Some chains keep the Frobenius bound alone.
                F, exact = F.compress(pointwise=False), Exact(F.to_dense(), values)
        else:
            self.marks = {name: np.append(self.marks[name], f.marks[name]) for name in grid.names}
            points = sample_points(self.rng, grid, self.marks)
            assert_within(["largest"], F.at(**points), values(points), rtol)
        self.origins[id(F)] = Origin(F, exact, is_interpolant=F.pointwise)
        return F

    def new_operand(self):
        """Another function of the variables of F. On a small grid it has a layout of its own."""
        grid = self.F.grid
        if self.is_dense:
            grid = ptt.Grid(grid.axes, layout=pick(self.rng, LAYOUTS))
        return self.interpolate(RandomFunction(self.rng, grid), grid)

    def variable(self):
        """The number, the name and the length of a random variable of F."""
        axis = int(self.rng.integers(self.F.ndim))
        return axis, self.F.grid.names[axis], self.F.shape[axis]

    def largest(self, F):
        """The largest modulus: on every point of a small grid, and else on sampled ones."""
        if self.is_dense:
            return abs(F.to_dense()).max()
        return abs(F.at(**sample_points(self.rng, F.grid, self.marks))).max()

    # References.

    def values_of_function(self, f, grid):
        if self.is_dense:
            return f(*np.indices(grid.shape).reshape(len(grid.shape), -1)).reshape(grid.shape)
        return lambda points: f(*np.broadcast_arrays(*(points[name] for name in grid.names)))

    def stored(self, F):
        return F.to_dense() if self.is_dense else lambda points: F.at(**points)

    def exactly(self, step, operands):
        """The values of the exact operation on the values of some `operands`."""
        if any(values is None for values in operands):
            return None
        if self.is_dense:
            return step.on_arrays(*operands)
        return lambda points: step.at_points(points, *operands)

    def as_operand(self, F, kind):
        """What stands for F, as stored and as exact, in a step of this `kind`."""
        origin = self.origins[id(F)]
        if kind == Kind.HANDS_ON or (kind == Kind.FORMULA and origin.is_formula):
            return origin.exact
        return Exact(self.stored(F), None if kind == Kind.FORGETS else origin.exact.on_stored)

    # Taking a step.

    def draw_step(self):
        """A random step that applies to F, and that has a reference on its grid."""
        makers = [maker for maker, weight in STEPS.items() for _ in range(weight)]
        while True:
            step = pick(self.rng, makers)(self)
            if step is not None and (self.is_dense or step.at_points or step.closed_form):
                return step

    def take(self, step):
        """Make the call, assert its contract, and go on from its result if that is a collection.

        Returns the `Outcome`, or None for a number, which has no report.
        """
        self.log(step.text)
        terms = step.terms(*map(self.largest, step.operands))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ptt.AccuracyWarning)
            result = step.call(*step.operands)
            is_collection = isinstance(result, ptt.PatchCollection)
            is_zero = is_collection and not len(result)  # A formula is computed only here.
        if not is_collection:
            exact = self.exactly(step, list(map(self.stored, step.operands)))
            assert_within(["largest"], result, exact, 0, step.rounding * terms)
            assert not caught
            return None
        self.marks = self.marks if self.is_dense else step.move_marks(self.marks)
        if step.closed_form:
            exact, *errors = self.compare_with_closed_form(step, result)
        else:
            exact, *errors = self.compare(step, result, terms)
        is_formula = step.kind == Kind.FORMULA
        self.origins[id(result)] = Origin(result, exact, is_formula, self.has_first_report(step))
        if not is_zero:  # Nothing can be learnt from further steps on a function that is zero.
            self.F = result
        messages = [str(warning.message) for warning in caught]
        return Outcome(step.text, result.rtol, result.report, *errors, messages)

    def reader(self, step, result):
        """The points at which to compare the `result`, and a function that reads values there."""
        if self.is_dense:
            return None, lambda values: values
        points = sample_points(self.rng, result.grid, self.marks)
        if step.line_sums:
            # The tolerance is relative to the largest value, so that one is among the few.
            moduli = abs(result.at(**points))
            few = [moduli.argmax(), *self.rng.integers(len(moduli), size=COSTLY_POINTS)]
            points = {name: column[few] for name, column in points.items()}
        return points, lambda values: None if values is None else np.array(values(points))

    def has_first_report(self, step):
        """Whether the step hands on the report of `interpolate`."""
        return step.kind == Kind.HANDS_ON and self.origins[id(step.operands[0])].is_interpolant

    def bounds(self, result):
        if not self.is_dense:
            return ["largest"]
        return list(BOUNDS) if result.pointwise else ["Frobenius"]

    def compare(self, step, result, terms):
        """Assert the contract. Returns the `Exact` operation, and the two true errors."""
        pairs = [self.as_operand(operand, step.kind) for operand in step.operands]
        exact = Exact(*(self.exactly(step, values) for values in zip(*pairs, strict=True)))
        points, read = self.reader(step, result)
        values, on_stored, on_exact = map(read, (self.stored(result), *exact))
        inherited = None if on_stored is None or on_exact is None else on_stored - on_exact
        if step.line_sums and not self.is_dense:  # The quadrature serves only for the errors.
            on_stored, exact = np.array(step.line_sums(points)), Exact(None, None)

        promised = on_stored
        if step.kind == Kind.HANDS_ON:
            promised = read(self.exactly(step, list(map(self.stored, step.operands))))
        rtol = step.rtol(result) if callable(step.rtol) else step.rtol
        if rtol is None:
            rtol = max(operand.rtol for operand in step.operands)
        pointwise = step.pointwise
        if pointwise is None:
            pointwise = any(operand.pointwise for operand in step.operands)
        assert result.pointwise == pointwise
        bounds = self.bounds(result)
        assert_within(bounds, values, promised, rtol, step.rounding * terms)

        if on_stored is None:
            return exact, None, None
        # The reference has the rounding of doubles, whatever the call itself may have.
        floor = ROUNDING * max(terms, abs(on_stored).max())
        if self.has_first_report(step):
            bounds = [name for name in bounds if name != "Frobenius"]
        errors = (values - on_stored, inherited)
        return exact, *(None if e is None else as_rtol(bounds, e, on_stored, floor) for e in errors)

    def compare_with_closed_form(self, step, result):
        """As `compare`, for a call that stands for the function between the grid points.

        Only its whole error is known, of which `report.inherited_error` speaks. That of a
        derivative is relative to the largest value, and its `report.error` covers it too.
        """
        values = self.values_of_function(step.closed_form, result.grid)
        _, read = self.reader(step, result)
        exact = read(values)
        errors, floor = read(self.stored(result)) - exact, ROUNDING * abs(exact).max()
        if step.kind == Kind.DERIVATIVE:
            whole = as_rtol(["largest"], errors, exact, floor)
            return Exact(values, None), whole, whole
        whole = as_rtol(self.bounds(result), errors, exact, floor)
        return Exact(None, None), None, max(whole - result.report.error, 0.0)


def outcomes(seed, folder, *, is_huge, log=print):
    """Run the chain of a `seed` on a small or a huge grid, and yield each `Outcome`."""
    rng = np.random.default_rng([seed, 1 + is_huge])
    chain = Chain(rng, (huge_grid if is_huge else small_grid)(rng), folder, log)
    for _ in range(STEPS_IN_A_CHAIN):
        if outcome := chain.take(chain.draw_step()):
            yield outcome
