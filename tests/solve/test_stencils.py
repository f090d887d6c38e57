"""Stencils on fine grids, against exact arithmetic on the stored cores and against closed forms."""

import math
import warnings

import numpy as np
import pytest

import patchtt as ptt
from patchtt._grid.projector import Projector
from patchtt._linalg.extended_precision import DoubleDouble, interpolating_rows
from patchtt._patches.patch import widen
from patchtt._tt.cores import add
from patchtt.operators import diagonal, identity, laplacian

BITS_KEPT = 300
whole_numbers = np.vectorize(lambda x: int(x * 2.0**BITS_KEPT), otypes=[object])


def cores_of(F):
    return add([widen(F._tt.grid, patch, Projector()).cores for patch in F._tt.patches])


def exact_entries(A, psi, points):
    """Entries of a real operator on psi, in fixed point with hundreds of bits."""
    matrices = list(map(whole_numbers, cores_of(A)))
    vectors = [(whole_numbers(core.real), whole_numbers(core.imag)) for core in cores_of(psi)]
    values = []
    for point in points:
        real, imaginary = np.full((1, 1), 2**BITS_KEPT, object), np.zeros((1, 1), object)
        for matrix, (a, b), index in zip(matrices, vectors, point, strict=True):
            row = matrix.reshape(len(matrix), a.shape[1], a.shape[1], -1)[:, index]
            real, imaginary = (
                np.tensordot(row, np.tensordot(u, a, 1) + np.tensordot(v, b, 1), ((0, 1), (0, 1)))
                // 4**BITS_KEPT
                for u, v in ((real, -imaginary), (imaginary, real))
            )
        values.append(complex(real[0, 0] / 2**BITS_KEPT, imaginary[0, 0] / 2**BITS_KEPT))
    return np.array(values)


def assert_applies_exactly(A, psi):
    """At random points, and at the faces of cells, where the stored psi jumps."""
    with pytest.warns(ptt.AccuracyWarning, match="acts on is known only"):
        image = A.apply(psi)
    cores, rng = cores_of(image), np.random.default_rng(0)
    points = [
        [rng.integers(c.shape[1]) if k < cut else -end % c.shape[1] for k, c in enumerate(cores)]
        for cut, end in [(99, 0), (0, 0), (1, 0), (1, 1), (3, 1), (8, 0)]
    ]
    stored = [np.linalg.multi_dot([c[:, i] for c, i in zip(cores, p, strict=True)]) for p in points]
    exact = exact_entries(A, psi, points)
    size = max(abs(exact).max(), image.norm() / math.sqrt(math.prod(image.shape)))
    assert abs(np.ravel(stored) - exact).max() < 1e-10 * size
    assert image.report.error < 1e-8 and (image.rtol, image.grid) == (psi.rtol, psi.grid)
    return image


def oscillator(bits, names="x", layout="serial", boundary="zero", momentum=0, **options):
    grid = ptt.Grid(dict.fromkeys(names, (-8, 8)), bits=bits, layout=layout)
    V = ptt.interpolate(lambda *r: sum(x * x for x in r) / 2, grid)
    psi = ptt.interpolate(
        lambda *r: np.exp(momentum * r[0] - sum(x * x for x in r) / 2), grid, **options
    )
    return diagonal(V) - laplacian(grid, boundary=boundary) / 2, psi.normalize()


@pytest.mark.parametrize("bits", [26, 30, 32])
def test_the_energy_of_the_oscillator(bits):
    H, psi = oscillator(bits)
    image = assert_applies_exactly(H, psi)
    for energy in (H.expectation(psi), psi.overlap(image), psi @ image):
        assert energy == pytest.approx(0.5, abs=2e-8)


def test_a_patched_complex_state_and_a_loaded_operator(tmp_path):
    H, psi = oscillator(30, boundary="wrap", momentum=2j, max_bond=6)
    H.save(tmp_path / "H.h5")
    H = ptt.load(tmp_path / "H.h5")
    assert len(psi) > 1
    for energy in (H.expectation(psi), assert_applies_exactly(H, psi).overlap(psi)):
        assert energy == pytest.approx(2.5, abs=1e-7)


@pytest.mark.parametrize(
    ("names", "layout"),
    [
        ("xy", "serial"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("xy", "interleaved"), ("xyz", "serial")]
        ),
    ],
)
def test_several_variables(names, layout):
    H, psi = oscillator(26, names, layout, "reflect")
    for energy in (H.expectation(psi), psi.overlap(assert_applies_exactly(H, psi))):
        assert energy == pytest.approx(len(names) / 2, abs=1e-7)


def test_differences_and_an_operator_on_one_of_two_variables():
    _, psi = oscillator(30, "xy")
    one = identity(ptt.Grid({"y": (-8, 8)}, bits=30))
    D = (one - one.roll(y=1)) * 2**26
    assert D.H.apply(D).expectation(psi) == pytest.approx(0.5, abs=2e-8)
    assert abs((D - D.H).expectation(psi)) < 1e-12  # It vanishes by symmetry, with no warning.


def test_a_stencil_from_quimb_and_a_rounded_one():
    H, psi = oscillator(30)
    assert ptt.from_quimb(H.to_mpo("x", "x'"), H.grid).expectation(psi) == pytest.approx(0.5, 1e-7)
    with pytest.warns(ptt.AccuracyWarning, match="the operator, or a function in it"):
        H.compress().expectation(psi)


@pytest.mark.parametrize(("bits", "rtol"), [(40, 1e-8), (22, 1e-4)])
def test_a_state_that_is_a_staircase_warns(bits, rtol):
    H, psi = oscillator(bits, rtol=rtol)
    with pytest.warns(ptt.AccuracyWarning, match="psi is known only"):
        assert H.expectation(psi) > 0.6


def test_forty_bits_with_a_state_that_holds_the_digits():
    H, psi = oscillator(40, rtol=1e-12)
    assert H.expectation(psi) == pytest.approx(0.5, abs=1e-6)


def test_the_overlap_of_a_stencil_with_another_operator():
    grid = ptt.Grid({"x": (0, 1)}, bits=30)
    L = laplacian(grid, boundary="wrap")
    ones = identity(grid).roll(x=1) + identity(grid) + identity(grid).roll(x=-1)
    assert (L + 3 * identity(grid)).overlap(ones) == pytest.approx(3 * 2**30, 1e-8)
    H, _ = oscillator(30)
    with pytest.warns(ptt.AccuracyWarning, match="expectation"):
        H.overlap(ptt.interpolate(lambda x, y: np.exp(-(x * x + y * y) / 2), H.grid))


@pytest.mark.parametrize("backend", ["torch", "jax"])
def test_other_backends(backend):
    library = pytest.importorskip(backend)
    if backend == "jax" and not library.config.jax_enable_x64:
        pytest.skip("it needs double precision")
    H, psi = (F.to(backend) for F in oscillator(30))
    with warnings.catch_warnings(action="ignore", category=ptt.AccuracyWarning):
        image = H.apply(psi)
    assert image.backend == backend
    for energy in (H.expectation(psi), psi.overlap(image)):
        assert float(energy) == pytest.approx(0.5, abs=2e-8)


def test_a_gradient_and_its_warning():
    torch = pytest.importorskip("torch")

    def energy_and_slope(bits):
        H, psi = (F.to("torch") for F in oscillator(bits))
        factor = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        energy = H.expectation(psi * factor)
        return energy.item(), torch.autograd.grad(energy, factor)[0].item()

    assert energy_and_slope(16) == pytest.approx((0.5, 1), 1e-6)
    with pytest.warns(ptt.AccuracyWarning, match="gradient"):
        assert energy_and_slope(30)[0] == pytest.approx(0.5, 1e-7)


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_interpolating_rows_see_a_rank_below_the_rounding_of_doubles(unit):
    rng = np.random.default_rng(0)
    left, right = rng.integers(-99, 99, (30, 5)) * unit, rng.integers(-99, 99, (5, 12)) + unit
    high, low = left[:, :3] @ right[:3] * 1.0, left[:, 3:] @ right[3:] * 2.0**-70
    rows, weights = interpolating_rows(DoubleDouble(high, low))
    assert len(rows) == 5
    np.testing.assert_allclose(weights @ left[rows], left, atol=1e-6)


def test_values_that_are_exactly_zero_do_not_warn():
    chain = ptt.Grid({"n": range(64)})
    site, other = (ptt.from_dense(np.eye(64)[n], chain, rtol=1e-8) for n in (5, 40))
    one = identity(chain)
    for A in (one.roll(n=1) + one.roll(n=-1), diagonal(other), 0 * one):
        assert abs(A.expectation(site)) < 1e-15
    assert one.expectation(0 * site) == 0
