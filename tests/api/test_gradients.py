"""Gradients are exact, or come with a warning. Each backend is skipped if it is not installed."""

import autoray as ar
import numpy as np
import pytest
import quimb.tensor as qtn

import patchtt as ptt


@pytest.fixture(params=["torch", pytest.param("jax", marks=pytest.mark.slow)])
def backend(request):
    library = pytest.importorskip(request.param)
    if request.param == "jax":
        library.config.update("jax_enable_x64", True)
    return request.param


def slopes(loss, F):
    params, skeleton = qtn.pack(F)
    if F.backend == "jax":
        found = pytest.importorskip("jax").grad(lambda p: loss(qtn.unpack(p, skeleton)))(params)
    else:
        params = ar.tree_map(lambda core: core.clone().requires_grad_(), params)
        loss(qtn.unpack(params, skeleton)).backward()
        found = ar.tree_map(lambda core: core * 0 if core.grad is None else core.grad, params)
    return np.concatenate([ar.to_numpy(core).ravel() for core in ar.tree_flatten(found)])


def operands(backend, bits, **options):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=bits)
    functions = lambda x, y: 1 / (1 + x + y * y) + np.sin(7 * x * y), lambda x, y: np.cos(x - 3 * y)
    return [ptt.interpolate(f, grid, rtol=1e-6, **options).to(backend) for f in functions]


def total(F, G):
    return F.sum()


EQUAL_LOSSES = {
    "partial sum": (lambda F, G: F.sum("x").sum(), total),
    "roll": (lambda F, G: F.roll(x=1).reflect("y").sum(), total),
    "sum": (lambda F, G: (F + F - G + 1).sum() / 2, total),
    "difference": (lambda F, G: (F - F).sum() + F.sum(), total),
    "real": (lambda F, G: (1j * F).imag.sum(), total),
    "layout": (lambda F, G: (G + F.relayout("interleaved")).merge().sum(), total),
    "to_mps": (lambda F, G: F.to_mps(rtol=1e-6) @ G.to_mps(), lambda F, G: F.overlap(G)),
    "product": (lambda F, G: (F * G).sum(), lambda F, G: F.overlap(G)),
    "matrix product": (
        lambda F, G: (F @ G.rename(x="z")).sum(),
        lambda F, G: F.sum("x").overlap(G.sum("x")),
    ),
    "elementwise": (
        lambda F, G: ptt.elementwise(lambda u: u * u, F).sum(),
        lambda F, G: F.norm() ** 2,
    ),
    "substitute": (
        lambda F, G: F.substitute(lambda x, y: (y - x, y), boundary="wrap").sum(),
        total,
    ),
    "cumsum": (lambda F, G: F.flip().cumsum("x").isel(x=-1).sum(), total),
    "convolve": (lambda F, G: ptt.convolve(F, G).sum(), lambda F, G: F.sum() * G.sum()),
    "ufunc": (lambda F, G: np.absolute(F + 2).sum(), total),
    "fft": (lambda F, G: ptt.fft(F).at(0, 0).real, total),
    "normalize": (lambda F, G: F.normalize().sum(), lambda F, G: F.sum() / F.norm()),
    "log_norm": (lambda F, G: F.log_norm(), lambda F, G: ar.do("log", F.norm())),
}


@pytest.mark.parametrize("name", EQUAL_LOSSES)
def test_exact_gradients(backend, name):
    F, G = operands(backend, 8) if backend == "torch" else operands(backend, 2)
    found, exact = (slopes(lambda F, loss=loss: loss(F, G), F) for loss in EQUAL_LOSSES[name])
    assert np.linalg.norm(found - exact) <= 1e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", ["partial sum", "roll", "sum", "product", "fft"])
def test_exact_gradients_of_patches(name):
    pytest.importorskip("torch")
    F, G = operands("torch", 4, max_bond=3)
    found, exact = (slopes(lambda F, loss=loss: loss(F, G), F) for loss in EQUAL_LOSSES[name])
    assert len(F) > 4 and np.linalg.norm(found - exact) <= 1e-6 * np.linalg.norm(exact)


def test_an_energy(backend):
    H = qtn.MPO_ham_heis(8 if backend == "torch" else 3)
    psi = ptt.from_quimb(qtn.MPS_rand_state(H.L, 4, seed=0)).to(backend)
    A = ptt.from_quimb(H).to(backend)
    exact = slopes(lambda psi: psi.to_dense() @ A.to_dense() @ psi.to_dense(), psi)
    for loss in (lambda psi: A.apply(psi).overlap(psi), A.expectation):
        np.testing.assert_allclose(slopes(loss, psi), exact, atol=1e-12)


@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("call", ["compress", "product", "elementwise"])
def test_a_truncated_gradient_warns_and_follows_what_it_can(call, pointwise):
    torch = pytest.importorskip("torch")
    F, G = operands("torch", 12)
    factor = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ptt.AccuracyWarning, match="approximate.*overlap"):
        result = {
            "compress": lambda: (factor * F).compress(rtol=1e-5, pointwise=pointwise),
            "product": lambda: ptt.multiply(factor * F, G**0, max_bond=15, pointwise=pointwise),
            "elementwise": lambda: ptt.elementwise(lambda u: factor * u, F, pointwise=pointwise),
        }[call]()
    assert result.sum().item() == pytest.approx(1.5 * F.sum().item(), rel=1e-5)
    result.sum().backward()
    assert factor.grad.item() == pytest.approx(F.sum().item(), rel=1e-4)
    with torch.no_grad():
        assert (factor * F + F).max_bond() <= F.max_bond()


def test_a_norm_of_zero_has_a_finite_gradient(backend):
    F, _ = operands(backend, 2)
    zero = F.copy()
    zero.set_params([[0 * cores[0], *cores[1:]] for cores in F.get_params()])
    assert np.isfinite(slopes(lambda F: F.norm(), zero)).all()


def test_jax_can_compile_a_loss():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    F, G = operands("jax", 2)
    params, skeleton = qtn.pack(F)

    def loss(params):
        F = qtn.unpack(params, skeleton)
        return (F * G + 2 * F).sum("x").sum() + F.norm()

    assert jax.jit(loss)(params) == pytest.approx(F.overlap(G) + 2 * F.sum() + F.norm())


def test_a_tracked_exponent():
    torch = pytest.importorskip("torch")
    G, power = (
        operands("torch", 4)[0] + 2,
        torch.tensor(2.0, dtype=torch.float64, requires_grad=True),
    )
    (G**power).sum().backward()
    assert power.grad.item() == pytest.approx((G.to_dense() ** 2 * G.to_dense().log()).sum().item())


def test_a_distance_near_convergence():
    pytest.importorskip("torch")
    F, G = operands("torch", 5)
    target = ptt.add(F, 1e-9 * G, rtol=1e-14)
    exact = slopes(lambda F: (F.to_dense() - target.to_dense()).norm(), F)
    found = slopes(lambda F: (F - target).norm(), F)
    assert np.linalg.norm(found - exact) <= 1e-4 * np.linalg.norm(exact)


def small_matrices(backend, bits):
    def matrix(x):
        return np.array([[2 + x, x * x], [np.sin(x), 3 - x]])

    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    return ptt.interpolate(matrix, grid, outputs=("a", "b")).to(backend)


def test_the_gradient_of_a_small_inverse(backend):
    def by_patches(F):
        return ptt.inv(F, "a", "b").isel(a=0, b=1).sum()

    def by_arrays(F):
        return ar.do("linalg.inv", F.to_dense())[:, 0, 1].sum()

    F = small_matrices(backend, 2)
    np.testing.assert_allclose(slopes(by_patches, F), slopes(by_arrays, F), atol=1e-9)


def test_a_truncated_gradient_of_a_function_of_matrices():
    torch = pytest.importorskip("torch")
    F = small_matrices("torch", 30)
    factor = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ptt.AccuracyWarning, match="approximate"):
        rows = ptt.elementwise(lambda m: factor * m[:, :, 0], F, inputs=("a", "b"), outputs="a")
    rows.isel(a=1).mean().backward()
    assert factor.grad.item() == pytest.approx(1 - np.cos(1), rel=1e-6)
