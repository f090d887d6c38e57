"""Devices other than the default, and arrays that need care. torch and jax may be missing."""

import autoray as ar
import numpy as np
import pytest
import quimb.tensor as qtn
from children import output_of

import patchtt as ptt

PSI = qtn.MPS_rand_state(4, 2, seed=0)

CALLS = [
    "F + PSI",
    "F * PSI",
    "F.overlap(PSI)",
    "(F * 0).to_dense()",
    "(F * 0).sum()",
    "(F * 0).norm()",
    "(F * 0)(3)",
    "(F * 0).to_mps()",
    "(F * 0).conj().astype('complex128') + 1",
    "(F * 0) ** 0",
    "F * 0 + PSI",
    "F.imag.to_dense()",
    "F.to(F.backend) / 2",
    "F.roll(k=1).modulate(k=1)",
    "ptt.fft(F)",
    "ptt.elementwise(lambda v: v + 1, F * 0)",
    "ptt.PatchCollection([], F.grid).to(F.backend) + F",
]


def arrays_of(result):
    if isinstance(result, ptt.PatchCollection):
        return [result.to_dense(), *ar.tree_flatten(result.get_params())]
    return getattr(result, "arrays", [result])


@pytest.mark.parametrize("call", CALLS)
def test_results_stay_on_a_device_of_torch(call):
    pytest.importorskip("torch")
    here = ptt.from_quimb(PSI).to("torch")
    F = here.copy()
    F.set_params(ar.tree_map(lambda core: core.to("meta"), here.get_params()))
    assert {array.device.type for array in arrays_of(eval(call))} == {"meta"}
    with pytest.raises(ValueError, match="different devices"):
        F + here


def test_results_stay_on_a_device_of_jax():
    pytest.importorskip("jax")
    script = """
        import sys, autoray as ar, jax, quimb.tensor as qtn, patchtt as ptt
        jax.config.update("jax_enable_x64", True)
        PSI = qtn.MPS_rand_state(2, 2, seed=0)
        F = ptt.from_quimb(PSI).to("jax")
        F.set_params(jax.device_put(F.get_params(), jax.devices()[1]))
        for call in sys.argv[1:]:
            result = eval(call)
            own = result.get_params() if hasattr(result, "get_params") else [result]
            print(call, {array.device.id for array in ar.tree_flatten(own)})
    """
    calls = [*CALLS, "ptt.add(F, F, pointwise=True)", "ptt.from_dense(F.to_dense() * 0).sum()"]
    env = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    assert output_of(script, *calls, env=env) == [f"{call} {{1}}" for call in calls]


def test_bfloat16_and_the_negative_bit(tmp_path):
    torch = pytest.importorskip("torch")
    values = torch.arange(16.0).reshape(4, 4)
    for array in (values.bfloat16(), (-1j * values).conj().imag):
        F = ptt.from_dense(array, rtol=1e-5, pointwise=True)
        F.set_params(ar.tree_map(lambda core: (-1j * core).conj().imag, F.get_params()))
        F.save(tmp_path / "F.h5")
        assert F.dtype == np.float32
        for derived in (
            F + 0,
            ptt.load(tmp_path / "F.h5"),
            ptt.interpolate(lambda x, y, derived=array: derived[x, y], F.grid, rtol=1e-5),
        ):
            np.testing.assert_allclose(derived.to("numpy").to_dense(), values, atol=1e-3)
    with pytest.raises(ValueError, match="dtype must be one of"):
        F.astype(torch.bfloat16)


def test_dask_arrays_are_refused_at_once():
    with pytest.raises(ValueError, match="cannot be 'dask' arrays"):
        ptt.from_quimb(PSI).to("dask")


@pytest.mark.slow
def test_an_install_whose_only_folder_for_compiled_kernels_is_the_users_choice(tmp_path):
    script = """
        import patchtt as ptt
        F = ptt.from_dense([1, 2, 3, 4])
        print(round(F(2)), round(F[0].amplitude([1, 1])))
    """
    env = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert output_of(script, env=env | {"NUMBA_CACHE_DIR": str(tmp_path)}) == ["3 4"]
    assert any(tmp_path.rglob("*.nbi"))
