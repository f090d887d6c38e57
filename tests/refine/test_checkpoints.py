import contextlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from helpers import ZONE, assert_identical, green

import patchtt as ptt
from patchtt._refine.checkpoint import Checkpoint

GRID = ptt.Grid(ZONE, bits=10)
OPTIONS = {"rtol": 1e-4, "max_bond": 30}
F = green(0.1)


def failing(after, error):
    calls = iter(range(after))

    def f(x, y):
        if next(calls, None) is None:
            raise error
        return F(x, y)

    return f


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("options", [OPTIONS, {"rtol": 1e-7, "order": "greedy"}])
def test_interpolation_resumes_and_repeats_no_attempt(tmp_path, attempts, error, options):
    calls = []
    whole = ptt.interpolate(lambda x, y: calls.append(0) or F(x, y), GRID, **options)
    needed = attempts()
    for after in (3, len(calls) // 2):
        with pytest.raises(error):
            ptt.interpolate(failing(after, error), GRID, **options, checkpoint=tmp_path / "c")
    done = attempts()
    with ThreadPoolExecutor(2) as pool:
        rest = ptt.interpolate(F, GRID, **options, checkpoint=str(tmp_path / "c"), executor=pool)
    assert 0 < done == needed - attempts() < needed
    again = ptt.interpolate(F, GRID, **options, checkpoint=tmp_path / "c")
    assert (attempts(), again.report.error) == (0, whole.report.error)
    assert again.report.evaluations < rest.report.evaluations < whole.report.evaluations
    assert_identical(rest, whole)
    assert_identical(again, whole)


class NeverRunning(ThreadPoolExecutor):
    """As with Dask, its futures can be cancelled while their tasks run."""

    def submit(self, function, *arguments):
        future = Future()

        def finish(inner):
            if future.set_running_or_notify_cancel():
                future.set_result(inner.result())

        super().submit(function, *arguments).add_done_callback(finish)
        return future


def test_an_interrupt_keeps_what_has_returned_and_repeats_what_was_running(tmp_path, attempts):
    whole, needed = ptt.interpolate(F, GRID, **OPTIONS), attempts()

    class Interrupted(NeverRunning):
        def submit(self, *arguments):
            if len(list(tmp_path.glob("*.npz"))) >= 3:
                raise KeyboardInterrupt
            return super().submit(*arguments)

    with Interrupted(2) as pool, pytest.raises(KeyboardInterrupt):
        ptt.interpolate(F, GRID, **OPTIONS, executor=pool, checkpoint=tmp_path)
    returned = attempts()
    assert_identical(ptt.interpolate(F, GRID, **OPTIONS, checkpoint=tmp_path), whole)
    assert 0 < returned == needed - attempts() < needed


@pytest.mark.slow
@pytest.mark.parametrize("executor", [None, 2])
def test_a_run_resumes_after_kill_9(tmp_path, attempts, executor):
    script = f"""if True:
        import sys, time, numpy as np, patchtt as ptt
        def f(kx, ky):
            time.sleep(0.002)
            return 1 / (0.1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.1j)
        grid = ptt.Grid({ZONE}, bits=10)
        ptt.interpolate(f, grid, **{OPTIONS}, executor={executor}, checkpoint=sys.argv[1])
    """
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], env=environment) as child:
        while len(list(tmp_path.glob("*.npz"))) < 15 and child.poll() is None:
            time.sleep(0.005)
        workers = psutil.Process(child.pid).children()
        child.kill()
    assert child.returncode == -9
    whole, needed = ptt.interpolate(F, GRID, **OPTIONS), attempts()
    assert_identical(ptt.interpolate(F, GRID, **OPTIONS, checkpoint=tmp_path), whole)
    assert 0 < attempts() <= needed - 14
    for worker in workers:
        with contextlib.suppress(psutil.NoSuchProcess):
            while worker.status() != psutil.STATUS_ZOMBIE:
                assert time.time() < worker.create_time() + 200, "a worker outlives the run"
                time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("over", "method"), [((), "auto"), ((), "sketch"), ("ky", "auto")])
def test_a_product_resumes_and_repeats_no_attempt(tmp_path, attempts, monkeypatch, over, method):
    A = ptt.interpolate(green(0.5), ptt.Grid(ZONE, bits=7), rtol=1e-4, max_bond=30)
    B = A.rename(kx="z") if over else A.conj()
    options = {"over": over, "method": method, "max_bond": 5 if over else 12, "rtol": 1e-5}
    options["pointwise"] = method == "auto" and not over
    attempts()
    whole, needed = ptt.contract(A, B, **options), attempts()
    store, left = Checkpoint.store, [needed // 2]

    def interrupted(*arguments):
        store(*arguments)
        left[0] -= 1
        if not left[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "store", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ptt.contract(A, B, **options, checkpoint=tmp_path)
    rest = ptt.contract(A, B, **options, checkpoint=tmp_path)
    assert attempts() == needed > 4
    assert_identical(rest, whole)
    assert rest.report.error == whole.report.error
    for other, changes, cause in [(B * (1 + 1e-15), {}, "operands"), (B, {"rtol": 0.1}, "rtol")]:
        with pytest.raises(ValueError, match=f"differs in its {cause}"):
            ptt.contract(A, other, **{**options, **changes}, checkpoint=tmp_path)


def test_another_call_is_refused_and_changes_nothing(tmp_path):
    call = {"f": F, "grid": GRID, **OPTIONS, "pivots": [(0, 0)], "checkpoint": tmp_path}
    first = ptt.interpolate(**call)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for changes, cause in [
        ({"grid": ptt.Grid(ZONE, bits=11)}, "its grid"),
        ({"grid": ptt.Grid(ZONE, bits=10, layout="serial")}, "its grid"),
        ({"rtol": 1e-5}, r"its rtol \(0.0001, now 1e-05\)"),
        ({"max_bond": None}, "its max_bond"),
        ({"order": ["ky"]}, "its order"),
        ({"pivots": None}, "its pivots"),
        ({"seed": 1}, "its seed"),
        ({"f": green(0.1001)}, "another function"),
        ({"f": lambda x, y: F(x, y) + (np.hypot(x - 1, y) < 0.1)}, "another function"),
        ({"f": lambda x, y: F(x, y) + (np.hypot(x, y) < 1e-9)}, "another function"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ptt.interpolate(**{**call, **changes})
    with pytest.raises(ValueError, match="its operation"):
        ptt.multiply(first, first, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert_identical(ptt.interpolate(**{**call, "f": lambda x, y: F(x, y) * (1 + 1e-15)}), first)


def test_a_limit_can_be_raised(tmp_path, attempts):
    whole, needed = ptt.interpolate(F, GRID, **OPTIONS), attempts()
    with pytest.raises(ptt.ConvergenceError):
        ptt.interpolate(F, GRID, **OPTIONS, max_params=80_000, checkpoint=tmp_path)
    assert_identical(ptt.interpolate(F, GRID, **OPTIONS, checkpoint=tmp_path), whole)
    assert attempts() == needed


def test_damaged_records_are_made_again(tmp_path, attempts):
    whole = ptt.interpolate(F, GRID, **OPTIONS, checkpoint=tmp_path)
    cut, empty, changed = sorted(tmp_path.glob("1-*.npz"), key=os.path.getsize)[-3:]
    cut.write_bytes(cut.read_bytes()[:999])
    empty.write_bytes(b"")
    data = bytearray(changed.read_bytes())
    data[len(data) // 2] ^= 1
    changed.write_bytes(data)
    attempts()
    assert_identical(ptt.interpolate(F, GRID, **OPTIONS, checkpoint=tmp_path), whole)
    assert attempts() == 3


def test_paths_that_are_not_checkpoints_are_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    for path, cause in [(tmp_path, "holds other files"), (tmp_path / "notes", "it is a file")]:
        with pytest.raises(ValueError, match=cause):
            ptt.interpolate(F, GRID, checkpoint=path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    (tmp_path / "call.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(ValueError, match="its version"):
        ptt.interpolate(F, GRID, checkpoint=tmp_path)


@pytest.mark.parametrize("second", [{}, {"rtol": 0.1}])
def test_a_second_run_in_the_folder_is_refused(tmp_path, second):
    refusals = []

    def f(x, y):
        if not refusals:
            with pytest.raises(ValueError, match="in use by another run") as caught:
                ptt.interpolate(F, GRID, **{**OPTIONS, **second}, checkpoint=tmp_path)
            refusals.append(caught)
        return F(x, y)

    first = ptt.interpolate(f, GRID, **OPTIONS, checkpoint=tmp_path)
    assert refusals
    assert_identical(ptt.interpolate(F, GRID, **OPTIONS, checkpoint=tmp_path), first)
