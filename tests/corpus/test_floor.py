"""Guards against rounding errors that spoil a result in silence.

Where terms cancel, the report must show the error and a warning must say so. An exact cancellation
must not warn. `@` must warn where it could be taken for the matrix product.
"""

import numpy as np
import pytest
import quimb.tensor as qtn
from corpus.checks import frobenius_error

import patchtt as ptt


def sine(bits, pointwise, rtol=1e-8):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    return ptt.interpolate(lambda x: np.sin(2 * np.pi * x), grid, rtol=rtol).compress(
        pointwise=pointwise
    )


@pytest.mark.slow
@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize(("bits", "rtol"), [(26, 1e-8), (32, 1e-13)])
def test_a_difference_with_no_digit_left(bits, rtol, pointwise):
    F = sine(bits, pointwise, rtol)
    result = F.roll(x=1) + F.roll(x=-1) - 2 * F
    assert result.report.error > 0.1
    assert (2 * result).report == result.report


@pytest.mark.parametrize("pointwise", [False, True])
def test_a_difference_with_a_few_digits_left(pointwise):
    F, x = sine(32, pointwise, 1e-13), np.arange(64) / 64
    result = F.roll(x=-1) - F
    values = result(x)
    error = frobenius_error(values, 2 * np.pi / 2**32 * np.cos(2 * np.pi * x))
    assert error <= result.report.error < 0.01


@pytest.mark.parametrize("pointwise", [False, True])
def test_exact_cancellation_needs_no_warning(pointwise):
    F = sine(30, pointwise)
    for zero in (F - F, 3 * F - 3 * F, F.imag, (F * (1 + 0j)).imag):
        assert len(zero) == 0
    assert (F - F).report.error == 0


@pytest.mark.parametrize("pointwise", [False, True])
def test_a_partial_sum_that_cancels(pointwise):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=20)
    wave = ptt.interpolate(lambda x, y: np.sin(2 * np.pi * x) * np.exp(y), grid, rtol=1e-14)
    assert wave.integrate("x", pointwise=pointwise).norm() < 1e-12
    result = (wave + 1e-11).integrate("x", pointwise=pointwise)
    assert 1e-6 < result.report.error < 0.1


@pytest.mark.parametrize("pointwise", [False, True])
def test_the_report_of_a_single_precision_image(pointwise):
    x = np.linspace(0, 1, 256)
    noise = np.random.default_rng(0).random((256, 256))
    image = (np.sin(9 * np.outer(x, x)) + 0.1 * noise).astype(np.float32)
    F = ptt.from_dense(image, pointwise=pointwise)
    error = frobenius_error(F.to_dense().astype(float), image)
    assert error <= F.report.error < 1e-4


@pytest.mark.parametrize("pointwise", [False, True])
def test_a_flat_background_under_a_peak(pointwise):
    flat = qtn.MPS_product_state([np.full(2, 0.5**0.5)] * 100)
    F = ptt.from_quimb(qtn.MPS_computational_state("0" * 100) + flat)
    F = F.compress(rtol=1e-8, pointwise=pointwise)
    result = ptt.elementwise(lambda u: 2 * u, F)
    assert (result.overlap(flat), result.at(0)) == pytest.approx((2, 2), rel=1e-8)
    assert result.norm() == pytest.approx(2 * F.norm(), rel=1e-8)


def test_a_function_of_random_states():
    u, v = (ptt.from_quimb(qtn.MPS_rand_state(100, 6, seed=seed)) for seed in (0, 1))
    result, exact = ptt.elementwise(np.multiply, u, v, rtol=1e-4), u * v
    assert len(result) == 1 and result.report.evaluations < 10**7
    assert (result - exact / 2).norm() == pytest.approx(exact.norm() / 2, rel=2e-4)
    assert result.overlap(exact) == pytest.approx(exact.norm() ** 2, rel=1e-4)


def test_matmul_warns_where_it_is_not_the_matrix_product():
    H = qtn.MPO_product_operator([np.array([[1.0, 2], [3, 4]]), np.eye(2), np.eye(2)])
    state = qtn.MPS_rand_state(3, 2, dtype=complex, seed=0)
    A, psi, vector = ptt.from_quimb(H), ptt.from_quimb(state), state.to_dense()[:, 0]
    for operand in (psi, state):
        with pytest.warns(ptt.AccuracyWarning, match="apply"):
            A @ operand
        assert A.expectation(operand) == pytest.approx(vector.conj() @ H.to_dense() @ vector)
    with pytest.warns(ptt.AccuracyWarning, match="expectation"):
        psi.conj() @ A @ psi


@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("bits", [30, 40, 50])
def test_a_stencil_with_no_digit_left(bits, pointwise):
    grid = ptt.Grid(dict.fromkeys("yx", (0, 1)), bits=bits)
    identity = ptt.from_quimb(qtn.MPO_identity(bits), grid)
    stencil = identity.roll(x=1) + identity.roll(x=-1) - 2 * identity
    wave = (identity.sum("y", pointwise=pointwise).modulate(x=1)).real
    with pytest.warns(ptt.AccuracyWarning, match="no digit"):
        assert ptt.contract(stencil, wave, over="x").report.error > 0.1


@pytest.mark.slow
def test_a_product_without_a_tolerance_stops_at_its_rounding_errors():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=14)
    F, G = (
        ptt.interpolate(lambda x, y, k=k: 1 / (1.3 + np.sin(5 * x * y + 3 * x + k)), grid)
        for k in (0, 1)
    )
    product, points = ptt.multiply(F, G, rtol=0), np.random.default_rng(0).random((2, 2000))
    assert product.max_bond() < 250
    assert abs(product(*points) - F(*points) * G(*points)).max() < 2e-13 * F.max() * G.max()
