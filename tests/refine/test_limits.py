"""Limits on the size of a result, and on memory."""

import inspect

import numpy as np
import pytest
import quimb.tensor as qtn
from children import output_of
from helpers import assert_identical

import patchtt as ptt
from patchtt import physics
from patchtt._util import memory

GRID = ptt.Grid({"x": range(16), "y": range(16), "z": range(16)})


def noise(seed, **options):
    return ptt.from_dense(np.random.default_rng(seed).normal(size=GRID.shape), GRID, **options)


CALLS = {
    "from_dense": lambda F, **limits: noise(0, max_bond=8, **limits),
    "compress": lambda F, **limits: F.compress(max_bond=4, **limits),
    "add": lambda F, **limits: ptt.add(F, F.roll(x=1), **limits),
    "multiply": lambda F, **limits: ptt.multiply(F, F, **limits),
    "apply": lambda F, **limits: F.isel(z=0).apply(F.isel(z=1), **limits),
    "elementwise": lambda F, **limits: ptt.elementwise(np.exp, F, **limits),
    "sum": lambda F, **limits: F.sum("z", **limits),
    "integrate": lambda F, **limits: F.integrate("z", **limits),
    "fft": lambda F, **limits: ptt.fft(F, max_bond=8, **limits),
    "ifft": lambda F, **limits: ptt.ifft(F, "x", max_bond=8, **limits),
    "bubble": lambda F, **limits: physics.matsubara_bubble(F, beta=1, max_bond=8, **limits),
    "equation": lambda F, **limits: physics.bethe_salpeter(F, F, F, beta=1, **limits),
    "atom": lambda F, **limits: physics.hubbard_atom(U=1, beta=1, bits=6, max_bond=8, **limits),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("limit", "size"), [("max_params", 100), ("max_patches", 2)])
def test_each_call_keeps_each_limit(name, limit, size):
    F = noise(1, max_bond=8)
    with pytest.raises(ptt.ConvergenceError, match=f"{limit}={size}") as caught:
        CALLS[name](F, **{limit: size})
    assert not caught.value.partial.report.converged
    with pytest.raises(ValueError, match=limit):
        CALLS[name](F, **{limit: 0})


def test_whatever_takes_a_cap_takes_the_limits():
    for owner in (ptt, physics, ptt.PatchCollection):
        for name, call in inspect.getmembers(owner, inspect.isfunction):
            parameters = inspect.signature(call).parameters
            if "max_bond" in parameters and name != "truncate":
                assert {"max_params", "max_patches"} <= set(parameters), name


def test_a_limit_that_is_just_met_changes_nothing(attempts):
    whole, needed = noise(0, max_bond=1, order="sequential"), attempts()
    limits = {"max_params": whole.num_params, "max_patches": len(whole)}
    assert_identical(noise(0, max_bond=1, order="sequential", **limits), whole)
    assert attempts() == needed


HOPELESS = """
    import logging, resource
    import numpy as np, quimb.tensor as qtn, patchtt as ptt
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    class Counting(logging.Handler):
        def emit(self, record):
            if "took" in record.getMessage():
                attempts.append(0)

    logging.getLogger("patchtt").addHandler(Counting())
    logging.getLogger("patchtt").setLevel(logging.DEBUG)
    attempts, rng = [], np.random.default_rng(0)
    u, v = (ptt.from_quimb(qtn.MPS_rand_state(60, 32, seed=seed)) for seed in (1, 2))
    rows, columns = (
        ptt.from_dense(rng.normal(size=512), ptt.Grid({name: range(512)}), max_bond=1)
        for name in "xy"
    )
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=30)
    for call in [
        lambda: u.compress(max_bond=16),
        lambda: u.compress(max_bond=16, rtol=0.01),
        lambda: u.compress(max_bond=16, pointwise=True),
        lambda: ptt.add(u, v, max_bond=40),
        lambda: ptt.multiply(u, v, max_bond=40, rtol=1e-8),
        lambda: ptt.multiply(u, v, max_params=10**7),
        lambda: ptt.fft(u, max_bond=16, rtol=1e-8),
        lambda: ptt.from_dense(rng.normal(size=2**22), max_bond=2),
        lambda: ptt.add(rows, columns, max_patches=10**4),
        lambda: ptt.multiply(rows, columns, max_patches=10**4),
        lambda: ptt.elementwise(np.hypot, rows, columns, max_patches=10**4),
        lambda: ptt.interpolate(lambda x, y: np.sin(1e6 * x * y), grid, max_bond=20),
        lambda: ptt.from_quimb(qtn.MPS_rand_state(29, 2)).to_dense(),
    ]:
        attempts.clear()
        try:
            call()
        except (ptt.ConvergenceError, MemoryError) as error:
            print(len(attempts), error)
"""


@pytest.mark.slow
def test_hopeless_inputs_end_after_a_few_attempts_within_2_gb():
    lines = output_of(HOPELESS)
    causes = ["truncate"] * 8 + ["cut each other"] * 3 + ["does not lower", "free memory"]
    for line, cause in zip(lines, causes, strict=True):
        assert cause in line
        assert int(line.split()[0]) < 150, line


@pytest.fixture(params=[1, 2])
def cgroup(request, tmp_path, monkeypatch):
    """Sets the room of a job, which is the parent of this process's group."""
    is_old = request.param == 1
    job = tmp_path / ("memory/job" if is_old else "job")
    (job / "step").mkdir(parents=True)
    (tmp_path / "own").write_text("3:cpu:/\n4:memory:/job/step\n" if is_old else "0::/job/step\n")
    monkeypatch.setattr(memory, "_PROCESS_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    limit, use = ("limit_in_bytes", "usage_in_bytes") if is_old else ("max", "current")
    (job / "step" / f"memory.{limit}").write_text(str(2**63 - 4096) if is_old else "max")

    def set_room(free, cached=0):
        (job / f"memory.{limit}").write_text(f"{2**30 + free}\n")
        (job / "memory.stat").write_text(f"anon 5\n{'total_' * is_old}inactive_file {cached}\n")
        for group in (job, job / "step"):
            (group / f"memory.{use}").write_text(f"{2**30}\n")

    return set_room


@pytest.mark.slow
def test_memory_is_judged_by_the_cgroup(cgroup, tmp_path):
    F = ptt.from_quimb(qtn.MPS_rand_state(23, 2))
    large = ptt.from_quimb(qtn.MPS_rand_state(40, 256, normalize=False))
    large.save(tmp_path / "F.h5")
    cgroup(2**24)
    for call in (F.to_dense, lambda: ptt.load(tmp_path / "F.h5")):
        with pytest.raises(MemoryError, match=r"0\.016 GiB of free memory"):
            call()
    with pytest.raises(ptt.ConvergenceError, match="out of memory"):
        ptt.from_dense(np.random.default_rng(0).normal(size=2**22), ptt.Grid({"x": range(2**22)}))
    cgroup(2**24, cached=2**27)
    assert F.to_dense().size == 2**23
