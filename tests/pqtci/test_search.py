"""The points past the faces of cells, and the check of each patch by its neighbours."""

import numpy as np
from corpus.narrow import error_near_a_peak
from helpers import digit_grid
from hypothesis import given
from hypothesis import strategies as st

from patchtt._grid.chain import chain_of
from patchtt._grid.codes import coding_of
from patchtt._pqtci.tiling import Tiling
from patchtt._search.faces import past_faces


def test_no_patch_finds_its_side_of_that_peak_alone(monkeypatch):
    monkeypatch.setattr(Tiling, "check_across_faces", lambda self: None)
    assert error_near_a_peak(24, (70, 5000), 40, max_bond=30) > 0.1


@given(st.sampled_from([8, 54, 110]), st.data())
def test_points_past_faces(bits, data):
    grid = digit_grid({"i": range(2**bits)})
    position, cut = data.draw(st.integers(0, 2**bits - 1)), data.draw(st.integers(1, bits - 2))
    region = {("i", 0): position >> (bits - 1)}
    chain, origin = chain_of(grid, region), coding_of(grid).origin(region)
    pivot = chain.coding.at([np.array([position], object)]) - origin
    inside, outside = past_faces(chain, origin, {cut: pivot})
    found = [
        chain.coding.coordinates(c, 0 * origin)[0].tolist() for c in (inside + origin, outside)
    ]
    size = 2 ** (bits - 1 - cut)
    start = position // size * size
    nearer = start + size if position - start >= size // 2 else start - 1
    faces = {nearer} if 0 <= nearer < 2**bits else set()
    assert set(found[0]) == {p for p in faces if p >> (bits - 1) == region["i", 0]}
    assert set(found[1]) == faces - set(found[0])
