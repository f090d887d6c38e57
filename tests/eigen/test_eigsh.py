"""`eigsh` against closed forms, LAPACK, ARPACK and quimb."""

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import scipy.sparse as sparse
import scipy.sparse.linalg
import scipy.special
from stencils import ENDS, kronecker_sum, mode, second_difference

import patchtt as ptt
from patchtt._util.routes import close_route, force_route
from patchtt.operators import derivative, diagonal, diffusion, identity, laplacian

slow = pytest.mark.slow


def hamiltonian(potential, grid, **options):
    V = ptt.interpolate(potential, grid, **{"rtol": 1e-12} | options)
    return diagonal(V) - laplacian(grid) / 2


def assert_levels(found, matrix, k, sigma=None, rtol=1e-8):
    """The values are the right ones of a `matrix`, and the vectors span their eigenspaces."""
    values, vectors = found
    exact, basis = np.linalg.eigh(matrix.toarray() if sparse.issparse(matrix) else matrix)
    chosen = np.sort(np.argsort(exact if sigma is None else abs(exact - sigma))[:k])
    scale = max(abs(exact[chosen]).max(), np.ptp(exact[: k + 2]))
    np.testing.assert_allclose(values, exact[chosen], rtol=0, atol=rtol * scale)
    rows = np.array([vector.to_dense().ravel() for vector in vectors])
    np.testing.assert_allclose(rows.conj() @ rows.T, np.eye(k), atol=rtol**0.5)
    for value, row, vector in zip(values, rows, vectors, strict=True):
        outside = np.linalg.norm((row @ basis.conj())[abs(exact - value) > rtol**0.5 * scale])
        assert outside <= rtol**0.5
        assert outside <= 3 * vector.report.error + 1e-10


def test_the_oscillator_on_40_bits():
    grid = ptt.Grid({"x": (-8, 8)}, bits=40)
    values, vectors = ptt.eigsh(hamiltonian(lambda x: x * x / 2, grid), k=6, rtol=1e-10)
    np.testing.assert_allclose(values, np.arange(6) + 0.5, rtol=0, atol=1e-9)
    x = np.arange(-64, 64) / 16
    for n, vector in enumerate(vectors):
        exact = scipy.special.eval_hermite(n, x) * np.exp(-x * x / 2)
        exact *= (16 / 2**40 / (2**n * scipy.special.factorial(n) * np.pi**0.5)) ** 0.5
        assert vector.norm() == pytest.approx(1)
        assert np.linalg.norm(abs(vector(x)) - abs(exact)) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("bits", [5, 12, 40])
@pytest.mark.parametrize("ends", ENDS, ids="-".join)
def test_every_kind_of_end(ends, bits):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    numbers = [0, 1, 1, 2, 2] if "wrap" in ends else range(5)
    exact = [mode(bits, ends, number)[0] for number in numbers]
    values, _ = ptt.eigsh(-laplacian(grid, boundary={"x": ends}), k=5)
    np.testing.assert_allclose(values, exact, rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("layout", ["fused", "interleaved", "serial"])
def test_degenerate_levels_of_a_square(layout):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=30, layout=layout)
    values, vectors = ptt.eigsh(-laplacian(grid), k=4)
    np.testing.assert_allclose(values, np.pi**2 * np.array([2, 5, 5, 8]), rtol=2e-8)
    overlaps = [[first.overlap(second) for first in vectors] for second in vectors]
    np.testing.assert_allclose(overlaps, np.eye(4), atol=1e-4)
    assert vectors[0].grid == grid
    assert abs(vectors[0](0.25, 0.5)) * 2**30 == pytest.approx(2**0.5, rel=1e-4)


@pytest.mark.parametrize("route", ["dense", "elements", "sparse", "sweeps"])
@pytest.mark.parametrize("sigma", [None, 9.0])
def test_a_double_well_by_each_route(route, sigma):
    """Its lowest two levels are 1e-4 apart."""
    grid, x = ptt.Grid({"x": (-5, 5)}, bits=9), np.arange(512) * 10 / 512 - 5

    def potential(x):
        return (x * x - 4) ** 2 / 2

    matrix = sparse.diags_array(potential(x)) - second_difference(512, 10 / 512) / 2
    with force_route("eigsh", route):
        found = ptt.eigsh(hamiltonian(potential, grid), k=3, sigma=sigma)
    assert_levels(found, matrix, 3, sigma)


@pytest.mark.parametrize("route", ["elements", "sparse", pytest.param("sweeps", marks=slow)])
def test_a_potential_that_does_not_separate(route):
    grid, x = ptt.Grid({"x": (-4, 4), "y": (-4, 4)}, bits=5), np.arange(32) / 4 - 4

    def potential(x, y):
        return (x * x + y * y) / 2 + 0.1 * (x * x * y - y**3 / 3) + np.sin(x * y)

    kinetic = kronecker_sum([second_difference(32, 1 / 4)] * 2) / -2
    matrix = kinetic + sparse.diags_array(potential(x[:, None], x).ravel())
    with force_route("eigsh", route):
        assert_levels(ptt.eigsh(hamiltonian(potential, grid), k=5), matrix, 5)


def test_a_level_in_a_well_that_no_coarse_grid_shows():
    """A Poeschl-Teller well 1e-7 wide binds one level, far below those of the box."""
    grid, width = ptt.Grid({"x": (0, 1)}, bits=44), 1e-7

    def well(x):
        decay = np.exp(-2 * abs(x - 0.3) / width)
        return -4 * decay / (1 + decay) ** 2 / width**2

    values, vectors = ptt.eigsh(hamiltonian(well, grid, rtol=1e-8, pivots=[(0.3,)]), rtol=1e-6)
    assert values[0] == pytest.approx(-0.5 / width**2, rel=1e-6)
    assert vectors[0](0.3 + width) / vectors[0](0.3) == pytest.approx(1 / np.cosh(1), rel=1e-3)


@slow
def test_a_narrow_well_beside_a_wide_one_in_two_variables():
    grid, width = ptt.Grid({"x": (-8, 8), "y": (-8, 8)}, bits=24, layout="serial"), 1e-3

    def well(x, y):
        return -4 * np.exp(-((x - 3) ** 2 + (y + 2) ** 2) / width**2) / width**2

    H = hamiltonian(lambda x, y: (x * x + y * y) / 2, grid)
    H += diagonal(ptt.interpolate(well, grid, rtol=1e-10, pivots=[(3, -2)]))
    # The level of the narrow well alone, from its radial equation in units of the width.
    r, step = (np.arange(40000) + 0.5) / 2000, 1 / 2000
    hopping = -(r[:-1] + step / 2) / np.sqrt(r[:-1] * r[1:]) / step**2 / 2
    (level,) = scipy.linalg.eigvalsh_tridiagonal(
        1 / step**2 - 4 * np.exp(-r * r), hopping, select="i", select_range=(0, 0)
    )
    values, _ = ptt.eigsh(H, rtol=1e-5)
    assert values[0] == pytest.approx(level / width**2 + 6.5, rel=1e-5)


def test_a_well_that_the_lowest_modes_do_not_reach():
    """Those of the oscillator are exp(-90) there, so the well only gains its height."""
    grid, width = ptt.Grid({"x": (-8, 8), "y": (-8, 8)}, bits=20, layout="serial"), 0.02

    def well(x, y):
        return -1.5 * np.exp(-((x - 7) ** 2 + (y + 6.5) ** 2) / width**2) / width**2

    narrow = diagonal(ptt.interpolate(well, grid, rtol=1e-9, pivots=[(7, -6.5)]))
    alone = ptt.eigsh(narrow - laplacian(grid) / 2, rtol=1e-4)[0]
    H = hamiltonian(lambda x, y: 2 * (x * x + y * y), grid) + narrow
    assert ptt.eigsh(H, rtol=1e-4)[0] == pytest.approx(alone + 2 * (7**2 + 6.5**2), rel=1e-3)


def test_small_levels_beside_a_very_deep_one():
    """Above the level of a narrow square well lies that of the box, with a tiny phase shift."""
    grid, width = ptt.Grid({"x": (-4, 4)}, bits=40), 2.0**-16

    def mismatch(energy):
        """The Wronskian of the solutions from the two walls, at the right edge of the well."""
        k, q = np.sqrt(2 * energy), np.sqrt(2 * (energy + width**-2))
        value, slope, c, s = np.sin(4 * k), k * np.cos(4 * k), np.cos(q * width), np.sin(q * width)
        value, slope = value * c + slope * s / q, slope * c - value * q * s
        return value * k * np.cos(k * (4 - width)) + slope * np.sin(k * (4 - width))

    H = hamiltonian(lambda x: ((x >= 0) & (x < width)) / -(width**2), grid, pivots=[0])
    values, _ = ptt.eigsh(H, k=3, rtol=1e-9)
    for value in values[1:]:
        assert mismatch(value * (1 - 1e-8)) * mismatch(value * (1 + 1e-8)) < 0


@slow
def test_a_round_drum():
    grid, x = ptt.Grid({"x": (-1, 1), "y": (-1, 1)}, bits=8), np.arange(256) / 128 - 1
    wall = 1e6 * (np.hypot(x[:, None], x) > 0.9)
    matrix = sparse.diags_array(wall.ravel()) - kronecker_sum([second_difference(256, 1 / 128)] * 2)
    exact, modes = scipy.sparse.linalg.eigsh(
        matrix.tocsc(), 5, sigma=0, v0=np.cos(np.arange(2**16))
    )
    values, vectors = ptt.eigsh(diagonal(ptt.from_dense(wall, grid)) - laplacian(grid), k=3)
    np.testing.assert_allclose(values, exact[:3], rtol=1e-8)
    assert abs(vectors[0].to_dense().ravel() @ modes[:, 0]) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("boundary", ["wrap", "reflect"])
def test_a_level_of_zero_on_a_sparse_matrix(boundary):
    grid, ends = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=5), (boundary, boundary)
    with force_route("eigsh", "sparse"):
        found = ptt.eigsh(-laplacian(grid, boundary=boundary), k=6)
    assert_levels(found, -kronecker_sum([second_difference(32, 1 / 32, ends)] * 2), 6)


def test_a_varying_diffusivity():
    """The levels of -(x^2 u')' on (1, e) are 1 / 4 + (n pi)^2."""
    grid = ptt.Grid({"x": (1, np.e)}, bits=36)
    values, _ = ptt.eigsh(-diffusion(ptt.interpolate(lambda x: x * x, grid, rtol=1e-12)), k=3)
    np.testing.assert_allclose(values, 0.25 + (np.pi * np.arange(1, 4)) ** 2, rtol=1e-8)


def test_a_diffusivity_that_jumps_inside_a_cell():
    grid, a = ptt.Grid({"x": (0, 1)}, bits=10), np.where(np.arange(1024) < 341, 1.0, 100.0)
    A = -diffusion(ptt.from_dense(a, grid))
    with force_route("eigsh", "elements"):
        assert_levels(ptt.eigsh(A, k=2), A.to_dense(), 2)


def test_a_variable_without_kinetic_energy():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits={"x": 5, "y": 4})
    x, y = (ptt.coordinate(grid, name) for name in "xy")
    H = diagonal(50 * x * y + y) - laplacian(ptt.Grid({"x": (0, 1)}, bits=5))
    assert_levels(ptt.eigsh(H, k=2), H.to_dense().reshape(512, 512), 2)


@pytest.mark.parametrize("kind", ["reflecting end", "varying current", "coefficient in front"])
def test_terms_that_only_look_hermitian_are_refused(kind):
    grid = ptt.Grid({"x": (0, 1)}, bits=9)
    a, boundary = 1 + ptt.coordinate(grid, "x"), "reflect" if kind == "reflecting end" else "zero"
    current, kinetic = (
        1j * derivative(grid, "x", boundary=boundary),
        -laplacian(grid, boundary=boundary),
    )
    H = {"varying current": a * current + kinetic, "coefficient in front": a * kinetic}
    with pytest.raises(ValueError, match="Hermitian"):
        ptt.eigsh(H.get(kind, current + kinetic))


def test_a_flux_through_a_ring():
    grid, flux = ptt.Grid({"x": (0, 2 * np.pi)}, bits=32), 0.3
    H = -laplacian(grid, boundary="wrap") + 2j * flux * derivative(grid, "x", boundary="wrap")
    values, vectors = ptt.eigsh(H + flux**2 * identity(grid), k=3)
    np.testing.assert_allclose(values, (np.array([0, 1, -1]) - flux) ** 2, rtol=1e-8)
    assert vectors[1](np.pi / 2) / vectors[1](0.0) == pytest.approx(1j, abs=1e-4)


@slow
def test_the_levels_of_fock_and_darwin():
    """An oscillator in a magnetic field, in the symmetric gauge."""
    grid, field = ptt.Grid({"x": (-8, 8), "y": (-8, 8)}, bits=24), 1.0
    x, y = (ptt.coordinate(grid, name) for name in "xy")
    frequency = np.hypot(1, field / 2)
    H = hamiltonian(lambda x, y: frequency**2 * (x * x + y * y) / 2, grid)
    H += 0.5j * field * (x * derivative(grid, "y") - y * derivative(grid, "x"))
    exact = [frequency * (1 + abs(m)) - m * field / 2 for m in (0, 1, 2)]
    np.testing.assert_allclose(ptt.eigsh(H, k=3)[0], exact, rtol=1e-8)


def test_inner_levels_of_a_negative_operator():
    values, _ = ptt.eigsh(laplacian(ptt.Grid({"x": (0, 1)}, bits=36)), k=2, sigma=-200)
    np.testing.assert_allclose(values, -(np.pi**2) * np.array([25, 16]), rtol=1e-8)


@pytest.mark.parametrize("bits", [14, pytest.param(26, marks=slow)])
def test_levels_that_change_sign_from_point_to_point(bits):
    """The square of a centered difference does not couple even and odd points."""
    grid = ptt.Grid({"x": (-8, 8)}, bits=bits)
    D, V = derivative(grid, "x"), ptt.interpolate(lambda x: x * x / 2, grid, rtol=1e-12)
    values, _ = ptt.eigsh(diagonal(V) - D.apply(D) / 2, k=3)
    np.testing.assert_allclose(values, [0.5, 0.5, 1.5], rtol=1e-6)


def test_an_operator_from_a_file(tmp_path):
    hamiltonian(lambda x: x * x / 2, ptt.Grid({"x": (-8, 8)}, bits=40)).save(tmp_path / "H.h5")
    assert ptt.eigsh(ptt.load(tmp_path / "H.h5"))[0] == pytest.approx([0.5], rel=1e-8)


def test_a_spin_chain_with_its_triplet():
    with force_route("eigsh", "sweeps"):
        values, vectors = ptt.eigsh(qtn.MPO_ham_heis(10), k=4)
    assert_levels((values, vectors), np.asarray(qu.ham_heis(10)), 4)
    state = vectors[0].to_mps()
    assert state.H @ qtn.MPO_ham_heis(10).apply(state) == pytest.approx(values[0])


@slow
def test_sweeps_that_hover_near_the_goal_truncate_more_tightly():
    values, _ = ptt.eigsh(qtn.MPO_ham_heis(20), k=2, rtol=1e-7)
    np.testing.assert_allclose(values, [-8.6824733344, -8.5023786980], rtol=1e-7)


def disordered_chain(spins, disorder):
    """A Heisenberg chain in random fields, whose levels are all localised."""
    builder = qtn.SpinHam1D(S=1 / 2)
    for axis in "XYZ":
        builder += 1, axis, axis
    for site, field in enumerate(np.random.default_rng(3).uniform(-disorder, disorder, spins)):
        builder[site] += field, "Z"
    return builder.build_mpo(spins)


@slow
@pytest.mark.parametrize("level", [30, -30])
def test_localised_levels_inside_the_spectrum(level):
    H = disordered_chain(10, 30)
    matrix = np.asarray(H.to_dense())
    sigma = np.linalg.eigvalsh(matrix)[level] + 0.01
    with close_route("eigsh", "dense"):
        assert_levels(ptt.eigsh(H, k=2, sigma=sigma, rtol=1e-6), matrix, 2, sigma, 1e-6)


@pytest.mark.parametrize("k", [1, pytest.param(4, marks=slow)])
def test_a_ferromagnet_in_random_fields_leaves_its_local_minima(k):
    """The exact levels come from the lowest energies of each prefix, by its last spin."""
    fields, builder = np.random.default_rng(0).uniform(-1, 1, 24), qtn.SpinHam1D(S=1 / 2)
    builder += -1, "Z", "Z"
    lowest = {0: np.zeros(1)}
    for site, field in enumerate(fields):
        builder[site] += field, "Z"
        lowest = {
            spin: np.sort([e + spin * (field - last) for last in lowest for e in lowest[last]])[:k]
            for spin in (0.5, -0.5)
        }
    exact = np.sort(np.concatenate(list(lowest.values())))[:k]
    np.testing.assert_allclose(ptt.eigsh(builder.build_mpo(24), k=k)[0], exact, rtol=1e-8)


@slow
def test_the_middle_of_a_large_spectrum_is_refused():
    with pytest.raises(ptt.ConvergenceError, match="between sigma and the end"):
        ptt.eigsh(disordered_chain(14, 30), k=2, sigma=0.3, rtol=1e-4)


@slow
@pytest.mark.parametrize("spins, k", [(14, 3), (32, 1)])
def test_a_long_chain_of_free_fermions(spins, k):
    modes = np.cos(np.pi * np.arange(1, spins + 1) / (spins + 1))
    ground, gap = modes[modes < 0].sum(), abs(modes).min()
    values, _ = ptt.eigsh(qtn.MPO_ham_heis(spins, j=(1, 1, 0)), k=k, rtol=1e-7)
    np.testing.assert_allclose(values, [ground, ground + gap, ground + gap][:k], rtol=1e-7)


@slow
def test_a_kernel_without_terms():
    """Minus the Green's function of a string, whose levels are -1 / (n pi)^2."""
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=20)
    K = ptt.interpolate(lambda x, y: x * y - np.minimum(x, y), grid, rtol=1e-10) / 2**20
    values, _ = ptt.eigsh(K, k=3)
    np.testing.assert_allclose(values, -1 / (np.pi * np.arange(1, 4)) ** 2, rtol=1e-8)


@slow
def test_a_level_of_a_kernel_that_lies_below_the_mean_of_all():
    """By Mehler's formula the levels fall geometrically, and all but a few dozen are nearly 0."""
    grid = ptt.Grid({"x": (-8, 8), "y": (-8, 8)}, bits=14)
    K = ptt.interpolate(lambda x, y: np.exp(-x * x - y * y - 3 * (x - y) ** 2), grid, rtol=1e-12)
    level = np.sqrt(np.pi / (4 + 7**0.5)) * (3 / (4 + 7**0.5)) ** 12
    assert ptt.eigsh(K / 2**10, sigma=5e-5, rtol=1e-4)[0] == pytest.approx([level], rel=1e-4)


@slow
def test_hydrogen():
    grid = ptt.Grid(dict.fromkeys("xyz", (-12, 12)), bits=12)
    offset = 12 / 2**12  # The nucleus lies between the points.

    def coulomb(*position):
        return -1 / np.sqrt(sum((x + offset) ** 2 for x in position))

    H = hamiltonian(coulomb, grid, rtol=1e-6, pivots=[(0, 0, 0)])
    assert ptt.eigsh(H, rtol=1e-3)[0] == pytest.approx([-0.5], rel=1e-3)


def test_a_guess_and_a_cap():
    H = qtn.MPO_ham_heis(12)
    with force_route("eigsh", "sweeps"):
        values, (vector,) = ptt.eigsh(H, x0=qtn.MPS_neel_state(12), rtol=1e-4, max_bond=8)
    assert values[0] == pytest.approx(qu.groundenergy(qu.ham_heis(12, sparse=True)), rel=1e-4)
    assert vector.max_bond() <= 8 and len(vector) > 1


@pytest.mark.parametrize("bits", [4, 30])
def test_an_operator_that_is_not_hermitian_is_refused(bits):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    for extra in (derivative(grid, "x"), 1e-3j * identity(grid)):
        with pytest.raises(ValueError, match="Hermitian"):
            ptt.eigsh(extra - laplacian(grid))


def test_a_chain_that_is_not_hermitian_is_refused():
    with pytest.raises(ValueError, match="Hermitian"):
        ptt.eigsh(qtn.MPO_rand(16, 3, seed=0))


def test_a_failure_has_the_best_levels():
    grid = ptt.Grid({"x": (-8, 8)}, bits=40)
    with pytest.raises(ptt.ConvergenceError, match="rounding errors") as caught:
        ptt.eigsh(hamiltonian(lambda x: x * x / 2, grid), rtol=1e-15)
    values, (vector,) = caught.value.partial
    assert values[0] == pytest.approx(0.5, rel=1e-10)
    assert not vector.report.converged


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"k": 0}, ValueError, "k must"),
        ({"k": 17}, ValueError, "only 16"),
        ({"sigma": 1j}, TypeError, "sigma must be a real"),
        ({"rtol": 0}, ValueError, "rtol must"),
        ({"x0": np.ones(16)}, TypeError, "x0 must"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        ptt.eigsh(laplacian(ptt.Grid({"x": (0, 1)}, bits=4)), **options)


def test_a_size_limit():
    with pytest.raises(ptt.ConvergenceError, match="max_params"):
        ptt.eigsh(qtn.MPO_ham_heis(8), max_params=50)


def test_a_forgotten_minus_sign():
    with pytest.raises(ValueError, match="pass -A"):
        ptt.eigsh(laplacian(ptt.Grid({"x": (0, 1)}, bits=30)))


def test_a_function_is_no_operator():
    with pytest.raises(TypeError, match="must be an operator"):
        ptt.eigsh(ptt.coordinate(ptt.Grid({"x": (0, 1)}, bits=4), "x"))
