"""Input whose bonds keep growing is refused early, and input whose growth ends is not."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from children import output_of
from helpers import assert_identical

import patchtt as ptt
from patchtt._tt.reordered_bond import reordered_bonds


def square(bits, **options):
    return ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=bits, **options)


def disc(x, y):
    return 1.0 * (x * x + y * y < 0.5)


def refusal(f, grid, **options):
    with pytest.raises(ptt.ConvergenceError, match="keep growing") as caught:
        ptt.interpolate(f, grid, **options)
    return caught.value


def bits_in(message):
    return int(re.search(r"About (\d+) bits", str(message))[1])


@pytest.mark.parametrize(
    "options",
    [
        {"max_bond": 24, "max_params": 10**5},
        pytest.param({"max_bond": 24, "max_patches": 150}, marks=pytest.mark.slow),
        pytest.param({"max_params": 2 * 10**6}, marks=pytest.mark.slow),
    ],
)
def test_the_bits_that_the_message_names_fit_and_two_more_do_not(options):
    bits = bits_in(refusal(disc, square(30), **options))
    assert ptt.interpolate(disc, square(bits), **options).report.converged
    with pytest.raises(ptt.ConvergenceError, match="needs more than"):
        ptt.interpolate(disc, square(bits + 2), **options)


@pytest.mark.slow
def test_a_refusal_keeps_the_finished_patches_and_is_the_same_with_workers():
    alone = refusal(disc, square(30), max_bond=24)
    with ThreadPoolExecutor(2) as pool:
        shared = refusal(disc, square(30), max_bond=24, executor=pool)
    assert str(shared) == str(alone)
    assert_identical(shared.partial, alone.partial)
    assert alone.partial(x=0.1, y=0.1) == 1


def front(x, y):
    return np.tanh(300 * (np.hypot(x, y) - 0.7))


def kink(x, y):
    return abs(x * x + y * y - 0.5)


@pytest.mark.parametrize(
    ("f", "rtol"), [pytest.param(front, 1e-4, marks=pytest.mark.slow), (kink, 1e-3)]
)
def test_growth_that_ends_at_a_finer_scale_is_not_refused_under_a_tight_limit(f, rtol):
    options = {"rtol": rtol, "max_bond": 16}
    whole = ptt.interpolate(f, square(24), **options)
    limits = {"max_params": 3 * whole.num_params // 2, "max_patches": 3 * len(whole) // 2}
    assert_identical(ptt.interpolate(f, square(24), **options, **limits), whole)


@pytest.mark.slow
def test_large_bonds_that_level_off_in_every_part_are_not_refused():
    table = np.random.default_rng(0).normal(size=(32, 100))

    def f(i):  # Each of 32 stretches is a sum of 65 to 96 plane waves.
        return table[i >> 25, i % (65 + (i >> 25))]

    assert len(ptt.interpolate(f, ptt.Grid({"i": range(2**30)}), rtol=1e-2, max_params=10**7)) > 16


@pytest.mark.parametrize("options", [{"max_bond": 24}, {"max_bond": None, "max_params": 10**7}])
def test_the_calls_of_a_forecast_are_counted(options):
    calls = []

    def step(values):
        calls.append(values.size)
        return 1.0 * (values < 0.5)

    with pytest.raises(ptt.ConvergenceError, match="keep growing") as caught:
        ptt.interpolate(lambda x, y: step(x * x + y * y), square(30), **options)
    assert caught.value.partial.report.evaluations == pytest.approx(sum(calls), rel=0.01)


def estimated_serial_bond(F):
    ((_, cores),) = F._tt.patches
    bits = len(cores)
    keys = [key for k in range(bits) for key in (k, bits + k)]
    return max(reordered_bonds(cores, [(2, 2)] * bits, keys))


def test_the_bond_of_the_identity_in_the_serial_layout_is_estimated_exactly():
    assert estimated_serial_bond(ptt.operators.identity(ptt.Grid({"x": (0, 1)}, bits=20))) == 2**20


def test_the_estimated_bond_of_a_kernel_stops_growing_at_its_width():
    # exp(-(a u)**2) has 2 a sqrt(-log(tau)) / pi Fourier modes above a tolerance tau.
    F = ptt.interpolate(lambda x, y: np.exp(-((1000 * (x - y)) ** 2)), square(20), max_bond=None)
    rank = 2000 * np.sqrt(-np.log(1e-8)) / np.pi
    assert rank / 4 < estimated_serial_bond(F) <= rank


HOPELESS = """
    import resource
    import numpy as np, patchtt as ptt
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (600, 600))  # The swaps of a relayout take no samples.

    def square(bits, **options):
        return ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=bits, **options)

    def inside(*coordinates):
        return 1.0 * (sum(x * x for x in coordinates) < 0.5)

    F = ptt.interpolate(lambda x, y: np.exp(x * y - 3 * x * x - 5 * (y - 0.5) ** 2), square(27))
    identity = ptt.operators.identity(ptt.Grid({"x": (0, 1)}, bits=30))
    for call in [
        lambda: ptt.interpolate(inside, square(30)),
        lambda: ptt.interpolate(inside, square(30), max_bond=None),
        lambda: ptt.interpolate(inside, ptt.Grid(dict.fromkeys("xyz", (0, 1)), bits=20)),
        lambda: ptt.interpolate(lambda x, y: y < x / np.e, square(30, layout="interleaved")),
        lambda: len(np.maximum(F, 0.6)),
        lambda: len(F > 0.6),
        lambda: identity.relayout("serial"),
        lambda: ptt.add(ptt.coordinate(identity.grid, "x").relayout("serial"), identity),
    ]:
        try:
            call()
        except ptt.ConvergenceError as error:
            print(error.partial.report.evaluations, error)
        except MemoryError as error:
            print(0, error)
"""


@pytest.mark.slow
def test_curved_jumps_and_kinks_and_huge_relayouts_are_refused_early_within_2_gb():
    most_bits = [21, 16, 11, 21, 19, 20, 11, 11]
    for line, bits in zip(output_of(HOPELESS), most_bits, strict=True):
        assert int(line.split()[0]) < 10**8, line
        assert bits - 2 <= bits_in(line) <= bits, line
