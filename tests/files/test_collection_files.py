import json
import pickle
import subprocess
import sys
import zlib
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import ZONE, assert_identical, collections, digit_grid, green
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._grid.grid import describe_grid, grid_from_description

VERSION_1 = Path(__file__).parents[1] / "released" / "version-1.h5"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "F.h5").write_bytes(VERSION_1.read_bytes())
    return tmp_path / "F.h5"


def through_a_file(F, folder):
    F.save(folder / "F.h5")
    result = ptt.load(str(folder / "F.h5"))
    assert_identical(result, F)
    assert (result.report, result.rtol, result.pointwise) == (F.report, F.rtol, F.pointwise)
    return result


@given(F=collections(rtol=1e-3), single=st.booleans())
def test_round_trip(tmp_path_factory, F, single):
    F = (F / (F.norm() or 1)).astype(np.complex64) if single else F
    through_a_file(F, tmp_path_factory.getbasetemp())
    assert_identical(pickle.loads(pickle.dumps(F)), F)


def test_unusual_collections(tmp_path):
    axes = {"ω [x]": (0.1, 1 / 3), "n": range(3**50, -(3**50), -2)}
    grid = ptt.Grid(axes, bits={"ω [x]": 80}, layout="serial")
    F = ptt.interpolate(lambda w, n: np.sin(w), grid)
    G = ptt.interpolate(green(0.3), ptt.Grid(ZONE, bits=6), rtol=1e-3, max_bond=8)
    mixed = ptt.from_quimb(qtn.MPS_rand_state(3, 2, phys_dim=6, site_ind_id="s{}"))
    for collection in (F, 0 * G, G - G, ptt.fft(G, "kx"), mixed, ptt.from_dense([3.0])):
        through_a_file(collection, tmp_path)
    mpo = qtn.MPO_rand(4, 3, upper_ind_id="u{}", site_tag_id="S{}")
    back = through_a_file(ptt.from_quimb(mpo), tmp_path)[0]
    assert (type(back), back.upper_ind_id, back.site_tag_id) == (type(mpo), "u{}", "S{}")
    with pytest.raises(ptt.ConvergenceError) as caught:
        ptt.interpolate(green(0.3), G.grid, max_bond=3, max_patches=30)
    assert through_a_file(caught.value.partial, tmp_path).report.error == np.inf


@pytest.mark.slow
def test_a_changed_byte_is_an_error_or_changes_nothing(path):
    original, F, errors = path.read_bytes(), ptt.load(path), 0
    positions = range(0, len(original), 13)
    for position in positions:
        changed = bytearray(original)
        changed[position] ^= 1 << position % 8
        path.write_bytes(changed)
        try:
            result = ptt.load(path)
        except ValueError as error:
            errors += str(path) in str(error)
        else:
            assert_identical(result, F)
            assert result.report == F.report
    assert errors > len(positions) / 2


@pytest.mark.parametrize("length", [0, 7, 100, 3000, -1])
def test_a_truncated_file(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"not an HDF5 file|truncated"):
        ptt.load(path)


def test_foreign_newer_and_missing_files(path, tmp_path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 3
    with pytest.raises(ValueError, match="version 3 is newer"):
        ptt.load(path)
    ptt.save_itensors(qtn.MPS_rand_state(3, 2), tmp_path / "other.h5")
    with pytest.raises(ValueError, match="not saved by patchtt"):
        ptt.load(tmp_path / "other.h5")
    with pytest.raises(FileNotFoundError):
        ptt.load(tmp_path / "nothing.h5")
    with pytest.raises(TypeError, match="string or a Path"):
        ptt.load(3)


def with_radix(header):
    content = json.loads(header.tobytes())
    content["grid"]["variables"][1]["radices"][1] = 10**15
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("bonds", lambda bonds: bonds * 2**40, "more entries than there are"),
        ("bonds", lambda bonds: -bonds, "impossible"),
        ("counts", lambda counts: counts + 2**62, "impossible"),
        ("fixed", lambda fixed: fixed + 5, "no variable, digit and value"),
        ("fixed", lambda fixed: fixed * [1, 1, 0], "overlap"),
        ("cores", lambda cores: np.append(cores, 0), "more entries or bonds"),
        ("cores", lambda cores: cores.real.copy(), "types"),
        ("header", with_radix, "more entries than there are"),
    ],
)
def test_nonsense_with_right_checksums(path, name, change, message):
    with h5py.File(path, "r+") as file:
        values = change(file.pop(name)[()])
        file.create_dataset(name, data=values).attrs["crc32"] = zlib.crc32(values)
    with pytest.raises(ValueError, match=message):
        ptt.load(path)


def test_an_absurd_shape_is_not_read(path):
    with h5py.File(path, "r+") as file:
        del file["cores"]
        file.create_dataset("cores", shape=(2**45,), dtype=complex, chunks=(64,))
    with pytest.raises(ValueError, match="declares the shape"):
        ptt.load(path)


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    F = ptt.from_dense([1.0, 2.0])
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        F.save(path.parent / "no" / "F.h5")
    with pytest.raises(IsADirectoryError):
        F.save(path.parent)
    monkeypatch.setattr(h5py.Group, "create_dataset", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        F.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_a_killed_save_leaves_the_earlier_file(path):
    script = """if True:
        import os, sys, h5py, patchtt as ptt
        create = h5py.Group.create_dataset
        def dying(group, name, **options):
            group.file.flush()
            return os.kill(os.getpid(), 9) if name == "cores" else create(group, name, **options)
        h5py.Group.create_dataset = dying
        ptt.from_dense([1.0, 2.0]).save(sys.argv[1])
    """
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -9
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_saving_keeps_a_link_and_the_permissions(path):
    path.chmod(0o640)
    (link := path.with_name("link.h5")).symlink_to(path)
    ptt.from_dense([1.0, 2.0]).save(link)
    assert link.is_symlink()
    assert (ptt.load(path).grid.shape, path.stat().st_mode & 0o777) == ((2,), 0o640)


def test_a_newer_kind_of_axis_is_refused_and_never_misread():
    described = describe_grid(digit_grid({"x": (0, 1)}, bits=3))
    assert grid_from_description(described).shape == (8,)
    described["variables"][0]["stretch"] = "logarithmic"
    with pytest.raises(ValueError, match=r"newer kind of axis.*upgrade"):
        grid_from_description(described)
