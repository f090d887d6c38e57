"""Operands whose digits are in another order, where swapping them would need nearly full ranks."""

import logging

import numpy as np
import pytest

import patchtt as ptt
from patchtt._patches import layout
from patchtt._util.routes import force_route

AXES = dict.fromkeys("xyz", (-1, 1))


def peak(x, y, z):
    return 1 / (1 + 20 * (x * x + 2 * y * y + (z - 0.2) ** 2))


def with_y_reversed(bits):
    return [[("x", k), ("y", bits - 1 - k), ("z", k)] for k in range(bits)]


@pytest.mark.parametrize("pointwise", [True, False])
def test_tiles_of_a_patched_operand_keep_their_places(monkeypatch, pointwise):
    monkeypatch.setattr(layout, "_MIN_TILE_POINTS", 2**5)
    grid = ptt.Grid(AXES, bits=3)
    values = np.random.default_rng(0).normal(size=(2, *grid.shape))
    F = ptt.from_dense(values[0], grid, max_bond=6, pointwise=pointwise)
    G = ptt.from_dense(values[1], ptt.Grid(AXES, bits=3, layout=with_y_reversed(3)))
    assert len(F) > 1
    with force_route("relayout", "dense"):
        assert np.allclose((G * F).to_dense(), values[0] * values[1], rtol=0, atol=1e-6)
        assert np.allclose((F - G).to_dense(), values[0] - values[1], rtol=0, atol=1e-6)
        assert np.allclose(G.relayout("serial").to_dense(), values[1], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_function_is_added_to_its_partial_transform_without_swaps_of_full_rank(caplog):
    F = ptt.interpolate(peak, ptt.Grid(AXES, bits=7))
    H = ptt.fft(F, "y")
    with caplog.at_level(logging.DEBUG, "patchtt.routes"):
        found = (H + F).to_dense()
    assert "relayout: route dense ran" in caplog.text
    exact = H.to_dense() + F.to_dense()
    assert abs(found - exact).max() <= 1e-8 * abs(exact).max()


@pytest.mark.slow
@pytest.mark.parametrize("pointwise", [True, False])
def test_a_difference_across_layouts_keeps_the_digits_that_do_not_cancel(pointwise):
    grids = (ptt.Grid(AXES, bits=6, layout=sites) for sites in (with_y_reversed(6), "fused"))
    F, G = (ptt.interpolate(peak, grid, rtol=1e-7) for grid in grids)
    with force_route("relayout", "dense"):
        found = ptt.add(F, -G, pointwise=pointwise).to_dense()
    exact = F.to_dense() - G.to_dense()
    assert abs(exact).max() > 1e-10
    assert abs(found - exact).max() <= 1e-13
