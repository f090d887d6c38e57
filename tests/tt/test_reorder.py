"""The swaps that a gradient can pass, against a transposition of all values."""

import numpy as np
import pytest
from helpers import random_array

from patchtt._tt import reorder
from patchtt._tt.cores import to_dense


@pytest.mark.parametrize("max_exact_bond", [2, 1024])
def test_tracked_swaps_keep_the_values(max_exact_bond, monkeypatch):
    monkeypatch.setattr(reorder, "_MAX_EXACT_BOND", max_exact_bond)
    rng, dims, keys = np.random.default_rng(0), [(2, 3), (2,), (3, 2, 2)], [4, 1, 5, 0, 3, 2]
    cores = [random_array(rng, shape, complex) for shape in [(1, 6, 3), (3, 2, 4), (4, 12, 1)]]
    moved, is_exact = reorder.reorder_tracked(cores, dims, keys)
    exact = to_dense(cores).reshape(2, 3, 2, 3, 2, 2).transpose(np.argsort(keys))
    np.testing.assert_allclose(to_dense(moved), exact.ravel(), atol=1e-12)
    assert is_exact == (max_exact_bond > 2)
