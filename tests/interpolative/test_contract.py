"""The three bounds on every point, for operands that are built from random patches."""

import pytest
from helpers import (
    assert_contract,
    caps,
    collections,
    dense_on,
    layouts,
    operand_pairs,
    rtols,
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
