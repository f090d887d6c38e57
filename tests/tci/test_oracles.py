"""One sweep and one protocol serve every kind of block oracle."""

import numpy as np
import pytest
from helpers import random_array

from patchtt import Grid
from patchtt._grid.chain import chain_of
from patchtt._interpolative.products import ElementwiseOracle, HadamardOracle
from patchtt._sampling.function import UserFunction
from patchtt._sampling.oracle import TrainOracle
from patchtt._sampling.sampler import Sampler
from patchtt._tci.of_trains import TrainSampler
from patchtt._tt.cores import to_dense, zeros
from patchtt._tt.index_sets import IndexedTrain, nested_index_sets, nested_pivots, train_pivots

SITES = 7
GRID = Grid({"x": (0, 2**SITES)}, bits=SITES)._digits


def random_train(seed, bond):
    rng, bonds = np.random.default_rng(seed), [1, *[bond] * (SITES - 1), 1]
    return [random_array(rng, (bonds[k], 2, bonds[k + 1]), complex) for k in range(SITES)]


FIRST, SECOND = random_train(0, 3), random_train(1, 2)
F, G = to_dense(FIRST), to_dense(SECOND)
CHAIN = chain_of(GRID)

ORACLES = {
    "train": (TrainOracle(FIRST), F),
    "indexed": (IndexedTrain(FIRST), F),
    "hadamard": (HadamardOracle(CHAIN, [FIRST, SECOND]), F * G),
    "elementwise": (ElementwiseOracle(CHAIN, [FIRST, SECOND], lambda b, *_: b[0] - b[1]), F - G),
    "sampler": (Sampler(UserFunction(lambda x: F[x.astype(int)]), GRID, {}), F),
    "of_trains": (TrainSampler(UserFunction(np.add), GRID, {}, [FIRST, SECOND]), F + G),
}


def random_sets(oracle, rng, left):
    """Nested sets from the shortest, each with the flat positions of its members."""
    sweep = nested_index_sets(oracle, lambda _, some: rng.permutation(len(some))[:3], left=left)
    positions, result = np.zeros(1, int), []
    for step, nested in enumerate(sweep):
        weight = 2 ** (SITES - 1 - step if left else step)
        positions = np.concatenate([positions, positions + weight])[nested.rows]
        result.append((nested.members, positions))
    return result


@pytest.mark.parametrize("name", ORACLES)
def test_blocks_on_nested_sets_are_entries_of_the_dense_array(name):
    (oracle, dense), rng = ORACLES[name], np.random.default_rng(2)
    lefts, rights = random_sets(oracle, rng, True), random_sets(oracle, rng, False)
    assert len(lefts) == SITES - 1
    for (prefixes, rows), (suffixes, columns) in zip(lefts, rights[::-1], strict=True):
        block = oracle.values(oracle.join(prefixes, oracle.take(prefixes, np.array([1]))), suffixes)
        expected = dense[np.append(rows, rows[1])[:, None] + columns]
        np.testing.assert_allclose(block, expected, atol=1e-12 * abs(dense).max())


def test_nested_pivots_span_each_unfolding():
    train = IndexedTrain(FIRST)
    lefts, rights = nested_pivots(train, left=True), nested_pivots(train, left=False)
    for cut, (prefixes, suffixes) in enumerate(zip(lefts, rights[::-1], strict=True), 1):
        rank = np.linalg.matrix_rank(F.reshape(2**cut, -1))
        assert np.linalg.matrix_rank(train.values(prefixes, suffixes)) == rank


def test_a_zero_train_has_no_pivots():
    assert train_pivots(zeros([2] * SITES)).shape == (SITES, 0)
