"""The routes that only large or many patches take, against dense numpy and closed forms."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import ZONE, assert_contract, assert_identical, max_error, trains_only
from threadpoolctl import threadpool_info, threadpool_limits

import patchtt as ptt
from patchtt._util.routes import close_route, force_route

pytestmark = pytest.mark.slow


def green(delta, bits, layout="fused", **options):
    def f(x, y):
        return 1 / (0.1 + 2 * np.cos(x) + 2 * np.cos(y + 0.3) + 1j * delta)

    return ptt.interpolate(f, ptt.Grid(ZONE, bits=bits, layout=layout), **options)


@pytest.fixture(scope="module")
def G():
    result = green(0.03, 9, rtol=1e-5, max_bond=70)
    assert len(result) > 2 and result.max_bond() > 48
    return result


@pytest.mark.parametrize(
    ("layout", "names", "inverse", "cap"),
    [("fused", (), False, "auto"), ("interleaved", ("ky",), True, None), ("serial", (), True, 12)],
)
def test_a_transform_on_fewer_bits(layout, names, inverse, cap):
    F = green(0.8, 10, layout, rtol=1e-8)
    ours, theirs = (ptt.ifft, np.fft.ifftn) if inverse else (ptt.fft, np.fft.fftn)
    with force_route("fft", "dense"), close_route("fft", "trains"):
        result = ours(F, *names, rtol=1e-5, max_bond=cap)
    assert_contract(result, theirs(F.to_dense(), axes=[1] if names else None), 1e-5, cap)
    assert result.at(0, 512) == 0 or cap is None
    with trains_only():
        assert ours(F, *names, rtol=0.1).grid == result.grid


def test_a_transform_on_fewer_bits_of_a_huge_grid():
    F = ptt.interpolate(lambda x: 1 / (1.001 - np.cos(x)), ptt.Grid({"x": (0, 2 * np.pi)}, bits=70))
    with close_route("fft", "trains"):
        result = ptt.fft(F * 1e-40, rtol=1e-5) * 1e40
    k, root = np.arange(-2000, 2000), np.sqrt(1.001**2 - 1)
    exact = 2.0**70 * (1.001 - root) ** abs(k) / root
    assert max_error(result.at([int(index) % 2**70 for index in k]), exact) < 1e-5


def test_forcing_the_dense_route_passes_its_cost_estimate(caplog):
    F = ptt.from_quimb(qtn.MPS_rand_state(20, 2, seed=0), ptt.Grid({"x": range(2**20)}))
    caplog.set_level("DEBUG", "patchtt.routes")
    ptt.fft(F, rtol=1e-3)
    assert "fft: route trains ran" in caplog.messages
    with force_route("fft", "dense"):
        result = ptt.fft(F, rtol=1e-3)
    assert "fft: route dense ran" in caplog.messages
    assert_contract(result, np.fft.fft(F.to_dense()), 1e-3, "auto")


def test_the_search_for_a_band_takes_little_memory():
    """A large bond makes an array look cheap, and a random train has no band."""
    rng, F = np.random.default_rng(0), ptt.from_quimb(qtn.MPS_rand_state(30, 110))
    shapes = [core.shape for core in F.get_params()[0]]
    F.set_params([[rng.normal(size=n) / np.arange(1, n[2] + 1) for n in shapes]])
    F = ptt.from_quimb(F.to_mps(), ptt.Grid({"x": range(2**30)}))
    tracemalloc.start()
    try:
        result = ptt.fft(F, rtol=0.01)
        assert tracemalloc.get_traced_memory()[1] < 2**30
    finally:
        tracemalloc.stop()
    assert (ptt.ifft(result) - F).norm() < 0.02 * F.norm()


def test_trains_take_over_where_the_array_does_not_fit(caplog):
    F = green(0.8, 6, rtol=1e-6)
    caplog.set_level("DEBUG", "patchtt.routes")
    with mock.patch("scipy.fft.fftn", side_effect=MemoryError) as failing:
        result = ptt.fft(F)
    assert failing.called
    assert "fft: route dense declined, since the memory ran out" in caplog.text
    assert "fft: route trains ran" in caplog.messages
    assert_contract(result, np.fft.fft2(F.to_dense()), 1e-6, "auto")


HIDDEN = {
    "faint wave": lambda x, y: 1e-5 * np.exp(1j * (300 * x + 7 * y)),
    "spike": lambda x, y: 0.1 * (np.hypot(x - np.pi / 512, y - np.pi / 512) < 1e-9),
    "packet": lambda x, y: 1e-2 * np.exp(400j * x - (np.hypot(x - 1, y) / 0.02) ** 2),
    "jump": lambda x, y: 1e-3 * (x > 0.3),
}


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("name", HIDDEN)
def test_what_lies_between_the_samples_is_not_lost(name, pointwise):
    x = np.linspace(-np.pi, np.pi, 1024, endpoint=False)
    array = 1 / (2.5 + np.cos(x[:, None]) + np.cos(x)) + HIDDEN[name](x[:, None], x)
    F = ptt.from_dense(array, rtol=1e-10, pointwise=pointwise, max_bond=None)
    with force_route("fft", "dense"):
        assert_contract(ptt.fft(F, rtol=1e-5), np.fft.fft2(F.to_dense()), 1e-5, "auto")


def test_a_faint_wave_on_one_line_of_a_partial_transform():
    x = np.arange(1024) / 1024
    array = np.exp(2j * np.pi * x)[:, None] * np.ones(512)
    array[:, 77] += 1.3e-6 * np.exp(2j * np.pi * 301 * x)
    F = ptt.from_dense(array, rtol=1e-10, pointwise=True)
    with force_route("fft", "dense"):
        assert_contract(ptt.fft(F, "x0", rtol=1e-6), np.fft.fft(F.to_dense(), axis=0), 1e-6)


@pytest.mark.parametrize("rtol", [0.3, 0.01])
def test_a_large_sketch_reports_within_its_tolerance(rtol):
    rng = np.random.default_rng(0)
    F, H = (ptt.from_quimb(qtn.MPS_rand_state(16, 90)) for _ in range(2))
    for operand in (F, H):
        shapes = [core.shape for core in operand.get_params()[0]]
        operand.set_params([[rng.normal(size=n) * 0.8 ** np.arange(n[2]) for n in shapes]])
    result = ptt.multiply(F, H, rtol=rtol, method="sketch")
    assert_contract(result, F.to_dense() * H.to_dense(), rtol)


@pytest.mark.parametrize(
    ("rtol", "spread"), [(1e-3, 0), (1e-3, 25), (1e-3, 60), (2e-6, 0), (1e-9, 0)]
)
def test_sketches_in_single_precision_cost_no_accuracy(rtol, spread):
    """Also in a gauge that leaves the range of single precision."""
    rng = np.random.default_rng(1)
    F, H = (ptt.from_quimb(qtn.MPS_rand_state(16, bond)) for bond in (90, 3))
    shapes = [core.shape for core in F.get_params()[0]]
    cores = [rng.normal(size=n) * 0.7 ** np.arange(n[2]) for n in shapes]
    gauge = 10.0 ** rng.uniform(-spread, spread, 90)
    cores[7], cores[8] = cores[7] * gauge, cores[8] / gauge[:, None, None]
    F.set_params([cores])
    result = ptt.multiply(F, H, rtol=rtol, method="sketch")
    assert result.dtype == float
    assert_contract(result, F.to_dense() * H.to_dense(), rtol)


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_transform_by_large_sketches(G, pointwise):
    with trains_only():
        result = ptt.fft(G, rtol=1e-4, pointwise=pointwise)
    assert_contract(result, np.fft.fft2(G.to_dense()), 1e-4, "auto")


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_variable_on_a_few_sites_of_its_own(place):
    layout = ["x", "y"]
    layout.insert(place, "t")
    grid = ptt.Grid({"x": range(256), "y": range(256), "t": range(4)}, layout=layout)
    F = ptt.from_quimb(qtn.MPS_rand_state(18, 50, seed=0), grid) * 1e-100
    with trains_only():
        result = ptt.fft(F, "t", rtol=0.01)
    assert_contract(result, np.fft.fft(F.to_dense()), 0.01, "auto")


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("backwards", [False, True])
def test_joining_in_one_sweep(G, pointwise, backwards):
    sites = [[("kx", k), ("ky", k)] for k in range(9)]
    F = G.relayout(sites[::-1]) if backwards else G
    result = F.compress(max_bond=None, pointwise=pointwise)
    assert_contract(result, F.to_dense(), 1e-5, None)


def test_a_join_keeps_a_narrow_peak_and_its_background():
    def f(x, y):
        return np.cos(30 * x * y) + 1e3 / (1 + (np.hypot(x - 0.25, y - 0.75) / 1e-9) ** 2)

    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=36)
    F = ptt.interpolate(f, grid, rtol=1e-6, max_bond=30, pivots=[(0.25, 0.75)])
    whole, rng = F.compress(max_bond=None), np.random.default_rng(0)
    x, y = np.array([[0.25], [0.75]]) + rng.uniform(-1, 1, (2, 9999)) * np.geomspace(
        1e-11, 0.2, 9999
    )
    assert (len(F) > 2, len(whole)) == (True, 1)
    assert max_error(whole(x, y), F(x, y)) <= 1e-6
    x, y = rng.random((2, 9999))
    assert np.linalg.norm(whole(x, y) - F(x, y)) <= 1e-6 * np.linalg.norm(F(x, y))


@pytest.mark.parametrize("pointwise", [True, False])
def test_shifts_of_large_bonds_are_exact_and_do_not_pile_up(G, pointwise):
    F = ptt.PatchCollection(G, G.grid, pointwise=pointwise)
    array = F.to_dense()
    assert max_error(F.reflect().to_dense(), np.roll(array[::-1, ::-1], 1, (0, 1))) < 1e-12
    assert max_error(F.roll(kx=77, ky=-5).to_dense(), np.roll(array, (77, -5), (0, 1))) < 1e-12
    psi = ptt.from_quimb(qtn.MPS_rand_state(20, 40, seed=0), pointwise=pointwise)
    assert psi.roll(k=1).roll(k=2).roll(k=4).max_bond() <= 2 * 40


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 0.1), (complex, 1e-4)])
def test_many_small_patches_of_all_sizes(dtype, rtol):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 64)
    heights = 10.0 ** rng.integers(-6, 1, (2, 96, 1))
    first, second = (heights / (rng.uniform(0.05, 1, (2, 96, 1)) + x)).astype(dtype)
    second[:9] = -first[:9]
    grid = ptt.Grid({"n": range(96), "x": range(64)}, layout="serial")
    F, H = (ptt.from_dense(array, grid, rtol=1e-6, max_bond=3) for array in (first, second))
    first, second = F.to_dense().astype(complex), H.to_dense()
    for cap in ("auto", 3):
        assert_contract(ptt.add(F, H, rtol=rtol, max_bond=cap), first + second, rtol, cap)
        assert_contract(ptt.multiply(F, H, rtol=rtol, max_bond=cap), first * second, rtol, cap)


@pytest.mark.parametrize("pointwise", [False, True])
def test_a_sum_of_large_patches_is_joined_into_one_train(pointwise):
    F, H = (green(delta, 8, rtol=1e-6, max_bond=30) for delta in (0.2, 0.3))
    total = ptt.add(F, H, max_bond=None, pointwise=pointwise)
    assert len(F) > 2
    assert_contract(total, F.to_dense() + H.to_dense(), 1e-6, None)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(
    "call",
    [
        lambda G: G + G.conj(),
        lambda G: G.reflect("kx"),
        lambda G: G.compress(max_bond=None, pointwise=False),
        lambda G: ptt.fft(G),
    ],
)
def test_threads_change_no_bit_and_are_restored(G, call):
    alone = call(G)
    with threadpool_limits(2, "blas"):
        assert_identical(call(G), alone)
        assert blas_threads() == {2}


def test_no_helper_outlives_its_call(G):
    before = set(threading.enumerate())
    with threadpool_limits(2, "blas"):
        for _ in range(5):
            G.to_dense()
            assert set(threading.enumerate()) <= before


def test_a_users_function_stays_in_its_thread_with_its_own_blas(G):
    seen = set()

    def fn(values):
        seen.add(threading.get_ident())
        if len(seen) == 1:
            seen.add(frozenset(blas_threads()))
        return values / 2

    with threadpool_limits(2, "blas"):
        ptt.elementwise(fn, G, rtol=0.01)
        assert seen == {threading.get_ident(), frozenset({2})}
        with pytest.raises(ZeroDivisionError):
            ptt.elementwise(lambda values: 1 / 0, G)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: G.sum("kx"), range(3)))
        assert blas_threads() == {2}
