"""Files and checkpoints that a release wrote open whole, and resume where they stopped."""

import shutil
from functools import partial

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import assert_contract, frobenius_error, max_error, sample
from released_calls import FOLDER, factor, hamiltonian, interpolation, product, wave

import patchtt as ptt


def test_a_function():
    F = ptt.load(FOLDER / "version-1.h5")
    grid = ptt.Grid({"x": (-1, 2.5), "n": range(-3, 9, 2)}, bits=5, layout="interleaved")
    x, n = np.linspace(-1, 2.5, 32, endpoint=False)[:, None], np.arange(-3, 9, 2)
    assert (F.grid, F.rtol, F.dtype, len(F), F.report.converged) == (grid, 1e-9, complex, 8, True)
    assert F.projectors[1] == {("x", 0): 0, ("n", 0): 0, ("x", 1): 1}
    assert abs(F.to_dense() - 1 / (x + 0.3 * n + 0.5j)).max() < 2e-9


def test_an_operator():
    A, exact = ptt.load(FOLDER / "operator.h5"), hamiltonian().to_dense()
    assert len(A) > 1 and A.grid.names == ("u", "b")
    assert frobenius_error(A.to_dense(), exact) < 1e-14
    patch = A[0]
    assert (type(patch), patch.upper_ind_id, patch.site_tag_id) == (
        qtn.MatrixProductOperator,
        "u{}",
        "S{}",
    )
    psi = qtn.MPS_rand_state(5, 3, seed=0)
    assert frobenius_error(A.apply(psi).to_dense(), exact @ psi.to_dense()[:, 0]) < 1e-13


def resumed(call, name, tmp_path, attempts):
    """The result, after checking that no region of the checkpoint was attempted again."""
    folder = tmp_path / name
    shutil.unpack_archive(FOLDER / f"{name}.tar.xz", folder)
    before = {path: (path.stat().st_ino, path.read_bytes()) for path in folder.glob("1-*.npz")}
    call()
    needed = attempts()
    result = call(checkpoint=folder)
    assert 0 < attempts() <= needed - len(before) < needed
    assert before == {path: (path.stat().st_ino, path.read_bytes()) for path in before}
    return result


def test_an_interrupted_interpolation(tmp_path, attempts):
    F = resumed(interpolation, "interpolation", tmp_path, attempts)
    assert max_error(F.to_dense(), sample(wave, F.grid.axes, 9)) <= 1e-4


@pytest.mark.parametrize("name", ["function", "data"])
def test_an_interrupted_product(tmp_path, attempts, name):
    F = resumed(partial(product, name), f"{name}-product", tmp_path, attempts)
    assert F.pointwise == (name == "function")
    assert_contract(F, factor(name).to_dense() ** 2, 1e-4, 7)


def test_a_finished_region_that_lost_a_peak_is_made_again(tmp_path):
    grid = ptt.Grid({"x": (0, 1)}, bits=50)
    F = ptt.interpolate(lambda x: 1 + x + np.exp(-x / 1e-13), grid, rtol=1e-5)
    # Such a call writes version 1, as the release did.
    assert ptt.multiply(F, F, pointwise=False, checkpoint=tmp_path)(0) < 2
    assert ptt.multiply(F, F, checkpoint=tmp_path)(0) == pytest.approx(4, rel=3e-5)


def test_version_1_is_pointwise_if_it_holds_a_function(tmp_path):
    flags = {
        name: ptt.load(FOLDER / f"{name}.h5").pointwise for name in ("function", "data", "operator")
    }
    assert flags == {"function": True, "data": False, "operator": False}
    ptt.interpolate(np.cos, ptt.Grid({"n": range(8)})).save(tmp_path / "F.h5")
    with h5py.File(tmp_path / "F.h5", "r+") as file:
        file.attrs["version"] = 1
    assert ptt.load(tmp_path / "F.h5").pointwise
