"""Guards against a pointwise operation that breaks a bound or reports too small an error.

The three bounds of docs/tolerances.md are checked on every point of small grids. A result must also
inherit the flag `pointwise`, or later operations would drop its narrow features.
"""

import numpy as np
import pytest
import quimb.tensor as qtn
from corpus.checks import (
    ZONE,
    assert_contract,
    green,
    sample,
)

import patchtt as ptt


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "serial"])
def test_a_greens_function_on_every_point(layout):
    G = ptt.interpolate(green(0.2), ptt.Grid(ZONE, bits=8, layout=layout), rtol=1e-4, max_bond=40)
    dense = G.to_dense()
    assert_contract(G + G.conj() / 2, dense + dense.conj() / 2, 1e-4)
    assert_contract(ptt.multiply(G, G.conj(), method="cross"), abs(dense) ** 2, 1e-4)
    assert_contract(ptt.fft(G), np.fft.fftn(dense), 1e-4)
    assert_contract(G.relayout("interleaved"), dense, 1e-4)


def test_an_array_with_a_singularity():
    array = sample(lambda x: (x + 2.0**-19) ** -3 + np.cos(40 * x), {"x": (0, 1)}, 18)
    F = ptt.from_dense(array, rtol=1e-7, pointwise=True)
    assert_contract(F, array, 1e-7)
    assert_contract(F + F, 2 * F.to_dense(), 1e-7)


def test_the_flag_follows_the_operands(tmp_path):
    grid, psi = ptt.Grid({"k": range(16)}), qtn.MPS_rand_state(4, 2, seed=0)
    function, data = ptt.interpolate(np.cos, grid), ptt.from_dense(np.arange(16), grid)
    assert function.pointwise and not data.pointwise and not ptt.from_quimb(psi).pointwise
    assert not ptt.PatchCollection(function, grid).pointwise
    assert ptt.PatchCollection(data, grid, pointwise=True).pointwise
    assert ptt.from_quimb(psi, pointwise=np.True_).pointwise
    for F in (function, data):
        F.save(tmp_path / "F.h5")
        same = [
            2 * F,
            F + 1,
            F.roll(k=1),
            F.real,
            F.merge(),
            ptt.fft(F),
            F + psi,
            F**3,
            F.normalize(),
        ]
        assert {G.pointwise for G in (*same, ptt.load(tmp_path / "F.h5"))} == {F.pointwise}
        other = not F.pointwise
        for call in (ptt.add, ptt.multiply):
            assert call(F, F, pointwise=other).pointwise == other
        assert (
            ptt.ifft(F, pointwise=other).pointwise == F.compress(pointwise=other).pointwise == other
        )
        assert ptt.elementwise(np.exp, F, pointwise=other).pointwise == other
    assert (data + function).pointwise and (data * function).pointwise
    with pytest.raises(TypeError, match="pointwise must be True, False or None, got 'yes'"):
        data.compress(pointwise="yes")


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_product_of_faint_lines_and_peaks(seed):
    """What one factor's feature makes of the other's lies in neither factor's own span."""
    rng, shape = np.random.default_rng(seed), (81, 125, 16)
    index, factors = np.indices(shape), []
    for names, layout in (("xyz", "fused"), ("xwz", "interleaved")):
        array = np.cos(np.tensordot(3 * rng.normal(size=3) / shape, index, 1))
        squares = sum((i - rng.integers(n)) ** 2 for i, n in zip(index, shape, strict=True))
        for feature in (index[0] == index[1] + 2, squares == 0, (1 + squares) ** -2.0):
            array += 10 ** rng.uniform(-4, 3) * feature
        grid = ptt.Grid(dict(zip(names, map(range, shape), strict=True)), layout=layout)
        factors.append(ptt.from_dense(array, grid, rtol=1e-6, pointwise=True, max_bond=None))
    exact = np.einsum("xyz,xwz->yzw", *(factor.to_dense() for factor in factors))
    assert_contract(ptt.contract(*factors, over="x", method="sketch"), exact, 1e-6)


@pytest.mark.parametrize("waves", range(1, 13))
def test_the_report_covers_the_worst_point_between_the_pivots(waves):
    x, y = np.indices((256, 256)) / 256
    values = np.cos(waves * x + 5 * y) + 1 / (1 + 30 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))
    F = ptt.from_dense(values, rtol=1e-11, max_bond=None)
    result, exact = F.compress(rtol=1e-6, pointwise=True), F.to_dense()
    assert abs(result.to_dense() - exact).max() <= result.report.error * abs(exact).max()
