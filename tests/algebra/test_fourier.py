"""Fourier transforms, against numpy and closed forms."""

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import (
    assert_contract,
    caps,
    collections,
    frobenius_error,
    layouts,
    rtols,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._tt.qft import fourier_cores

pytestmark = pytest.mark.usefixtures("route")


@st.composite
def binary_collections(draw):
    lengths = draw(st.lists(st.sampled_from([1, 2, 4, 8, 32]), min_size=1, max_size=3))
    axes = {name: range(length) for name, length in zip("xyz", lengths, strict=False)}
    return draw(collections(ptt.Grid(axes, layout=draw(layouts(axes)))))


@pytest.mark.slow
@settings(max_examples=40)
@given(binary_collections(), st.data(), rtols, caps, st.booleans())
def test_against_numpy(F, data, rtol, max_bond, inverse):
    names = data.draw(st.lists(st.sampled_from(F.grid.names), unique=True))
    axes = [F.grid.names.index(name) for name in names] or None
    ours, theirs = (ptt.ifft, np.fft.ifftn) if inverse else (ptt.fft, np.fft.fftn)
    result = ours(F, *names, rtol=rtol, max_bond=max_bond)
    assert result.grid.axes == F.grid.axes and result.dtype == complex
    assert_contract(result, theirs(F.to_dense(), axes=axes), rtol, max_bond)


@pytest.mark.parametrize("rtol", [0.1, 1e-3, 1e-6, 1e-10, 0])
def test_the_operator_is_within_its_error_on_every_vector(rtol):
    cores, error = fourier_cores(8, rtol)
    matrix = np.ones((1, 1, 1))  # (input, output, bond)
    for core in cores:
        matrix = np.einsum("ioa,astb->istob", matrix, core)
        matrix = matrix.reshape(2 * len(matrix), -1, core.shape[-1])
    assert error <= rtol
    assert np.linalg.norm(matrix[:, :, 0] - np.fft.fft(np.eye(256)), 2) / 16 <= error + 1e-14


def test_the_user_meets_no_bit_reversal():
    wave = ptt.interpolate(lambda m: np.exp(2j * np.pi * m / 8), ptt.Grid({"m": range(8)}))
    assert ptt.fft(wave).to_dense() == pytest.approx(8 * np.eye(8)[1], abs=1e-7)
    assert ptt.fft(wave).to_mps().to_dense().ravel() == pytest.approx(8 * np.eye(8)[1], abs=1e-7)


def test_one_bit():
    assert ptt.fft(ptt.from_dense([5, 3])).to_dense() == pytest.approx([8, 2])


@pytest.mark.slow
@pytest.mark.parametrize("bits", [30, 60])
def test_an_exponential_on_a_large_grid(bits):
    F = ptt.interpolate(lambda x: np.exp(-3 * x), ptt.Grid({"x": (0, 1)}, bits=bits), rtol=1e-10)
    k = np.array([0, 1, 2, 77, -1, -1000])
    exact = np.expm1(-3) / np.expm1(-(3 + 2j * np.pi * k) / 2**bits)
    assert abs(ptt.fft(F).at(k % 2**bits) - exact).max() <= 1e-10 * np.linalg.norm(exact) * 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "names"),
    [("fused", ("x",)), ("interleaved", ()), ("serial", ()), ("serial", ("x",))],
)
def test_round_trip_and_parseval_on_many_patches(layout, names):
    grid = ptt.Grid(dict.fromkeys("xy", (-1, 1)), bits=16, layout=layout)
    F = ptt.interpolate(lambda x, y: 1 / (1.5 + x * y + x / 3), grid, rtol=1e-5, max_bond=9)
    spectrum = ptt.fft(F, *names, pointwise=layout == "serial" or bool(names))
    back = ptt.ifft(spectrum, *names)
    assert len(F) > 1 and back.grid == grid
    assert spectrum.norm() == pytest.approx(F.norm() * 2 ** (8 if names else 16), rel=1e-5)
    assert (back - F).norm() <= 2e-5 * F.norm()


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved", [("x", "y"), "z"]])
@pytest.mark.parametrize("names", [(), ("y",), ("z", "x")])
def test_results_combine_with_other_collections(layout, names):
    grid = ptt.Grid({"x": range(16), "y": (0, 1), "z": range(-4, 4)}, bits=5, layout=layout)
    F = ptt.interpolate(lambda x, y, z: np.cos(x * y) / (5 + z), grid, rtol=1e-10, max_bond=6)
    dense = F.to_dense()
    exact = np.fft.fftn(dense, axes=["xyz".index(name) for name in names] or None)
    F = F.compress(rtol=1e-10, max_bond=6, pointwise=layout == "fused")
    spectrum = ptt.fft(F, *names)
    assert frobenius_error((spectrum * F + F).to_dense(), exact * dense + dense) <= 1e-9
    assert frobenius_error((F - spectrum).to_dense(), dense - exact) <= 1e-9
    assert F @ spectrum == pytest.approx((dense * exact).sum())


def test_only_transformed_lengths_must_be_powers_of_two():
    array = np.random.default_rng(0).normal(size=(6, 8))
    F = ptt.from_dense(array)
    assert frobenius_error(ptt.fft(F, "x1").to_dense(), np.fft.fft(array)) <= 2e-8
    with pytest.raises(ValueError, match="power of two, but 'x0' has 6 points"):
        ptt.fft(F)
    with pytest.raises(ValueError, match="unknown variable 'k'"):
        ptt.ifft(F, "k")
    with pytest.raises(ValueError, match="twice"):
        ptt.fft(F, "x1", "x1")
    with pytest.raises(TypeError, match="ndarray"):
        ptt.fft(array)


def test_single_precision_and_zero():
    array = np.random.default_rng(0).normal(size=64).astype(np.float32)
    result = ptt.fft(ptt.from_dense(array))
    assert result.dtype == np.complex64
    assert frobenius_error(result.to_dense(), np.fft.fft(array)) <= 1e-5
    assert not ptt.fft(ptt.from_dense(0 * array)).to_dense().any()


def test_a_quimb_state_with_uneven_sites():
    rng = np.random.default_rng(0)
    shapes = [(2, 4), (2, 3, 1), (3, 2, 8), (2, 2)]
    psi = qtn.MatrixProductState([rng.normal(size=shape) for shape in shapes])
    assert frobenius_error(ptt.fft(psi).to_dense(), np.fft.fft(psi.to_dense().ravel())) <= 1e-13
