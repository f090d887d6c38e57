import pickle

import numpy as np
import pytest

import patchtt as ptt
from patchtt._grid.grid import checked_grid

XY = {"x": (0, 1), "y": (-1, 1)}
BITS = {"x": 3, "y": 2}


@pytest.mark.parametrize(
    ("layout", "sites"),
    [
        ("fused", "x0y0 x1y1 x2"),
        ("interleaved", "x0 y0 x1 y1 x2"),
        ("serial", "x0 x1 x2 y0 y1"),
        (["y", "x"], "y0 y1 x0 x1 x2"),
        ([("y", "x")], "y0 x0 y1 x1 x2"),
        ([[("y", 1), ("x", 0)], ("x", 2), [["x", np.int64(1)], ("y", 0)]], "y1x0 x2 x1y0"),
    ],
)
def test_layouts(layout, sites):
    grid = ptt.Grid(XY, bits=BITS, layout=layout)
    assert (
        " ".join("".join(f"{n}{k}" for n, k in site) for site in checked_grid(grid).sites) == sites
    )
    assert grid.site_dims == tuple(2 ** (len(site) // 2) for site in sites.split())
    assert (grid.names, grid.shape) == (("x", "y"), (8, 4))


def test_groups_follow_one_another():
    grid = ptt.Grid({**XY, "t": range(9)}, bits=2, layout=[("x", "y"), "t"])
    assert grid.site_dims == (2, 2, 2, 2, 3, 3)


@pytest.mark.parametrize(
    ("axis", "dims"),
    [
        (range(-64, 64), (2,) * 7),
        (range(27), (3, 3, 3)),
        (range(60), (2, 2, 3, 5)),
        (range(10007), (10007,)),
        (range(5, 6), (1,)),
        (range(10, -10, -2), (2, 5)),
        (range(2**130), (2,) * 130),
    ],
)
def test_ranges_are_factored(axis, dims):
    assert ptt.Grid({"i": axis}).site_dims == dims


def test_shape_does_not_overflow():
    assert ptt.Grid({"x": (0, 1), "i": range(3**50)}, bits=200).shape == (2**200, 3**50)


def test_grids_are_values():
    grid = ptt.Grid(XY, bits=3)
    same = ptt.Grid({"x": [0.0, 1.0], "y": np.array([-1, 1])}, bits={"x": np.int32(3), "y": 3.0})
    assert grid == same == pickle.loads(pickle.dumps(grid))
    assert hash(grid) == hash(same)
    assert grid != ptt.Grid(XY, bits=3, layout="serial")
    assert grid != ptt.Grid({**XY, "x": (0, 2)}, bits=3)
    table = [[("x", k), ("y", k)] for k in range(3)]
    assert grid != ptt.Grid({"y": XY["y"], "x": XY["x"]}, bits=3, layout=table)


def test_repr_is_one_short_line():
    assert repr(ptt.Grid({"x": (0, 1), "n": range(-2, 2)}, bits=3)) == (
        "Grid(x=(0, 1) in 3 bits, n=range(-2, 2), layout=fused, sites=3)"
    )
    assert len(repr(ptt.Grid({f"s{k}": range(2) for k in range(130)}, layout="serial"))) < 150


@pytest.mark.parametrize(
    ("axes", "options", "error", "message"),
    [
        ({"x": (1, 0)}, {"bits": 3}, ValueError, "'x' are reversed"),
        ({"x": (1, 1)}, {"bits": 3}, ValueError, "'x' are equal"),
        ({"x": (0, np.inf)}, {"bits": 3}, ValueError, "'x' must be finite"),
        ({"x": (np.nan, 1)}, {"bits": 3}, ValueError, "'x' must be finite"),
        ({"x": (-1e308, 1e308)}, {"bits": 3}, ValueError, "'x' must be finite"),
        ({"x": np.linspace(0, 1, 8)}, {"bits": 3}, TypeError, "pair of real bounds"),
        ({"x": (0, 1j)}, {"bits": 3}, TypeError, "pair of real bounds"),
        ({"x": 8}, {}, TypeError, "pair of real bounds"),
        ({"x": (0, 1)}, {}, ValueError, "'x' needs bits"),
        ({"x": (0, 1)}, {"bits": 0}, ValueError, "bits must be at least 1"),
        ({"x": (0, 1)}, {"bits": 2.5}, TypeError, "bits must be a whole number"),
        ({"x": (0, 1)}, {"bits": 2**20}, ValueError, "spacing of 'x' too small"),
        (XY, {"bits": {"x": 3}}, ValueError, "'y' needs bits"),
        (XY, {"bits": {**BITS, "z": 1}}, ValueError, "unknown variable 'z'"),
        ({"i": range(6)}, {"bits": {"i": 3}}, ValueError, "has 6"),
        ({"i": range(0)}, {}, ValueError, "'i' is empty"),
        ({"i": range(2**61 - 1)}, {}, ValueError, "too large for one digit"),
        ({}, {}, ValueError, "at least one variable"),
        ([(0, 1)], {"bits": 3}, TypeError, "map names to axes"),
        ({0: (0, 1)}, {"bits": 3}, TypeError, "string"),
    ],
)
def test_bad_axes(axes, options, error, message):
    with pytest.raises(error, match=message):
        ptt.Grid(axes, **options)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("zigzag", "unknown layout 'zigzag'"),
        (["x"], "omits every digit of the variable 'y'"),
        (["x", ("y", 0)], r"omits the digit \('y', 1\)"),
        (["x", "y", ("x", 1)], r"repeats the digit \('x', 1\)"),
        ([("x", "y"), "y"], "repeats the digit"),
        (["x", "y", "z"], "unknown variable 'z'"),
        (["x", "y", ("y", 2)], "'y' has the digits 0..1"),
        (["x", [], "y"], "cannot read the layout entry"),
    ],
)
def test_bad_layouts(layout, message):
    with pytest.raises(ValueError, match=message):
        ptt.Grid(XY, bits=BITS, layout=layout)
