"""Files and checkpoints that a release wrote open whole, and resume where they stopped."""

import shutil
from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import frobenius_error, max_error, sample
from released_calls import FOLDER, hamiltonian, interpolation, product, wave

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
    assert frobenius_error(F.to_dense(), ptt.load(FOLDER / f"{name}.h5").to_dense() ** 2) <= 1e-4
