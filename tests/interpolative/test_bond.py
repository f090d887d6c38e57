"""One bond's cut, also of blocks so large that they go in slices and panels."""

import math

import numpy as np
import pytest
from helpers import random_array
from threadpoolctl import threadpool_limits

from patchtt._interpolative.bond import Block, CardinalWeights, cut_bond, is_below
from patchtt._linalg.floats import as_floats, as_numbers
from patchtt._linalg.norms import RMS, weighted_norms, weighted_norms_of_floats
from patchtt._util.jit import interpreted
from patchtt._util.threads import managed_blas


def volume_of(functions):
    """The columns are cardinal functions, and the rows their points."""
    volumes = np.array([np.mean(abs(functions) ** power, axis=0) for power in (1, 2)])
    return CardinalWeights(volumes, *as_floats(functions.conj().T @ functions / len(functions)))


def points(count):
    return CardinalWeights.of_points(count)


def points_on_the_left(count):
    return CardinalWeights(np.full((2, count), 1 / count), np.eye(count) / count, 1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("dim", "count", "width"), [(2, 3, 5), (3, 150, 400)])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_root_mean_square_is_that_of_the_whole_function(dtype, dim, count, width, scale):
    rng = np.random.default_rng(0)
    left, right = (random_array(rng, (size + 7, size), dtype) for size in (count, width))
    block = random_array(rng, (dim, count, width), dtype)
    exact = math.sqrt(np.mean(abs(left @ block @ right.T) ** 2))
    block = scale * block.reshape(-1, width)
    found = Block(block, 0 * block.real, volume_of(left), volume_of(right)).sizes()[RMS]
    assert found / scale == pytest.approx(exact, rel=1e-12)


def test_rough_sizes_count_every_slice():
    rng = np.random.default_rng(0)
    values = random_array(rng, (900, 500), complex) * np.logspace(-3, 0, 900)[:, None]
    down, along, moduli = rng.random((2, 900)), rng.random((2, 500)), abs(values)
    exact = moduli.max(), down[0] @ moduli @ along[0], math.sqrt(down[1] @ moduli**2 @ along[1])
    np.testing.assert_allclose(
        weighted_norms(1e-200 * values, down, along) * 1e200, exact, rtol=1e-12
    )


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("allowed", [(1e-5, 1, 1), (1e-3, 1, 1e-7), (1e-3, 1e-7, 1)])
def test_a_large_cut_keeps_each_bound_on_any_number_of_threads(dtype, allowed):
    rng = np.random.default_rng(1)
    values = random_array(rng, (900, 250), dtype) * np.logspace(0, -11, 250)
    values = values @ random_array(rng, (250, 640), dtype)
    block, cuts = Block(values, 1e-15 * abs(values), points_on_the_left(900), points(640)), []
    for threads in (1, 2):
        with threadpool_limits(threads), managed_blas():
            cuts.append(
                block.cut(np.array(allowed, float), np.ones(3), np.full(3, np.inf), math.inf)
            )
    np.testing.assert_array_equal(cuts[0].weights, cuts[1].weights)
    error = abs(as_numbers(cuts[0].weights, block.parts) @ values[cuts[0].rows] - values)
    sizes = error.max(), error.mean(), math.sqrt(np.mean(error**2))
    np.testing.assert_allclose(cuts[0].error, sizes, rtol=1e-3)
    assert np.less_equal(sizes, allowed).all()
    assert len(cuts[0].rows) < 230


def test_a_residual_that_cancels_is_preferred_although_its_rough_size_is_higher():
    opposite = volume_of(np.array([[1.0, -1.0], [1.0, -0.999]]))
    bond = Block(np.ones((2, 1)), np.zeros((2, 1)), opposite, points(1)).bond
    cancelling, single = (
        (np.c_[row], weighted_norms_of_floats(np.c_[row], 1, bond.rows.volumes, np.ones((2, 1))))
        for row in ([0.9, 0.9], [1.0, 0.0])
    )
    assert cancelling[1][RMS] > single[1][RMS]
    assert is_below(bond, *cancelling, *single, np.array([10, 100, 0.1]))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_cut_is_the_same_as_a_kernel_and_in_the_interpreter(dtype):
    rng = np.random.default_rng(2)
    values = random_array(rng, (60, 25), dtype) * np.logspace(0, -11, 25)
    values = values @ random_array(rng, (25, 40), dtype)
    left, right = (volume_of(random_array(rng, (50, size), dtype) / size) for size in (30, 40))
    bond = Block(values, 1e-15 * abs(values), left, right).bond
    arguments = bond, np.array([1e-5, 1e-5, 1e-6]), np.ones(3), np.full(3, np.inf), math.inf
    compiled, plain = cut_bond(*arguments), interpreted(cut_bond)(*arguments)
    assert 8 <= len(compiled.rows) < 25
    for field, expected in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(field, expected, rtol=1e-6, atol=1e-12)
