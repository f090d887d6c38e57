"""What importing the package and making a first call do to the process."""

from children import output_of


def test_a_first_result_loads_no_optional_or_slow_package():
    script = """
        import sys, patchtt as ptt
        grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=14)
        F = ptt.interpolate(lambda x, y: 1 / (x - y * y + 0.03j), grid, rtol=1e-4)
        assert abs(F(0.5, 0.5) - 1 / (0.25 + 0.03j)) < 4e-3
        print(*{"jax", "matplotlib", "quimb", "torch"} & set(sys.modules))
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
