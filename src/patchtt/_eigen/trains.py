"""A function on a product of meshes, written as one tensor train in any layout.

The higher-order SVD gives a few functions of each variable and a small core tensor. The two-scale
relation makes a train of each variable's functions. As those trains are orthonormal, zipping them
into the grid's sites is a TT-SVD, whose error is known.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._grid.digit_grid import DigitGrid, with_ascending_digits
from .._grid.projector import Projector
from .._linalg.dense import left_singular
from .._linalg.extended_precision import EPS, Dense
from .._patches.layout import relayout_patches
from .._patches.patch import Patch
from .._tt.cores import Cores
from .._tt.rounding import NOISE_IN_EPS, RoundingBudget, truncate
from .mesh import Basis, Mesh, mode_products

_NOISE = 2 * NOISE_IN_EPS * EPS
_LINE_SHARE = 0.1  # The share of the error for each of the two truncations in one variable.


def to_train(
    grid: DigitGrid, meshes: Sequence[Mesh], bases: Sequence[Basis], tensor: Dense, allowed: float
) -> tuple[Cores, float]:
    """The train of a `tensor` of norm 1 in the `bases`, to an `allowed` error, and that error."""
    lines, error = {}, 0.0
    for axis, name in enumerate(grid.names):
        vectors, sizes = left_singular(np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1))
        budget = RoundingBudget(_LINE_SHARE * allowed, _NOISE)
        rank = budget.rank(sizes, 1.0)
        vectors, sizes = vectors[:, :rank], sizes[:rank]
        line = _line(meshes[axis], bases[axis].values @ (vectors * sizes))
        cores, lost = truncate(line, _LINE_SHARE * allowed, _NOISE)
        assert cores is not None  # Its norm is 1.
        mixing = cores[0][0].T @ (vectors / sizes).conj().T
        tensor = mode_products(tensor, [mixing if k == axis else None for k in range(len(meshes))])
        lines[name] = cores[1:]
        error = math.hypot(error, budget.spent + lost)

    ordered, budget = with_ascending_digits(grid), RoundingBudget(allowed, _NOISE)
    budget.charge(error)
    rest, result = tensor[None], []
    for number, site in enumerate(ordered.sites):
        left = len(rest)
        for name, k in site:
            axis = 1 + grid.names.index(name)
            rest = np.moveaxis(
                np.tensordot(rest, lines[name][k], (axis, 0)), (-2, -1), (1, axis + 1)
            )
            rest = rest.reshape(-1, *rest.shape[2:])
        vectors, sizes = left_singular(rest.reshape(len(rest), -1))
        vectors = vectors[:, : budget.rank(sizes, 1 / (len(ordered.sites) - number))]
        result.append(vectors.reshape(left, -1, vectors.shape[1]))
        rest = np.tensordot(vectors.conj().T, rest, 1)
    result[-1] = result[-1] * np.sign(rest.item())
    (patch,) = relayout_patches(ordered, [Patch(Projector(), result)], grid, pointwise=False)
    return patch.cores, budget.spent


def _line(mesh: Mesh, functions: Dense) -> list[Dense]:
    """Columns of weighted values at the nodes, as a train whose first site has their number.

    It is built from the finest digit. At each level, the polynomials and the functions on each cell
    that has been reached are held as coefficients in an orthonormal basis of the finer digits.
    """
    cores, polynomials = [], np.ones((1, 1))
    reached: dict[tuple[int, ...], Dense] = {}
    for level in range(len(mesh.radices), -1, -1):
        for number, cell in enumerate(mesh.cells):
            if len(cell) == level:
                moments = functions[mesh.nodes_of(number)].T @ mesh.rule(level).polynomials
                reached[cell] = moments[:, : mesh.degree + 1] @ polynomials
        if not level:
            break
        radix = mesh.radices[level - 1]
        parts = mesh.two_scale(level - 1)[:, : mesh.degree + 1, : mesh.degree + 1] @ polynomials
        parents = list(dict.fromkeys(cell[:-1] for cell in reached))
        blocks = [np.hstack(list(parts)) / math.sqrt(radix)]
        blocks += [np.hstack([reached[*parent, k] for k in range(radix)]) for parent in parents]
        basis = np.linalg.qr(np.vstack(blocks).T)[0]
        polynomials, *coefficients = (block @ basis.conj() for block in blocks)
        reached = dict(zip(parents, coefficients, strict=True))
        cores.append(basis.T.reshape(basis.shape[1], radix, -1))
    return [reached[()][None], *reversed(cores)]
