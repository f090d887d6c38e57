"""Arithmetic that would act on an operator's entries by mistake names the call that was meant."""

import numpy as np
import pytest
import scipy.special

import patchtt as ptt
from patchtt.operators import diagonal, identity, laplacian

GRID = ptt.Grid({"x": (0, 1)}, bits=3)
V, W = 1 + ptt.coordinate(GRID, "x"), ptt.coordinate(ptt.Grid({"w": range(2)}), "w")
ONE, H = identity(GRID), diagonal(V) - laplacian(GRID) / 64

MISTAKES = {
    r"0\.4 \* ptt.operators.identity": [
        lambda A: A - 0.4,
        lambda A: 0.4 - A,
        lambda A: np.float64(0.4) + A,
        lambda A: np.subtract(A, 0.4),
    ],
    r"identity\(grid\)": [lambda A: A + 1j, lambda A: A + 2, lambda A: (W + 0.1j) - A],
    r"diagonal\(V\)": [lambda A: A + V, lambda A: np.exp(V) - A, lambda A: np.add(V, A)],
    r"A.apply\(B\)": [lambda A: A * A, lambda A: np.multiply(A, A.H)],
    r"A.apply\(A\)": [lambda A: A**2, lambda A: A**0, lambda A: np.power(A, 3), np.square],
    "ptt.solve": [lambda A: 1 / A, lambda A: V / A, lambda A: A / A, lambda A: A**-1],
    "function of the matrix": [np.exp, np.sqrt, np.cos, scipy.special.expit, lambda A: A**0.5],
}


def loaded(A, path):
    A.save(path / "operator.h5")
    return ptt.load(path / "operator.h5")


DESCENDANTS = {
    "sum": lambda _: H,
    "scaled adjoint": lambda _: (2j * H).H,
    "difference": lambda _: ONE - ONE.roll(x=1),
    "product": lambda _: H.apply(V * H),
    "renamed": lambda _: ONE.rename(**{"x'": "j"}),
    "loaded": lambda path: loaded(H, path),
}


@pytest.mark.parametrize("name", DESCENDANTS)
def test_mistakes_name_what_was_meant(name, tmp_path):
    A = DESCENDANTS[name](tmp_path)
    for message, mistakes in MISTAKES.items():
        for mistake in mistakes:
            with pytest.raises(TypeError, match=message):
                mistake(A)


def test_an_operator_with_labels_is_one_too():
    with pytest.raises(TypeError, match="identity"):
        (W * ONE - H) + 1


def test_named_calls_and_inspections_act_on_entries():
    h, v, column = H.to_dense(), V.to_dense()[:, None], H.isel(**{"x'": 2})
    cases = [
        (ptt.add(H, V), h + v),
        (ptt.multiply(H, H), h * h),
        (ptt.elementwise(np.exp, H), np.exp(h)),
        (sum([H, ONE]) ** 1, h + np.eye(8)),
        (abs(H - ONE) ** 2 + 1, abs(h - np.eye(8)) ** 2 + 1),
        (np.where(H > 0.5, H, 0), np.where(h > 0.5, h, 0)),
        (-(1j * H).conj().imag / V, h / v),
        (np.exp(column) + 1, np.exp(h[:, 2]) + 1),
    ]
    for result, exact in cases:
        np.testing.assert_allclose(result.to_dense(), exact, atol=1e-9)
