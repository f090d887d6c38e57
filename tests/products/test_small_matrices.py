"""Functions of small matrices at each point of the other variables, against dense numpy."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import random_collection

import patchtt as ptt
from patchtt._util.routes import force_route

AB = ("a", "b")
LAYOUTS = {
    "first": ["a", "b", "c", ("x", "y")],
    "last": [("x", "y"), "c", "b", "a"],
    "between": ["x", "a", "y", "c", "b"],
    "fused": "fused",
}
AXES = {"x": (0, 1), "a": range(4), "y": range(6), "b": range(4), "c": range(3)}


def grid_of(names, layout="fused", bits=3):
    layout = LAYOUTS[layout]
    if not isinstance(layout, str):
        groups = ([n for n in np.atleast_1d(group).tolist() if n in names] for group in layout)
        layout = [tuple(group) for group in groups if group]
    return ptt.Grid({name: AXES[name] for name in names}, bits=bits, layout=layout)


def patched(names, layout, seed=0, dtype=float):
    """Random patches, which are split on any of the variables and leave holes."""
    rng = np.random.default_rng(seed)
    return random_collection(grid_of(names, layout), rng, dtype, rtol=1e-10, bond=8)


def dense(F, names):
    return F.transpose(*names).to_dense()


def assert_close(found, exact, rtol=1e-9):
    assert found.shape == exact.shape
    assert abs(np.asarray(found) - exact).max() <= rtol * abs(exact).max()


def chain(k):
    """A Hamiltonian of three orbitals, with the axes (point, row, column)."""
    hop = np.array([[-1, 0.1, 0], [0, -0.7, 0.1j], [0, 0.2, -0.5]]) * np.exp(1j * k)[:, None, None]
    return np.diag([0.2, -0.3, 0.5]) + hop + hop.conj().mT


def on_ring(f, bits, **options):
    grid = ptt.Grid({"k": (-np.pi, np.pi)}, bits=bits)
    return ptt.interpolate(f, grid, outputs=AB, **options)


def some_momenta(bits, count=2000):
    positions = np.random.default_rng(0).integers(2**bits, size=count)
    return np.pi * (positions / 2 ** (bits - 1) - 1)


def matrices_at(F, *points):
    rows, columns = np.indices(F.shape[-2:])
    return F(*(p[:, None, None] for p in points), rows, columns)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_inputs_anywhere_on_the_chain(layout):
    F = patched("xayb", layout, dtype=complex)
    matrices = dense(F, "xyab")
    determinant = ptt.elementwise(np.linalg.det, F, inputs=AB)
    assert determinant.grid.names == ("x", "y")
    assert_close(determinant.to_dense(), np.linalg.det(matrices))

    bands = ptt.elementwise(np.linalg.eigvalsh, F, inputs=("b", "a"), outputs="n")
    assert (bands.grid.names, bands.dtype) == (("x", "y", "n"), float)
    assert_close(bands.to_dense(), np.linalg.eigvalsh(matrices.mT))

    exponential = ptt.elementwise(scipy.linalg.expm, F, inputs=AB, outputs=("b", "a"))
    assert exponential.grid == F.grid
    assert_close(dense(exponential, "xyba"), scipy.linalg.expm(matrices))


@pytest.mark.parametrize("layouts", [("first", "last"), ("fused", "between")], ids="-".join)
def test_each_operand_gets_the_inputs_that_it_has(layouts):
    A, B = patched("xayb", layouts[0], 1), patched("cby", layouts[1], 2, complex)
    scale, constant = patched("x", "fused", 3), patched("ac", "fused", 4)

    def affine(a, b, s, c):
        assert (a.shape[1:], b.shape[1:], s.shape[1:], c.shape[1:]) == ((4, 4), (4, 3), (), (4, 3))
        return s[:, None, None] * (a @ b) + c

    result = ptt.elementwise(affine, A, B, scale, constant, inputs=[*"abc"], outputs=[*"ac"])
    product = np.einsum("x,xyab,ybc->xyac", scale.to_dense(), dense(A, "xyab"), dense(B, "ybc"))
    assert result.grid.names == ("x", "a", "y", "c")
    assert_close(dense(result, "xyac"), product + constant.to_dense())


def test_outputs_alone_lie_as_those_of_interpolate_and_share_their_calls():
    grid, calls = ptt.Grid({"x": (0, 1)}, bits=10), []

    def waves(x):
        calls.append(len(x))
        return np.exp(1j * x[:, None, None] * np.arange(6).reshape(2, 3))

    F = ptt.elementwise(waves, ptt.coordinate(grid, "x"), outputs=AB, rtol=1e-10)
    assert F.report.evaluations == sum(calls)
    one = ptt.elementwise(lambda x: waves(x)[:, 1, 1:2], ptt.coordinate(grid, "x"), outputs="a")
    assert F.report.evaluations == one.report.evaluations
    assert F.grid == ptt.interpolate(waves, grid, outputs=AB).grid
    assert_close(F.to_dense(), waves(grid.coords("x")))


def test_no_other_variable_is_left():
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    F = ptt.from_dense(matrix, rtol=1e-13).rename(x0="a", x1="b")
    assert ptt.elementwise(np.linalg.det, F, inputs=AB) == pytest.approx(np.linalg.det(matrix))
    values = ptt.elementwise(np.linalg.svdvals, F, inputs=AB, outputs="s")
    assert_close(values.to_dense(), np.linalg.svdvals(matrix))
    assert_close(ptt.inv(F, "b", "a").to_dense(), np.linalg.inv(matrix))
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ptt.inv(ptt.from_dense(np.ones((3, 3))), "x0", "x1")


@pytest.mark.parametrize(
    ("fn", "options", "error", "words"),
    [
        (np.linalg.det, {"inputs": ("a", "z")}, ValueError, "unknown variable 'z'"),
        (np.linalg.det, {"inputs": ("a", "a")}, ValueError, "twice"),
        (np.linalg.det, {"inputs": 3}, TypeError, "inputs must be a name"),
        (np.linalg.inv, {"inputs": AB, "outputs": ("n", "n")}, ValueError, "twice"),
        (np.linalg.inv, {"inputs": AB, "outputs": ("a", 1)}, TypeError, "strings"),
        (np.linalg.inv, {"inputs": AB, "outputs": ("a", "x")}, ValueError, "not among the inputs"),
        (np.negative, {"inputs": AB}, ValueError, r"axes \(points\).*\(2, 4, 4\)"),
        (np.linalg.det, {"inputs": AB, "outputs": "n"}, ValueError, r"axes \(points, n\)"),
        (np.linalg.eigh, {"inputs": AB, "outputs": "n"}, TypeError, "tuple"),
        (lambda v: v[:, :2], {"inputs": "a", "outputs": "a"}, ValueError, "new name"),
        (lambda v: [v, v], {"outputs": "n"}, ValueError, "keep to the shape"),
        (lambda v: np.ones((len(v), 2**22)), {"outputs": "n"}, ValueError, "too large"),
        (lambda v: v[:, 0] + np.nan, {"inputs": "a"}, ValueError, "NaN at x="),
    ],
)
def test_bad_arguments(fn, options, error, words):
    with pytest.raises(error, match=words):
        ptt.elementwise(fn, patched("xayb", "fused") + 1, **options)


def test_bad_rows_and_columns():
    F = patched("xaybc", "fused")
    for call in (ptt.inv, ptt.PatchCollection.trace, ptt.PatchCollection.adjoint):
        for sides, words in [(("a", "z"), "unknown"), (("a", "a"), "twice"), (((), "a"), "one")]:
            with pytest.raises(ValueError, match=words):
                call(F, *sides)
    for call in (ptt.inv, ptt.PatchCollection.trace):
        with pytest.raises(ValueError, match="square"):
            call(F, "a", "c")
    with pytest.raises(TypeError, match="together"):
        F.trace("a")
    huge = ptt.coordinate(ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=30), "x")
    with pytest.raises(ValueError, match="too large"):
        ptt.inv(huge, "x", "y")
    with pytest.raises(ValueError, match="too large"):
        ptt.elementwise(np.sort, huge, inputs="x", outputs="x")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_inverse_trace_and_adjoint(layout):
    F = patched("xayb", layout, 5, complex)
    matrices = dense(F, "xyab")
    loose = F.compress(rtol=1e-3)
    trace = loose.trace("a", "b")
    assert (trace.grid.names, trace.rtol) == (("x", "y"), 1e-3)
    assert_close(trace.to_dense(), np.einsum("xyaa->xy", dense(loose, "xyab")), 1e-13)
    assert F.adjoint("a", "b").grid == F.grid
    assert_close(dense(F.adjoint("a", "b"), "xyab"), matrices.conj().mT, 1e-13)

    shift = 2 * abs(matrices).max() * np.eye(4)
    inverse = ptt.inv(F + ptt.from_dense(shift, grid_of("ab"), rtol=1e-12), "a", "b")
    assert inverse.grid == F.grid
    assert_close(dense(inverse, "xyab"), np.linalg.inv(matrices + shift), 1e-8)


def test_several_variables_make_one_index():
    array = np.random.default_rng(0).normal(size=(2, 3, 5, 2, 3))
    F = ptt.from_dense(array, rtol=1e-13).relabel(x2=ptt.Nodes([0, 1, 3, 4, 9]))
    rows, cols = ("x0", "x1"), ("x3", "x4")
    matrices = np.moveaxis(array, 2, 0).reshape(5, 6, 6)
    inverse = ptt.inv(F, rows, cols).to_dense()
    assert_close(np.moveaxis(inverse, 2, 0).reshape(5, 6, 6), np.linalg.inv(matrices))
    assert_close(F.trace(rows, cols).to_dense(), np.einsum("abxab->x", array))
    assert_close(F.adjoint(rows, cols).to_dense(), array.transpose(3, 4, 2, 0, 1))
    assert_close(F.adjoint("x0", "x1").to_dense(), array.swapaxes(0, 1))
    assert F.adjoint("x0", cols).grid.names == ("x3", "x1", "x2", "x4", "x0")


@pytest.mark.parametrize(
    "axes",
    [
        {"kx": (0, 1), "ky": (0, 1), "a": range(3), "b": range(3)},
        {"kx": (0, 1), "ky": (0, 1), "a": range(4), "b": range(4)},
        {"kx": range(8), "ky": range(6), "a": range(2), "b": range(2)},
        {"a": range(2), "b": range(3), "kx": (0, 1), "ky": (0, 2)},
        {"k": (0, 1), "a": range(3), "b": range(3)},
    ],
)
def test_the_halves_of_a_labelled_matrix_are_not_its_rows_and_columns(axes):
    F = ptt.coordinate(ptt.Grid(axes, bits=2), "a")
    with pytest.raises(ValueError, match=r"adjoint\(rows, cols\)"):
        _ = F.H
    with pytest.raises(ValueError, match=r"trace\(rows, cols\)"):
        F.trace()


@pytest.mark.parametrize(
    "axes",
    [
        {"x": (0, 1), "y": (2, 5)},
        {"x": (0, 1), "a": range(3)},
        {"x": (0, 1), "y": (0, 1), "u": (0, 2), "v": (0, 2)},
        {"i": range(2), "j": range(3), "m": range(4), "n": range(5)},
        {"x": (0, 1), "a": range(3), "y": (0, 1), "b": range(3)},
    ],
)
def test_operators_between_different_spaces_have_an_adjoint(axes):
    F = random_collection(ptt.Grid(axes, bits=2), np.random.default_rng(0), complex)
    matrix = F.to_dense().reshape(np.prod(F.shape[: F.ndim // 2]), -1)
    assert_close(F.H.to_dense().reshape(matrix.T.shape), matrix.conj().T)


@pytest.mark.parametrize(
    "options",
    [
        {"pointwise": False},
        {"max_bond": None},
        pytest.param({"max_bond": 8}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_resolvent_on_many_bits(options):
    def shifted(k):
        return (0.4 + 0.2j) * np.eye(3) - chain(k)

    G = ptt.inv(on_ring(shifted, 40, rtol=1e-12), "a", "b", rtol=1e-5, **options)
    k = some_momenta(40)
    found, exact = matrices_at(G, k), np.linalg.inv(shifted(k))
    assert np.linalg.norm(found - exact) <= 1e-5 * np.linalg.norm(exact)
    assert not G.pointwise or abs(found - exact).max() <= 1e-5 * abs(exact).max()
    assert G.max_bond() <= (options.get("max_bond") or np.inf)
    assert G.rtol == 1e-5


@pytest.mark.slow
def test_patches_that_are_split_on_the_rows():
    def shifted(k):
        return 2j * np.eye(3) - chain(k)

    G = on_ring(lambda k: np.linalg.inv(shifted(k)), 30).compress(max_bond=8, order=["a"])
    assert all(("a", 0) in projector for projector in G.projectors)
    k = some_momenta(30)
    assert_close(matrices_at(ptt.inv(G, "a", "b", rtol=1e-6), k), shifted(k), 1e-6)


def test_limits_and_progress(capsys):
    H = on_ring(chain, 30)
    with pytest.raises(ptt.ConvergenceError, match="max_patches"):
        ptt.elementwise(np.linalg.eigvalsh, H, inputs=AB, outputs="n", max_bond=2, max_patches=3)
    ptt.elementwise(np.linalg.det, on_ring(chain, 8), inputs=AB, progbar=True)
    assert "100%" in capsys.readouterr().err


def singular_at(position, bits):
    """Three bands that cross 0. Only one does so on a grid point, and that at this `position`."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    zeros = (np.array([position, 2**bits // 7 + 0.5, 2**bits // 3 + 0.5])) / 2**bits

    def matrix(x):
        return (rotation * (x[:, None] - zeros)[:, None]) @ rotation.T

    return ptt.interpolate(matrix, ptt.Grid({"x": (0, 1)}, bits=bits), outputs=AB, rtol=1e-13)


@pytest.mark.parametrize(
    ("position", "bits"), [(11, 4), (2**39, 40), (2**40 - 1, 40), (876_543_210_987, 40)]
)
def test_a_singular_matrix_gives_its_point(position, bits):
    A, point = singular_at(position, bits), re.escape(f"at x={position / 2**bits!r}")
    with pytest.raises(np.linalg.LinAlgError, match=f"singular.*{point}$"):
        ptt.inv(A, "a", "b")
    if bits > 4:
        with pytest.raises(np.linalg.LinAlgError, match=f"ingular.*{point}$"):
            ptt.elementwise(np.linalg.inv, A, inputs=AB, outputs=AB)
    with pytest.raises(ptt.ConvergenceError, match=f"singular.*{point}"):
        ptt.solve(A, ptt.from_dense([1.0, 2, 3]).rename(x0="a"), rows="a", cols="b")


def test_a_single_matrix_that_is_singular_to_rounding():
    matrix = ptt.from_dense(np.diag([1, 2e-15]), rtol=0, max_bond=None)
    with pytest.raises(np.linalg.LinAlgError, match="rounding errors"):
        ptt.inv(matrix, "x0", "x1")


def test_a_dirac_point_in_a_narrow_valley():
    x0, y0 = 345_678_901 / 2**30, 765_432_109 / 2**30

    def cone(x, y):
        across, along = (x - x0) + 0.7 * (y - y0), 0.02 * (y - y0)
        return np.array([[across, along], [along, -across]])

    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=30)
    with pytest.raises(np.linalg.LinAlgError, match=re.escape(f"x={x0!r}, y={y0!r}")):
        ptt.inv(ptt.interpolate(cone, grid, outputs=AB, rtol=1e-13), "a", "b")


def test_a_singular_matrix_among_many_short_variables():
    rng = np.random.default_rng(0)
    state, terms = rng.integers(2, size=14), rng.normal(size=(14, 2, 2, 2)) @ [1, 1j]

    def matrix(*spins):
        return np.diag([0, 30]) + np.tensordot(np.transpose(spins) - state, terms, 1)

    grid = ptt.Grid({f"s{k}": range(2) for k in range(14)}, layout="serial")
    with pytest.raises(np.linalg.LinAlgError, match=f"singular.*s13={state[13]}$"):
        ptt.inv(ptt.interpolate(matrix, grid, outputs=AB, rtol=1e-13), "a", "b")


def test_an_error_of_numpy_gives_its_point():
    array = np.eye(2) * np.ones((16, 1, 1))
    array[11, 1, 1] = -1
    with pytest.raises(np.linalg.LinAlgError, match=r"positive definite at x0=11$"):
        F, sides = ptt.from_dense(array), ("x1", "x2")
        ptt.elementwise(np.linalg.cholesky, F, inputs=sides, outputs=sides)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ptt.inv(0 * F, *sides)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tiny_systems_at_every_point(layout):
    A, b = patched("xayb", layout, 6), patched("cax", "last", 7, complex)
    A = A + ptt.from_dense(2 * abs(A.to_dense()).max() * np.eye(4), grid_of("ab"), rtol=1e-12)
    with force_route("solve", "elementwise"):
        x = ptt.solve(A, b, rows="a", cols="b")
    exact = np.linalg.solve(dense(A, "xyab"), dense(b, "xac")[:, None])
    assert_close(dense(x, "xyac"), exact)


def test_very_many_tiny_systems():
    def shifted(k):
        return (0.4 + 0.01j) * np.eye(3) - chain(k)

    A, k = on_ring(shifted, 40, rtol=1e-12), some_momenta(40)
    one = ptt.from_dense(np.eye(3)).rename(x0="a", x1="c")
    G = ptt.solve(A, one, rows="a", cols="b", rtol=1e-6).transpose("k", "a", "c")
    assert_close(matrices_at(G, k), np.linalg.inv(shifted(k)), 1e-6)


def poles(energy, bits):
    """Grid points at all distances from each momentum at which a band has this `energy`."""

    def offset(k, band):
        return np.linalg.eigvalsh(chain(np.atleast_1d(k)))[:, band].squeeze() - energy

    k = np.linspace(-np.pi, np.pi, 501)
    roots = [
        scipy.optimize.brentq(offset, k[i], k[i + 1], (band,), 1e-15)
        for band in range(3)
        for i in np.flatnonzero(np.diff(np.sign(offset(k, band))))
    ]
    assert len(roots) == 6
    distances = np.geomspace(1e-10, 1e-2, 40)
    near = np.add.outer(roots, [*distances, *-distances]).ravel()
    return np.pi * np.rint(near / np.pi * 2 ** (bits - 1)) / 2 ** (bits - 1)


@pytest.mark.slow
@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("call", ["inv", "solve"])
def test_the_narrow_poles_of_all_bands(call, pointwise):
    def shifted(k):
        return (0.4 + 1e-6j) * np.eye(3) - chain(k)

    A, options = on_ring(shifted, 32, rtol=1e-13), {"rtol": 1e-6, "pointwise": pointwise}
    if call == "inv":
        G = ptt.inv(A, "a", "b", **options)
    else:
        one = ptt.from_dense(np.eye(3)).rename(x0="a", x1="c")
        G = ptt.solve(A, one, rows="a", cols="b", **options).transpose("k", "a", "c")
    k = poles(0.4, 32)
    assert_close(matrices_at(G, k), np.linalg.inv(shifted(k)), 1e-6 if pointwise else 1e-4)


@pytest.mark.slow
def test_a_narrow_window_on_the_eigenvalues():
    def window(matrices):
        return 1 + np.exp(-(((np.linalg.eigvalsh(matrices) - 0.4) / 1e-7) ** 2))

    H, k = on_ring(chain, 40, rtol=1e-13), poles(0.4, 40)
    F = ptt.elementwise(window, H, inputs=AB, outputs="n", rtol=1e-4)
    assert_close(F(k[:, None], np.arange(3)), window(chain(k)), 1e-4)


@pytest.mark.slow
def test_dysons_equation_with_three_orbitals():
    grid = ptt.Grid({"k": (-np.pi, np.pi), "w": (-1, 1)}, bits=16)
    coupling = np.array([[1, 0.2, 0], [0.2, 0.6, 0.1j], [0, -0.1j, 0.8]])

    def bare(k, w):
        return np.linalg.inv((w + 1j)[:, None, None] * np.eye(3) - chain(k))

    def self_energy(w):
        return coupling / (w - 0.5 + 1.5j)[:, None, None]

    G0 = ptt.interpolate(bare, grid, outputs=AB, rtol=1e-6)
    sigma = ptt.interpolate(self_energy, ptt.Grid({"w": (-1, 1)}, bits=16), outputs=AB)

    def dyson(g, s):
        return np.linalg.solve(np.eye(3) - g @ s, g)

    G = ptt.elementwise(dyson, G0, sigma, inputs=AB, outputs=AB, rtol=1e-4)
    k, w = (np.random.default_rng(n).choice(grid.coords(name), 2000) for n, name in enumerate("kw"))
    exact = np.linalg.inv(np.linalg.inv(bare(k, w)) - self_energy(w))
    assert_close(matrices_at(G, k, w), exact, 1e-4)
    assert_close(G.trace("a", "b")(k, w), np.einsum("paa->p", exact), 1e-4)


@pytest.mark.slow
def test_workers_give_the_same_patches():
    A, options = on_ring(lambda k: 0.5j * np.eye(3) - chain(k), 24), {"rtol": 1e-4, "max_bond": 9}
    alone = ptt.inv(A, "a", "b", **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        shared = ptt.inv(A, "a", "b", executor=pool, **options)
    assert len(alone) > 1
    assert shared.projectors == alone.projectors
    k = some_momenta(24)
    assert_close(matrices_at(shared, k), matrices_at(alone, k), 1e-12)
