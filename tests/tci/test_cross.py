import numpy as np
import pytest
from helpers import ZONE, digit_grid, green, in_chain_order, max_error, sample

from patchtt._grid.grid import public_grid
from patchtt._linalg.prrlu import PivotThreshold
from patchtt._sampling.function import UserFunction
from patchtt._sampling.points import QuasiRandomPoints
from patchtt._sampling.sampler import BATCH, Sampler
from patchtt._search.global_pivots import SEARCH_MARGIN, GlobalPivotFinder
from patchtt._tci.sweep import SweepStart, TCILimits, tci_sweep
from patchtt._tci.tci import TCIStatus, Tolerance, tci
from patchtt._tt.cores import max_bond, to_dense, zeros


def run(f, grid, cap):
    sampler = Sampler(UserFunction(f), grid, {})
    known = sampler.points(sampler.origin)
    rng = np.random.default_rng(0)
    return tci(sampler, known, Tolerance(1e-8, 0), TCILimits(cap, 10**8), 0, rng)


def three_waves(x):
    return np.sin(7 * x) + np.sin(300 * x) + np.sin(5000 * x)


def test_status_tells_converged_from_reached_the_cap():
    grid = digit_grid({"x": (0, 1)}, bits=18)
    at_the_cap = run(three_waves, grid, 6)
    assert at_the_cap.status is TCIStatus.CONVERGED and max_bond(at_the_cap.cores) == 6
    assert max_error(to_dense(at_the_cap.cores), sample(three_waves, {"x": (0, 1)}, 18)) < 1e-8
    below = run(three_waves, grid, 5)
    assert below.status is TCIStatus.REACHED_CAP and below.cores is None


@pytest.mark.parametrize("layout", ["fused", "interleaved"])
def test_two_site_sweeps_in_both_directions(layout):
    grid = digit_grid(ZONE, bits=8, layout=layout)
    exact = in_chain_order(sample(green(0.5), ZONE, 8), public_grid(grid))
    sampler = Sampler(UserFunction(green(0.5)), grid, {})
    spread = QuasiRandomPoints(sampler.chain, np.random.default_rng(0))
    seeds = sampler.chain.indices(sampler.origin)
    path, earlier = range(len(grid.site_dims)), {}
    for _ in range(3):
        threshold = PivotThreshold(1e-9, 1e-9, 1, 2.0)
        found = tci_sweep(
            sampler,
            path,
            SweepStart(earlier, seeds, seeds[:, :0]),
            spread,
            lambda t=threshold: t,
            TCILimits(999, 10**8),
        )
        assert abs(to_dense(found.cores) - exact).max() < 1e-8
        path, earlier = path[::-1], found.pivots


def test_blocks_reach_the_function_in_bounded_batches():
    sizes = []

    def f(i):
        sizes.append(len(i))
        return i

    sampler = Sampler(UserFunction(f), digit_grid({"i": range(2**17)}), {("i", 0): 1})
    for cut in (0, 1, 9, 16):
        block = sampler.block(sampler.chain.every(range(cut)), sampler.chain.every(range(cut, 16)))
        np.testing.assert_array_equal(block.ravel(), np.arange(2**16, 2**17))
    assert max(sizes) <= BATCH
    assert sampler.scale == 2**17 - 1


def test_the_search_climbs_from_a_far_tail_to_the_peak():
    grid = digit_grid({"x": (0, 1), "y": (0, 1)}, bits=20)
    sampler = Sampler(
        UserFunction(lambda x, y: np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 4e-6)), grid, {}
    )
    known = sampler.points(sampler.origin)
    rng = np.random.default_rng(0)
    finder = GlobalPivotFinder(sampler, rng, 1, 1)
    errors = finder(zeros(grid.site_dims), known, 0.01 / SEARCH_MARGIN).errors
    assert errors.largest > 0.01
