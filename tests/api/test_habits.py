from unittest import mock

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.special
from helpers import assert_contract, collections, green, random_collection, rngs
from hypothesis import given
from scipy.stats import chisquare

import patchtt as ptt
from patchtt._util.routes import RouteDeclined, force_route


@pytest.fixture(scope="module")
def F():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1), "n": range(3)}, bits=4)
    return ptt.interpolate(
        lambda x, y, n: np.sin(4 * x + n * y) + 0.1 * y, grid, rtol=1e-10, max_bond=4
    )


COLLECTIONS = {
    "exp": np.exp,
    "abs": abs,
    "power of two": lambda a: 2**a,
    "power": lambda a: (a + 2) ** a,
    "complex": lambda a: abs(np.exp(1j * a) + 2),
    "two operands": lambda a: np.arctan2(a, 2 + a * a),
    "a number first": lambda a: np.maximum(np.float32(0.25), a),
    "numpy scalars": lambda a: np.float64(2) - np.int64(3) * a / np.array(4),
    "operators": lambda a: np.subtract(np.square(a), np.negative(np.conj(a))),
    "scipy": scipy.special.erf,
    "parts": lambda a: np.real(1j * a) + np.imag(1j * a),
    "sum": lambda a: np.sum(a, axis=(0, -1)),
    "mean": lambda a: np.mean(a, 1),
    "roll": lambda a: np.roll(a, (3, -1, 2), (0, 2, 0)),
    "flip": lambda a: np.flip(a, 1),
    "cumsum": lambda a: np.cumsum(a, axis=-2),
    "transpose": lambda a: np.transpose(a, (1, 2, 0)),
    "reversed": np.transpose,
}
ARRAYS = {
    **{
        f"all: {f.__name__}": f
        for f in (np.sum, np.mean, np.max, np.min, np.argmax, np.argmin, np.cumsum)
    },
    **{f.__name__: f for f in (np.shape, np.size, np.ndim, np.array, np.std, np.sort, np.ravel)},
    "norm": np.linalg.norm,
    "max along": lambda a: np.max(a, axis=0),
    "flat roll": lambda a: np.roll(a, 5),
    "keepdims": lambda a: np.sum(a, 0, keepdims=True),
    "reduce": np.add.reduce,
    "matmul": lambda a: np.matmul(a, np.ones(3)),
    "stack": lambda a: np.stack([a, a]),
    "fft": np.fft.fft2,
    "allclose": lambda a: np.allclose(a, a),
}


@pytest.mark.parametrize("name", [*COLLECTIONS, *ARRAYS])
def test_numpy_gives_the_dense_answer(F, name):
    call = {**COLLECTIONS, **ARRAYS}[name]
    result, exact = call(F), call(F.to_dense())
    assert isinstance(result, ptt.PatchCollection) == (name in COLLECTIONS)
    assert np.asarray(result) == pytest.approx(np.asarray(exact), abs=1e-8)


def test_what_numpy_cannot_do_is_an_error(F):
    huge = ptt.coordinate(ptt.Grid({"x": (0, 1)}, bits=60), "x")
    for call, error, message in [
        (lambda: np.sort(huge), TypeError, "numpy.sort .* dense array of 2\\*\\*60"),
        (lambda: np.asarray(huge), MemoryError, "dense array"),
        (lambda: F * np.ones(3), TypeError, "from_dense"),
        (lambda: np.exp(F, out=np.ones(F.shape)), TypeError, "takes no"),
        (lambda: np.copyto(F, 0), ValueError, "read-only"),
        (lambda: np.log(F).sum(), ValueError, "NaN at x="),
        (lambda: (1j * F).max(), TypeError, "no order"),
        (lambda: F.transpose("y", "x"), ValueError, "each of"),
        (lambda: F.isel(x=slice(3, 3)), ValueError, "is empty"),
        (lambda: F.isel(x=slice(None, None, -1)), ValueError, "use flip"),
        (lambda: F.isel(x=-17), ValueError, "x=-17 is out of range"),
        (lambda: F.trace(), ValueError, "rows from the columns"),
        (lambda: (0 * F).sample(1), ZeroDivisionError, "no distribution"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_functions_of_coordinates_on_a_huge_grid():
    grid = ptt.Grid(dict.fromkeys("xy", ptt.Interval(0, 1, "middle")), bits=40)
    x, y = (ptt.coordinate(grid, name) for name in "xy")
    assert np.mean(np.exp(-x) * np.cos(x + y)) == pytest.approx(
        (np.expm1(1j - 1) / (1j - 1) * np.expm1(1j) / 1j).real, rel=1e-11
    )


@pytest.mark.parametrize("route", ["beam_search", "every_point"])
@given(collections())
def test_extremes_of_random_patches(route, F):
    F, close = F.real, {"abs": 1e-12 * F.norm(), "rel": 0}
    dense = F.to_dense()
    with force_route("extremum", route):
        assert (F.max(), F.min()) == pytest.approx((dense.max(), dense.min()), **close)
        assert F.at(**F.argmin()) == pytest.approx(dense.min(), **close)


@pytest.mark.slow
@pytest.mark.parametrize("height", [-2.5, 1e12])
def test_a_peak_of_one_point_in_2_to_the_60(height):
    grid, place = ptt.Grid({"i": range(2**30), "j": range(2**30)}), {"i": 123456789, "j": 987654321}
    F = ptt.interpolate(
        lambda i, j: (
            np.cos(i / 1e8) * np.sin(j / 3e7) + height * (i == place["i"]) * (j == place["j"])
        ),
        grid,
        pivots=place,
    )
    assert (F.argmax() if height > 0 else F.argmin()) == place
    assert (F.min() if height > 0 else -F.max()) == pytest.approx(-1, abs=1e-5)


@pytest.mark.slow
def test_the_highest_of_many_like_peaks():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=30)
    F = ptt.interpolate(
        lambda x, y: (
            np.cos(2000 * (x - 0.61))
            + np.cos(300 * (y - 0.17))
            - 0.1 * ((x - 0.61) ** 2 + (y - 0.17) ** 2)
        ),
        grid,
        rtol=1e-11,
    )
    assert F.max() == pytest.approx(2, abs=1e-9)
    G = ptt.interpolate(
        lambda x, y: green(0.1)(6 * x, 6 * y).real, ptt.Grid(grid.axes, bits=12), rtol=1e-5
    )
    assert G.max() == pytest.approx(G.to_dense().max(), rel=1e-6)


@given(rngs)
def test_samples_follow_the_squared_modulus(rng):
    grid = ptt.Grid({"x": range(6), "y": range(0, -8, -2)}, layout="interleaved")
    F = random_collection(grid, rng, complex, scale=1e40)
    points = F.sample(20_000, seed=int(rng.integers(100)))
    counts = np.bincount(points["x"] * 4 - points["y"] // 2, minlength=24)
    expected = 20_000 * abs(F.normalize().to_dense()).ravel() ** 2
    often = expected > 10
    assert not counts[expected == 0].any()
    observed = np.append(counts[often], counts[~often].sum() + 10)
    assert (
        chisquare(observed, np.append(expected[often], expected[~often].sum() + 10)).pvalue > 1e-5
    )


def test_samples_find_a_narrow_peak_by_its_weight():
    grid, width = ptt.Grid({"x": (0, 1)}, bits=60), 1e-9
    height = (width * np.sqrt(np.pi)) ** -0.5
    F = ptt.interpolate(
        lambda x: 1 + height * np.exp(-(((x - 0.3) / width) ** 2) / 2),
        grid,
        rtol=1e-6,
        pivots=[0.3],
    )
    x = F.sample(4000)["x"]
    assert (abs(x - 0.3) < 6 * width).mean() == pytest.approx(0.5, abs=0.03)
    assert x[abs(x - 0.3) < 6 * width].std() == pytest.approx(width / 2**0.5, rel=0.06)
    assert (F.sample(9, seed=1)["x"] == F.sample(9, seed=1)["x"]).all()
    assert F.sample(0)["x"].shape == (0,)


def test_adjoint_and_trace_of_quimbs_operator_and_a_rectangle():
    mpo = qtn.MPO_rand(6, 3, dtype=complex, seed=0)
    A, matrix = ptt.from_quimb(mpo), np.asarray(mpo.to_dense())
    assert np.asarray(A.H[0].to_dense()) == pytest.approx(matrix.conj().T)
    assert (A.H.apply(A)).trace() == pytest.approx(np.linalg.norm(matrix) ** 2)
    wide = ptt.from_dense(matrix[:6, :20], rtol=0)
    assert wide.H.to_dense() == pytest.approx(matrix[:6, :20].conj().T)
    with pytest.raises(ValueError, match="square"):
        wide.trace()


@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("cap", ["auto", None, 6])
def test_an_array_that_is_read_in_boxes(tmp_path, pointwise, cap):
    i, j = np.ogrid[:96, :64]
    array = np.exp(-i / 3) * np.cos(i * j / 40) * (j > 20)
    with (
        h5py.File(tmp_path / "array.h5", "w") as file,
        force_route("from_dense", "boxes"),
        mock.patch("patchtt._ops.large_arrays._BOX_POINTS", 1000),
    ):
        F = ptt.from_dense(
            file.create_dataset("a", data=array), rtol=1e-4, pointwise=pointwise, max_bond=cap
        )
    assert_contract(F, array, 1e-4, cap)


def test_an_array_that_declines_a_box_is_not_read_whole():
    """The dense route of the Bethe-Salpeter equation gives way to the trains like this."""

    class Declining:
        shape, dtype = (2**12, 2**12), np.dtype(float)

        def __getitem__(self, box):
            raise RouteDeclined("it is ill-conditioned")

    with pytest.raises(RouteDeclined, match="ill-conditioned"):
        ptt.from_dense(Declining())


def test_a_partial_mean_takes_the_options_of_a_product(F):
    mean = F.mean("n", rtol=1e-3, max_bond=2, pointwise=False)
    assert (mean.rtol, mean.pointwise) == (1e-3, False)
    assert_contract(mean, F.to_dense().mean(axis=2), 1e-3, 2)


def test_steps_and_roots_of_exact_coordinates():
    n, k = ptt.coordinate(ptt.Grid({"n": range(-50, 50)}), "n"), np.arange(-50, 50)
    for call in (
        lambda a: np.mod(a + 1, 3),
        lambda a: np.floor_divide(a + 1, 2),
        lambda a: np.sign(a - 5),
        lambda a: (-1.0) ** (a + 1),
        lambda a: np.greater_equal(a - 5, 0),
        lambda a: np.sqrt(abs(a)),
        lambda a: np.arccos(a / 50),
    ):
        assert np.asarray(call(n)) == pytest.approx(1.0 * call(k), abs=1e-6)


def test_a_peak_from_exact_coordinates_does_not_store_their_rounding():
    X, x = ptt.coordinate(ptt.Grid({"x": (0, 1)}, bits=40), "x"), np.arange(280, 340) / 1024
    for call in (
        lambda a: np.exp(-(((a - 0.3) / 0.01) ** 2)),
        lambda a: 1e-3 / (a - 0.3 + 1e-3j),
        lambda a: 1e-4 / ((a - 0.3) ** 2 + 1e-4),
    ):
        R = call(X)
        assert R(x) == pytest.approx(call(x), abs=1e-9)
        assert R.num_params < 20_000


@pytest.mark.parametrize(("bits", "width"), [(40, 1e-5), (26, 1e-7), (40, 1e-11)])
def test_a_narrow_gaussian_of_a_coordinate_has_all_its_digits(bits, width):
    X = ptt.coordinate(ptt.Grid({"x": (-1, 1)}, bits=bits), "x")
    peak, x = np.exp(-(((X - 0.3137) / width) ** 2)), X(0.3137 + width * np.linspace(-3, 3, 99))
    assert abs(peak(x) - np.exp(-(((x - 0.3137) / width) ** 2))).max() < 1e-12
