"""The arguments of `evolve`, what it shows and keeps on the way, and how it fails."""

import re

import numpy as np
import pytest
from helpers import assert_identical

import patchtt as ptt
from patchtt.operators import derivative, identity, laplacian

LINE = ptt.Grid({"x": (0, 1)}, bits=4)
FINE = ptt.Grid({"x": (0, 1)}, bits=30)


@pytest.fixture(scope="module")
def u0():
    return ptt.interpolate(lambda x: 1 - x * x / 2, LINE)


def times_in(error):
    """The time reached, and that of the partial result."""
    return [float(time) for time in re.findall(r"t = ([\d.e-]*\d)", str(error))]


def test_states_come_in_the_order_of_their_times(u0):
    times, seen = [0.2, 0, 0.1, 0.2], {}
    states = ptt.evolve(-identity(LINE), u0, times, callback=seen.__setitem__, rtol=1e-3)
    assert list(seen) == sorted(seen)
    assert {0.1, 0.2} <= set(seen)
    for time, u in [*zip(times, states, strict=True), *seen.items()]:
        assert np.allclose(u.to_dense(), np.exp(-time) * u0.to_dense(), rtol=1e-3)
    assert ptt.evolve(None, u0, []) == []
    assert np.allclose(ptt.evolve(None, u0, 1.0).to_dense(), u0.to_dense())


def test_the_result_has_the_precision_of_the_operands(u0):
    u = ptt.evolve(None, u0.astype(np.float32), 0.1, f=lambda t, u: 1j * u, rtol=1e-3)
    assert u.dtype == np.complex64
    assert np.allclose(u.to_dense(), np.exp(0.1j) * u0.to_dense(), rtol=1e-3)


def test_the_progress_bar(u0, capsys):
    ptt.evolve(-identity(LINE), u0, 0.25, rtol=1e-2, progbar=True)
    assert re.search(
        r"t = 0.25 of 0.25 .* step 0\.\d+, 1 patches, \d+ entries", capsys.readouterr().err
    )


def test_the_error_of_the_initial_state_is_inherited():
    rough = ptt.interpolate(lambda x: 1 / (1 + 9 * x * x), FINE, rtol=1e-2)
    with pytest.warns(ptt.AccuracyWarning, match="u0"):
        u = ptt.evolve(None, rough, 1.0, rtol=1e-8)
    assert u.report.inherited_error >= rough.report.error > 1e-4


def test_a_killed_run_resumes_from_its_last_step(u0, tmp_path):
    def run(callback, **options):
        return ptt.evolve(A, u0, [0.05, 0.3], callback=callback, rtol=1e-3, **options)

    def kill(time, u):
        if time > 0.1:
            raise KeyboardInterrupt

    A, whole, rest = 0.1 * laplacian(LINE), [], []
    expected = run(lambda t, u: whole.append(t))
    with pytest.raises(KeyboardInterrupt):
        run(kill, checkpoint=tmp_path)
    resumed = run(lambda t, u: rest.append(t), checkpoint=tmp_path)
    assert rest == [time for time in whole if time > 0.1]
    for results in (resumed, run(kill, checkpoint=tmp_path)):
        for result, state in zip(results, expected, strict=True):
            assert_identical(result, state)
    with pytest.raises(ValueError, match="checkpoint"):
        run(None, f=lambda t, u: u, checkpoint=tmp_path)


@pytest.mark.slow
def test_patches_follow_a_front():
    def front(x, t):
        return np.tanh((x - 0.3 - t) / 0.02) + np.sin(2 * np.pi * x)

    grid = ptt.Grid({"x": (0, 1)}, bits=8)
    u0 = ptt.interpolate(lambda x: front(x, 0), grid, max_bond=4)

    def f(t, u):
        return ptt.interpolate(
            lambda x: -50 / np.cosh((x - 0.3 - t) / 0.02) ** 2, grid, rtol=u.rtol
        )

    u = ptt.evolve(None, u0, 0.1, f=f, rtol=1e-2, max_bond=4)
    assert abs(u.to_dense() - front(np.arange(256) / 256, 0.1)).max() < 2e-2
    assert len(u) > 1
    assert u.max_bond() <= 4


@pytest.mark.slow
def test_a_blow_up(u0):
    with pytest.raises(ptt.ConvergenceError, match="blows up") as caught:
        ptt.evolve(None, u0, 2.0, f=lambda t, u: u * u, rtol=1e-2)
    reached, good = times_in(caught.value)
    assert 0.9 < good <= reached < 1.01
    assert not caught.value.partial.report.converged
    assert abs(caught.value.partial(0) * (1 - good) - 1) < 0.2


@pytest.mark.slow
def test_a_stiff_f_collapses_the_step(u0):
    with pytest.raises(ptt.ConvergenceError, match="collapsed"):
        ptt.evolve(None, u0, 1.0, f=lambda t, u: 1e9 * (1 - u), rtol=1e-2)


@pytest.mark.slow
def test_errors_that_grow_beyond_control(u0, monkeypatch):
    """Any departure from the solution exp(-t) u0 grows as exp(30 t)."""
    monkeypatch.setattr("patchtt._evolve.passes._LEAST_TOLERANCE", 1e-3)  # This saves passes.
    with pytest.raises(ptt.ConvergenceError, match="chaotic or unstable") as caught:
        ptt.evolve(None, u0, 2.0, f=lambda t, u: 30 * u - 31 * np.exp(-t) * u0, rtol=1e-2)
    reached, good = times_in(caught.value)
    assert 0.2 < good < reached < 1
    assert abs(caught.value.partial(0) * np.exp(good) - 1) < 0.1


def test_a_size_limit():
    u0 = ptt.interpolate(np.exp, FINE)
    ripple = ptt.interpolate(lambda x: np.sin(30 * x * x), FINE)
    with pytest.raises(ptt.ConvergenceError, match="max_params") as caught:
        ptt.evolve(None, u0, 1.0, f=lambda t, u: (t > 0.05) * ripple, rtol=1e-2, max_params=200)
    assert max(times_in(caught.value)) <= 0.05
    assert np.isclose(caught.value.partial(0.5), np.exp(0.5))


@pytest.mark.parametrize(
    "A",
    [
        lambda: -laplacian(FINE),
        lambda: ptt.interpolate(lambda x: -1 - x, FINE) * laplacian(FINE),
        lambda: derivative(FINE, "x", scheme="backward"),
    ],
)
def test_diffusion_backwards_in_time_is_refused(A):
    with pytest.raises(ValueError, match="ill-posed"):
        ptt.evolve(A(), ptt.interpolate(np.sin, FINE), 0.1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"times": -1}, ValueError, "not negative"),
        ({"times": [1, np.nan]}, ValueError, "finite"),
        ({"rtol": 0}, ValueError, "positive"),
        ({"times": 1j}, TypeError, "imaginary time"),
        ({"u0": np.ones(16)}, TypeError, "u0 must be"),
        ({"A": np.eye(16)}, TypeError, "A must be"),
        ({"A": laplacian(FINE)}, ValueError, "x"),
        ({"A": laplacian(ptt.Grid({"y": (0, 1)}, bits=5))}, ValueError, "do not match"),
        ({"f": 3}, TypeError, "f must be a function"),
        ({"f": lambda t, u: u.to_dense()}, TypeError, "f must return"),
        ({"f": lambda t, u: u.rename(x="y")}, ValueError, "f returned"),
        ({"f": lambda t, u: np.nan}, ValueError, "finite"),
        ({"A": None, "boundary_values": {"x": (0, 1)}}, ValueError, "boundary_values"),
    ],
)
def test_bad_arguments(u0, changes, error, message):
    with pytest.raises(error, match=message):
        ptt.evolve(**{"A": laplacian(LINE), "u0": u0, "times": 0.1} | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pulse, gain",
    [
        (lambda t: -1.0 if 4.6 < t < 4.7 else 1.0, 9.8),
        (lambda t: t / 10 + np.exp(-(((t - 4.6) / 0.02) ** 2)) / 0.02, 5 + np.pi**0.5),
    ],
)
def test_a_short_pulse_is_not_stepped_over(pulse, gain):
    one = ptt.from_dense(np.ones(4), ptt.Grid({"n": range(4)}))
    u = ptt.evolve(None, one, 10, f=lambda t, u: pulse(t), rtol=1e-4)
    assert u(0) == pytest.approx(1 + gain, rel=1e-4)


@pytest.mark.parametrize("f", [lambda a, t, u: a * t * (1 - t), lambda a, t, u: 1 + a * u])
def test_a_checkpoint_tells_apart_what_agrees_at_the_start(f, tmp_path):
    zero = ptt.from_dense(np.zeros(4), ptt.Grid({"n": range(4)}))
    ptt.evolve(None, zero, 1, f=lambda t, u: f(1, t, u), rtol=1e-2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="checkpoint"):
        ptt.evolve(None, zero, 1, f=lambda t, u: f(2, t, u), rtol=1e-2, checkpoint=tmp_path)


def test_one_field_that_diffuses_backwards_is_refused():
    fields, ring = ptt.Grid({"field": range(2)}), ptt.Grid({"x": (0, 1)}, bits=20)
    A = ptt.from_dense(np.array([0.1, -0.01]), fields) * laplacian(ring, boundary="wrap")
    with pytest.raises(ValueError, match="ill-posed"):
        ptt.evolve(A, ptt.coordinate(fields, "field") + ptt.coordinate(ring, "x"), 0.1)
