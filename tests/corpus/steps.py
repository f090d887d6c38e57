"""The steps of the random chains: public calls, each with its counterpart in numpy.

An entry of `STEPS` takes a `Chain`, draws the arguments of one call on the chain's collection `F`,
and returns a `Step`. It returns None if the call does not apply to `F`.
"""

import enum
import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.integrate
from corpus.operands import GRADIENTS, LAYOUTS, RandomFunction, is_small, pick

import patchtt as ptt
from patchtt.operators import identity, laplacian

# The manual puts the rounding noise at "some 1e-15" of the terms of a value, and 1e-6 in single
# precision. These bound its largest value on a whole grid, after a sweep over up to 60 sites.
ROUNDING = 1e-13
SINGLE_ROUNDING = 1e-5
POINTS_OF_A_LINE = 2048  # A quadrature has these, and as many that crowd towards the marks.


class Kind(enum.Enum):
    """What the report of a call speaks of."""

    #: The call on its operands.
    OPERATION = enum.auto()
    #: All element-wise steps since the leaves.
    FORMULA = enum.auto()
    #: The step before, since the call hands on its operand's report.
    HANDS_ON = enum.auto()
    #: The call on an array, which has no error that it could inherit.
    FORGETS = enum.auto()
    #: The derivative of the function that its operand samples.
    DERIVATIVE = enum.auto()


class Step(NamedTuple):
    """A call, and how to compute its result from the operands as they are stored."""

    text: str
    operands: tuple
    #: Takes the operands.
    call: Callable
    #: Takes the operands as dense arrays.
    on_arrays: Callable | None = None
    #: Takes some points of the result, and each operand as a function of points. It gives the exact
    #: values there. None keeps the step off huge grids.
    at_points: Callable | None = None
    #: Takes the largest modulus of each operand, and gives the size of the terms of a value.
    terms: Callable = lambda *largest: max(largest)
    #: 0 for an exact call, and a function of the result for one that reports its own error. By
    #: default it is the loosest tolerance of the operands.
    rtol: float | Callable | None = None
    #: Whether all three bounds apply. By default they do if an operand is pointwise.
    pointwise: bool | None = None
    rounding: float = ROUNDING
    #: Takes the marks of the operands, and gives those of the result.
    move_marks: Callable = dict
    #: If each value is a sum along a line, `at_points` is only a quadrature. This then gives the
    #: exact values for the operands as stored, at a few points.
    line_sums: Callable | None = None
    #: Takes the place of both references. It is the result as a function of its positions.
    closed_form: Callable | None = None
    kind: Kind = Kind.OPERATION


def pointwise_step(text, fn, *operands, call=None, **options):
    """A step whose value at a point is `fn` of the operands' values there.

    Without a `call` of its own, it is `fn` of the collections, and so a formula.
    """

    def at_points(points, *functions):
        return fn(*(f(points) for f in functions))

    options.setdefault("kind", Kind.OPERATION if call else Kind.FORMULA)
    return Step(text, operands, call or fn, fn, at_points, **options)


def step_on_unit(chain, text, fn, terms=1.0):
    """The formula `fn` of F, once that is scaled to a largest modulus of 1."""
    size = chain.largest(chain.F)
    return pointwise_step(text, lambda F: fn(F / size), chain.F, terms=lambda _: terms)


def is_real(F):
    return F.dtype.kind == "f"


def is_power_of_two(length):
    return length.bit_count() == 1


def has_room_for_curves(F):
    """Whether a kink or a ridge on a level set of F is cheap. On a huge plane it takes minutes."""
    return F.ndim == 1 or is_small(F.grid)


# Arithmetic and element-wise functions.


def sum_or_difference(chain):
    fn = pick(chain.rng, [operator.add, operator.sub])
    return pointwise_step(fn.__name__, fn, chain.F, chain.new_operand(), terms=operator.add)


def product(chain):
    if chain.rng.random() >= 0.7:
        return pointwise_step("F conj(F)", lambda F: F * F.conj(), chain.F, terms=np.square)
    G = chain.new_operand()
    return pointwise_step("multiply", operator.mul, chain.F, G, terms=operator.mul)


def quotient(chain):
    G = chain.new_operand()
    size = chain.largest(G)
    return pointwise_step(
        "divide", lambda F, G: F / (G / size + 2), chain.F, G, terms=lambda largest, _: largest
    )


def function_of_two(chain):
    if not (is_real(chain.F) and has_room_for_curves(chain.F)):
        return None
    G = chain.new_operand()
    fn = pick(chain.rng, [np.maximum, np.minimum, np.hypot])
    a, b = chain.largest(chain.F), chain.largest(G)
    return pointwise_step(
        fn.__name__, lambda F, G: fn(F / a, G.real / b), chain.F, G, terms=lambda *_: 1.0
    )


#: These take an operand whose largest modulus is about 1.
FUNCTIONS = {
    "F**2": lambda F: F**2,
    "F**3": lambda F: F**3,
    "F + 0.5": lambda F: F + 0.5,
    "exp(F)": np.exp,
    "exp(8 F)": lambda F: np.exp(8 * F),
    "sin(3 F)": lambda F: np.sin(3 * F),
    "((1 + 2j) F).real": lambda F: ((1 + 2j) * F).real,
    "((1 + 2j) F).imag": lambda F: ((1 + 2j) * F).imag,
}


def function_of_one(chain):
    text = pick(chain.rng, list(FUNCTIONS))
    return step_on_unit(chain, text, FUNCTIONS[text])


def modulus(chain):
    return pointwise_step("abs", abs, chain.F) if has_room_for_curves(chain.F) else None


def function_with_a_singularity(chain):
    fn = pick(chain.rng, [np.log, np.sqrt, np.reciprocal])
    return step_on_unit(chain, f"{fn.__name__}(F + 2)", lambda F: fn(F + 2), terms=3.0)


def window_on_the_values(chain):
    if not has_room_for_curves(chain.F):
        return None
    F, size, width = chain.F, chain.largest(chain.F), 10 ** chain.rng.uniform(-2, -0.5)
    level = F.at(*chain.rng.integers(F.shape))

    def window(values):
        return 1 / (1 + abs((values - level) / (size * width)) ** 2)

    return pointwise_step(
        f"elementwise, a window of width {width:.2g}",
        window,
        F,
        call=lambda F: ptt.elementwise(window, F),
        terms=lambda _: 1 / width,
    )


def modulate(chain):
    F, (axis, name, length) = chain.F, chain.variable()
    cycles = chain.rng.uniform(-3, 3)

    def phases(positions):
        return np.exp(2j * np.pi * cycles * (positions / length))

    return Step(
        f"modulate({name}={cycles:.3g})",
        (F,),
        lambda F: F.modulate(**{name: cycles}),
        lambda f: f * phases(np.indices(f.shape)[axis]),
        lambda points, f: f(points) * phases(points[name]),
        kind=Kind.HANDS_ON,
        rtol=0,
    )


# Other forms of the same function.


def new_form(text, F, call, **options):
    return pointwise_step(text, np.positive, F, call=call, **options)


def compress(chain):
    rtol = pick(chain.rng, [1e-4, 1e-6, 1e-8])
    cap = pick(chain.rng, ["auto", None, max(8, chain.F.max_bond() * 2 // 3)])
    text = f"compress(rtol={rtol}, max_bond={cap})"
    return new_form(text, chain.F, lambda F: F.compress(rtol=rtol, max_bond=cap), rtol=rtol)


def merge(chain):
    return new_form("merge", chain.F, lambda F: F.merge())


def relayout(chain):
    # On a huge grid, the serial layout has very large bonds.
    layout = pick(chain.rng, LAYOUTS if is_small(chain.F.grid) else ["fused", "interleaved"])
    return new_form(f"relayout({layout})", chain.F, lambda F: F.relayout(layout))


def truncate(chain):
    cap = max(1, chain.F.max_bond() // 2)
    return Step(
        f"truncate({cap})",
        (chain.F,),
        lambda F: F.truncate(cap, pointwise=False),
        np.positive,
        rtol=lambda result: result.report.error,
        pointwise=False,
    )


def through_single_precision(chain):
    size = chain.largest(chain.F)

    def call(F):
        return (F / size).astype(np.float32 if is_real(F) else np.complex64).astype(F.dtype)

    options = {"rtol": 0, "rounding": SINGLE_ROUNDING, "kind": Kind.HANDS_ON}
    return Step("astype", (chain.F,), call, lambda f: f / size, terms=lambda _: 1.0, **options)


def through_an_array(chain):
    def call(F):
        return ptt.from_dense(F.to_dense(), F.grid, rtol=F.rtol, pointwise=F.pointwise)

    return Step("from_dense", (chain.F,), call, np.positive, kind=Kind.FORGETS)


def through_a_file(chain):
    def call(F):
        F.save(chain.folder / "F.h5")
        loaded = ptt.load(chain.folder / "F.h5")
        assert (loaded.grid, loaded.rtol, loaded.pointwise) == (F.grid, F.rtol, F.pointwise)
        return loaded

    return new_form("save and load", chain.F, call, rtol=0, rounding=0, kind=Kind.HANDS_ON)


def transpose(chain):
    references = np.transpose, lambda points, f: f(points)
    call = ptt.PatchCollection.transpose
    return Step("transpose", (chain.F,), call, *references, rtol=0, kind=Kind.HANDS_ON)


# Calls that move values from one position to another.


def moving_step(text, F, name, call, source, target, wraps=True, **options):
    """The result at position m of `name` is F at `source(m)`, and F at m goes to `target(m)`.

    Beyond its ends F is periodic if `wraps`, and otherwise zero.
    """
    axis = F.grid.names.index(name)
    length = F.shape[axis]

    def is_kept(positions):
        return wraps | ((positions >= 0) & (positions < length))

    def on_arrays(f):
        positions = source(np.arange(length))
        moved = np.moveaxis(f, axis, -1)[..., positions % length] * is_kept(positions)
        return np.moveaxis(moved, -1, axis)

    def at_points(points, f):
        positions = source(points[name])
        return f(points | {name: positions % length}) * is_kept(positions)

    def move_marks(marks):
        return marks | {name: target(np.append(marks[name], [0, length - 1])) % length}

    return Step(text, (F,), call, on_arrays, at_points, move_marks=move_marks, **options)


def roll_or_shift(chain):
    _, name, length = chain.variable()
    method = pick(chain.rng, ["roll", "shift"])
    steps = pick(chain.rng, [1, -1, int(chain.rng.integers(-(length // 2), length // 2))])
    call = operator.methodcaller(method, **{name: steps})
    maps = (lambda m: m - steps), (lambda m: m + steps)
    text = f"{method}({name}={steps})"
    kind = Kind.HANDS_ON if method == "roll" else Kind.OPERATION
    return moving_step(text, chain.F, name, call, *maps, wraps=method == "roll", rtol=0, kind=kind)


def flip_or_reflect(chain):
    _, name, _ = chain.variable()
    method, offset = pick(chain.rng, [("flip", -1), ("reflect", 0)])

    def mirror(m):
        return offset - m

    call = operator.methodcaller(method, name)
    text = f"{method}({name})"
    return moving_step(text, chain.F, name, call, mirror, mirror, rtol=0, kind=Kind.HANDS_ON)


def substitute(chain):
    axis, name, length = chain.variable()
    factor, boundary = pick(chain.rng, [1, -1, 2, 3]), pick(chain.rng, ["zero", "wrap"])
    offset = int(chain.rng.integers(length // 2)) + (length // 2 if factor < 0 else 0)

    def source(m):
        return factor * m + offset

    def target(m):
        images = m[:, None] + length * np.arange(abs(factor) + 1)
        return ((images - offset) // factor).ravel()

    def call(F):
        return F.substitute(
            lambda *p: (*p[:axis], source(p[axis]), *p[axis + 1 :]), boundary=boundary
        )

    text = f"substitute({name} -> {factor} {name} + {offset}, {boundary})"
    return moving_step(text, chain.F, name, call, source, target, wraps=boundary == "wrap")


def shear(chain):
    if chain.F.ndim != 2:
        return None

    def call(F):
        return F.substitute(lambda a, b: (a + b, b), boundary="wrap")

    def on_arrays(f):
        a, b = np.indices(f.shape)
        return f[(a + b) % len(f), b]

    return Step("substitute(a, b -> a + b, b)", (chain.F,), call, on_arrays)


def take_a_slice(chain):
    F, (axis, name, length) = chain.F, chain.variable()
    if length % 4:
        return None
    start = int(chain.rng.integers(length // 2))
    part = pick(chain.rng, [slice(start, start + length // 2), slice(start % 2, None, 2)])
    kept = range(length)[part]
    return Step(
        f"isel({name}={part})",
        (F,),
        lambda F: F.isel(**{name: part}).relabel(**{name: range(len(kept))}),
        lambda f: f.take(kept, axis),
        lambda points, f: f(points | {name: kept.start + kept.step * points[name]}),
        rtol=0,
        move_marks=lambda marks: marks | {name: (marks[name] - kept.start) // kept.step},
    )


def fix_a_variable(chain):
    F, (axis, name, length) = chain.F, chain.variable()
    if F.ndim == 1:
        return None
    fixed = {name: int(chain.rng.integers(length))}
    return Step(
        f"isel({fixed})",
        (F,),
        lambda F: F.isel(**fixed),
        lambda f: f.take(fixed[name], axis),
        lambda points, f: f(points | fixed),
        rtol=0,
    )


def coarsen(chain):
    F, (axis, name, length) = chain.F, chain.variable()
    if length < 32 or not is_power_of_two(length):
        return None

    def call(F):
        coarse = F.relabel(**{name: (0, 1)}).resample(**{name: length.bit_length() - 2})
        return coarse.relabel(**{name: range(length // 2)})

    return Step(
        f"resample({name})",
        (F,),
        call,
        lambda f: f.take(range(0, length, 2), axis),
        lambda points, f: f(points | {name: 2 * points[name]}),
        move_marks=lambda marks: marks | {name: marks[name] // 2},
    )


# Calls on the function between the grid points. They start from a new one, which is smooth.


def refine(chain):
    grid, (axis, name, length) = chain.F.grid, chain.variable()
    if not is_power_of_two(length) or length > 2**59 or 2**15 < math.prod(grid.shape) <= 2**17:
        return None
    f = RandomFunction(chain.rng, grid, list(GRADIENTS))

    def call(F):
        fine = F.relabel(**{name: (0, 1)}).resample(**{name: length.bit_length()})
        return fine.relabel(**{name: range(2 * length)})

    return Step(
        f"resample({name}), finer",
        (chain.interpolate(f, grid),),
        call,
        closed_form=f.refined(axis),
        move_marks=lambda marks: marks | {name: 2 * marks[name]},
    )


def differentiate(chain):
    grid, (axis, name, _) = chain.F.grid, chain.variable()
    f = RandomFunction(chain.rng, grid, list(GRADIENTS))
    return Step(
        f"differentiate({name})",
        (chain.interpolate(f, grid),),
        lambda F: F.differentiate(name),
        closed_form=functools.partial(f.derivative, axis),
        kind=Kind.DERIVATIVE,
    )


# Sums along a variable. On a huge grid, the reference sums exact slices of the operands.


def lines_through(F, name, points):
    """For each point, the slice of F that runs through it along the variable `name`."""
    others = [other for other in F.grid.names if other != name]
    count = len(next(iter(points.values())))
    # A slice in a tail warns that it has lost digits, but it is exact for F as stored.
    with warnings.catch_warnings(action="ignore", category=ptt.AccuracyWarning):
        return [F.isel(**{other: int(points[other][k]) for other in others}) for k in range(count)]


def quadrature(chain, name, weight=1, *, is_running=False):
    """`at_points` for the sum along `name` of the operands' product, by the trapezoidal rule.

    A running sum ends at the point itself.
    """
    if chain.is_dense:
        return None
    length, marks = chain.F.shape[chain.F.grid.names.index(name)], chain.marks[name]

    def line_sum(point, functions):
        rng, last = np.random.default_rng(0), point[name] if is_running else length - 1
        distances = rng.uniform(-1, 1, POINTS_OF_A_LINE) * length ** rng.random(POINTS_OF_A_LINE)
        near = rng.choice([0, last, *marks], POINTS_OF_A_LINE) + distances.astype(np.int64)
        anywhere = rng.integers(last + 1, size=POINTS_OF_A_LINE)
        nodes = np.unique(np.clip([0, last, *near, *anywhere], 0, last))
        gaps = np.diff([-1, *nodes, last + 1])
        values = math.prod(f(point | {name: nodes}) for f in functions)
        return weight * values @ (gaps[:-1] + gaps[1:]) / 2

    def at_points(points, *functions):
        rows = zip(*points.values(), strict=True)
        return [line_sum(dict(zip(points, row, strict=True)), functions) for row in rows]

    return at_points


def partial_sum(chain):
    F, (axis, name, length) = chain.F, chain.variable()
    if F.ndim == 1:
        return None
    method, weight = pick(chain.rng, [("sum", 1), ("integrate", 1), ("mean", 1 / length)])
    return Step(
        f"{method}({name})",
        (F,),
        operator.methodcaller(method, name),
        lambda f: weight * f.sum(axis),
        quadrature(chain, name, weight),
        terms=lambda largest: weight * length * largest,
        line_sums=lambda points: [weight * line.sum() for line in lines_through(F, name, points)],
    )


def contract(chain):
    F, (axis, name, length) = chain.F, chain.variable()
    if F.ndim == 1:
        return None
    G = chain.new_operand()

    def line_sums(points):
        lines = zip(lines_through(F, name, points), lines_through(G, name, points), strict=True)
        return [a.overlap(b.conj()) for a, b in lines]

    return Step(
        f"contract(over={name})",
        (F, G),
        lambda F, G: ptt.contract(F, G, over=name),
        lambda f, g: (f * g).sum(axis),
        quadrature(chain, name),
        terms=lambda a, b: length * a * b,
        line_sums=line_sums,
    )


def matrix_product(chain):
    F = chain.F
    if F.ndim != 2 or F.shape[0] > 256:
        return None
    row = F.grid.names[0]
    column = next(name for name in "xyz" if name not in F.grid.names)
    return Step(
        "F @ G.T",
        (F, chain.new_operand()),
        lambda F, G: F @ G.rename(**{row: column}),
        lambda f, g: f @ g.T,
        terms=lambda a, b: F.shape[1] * a * b,
    )


def cumulative_sum(chain):
    F, (axis, name, length) = chain.F, chain.variable()

    def line_sums(points):
        # A shift moves the values after the point off the grid.
        lines = zip(lines_through(F, name, points), points[name], strict=True)
        with warnings.catch_warnings(action="ignore", category=ptt.AccuracyWarning):
            return [line.shift(**{name: length - 1 - int(m)}).sum() for line, m in lines]

    return Step(
        f"cumsum({name})",
        (F,),
        lambda F: F.cumsum(name),
        lambda f: f.cumsum(axis),
        quadrature(chain, name, is_running=True),
        terms=lambda largest: length * largest,
        line_sums=line_sums,
    )


def cumulative_integral(chain):
    axis, name, length = chain.variable()
    return Step(
        f"cumulative_integrate({name})",
        (chain.F,),
        lambda F: F.cumulative_integrate(name),
        lambda f: scipy.integrate.cumulative_trapezoid(f, axis=axis, initial=0),
        terms=lambda largest: length * largest,
    )


def convolve(chain):
    axis, name, length = chain.variable()
    boundary = pick(chain.rng, ["zero", "wrap"])

    def on_arrays(f, g):
        period = length if boundary == "wrap" else 2 * length
        spectrum = np.fft.fft(f, period, axis) * np.fft.fft(g, period, axis)
        return np.fft.ifft(spectrum, axis=axis).take(range(length), axis)

    return Step(
        f"convolve({name}, {boundary})",
        (chain.F, chain.new_operand()),
        lambda F, G: ptt.convolve(F, G, name, boundary=boundary),
        on_arrays,
        terms=lambda a, b: length * a * b,
    )


def fourier_transform(chain):
    F = chain.F
    axes = [k for k, n in enumerate(F.shape) if is_power_of_two(n) and chain.rng.random() < 0.8]
    if not axes:
        return None
    names, count = [F.grid.names[k] for k in axes], math.prod(F.shape[k] for k in axes)
    transforms = [(ptt.fft, np.fft.fftn, count), (ptt.ifft, np.fft.ifftn, 1)]
    transform, counterpart, gain = pick(chain.rng, transforms)
    return Step(
        f"{transform.__name__}({names})",
        (F,),
        lambda F: transform(F, *names),
        lambda f: counterpart(f, axes=axes),
        terms=lambda largest: gain * largest,
    )


def apply_a_stencil(chain):
    """On a huge grid the Laplacian alone would leave mere noise, so there it is always screened."""
    F = chain.F
    screening = pick(chain.rng, [0, 1]) if chain.is_dense else 1

    def at_points(points, f):
        total = (screening + 2 * F.ndim) * f(points)
        for name, length in zip(F.grid.names, F.shape, strict=True):
            for moved in (points[name] - 1, points[name] + 1):
                total -= f(points | {name: moved % length}) * (moved % length == moved)
        return total

    def on_arrays(f):
        points = dict(zip(F.grid.names, np.indices(f.shape), strict=True))
        return at_points(points, lambda points: f[tuple(points.values())])

    def call(F):
        stencil = -laplacian(F.grid)
        return (identity(F.grid) + stencil if screening else stencil).apply(F)

    text = f"({screening} - laplacian).apply(F)"
    return Step(text, (F,), call, on_arrays, at_points, terms=lambda a: (1 + 4 * F.ndim) * a)


def solve(chain):
    """The screened Poisson equation, which the sine transform makes diagonal."""
    if math.prod(chain.F.shape) > 2**12:
        return None

    def on_arrays(f):
        energies = [4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2 for n in f.shape]
        return scipy.fft.idstn(scipy.fft.dstn(f, 1) / (1 + sum(np.ix_(*energies))), 1)

    def call(F):
        return ptt.solve(identity(F.grid) - laplacian(F.grid), F)

    return Step("solve(1 - laplacian, F)", (chain.F,), call, on_arrays)


# Calls that give a number. The chain goes on from the same collection.


def total(chain):
    size = math.prod(chain.F.shape)
    call, on_arrays = pick(
        chain.rng, [(ptt.PatchCollection.sum, np.sum), (ptt.PatchCollection.norm, np.linalg.norm)]
    )
    return Step(call.__name__, (chain.F,), call, on_arrays, terms=lambda a: size * a, rtol=0)


def overlap(chain):
    size = math.prod(chain.F.shape)
    return Step(
        "overlap",
        (chain.F, chain.new_operand()),
        lambda F, G: F.overlap(G),
        lambda f, g: np.vdot(g, f),
        terms=lambda a, b: size * a * b,
        rtol=0,
    )


def extreme(chain):
    if not is_real(chain.F):
        return None
    calls = {
        "max": (np.max, np.max),
        "min": (np.min, np.min),
        "argmax": (lambda F: F.at(**F.argmax()), np.max),
        "argmin": (lambda F: F.at(**F.argmin()), np.min),
    }
    text = pick(chain.rng, list(calls))
    return Step(text, (chain.F,), *calls[text], rtol=0)


#: How often each step is drawn.
STEPS = {
    sum_or_difference: 3,
    product: 4,
    quotient: 1,
    function_of_two: 2,
    function_of_one: 3,
    modulus: 1,
    function_with_a_singularity: 1,
    window_on_the_values: 1,
    modulate: 1,
    compress: 2,
    merge: 1,
    relayout: 1,
    truncate: 1,
    through_single_precision: 1,
    through_an_array: 1,
    through_a_file: 3,
    transpose: 1,
    roll_or_shift: 2,
    flip_or_reflect: 1,
    substitute: 2,
    shear: 2,
    take_a_slice: 1,
    fix_a_variable: 1,
    coarsen: 1,
    refine: 1,
    differentiate: 1,
    partial_sum: 2,
    contract: 2,
    matrix_product: 3,
    cumulative_sum: 1,
    cumulative_integral: 1,
    convolve: 2,
    fourier_transform: 3,
    apply_a_stencil: 1,
    solve: 1,
    total: 1,
    overlap: 1,
    extreme: 1,
}
