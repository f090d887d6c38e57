"""Sources whose rounding errors are larger than their own terms show."""

import math

import numpy as np
import pytest

from patchtt._interpolative.sampled import Check, fit_sampled, typical_errors
from patchtt._sampling.oracle import TrainOracle
from patchtt._tt.cores import to_dense


class Noisy(TrainOracle):
    def __init__(self, cores, level):
        super().__init__(cores)
        self.level, self.rng = level, np.random.default_rng(0)

    def values(self, left, right):
        exact = super().values(left, right)
        return exact + self.level * self.rng.uniform(-1, 1, exact.shape)


@pytest.mark.parametrize("level", [3e-13, 3e-12])
def test_a_fit_near_the_floor_ends_with_its_true_error_and_asks_for_no_split(level):
    cores = [np.array([1, np.exp(2.0**-k)]).reshape(1, 2, 1) for k in range(1, 15)]
    source = Noisy(cores, level)

    def check(swept):
        return Check(typical_errors(source, swept, np.random.default_rng(0)))

    fitted = fit_sampled(source, [12] * 14, lambda s: 1e-13 * s, math.inf, check, lambda _: True)
    error = abs(to_dense(fitted.cores) - to_dense(cores)).max()
    assert error / 2 <= fitted.error[0] < 100 * level
