"""Formulas on torch and jax, with gradients. Either may be missing."""

import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.special
from helpers import max_error

import patchtt as ptt
from patchtt._formula.history import USUAL_LIMITS

GRID = ptt.Grid({"x": (-1, 1)}, bits=7)
E = ptt.interpolate(lambda x: 3 * np.sin(2 * x + 0.01), GRID)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def formula(E, beta):
    """It overflows, has a branch that is NaN where it is not chosen, and goes through complex."""
    entropy = np.where(E > 0, np.sqrt(E) * np.log(E), 0)
    return 1 / (np.exp(beta * E) + 1) + entropy + (1 / (E + 1j)).imag * (abs(E) < 2)


def derivatives(e, beta):
    """Those of the sum of the formula by a common factor of the values e, and by beta."""
    slope = -scipy.special.expit(beta * e) * scipy.special.expit(-beta * e)
    entropy = np.where(e > 0, (np.log(abs(e)) / 2 + 1) / np.sqrt(abs(e)), 0)
    by_e = beta * slope + entropy + (-1 / (e + 1j) ** 2).imag * (abs(e) < 2)
    return (by_e * e).sum(), (slope * e).sum()


@pytest.mark.parametrize("backend", ["torch", "jax"])
def test_a_formula_stays_on_its_backend(backend, request):
    request.getfixturevalue(backend)
    result = formula(E.to(backend), 500)
    assert result.backend == (E.to(backend) > 0).backend == backend
    assert max_error(np.asarray(result), formula(E, 500).to_dense()) < 2e-8
    assert np.count_nonzero(E.to(backend) > 0) == np.count_nonzero(E.to_dense() > 0)


def test_torch_differentiates_a_formula(torch):
    F, beta = E.to("torch"), torch.tensor(300.0, dtype=torch.float64, requires_grad=True)
    first = F.get_params()[0][0].requires_grad_()
    result = formula(F, beta)
    with torch.no_grad():
        result.sum()  # This look must not cost it the gradient.
    result.sum().backward()
    found = float((first.grad * first.detach()).sum()), float(beta.grad)
    assert found == pytest.approx(derivatives(E.to_dense(), 300), rel=1e-6)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_jax_differentiates_a_formula(jax, is_compiled):
    params, skeleton = qtn.pack(E.to("jax"))
    gradient = jax.grad(lambda p, beta: formula(qtn.unpack(p, skeleton), beta).sum(), (0, 1))
    by_params, by_beta = (jax.jit(gradient) if is_compiled else gradient)(params, 300.0)
    found = (by_params[0][0] * params[0][0]).sum(), by_beta
    assert found == pytest.approx(derivatives(E.to_dense(), 300), rel=1e-6)


def test_a_difference_that_cancels_keeps_its_gradient(jax):
    F = E.to("jax")

    def total(shift):
        return (np.exp(F + shift) - np.exp(F + 1e-15)).sum()

    assert jax.grad(total)(0.0) == pytest.approx(np.exp(E.to_dense()).sum(), rel=1e-6)


def test_a_long_formula_with_a_jump_under_jit(jax):
    def loop(F, beta):
        total = F * beta
        for _ in range(USUAL_LIMITS.steps // 4 + 1):
            total = np.where(total > 5, 0, total) * 1.01 + 0.01
        return total.sum()

    F = ptt.interpolate(np.sin, ptt.Grid({"x": (-1, 1)}, bits=3))
    compiled = jax.jit(lambda beta: loop(F.to("jax"), beta))
    assert compiled(2.0) == pytest.approx(loop(F.to_dense(), 2.0))


def test_a_step_keeps_the_values_that_its_operands_had(torch):
    F = E.to("torch")
    before = F * F + F
    F.get_params()[0][0].data *= 2
    e = E.to_dense()
    assert max_error(np.asarray(before + F), e * e + 3 * e) < 1e-8


def test_gradients_accumulate_over_two_formulas_of_one_leaf(torch):
    F = E.to("torch")
    first = F.get_params()[0][0].requires_grad_()
    for _ in range(2):
        (F * F).sum().backward()
    assert float((first.grad * first.detach()).sum()) == pytest.approx(4 * (E * E).sum())


def test_no_grad_cuts_the_gradient_of_a_formula(torch):
    F = E.to("torch")
    first = F.get_params()[0][0].requires_grad_()
    square = F * F
    with torch.no_grad():
        constant = square + 0
    (square - constant).sum().backward()
    slope = float((first.grad * first.detach()).sum())
    assert slope == pytest.approx(2 * (E.to_dense() ** 2).sum())


def test_the_cores_of_a_result_can_become_parameters(torch):
    result = np.cos(E.to("torch"))
    first = result.get_params()[0][0].requires_grad_()
    (2 * result).sum().backward()
    slope = float((first.grad * first.detach()).sum())
    assert slope == pytest.approx(2 * np.cos(E.to_dense()).sum())
