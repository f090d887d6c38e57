"""What importing the package and making a first call do to the process."""

import pytest
from children import output_of


def test_a_first_result_loads_no_optional_or_slow_package():
    script = """
        import sys, patchtt as ptt
        grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=14)
        F = ptt.interpolate(lambda x, y: 1 / (x - y * y + 0.03j), grid, rtol=1e-4)
        assert abs(F(0.5, 0.5) - 1 / (0.25 + 0.03j)) < 4e-3
        print(*{"jax", "matplotlib", "quimb", "torch", "xarray"} & set(sys.modules))
    """
    assert output_of(script) == [""]


def test_every_blas_gets_one_thread_during_a_call_and_its_own_number_afterwards():
    script = """
        import threadpoolctl
        from patchtt._util.threads import managed_blas

        def show():
            print(*(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))

        show()
        with managed_blas():
            import scipy.linalg
            show()
        show()
    """
    before, inside, after = output_of(script, env={"OPENBLAS_NUM_THREADS": "2"})
    assert set(inside.split()) == {"1"}
    assert after == before


@pytest.mark.slow
def test_ctrl_c_during_an_import_leaves_every_package_whole():
    script = """
        import signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        waiting = {"llvmlite.binding", "quimb.core"}

        def interrupt(event, arguments):
            if event == "import" and arguments[0] in waiting:
                waiting.remove(arguments[0])
                signal.raise_signal(signal.SIGINT)

        sys.addaudithook(interrupt)
        for attempt in range(3):
            try:
                import patchtt as ptt
                print(ptt.from_dense([1, 2, 3, 4])[0].L)
            except KeyboardInterrupt:
                print(*sorted({"numba", "quimb"} & set(sys.modules)))
    """
    assert output_of(script) == ["numba", "numba quimb", "2"]


@pytest.mark.slow
def test_a_fork_while_another_thread_loads_a_kernel_or_imports_quimb():
    script = """
        import os, signal, sys, threading, warnings, patchtt as ptt
        warnings.filterwarnings("ignore", ".*fork")
        inside, forking = threading.Event(), threading.Event()
        os.register_at_fork(before=forking.set)

        def pause(event, arguments):
            if event == "import" and arguments[0] == module:
                inside.set()
                forking.wait()

        calls = {
            "numba.np.arraymath": lambda: ptt.Grid({"x": (0, 1)}, bits=2).coords("x"),
            "quimb.core": lambda: ptt.from_dense([1, 2, 3, 4])[0],
        }
        sys.addaudithook(pause)
        for module, call in calls.items():
            inside.clear(), forking.clear()
            threading.Thread(target=call).start()
            assert inside.wait(60)
            if not os.fork():
                signal.alarm(100)
                call()
                os._exit(0)
            print(os.wait()[1], flush=True)
    """
    assert output_of(script) == ["0", "0"]
