import pickle
import sys
import threading
import time

import numpy as np
import pytest
from children import output_of

import patchtt as ptt
from patchtt import _threads
from patchtt._jit import exact_kernel, kernel
from patchtt._jit.builtin import BRIEF
from patchtt._jit.dispatch import Kernel, can_link

linking = pytest.mark.skipif(not can_link(), reason="numba's own cache serves here")

MODULE = """
from patchtt._jit import kernel
STEP = {step}

@kernel
def inner(x) -> int:
    return x {sign} STEP

@kernel
def outer(array) -> int:
    return inner(array[1])
"""
USE = """
    import sys, numpy as np
    sys.path.insert(0, sys.argv[1])
    sys.dont_write_bytecode = True
    from loops import outer
    print(outer(np.array([0, 10])), "numba" in sys.modules)
"""


@exact_kernel
def scaled(source, factor, target) -> int:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j] * factor + 0.1
    return source.size


def test_arrays_of_any_layout_and_numbers_of_any_type():
    whole = np.random.default_rng(0).normal(size=(6, 8))
    frozen = whole.copy()
    frozen.flags.writeable = False
    sources = [whole, frozen, whole.T, whole[::-2, 1::3], np.broadcast_to(whole[0], (3, 8))]
    for source in [*sources, whole[:0], whole[:1].T, whole * (1 + 2j)]:
        for factor in (0.3, np.float64(-7.1), *[2**40, np.int32(-3)] * (source is whole)):
            target = np.zeros(source.shape, source.dtype)
            assert scaled(source, factor, target) == source.size
            np.testing.assert_array_equal(target, source * factor + 0.1)


def test_each_kind_of_arguments_gets_its_own_code():
    @exact_kernel
    def second(array, more) -> float:
        return array.flat[1] + more

    whole = np.arange(12.0)
    unpickled = pickle.loads(pickle.dumps(whole))
    unaligned = np.frombuffer(b" " + whole.tobytes(), offset=1)
    arrays = whole, whole[::3], whole.reshape(3, 4).T, whole.astype(np.int64), unpickled, unaligned
    for array in 2 * arrays:
        assert second(array, 2) == array.flat[1] + 2
    assert [second(whole, own) for own in (0.5, True, np.uint8(200))] == [1.5, 2, 201]
    with pytest.raises(Exception, match=">f8"):
        second(whole.astype(">f8"), 2)


@linking
def test_a_call_leaves_the_counts_of_references_alone():
    source, target = np.ones((2, 100, 100))
    for own in (source, source[:2], source.T):  # Long, brief, and refused by the first code.
        scaled(own, 2.0, target)
        before = [sys.getrefcount(each) for each in (own, target, NotImplemented)]
        for _ in range(100):
            scaled(own, 2.0, target)
        assert [sys.getrefcount(each) for each in (own, target, NotImplemented)] == before
    with pytest.raises(OverflowError):
        scaled(source, 2**70, target)


def test_a_kernel_that_raises_is_left_to_numba():
    @kernel
    def checked(array) -> int:
        if array[0] < 0:
            raise ValueError("negative")
        return array[0]

    assert checked(np.array([4])) == 4
    with pytest.raises(ValueError, match="negative"):
        checked(np.array([-4]))


def test_other_threads_run_meanwhile():
    @exact_kernel
    def wait(begun, answer, rounds) -> int:
        for k in range(rounds):
            begun[k % len(begun)] = 1  # This might be the answer, so that is read each time.
            if answer[k % len(answer)]:
                return 1
        return 0

    def reply():
        while not begun[0]:
            time.sleep(0.001)
        answer[0] = 1

    begun, answer = np.zeros((2, BRIEF), np.int64)
    thread = threading.Thread(target=reply)
    thread.start()
    assert wait(begun, answer, 2**33)
    thread.join()


@linking
@pytest.mark.slow
def test_code_is_kept_until_it_is_outdated_or_damaged(tmp_path):
    def run(step=1, sign="+", **env):
        (tmp_path / "loops.py").write_text(MODULE.format(step=step, sign=sign))
        return output_of(USE, tmp_path, env={"NUMBA_CACHE_DIR": "", **env})[0]

    assert [run(), run()] == ["11 True", "11 False"]
    assert [run(step=2), run(step=2, sign="-")] == ["12 True", "8 True"]
    (file,) = tmp_path.glob("__pycache__/*.kernel")
    file.write_bytes(file.read_bytes()[:-9])
    assert [run(step=2, sign="-"), run(step=2, sign="-")] == ["8 True", "8 False"]
    assert run(step=2, sign="-", NUMBA_BOUNDSCHECK="1") == "8 True"


@linking
def test_a_first_result_loads_no_heavy_package():
    script = """
        import sys, numpy as np, patchtt as ptt
        grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=14)
        F = ptt.interpolate(lambda x, y: 1 / (x - y * y + 0.03j), grid, rtol=1e-4)
        assert abs(F(0.5, 0.5) - 1 / (0.25 + 0.03j)) < 4e-3
        print(*{"autoray", "h5py", "numba", "quimb", "scipy"} & set(sys.modules))
    """
    assert output_of(script) == [""] or output_of(script) == [""]  # The first may compile.


@linking
def test_no_kernel_of_ours_needs_numbas_runtime():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=13)
    F = ptt.interpolate(lambda x, y: 1 / (x - y * y + 0.1j), grid, rtol=1e-4, expensive=True)
    assert (F + F.conj()).isel(x=slice(0, 256)).to_dense().shape == (256, 2**13)
    modules = [own for name, own in sys.modules.items() if name.startswith("patchtt")]
    kernels = {own for m in modules for own in vars(m).values() if isinstance(own, Kernel)}
    calls = [call for own in kernels for call in own._linked.values()]
    assert len(calls) > 8
    assert all(calls)


def test_a_blas_that_is_loaded_during_a_call_gets_one_thread():
    script = """
        import threadpoolctl, patchtt
        from patchtt import _lazy, _threads

        def show():
            print(*(own["num_threads"] for own in threadpoolctl.threadpool_info()))

        with _threads.managed():
            _lazy.scipy_linalg.blas
            show()
        show()
    """
    inside, after = output_of(script, env={"OPENBLAS_NUM_THREADS": "2"})
    assert set(inside.split()) == {"1"}
    assert set(after.split()) == {str(min(2, _threads._cores()))}
