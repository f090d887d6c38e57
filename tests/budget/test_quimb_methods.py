"""`compress(method=...)`: the refinement loop around quimb's compression."""

from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import ZONE, assert_contract, caps, collections, green, rtols, sample
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._quimb.compress import compression_methods


@pytest.fixture(scope="module")
def G():
    return ptt.from_dense(sample(green(0.7), ZONE, 6), rtol=1e-10, max_bond=None)


@pytest.mark.slow
@pytest.mark.parametrize("method", compression_methods())
@pytest.mark.parametrize("max_bond", [None, 12])
def test_every_method_keeps_the_tolerance(G, method, max_bond):
    with mock.patch.object(
        qtn, "tensor_network_1d_compress", wraps=qtn.tensor_network_1d_compress
    ) as spy:
        result = G.compress(rtol=1e-3, max_bond=max_bond, method=method)
    assert {call.kwargs["method"] for call in spy.call_args_list} == {method}
    assert_contract(result, G.to_dense(), 1e-3, max_bond)
    assert result.num_params < 2 * G.compress(rtol=1e-3, max_bond=max_bond).num_params


@pytest.mark.slow
@given(collections(), rtols, caps, st.sampled_from(["zipup", "direct"]))
def test_any_collection(F, rtol, max_bond, method):
    result = F.compress(rtol=rtol, max_bond=max_bond, method=method)
    assert_contract(result, F.to_dense(), rtol, max_bond)


@pytest.mark.slow
def test_a_tolerance_beyond_the_method_still_holds():
    F = ptt.from_dense(1 / (np.arange(4096) + 1.0), rtol=1e-14)
    assert_contract(F.compress(rtol=1e-11, method="dm"), F.to_dense(), 1e-11)


def test_an_unknown_method(G):
    with pytest.raises(ValueError, match=r"unknown method 'best'.*zipup"):
        G.compress(method="best")
