"""The user's BLAS setting, when calls overlap in threads or the process forks."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from children import output_of
from threadpoolctl import ThreadpoolController, threadpool_limits

from patchtt._util import memory, threads
from patchtt._util.threads import available_threads, managed_blas, user_blas_threads

BLAS = ThreadpoolController().select(user_api="blas")
needs_blas = pytest.mark.skipif(not len(BLAS), reason="threadpoolctl finds no BLAS")


def counts():
    return {library["num_threads"] for library in BLAS.info()}


@contextmanager
def other_thread():
    """Gives a function that runs another in one lasting thread."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def here(function, *arguments):
    return function(*arguments)


@needs_blas
@pytest.mark.parametrize("begins", [0, 1, 2])
@pytest.mark.parametrize("first_ends_first", [True, False])
def test_overlapping_calls_have_one_thread_until_the_last_gives_the_setting_back(
    begins, first_ends_first
):
    with threadpool_limits(3, "blas"), other_thread() as one, other_thread() as two:
        calls = [(run, ExitStack()) for run in [here, one, two, here][begins : begins + 2]]
        for run, call in calls:
            run(call.enter_context, managed_blas())
        for run, call in calls if first_ends_first else calls[::-1]:
            assert run(counts) == {1}
            run(call.close)
        assert counts() == {3}


@needs_blas
def test_the_users_limits_work_in_any_thread_after_a_call():
    script = """
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info, threadpool_limits
        import patchtt as ptt

        def limited():
            with threadpool_limits(3):
                print(*{pool["num_threads"] for pool in threadpool_info()})

        with ThreadPoolExecutor(1) as pool:
            ptt.from_dense([1, 2])
            pool.submit(limited).result()
            pool.submit(ptt.from_dense, [1, 2]).result()
            limited()
    """
    assert output_of(script, env={"OPENBLAS_NUM_THREADS": "2"}) == ["3", "3"]


@needs_blas
def test_a_limit_that_ends_during_another_threads_call_does_not_come_back():
    with threadpool_limits(3, "blas"), other_thread() as there:
        call = ExitStack()
        with threadpool_limits(2, "blas"):
            there(call.enter_context, managed_blas())
        there(call.close)
        assert counts() == {3}


class CountPerThread(threading.local):
    """MKL, as threadpoolctl controls it."""

    internal_api, count = "mkl", 4

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_each_thread_gets_its_own_count_back(monkeypatch):
    library, first, second = CountPerThread(), ExitStack(), ExitStack()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    with other_thread() as there:
        there(library.set_num_threads, 2)
        first.enter_context(managed_blas())
        with user_blas_threads():
            assert library.count == 4
        there(second.enter_context, managed_blas())
        assert (library.count, there(library.get_num_threads)) == (1, 1)
        first.close()
        assert (library.count, there(library.get_num_threads)) == (4, 1)
        there(second.close)
        assert there(library.get_num_threads) == 2


@needs_blas
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_not_in_the_calls_of_other_threads():
    with threadpool_limits(3, "blas"), other_thread() as there:
        call = ExitStack()
        there(call.enter_context, managed_blas())
        if not (child := os.fork()):
            os._exit(max(counts()))
        there(call.close)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3


@pytest.mark.parametrize(("quota", "expected"), [(1, 1), (3, 3), (64, 8)])
def test_without_a_known_blas_the_threads_follow_the_quota(monkeypatch, request, quota, expected):
    monkeypatch.setattr(threads, "_blas_libraries", list)
    monkeypatch.setattr("loky.cpu_count", lambda: quota)
    threads._cpu_count.cache_clear()
    request.addfinalizer(threads._cpu_count.cache_clear)
    with managed_blas():
        assert available_threads() == expected


def test_free_memory_does_not_ask_for_swap(monkeypatch):
    monkeypatch.delattr("psutil.swap_memory")
    assert memory.available_memory() > 0
