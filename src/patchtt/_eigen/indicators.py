"""Where a product of meshes has to be refined.

`value_errors` is the hierarchical estimator of finite elements: a Ritz value would drop by
r^2 / (E - value) if a bubble of energy E and residual r joined the basis. To that comes the effect
of what no bubble sees, the unresolved part of the coefficients, bounded to second order.

That serves the levels that have been found. Another may hide in a well that the mesh does not
resolve, where none of them reaches. `hidden_wells` therefore looks at the potential alone.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from .._linalg.extended_precision import Dense
from .galerkin import GalerkinMatrix, Integral, Kind, diagonal
from .mesh import Basis, Mesh, box_sums, mode_products

# A unit here is the kinetic energy of a cell: the diffusivity over its squared width.
_MAX_UNRESOLVED = 2  # In units, a little less than a square well in three variables needs to bind.
_MAX_VARIATION = 2  # In units times the squared degree. Levels are then right to about 1e-3.
_UNDERSHOOT = 0.25  # Between its nodes, a potential may fall this share of its range below them.
# What the polynomials of a cell miss has at least this kinetic energy, in units times the squared
# number of nodes.
_FINE_ENERGY = 2


def value_errors(
    integrals: Sequence[Integral],
    meshes: Sequence[Mesh],
    bases: Sequence[Basis],
    units: Sequence[Dense],
    tensors: Dense,
    values: Dense,
    window: float,
) -> tuple[list[Dense], Dense]:
    """Estimates for some Ritz `values` and their vectors, which are `tensors` in the `bases`.

    Returns what each cell adds to the error of each value, with axes (level, cell) for each
    variable, and the error of each vector. `units` has the kinetic energy of each cell, and no
    energy outside the block counts as nearer than the `window`.
    """
    errors = [np.zeros((len(values), len(mesh.cells))) for mesh in meshes]
    squares = np.zeros(len(values))
    constant = Integral(np.ones([1] * len(meshes)), {})
    for axis, mesh in enumerate(meshes):
        bubbles, owners = mesh.higher_bubbles()
        if not len(owners):
            continue
        tests = [*bases[:axis], bubbles, *bases[axis + 1 :]]
        matrix, mass = (GalerkinMatrix(each, tests, bases) for each in (integrals, [constant]))
        energies = diagonal(integrals, tests)
        # In a well that it does not resolve, a bubble's energy says nothing of its cell.
        least = np.maximum(_along(units[axis][owners], axis, len(meshes)), window)
        for level, (value, tensor) in enumerate(zip(values, tensors, strict=True)):
            distances = np.maximum(energies - value, least)
            drops = abs(matrix.times(tensor) - value * mass.times(tensor)) ** 2 / distances
            errors[axis][level] += np.bincount(owners, _onto(drops, axis), len(mesh.cells))
            squares[level] += (drops / distances).sum()
    for level, tensor in enumerate(tensors):
        for axis, drops in _unresolved_effects(integrals, meshes, bases, units, tensor):
            errors[axis][level] += drops
            squares[level] += (drops / np.maximum(_fine(meshes[axis], units[axis]), window)).sum()
    return errors, np.sqrt(squares)


def _fine(mesh: Mesh, units: Dense) -> Dense:
    return _FINE_ENERGY * mesh.order**2 * units


def _unresolved_effects(
    integrals: Sequence[Integral],
    meshes: Sequence[Mesh],
    bases: Sequence[Basis],
    units: Sequence[Dense],
    tensor: Dense,
) -> Iterator[tuple[int, Dense]]:
    """Axes, each with what the unresolved part of a coefficient may do in its cells."""
    for integral in integrals:
        if not any(each.any() for each in integral.unresolved.values()):
            continue
        kind: Kind = "values" if integral.trial == "values" else "slopes"
        weights = box_sums(abs(mode_products(tensor, integral.matrices(bases, kind))) ** 2, meshes)
        for axis, unresolved in integral.unresolved.items():
            if integral.trial == "faces":  # The harmonic mean counts, and not the arithmetic one.
                stiffness = box_sums(abs(integral.coefficient), meshes, np.minimum)
                stiffness = np.maximum(stiffness, np.finfo(float).eps * unresolved.max())
            else:
                stiffness = _along(_fine(meshes[axis], units[axis]), axis, len(meshes))
            yield axis, _onto(weights * unresolved**2 / stiffness, axis)


def hidden_wells(
    integrals: Sequence[Integral], meshes: Sequence[Mesh], units: Sequence[Dense], energy: float
) -> list[Dense]:
    """For each variable, the cells that are too coarse to show every level below an `energy`.

    A box matters if the potential may fall below that energy in it. Its unresolved part counts
    with the deepest level that it could bind, by Keller's inequality in the L2 norm. A side of such
    a box is too long if the potential varies along it by much more than its kinetic energy.

    In d < 4 variables, that inequality bounds the depth by a constant times |V|^(4 / (4 - d)). In a
    box where V has the root mean square v and the kinetic energy is u, that bound is
    v (v / u)^(d / (4 - d)).
    """
    count = len(meshes)
    sides = [_along(unit, axis, count) for axis, unit in enumerate(units)]
    floor = np.zeros([len(mesh.cells) for mesh in meshes])
    excesses = [floor.copy() for _ in meshes]
    for integral in (each for each in integrals if each.is_potential):
        values = integral.coefficient.real
        low, high = (box_sums(values, meshes, each) for each in (np.minimum, np.maximum))
        floor += low - _UNDERSHOOT * (high - low)
        if not integral.unresolved:
            continue
        depth = reduce(np.maximum, integral.unresolved.values())
        strength = reduce(np.maximum, (each / sides[k] for k, each in integral.unresolved.items()))
        dimension = min(len(integral.unresolved), 3)
        floor -= depth * np.clip(strength, 1, 1e50) ** (dimension / (4 - dimension))
        for axis, unresolved in integral.unresolved.items():
            starts, degree = meshes[axis].starts[:-1], meshes[axis].degree
            ranges = np.maximum.reduceat(values, starts, axis) - np.minimum.reduceat(
                values, starts, axis
            )
            variation = box_sums(ranges, meshes, np.maximum, skipped=axis)
            excesses[axis] += (
                variation / (_MAX_VARIATION * degree**2) + unresolved / _MAX_UNRESOLVED
            )
    return [
        _onto((floor < energy) & (excess > side), axis) > 0
        for axis, (excess, side) in enumerate(zip(excesses, sides, strict=True))
    ]


def _along(vector: Dense, axis: int, count: int) -> Dense:
    """A `vector` as an array of `count` axes."""
    return vector.reshape([-1 if k == axis else 1 for k in range(count)])


def _onto(array: Dense, axis: int) -> Dense:
    """The sum over all other axes."""
    return array.sum(axis=tuple(k for k in range(array.ndim) if k != axis))
