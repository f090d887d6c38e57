"""The runs that were interrupted in the release b7e35fd resume, and reuse the stored work.

A resumed result must keep its tolerance, but need not have the bits that the release would give.
"""

import json
import shutil

import numpy as np
import pytest
from helpers import frobenius_error, max_error
from released_calls import (
    FOLDER_B7E35FD,
    INTERRUPTED,
    LINES,
    PLANE,
    X,
    even_pair,
    on_every_point,
    potential,
    second_differences,
    source,
    spike,
    stiffness,
    terraces,
    wave,
)


def unpacked(name, folder):
    shutil.unpack_archive(FOLDER_B7E35FD / f"{name}.tar.xz", folder)
    return folder


def read_record(path):
    """The facts and the arrays of a record, in one mapping."""
    with np.load(path) as record:
        return {**record, **json.loads(record["facts"].tobytes())}


@pytest.fixture
def resume(tmp_path, attempts):
    """Resumes a run, and checks that it does less than a fresh one and writes no record again."""

    def states(paths):
        return [(path.stat().st_ino, path.read_bytes()) for path in paths]

    def run(name):
        call, folder = INTERRUPTED[name][0], unpacked(name, tmp_path / name)
        records = list(folder.glob("*.npz"))
        before = states(records)
        fresh, needed = call(), attempts()
        result = call(checkpoint=folder)
        assert 0 < attempts() < needed
        assert states(records) == before
        assert result.report.converged
        return result, fresh

    return run


def test_an_interpolation_in_its_round_for_the_mean_bound(resume):
    F, fresh = resume("mean-bound")
    exact = on_every_point(spike, F.grid)
    assert F.report.evaluations < fresh.report.evaluations
    assert max_error(F.to_dense(), exact) <= 1e-5 and F.max_bond() <= 3
    assert abs(F.to_dense() - exact).mean() <= 100 * 1e-5 * abs(exact).mean()


def test_the_records_for_the_mean_bound_save_attempts_of_their_own(tmp_path, attempts):
    whole, pruned = (unpacked("mean-bound", tmp_path / name) for name in ("whole", "pruned"))
    for path in list(pruned.glob("*.npz")):
        if read_record(path).get("quota"):
            path.unlink()
    call = INTERRUPTED["mean-bound"][0]
    call(checkpoint=pruned)
    needed = attempts()
    call(checkpoint=whole)
    assert attempts() < needed


def test_an_interpolation_with_nodes_outputs_symmetries_and_pivots(resume):
    F, _ = resume("every-option")
    x, t = np.meshgrid(F.grid.coords("x"), F.grid.coords("t"), indexing="ij")
    assert max_error(F.to_dense(), even_pair(x, t)) <= 1e-5 and F.max_bond() <= 4


def test_an_interpolation_with_greedy_splits_and_a_new_largest_value(resume):
    F, _ = resume("greedy")
    assert max_error(F.to_dense(), on_every_point(terraces, F.grid)) <= 1e-8 and F.max_bond() <= 4


@pytest.mark.parametrize(("name", "max_bond"), [("pointwise-product", 3), ("cross-product", 5)])
def test_a_pointwise_product(resume, name, max_bond):
    F, _ = resume(name)
    assert F.pointwise and F.max_bond() <= max_bond
    assert max_error(F.to_dense(), on_every_point(wave, PLANE) ** 2) <= 1e-4


def test_a_contraction_at_a_huge_scale(resume):
    F, _ = resume("contraction")
    matrix = on_every_point(wave, PLANE)
    assert not F.pointwise and F.max_bond() <= 4
    assert frobenius_error(F.to_dense() / 1e180, matrix @ matrix.T) <= 1e-5


@pytest.mark.parametrize(
    ("name", "error"), [("poisson", max_error), ("poisson-frobenius", frobenius_error)]
)
def test_a_solve_with_a_saved_operator(resume, name, error):
    u, _ = resume(name)
    assert error(u.to_dense(), np.linalg.solve(second_differences(), potential(X))) <= 1e-6
    assert u.max_bond() <= 3


def test_a_solve_of_labelled_systems(resume):
    u, _ = resume("labelled-systems")
    x = LINES.coords("x")
    exact = [np.linalg.solve(stiffness(x[:, None], x, w), source(x, w)) for w in LINES.coords("w")]
    assert frobenius_error(u.to_dense(), np.transpose(exact)) <= 1e-5


def test_the_archives_hold_both_versions_and_a_value_for_every_key(tmp_path):
    versions, keys = set(), set()
    for name in INTERRUPTED:
        folder = unpacked(name, tmp_path / name)
        versions.add(json.loads((folder / "call.json").read_text())["version"])
        records = [read_record(path) for path in folder.glob("*.npz")]
        assert any(len(record.get("cores", ())) for record in records), name
        for record in records:
            keys |= {k for k, v in record.items() if (v.size if isinstance(v, np.ndarray) else v)}
    of_a_survey = "codes values"
    of_a_patch = "facts counts fixed bonds cores error params"
    of_an_interpolation = "status scale is_complex precision split followed quota grant"
    of_its_samples = "seen_codes seen_values spot_codes spot_values across peak"
    of_an_operation = "norm rounding floor children noise exponent"
    groups = of_a_survey, of_a_patch, of_an_interpolation, of_its_samples, of_an_operation
    assert keys == set(" ".join(groups).split())
    assert versions == {1, 2}
