"""Functions as people write them."""

import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import max_error, sample

import patchtt as ptt

AXES = {"x": (-1, 1)}
GRID = ptt.Grid(AXES, bits=18)


def in_place(x):
    x *= 3
    return np.sin(x)


BUFFER = np.empty(2**16)


@pytest.mark.parametrize(
    ("f", "clean"),
    [
        (lambda x: 3, lambda x: 3 + 0 * x),
        (lambda x: 2j, lambda x: 2j + 0 * x),
        (lambda x: list(np.sin(x)), np.sin),
        (lambda x: np.sin(x)[:, None], np.sin),
        (lambda x: x > 0.3, lambda x: (x > 0.3) * 1.0),
        (lambda x: np.floor(4 * x).astype(int), lambda x: np.floor(4 * x)),
        (lambda x: np.array([Fraction(v) for v in x]), lambda x: x),
        (in_place, lambda x: np.sin(3 * x)),
        (lambda x: np.sin(x, out=BUFFER[: len(x)]), np.sin),
        (lambda x: np.emath.sqrt(x - 0.5), lambda x: np.sqrt(x - 0.5 + 0j)),
        (lambda x: np.emath.sqrt(x + 0.9999), lambda x: np.sqrt(x + 0.9999 + 0j)),
    ],
)
def test_loose_array_functions(f, clean):
    F, exact = ptt.interpolate(f, GRID), sample(clean, AXES, 18)
    assert F.dtype == exact.dtype
    assert max_error(F.to_dense(), exact) <= 1e-8


@pytest.mark.parametrize(
    ("f", "clean"),
    [
        (math.sin, np.sin),
        (lambda x: 0 if x < 0 else x, lambda x: np.maximum(x, 0)),
        (lambda x: np.linalg.det(np.array([[x, 1], [1, x]])), lambda x: x * x - 1),
        (lambda x: np.linalg.norm([x, x]), lambda x: abs(x) * 2**0.5),
    ],
)
def test_scalar_functions_warn_once(f, clean):
    with pytest.warns(UserWarning, match="point by point") as caught:
        F = ptt.interpolate(f, GRID)
    assert [warning.filename for warning in caught] == [__file__]
    assert max_error(F.to_dense(), sample(clean, AXES, 18)) <= 1e-8


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (lambda x: np.where(x == 0, np.nan, x), ValueError, r"NaN at x=0\.0"),
        (lambda x: np.where(x == 0.5, np.inf, 1j), ValueError, r"infinite .* at x=0\.5"),
        (lambda x: np.ma.masked_equal(x, 0.25), ValueError, r"NaN at x=0\.25"),
        (lambda x: x[:-1], ValueError, "one value per point.*shape"),
        (lambda x: np.stack([x, x]), ValueError, r"one value per point.*shape \(2, "),
        (lambda x: [x, 1], ValueError, "one value per point"),
        (lambda x: None, TypeError, "must return numbers, got None"),
        (lambda x: x.astype(str), TypeError, "must return numbers"),
        (lambda x, y: x, TypeError, "missing 1 required positional argument"),
        (np.ones(3), TypeError, "f must be a function"),
    ],
)
def test_bad_functions(f, error, message):
    with pytest.raises(error, match=message):
        ptt.interpolate(f, ptt.Grid(AXES, bits=8))


@pytest.mark.parametrize(
    "kind", [ValueError, TypeError, KeyError, KeyboardInterrupt, StopIteration]
)
@pytest.mark.parametrize("healthy_calls", [0, 1, 25])
def test_exceptions_arrive_intact(kind, healthy_calls):
    mine, calls = kind("mine"), []

    def f(x):
        calls.append(1)
        if len(calls) > healthy_calls:
            raise mine
        return np.sin(x)

    with pytest.raises(kind) as caught:
        ptt.interpolate(f, GRID)
    assert caught.value is mine


def test_an_exception_that_does_not_recur_is_not_swallowed():
    errors = [ValueError("once")]

    def f(x):
        if errors:
            raise errors.pop()
        return x

    with pytest.raises(ValueError, match="once"):
        ptt.interpolate(f, GRID)


def test_an_exception_from_a_scalar_function_is_its_own():
    with pytest.raises(ValueError, match=r"math domain error|expected a positive"):
        ptt.interpolate(math.log, GRID)


@pytest.mark.parametrize("f", [np.cumsum, lambda x: x - x.mean(), lambda x: x / x.max()])
@pytest.mark.parametrize("bits", [6, 30])
def test_functions_that_mix_points_are_refused(f, bits):
    with pytest.raises(ptt.ConvergenceError, match="mixes the points"):
        ptt.interpolate(f, ptt.Grid({"x": (1, 2)}, bits=bits))


@pytest.mark.parametrize("bits", [10, 30])
def test_single_precision(bits):
    def f(x):
        return np.sin(x).astype(np.float32)

    grid = ptt.Grid(AXES, bits=bits)
    with pytest.raises(ptt.ConvergenceError, match="float32 precision"):
        ptt.interpolate(f, grid, rtol=1e-10)
    assert ptt.interpolate(f, grid, rtol=1e-5).max_bond() == 2


def test_evaluations_count_the_points_received():
    received = []

    def f(x):
        received.append(len(x))
        return np.sin(900 * x * x)

    assert ptt.interpolate(f, GRID, max_bond=8).report.evaluations == sum(received)
