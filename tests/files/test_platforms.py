"""File systems without locks, and Windows' refusal to replace an open file. Both are simulated."""

import errno
import os
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest

import patchtt as ptt
from patchtt._util import files


def assert_every_kind_of_file_works(folder):
    F = ptt.from_dense(np.arange(16.0))
    for name in ("a", "b"):
        F.save(folder / "F.h5")
        ptt.save_itensors(F.to_mps(), folder / "chains.h5", name)
        square = ptt.multiply(F, F, checkpoint=folder / "run")
        assert square.to_dense() == pytest.approx(np.arange(16) ** 2, abs=1e-5)
    assert ptt.load(folder / "F.h5")(7) == F(7)
    for name in ("a", "b"):
        chain = ptt.load_itensors(folder / "chains.h5", name)
        assert chain.to_dense().ravel() == pytest.approx(np.arange(16))
    assert not list(folder.rglob(".*"))


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, "unable to lock file")

    def open_locked(file, name, *arguments, locking=None, **options):
        if isinstance(name, Path) and locking is not False:
            flock()
        open_file(file, name, *arguments, locking=locking, **options)

    open_file = h5py.File.__init__
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(h5py.File, "__init__", open_locked)
    assert_every_kind_of_file_works(tmp_path)


def test_no_open_file_is_replaced_or_removed_on_windows(tmp_path, monkeypatch):
    def refusing_open_files(call):
        def checked(*paths, **options):
            if {file.path for file in psutil.Process().open_files()} & set(map(str, paths)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return call(*paths, **options)

        return checked

    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing_open_files(getattr(os, name)))
    assert_every_kind_of_file_works(tmp_path.resolve())
