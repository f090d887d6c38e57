"""Weighted automata against dense arrays."""

import numpy as np
import pytest

from patchtt._tt.automaton import Automaton, TooManyStates
from patchtt._tt.cores import fuse
from patchtt._tt.qft import fourier_cores, high_pass


def dense(automaton):
    """With axes (string, last bond)."""
    return fuse([core.reshape(len(core), -1, core.shape[-1]) for core in automaton.cores()])[0]


def remainders(radices, modulus, accept, **options):
    """The state is the remainder of the number that the digits so far spell."""

    def moves(site, remainder):
        for digit in range(radices[site]):
            yield digit, (remainder * radices[site] + digit) % modulus, 1

    return Automaton([(radix,) for radix in radices], {0: 1}, moves, accept, **options)


@pytest.mark.parametrize("dims", [(3,), (2, 3), (2, 1, 4, 3, 2)])
@pytest.mark.parametrize("seed", range(8))
def test_a_string_weighs_the_sum_over_its_paths(dims, seed):
    rng = np.random.default_rng(seed)
    start, accept = rng.integers(-1, 3, (2, 5))
    tables = [rng.integers(-3, 4, (5, n, 5)) * (rng.random((5, n, 5)) < 0.25) for n in dims]

    def moves(site, state):
        return [(s, b, tables[site][state, s, b]) for s, b in np.argwhere(tables[site][state])]

    automaton = Automaton([(n,) for n in dims], dict(enumerate(start)), moves, accept.__getitem__)
    expected = start
    for table in tables:
        expected = np.tensordot(expected, table, 1)
    assert np.array_equal(dense(automaton).ravel(), (expected @ accept).ravel())


def test_unreachable_and_dead_states_are_pruned():
    automaton = remainders([2] * 6, 8, lambda remainder: remainder == 5)
    assert np.array_equal(dense(automaton).ravel(), np.arange(64) % 8 == 5)
    assert automaton.states[:3] == [[0], [0, 1], [0, 1, 2, 3]]
    assert automaton.states[4:] == [[1, 3, 5, 7], [2, 6], [5]]
    assert [core.shape[2] for core in automaton.cores()] == [2, 4, 8, 4, 2, 1]


def test_an_automaton_that_accepts_nothing_is_a_zero_train():
    cores = remainders([2, 3], 7, lambda remainder: remainder == 6).cores()
    assert [core.shape for core in cores] == [(1, 2, 1), (1, 3, 1)]
    assert not any(core.any() for core in cores)


def test_an_open_last_bond_tells_the_last_state():
    automaton = remainders([3, 2, 5], 4, None)
    assert np.array_equal(dense(automaton), np.arange(30)[:, None] % 4 == automaton.states[-1])


def test_one_move_reads_many_pairs_of_digits():
    def moves(site, is_below):
        if is_below:
            return [(..., True, 1)]
        return [(np.diag_indices(3), False, 1), (np.tri(3, k=-1, dtype=bool), True, 1)]

    automaton = Automaton([(3, 3)] * 2, {False: 1}, moves, {False: 0.5, True: 1}.get)
    matrix = dense(automaton).reshape(3, 3, 3, 3).transpose(0, 2, 1, 3).reshape(9, 9)
    assert np.array_equal(matrix, np.tri(9) - np.eye(9) / 2)


def test_the_limit_counts_pairs_of_a_state_and_a_symbol():
    assert len(remainders([2] * 6, 7, None, max_pairs=14).states[-1]) == 7
    with pytest.raises(TooManyStates):
        remainders([2] * 6, 7, None, max_pairs=13)


@pytest.mark.parametrize("bits", range(1, 6))
def test_the_high_pass_masks_the_frequencies_nearest_to_zero(bits):
    def matrix(cores):
        """With axes (input, frequency). The output digits run from the least significant."""
        flat = fuse([core.reshape(len(core), 4, -1) for core in cores])
        return flat.reshape((2,) * 10).transpose(0, 2, 4, 6, 8, 9, 7, 5, 3, 1).reshape(32, 32)

    is_high = abs(np.fft.fftfreq(32, 1 / 32) + 0.5) > 2 ** (bits - 1)
    cores, _ = fourier_cores(5, 0.0)
    assert abs(matrix(high_pass(cores, bits)) - np.fft.fft(np.eye(32)) * is_high).max() < 1e-12
