"""Guards against an operation dropping a narrow peak, or the background beside a tall one.

The Frobenius norm would allow either. The three bounds of docs/tolerances.md are checked on grids
far too large to be dense, at the points where the features are.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
from corpus.checks import assert_identical, rngs, seeds
from corpus.narrow import OPERATIONS, PAIRS, errors, errors_of_operations, points_near, random_scene
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt


def check_chain(rng, names, bits, rtol, dtype, steps):
    scenes = [random_scene(rng, names, bits, dtype=dtype) for _ in range(2)]
    F, G = (scene.interpolated(rtol) for scene in scenes)
    points, weights = points_near([f.centre for s in scenes for f in s.features], bits, rng)
    for step in steps:
        operation, on_values = OPERATIONS[step]
        exact = on_values(F.at(*points), G.at(*points))
        F = operation(F, G)
        assert F.pointwise and F.report.error <= rtol
        assert errors(F.at(*points), exact, weights).max() <= rtol, step


STEPS = st.lists(st.sampled_from(list(OPERATIONS)), min_size=2, max_size=3)
RTOLS, DTYPES = st.sampled_from([1e-3, 1e-5, 1e-8]), st.sampled_from([float, complex])


@pytest.mark.slow
@settings(max_examples=8)
@given(rngs, st.sampled_from([("x", 40), ("x", 60), ("xy", 20)]), RTOLS, DTYPES, STEPS)
def test_chains_of_operations(rng, grid, rtol, dtype, steps):
    check_chain(rng, *grid, rtol, dtype, steps)


@pytest.mark.slow
@settings(max_examples=6)
@given(rngs, st.sampled_from([30, 50]), st.sampled_from([1e-3, 1e-5]), DTYPES, STEPS)
def test_chains_in_two_variables_on_up_to_100_bits(rng, bits, rtol, dtype, steps):
    check_chain(rng, "xy", bits, rtol, dtype, steps)


@pytest.mark.parametrize("seed", seeds(PAIRS))
def test_every_operation_on_a_random_pair(seed):
    for name, found in errors_of_operations(seed).items():
        assert found.max() <= 1, name


def peak(x, y, width=1e-6):
    return width**2 / (width**2 + (x - 0.25) ** 2 + (y + 0.125) ** 2)


SQUARE = ptt.Grid({"x": (-1, 1), "y": (-1, 1)}, bits=30)
NEAR, WEIGHTS = points_near([(5 * 2**27, 7 * 2**26)], 30, np.random.default_rng(0))


@pytest.fixture(scope="module")
def F():
    def f(x, y):
        return np.cos(x + y) + peak(x, y)

    return ptt.interpolate(f, SQUARE, rtol=1e-5, pivots=[(0.25, -0.125)])


def as_collection(tn, F):
    return ptt.from_quimb(tn, F.grid)


CALLS = {
    "plus 1": (lambda F: F + 1, lambda f: f + 1),
    "twice": (lambda F: F + F, lambda f: 2 * f),
    "square": (lambda F: F * F, np.square),
    "cube": (lambda F: F**3, lambda f: f**3),
    "exp": (lambda F: ptt.elementwise(np.exp, F), np.exp),
    "quotient": (lambda F: F / (F + 2), lambda f: f / (f + 2)),
    "imag": (lambda F: (1j * F).imag, np.positive),
    "sketch": (lambda F: ptt.multiply(F, F, method="sketch"), np.square),
    "cross": (lambda F: ptt.multiply(F, F, method="cross"), np.square),
    "zipup": (lambda F: ptt.multiply(F, F, method="zipup"), np.square),
    "quimb's compression": (lambda F: F.compress(method="zipup"), np.positive),
    "one train": (lambda F: F.compress(max_bond=None), np.positive),
    "another layout": (lambda F: F + F.relayout("interleaved"), lambda f: 2 * f),
    "to_mps": (lambda F: as_collection(F.to_mps(rtol=1e-5), F), np.positive),
    "to_mpo": (lambda F: as_collection(F.to_mpo("x", "y", rtol=1e-5), F), np.positive),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_peak_survives(F, name):
    call, on_values = CALLS[name]
    assert errors(call(F).at(*NEAR), on_values(F.at(*NEAR)), WEIGHTS).max() <= 1e-5


def test_the_frobenius_norm_alone_drops_it(F):
    result = ptt.add(F, F, pointwise=False)
    assert not result.pointwise and result.num_params < (F + F).num_params / 3
    assert result(0.25, -0.125) == pytest.approx(2 * np.cos(0.125), abs=1e-3)


@pytest.mark.slow
def test_executors_and_checkpoints_give_the_same(F, tmp_path):
    G = F.compress(rtol=1e-2, max_bond=8)
    whole = ptt.multiply(G, G)
    assert len(G) > 1 and errors(whole.at(*NEAR), G.at(*NEAR) ** 2, WEIGHTS).max() <= 1e-2
    with ThreadPoolExecutor(2) as pool:
        assert_identical(ptt.multiply(G, G, executor=pool, checkpoint=tmp_path), whole)
    assert_identical(ptt.multiply(G, G, checkpoint=tmp_path), whole)
    with pytest.raises(ValueError, match="pointwise"):
        ptt.multiply(G, G, pointwise=False, checkpoint=tmp_path)


def test_a_self_energy_on_2_to_the_40_frequencies():
    grid, n = ptt.Grid({"n": range(-(2**39), 2**39)}), np.r_[-999:999, 10 ** np.arange(3, 12)]
    S = ptt.interpolate(lambda n: 1 + 1 / (1j * (2 * n + 1) * np.pi / 10 - 0.3), grid, rtol=1e-5)
    assert errors((S + S)(n), 2 * S(n))[0] <= 1e-5


def integers(*names, bits=30):
    return ptt.Grid(dict.fromkeys(names, range(-(2 ** (bits - 1)), 2 ** (bits - 1))))


@pytest.mark.slow
def test_a_matrix_product_with_structure_at_low_indices():
    options = {"rtol": 1e-6, "pivots": [(0, 0)]}
    A = ptt.interpolate(
        lambda a, s: 1 + 1 / (1 + 0.1 * a * a + 0.3 * s * s), integers("a", "s"), **options
    )
    B = ptt.interpolate(
        lambda s, b: (1 + 1 / (1 + 0.1 * s * s + 0.2 * b * b)) / (1 + (1.0 * s) ** 4),
        integers("s", "b"),
        **options,
    )
    rng, product = np.random.default_rng(0), A @ B
    rows, columns = (rng.choice([-1, 1], (2, 12)) * 10 ** rng.uniform(-1, 3, (2, 12))).astype(int)
    exact = np.array([[A.sel(a=a) @ B.sel(b=b) for b in columns] for a in rows])
    assert errors(product(rows[:, None], columns), exact)[0] <= 1e-6


def test_a_partial_sum_keeps_a_ridge():
    def f(x, y):
        return 1 + x * y + np.exp(-(((x - 0.3) / 1e-9) ** 2)) * (1 + y)

    F = ptt.interpolate(
        f, ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=40), pivots=[(0.3, 0.5)], rtol=1e-6
    )
    x = np.rint((0.3 + np.linspace(-4e-9, 4e-9, 99)) * 2**40) / 2**40
    assert errors(F.integrate("y")(x), f(x, 0.5))[0] <= 2e-6


def test_lines_cross_where_neither_has_a_pivot():
    grid, middle = ptt.Grid({"i": range(2**40), "j": range(2**40)}), 2**39 + 123456789
    row, column = (
        ptt.interpolate(
            lambda k: 1 + 1e-2 * (k == middle), ptt.Grid({name: range(2**40)}), pivots=[middle]
        )
        for name in "ij"
    )
    ones = ptt.interpolate(lambda i, j: 1 + 0 * i, grid)
    F, G = ones * row, ones * column
    for result in (F * G, ptt.elementwise(np.multiply, F, G)):
        assert result(middle, middle) == pytest.approx(1.01**2, rel=1e-7)


def tall(width, height):
    """1 + x plus a Gaussian, from exact sums, since interpolation sees only its largest value."""
    grid = ptt.Grid({"x": (0, 1)}, bits=50)
    bump = ptt.interpolate(
        lambda x: np.exp(-(((x - 0.5) / width) ** 2)), grid, rtol=1e-12, pivots=[0.5, 0.5 - width]
    )
    return ptt.add(height * bump, ptt.interpolate(lambda x: 1 + x, grid), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(2.0**-10, 1e3), (2.0**-20, 1e6), (2.0**-40, 1e12)])
def test_integrals_beside_a_tall_peak(width, height):
    F, area = tall(width, height), height * width * math.sqrt(math.pi)
    for same in (F, F.compress(max_bond=None), F.roll(x=2**48), ptt.elementwise(np.abs, F)):
        assert same.integrate() == pytest.approx(1.5 + area, rel=1e-6)
    assert F(0.25) == pytest.approx(1.25, rel=1e-6)
    slope = ptt.interpolate(lambda x: 1 - x, F.grid)
    assert (F * slope).integrate() == pytest.approx(2 / 3 + area / 2, rel=1e-6)
    squares = 7 / 3 + 3 * area + height * area / math.sqrt(2)
    assert (F * F).integrate() == pytest.approx(squares, rel=1e-6)


def wave_and_spike(size, spike):
    grid = ptt.Grid({"x": range(size), "y": range(size)})
    return ptt.interpolate(
        lambda x, y: np.cos(2 * np.pi * (x + 2 * y) / size) + ((x == spike[0]) & (y == spike[1])),
        grid,
        rtol=1e-6,
        pivots=[spike],
    )


@pytest.mark.slow
def test_a_transform_keeps_the_low_wide_spectrum_of_a_spike():
    size, spike = 2**24, (5_000_001, 77)
    spectrum = ptt.fft(wave_and_spike(size, spike))
    k = np.random.default_rng(0).integers(size, size=(2, 200))
    assert spectrum(1, 2) == pytest.approx(size**2 / 2, rel=1e-6)
    exact = np.exp(-2j * np.pi * (np.dot(spike, k) % size) / size)
    assert abs(spectrum(*k) - exact).mean() <= 100 * 1e-6 * 2


def test_a_spike_comes_back_from_its_spectrum():
    F = wave_and_spike(2**14, (5001, 77))
    assert ptt.ifft(ptt.fft(F))(5001, 77) == pytest.approx(F(5001, 77), abs=1e-4)


@pytest.mark.slow
def test_a_transform_keeps_a_faint_background():
    def f(x, y):
        return np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 1e-6)

    grid = ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=20)
    F = ptt.add(
        ptt.interpolate(f, grid, rtol=1e-4, pivots=[(0.5, 0.5)]),
        ptt.interpolate(lambda x, y: 1e-8 + 0 * x, grid),
        rtol=1e-8,
    )
    assert ptt.fft(F, rtol=1e-4).at(0, 0) == pytest.approx(F.sum(), rel=1e-4)


def power_law(power):
    """Each of 60 octaves is a patch with its own accuracy. The far ones hold much of the mean."""
    grid, patches = ptt.Grid({"k": range(2**60)}), []
    for octave in range(1, 60):
        direct = ptt.interpolate(
            lambda k, n=octave: (2.0**n + k) ** -power, ptt.Grid({"k": range(2**octave)})
        )
        coarse = [np.eye(2)[digit][None, :, None] for digit in [0] * (59 - octave) + [1]]
        arrays = [core.transpose(0, 2, 1) for core in (*coarse, *direct.get_params()[0])]
        patches.append(qtn.MatrixProductState([arrays[0][0], *arrays[1:-1], arrays[-1][:, 0]]))
        for site in range(60 - octave):
            patches[-1].add_tag(f"PATCH:k[{site}]={int(site == 59 - octave)}")
    return ptt.PatchCollection(patches, grid, pointwise=True)


@pytest.mark.parametrize("rtol", [5e-4, 1e-4])
def test_the_square_of_a_power_law_keeps_its_tails(rtol):
    """The volumes of its pivots overrate its mean modulus, which therefore has to be sampled."""
    F = power_law(0.6).compress(rtol=1e-9, max_bond=None)
    points, weights = points_near([(0,)], 60, np.random.default_rng(0))
    square = ptt.multiply(F, F, rtol=rtol)
    error = errors(square.at(*points), F.at(*points) ** 2, weights).max()
    assert error <= square.report.error <= rtol


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.9, 1.5])
def test_a_power_law_over_60_octaves(power):
    F = power_law(power)
    points, weights = points_near([(0,)], 60, np.random.default_rng(0))
    whole = F.compress(rtol=1e-6, max_bond=None)
    assert errors(whole.at(*points), F.at(*points), weights).max() <= 1e-6
    assert whole.sum() == pytest.approx(F.sum(), rel=1e-4)
    values = whole.at(*points)
    for result, exact in [
        (whole + whole, 2 * values),
        (ptt.elementwise(np.sin, whole), np.sin(values)),
    ]:
        assert errors(result.at(*points), exact, weights).max() <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("ripple", [0, 1e-3])
def test_joining_patches_keeps_the_tail_of_a_power_law(ripple):
    """With a ripple, one patch has a large bond."""
    grid, pivots = ptt.Grid({"k": range(2**50)}), [0, 3000, 2**20 + 77]
    F = ptt.interpolate(lambda k: (1.0 + k) ** -1.2, grid, rtol=1e-6, max_bond=5, pivots=pivots)
    chirp = ptt.interpolate(lambda k: (k < 2**12) * np.cos(1e-2 * k * k), grid, pivots=pivots)
    F = ptt.add(F, ripple * chirp, rtol=1e-9)
    assert F.compress(rtol=1e-9, max_bond=None).sum() == pytest.approx(F.sum(), rel=1e-7)


@pytest.mark.parametrize(("bits", "rtol"), [(10, 1e-3), (20, 1e-4)])
def test_a_bragg_peak_on_the_flat_spectrum_of_a_spike(bits, rtol):
    size, k = 2**bits, (123, 777)
    grid = ptt.Grid(dict.fromkeys("xy", range(size)))
    spike = ptt.interpolate(lambda x, y: (x == 345) & (y == 99), grid, pivots=[(345, 99)])
    F = spike + (spike**0).modulate(x=k[0], y=k[1]) * (0.05 / size**2)
    exact = np.exp(-2j * np.pi * (345 * k[0] + 99 * k[1]) / size) + 0.05
    assert ptt.fft(F, rtol=rtol)(*k) == pytest.approx(exact, abs=rtol)


def test_swapping_digits_keeps_a_peak_and_piles_up_no_noise():
    def f(x, y):
        return np.cos(x + y) + peak(x, y, 1e-3)

    F = ptt.interpolate(f, ptt.Grid(SQUARE.axes, bits=14), rtol=1e-5, pivots=[(0.25, -0.125)])
    points, weights = points_near([(5 * 2**11, 7 * 2**10)], 14, np.random.default_rng(0))
    with mock.patch.object(np.linalg, "svd", wraps=np.linalg.svd) as svd:
        serial = F.relayout("serial")
    assert max(min(call.args[0].shape) for call in svd.call_args_list) < 6 * F.max_bond()
    assert errors(serial.at(*points), F.at(*points), weights).max() <= 1e-5


def test_swapping_digits_keeps_the_background_of_a_tall_peak():
    F = tall(2.0**-40, 1e12) * ptt.interpolate(np.cos, ptt.Grid({"y": (0, 1)}, bits=3))
    assert F.relayout("fused").integrate() == pytest.approx(F.integrate(), rel=1e-6)
