"""Full disks, power cuts, locks and files that must not be replaced."""

import contextlib
import errno
import os
import signal
import stat
import subprocess
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
from children import output_of, started

import patchtt as ptt
from patchtt._io.hdf5 import _Shield

PSI = qtn.MPS_rand_state(8, 6, seed=0)
SAVES = {"save": ptt.from_quimb(PSI).save, "save_itensors": lambda p: ptt.save_itensors(PSI, p)}
each_save = pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)

AT_EVERY_SIZE = """
    import errno, gc, resource, shutil, sys
    from pathlib import Path
    import numpy as np, quimb.tensor as qtn, patchtt as ptt

    def failure(size, call):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
        try:
            call()
        except OSError as error:
            assert error.errno == errno.EFBIG and str(folder) in str(error), error
            return True
        finally:
            gc.collect(0)
            resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

    def sizes(whole, count):
        return [0, 1, *np.linspace(50, whole - 2, count).astype(int).tolist(), whole - 1]

    folder = Path(sys.argv[1])
    path, old = folder / "f.h5", qtn.MPS_rand_state(3, 2)
    small, large = qtn.MPS_rand_state(6, 8), qtn.MPS_rand_state(3, 300, phys_dim=5)
    ours = lambda tn, _: ptt.from_quimb(tn).save(path)
    theirs = lambda tn, name: ptt.save_itensors(tn, path, name)
    for new in (small, large):
        for save in (ours, theirs):
            path.unlink(missing_ok=True)
            save(old, "old")
            before = path.read_bytes()
            save(new, "new")
            whole = path.stat().st_size
            path.write_bytes(before)
            for size in sizes(whole, 40 if new is small else 8):
                assert failure(size, lambda: save(new, "new")), size
                assert path.read_bytes() == before and list(folder.iterdir()) == [path]
            print(failure(2 * whole, lambda: save(new, "new")), path.stat().st_size == whole)

    F = ptt.from_dense(np.random.default_rng(0).normal(size=256), max_bond=8)
    run = lambda: ptt.multiply(F, F, max_bond=4, checkpoint=folder / "run")
    exact = run().to_dense()
    largest = max(record.stat().st_size for record in (folder / "run").iterdir())
    for size in sizes(largest, 10):
        shutil.rmtree(folder / "run")
        assert failure(size, run), size
        kept = {record: record.read_bytes() for record in (folder / "run").iterdir()}
        assert (run().to_dense() == exact).all()
        assert all(record.read_bytes() == data for record, data in kept.items())
    print("resumed")
"""


@pytest.mark.slow
def test_a_write_that_fails_at_any_size_is_an_error_and_loses_nothing(tmp_path):
    assert output_of(AT_EVERY_SIZE, tmp_path) == ["None True"] * 4 + ["resumed"]


@each_save
def test_ctrl_c_inside_hdf5_ends_the_save(tmp_path, monkeypatch, save):
    path, write, calls = tmp_path / "f.h5", _Shield.write, []

    def interrupted(shield, data):
        calls.append(0)
        if len(calls) == when:
            signal.raise_signal(signal.SIGINT)
        return write(shield, data)

    save(path)
    monkeypatch.setattr(_Shield, "write", interrupted)
    when = 0
    save(path)
    before, count = path.read_bytes(), len(calls)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for when in (1, 2, count // 3):  # noqa: B007
            calls.clear()
            with pytest.raises(KeyboardInterrupt):
                save(path)
            assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    finally:
        assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


@each_save
def test_the_file_is_synced_and_then_its_new_name(tmp_path, monkeypatch, save):
    path, synced = tmp_path / "f.h5", []
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists()))
    )
    save(path)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]

    def failing(_):
        raise OSError(errno.EIO, "the disk failed")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(OSError, match=r"the disk failed.*f\.h5"):
        save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_saving_makes_no_copy_of_the_cores(tmp_path):
    F = ptt.from_quimb(qtn.MPS_rand_state(40, 256, normalize=False))
    tracemalloc.start()
    F.save(tmp_path / "F.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * F.num_params
    for back, core in zip(
        ptt.load(tmp_path / "F.h5").get_params()[0], F.get_params()[0], strict=True
    ):
        np.testing.assert_array_equal(back, core)


@each_save
def test_a_read_only_file_and_a_pipe_are_refused(tmp_path, save):
    path, pipe = tmp_path / "f.h5", tmp_path / "pipe"
    save(path)
    path.chmod(0o444)
    before = path.read_bytes()
    with pytest.raises(PermissionError, match="read-only"):
        save(path)
    os.mkfifo(pipe)
    for call in (save, ptt.load, ptt.load_itensors):
        with pytest.raises(OSError, match="not a regular file"):
            call(pipe)
    assert path.read_bytes() == before
    assert stat.S_ISFIFO(pipe.stat().st_mode)


@contextlib.contextmanager
def open_elsewhere(path):
    script = """
        import sys, h5py
        with h5py.File(sys.argv[1], "a") as file:
            print(flush=True)
            sys.stdin.read()
            file["theirs"] = 1
    """
    with started(script, path, stdin=subprocess.PIPE) as child:
        child.stdout.readline()
        yield


def test_a_file_that_another_process_writes(tmp_path):
    for (name, save), load in zip(SAVES.items(), (ptt.load, ptt.load_itensors), strict=True):
        save(path := tmp_path / name)
        with open_elsewhere(path):
            for call in (load, SAVES["save_itensors"]):
                with pytest.raises(BlockingIOError, match="locked"):
                    call(path)
        load(path)
        with h5py.File(path) as file:
            assert "theirs" in file


@pytest.mark.parametrize("locking", [True, False])
def test_a_file_that_this_process_writes(tmp_path, locking):
    with h5py.File(path := tmp_path / "f.h5", "w", locking=locking) as file:
        with pytest.raises(BlockingIOError, match="open for writing"):
            ptt.save_itensors(PSI, path)
        file["mine"] = 1
    with h5py.File(path):  # A reader loses nothing.
        ptt.save_itensors(PSI, path)
    with h5py.File(path) as file:
        assert list(file) == ["mine", "psi"]


@pytest.mark.slow
def test_writers_of_one_file_take_turns(tmp_path):
    script = """
        import sys, numpy as np
        from pathlib import Path
        from patchtt._io.itensors import write_itensors as write
        print(flush=True)
        sys.stdin.read()
        for k in range(4):
            write([np.ones((1, 2, 1))] * 3, Path(sys.argv[1]), sys.argv[2] + str(k))
    """
    path = tmp_path / "f.h5"
    with contextlib.ExitStack() as stack:
        writers = [
            stack.enter_context(started(script, path, n, stdin=subprocess.PIPE)) for n in "ab"
        ]
        for child in writers:
            child.stdout.readline()
        for child in writers:
            child.stdin.close()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda k: ptt.save_itensors(PSI, path, f"c{k}"), range(4)))
    with h5py.File(path) as file:
        assert list(file) == [f"{name}{k}" for name in "abc" for k in range(4)]
    assert list(tmp_path.iterdir()) == [path]
