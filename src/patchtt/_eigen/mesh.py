"""Piecewise polynomials on the points of one variable: the hp elements of a quantics grid.

A *cell* is the set of points with some leading digits, and a `Mesh` tiles a variable with cells. On
a cell of n points, Gram's polynomials take the place of Legendre's. They are orthonormal in the
mean over the points, and have a Gauss rule. So sums over 1e12 points are exact at a few *nodes*,
and a cell of few points holds every function. A function is held by its values at the nodes, times
the roots of their weights. The mean of a product over the variable is then a scalar product.

The trial functions are continuous: hats between the first points of the cells, and *bubbles*, whose
first differences are Gram's polynomials. Their slopes are thus known without any cancellation.

In several variables a function is a tensor with an axis for each, and a *box* is a product of
cells. The last two functions act on such tensors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from .._linalg.extended_precision import Dense
from .._patches.terms import Ends
from .._util.threads import cached_property

#: The values of the leading digits.
Cell: TypeAlias = tuple[int, ...]


class GaussRule(NamedTuple):
    """The rule for the mean over a cell, whose points are the centres of equal parts of (-1, 1)."""

    nodes: Dense
    root_weights: Dense
    #: The orthogonal matrix of Gram's polynomials times `root_weights`, with axes (node, degree).
    polynomials: Dense


def _recurrence(points: int, count: int) -> Dense:
    """The b_k in b_{k+1} P_{k+1} = t P_k - b_k P_{k-1}, for `count` polynomials. b_0 is 0."""
    k = np.arange(count, dtype=float)
    return k * np.sqrt((1 - (k * (1 / points)) ** 2) / abs(4 * k * k - 1))


def gram_polynomials(points: int, count: int, t: Dense) -> Dense:
    """At `t`, along a new last axis, the first `count` polynomials of a cell of some `points`."""
    b, rows = _recurrence(points, count), [0 * t, 1 + 0 * t]
    for k in range(1, count):
        rows.append((t * rows[-1] - b[k - 1] * rows[-2]) / b[k])
    return np.stack(rows[1:], axis=-1)


@lru_cache(maxsize=1024)
def gauss_rule(points: int, count: int) -> GaussRule:
    """The rule of `count` nodes, by the method of Golub and Welsch."""
    b = _recurrence(points, count)[1:]
    nodes, vectors = np.linalg.eigh(np.diag(b, -1))
    return GaussRule(nodes, abs(vectors[0]), (vectors * np.sign(vectors[0])).T)


@lru_cache(maxsize=1024)
def two_scale(points: int, radix: int, count: int) -> Dense:
    """The polynomials of a cell in terms of those of its parts, with axes (part, old, new)."""
    rule = gauss_rule(points // radix, min(count, points // radix))
    t = (rule.nodes + 1 + 2 * np.arange(radix)[:, None]) / radix - 1
    values = gram_polynomials(points, min(count, points), t) * rule.root_weights[:, None]
    return values.swapaxes(1, 2) @ rule.polynomials


@lru_cache(maxsize=1024)
def _shapes(points: int, count: int) -> Dense:
    """At the nodes, the sum of each polynomial over all earlier points, over the number of points.

    The first is the rising half of a hat, and the others are the bubbles. By Gram's difference
    equation they are multiples of divided differences, which have a recurrence of their own.
    """
    t, b = gauss_rule(points, count).nodes, _recurrence(points, count)
    before = gram_polynomials(points, count, t - 2 / points)
    ramp = (t + 1 - 1 / points) / 2
    differences, shapes = [0 * t, 0 * t], [ramp]
    for k in range(1, count):
        differences.append(
            (t * differences[-1] + before[:, k - 1] - b[k - 1] * differences[-2]) / b[k]
        )
        shapes.append(-2 * ramp * (1 - ramp) * differences[-1] / (k * (k + 1)))
    return np.stack(shapes, axis=1)


class Basis(NamedTuple):
    """Some functions of one variable, as the columns of two matrices."""

    #: Their weighted values at the nodes.
    values: Dense
    #: Likewise their forward differences over the spacing. A last row has the difference from
    #: the zero before the first point, if the lower end is of that kind.
    faces: Dense

    @property
    def slopes(self) -> Dense:
        return self.faces[:-1]


@dataclass(frozen=True)
class Mesh:
    """Ascending `cells` of a variable of some `radices`, with polynomials of a `degree` on each."""

    radices: tuple[int, ...]
    spacing: float
    ends: Ends
    degree: int
    cells: tuple[Cell, ...] = ((),)

    @cached_property
    def points(self) -> list[int]:
        """The number of points in a cell that fixes 0, 1, 2, ... digits."""
        return [math.prod(self.radices[level:]) for level in range(len(self.radices) + 1)]

    @property
    def order(self) -> int:
        """The number of nodes in a large cell. It makes the matrix of a potential exact."""
        return 2 * self.degree + 1

    def rule(self, level: int) -> GaussRule:
        return gauss_rule(self.points[level], min(self.order, self.points[level]))

    def two_scale(self, level: int) -> Dense:
        return two_scale(self.points[level], self.radices[level], self.order)

    @cached_property
    def sizes(self) -> Dense:
        """The number of points in each cell, as floats."""
        return np.array([float(self.points[len(cell)]) for cell in self.cells])

    @cached_property
    def starts(self) -> Dense:
        """The number of each cell's first node, and the number of all nodes."""
        return np.cumsum([0, *np.minimum(self.sizes, self.order)]).astype(int)

    @property
    def dimension(self) -> int:
        """The number of trial functions, or one more."""
        return int(np.minimum(self.sizes, self.degree).sum())

    @cached_property
    def fractions(self) -> Dense:
        """Each cell's share of the variable."""
        return self.sizes / float(self.points[0])

    @cached_property
    def root_weights(self) -> Dense:
        pairs = zip(self.cells, self.fractions, strict=True)
        return np.concatenate([self.rule(len(cell)).root_weights * f**0.5 for cell, f in pairs])

    def nodes_of(self, number: int) -> slice:
        return slice(self.starts[number], self.starts[number + 1])

    def refined(self, marks: Dense) -> "Mesh":
        """With the marked cells split on their next digit, unless they hold every function."""
        cells: list[Cell] = []
        for cell, is_split in zip(self.cells, marks & (self.sizes > self.degree), strict=True):
            cells += [(*cell, k) for k in range(self.radices[len(cell)])] if is_split else [cell]
        return replace(self, cells=tuple(cells))

    def prolonged(self, values: Dense, finer: "Mesh") -> Dense:
        """Columns of weighted `values` at the nodes of a `finer` mesh."""
        numbers, parts = {cell: number for number, cell in enumerate(self.cells)}, []
        for cell in finer.cells:
            depth = next(k for k in range(len(cell), -1, -1) if cell[:k] in numbers)
            part = self.rule(depth).polynomials.T @ values[self.nodes_of(numbers[cell[:depth]])]
            for level in range(depth, len(cell)):
                part = self.two_scale(level)[cell[level]].T @ part / math.sqrt(self.radices[level])
            parts.append(self.rule(len(cell)).polynomials @ part)
        return np.vstack(parts)

    def modes(self, diffusivity: Dense, potential: Dense) -> Basis:
        """An orthonormal basis of the trial functions that diagonalises -d/dx a d/dx + v.

        The positive a is given on the faces, and v at the nodes. On a graded mesh the energies span
        24 orders of magnitude. So the stiffness matrix is never formed: a QR decomposition of its
        square root gives functions of unit energy, and an SVD of their values gives the modes.
        """
        free = self._free_coefficients()
        trial = self._functions(free)
        lowest = diffusivity.min() / (self.spacing * self.points[0]) ** 2
        above = potential - potential.min() + lowest
        root = np.vstack(
            [diffusivity[:, None] ** 0.5 * trial.faces, above[:, None] ** 0.5 * trial.values]
        )
        triangle = np.linalg.qr(root, mode="r")
        scaled = scipy.linalg.solve_triangular(triangle, trial.values.T, trans="T").T
        values, sizes, rotation = scipy.linalg.svd(
            scaled, full_matrices=False, lapack_driver="gesvd"
        )
        coefficients = scipy.linalg.solve_triangular(triangle, rotation.T / sizes)
        return Basis(values, self._functions(free @ coefficients).faces)

    def higher_bubbles(self) -> tuple[Basis, Dense]:
        """The normalised bubbles of up to twice the degree, and the number of each one's cell."""
        values, slopes, owners = [], [], []
        for number, cell in enumerate(self.cells):
            rule, points = self.rule(len(cell)), self.points[len(cell)]
            higher = slice(self.degree, 2 * self.degree)
            shapes = _shapes(points, len(rule.nodes))[:, higher] * rule.root_weights[:, None]
            norms = np.linalg.norm(shapes, axis=0)
            values.append(shapes / norms)
            slopes.append(rule.polynomials[:, higher] / (norms * self.spacing * points))
            owners += [number] * len(norms)
        faces = np.pad(scipy.linalg.block_diag(*slopes), ((0, 1), (0, 0)))
        return Basis(scipy.linalg.block_diag(*values), faces), np.array(owners, int)

    @cached_property
    def _firsts(self) -> Dense:
        """The number of each cell's first coefficient, and that of the value beyond the end.

        A cell's coefficients are the value at its first point, and then those of its bubbles.
        """
        return np.cumsum([0, *np.minimum(self.sizes, self.degree)]).astype(int)

    def _free_coefficients(self) -> Dense:
        """As columns, a basis of the coefficients that obey the condition at the upper end."""
        free = np.eye(self.dimension + 1, self.dimension)
        if self.ends[1] == "wrap":
            free[-1, 0] = 1
        elif self.ends[1] == "reflect":  # The last difference is zero.
            points, first = self.points[len(self.cells[-1])], self._firsts[-2]
            free[-1, first:] = -gram_polynomials(
                points, self.dimension - first, np.array(1 - 1 / points)
            )
            free[-1, first] = 1
        return free

    def _functions(self, coefficients: Dense) -> Basis:
        """The trial functions with these columns of `coefficients`."""
        values, slopes = [], []
        for cell, first, following in zip(self.cells, self._firsts, self._firsts[1:], strict=False):
            rule, points = self.rule(len(cell)), self.points[len(cell)]
            rise = coefficients[following] - coefficients[first]
            rises = np.vstack([rise, coefficients[first + 1 : following]])
            shapes = _shapes(points, len(rule.nodes))[:, : len(rises)]
            values.append(coefficients[first] + shapes @ rises)
            scale = 1 / (self.spacing * math.sqrt(points) * math.sqrt(self.points[0]))
            slopes.append(scale * rule.polynomials[:, : len(rises)] @ rises)
        entry = (self.ends[0] == "zero") / (self.spacing * math.sqrt(self.points[0]))
        faces = np.vstack([*slopes, entry * coefficients[0]])
        return Basis(np.vstack(values) * self.root_weights[:, None], faces)


def mode_products(tensor: Dense, matrices: Sequence[Dense | None]) -> Dense:
    """The `tensor` times a matrix along each axis. None stands for the identity."""
    for axis, matrix in enumerate(matrices):
        if matrix is None:
            continue
        before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
        if after:
            tensor = matrix @ tensor.reshape(math.prod(before), -1, math.prod(after))
        else:
            tensor = tensor.reshape(math.prod(before), -1) @ matrix.T
        tensor = tensor.reshape(*before, len(matrix), *after)
    return tensor


def box_sums(
    array: Dense, meshes: Sequence[Mesh], function: np.ufunc = np.add, skipped: int = -1
) -> Dense:
    """The reduction of an `array` at the nodes over each box.

    The axis `skipped`, and those of length 1, stay as they are.
    """
    for axis, mesh in reversed(list(enumerate(meshes))):
        if array.shape[axis] > 1 and axis != skipped:
            array = function.reduceat(array, mesh.starts[:-1], axis)
    return array
