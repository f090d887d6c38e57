import logging

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import (
    LAYOUTS,
    ZONE,
    assert_contract,
    caps,
    dense_on,
    frobenius_error,
    green,
    ladder_first,
    operand_pairs,
    random_collection,
    rtols,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._grid import projector
from patchtt._ops.contraction import plan
from patchtt._quimb.compress import compression_methods
from patchtt._tt import product as pair_module
from patchtt._util.routes import close_route, force_route


@pytest.fixture
def log(caplog):
    """The log of the kernels that ran or declined."""
    caplog.set_level(logging.DEBUG, "patchtt.routes")
    with caplog.filtering(lambda record: record.getMessage().startswith("contract: route")):
        yield caplog


def dense_product(A, B, over):
    names = list(dict.fromkeys(A.grid.names + B.grid.names))
    return (dense_on(A, names) * dense_on(B, names)).sum(axis=tuple(map(names.index, over)))


def check_product(A, B, data, rtol, max_bond, method):
    shared = [name for name in A.grid.names if name in B.grid.names]
    over = [name for name in shared if method != "cross" and data.draw(st.booleans())]
    before = A.to_dense(), B.to_dense()
    result = ptt.contract(A, B, over=over, rtol=rtol, max_bond=max_bond, method=method)
    exact = dense_product(A, B, over)
    if exact.ndim:
        names = tuple(n for n in dict.fromkeys(A.grid.names + B.grid.names) if n not in over)
        assert result.grid.names == names
        assert_contract(result, exact, rtol, max_bond)
    else:
        assert abs(result - exact) <= 1e-13 * A.norm() * B.norm()
    np.testing.assert_array_equal(A.to_dense(), before[0])
    np.testing.assert_array_equal(B.to_dense(), before[1])


@pytest.mark.parametrize("method", ["auto", "sketch", "dense", "cross"])
@given(operand_pairs(), rtols, caps, st.data())
def test_contract(method, pair, rtol, max_bond, data):
    check_product(*pair, data, rtol, max_bond, method)


@pytest.mark.slow
@settings(max_examples=30)
@given(operand_pairs(), st.sampled_from([1e-8, 0.03]), st.sampled_from(["auto", 3]), st.data())
def test_contract_through_quimb(pair, rtol, max_bond, data):
    check_product(*pair, data, rtol, max_bond, "zipup")


@given(operand_pairs(), rtols, caps, st.data())
def test_contract_by_ladder(pair, rtol, max_bond, data):
    with ladder_first():
        check_product(*pair, data, rtol, max_bond, "auto")


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved"])
@pytest.mark.parametrize("max_bond", [None, 30])
def test_smooth_matrices_need_no_other_kernel(layout, max_bond, log):
    def kernel(x, s):
        return np.exp(-4 * np.hypot(x - 0.3, s + 0.1) + 5j * x * s)

    grid = ptt.Grid({"x": (-1, 1), "s": (-1, 1)}, bits=10, layout=layout)
    A = ptt.interpolate(kernel, grid, rtol=1e-7, max_bond=max_bond)
    with ladder_first():
        result = ptt.contract(A, A.rename(x="s", s="y"), over="s", pointwise=False)
    assert_contract(result, A.to_dense() @ A.to_dense(), 1e-7)
    assert set(log.messages) == {"contract: route ladder ran"}


def test_a_ladder_gives_way_where_its_bases_explode(log):
    grid = ptt.Grid({"x": range(2**40), "s": range(2**40)})
    identity = ptt.from_quimb(qtn.MPO_identity(40), grid)
    with ladder_first():
        result = identity @ identity.rename(x="s", s="y")
    assert result.max_bond() == 1 and result.sum() == pytest.approx(2**40)
    assert log.messages[0].startswith("contract: route ladder declined")


@pytest.fixture(scope="module")
def G():
    return ptt.interpolate(green(0.1), ptt.Grid(ZONE, bits=10), rtol=1e-6, max_bond=None)


@pytest.mark.slow
@pytest.mark.parametrize("method", compression_methods())
def test_every_method_of_quimb(method):
    A = ptt.interpolate(green(1.0), ptt.Grid(ZONE, bits=4), rtol=1e-3)
    B = A.rename(kx="q")
    assert_contract(ptt.multiply(A, A, rtol=1e-4, method=method), A.to_dense() ** 2, 1e-4)
    result = ptt.contract(A, B, over="ky", rtol=1e-4, method=method)
    assert_contract(result, dense_product(A, B, ["ky"]), 1e-4)


@pytest.mark.slow
def test_a_method_that_cannot_reach_the_tolerance_says_so():
    F = ptt.interpolate(lambda x: 1 / (x + 0.01), ptt.Grid({"x": (0, 1)}, bits=12), rtol=1e-13)
    with pytest.raises(ptt.ConvergenceError, match=r"method='dm'.*Loosen rtol"):
        ptt.multiply(F, F, rtol=1e-12, method="dm")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cross", "sketch"])
@pytest.mark.parametrize(("max_bond", "pointwise"), [("auto", False), (40, False), ("auto", True)])
def test_large_elementwise_products(G, method, max_bond, pointwise):
    F = G.compress(rtol=1e-3, max_bond=None, pointwise=pointwise)
    result = ptt.multiply(F, F.conj(), rtol=1e-4, method=method, max_bond=max_bond)
    assert_contract(result, abs(F.to_dense()) ** 2, 1e-4, max_bond)
    assert result.report.error > 2e-5  # The budget is used.


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", ["auto", "sketch"])
@pytest.mark.parametrize("pointwise", [False, True])
def test_large_matrix_products(layout, method, pointwise):
    def kernel(x, s):
        return np.exp(-4 * np.hypot(x - 0.3, s + 0.1)) + np.exp(-30 * (x + s) ** 2)

    grid = ptt.Grid({"x": (-1, 1), "s": (-1, 1)}, bits=10, layout=layout)
    A = ptt.interpolate(kernel, grid, rtol=1e-6, max_bond=40)
    result = ptt.contract(A, A.rename(x="s", s="y"), over="s", method=method, pointwise=pointwise)
    assert result.grid == A.rename(s="y").grid
    assert_contract(result, A.to_dense() @ A.to_dense(), 1e-6)


def test_auto_never_multiplies_large_bonds_out(G, monkeypatch):
    largest = [0]
    qr = np.linalg.qr

    def spy(matrix, **options):
        largest[0] = max(largest[0], min(matrix.shape))
        return qr(matrix, **options)

    monkeypatch.setattr(np.linalg, "qr", spy)
    square = ptt.multiply(G, G, pointwise=False)
    assert G.max_bond() > 100 and square.max_bond() <= largest[0] < 4 * G.max_bond()


def test_three_variables_in_one_call():
    axes = {"n": range(-8, 8), "k": range(-8, 8), "m": range(-4, 4)}
    rng = np.random.default_rng(0)
    A = random_collection(ptt.Grid(axes), rng, complex, bond=8)
    B = random_collection(ptt.Grid(axes), rng, bond=8).rename(n="k", k="j")
    result = ptt.contract(A, B, over=["k"], rtol=1e-9)
    assert result.grid.names == ("n", "m", "j")
    assert_contract(result, np.einsum("nkm,kjm->nmj", A.to_dense(), B.to_dense()), 1e-9)


@given(operand_pairs(same_variables=True))
def test_overlap_and_matmul(pair):
    A, B = pair
    a, b = A.to_dense(), dense_on(B, A.grid.names)
    assert abs(A.overlap(B) - (a * b.conj()).sum()) <= 1e-13 * A.norm() * B.norm()
    assert abs(A @ B - (a * b).sum()) <= 1e-13 * A.norm() * B.norm()


def test_quimb_conventions():
    a, b = (qtn.MPS_rand_state(6, 3, dtype=complex, site_ind_id="s{}", seed=k) for k in (0, 1))
    U, V = (qtn.MPO_rand(6, 3, dtype=complex, seed=k) for k in (2, 3))
    F, A = ptt.from_quimb(a), ptt.from_quimb(U).compress(max_bond=2)
    assert F.overlap(b) == pytest.approx(a.overlap(b)) and F @ b == pytest.approx(a @ b)
    assert_contract(ptt.multiply(a, b), (a.to_dense() * b.to_dense()).ravel(), 0)
    for state in (a, F):
        result = A.apply(state)
        assert_contract(result, (U.to_dense() @ a.to_dense()).ravel(), 0)
        assert result.to_mps().site_ind_id == "s{}"
    assert (A.apply(F) - F).grid == F.grid
    for operator in (V, ptt.from_quimb(V)):
        result = A.apply(operator)
        assert result.grid == A.grid and type(result[0]) is qtn.MatrixProductOperator
        assert_contract(result, U.to_dense() @ V.to_dense(), 0)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_apply_on_intervals(layout):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=5, layout=layout)
    A = ptt.interpolate(lambda x, y: np.exp(x * y) * (1 + x), grid, max_bond=4)
    v = ptt.interpolate(np.cos, ptt.Grid({"t": (0, 1)}, bits=5))
    assert A.apply(v).grid == v.grid
    for state in (v, v.rename(t="x"), v.rename(t="y"), v.to_mps()):
        assert_contract(A.apply(state), A.to_dense() @ v.to_dense(), 1e-8)
    assert_contract(A.apply(A), A.to_dense() @ A.to_dense(), 1e-8)


def test_splits_that_depend_on_the_summed_variable():
    rng = np.random.default_rng(0)

    def half_split(names, split_where):
        outer = next(name for name in names if name != "k")
        grid, patches = ptt.Grid(dict.fromkeys(names, range(8))), []
        for fixed in ({"k": 1 - split_where}, *({"k": split_where, outer: v} for v in (0, 1))):
            mpo = qtn.MPO_rand(3, 3, seed=int(rng.integers(99)))
            for name, value in fixed.items():
                mpo[0].multiply_index_diagonal_("kb"[names.index(name)] + "0", np.eye(2)[value])
                mpo.add_tag(f"PATCH:{name}[0]={value}")
            patches.append(mpo)
        return ptt.PatchCollection(patches, grid)

    A, B = half_split("ik", 0), half_split("kj", 1)
    assert_contract(A @ B, A.to_dense() @ B.to_dense(), 0)
    assert type((A @ B)[0]) is qtn.MatrixProductOperator


def test_pairs_are_found_without_trying_all(monkeypatch):
    F = ptt.from_dense(np.random.default_rng(0).normal(size=512), max_bond=1, order="sequential")
    tried, compatible = [], projector.compatible
    monkeypatch.setattr(plan, "compatible", lambda a, b: tried.append(1) or compatible(a, b))
    assert pytest.approx(F.norm() ** 2) == F @ F
    assert len(tried) == len(F) == 256


@pytest.mark.slow
def test_a_product_that_reaches_the_cap_stops_early(G, monkeypatch):
    F = G.compress(rtol=1e-2, max_bond=None, pointwise=False)
    sizes, extend = [], pair_module.extend

    def spy(environment, slots, **options):
        sizes.append(len(environment))
        return extend(environment, slots, **options)

    monkeypatch.setattr("patchtt._tt.sketch.extend", spy)
    result = ptt.multiply(F, F, rtol=1e-3, max_bond=12, method="sketch")
    assert_contract(result, F.to_dense() ** 2, 1e-3, 12)
    assert max(sizes) <= 48 < ptt.multiply(F, F, rtol=1e-3, max_bond=None).max_bond()


def pole(bits, scale=1.0, pointwise=True):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    return ptt.interpolate(lambda x: scale / (x - 0.3 + 0.001j), grid, rtol=1e-10).merge(
        pointwise=pointwise
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cross"])
def test_the_square_of_a_pole(method):
    def square(F):
        return ptt.multiply(F, F, rtol=1e-8, method=method)

    assert_contract(square(pole(12)), pole(12).to_dense() ** 2, 1e-8)
    assert square(pole(12, 1e6))[0].bond_sizes() == square(pole(12))[0].bond_sizes()
    assert square(pole(50)).max_bond() <= square(pole(20)).max_bond() + 1


@pytest.mark.parametrize("method", ["auto", "cross", "sketch", "dense"])
@pytest.mark.parametrize("pointwise", [False, True])
def test_peaks_that_barely_overlap(method, pointwise):
    grid = ptt.Grid({"x": (0, 1)}, bits=18)
    F, G = (
        ptt.interpolate(lambda x, c=c: np.exp(-(((x - c) / 0.01) ** 2)), grid, rtol=1e-13)
        for c in (0.47, 0.52)
    )
    exact = F.to_dense() * G.to_dense()
    assert exact.max() < 1e-5
    assert_contract(ptt.multiply(F, G, rtol=1e-6, method=method, pointwise=pointwise), exact, 1e-6)


def test_a_product_that_cancels_is_zero():
    grid = ptt.Grid({"x": (0, 1), "s": (0, 2 * np.pi)}, bits=20)
    A = ptt.interpolate(lambda x, s: np.exp(x) * np.sin(s), grid, rtol=1e-14)
    B = ptt.interpolate(lambda y, s: np.cos(y) * np.cos(s), grid, rtol=1e-14).rename(x="y")
    C = A @ B
    assert C.max_bond() <= 8 and C.norm() < 1e-14 * A.norm() * B.norm()


def test_zero_in_every_operation(G):
    zero = G * 0
    assert len(zero * G) == len(G * zero) == len(zero @ G.rename(kx="q")) == len(zero**3) == 0
    assert zero @ G == zero.overlap(G) == 0
    for result in (zero.compress(), zero.merge(), zero.relayout("serial"), zero.real, zero + zero):
        assert len(result) == 0
    assert len(zero.sel(kx=0)) == 0 and (zero + 2)(0, 0) == pytest.approx(2)


def test_size_limits():
    F = ptt.from_quimb(qtn.MPS_rand_state(30, 8, seed=0))
    with pytest.raises(ptt.ConvergenceError, match="max_patches=20") as caught:
        ptt.multiply(F, F, rtol=1e-8, max_bond=4, max_patches=20)
    assert not caught.value.partial.report.converged


@pytest.mark.parametrize(
    ("axes", "bits", "message"),
    [
        (ZONE, 9, "'k[xy]' has 1024 points in one operand and 512 in the other"),
        ({**ZONE, "ky": (-3.14, np.pi)}, 10, r"'ky' has the axis \(-3\.1415.* and \(-3\.14, "),
        ({**ZONE, "kx": range(1024)}, 10, r"'kx' has the axis .* and range\(0, 1024\)"),
    ],
)
def test_grids_that_do_not_match(G, axes, bits, message):
    other = ptt.interpolate(lambda kx, ky: kx + ky, ptt.Grid(axes, bits=bits))
    for call in (G.__add__, G.__mul__, G.__matmul__, G.overlap):
        with pytest.raises(ValueError, match=message):
            call(other)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda G: ptt.multiply(G, G, method="best"), ValueError, "unknown method 'best'"),
        (lambda G: ptt.contract(G, G, over="kx", method="cross"), ValueError, "cannot sum"),
        (lambda G: ptt.contract(G, G.rename(kx="q"), over="kx"), ValueError, "second operand"),
        (lambda G: ptt.multiply(G, 2), TypeError, "got int"),
        (lambda G: ptt.multiply(G, G, rtol=-1), ValueError, "rtol"),
        (lambda G: G.overlap(G.sum("kx")), ValueError, "same variables"),
        (lambda G: G.sum("kx").apply(G), ValueError, "rows from the columns"),
        (lambda G: G + qtn.MPS_rand_state(3, 2), ValueError, "site dimensions"),
    ],
)
def test_bad_calls(G, call, error, message):
    with pytest.raises(error, match=message):
        call(G)


@pytest.mark.slow
def test_single_precision_stays_single(G):
    F = G.compress(rtol=1e-2).astype(np.complex64)
    exact = F.to_dense().astype(complex)
    for method in ("cross", "sketch", "dense"):
        result = ptt.multiply(F, F, rtol=1e-3, method=method)
        assert result.dtype == np.complex64
        assert frobenius_error(result.to_dense(), exact**2) <= 1e-3
    assert (np.float64(2) * F + 1).dtype == np.complex64 and F.real.dtype == np.float32
    assert (F.real * 1j).dtype == np.complex64 and (F + G).dtype == np.complex128


@pytest.mark.parametrize("method", ["auto", "sketch", "cross", "dense"])
@pytest.mark.parametrize("pointwise", [False, True])
def test_factors_that_avoid_each_other(method, pointwise):
    grid = ptt.Grid({"t": (0, 1)}, bits=16)
    A, B = (ptt.interpolate(lambda t, c=c: np.exp(-50 * abs(t - c)), grid) for c in (0, 1))
    assert_contract(
        ptt.multiply(A, B, method=method, pointwise=pointwise), A.to_dense() * B.to_dense(), 1e-8
    )


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("method", ["auto", "cross", "zipup"])
@pytest.mark.parametrize("pointwise", [False, True])
def test_extreme_scales(scale, method, pointwise):
    F = pole(12, scale, pointwise)
    assert_contract(ptt.multiply(F, F, rtol=1e-6, method=method), F.to_dense() ** 2, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "height"), [(30, 1e25), (60, 1e12), (86, 1)])
@pytest.mark.parametrize("pointwise", [False, True])
def test_a_norm_beyond_single_precision(bits, height, pointwise):
    grid = ptt.Grid(dict.fromkeys("xyz", (0, 1)), bits=bits)
    F = ptt.interpolate(lambda x, y, z: height * (1 + x * y * z), grid, rtol=1e-4).astype("float32")
    total, square = (call(F, F, pointwise=pointwise) for call in (ptt.add, ptt.multiply))
    assert total.integrate() == pytest.approx(2.25 * height, rel=1e-3)
    assert (square / height).integrate() == pytest.approx(height * (1.25 + 1 / 27), rel=1e-3)
    with pytest.raises(OverflowError, match="too large for float32"):
        square.sum()


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_cross_interpolation_of_a_concentrated_product(rtol, log):
    r = np.hypot(*np.meshgrid(np.arange(1024) - 300, np.arange(1024) - 511))
    arrays = np.cos(r) * np.exp(-r / 50) / (1 + r), np.cos(0.3 * r) / (1 + r) ** 1.5
    grid = ptt.Grid({"x": range(1024), "y": range(1024)})
    F, G = (ptt.from_dense(array, grid, rtol=1e-4, max_bond=None) for array in arrays)
    product = ptt.multiply(F, G, rtol=rtol, method="cross", pointwise=False)
    assert_contract(product, F.to_dense() * G.to_dense(), rtol)
    assert set(log.messages) == {"contract: route cross ran"}


@pytest.mark.parametrize("layout", ["fused", "interleaved"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sketch_of_a_large_factor_and_a_thin_one(layout, dtype):
    rng = np.random.default_rng(3)
    large = ptt.Grid(dict.fromkeys("xse", range(32)), layout=layout)
    A = ptt.from_dense(rng.normal(size=large.shape).astype(dtype), large, max_bond=None)
    thin = ptt.Grid(dict.fromkeys("sey", range(32)), layout=layout)
    B = random_collection(thin, rng, dtype, splits=0)
    result = ptt.contract(A, B, over="s", rtol=1e-3, method="sketch")
    assert_contract(result, np.einsum("xse,sey->xey", A.to_dense(), B.to_dense()), 1e-3)


@pytest.mark.parametrize(
    ("kernel", "pointwise"),
    [
        *((kernel, False) for kernel in ("exact", "dense", "sketch", "cross")),
        *((kernel, True) for kernel in ("exact", "dense", "pivoted")),
    ],
)
def test_auto_keeps_the_tolerance_with_any_kernel(kernel, pointwise, log):
    F = pole(12, pointwise=pointwise)
    with force_route("contract", kernel):
        assert_contract(ptt.multiply(F, F, rtol=1e-6), F.to_dense() ** 2, 1e-6)
    assert set(log.messages) == {f"contract: route {kernel} ran"}


@pytest.mark.parametrize("pointwise", [False, True])
def test_factors_of_small_bond_are_multiplied_out(pointwise, log):
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    functions = (lambda x: 1 / (1 + 100 * (x - 0.3) ** 2), lambda x: np.exp(np.sin(9 * x)))
    F, G = (ptt.interpolate(f, grid).compress(pointwise=pointwise) for f in functions)
    assert min(F.max_bond(), G.max_bond()) >= 8
    assert_contract(ptt.multiply(F, G, rtol=1e-8), F.to_dense() * G.to_dense(), 1e-8)
    assert "contract: route exact ran" in log.messages


@pytest.mark.parametrize("rtol", [1e-8, 1e-10])
def test_factors_of_small_bond_that_avoid_each_other_keep_their_digits(rtol):
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    F, G = (ptt.interpolate(lambda x, c=c: np.exp(-625 * (x - c) ** 2), grid) for c in (0.3, 0.6))
    with pytest.warns(ptt.AccuracyWarning, match="known only to"):  # It consists of their errors.
        product = ptt.multiply(F, G, rtol=rtol)
    assert_contract(product, F.to_dense() * G.to_dense(), rtol)
    assert product.report.error <= rtol


@pytest.mark.parametrize("method", ["cross", "zipup"])
@pytest.mark.parametrize(("pointwise", "successor"), [(False, "sketch"), (True, "pivoted")])
def test_the_general_kernel_follows_a_named_one(method, pointwise, successor, log):
    F = pole(12, pointwise=pointwise)
    with close_route("contract", "cross"), close_route("contract", "quimb"):
        assert_contract(ptt.multiply(F, F, rtol=1e-6, method=method), F.to_dense() ** 2, 1e-6)
    assert set(log.messages) == {f"contract: route {successor} ran"}


@pytest.mark.slow
def test_a_sketch_of_many_columns_spends_the_whole_allowance(G, log):
    square = ptt.multiply(G, G, rtol=1e-4, method="sketch", pointwise=False)
    assert_contract(square, G.to_dense() ** 2, 1e-4)
    assert log.messages == ["contract: route final sketch ran"]


def test_pairs_that_are_left_out_count_in_the_error():
    x = np.linspace(-1, 1, 64, endpoint=False)
    array = np.exp(-30 * (x[:, None] ** 2 + x**2)) * np.cos(20 * np.hypot(x[:, None] - 2, x))
    A = ptt.from_dense(array, rtol=1e-13, max_bond=6, pointwise=False)
    product = ptt.contract(A, A.rename(x0="y"), over="x1", rtol=1e-3)
    assert frobenius_error(product.to_dense(), array @ array.T) <= product.report.error <= 1e-3


def test_single_precision_where_only_one_factor_needs_the_range_of_double():
    huge = ptt.Grid(dict.fromkeys("xyz", (0, 1)), bits=45)
    F = ptt.interpolate(lambda x, y, z: np.exp(x - y + z), huge).astype(np.float32)
    G = ptt.interpolate(np.cos, ptt.Grid({"x": (0, 1)}, bits=45)).astype(np.float32)
    product = ptt.multiply(F, G, rtol=1e-4)
    assert product.dtype == np.float32
    assert product(0.5, 0.25, 0.75) == pytest.approx(np.e * np.cos(0.5), rel=1e-3)
