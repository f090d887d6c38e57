import logging
import sys

import numpy as np
import pytest
from helpers import ZONE, collections, green
from hypothesis import given, settings
from matplotlib.figure import Figure

import patchtt as ptt


def axes():
    return Figure(figsize=(2, 2), dpi=60).subplots()


def test_text_is_one_line_and_html_is_escaped():
    F = ptt.from_dense(np.ones((2, 3)), ptt.Grid({"<b>&": range(2), "a\nb": range(3)}))
    for shown in (F, F.grid, F.report):
        assert "\n" not in repr(shown)
        assert shown._repr_html_().startswith("<table")
    assert "&lt;b&gt;&amp;" in F._repr_html_()
    assert "<b>" not in F._repr_html_()
    wide = ptt.Grid({f"x{k}": (0, 1) for k in range(200)}, bits=20, layout="serial")._repr_html_()
    assert wide.count("<tr>") == 12
    assert "2^4000" in wide


def test_interpolation_is_logged(caplog):
    with caplog.at_level(logging.INFO, "patchtt"):
        ptt.interpolate(np.sin, ptt.Grid({"x": (0, 1)}, bits=4))
    assert caplog.messages[0].startswith("interpolated in 1 patches")


@settings(max_examples=10)
@given(collections())
def test_a_small_grid_is_drawn_point_by_point(F):
    dense = F.to_dense()
    dense = dense[..., dense.shape[2] // 2] if dense.ndim == 3 else dense
    ax = F.plot(part="imag", outlines=True, ax=axes())
    drawn = ax.images[0].get_array().T if dense.ndim == 2 else ax.lines[0].get_ydata()
    np.testing.assert_allclose(drawn, dense.imag, atol=1e-12 * abs(dense).max())

    bonds = np.full(F.grid.shape, np.nan)
    for patch in F:
        single = ptt.PatchCollection([patch], F.grid)
        bonds[single.to_dense() != 0] = single.max_bond()
    bonds = bonds[..., bonds.shape[2] // 2] if bonds.ndim == 3 else bonds
    tiling = F.plot_patches(ax=axes()).images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(tiling.T.reshape(bonds.shape), bonds)

    leaves = F.plot_patches(tree=True, ax=axes()).collections[0].get_array()
    lines = F.plot_bonds(ax=axes()).lines
    assert len(lines) == len(F) <= len(leaves)
    for line, patch in zip(lines, F, strict=True):
        inner = [patch.bond_size(k, k + 1) for k in range(patch.L - 1)]
        assert line.get_ydata().tolist() == [1, *inner, 1]


def test_a_huge_grid_is_sampled_at_its_pixels():
    grid = ptt.Grid({"x": (0, 1), "y": (2, 3), "n": range(0, 30, 10)}, bits=80)
    F = ptt.interpolate(lambda x, y, n: x + 1j * y * n, grid)
    ax = F.plot("y", "x", at={"n": 20}, window={"x": (0.25, 0.5)}, ax=axes())
    image = ax.images[0]
    assert image.get_array().shape == (93, 93)
    assert image.get_extent() == pytest.approx([2, 3, 0.25, 0.5])
    assert np.allclose(image.get_array(), np.linspace(0.25, 0.5, 93)[:, None], atol=0.003)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("y", "x", "n = 20")
    real, imag = F.plot("y", ax=axes()).lines
    assert np.allclose(real.get_ydata(), 0.5)
    assert np.allclose(imag.get_ydata(), 10 * imag.get_xdata())


def test_outlines_of_patches_that_fix_a_later_digit():
    F = ptt.from_dense([1, 2, 3, 9, 0, 0, 0, 0] * 2, max_bond=1, order=[("x0", 1), ("x0", 2)])
    x = F.plot(outlines=True, ax=axes()).lines[-1].get_xdata()
    assert set(x[~np.isnan(x)]) == {-0.5, 1.5, 3.5, 7.5, 9.5, 11.5}


def test_bad_arguments_and_a_missing_matplotlib(monkeypatch):
    F = ptt.interpolate(green(1), ptt.Grid(ZONE, bits=3))
    for options, message in [
        ({"at": {"z": 0}}, "unknown variable 'z'"),
        ({"at": {"kx": 9}}, "out of range"),
        ({"at": {"kx": 0, "ky": 0}}, "one or two variables"),
        ({"window": {"kx": 1}}, "a pair of coordinates"),
        ({"part": "re"}, "part must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            F.plot(**options)
    with pytest.raises(ValueError, match="takes no names"):
        F.plot_patches("kx", tree=True)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        F.plot()


def test_narrow_peaks_show_at_their_heights():
    def f(x):
        comb = np.exp(-(((x * 8 % 1 - 0.3) / 1e-8) ** 2))
        return np.sin(x) + comb - 3 / (1 + ((x - 0.71) / 1e-9) ** 2)

    grid = ptt.Grid({"x": (0, 1)}, bits=40)
    peaks = (np.arange(8) + 0.3) / 8
    x, y = (
        ptt.interpolate(f, grid, rtol=1e-4, pivots=[*peaks, 0.71])
        .plot(ax=axes())
        .lines[0]
        .get_data()
    )
    x, y = np.array(x), y - np.sin(x)
    assert x[y > 0.99] == pytest.approx(peaks)
    assert y.min() == pytest.approx(-3, abs=0.01)


@pytest.mark.slow
def test_a_narrow_peak_and_a_fine_wave_on_a_map():
    def f(x, y):
        return (x < 0.5) * y * np.sin(12345.6 * x + 777 * y) - 3 * np.exp(
            -1e14 * ((x - 0.8) ** 2 + (y - 0.3) ** 2)
        )

    F = ptt.interpolate(
        f, ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=30), rtol=1e-3, pivots=[(0.8, 0.3)]
    )
    image = F.plot(ax=axes(), cmap="RdBu", vmax=7).images[0]
    assert (image.get_cmap().name, image.get_clim()[1]) == ("RdBu", 7)
    assert image.get_array()[int(0.3 * 93), int(0.8 * 93)] == pytest.approx(-3, abs=0.02)
    assert np.allclose(image.get_array()[:, :40], np.linspace(0, 1, 93)[:, None], atol=0.04)


def test_an_oscillation_shows_its_envelope():
    F = ptt.interpolate(
        lambda x: x * np.cos(2 * np.pi * 9301 * x), ptt.Grid({"x": (0, 1)}, bits=30)
    )
    x, y = F.plot(ax=axes()).lines[0].get_data()
    assert (abs(y) > 0.93 * (np.array(x) - 0.01)).all()
    assert np.histogram(np.array(x)[y > 0], 10)[0].min() > 7


@pytest.mark.slow
def test_a_spectrum_is_shown_around_zero():
    F = ptt.interpolate(
        lambda t: np.cos(6 * np.pi * t) + 2j * np.exp(-40j * np.pi * t),
        ptt.Grid({"t": (0, 1)}, bits=40),
    )
    spectrum = ptt.fft(F) / 2**40
    assert spectrum.plot(part="abs", spectrum=False, ax=axes()).lines[
        0
    ].get_ydata().max() == pytest.approx(2)
    k, y = spectrum.plot(part="abs", ax=axes()).lines[0].get_data()
    assert dict(zip(np.array(k)[y > 0.1], y[y > 0.1], strict=True)) == pytest.approx(
        {-20: 2, -3: 0.5, 3: 0.5}
    )


def test_styles_and_nodes():
    grid = ptt.Grid({"x": ptt.Nodes([0, 1, 4, 9]), "y": ptt.Interval(0, 1, "ends")}, bits=1)
    F = ptt.interpolate(lambda x, y: x + 1j * y, grid)
    real, imag = F.plot("x", color="red", label="F", ax=axes()).lines
    assert (real.get_color(), imag.get_linestyle(), imag.get_label()) == ("red", "--", "F (imag)")
    assert list(real.get_xdata()) == [0, 1, 4, 9]
    mesh = F.plot(ax=axes(), outlines=True).collections[0]
    assert mesh.get_coordinates()[0, :, 0].tolist() == [-0.5, 0.5, 2.5, 6.5, 11.5]
    assert F.plot_patches(cmap="gray", ax=axes()).collections[0].get_cmap().name == "gray"
    assert F.plot_bonds(color="k", lw=3, ax=axes()).lines[0].get_linewidth() == 3
