"""Code that is written with autoray runs on collections."""

import autoray as ar
import numpy as np
import pytest
import quimb.tensor as qtn

import patchtt as ptt

VALUES = np.add.outer(np.linspace(0.1, 1, 8), np.linspace(0.2j, 1j, 4))
F = ptt.from_dense(VALUES, rtol=1e-10)

COLLECTIONS = {
    "exp": lambda a: ar.do("exp", a),
    "conj": ar.conj,
    "real": ar.real,
    "imag": ar.imag,
    "abs": lambda a: ar.do("abs", a),
    "where": lambda a: ar.do("where", ar.real(a) > 0.5, a, 2.0),
    "transpose": lambda a: ar.do("transpose", a, (1, 0)),
    "astype": lambda a: ar.astype(a, "complex64"),
    "sum": lambda a: ar.do("sum", a, axis=1),
    "cumsum": lambda a: ar.do("cumsum", a, 0),
    "clip": lambda a: ar.do("clip", ar.real(a), 0.3, 0.6),
    "complex": lambda a: ar.do("complex", ar.imag(a), ar.real(a)),
    "scalar first": lambda a: ar.do("add", 2, ar.do("multiply", np.float64(3), a)),
    "scalar second": lambda a: ar.do("power", ar.do("subtract", a, 2), 3),
    "maximum": lambda a: ar.do("maximum", 0.5, ar.real(a)),
    "namespace": lambda a: ar.get_namespace(a).sqrt(a),
}
OTHERS = {
    "sum": lambda a: ar.do("sum", a),
    "norm": lambda a: ar.do("linalg.norm", a),
    "max": lambda a: ar.do("max", ar.do("abs", a)),
    "to_numpy": ar.to_numpy,
    "shape": lambda a: (*ar.do("shape", a), ar.ndim(a), ar.size(a)),
    "zeros": lambda a: ar.do("zeros", (2,), like=a),
    "svd": lambda a: ar.do("linalg.svd", a)[0].shape,
    "scipy": lambda a: ar.do("scipy.linalg.svdvals", a),
}


@pytest.mark.parametrize("call", COLLECTIONS.values(), ids=COLLECTIONS)
def test_calls_that_give_collections(call):
    result, expected = call(F), call(VALUES)
    assert isinstance(result, ptt.PatchCollection)
    assert ar.get_dtype_name(result) == expected.dtype.name
    assert result.to_dense() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("call", OTHERS.values(), ids=OTHERS)
def test_calls_that_give_numbers_or_arrays(call):
    result, expected = call(F), call(VALUES)
    assert isinstance(result, np.ndarray) == isinstance(expected, np.ndarray)
    assert result == pytest.approx(expected, abs=1e-9)


def test_no_dense_array_is_made():
    x = ptt.coordinate(ptt.Grid({"x": (0, 1)}, bits=40), "x")
    assert ar.do("sum", ar.do("exp", x)) / 2**40 == pytest.approx(np.e - 1)


def test_a_collection_and_its_cores_have_different_backends():
    unpacked = qtn.unpack(*qtn.pack(F))
    assert ar.infer_backend(unpacked) == "patchtt"
    assert (unpacked.backend, unpacked[0].backend) == ("numpy", "numpy")
    assert ptt.from_dense(F).to_dense() == pytest.approx(VALUES)


@pytest.mark.slow
def test_torch_cores_stay_in_torch():
    torch = pytest.importorskip("torch")
    G = ar.do("exp", F.to("torch"))
    assert G.backend == "torch" and isinstance(ar.do("sum", G), torch.Tensor)
    assert ar.to_numpy(G) == pytest.approx(np.exp(VALUES))
