"""The stratified lattice, which finds the isolated features that the random survey misses."""

import errno
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import digit_grid

import patchtt as ptt
from patchtt._grid.projector import Projector, split
from patchtt._pqtci import pqtci
from patchtt._pqtci.lattice import Lattice
from patchtt._refine import checkpoint
from patchtt._sampling.function import UserFunction
from patchtt._sampling.sampler import BATCH, Sampler
from patchtt._tt.cores import zeros

#: By the number of variables: the width of a Gaussian that the survey alone would often miss.
WIDTHS = {1: 1e-5, 2: 5e-4, 3: 3e-3}
BACKGROUNDS = {
    "one": lambda x: 1,
    "complex": lambda x: 1 + 1j,
    "zero": lambda x: 0,
    "smooth": lambda x: np.cos(3 * sum(x)),
}


def cube(variables, layout="fused"):
    return ptt.Grid(dict.fromkeys("xyz"[:variables], (0, 1)), bits=30 // variables, layout=layout)


class Peak:
    """A Gaussian at a random place, on a background."""

    def __init__(self, variables, seed=1, background="one", height=1, width=None):
        self.centre = np.random.default_rng(100 + seed).random(variables)
        self.width = width or WIDTHS[variables]
        self.background, self.height = BACKGROUNDS[background], height

    def __call__(self, *x):
        squared = sum((a - b) ** 2 for a, b in zip(x, self.centre, strict=True))
        return self.background(x) + self.height * np.exp(-squared / self.width**2)

    def points(self, grid):
        """Grid points on the peak and its flanks."""
        steps = np.random.default_rng(0).normal(size=(len(self.centre), 2000))
        points = self.centre[:, None] + self.width * steps * np.linspace(0, 3, 2000)
        lengths = np.array(grid.shape[: len(points)])[:, None]
        return np.clip(np.floor(points * lengths), 0, lengths - 1) / lengths

    def error(self, F):
        points = self.points(F.grid)
        return abs(F(*points) - self(*points)).max() / abs(self(*points)).max()


@pytest.fixture
def without_lattice(monkeypatch):
    """Calls `interpolate` with the lattice switched off."""

    def interpolate(*arguments, **options):
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "every sample of f was zero")
            patch.setattr(pqtci, "_lattice_for", lambda interpolator: None)
            return ptt.interpolate(*arguments, **options)

    return interpolate


@pytest.mark.parametrize("variables", WIDTHS)
def test_a_narrow_gaussian_is_found_ten_times_in_ten(variables):
    for seed in range(10):
        f = Peak(variables, seed)
        assert f.error(ptt.interpolate(f, cube(variables))) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("background", ["zero", "smooth"])
@pytest.mark.parametrize("layout", ["fused", "interleaved", "serial"])
@pytest.mark.parametrize("variables", [2, 3])
def test_on_each_background_and_in_each_layout(variables, layout, background):
    for seed in range(4):
        f = Peak(variables, seed, background)
        assert f.error(ptt.interpolate(f, cube(variables, layout))) <= 1e-8


@pytest.mark.parametrize(
    ("peak", "layout", "options"),
    [
        ({}, "serial", {}),
        ({"height": -0.01}, "fused", {}),
        ({"height": 1e6}, "fused", {}),
        ({"height": 1j, "background": "complex"}, "interleaved", {}),
        ({"background": "zero", "width": 5e-5}, "fused", {}),
        ({"background": "smooth"}, "fused", {"max_bond": 16}),
        ({"width": 6e-5}, "fused", {"search": 16}),
    ],
)
def test_a_peak_that_only_the_lattice_finds(without_lattice, peak, layout, options):
    f, grid = Peak(2, **peak), cube(2, layout)
    assert f.error(without_lattice(f, grid, **options)) > 1e-3
    F = ptt.interpolate(f, grid, **options)
    assert f.error(F) <= 1e-8 and F.report.error <= 1e-8


@pytest.mark.slow
def test_many_peaks_are_all_found():
    peaks = [Peak(1, seed, "zero", height=1 / (seed + 1), width=1e-6) for seed in range(30)]
    F = ptt.interpolate(lambda x: 1 + sum(peak(x) for peak in peaks), cube(1))
    areas = [peak.height * peak.width * math.sqrt(math.pi) for peak in peaks]
    assert F.integrate() - 1 == pytest.approx(sum(areas), abs=min(areas) / 10)


def test_a_peak_in_one_of_several_outputs(without_lattice):
    f = Peak(2)
    F, G = (
        call(lambda x, y: np.stack([x, y, f(x, y)], axis=1), cube(2), outputs="a")
        for call in (ptt.interpolate, without_lattice)
    )
    assert f.error(F.isel(a=2)) <= 1e-8 and f.error(G.isel(a=2)) > 1e-3
    assert F.report.evaluations < 2 * 2**20  # Each of at most two checks calls f once at a point.


def test_a_pair_of_peaks_with_a_symmetry(without_lattice):
    f = Peak(2, seed=2, width=3e-4)
    F, G = (
        call(lambda x, y: f(x, y) * f(y, x), cube(2), symmetries=[lambda x, y: (y, x)], max_bond=16)
        for call in (ptt.interpolate, without_lattice)
    )
    x, y = f.points(F.grid)
    assert f.error(G) > 1e-3
    assert max(abs(F(x, y) - f(x, y)).max(), abs(F(y, x) - f(x, y)).max()) <= 2e-8


def test_workers_and_a_checkpoint_give_the_same_result(tmp_path, attempts):
    f, grid = Peak(2), cube(2)
    F = ptt.interpolate(f, grid)
    with ThreadPoolExecutor(2) as pool:
        G = ptt.interpolate(f, grid, executor=pool, checkpoint=tmp_path)
    attempts()
    resumed = ptt.interpolate(f, grid, checkpoint=tmp_path)
    assert attempts() == 0 and resumed.report.evaluations < 2**16
    assert f.error(F) <= 1e-8 and resumed.report.error == F.report.error
    points = f.points(grid)
    assert np.array_equal(F(*points), G(*points)) and np.array_equal(F(*points), resumed(*points))


def test_a_finished_checkpoint_without_the_lattice_resumes_where_nobody_can_write(
    without_lattice, tmp_path, monkeypatch, attempts
):
    def refuse(path, **options):
        raise OSError(errno.EROFS, "read-only", path)

    F = without_lattice(np.exp, cube(1), checkpoint=tmp_path)
    monkeypatch.setattr(checkpoint, "replacing", refuse)
    attempts()
    assert ptt.interpolate(np.exp, cube(1), checkpoint=tmp_path)(0.5) == F(0.5)
    assert attempts() == 0


def test_a_lattice_that_finds_nothing_changes_nothing(without_lattice):
    sizes = []

    def f(x, y):
        sizes.append(len(x))
        return 1 / (1 + x + y)

    F, G = ptt.interpolate(f, cube(2)), without_lattice(f, cube(2))
    points = Peak(2, width=0.3).points(F.grid)
    assert np.array_equal(F(*points), G(*points))
    assert 2**19 <= F.report.evaluations - G.report.evaluations < 1.02 * 2**19
    assert max(sizes) <= BATCH


@pytest.mark.filterwarnings("ignore:f .* point by point")
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (np.cos, {"expensive": True}),
        (math.cos, {}),
        (lambda x: np.linalg.norm([x, x]), {}),
        (lambda x: [math.cos(x), x], {"outputs": "a"}),
    ],
)
def test_a_costly_function_gets_no_lattice(without_lattice, f, options):
    F, G = (call(f, cube(1), **options) for call in (ptt.interpolate, without_lattice))
    assert F.report.evaluations == G.report.evaluations < 2**16


@pytest.mark.parametrize("layout", ["interleaved", "serial"])
@pytest.mark.parametrize(
    ("lengths", "widest"),
    [
        ((2**40,), 1 / 2**19),
        ((2**12, 2**20, 2**12), 1 / 64),
        ((10**4, 3**9, 1009), 1 / 64),
        ((3, 10007, 10**6), 1 / 400),
    ],
)
def test_the_regions_share_a_lattice_without_wide_gaps(lengths, widest, layout):
    grid = digit_grid(dict(zip("ijk", map(range, lengths), strict=False)), layout=layout)
    lattice, calls = Lattice(grid, 0, 1, np.random.default_rng(0)), []
    function = UserFunction(lambda *positions: calls.append(positions) or positions[0])
    for region in filter(lattice.meets, split(grid, Projector(), grid.digits_of("i")[:2])):
        sampler = Sampler(function, grid, region)
        lattice.errors(sampler, zeros(sampler.chain.dims))
    axes = [np.unique(positions) for positions in np.hstack(calls)]
    assert 2**19 <= function.evaluations == math.prod(map(len, axes)) < 2**20
    for axis, length in zip(axes, lengths, strict=True):
        assert np.diff(axis, append=axis[0] + length).max() <= max(widest * length, 1)
