from decimal import Decimal, localcontext
from unittest import mock

import numpy as np
import pytest
from corpus.narrow import errors
from helpers import caps, dtypes, frobenius_error, layouts, random_collection, rngs, trains_only
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._util.routes import force_route
from patchtt.physics import (
    _bethe_salpeter,
    _dense,
    bethe_salpeter,
    hubbard_atom,
    solve_bethe_salpeter,
)
from patchtt.physics._atom import Atom

# At U = 3, beta = 1: the full and the irreducible vertex, density and then magnetic.
VERTICES = {
    (0, 0, 0): (8.86711630991, 24.1076617868, -8.86711630991, -4.55568171630),
    (0, -1, 0): (-1.31132250558, -8.09423038083, -5.47430337142, -1.79274322411),
    (0, 1, 0): (1.15452410064, 2.83071634361, -6.82037318420, -2.96980809583),
    (0, 0, 1): (9.65329772598, 11.7679309619, -3.98744864242, -4.39799938789),
    (-1, -1, 1): (8.86711630991, 6.40993481347, -2.08149043292, -0.852052863146),
    (1, -4, 2): (2.06336603199, 2.07505325978, -2.06336603199, -2.14119288625),
    (2, -1, 3): (3.21558069426, 3.08566846644, -3.21558069426, -3.09061822086),
}


def direct(gamma, chi0, full, beta):
    return gamma - np.einsum("aim,ijm,jbm->abm", gamma, chi0, full, optimize=True) / beta**2


@pytest.mark.parametrize(("channel", "column"), [("density", 0), ("magnetic", 2)])
def test_reference_values(channel, column):
    gamma, chi0, full = hubbard_atom(U=3, beta=1, bits=3, channel=channel, rtol=1e-13)
    for point, values in VERTICES.items():
        assert (full(*point), gamma(*point)) == pytest.approx(values[column : column + 2], 1e-10)
    expected = [0.0671928182684, -0.0671928182684, 0.00182212325137, 0]
    assert chi0([0, -1, 2, 1], [0, -1, 2, 0], [0, 1, 3, 0]) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("channel", "bits", "residuals"),
    [
        ("density", 4, (4.12248e-2, 7.03600e-2)),
        ("density", 5, (2.06777e-2, 3.50395e-2)),
        ("magnetic", 5, (6.48832e-2, 3.50410e-2)),
    ],
)
def test_the_equation_holds_up_to_the_known_residual_of_the_box(channel, bits, residuals):
    gamma, chi0, full = hubbard_atom(U=3, beta=1, bits=bits, channel=channel, rtol=1e-11)
    side = bethe_salpeter(gamma, chi0, full, beta=1)
    found = [abs((full - side).sel(m=m).to_dense()).max() for m in (0, 1)]
    assert found == pytest.approx(residuals, rel=1e-5)
    if bits == 4:
        assert side([0, 2], [0, -1], [0, 3]) == pytest.approx([8.89186971476, 3.27819784808], 1e-9)


@pytest.mark.parametrize(("U", "beta"), [(1, 1), (2, 10), (-2, 1.5), (-4, 30)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_closed_forms_solve_the_equation_in_an_infinite_box(U, beta, sign):
    atom, m = Atom(U, beta, sign), np.array([[0], [1], [-3]])

    def side(half):
        i = np.arange(-half, half)
        terms = atom.gamma(1, i, m) * atom.chi0(i, i, m) * atom.full(i, -2, m)
        return atom.gamma(1, -2, m) - terms.sum(axis=1, keepdims=True) / beta**2

    assert 2 * side(2**16) - side(2**15) == pytest.approx(atom.full(1, -2, m), rel=1e-5)


@pytest.mark.parametrize("beta", [1, 1.99, 2.01, 7, 15, 29, 31, 100, 1000])
def test_the_static_vertex_keeps_its_digits_at_low_temperature(beta):
    with localcontext(prec=1500):
        p = 1 / (1 + (Decimal(beta) * 3 / 2).exp())
        root = (1 - 4 * p).sqrt()
        decay = (-Decimal(beta) * 3 / 2 * root).exp()
        exact = float((9 * p) ** 2 / ((1 - decay) / (1 + decay) / root - 1))
    B2 = 9 / 4 * (4 * float(p) - 1)
    assert Atom(3, beta, -1)._static_q_over_t(B2) == pytest.approx(exact, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "rtol", "channel"),
    [(7, 1e-5, "density"), (7, 1e-5, "magnetic"), (13, 1e-2, "density")],
)
def test_no_plane_is_missed(bits, rtol, channel):
    atom, half = Atom(3, 1, 1 if channel == "density" else -1), 2 ** (bits - 1)
    rng = np.random.default_rng(5)
    i, j = (rng.uniform(-1, 1, (2, 6000)) * half ** rng.uniform(0, 1, (2, 6000))).astype(int)
    points = np.hstack([(i, i, j), (i, -1 - i - j, j), (i, j, 0 * i), (i, j, -i), (i, j, j[::-1])])
    points = points[:, (abs(points + 0.5) < half).all(axis=0)]
    results = hubbard_atom(U=3, beta=1, bits=bits, channel=channel, rtol=rtol)
    for F, f in zip(results, (atom.gamma, atom.chi0, atom.full), strict=True):
        assert abs(F(*points) - f(*points)).max() <= rtol * abs(f(*points)).max()


def test_no_interaction():
    gamma, chi0, full = hubbard_atom(U=0, beta=2, bits=2)
    assert bethe_salpeter(gamma, chi0, full, beta=2).norm() == gamma.norm() == full.norm() == 0
    assert chi0(0, 0, 0) == pytest.approx(8 / np.pi**2)


@pytest.mark.slow
@pytest.mark.usefixtures("route")
@settings(max_examples=20)
@given(st.data(), rngs, dtypes, st.sampled_from([0.0, 1e-8, 1e-3, 0.1]), caps)
def test_any_operands_against_the_direct_sum(data, rng, dtype, rtol, cap):
    count, operands = data.draw(st.sampled_from([2, 3, 8])), []
    for names in ("iam", "nxw", "mba"):  # They are matched by position, whatever their names.
        axes = dict(zip(names, (range(count), range(count), range(4)), strict=True))
        grid = ptt.Grid(axes, layout=data.draw(layouts(axes)))
        operands.append(random_collection(grid, rng, dtype))
    side = bethe_salpeter(*operands, beta=0.7, rtol=rtol, max_bond=cap)
    exact = direct(*(operand.to_dense() for operand in operands), 0.7)
    assert side.grid.names == ("i", "a", "m")
    assert frobenius_error(side.to_dense(), exact) <= rtol + 1e-11
    assert len(side) <= 1 if cap is None else cap == "auto" or side.max_bond() <= cap


@pytest.mark.usefixtures("route")
@pytest.mark.slow
@pytest.mark.parametrize("cap", ["auto", 40])
def test_the_atom_against_the_direct_sum(cap):
    operands = hubbard_atom(U=2, beta=1.5, bits=6, rtol=1e-5, max_bond=cap)
    exact = direct(*(operand.to_dense() for operand in operands), 1.5)
    side = bethe_salpeter(*operands, beta=1.5, max_bond=cap)
    assert errors(side.to_dense(), exact).max() <= 1e-5


@pytest.mark.usefixtures("route")
def test_the_tolerance_holds_where_the_two_terms_nearly_cancel():
    rng = np.random.default_rng(0)
    gamma, unit = rng.normal(size=(16, 16, 4)), np.eye(16)[:, :, None] * np.ones(4)
    full = unit + 1e-6 * rng.normal(size=gamma.shape)
    operands = [ptt.from_dense(array, rtol=0) for array in (gamma, unit, full)]
    side = bethe_salpeter(*operands, beta=1, rtol=1e-3)
    assert frobenius_error(side.to_dense(), direct(gamma, unit, full, 1)) <= 1e-3


def test_bad_input():
    for options, message in [
        ({"channel": "charge"}, "'density' or 'magnetic'"),
        ({"bits": 2.5}, "bits must be a whole number"),
        ({"U": np.nan}, "U must be finite"),
        ({"beta": -1}, "beta must be finite and positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            hubbard_atom(**{"U": 3, "beta": 1, "bits": 2, **options})
    gamma, chi0, full = hubbard_atom(U=3, beta=1, bits=2)
    for wrong in (chi0.sum("n2"), chi0.relabel(m=range(4))):
        with pytest.raises(ValueError, match="chi0 has the axes"):
            bethe_salpeter(gamma, wrong, full, beta=1)


@pytest.mark.parametrize("stray", [0, 1e-3])
def test_one_entry_off_the_diagonal_counts(stray):
    gamma, chi0, full = hubbard_atom(U=3, beta=1, bits=3)
    array = chi0.to_dense() * np.eye(8)[:, :, None]
    array[1, 6, 2] = stray
    chi0 = ptt.from_dense(array, chi0.grid, rtol=1e-13)
    with trains_only():
        side = bethe_salpeter(gamma, chi0, full, beta=1, rtol=1e-8)
    exact = gamma.to_dense() - np.einsum(
        "aim,ijm,jbm->abm", gamma.to_dense(), array, full.to_dense()
    )
    assert abs(side.to_dense() - exact).max() <= 1e-8 * abs(exact).max()


@pytest.mark.parametrize(("stray", "is_diagonal"), [(0, True), (1e-12, False)])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_errors_do_not_hide_a_diagonal(stray, is_diagonal, seed):
    grid, rng = ptt.Grid(dict.fromkeys("ijm", range(32))), np.random.default_rng(seed)
    values = rng.normal(size=(32, 32))
    array = values * np.eye(32)[:, :, None]
    array[1, 6, 2] = stray
    found = _bethe_salpeter._diagonal(ptt.from_dense(array, grid, rtol=0, max_bond=None))
    assert (found is not None) == is_diagonal
    assert found is None or abs(found.to_dense() - values).max() < 1e-13


@pytest.mark.slow
def test_one_stray_entry_on_a_huge_grid_counts():
    grid = ptt.Grid(dict.fromkeys("ijm", range(2**30)))
    smooth = ptt.interpolate(lambda i, j, m: np.cos((i + m) / 2**29), grid)
    diagonal = smooth * _bethe_salpeter._identity(smooth, "i", "j")
    point = 123456789, 987654321, 555555555
    stray = ptt.interpolate(
        lambda i, j, m: 1e-6 * ((i == point[0]) & (j == point[1]) & (m == point[2])),
        grid,
        pivots=[point],
    )
    assert _bethe_salpeter._diagonal(diagonal) is not None
    assert _bethe_salpeter._diagonal(ptt.add(diagonal, stray, rtol=0) * 1j) is None


def test_the_equation_in_blocks_of_bosonic_frequencies():
    operands = hubbard_atom(U=3, beta=1, bits=4, max_bond=20)
    with (
        force_route("physics", "dense"),
        mock.patch.object(_dense, "_MAX_POINTS_AT_ONCE", 0),
        mock.patch.object(_bethe_salpeter, "_MIN_POINTS_FOR_DIAGONAL", 0),
        force_route("from_dense", "boxes"),
        mock.patch("patchtt._ops.large_arrays._BOX_POINTS", 2**10),
    ):
        side = bethe_salpeter(*operands, beta=1, rtol=1e-5)
    assert (side.grid, len(side)) == (operands[0].grid, 4)
    assert errors(side.to_dense(), direct(*(F.to_dense() for F in operands), 1)).max() <= 1e-5


def test_the_solution_against_numpy(route):
    gamma, chi0, _ = hubbard_atom(U=3, beta=2, bits=3, channel="magnetic")
    g, c = (F.to_dense().transpose(2, 0, 1) for F in (gamma, chi0))
    exact = np.linalg.solve(np.eye(8) + g @ c / 4, g).transpose(1, 2, 0)
    full = solve_bethe_salpeter(gamma.rename(n="a"), chi0, beta=2, rtol=1e-6)
    assert full.grid.names == ("a", "n2", "m")
    assert errors(full.to_dense(), exact).max() < 1e-6


def test_an_instability_is_named():
    gamma = ptt.from_dense(np.full((4, 4, 2), -0.25))
    chi0 = ptt.from_dense(np.eye(4)[:, :, None] * [0.5, 1])
    with pytest.raises(ptt.ConvergenceError, match="singular"):
        solve_bethe_salpeter(gamma, chi0, beta=1)


def rough_ladder(distance):
    """The arrays gamma and chi0, at a relative `distance` from an instability, and rough copies."""
    n = np.arange(8)
    bubble = 1 / (1 + (n - 3.5) ** 2)
    chi0 = np.diag(bubble)[:, :, None] * [0.5, 1]
    gamma = np.full(chi0.shape, -(1 - distance) / bubble.sum())
    arrays = gamma * (1 + 3e-7 * np.random.default_rng(0).random(gamma.shape)), chi0
    return arrays, [ptt.from_dense(array, rtol=1e-6, pointwise=True) for array in arrays]


def solution(gamma, chi0):
    g, c = gamma.transpose(2, 0, 1), chi0.transpose(2, 0, 1)
    return np.linalg.solve(np.eye(len(gamma)) + g @ c, g).transpose(1, 2, 0)


@pytest.mark.usefixtures("route")
def test_the_reports_are_those_of_one_operation():
    arrays, operands = rough_ladder(0.5)
    stored = [F.to_dense() for F in operands]
    side = bethe_salpeter(*operands, operands[0], beta=1, rtol=1e-7)
    full = solve_bethe_salpeter(*operands, beta=1, rtol=1e-7)
    for result, exact in ((side, lambda g, c: direct(g, c, g, 1)), (full, solution)):
        inherited = errors(exact(*stored), exact(*arrays)).max()
        assert result.rtol == 1e-7
        assert inherited / 3 <= result.report.inherited_error <= 100 * inherited
        assert errors(result.to_dense(), exact(*stored)).max() <= 1.5 * result.report.error + 1e-14


@pytest.mark.usefixtures("route")
def test_a_solve_near_an_instability_names_the_rough_operand():
    arrays, operands = rough_ladder(1e-5)
    with pytest.warns(ptt.AccuracyWarning, match="gamma is known only to") as caught:
        full = solve_bethe_salpeter(*operands, beta=1)
    inherited = errors(full.to_dense(), solution(*arrays)).max()
    assert len(caught) == 1
    assert 1e-3 < inherited / 3 <= full.report.inherited_error <= 100 * inherited
