"""torch and jax. Each is skipped if it is not installed."""

import pickle

import autoray as ar
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import frobenius_error, ladder_first, random_collection

import patchtt as ptt

GRID = ptt.Grid({"x": range(4), "y": range(4)})


@pytest.fixture(params=["torch", "jax"])
def backend(request):
    library = pytest.importorskip(request.param)
    if request.param == "jax":
        library.config.update("jax_enable_x64", True)
    return request.param


def operands(dtype):
    return [
        random_collection(GRID, np.random.default_rng(seed), dtype, rtol=1e-4, splits=2)
        for seed in (4, 7)
    ]


def values(result):
    result = result.to_dense() if hasattr(result, "grid") or hasattr(result, "L") else result
    return ar.to_numpy(result.resolve_conj() if hasattr(result, "resolve_conj") else result)


def line_like(F):
    line = ptt.interpolate(lambda t: np.exp(3 * t), ptt.Grid({"t": (0, 1)}, bits=5), rtol=1e-6)
    return line.astype(F.dtype).to(F.backend)


def matrices_like(F):
    def matrix(t):
        return np.array([[2 + t, t * t], [np.sin(t), 3 - t]])

    matrices = ptt.interpolate(matrix, ptt.Grid({"t": (0, 1)}, bits=14), outputs=("a", "b"))
    return matrices.compress(rtol=1e-5).astype(F.dtype).to(F.backend)


OPERATIONS = {
    "at": lambda F, G: F.at([0, 3, 2], [[1], [3]]),
    "sum": lambda F, G: F.sum() + F.overlap(G) + F.integrate(),
    "partial sum": lambda F, G: F.sum("x"),
    "linear": lambda F, G: 2 * F - G.conj() / 3 + 1,
    "compress": lambda F, G: F.compress(max_bond=1, order=["y"]).merge(),
    "from_dense": lambda F, G: ptt.from_dense(F.to_dense(), GRID, max_bond=2, rtol=1e-5),
    "relayout": lambda F, G: F.relayout("serial").isel(x=1),
    "to_mpo": lambda F, G: F.to_mpo("x", "y"),
    "round trip": lambda F, G: ptt.PatchCollection(F, GRID) + G.to_mps(),
    "product": lambda F, G: F * G,
    "sketch": lambda F, G: ptt.contract(F, G.rename(x="z"), over="y", method="sketch"),
    "dense": lambda F, G: ptt.contract(F, G.rename(x="z"), over="y", method="dense"),
    "ladder": ladder_first()(lambda F, G: F @ G.rename(x="z")),
    "shifts": lambda F, G: F.roll(x=1).reflect("y").modulate(x=2),
    "ufuncs": lambda F, G: np.maximum(abs(F) + 2**G.real, 0.5).astype(F.dtype),
    "weights": lambda F, G: F.relabel(x=ptt.Nodes([0, 1, 3, 4])).integrate("x") * G.trace(),
    "substitute": lambda F, G: F.H.substitute(lambda x, y: (x - y, x), boundary="antiperiodic"),
    "slices": lambda F, G: F.flip("x").shift(y=1).isel(x=slice(1, None)),
    "running sums": lambda F, G: F.cumsum("x").cumulative_integrate("y") + F.real.max(),
    "convolve": lambda F, G: ptt.convolve(F, G, boundary="zero"),
    "derivative": lambda F, G: line_like(F).resample(t=7).differentiate("t"),
    "zipup": lambda F, G: ptt.multiply(F, G, method="zipup"),
    "arrays": lambda F, G: ptt.elementwise(
        lambda u, v: u[:, :2] * v[:, None, 0], F, G, inputs="y", outputs="n"
    ),
    "inv": lambda F, G: ptt.inv(matrices_like(F), "a", "b").adjoint("a", "b").trace("a", "b"),
    "one matrix": lambda F, G: ptt.inv(matrices_like(F).isel(t=3), "a", "b"),
    "elementwise": lambda F, G: ptt.elementwise(lambda a, b: ar.do("exp", a) * b, F, G),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_operations_stay_on_the_backend(backend, dtype, name):
    F, G = operands(dtype)
    result = OPERATIONS[name](F.to(backend), G.to(backend))
    if isinstance(result, ptt.PatchCollection):
        assert (result.backend, result.dtype) == (backend, dtype)
        arrays = [core for cores in result.get_params() for core in cores]
    else:
        arrays = getattr(result, "arrays", [result])
    kinds = {(ar.infer_backend(array), ar.get_dtype_name(array)) for array in arrays}
    assert kinds == {(backend, np.dtype(dtype).name)}
    assert frobenius_error(values(result), values(OPERATIONS[name](F, G))) < 3e-4


def test_complex_parts_and_types(backend):
    F = operands(complex)[0]
    moved = F.to(backend)
    assert frobenius_error(values(moved.imag), F.to_dense().imag) < 1e-4
    assert ar.get_dtype_name(moved.astype("complex64").norm()) == "float32"
    assert float((moved / moved.norm()).norm()) == pytest.approx(1)
    np.testing.assert_array_equal(moved.conj().to("numpy").to_dense(), F.conj().to_dense())
    third = moved / ar.do("asarray", np.array(3), like=backend)
    assert frobenius_error(values(third), F.to_dense() / 3) < 1e-15
    mask = ptt.elementwise(lambda v: v.real > 0.1, moved, rtol=1e-9)
    assert frobenius_error(values(mask), F.to_dense().real > 0.1) < 1e-9
    with pytest.raises(ValueError, match="backends"):
        moved + F


def test_transforms_stay_on_the_backend(backend):
    F = operands(np.float32)[0]
    result = ptt.fft(F.to(backend).modulate(x=1), "x")
    assert (result.backend, result.dtype) == (backend, np.complex64)
    assert frobenius_error(values(result), np.roll(np.fft.fft(F.to_dense(), axis=0), 1, 0)) < 2e-4


@pytest.mark.parametrize("bubble", [ptt.physics.matsubara_bubble, ptt.physics.retarded_bubble])
def test_bubbles_stay_on_the_backend(backend, bubble):
    G = ptt.from_dense(np.exp(1j * np.arange(4.0)), ptt.Grid({"w": (-1, 1)}, bits=2), rtol=1e-3)
    result = bubble(G.astype(np.complex64).to(backend), beta=2)
    assert (result.backend, result.dtype) == (backend, np.complex64)
    assert frobenius_error(values(result), values(bubble(G, beta=2))) < 2e-3


def test_other_processes_and_checkpoints_are_refused_and_files_hold_numpy(backend, tmp_path):
    F = operands(float)[0].to(backend)
    for options in ({"executor": 2}, {"checkpoint": tmp_path}):
        with pytest.raises(ValueError, match=f"{backend} arrays"):
            ptt.multiply(F, F, **options)
    F.save(tmp_path / "F.h5")
    np.testing.assert_array_equal(ptt.load(tmp_path / "F.h5").to_dense(), F.to("numpy").to_dense())


def test_cross_interpolation_builds_its_cores_on_the_backend(backend):
    F = ptt.interpolate(lambda x: 2 + np.sin(9 * x), ptt.Grid({"x": range(3**11)}, layout="serial"))
    kinds = set()

    def fn(v):
        kinds.add(ar.infer_backend(v))
        return v * v

    result = ptt.elementwise(fn, F.to(backend))
    assert kinds == {result.backend} == {backend}
    assert frobenius_error(values(result), F.to_dense() ** 2) <= 1e-8


def gradient(function, params, backend):
    if backend == "jax":
        return pytest.importorskip("jax").grad(function)(params)
    params = ar.tree_map(lambda core: core.clone().requires_grad_(), params)
    function(params).backward()
    return ar.tree_map(lambda core: core * 0 if core.grad is None else core.grad, params)


SCALARS = {
    "sum": lambda F, G: F.sum(),
    "norm": lambda F, G: F.norm(),
    "overlap": lambda F, G: F.overlap(G),
    "values": lambda F, G: (F([0, 3, 2], [1, 3, 0]) ** 2).sum(),
}


@pytest.mark.parametrize("name", SCALARS)
def test_gradients_match_finite_differences(backend, name):
    F, G = operands(float)
    params, skeleton = qtn.pack(F.to(backend))
    other = G.to(backend)
    slopes = gradient(lambda p: SCALARS[name](qtn.unpack(p, skeleton), other), params, backend)

    rng = np.random.default_rng(0)
    flat, tree = ar.tree_flatten(F.get_params(), get_ref=True)
    direction = [rng.normal(size=core.shape) for core in flat]

    def along(t):
        moved = [core + t * step for core, step in zip(flat, direction, strict=True)]
        return SCALARS[name](qtn.unpack(ar.tree_unflatten(moved, tree), skeleton), G)

    pairs = zip(ar.tree_flatten(slopes), direction, strict=True)
    slope = sum((values(gradient) * step).sum() for gradient, step in pairs)
    assert slope == pytest.approx((along(1e-6) - along(-1e-6)) / 2e-6, rel=1e-6)


def test_pack_and_unpack_with_numpy():
    F = operands(complex)[0]
    params, skeleton = qtn.pack(F)
    G = qtn.unpack([[2 * cores[0], *cores[1:]] for cores in params], skeleton)
    np.testing.assert_allclose(G.to_dense(), 2 * F.to_dense())
    moved = [[core.copy() for core in cores] for cores in params]
    H = qtn.unpack(moved, skeleton)
    moved[0][0] *= 2
    np.testing.assert_array_equal(H.to_dense(), F.to_dense())
    with pytest.raises(ValueError, match="shapes"):
        qtn.unpack(params[1:], skeleton)


def test_jax_does_not_drop_precision_silently():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        operands(float)[0].to("jax")


def test_a_peak_survives_on_the_backend(backend):
    dtype = np.float32 if backend == "jax" else np.float64
    grid = ptt.Grid({"x": (0, 1)}, bits=40)
    F = (
        ptt.interpolate(lambda x: 1 + x + np.exp(-x / 1e-11), grid, rtol=1e-3)
        .astype(dtype)
        .to(backend)
    )
    for result, peak in [(F + F, 4), (F * F, 4), (F**3, 8)]:
        assert (result.backend, result.dtype) == (backend, dtype)
        assert float(result(0)) == pytest.approx(peak, rel=5e-3)


def test_jax_compiles_nothing_for_arrays_with_values(jax, caplog):
    F, G = (operand.to("jax") for operand in operands(float))
    with jax.log_compiles():
        result = pickle.loads(pickle.dumps((F * G + 1).roll(x=1) / (G**3 + 9)))
        assert isinstance(result(1, 2), jax.Array)
        assert isinstance(result.sum(), jax.Array)
    assert not [message for message in caplog.messages if "ompil" in message]


def test_values_under_jit_and_vmap(jax):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=4)
    F = ptt.interpolate(lambda x, y: (x < 0.5) / (1 + x + y * y), grid, max_bond=2, rtol=1e-2)
    x, y = np.random.default_rng(0).random((2, 5))
    on_jax = F.to("jax")
    np.testing.assert_allclose(jax.jit(on_jax)(x, y[:, None]), F(x, y[:, None]))
    np.testing.assert_allclose(jax.vmap(lambda x: on_jax(y=y, x=x))(x), F(x[:, None], y))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(on_jax.at))(np.arange(9), np.arange(9)), F.at(range(9), range(9))
    )
    assert jax.jit(lambda c: (c * on_jax).sum() + on_jax(0.1, 0.2))(2.0) == pytest.approx(
        2 * F.sum() + F(0.1, 0.2)
    )

    params, skeleton = qtn.pack(on_jax)
    loss = jax.value_and_grad(lambda p, x, y: qtn.unpack(p, skeleton)(x, y).sum())
    value, slopes = jax.jit(loss)(params, x, y)
    # The values are linear in the first core of each patch.
    linear = sum((cores[0] * slope[0]).sum() for cores, slope in zip(params, slopes, strict=True))
    assert (value, linear) == pytest.approx((F(x, y).sum(),) * 2)


def test_a_huge_grid_under_jit(jax):
    F = ptt.interpolate(np.sin, ptt.Grid({"x": (0, 1)}, bits=80)).to("jax")
    assert jax.jit(F)(0.3) == pytest.approx(np.sin(0.3))


def test_solves_stay_on_the_backend(backend):
    grid = ptt.Grid({"x": (1, 2)}, bits=4)
    x = ptt.coordinate(grid, "x").to(backend)
    ones = ptt.solve(ptt.operators.diagonal(x), x)
    assert ones.backend == backend
    np.testing.assert_allclose(ar.to_numpy(ones.to_dense()), 1)
