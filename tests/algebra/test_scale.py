"""Results do not depend on how the scale of random patches is spread over their bonds."""

import numpy as np
import pytest
from helpers import collections, frobenius_error, rngs
from hypothesis import given, settings
from hypothesis import strategies as st


def regauged(F, rng):
    """The same function, with a huge or tiny factor on each index of each bond."""
    params = []
    for cores in F.get_params():
        gauges = [2.0 ** rng.integers(-450, 450, core.shape[2]) for core in cores[:-1]]
        sides = zip([np.ones(1), *gauges], cores, [*gauges, np.ones(1)], strict=True)
        params.append([core * (right / left[:, None, None]) for left, core, right in sides])
    G = F.copy()
    G.set_params(params)
    return G


@settings(max_examples=25)
@given(collections(rtol=1e-9), rngs, st.booleans())
def test_the_gauge_changes_nothing(F, rng, pointwise):
    F = F.normalize().compress(pointwise=pointwise) if len(F) else F
    G, dense = regauged(F, rng), F.to_dense()
    for result, exact in [
        (G, dense),
        (G + F, 2 * dense),
        (G * G, dense**2),
        (G.real, dense.real),
        (G**3, dense**3),
        (G.roll(x=1), np.roll(dense, 1, 0)),
        (G.relayout("serial").merge(), dense),
    ]:
        assert frobenius_error(result.to_dense(), exact) < 3e-9
    scalars = [G.sum(), G.norm(), G.overlap(G)]
    assert scalars == pytest.approx([dense.sum(), F.norm(), F.norm() ** 2], abs=1e-12)
