import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import collections, frobenius_error, max_error
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt


@pytest.mark.parametrize("scale", [1, 1e-40, 1e40])
def test_it_cuts_as_quimb_does_and_reports_the_error(scale):
    psi = qtn.MPS_rand_state(12, 16, dtype=complex, seed=0)
    cut, theirs = (scale * ptt.from_quimb(psi)).truncate(np.int64(6)), psi.copy()
    theirs.compress(max_bond=6, cutoff=0.0)
    error = frobenius_error(cut.to_dense() / scale, psi.to_dense().ravel())
    assert (len(cut), cut.max_bond(), cut.rtol) == (1, 6, 0)
    assert cut.report.error == pytest.approx(error)
    assert error == pytest.approx(theirs.distance(psi), rel=0.05)


@given(F=collections(rtol=0.1), bond=st.integers(1, 4), pointwise=st.booleans())
def test_the_patches_stay_and_the_report_holds(F, bond, pointwise):
    cut = F.truncate(bond, pointwise=pointwise)
    assert set(cut.projectors) <= set(F.projectors)
    assert (cut.max_bond() <= bond, cut.pointwise, cut.rtol) == (True, pointwise, F.rtol)
    if len(F):
        errors = [measure(cut.to_dense(), F.to_dense()) for measure in (frobenius_error, max_error)]
        assert max(errors[: 1 + pointwise]) <= 1.001 * cut.report.error + 1e-13
        assert F.max_bond() > bond or max(errors) < 1e-12


def test_a_narrow_peak_is_kept_or_its_loss_is_reported():
    grid = ptt.Grid({"x": (0, 1)}, bits=40)
    F = ptt.interpolate(
        lambda x: 1 / (1 + x) + 1 / (1 + ((x - 0.3) / 1e-10) ** 2), grid, pivots=[0.3]
    )
    x = np.concatenate([0.3 + np.linspace(-1e-9, 1e-9, 2001), np.linspace(0, 0.999, 999)])
    for bond in (1, 3, 6):
        cut = F.truncate(bond)
        error = max_error(cut(x), F(x))
        assert (cut.max_bond(), error <= cut.report.error < 10 * error) == (bond, True)
    assert error < 1e-3


def test_a_tolerance_cuts_further_and_bad_bonds_are_refused():
    F = ptt.from_dense(1 / (1 + np.arange(4096)), rtol=1e-12)
    cut = F.truncate(99, rtol=1e-3)
    assert cut.max_bond() < F.max_bond()
    assert frobenius_error(cut.to_dense(), F.to_dense()) <= cut.rtol == 1e-3
    for bond, error in [(0, ValueError), ("auto", TypeError), (None, TypeError)]:
        with pytest.raises(error, match="max_bond"):
            F.truncate(bond)
