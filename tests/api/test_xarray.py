"""xarray's arrays go by their names and coordinates."""

import numpy as np
import pytest

import patchtt as ptt

xr = pytest.importorskip("xarray")

GRID = ptt.Grid({"x": (0, 1), "y": (-np.pi, np.pi)}, bits=4)
X, Y = GRID.coords("x"), GRID.coords("y")
VALUES = np.add.outer(np.exp(X), Y)
ARRAY = xr.DataArray(VALUES, {"x": X, "y": Y})
BACKWARDS = slice(None, None, -1)


def line(points):
    return xr.DataArray(np.arange(1.0, len(points) + 1), {"x": points})


@pytest.mark.parametrize(
    "array",
    [
        ARRAY.T,
        ARRAY.T.isel(y=BACKWARDS),
        ARRAY.roll(x=5, roll_coords=True),
        ARRAY.T.drop_vars(["x", "y"]),
        ARRAY.assign_coords(y=Y.astype("float32"), time=3.0),
        ARRAY.assign_coords(x=X.round(3), y=Y.round(2)),
        ARRAY.T.assign_coords(x=list("ponmlkjihgfedcba")),
        xr.DataArray(VALUES),
    ],
)
def test_an_array_is_matched_with_a_grid(array):
    F = ptt.from_dense(array, GRID)
    assert F.grid == GRID and F.to_dense() == pytest.approx(VALUES, abs=1e-7)


@pytest.mark.parametrize(
    ("array", "grid", "cause"),
    [
        (ARRAY.rename(y="t"), GRID, r"dimensions \('x', 't'\), but the grid"),
        (ARRAY[1:].T, GRID, "'x' has 15 points in the array, but 16"),
        (ARRAY.assign_coords(x=np.linspace(0, 1, 16)), GRID, "coordinates of 'x' are not"),
        (ARRAY.assign_coords(x=X + 1 / 32), GRID, "has 0.03125 where the grid has 0.0"),
        (ARRAY.assign_coords(y=Y + 1e-6), GRID, "coordinates of 'y' are not"),
        (ARRAY.assign_coords(x=range(16)), GRID, "drop_vars"),
        (line([2**60, 2**60 + 2]), ptt.Grid({"x": range(2**60, 2**60 + 2)}), "are not the grid's"),
        (line([0, 1, 1, 2]), None, "finite and distinct"),
        (line([0, 1, np.nan]), None, "finite and distinct"),
        (xr.DataArray(1.0), None, "needs an entry"),
        (line([]), None, "needs an entry"),
        (ARRAY.where(ARRAY > 0), None, "NaN"),
    ],
)
def test_an_array_that_does_not_fit_is_told_why(array, grid, cause):
    with pytest.raises(ValueError, match=cause):
        ptt.from_dense(array, grid)


def test_a_dataset_is_refused():
    with pytest.raises(TypeError, match=r"holds the arrays \['u'\]"):
        ptt.from_dense(ARRAY.to_dataset(name="u"))


@pytest.mark.parametrize(
    ("points", "axis"),
    [
        (np.linspace(0.1, 0.7, 48), ptt.Interval(0.1, 0.7, "ends")),
        (np.linspace(0.7, 0.1, 64, dtype="float32"), ptt.Interval(0.1, 0.7, "ends")),
        (np.linspace(0, 1, 256, dtype="float32").astype(float), ptt.Interval(0, 1, "ends")),
        (np.linspace(0, 1, 1024).round(4), ptt.Interval(0, 1, "ends")),
        (np.linspace(0, 1, 64).round(3).astype("float32"), ptt.Interval(0, 1, "ends")),
        (
            [float(f"{x:g}") for x in np.linspace(-2e-9, 5e-7, 99)],
            ptt.Interval(-2e-9, 5e-7, "ends"),
        ),
        (np.arange(-6, 9, 3), range(-6, 9, 3)),
        (np.arange(9, 0, -2, dtype="uint8"), range(9, 0, -2)),
        ([4, 0, 2], range(0, 5, 2)),
        ([7], range(7, 8)),
        ([0.5], ptt.Nodes([0.5])),
        ([1, 2, 4, 8], ptt.Nodes([1, 2, 4, 8])),
        ([0.5, 1.0, 1.6], ptt.Nodes([0.5, 1.0, 1.6])),
        (np.geomspace(1e3, 1e-3, 12), ptt.Nodes(np.geomspace(1e3, 1e-3, 12)[::-1])),
        (np.linspace(0, 1, 16) ** 1.0001, ptt.Nodes(np.linspace(0, 1, 16) ** 1.0001)),
    ],
)
def test_coordinates_make_the_axis(points, axis):
    array = line(points)
    F = ptt.from_dense(array)
    assert F.grid.axes == {"x": axis}
    assert F(x=array.x.values) == pytest.approx(array.values)
    if not isinstance(axis, range):
        assert F.integrate() == pytest.approx(float(array.sortby("x").integrate("x")), rel=1e-3)


def test_other_labels_become_positions():
    dates = np.array(["2020-03-01", "2020-01-01"], "datetime64[ns]")
    values = np.arange(24.0).reshape(2, 3, 4)
    F = ptt.from_dense(xr.DataArray(values, {"t": dates, "s": list("cab")}, ("t", "s", "n")))
    assert F.grid.axes == {"t": range(2), "s": range(3), "n": range(4)}
    assert F.to_dense() == pytest.approx(values)


@pytest.mark.parametrize(
    "axis",
    [
        (0, 1),
        ptt.Interval(-1, 2, "middle"),
        ptt.Nodes(*np.polynomial.legendre.leggauss(6)),
        range(5, -4, -3),
        range(2**70, 2**70 + 4),
    ],
)
def test_a_round_trip_keeps_the_grid(axis):
    grid = ptt.Grid({"y": axis, "x": (0, 2)}, bits=3, layout="serial")
    F = ptt.from_dense(np.random.default_rng(0).normal(size=grid.shape) * 1j, grid)
    array = F.to_xarray()
    assert array.dims == grid.names and (array.y == grid.coords("y")).all()
    G = ptt.from_dense(array)
    assert G.grid == grid and G.to_dense() == pytest.approx(F.to_dense())
    assert ptt.from_dense(array.sum("x").rename(y="z")).grid.axes == {"z": grid.axes["y"]}


def test_attributes_that_no_longer_fit_are_ignored():
    array = ptt.from_dense(VALUES, GRID).to_xarray()
    assert ptt.from_dense(array[:12]).grid.coords("x") == pytest.approx(X[:12])
    moved = array.assign_coords(x=array.x.copy(data=X + 1))
    assert ptt.from_dense(moved).grid.coords("x") == pytest.approx(X + 1)


def test_a_large_array_is_read_in_boxes(monkeypatch):
    monkeypatch.setattr("patchtt._api.collection._MAX_POINTS_READ_WHOLE", 8)
    monkeypatch.setattr("patchtt._ops.large_arrays._BOX_POINTS", 64)
    F = ptt.from_dense(ARRAY.T.isel(x=BACKWARDS), GRID)
    assert F.to_dense() == pytest.approx(VALUES, abs=1e-7)
