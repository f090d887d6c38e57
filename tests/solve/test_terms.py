"""First derivatives, diffusion, the kinds of single ends, and the terms that operators keep."""

import itertools
import math

import numpy as np
import pytest

import patchtt as ptt
from patchtt._ops.calculus.resolvent import ConstantStencil, exponential, resolvent
from patchtt.operators import derivative, diagonal, diffusion, identity, laplacian

ENDS = [*itertools.product(["zero", "reflect"], repeat=2), ("wrap", "wrap")]
WEIGHTS = {"centered": (-0.5, 0, 0.5), "forward": (0, -1, 1), "backward": (-1, 1, 0)}


def with_ghosts(length, ends):
    """The matrix that gives the values with one more point at each end."""
    eye = np.eye(length)
    lower = {"zero": 0 * eye[0], "reflect": eye[0], "wrap": eye[-1]}[ends[0]]
    upper = {"zero": 0 * eye[0], "reflect": eye[-1], "wrap": eye[0]}[ends[1]]
    return np.vstack([lower, eye, upper])


def stencil(length, weights, ends):
    padded = with_ghosts(length, ends)
    return sum(weight * padded[k : k + length] for k, weight in enumerate(weights))


def flux_form(a, ends):
    padded = with_ghosts(len(a), ends if "wrap" in ends else ("reflect", "reflect")) @ a
    fluxes = (padded[1:] + padded[:-1])[:, None] / 2 * np.diff(with_ghosts(len(a), ends), axis=0)
    return np.diff(fluxes, axis=0)


def matrix(A, names):
    dense = A.transpose(*names, *(name + "'" for name in names)).to_dense()
    return dense.reshape(math.isqrt(dense.size), -1)


def matrix_of_terms(A):
    """An operator on x and y, written out from its terms alone."""
    shape = [A.grid.shape[A.grid.names.index(name)] for name in "xy"]
    ones, total = ptt.from_dense(np.ones(shape), PLANE), 0
    for factor, difference, coefficient in A._like.terms:
        a = ones if coefficient is None else ones * ptt.PatchCollection._wrap(coefficient)
        term = np.diag(a.to_dense().ravel())
        if difference and difference.scheme == "flux":
            term = diffusion_matrix(a.to_dense(), difference.name, difference.ends)
        elif difference:
            axis = "xy".index(difference.name)
            weights = WEIGHTS.get(difference.scheme, np.array([1, -2, 1]) / STEPS[axis])
            factors = [np.eye(n) for n in shape]
            factors[axis] = stencil(shape[axis], weights, difference.ends) / STEPS[axis]
            term = term @ np.kron(*factors)
        total = total + factor * term
    return total


def diffusion_matrix(a, name, ends):
    dense = np.zeros((*a.shape, *a.shape), a.dtype)
    for k in range(a.shape[name == "x"]):
        if name == "x":
            dense[:, k, :, k] = flux_form(a[:, k], ends) / STEPS[0] ** 2
        else:
            dense[k, :, k, :] = flux_form(a[k], ends) / STEPS[1] ** 2
    return dense.reshape(a.size, -1)


PLANE = ptt.Grid({"x": (0, 1), "y": (0, 3)}, bits={"x": 3, "y": 2})
STEPS = 1 / 8, 3 / 4
RANDOM = np.random.default_rng(0).uniform(1, 2, (2, 8, 4))


@pytest.mark.parametrize("ends", ENDS)
def test_differences_with_each_kind_of_end(ends):
    grid = ptt.Grid({"x": range(0, 24, 2), "y": range(3)})
    for scheme, weights in WEIGHTS.items():
        D = derivative(grid, "x", scheme=scheme, boundary={"x": ends})
        assert np.array_equal(matrix(D, "xy"), np.kron(stencil(12, weights, ends) / 2, np.eye(3)))
    L = np.kron(stencil(12, (1, -2, 1), ends) / 4, np.eye(3))
    L += np.kron(np.eye(12), stencil(3, (1, -2, 1), ("zero", "zero")))
    assert np.array_equal(matrix(laplacian(grid, boundary={"x": ends}), "xy"), L)


@pytest.mark.parametrize("ends", ENDS)
def test_diffusion_in_flux_form(ends):
    A = diffusion(ptt.from_dense(RANDOM[0], PLANE), boundary=ends)
    exact = sum(diffusion_matrix(RANDOM[0], name, ends) for name in "xy")
    assert np.allclose(matrix(A, "xy"), exact, rtol=0, atol=1e-11)


def test_diffusion_keeps_a_constant_on_a_fine_grid():
    line = ptt.Grid({"x": (0, 1)}, bits=24)
    A = diffusion(ptt.interpolate(lambda x: 2 + np.sin(5 * x), line), boundary="reflect")
    ones = ptt.interpolate(lambda x: 1 + 0 * x, line)
    assert abs((A + identity(line)).expectation(ones) / 2**24 - 1) < 1e-9


def test_bad_arguments():
    with pytest.raises(ValueError, match="scheme must be one of"):
        derivative(PLANE, "x", scheme="central")
    with pytest.raises(ValueError, match="'z'"):
        derivative(PLANE, "z")
    with pytest.raises(ValueError, match="both must have it"):
        laplacian(PLANE, boundary={"x": ("wrap", "zero")})
    with pytest.raises(ValueError, match="a pair of them"):
        laplacian(PLANE, boundary=("zero",) * 3)
    with pytest.raises(ValueError, match=r"must be positive, but it is -0\.25 at"):
        diffusion(ptt.coordinate(PLANE, "x") - 0.25)


def combinations():
    a, V = (ptt.from_dense(values, PLANE) for values in RANDOM)
    L, D = laplacian(PLANE, boundary={"y": "wrap"}), derivative(PLANE, "x", scheme="forward")
    of_x, of_y = (ptt.Grid({name: PLANE.axes[name]}, bits=n) for name, n in (("x", 3), ("y", 2)))
    Lx, Ly = laplacian(of_x), laplacian(of_y)
    yield 2 * identity(PLANE) - L / 3 + diagonal(V) + L
    yield (1j * (diffusion(a) + V * D)).conj()
    yield -(L / a) + diagonal(V).apply(D)
    yield (Lx + Ly) - Ly
    yield Lx * identity(of_y) + diagonal(ptt.coordinate(of_y, "y"))
    yield ptt.add(L, diagonal(V)).transpose("y", "x", "y'", "x'")


def test_terms_follow_the_arithmetic_and_files(tmp_path):
    for A in combinations():
        before = matrix_of_terms(A)
        assert np.allclose(before, matrix(A, "xy"))
        A.save(tmp_path / "A.h5")
        assert np.allclose(matrix_of_terms(ptt.load(tmp_path / "A.h5")), before)


def test_terms_are_dropped_with_any_other_change():
    a, L, D = ptt.from_dense(RANDOM[0], PLANE), laplacian(PLANE), derivative(PLANE, "x")
    kernel = ptt.from_dense(np.ones((8, 4, 8, 4)), L.grid)
    exchanged = D.rename(**{"x": "x'", "x'": "x"})
    for A in (D.apply(D), D.apply(diagonal(a)), a * diffusion(a), L + kernel, kernel * L):
        assert not A._like.terms
    for A in (exchanged, D.H, L.roll(x=1), L.compress(rtol=0.5), abs(D), L.relabel(x=(0, 2))):
        assert not A._like.terms


def written_out(cores):
    dense = np.ones((1, 1, 1))
    for core in cores:
        dense = np.einsum("ija,aklb->ikjlb", dense, core)
        dense = dense.reshape(-1, math.prod(dense.shape[2:4]), core.shape[3])
    return dense[..., 0]


@pytest.mark.parametrize("ends", ENDS)
def test_a_resolvent_whose_velocity_dominates(ends):
    second, first = 900 * stencil(30, (1, -2, 1), ends), 30 * stencil(30, WEIGHTS["centered"], ends)
    for shift, (c, v) in itertools.product([3.0, 2 - 40j, 1e6], [(0.0, 3.0), (0.01, -3.0)]):
        exact = np.linalg.inv(shift * np.eye(30) - c * second - v * first)
        got = written_out(resolvent(ConstantStencil((3, 5, 2), 1 / 30, ends, c, v), shift))
        assert abs(got - exact).max() < 1e-11 * abs(exact).max()


@pytest.mark.parametrize("ends", ENDS)
def test_resolvent_and_exponential_in_closed_form(ends):
    second, first = 900 * stencil(30, (1, -2, 1), ends), 30 * stencil(30, WEIGHTS["centered"], ends)
    shifts = [3.0, -500.0, 2 - 40j, 1e25] + [0.0] * ("zero" in ends)
    for shift, (c, v) in itertools.product(shifts, [(1.0, 0.0), (2j, 0.0), (1.0, 3.0)]):
        exact = np.linalg.inv(shift * np.eye(30) - c * second - v * first)
        L = ConstantStencil((3, 2, 5), 1 / 30, ends, c, v)
        assert abs(written_out(resolvent(L, shift)) - exact).max() < 1e-11 * abs(exact).max()
        column = np.diag(written_out(resolvent(L, shift, 1)))
        assert abs(column - exact[:, -1]).max() < 1e-11 * abs(exact[:, -1]).max()
    values, vectors = np.linalg.eigh(second)
    for time in (1e-4, 1.0, 0.01 + 0.01j):
        exact = vectors * np.exp(time * values) @ vectors.T
        got = written_out(exponential(ConstantStencil((3, 2, 5), 1 / 30, ends, 1.0), time, 1e-12))
        assert np.linalg.norm(got - exact, 2) < 3e-12 * np.linalg.norm(exact, 2)
