"""What an editor can follow. CI gives this file to mypy; nothing runs it."""

from typing import Any, assert_type

import numpy as np

import patchtt as ptt

Collection = ptt.PatchCollection


def calls(F: Collection, G: Collection) -> None:
    assert_type(2 * F - G.conj() / 3, Collection)
    assert_type(F.roll(x=1).compress().real, Collection)
    assert_type(ptt.fft(ptt.multiply(F, G)).grid, ptt.Grid)
    assert_type((F @ G).sum("x"), Collection | Any)
    assert_type(ptt.contract(F, G, over="x").sel(y=0), Collection | Any)
    assert_type(F.sum(), np.inexact[Any] | Any)
    assert_type(F.integrate(), np.inexact[Any] | Any)
    assert_type(ptt.solve(ptt.operators.laplacian(F.grid), G), Collection)
    assert_type(ptt.evolve(ptt.operators.laplacian(F.grid), G, 0.1), Collection)
    assert_type(ptt.evolve(None, G, [1, 2], f=lambda t, u: -u), list[Collection])
