"""`frequencies` against numpy's, and as the multiplier of a transform."""

import numpy as np
import pytest

import patchtt as ptt


@pytest.mark.parametrize("layout", ["fused", "serial", "interleaved"])
@pytest.mark.parametrize(
    ("axis", "spacing"),
    [
        ((-1, 2), 3 / 16),
        (ptt.Interval(0, 3, points="ends"), 3 / 15),
        (ptt.Nodes(np.linspace(1, 2, 11)), 0.1),
        *((range(length), 1) for length in (1, 2, 7, 12, 45)),
        (range(20, 0, -2), -2),
    ],
)
def test_every_point(axis, spacing, layout):
    grid = ptt.Grid({"y": range(3), "x": axis}, bits=4, layout=layout)
    f = ptt.frequencies(grid, "x")
    exact = np.broadcast_to(np.fft.fftfreq(grid.shape[1], spacing), grid.shape)
    np.testing.assert_allclose(f.to_dense(), exact, rtol=1e-14)
    assert (f.grid, f.rtol, f.pointwise) == (grid, 0, True)


@pytest.mark.parametrize("length", [2**60, 3**30])
def test_low_frequencies_of_a_long_variable_keep_their_digits(length):
    f = ptt.frequencies(ptt.Grid({"n": range(length)}), "n")
    half = (length + 1) // 2
    numbers = [0, 1, 5, half - 1, half - length, -7, -1]
    found = f.at(np.array([number % length for number in numbers]))
    np.testing.assert_allclose(found * length, np.array(numbers, float), rtol=1e-14)


def test_the_mean_momentum_of_a_wave_packet():
    grid = ptt.Grid({"x": (-9, 11)}, bits=30)
    spectrum = ptt.fft(ptt.interpolate(lambda x: np.exp(-((x - 1) ** 2) - 3j * x), grid))
    k = 2 * np.pi * ptt.frequencies(spectrum.grid, "x")
    assert k.max_bond() <= 4
    assert (k * spectrum).overlap(spectrum) / spectrum.norm() ** 2 == pytest.approx(-3, rel=1e-6)


def test_bad_arguments():
    grid = ptt.Grid({"x": ptt.Nodes([0, 1, 3])})
    with pytest.raises(ValueError, match="evenly spaced"):
        ptt.frequencies(grid, "x")
    with pytest.raises(ValueError, match="unknown variable 'y'"):
        ptt.frequencies(grid, "y")
