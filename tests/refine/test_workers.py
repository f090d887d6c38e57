"""Workers with another copy of the function, and the end of our own workers."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest
from children import started
from helpers import assert_identical

import patchtt as ptt

GRID = ptt.Grid({"x": (0, 1)}, bits=30)
MODEL = """
import numpy as np
U, CEILING, FLOOR, CUT = 1.0, 9.0, 1e-9, 0.5
def dress(v):
    return 1 / (1 + U * np.minimum(v, CEILING))
def stairs(v):
    return U * np.floor(v)
def step(x):
    return np.where(x < CUT, 1.0, 2.0) + x
def peak(x):
    return np.exp(-x / 1e-3) + FLOOR * (1 + x)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    (folder / "user_model.py").write_text(MODEL)
    sys.path.append(str(folder))
    yield folder
    sys.path.remove(str(folder))


@pytest.fixture
def model(folder):
    return importlib.reload(importlib.import_module("user_model"))


@pytest.fixture(scope="module")
def pool(folder):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def narrow():
    return ptt.interpolate(lambda x: x + 5 * np.exp(-abs(x - 0.5) / 1e-8), GRID, pivots=[0.5])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("U", 3.0), ("U", 1 + 1e-6), ("CEILING", 5.0)])
def test_elementwise_notices_a_change_even_on_a_peak(model, pool, narrow, name, value):
    setattr(model, name, value)
    with pytest.raises(ValueError, match="workers do not see changes"):
        ptt.elementwise(model.dress, narrow, executor=pool)


def test_interpolate_notices_a_change_of_the_background_and_keeps_none_of_it(model, pool, tmp_path):
    model.FLOOR = 2e-9
    with pytest.raises(ValueError, match="workers do not see changes"):
        ptt.interpolate(model.peak, GRID, rtol=1e-6, executor=pool, checkpoint=tmp_path)
    F = ptt.interpolate(model.peak, GRID, rtol=1e-6, checkpoint=tmp_path)
    assert_identical(F, ptt.interpolate(model.peak, GRID, rtol=1e-6))


def test_steps_hide_no_change(model, pool):
    model.U = 1.01
    with pytest.raises(ValueError, match="workers do not see changes"):
        ptt.elementwise(model.stairs, ptt.from_dense(np.arange(64)), executor=pool)


@pytest.mark.parametrize("cut", [0.4999, 0.5001])
def test_a_jump_that_has_moved_a_little(model, pool, cut):
    model.CUT, x = cut, ptt.interpolate(lambda x: x, GRID)
    with pytest.raises(ValueError, match="workers do not see changes"):
        ptt.interpolate(model.step, GRID, executor=pool)
    with pytest.raises(ValueError, match="workers do not see changes"):
        ptt.elementwise(model.step, x, executor=pool)


def test_rounding_and_noise_are_no_change(pool, narrow):
    home = os.getpid()

    def cancelling(x):  # As another machine's maths library would round it.
        return np.sin(1e6 * (x if os.getpid() == home else np.nextafter(x, 2)))

    def noisy(x):
        return x + 1e-7 * np.random.default_rng().normal(size=x.shape)

    assert ptt.interpolate(cancelling, GRID, executor=pool)(0.5) == pytest.approx(np.sin(5e5))
    assert ptt.interpolate(noisy, GRID, rtol=1e-5, executor=pool)(0.5) == pytest.approx(0.5, 1e-4)
    assert_identical(
        ptt.elementwise(np.exp, narrow, executor=pool), ptt.elementwise(np.exp, narrow)
    )


@pytest.mark.slow
def test_our_workers_start_anew_after_a_module_was_edited(model, folder):
    F = ptt.from_dense([1.0, 2.0])
    assert ptt.elementwise(model.dress, F, executor=1)(0) == pytest.approx(1 / 2)
    (folder / "user_model.py").write_text(MODEL + "U = 3.0")
    try:
        importlib.reload(model)
        with pytest.raises(ValueError, match="reload it and call again"):
            ptt.elementwise(model.dress, F, executor=1)
        assert ptt.elementwise(model.dress, F, executor=1)(0) == pytest.approx(1 / 4)
    finally:
        (folder / "user_model.py").write_text(MODEL)


# A worker that is not ended keeps the test waiting until its time limit.
ENDLESS = """
    import ctypes, os, signal, sys, patchtt as ptt
    signal.signal(signal.SIGINT, signal.default_int_handler)
    home, F = os.getpid(), ptt.from_dense(range(64), max_bond=1)

    def endless(v):
        if os.getpid() != home:
            os.write(1, b"%d\\n" % os.getpid())
            while True:
                ctypes.PyDLL(None).sleep(999)  # Compiled code that holds the interpreter's lock.
        return v

    try:
        ptt.elementwise(endless, F, executor=2)
    except KeyboardInterrupt:
        print(round(ptt.elementwise(lambda v: 2 * v, F, executor=2).sum()), flush=True)
"""


def command_of(process):
    """It is empty for a short-lived child that has ended meanwhile."""
    with contextlib.suppress(psutil.NoSuchProcess):
        return " ".join(process.cmdline())
    return ""


def wait_for_end(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.02)


@contextlib.contextmanager
def endless_run():
    with started(ENDLESS, start_new_session=True) as child:
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_ctrl_c_ends_the_workers_and_the_next_call_runs(send):
    with endless_run() as child:
        workers = [psutil.Process(int(child.stdout.readline())) for _ in range(2)]
        send(child.pid, signal.SIGINT)
        assert child.stdout.readline() == f"{64 * 63}\n"
        assert not any(worker.is_running() for worker in workers)
        assert child.wait() == 0


@pytest.mark.slow
@pytest.mark.parametrize("when", ["starting", "working"])
def test_no_worker_outlives_its_parent(when):
    with endless_run() as child:
        parent = psutil.Process(child.pid)
        if when == "working":
            child.stdout.readline()
        while not any("LokyProcess" in command_of(each) for each in parent.children()):
            time.sleep(0.005)
        family = parent.children()
        child.kill()
        wait_for_end(family)
        assert child.wait() == -signal.SIGKILL
