"""The quick norms of a train, against those of all its values."""

import numpy as np
import pytest

import patchtt as ptt
from patchtt._tt.sizes import log_sizes

FUNCTIONS = {
    "a narrow peak on a background": lambda x: 1 + 1e3 * np.exp(-(((x - 0.3) / 1e-5) ** 2)),
    "a power law": lambda x: 1 / (x + 1e-6),
    "a chirp": lambda x: np.exp(1e3j * x * x) * (1 + x),
    "one raised point": lambda x: 1 + 0.5 * (abs(x - 0.3) < 2e-6),
}


@pytest.mark.parametrize("max_bond", [None, 6])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_norms_of_a_function(name, max_bond):
    grid = ptt.Grid({"x": (0, 1)}, bits=18)
    F = ptt.interpolate(FUNCTIONS[name], grid, pivots=[0.3], max_bond=max_bond, rtol=1e-6)
    moduli, sizes = abs(F.to_dense()), F._tt.sizes
    exact = [moduli.max(), moduli.mean(), np.sqrt(np.mean(moduli**2))]
    np.testing.assert_allclose(np.exp(sizes.logs), exact, rtol=0.1)
    assert moduli[sizes.tops[0, 0]] > 0.9 * exact[0]


def test_a_train_beyond_floating_point_and_a_zero():
    core = np.array([3.0, -1.0]).reshape(1, 2, 1)
    logs, top = log_sizes([core] * 2000)
    np.testing.assert_allclose(logs[[0, 2]], 2000 * np.log([3, 5**0.5]))
    assert logs[1] <= logs[2] and not top.any()
    assert (log_sizes([core, 0 * core, core])[0] == -np.inf).all()
