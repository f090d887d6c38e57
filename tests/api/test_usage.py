"""Calls that a user of numpy, xarray or quimb would try."""

import inspect
import re

import numpy as np
import pytest
import quimb.tensor as qtn

import patchtt as ptt

F = ptt.from_dense(np.arange(8.0).reshape(4, 2)).rename(x0="x", x1="y")
METHODS = [n for n, _ in inspect.getmembers(ptt.PatchCollection, inspect.isfunction) if n[0] != "_"]


def test_the_adjoint_of_a_state_is_quimbs():
    psi = qtn.MPS_rand_state(6, 3, dtype="complex128", seed=0)
    state = ptt.from_quimb(psi)
    assert state.H.to_dense() == pytest.approx(psi.H.to_dense().ravel())
    assert state.H @ state == pytest.approx(psi.H @ psi)
    with pytest.raises(ValueError, match=r"use F\.conj\(\)"):
        _ = ptt.from_dense(np.ones((2, 2, 2))).H


@pytest.mark.parametrize("name", ["max", "min", "argmax", "argmin"])
def test_extremes_take_all_names_or_say_what_works(name):
    extreme = getattr(F, name)
    assert extreme("y", "x") == extreme()
    with pytest.raises(TypeError, match="sel or isel"):
        extreme("x")
    with pytest.raises(ValueError, match="unknown variable 0"):
        extreme(0)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: F.roll("x", 1), "F.roll(x=...)"),
        (lambda: F.rename({"x": "z"}), "F.rename(x=...)"),
        (lambda: F.sum(axis=0), "F.sum('x')"),
        (lambda: F.cumsum(), "F.cumsum('x')"),
        (lambda: F.norm("x"), "F.norm()"),
        (lambda: F.save(), "F.save(path)"),
    ],
)
def test_unsuitable_arguments_get_an_example(call, advice):
    with pytest.raises(TypeError, match=re.escape(advice)):
        call()


def test_no_method_names_the_class_of_its_topic():
    for name in set(METHODS) - {"at", "plot", "plot_patches"}:  # These take any arguments.
        with pytest.raises(TypeError, match=rf"^PatchCollection\.{name}: "):
            getattr(F, name)(*range(9), unknown=1)


def test_other_type_errors_pass():
    with pytest.raises(TypeError, match=r"^path must be a string"):
        F.save(3)
