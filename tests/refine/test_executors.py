import logging
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import ZONE, assert_identical, green, max_error, sample
from threadpoolctl import threadpool_info, threadpool_limits

import patchtt as ptt
from patchtt._util.threads import CallerAssistedPool

GRID = ptt.Grid(ZONE, bits=10)
OPTIONS = {"rtol": 1e-5, "max_bond": 30}


class Shuffling(ThreadPoolExecutor):
    """Its tasks end in a random order."""

    def submit(self, function, *arguments):
        delay = random.random() / 100
        return super().submit(lambda: time.sleep(delay) or function(*arguments))


@pytest.fixture(scope="module", params=["local", "threads", "processes"])
def executor(request):
    if request.param == "local":
        yield 2
        return
    spawn = multiprocessing.get_context("spawn")
    with Shuffling(7) if request.param == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        yield pool


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (green(0.3), OPTIONS),
        (green(0.03), {"rtol": 1e-3, "order": "greedy"}),
        (
            lambda x, y: np.emath.sqrt((x - 1) ** 2 + (y - 1) ** 2 - 1e-4),
            {"rtol": 1e-5, "max_bond": 16},
        ),
        (green(0.3), {"rtol": 1e-2, "max_bond": 16, "expensive": True}),
    ],
)
def test_interpolation_is_the_same_everywhere(executor, f, options):
    here = ptt.interpolate(f, GRID, **options)
    there = ptt.interpolate(f, GRID, executor=executor, **options)
    assert len(here) > 1
    assert_identical(there, here)
    assert there.report.error == here.report.error
    assert "expensive" in options or there.report.evaluations == here.report.evaluations


OPERATIONS = {
    "multiply": lambda F, **how: ptt.multiply(F, F.roll(kx=9), max_bond=12, **how),
    "contract": lambda F, **how: ptt.contract(F, F.rename(kx="z"), over="ky", max_bond=12, **how),
    "add": lambda F, **how: ptt.add(F, F.conj(), max_bond=9, **how),
    "compress": lambda F, **how: F.compress(max_bond=12, order="greedy", **how),
    "from_dense": lambda F, **how: ptt.from_dense(F.to_dense(), rtol=1e-3, max_bond=16, **how),
    "elementwise": lambda F, **how: ptt.elementwise(lambda g: 1 / (9 + g), F, **how),
    "fft": lambda F, **how: ptt.fft(F, "kx", max_bond=20, **how),
    "bubble": lambda F, **how: ptt.physics.matsubara_bubble(
        F, beta=1, rtol=0.1, max_bond=16, **how
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_are_the_same_everywhere(executor, name):
    F = ptt.interpolate(green(0.5), ptt.Grid(ZONE, bits=7), rtol=1e-3, max_bond=16)
    here, there = OPERATIONS[name](F), OPERATIONS[name](F, executor=executor)
    assert_identical(there, here)
    assert there.report.evaluations == here.report.evaluations


@pytest.mark.slow
def test_a_run_that_starts_again_is_the_same_and_counts_every_call():
    counts = []
    spike = -np.pi + 2 * np.pi / 1024 * np.array([300, 700])

    def f(x, y):
        counts.append(len(x))
        return green(0.1)(x, y) + 1e4 * (np.hypot(x - spike[0], y - spike[1]) < 1e-9)

    here = ptt.interpolate(f, GRID, rtol=1e-5, max_bond=20)
    counts.clear()
    with Shuffling(7) as pool:
        there = ptt.interpolate(f, GRID, rtol=1e-5, max_bond=20, executor=pool)
    assert abs(here(*spike)) > 9e3
    assert_identical(there, here)
    assert there.report.evaluations == sum(counts) >= here.report.evaluations


@pytest.mark.slow
def test_a_limit_leaves_the_same_partial_result(executor):
    partials = []
    for how in (None, executor):
        with pytest.raises(ptt.ConvergenceError, match="max_params") as caught:
            ptt.interpolate(green(0.1), GRID, **OPTIONS, max_params=130_000, executor=how)
        partials.append(caught.value.partial)
    assert len(partials[0]) > 0
    assert_identical(*partials)


@pytest.mark.slow
def test_an_exception_comes_back_from_a_worker(executor):
    home = os.getpid(), threading.get_ident()

    def f(x, y):
        if (os.getpid(), threading.get_ident()) != home:
            raise ZeroDivisionError("in the worker")
        return x * y

    with pytest.raises(ZeroDivisionError, match="in the worker"):
        ptt.interpolate(f, GRID, executor=executor)


@pytest.mark.slow
def test_workers_have_one_blas_thread(executor):
    home = os.getpid(), threading.get_ident()

    def f(x):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        away = (os.getpid(), threading.get_ident()) != home
        assert {pool["num_threads"] for pool in pools} == {1 if away else 2}
        return x

    with threadpool_limits(2):
        F = ptt.interpolate(f, ptt.Grid({"x": range(8)}), executor=executor)
        assert f(3) == pytest.approx(F(3))


def test_a_child_does_not_wait_for_the_siblings_of_its_parent(caplog):
    class Holding(ThreadPoolExecutor):
        """Holds the first child of the root back until a sixth task has gone out."""

        count, released = 0, threading.Event()

        def submit(self, function, *arguments):
            self.count += 1
            if self.count == 6:
                self.released.set()
            if self.count == 2:
                return super().submit(lambda: self.released.wait(60) and function(*arguments))
            return super().submit(function, *arguments)

    with Holding(2) as pool, caplog.at_level(logging.DEBUG, "patchtt"):
        ptt.interpolate(green(0.1), GRID, **OPTIONS, executor=pool)
    assert any(caplog.records[1].args[0].values())


def test_the_caller_takes_the_jobs_that_no_thread_has():
    begun, released = threading.Event(), threading.Event()
    with CallerAssistedPool(2) as pool:
        first = pool.submit(lambda: begun.set() or released.wait(60))
        begun.wait(60)
        ident, failing = pool.submit(threading.get_ident), pool.submit(divmod, 1, 0)
        withdrawn = pool.submit(pytest.fail)
        withdrawn.cancel()
        assert [pool.run_next_job() for _ in range(4)] == [True, True, True, False]
        released.set()
    assert first.result() and ident.result() == threading.get_ident()
    assert isinstance(failing.exception(), ZeroDivisionError)


def test_bad_executors_and_functions():
    for executor, error in [(0, ValueError), ("two", TypeError), (True, TypeError)]:
        with pytest.raises(error, match="executor"):
            ptt.interpolate(green(1), GRID, executor=executor)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to other processes"):
        ptt.interpolate(lambda x, y: x + lock.locked(), GRID, executor=np.int64(2))


@pytest.mark.slow
def test_dask_survives_the_death_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    home, plain, calls = os.getpid(), green(0.1), []

    def f(x, y):
        calls.append(0)
        if os.getpid() != home and len(calls) % 100 == 0 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return plain(x, y)

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(2, 2, **where, local_directory=tmp_path) as cluster,
        distributed.Client(cluster) as client,
    ):
        F = ptt.interpolate(f, GRID, **OPTIONS, executor=client)
        assert_identical(ptt.multiply(F, F, executor=client), F * F)
    assert (tmp_path / "killed").exists()
    assert_identical(F, ptt.interpolate(plain, GRID, **OPTIONS))
    assert max_error(F.to_dense(), sample(plain, ZONE, 10)) <= 1e-5


def test_mpi_ranks(tmp_path):
    pytest.importorskip("mpi4py")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    (tmp_path / "run.py").write_text("""if __name__ == "__main__":
    import numpy as np, patchtt as ptt
    from mpi4py.futures import MPIPoolExecutor

    def f(kx, ky):
        from mpi4py import MPI
        open(f"rank{MPI.COMM_WORLD.rank}", "w").close()
        return 1 / (0.1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.3j)

    grid = ptt.Grid({"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}, bits=10)
    with MPIPoolExecutor() as pool:
        ptt.interpolate(f, grid, rtol=1e-5, max_bond=30, executor=pool).save("F.h5")
""")
    launcher = shutil.which("mpiexec.gforker", path=path)  # Unlike others, it opens no port.
    assert launcher, "this test needs MPICH beside mpi4py: pip install mpich"
    command = [launcher, "-n", "3", sys.executable, "-m", "mpi4py.futures", "run.py"]
    local = {"FI_PROVIDER": "shm", "UCX_TLS": "self,sm", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(command, cwd=tmp_path, env={**os.environ, **local}, check=True, timeout=200)
    assert sorted(p.name for p in tmp_path.glob("rank*")) == ["rank0", "rank1", "rank2"]
    assert_identical(ptt.load(tmp_path / "F.h5"), ptt.interpolate(green(0.3), GRID, **OPTIONS))
