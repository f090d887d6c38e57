"""The three bounds on every point of small grids, and the flag that asks for them."""

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import (
    ZONE,
    assert_contract,
    caps,
    collections,
    dense_on,
    green,
    layouts,
    operand_pairs,
    rtols,
    sample,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt


@pytest.mark.slow
@given(operand_pairs(), rtols, caps)
def test_sums(pair, rtol, cap):
    result = ptt.add(*pair, rtol=rtol, max_bond=cap, pointwise=True)
    assert result.pointwise
    assert_contract(result, sum(dense_on(F, result.grid.names) for F in pair), rtol, cap)


@pytest.mark.slow
@given(operand_pairs(), rtols, caps, st.sampled_from(["auto", "sketch", "dense"]), st.data())
def test_products(pair, rtol, cap, method, data):
    A, B = pair
    names = list(dict.fromkeys(A.grid.names + B.grid.names))
    over = [
        n for n in names[1:] if n in A.grid.names and n in B.grid.names and data.draw(st.booleans())
    ]
    result = ptt.contract(A, B, over=over, rtol=rtol, max_bond=cap, method=method, pointwise=True)
    exact = (dense_on(A, names) * dense_on(B, names)).sum(axis=tuple(map(names.index, over)))
    assert_contract(result, exact, rtol, cap)


@settings(max_examples=25)
@given(rtols.flatmap(lambda rtol: collections(rtol=rtol)), caps, st.data())
def test_other_forms(F, cap, data):
    dense, layout = F.to_dense(), data.draw(layouts(F.grid.axes))
    assert_contract(F.compress(max_bond=cap, pointwise=True), dense, F.rtol, cap)
    assert_contract(F.merge(pointwise=True), dense, F.rtol)
    assert_contract(F.relayout(layout, pointwise=True), dense, F.rtol)
    assert_contract(
        ptt.from_dense(dense, rtol=F.rtol, max_bond=cap, pointwise=True), dense, F.rtol, cap
    )
    if dense.ndim > 1:
        assert_contract(F.sum("x", pointwise=True), dense.sum(axis=0), F.rtol)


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
        squares = sum((own - rng.integers(n)) ** 2 for own, n in zip(index, shape, strict=True))
        for feature in (index[0] == index[1] + 2, squares == 0, (1 + squares) ** -2.0):
            array += 10 ** rng.uniform(-4, 3) * feature
        grid = ptt.Grid(dict(zip(names, map(range, shape), strict=True)), layout=layout)
        factors.append(ptt.from_dense(array, grid, rtol=1e-6, pointwise=True, max_bond=None))
    exact = np.einsum("xyz,xwz->yzw", *(factor.to_dense() for factor in factors))
    assert_contract(ptt.contract(*factors, over="x", method="sketch"), exact, 1e-6)
