"""The Rayleigh-Ritz method on adaptively refined hp elements, for operators that know their terms.

It starts with one cell in each variable. A round projects the operator on the meshes, finds the
block of lowest levels by LOBPCG from those of the round before, estimates the errors, and splits
the cells that have too much of them. The cost follows the features of the eigenfunctions, and
hardly depends on the number of bits or on the layout.

Each variable's basis consists of the modes of its mean-field operator. The matrix is then nearly
diagonal, and its diagonal is the preconditioner. In one variable, that is a direct solve. In
several, a level in a narrow well may have no overlap with the lowest products of modes. So once the
meshes resolve the wells, a second block starts from inside them.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import EPS, Dense
from .._patches.patched_tt import PatchedTT
from .._patches.terms import FLUX, SECOND, Terms, scaled_terms
from .._solve.constant_part import constant_part
from .._util.routes import RouteDeclined
from .galerkin import GalerkinMatrix, WeakForm, diagonal, mean_field
from .indicators import hidden_wells, value_errors
from .levels import GUARDS, Levels, Wanted
from .lobpcg import MAX_BLOCK_ENTRIES, RitzBlock, lobpcg
from .mesh import Basis, Mesh, mode_products
from .trains import to_train

_log = logging.getLogger("patchtt")

# The degree of the polynomials in one, two, three, and more variables. A box costs its power.
_DEGREES = (8, 8, 6, 4)
_MAX_LINE = 1600  # The most trial functions in one variable, whose modes take an SVD.
_MAX_NODES = 2**25  # Of all meshes together. A few arrays of this size are held at once.
_ROOM = 3  # A basis has at least this many functions for each level of the block.
#: Sweeps take over from the elements only if no variable has more points than this.
MAX_SWEPT_LENGTH = 2**12

_MARGIN = 3  # The safety factor of the estimates. At a kink, the bubbles see half of the error.
_MARKED_SHARE = 0.03  # Cells with less of the worst one's error wait, as that may be their cause.
_ITERATION_SHARE = 0.01  # The share of a value's error that LOBPCG may leave.
_MAX_ITERATIONS = 400  # In one round. High curved walls take a few hundred.
_SEED_ITERATIONS = 10  # They take a rough vector in a well down to the levels there.
_SEED_FILLING = 1e-3  # This much of other vectors keeps the seeds of few cells independent.
_CLEARANCE = 0.01  # Of the kinetic energy. A level that the mesh merely shows is closer than that.
_ROUNDING = 20 * EPS  # The rounding error of a value, relative to the size of its terms.
_VECTOR_SHARE = 0.1  # The share of a vector's error for the train, in three variables or more.

_ROUND_FORMAT = "elements: %s cells, %d levels, %d iterations, %.2g times the goal"
_TOO_LARGE = (
    "the potential or the wanted eigenfunctions have too many features for a mesh. Loosen rtol, "
    "ask for fewer or lower levels, or use a smaller domain"
)
_AT_ROUNDING = "rounding errors hide the levels. Loosen rtol, or lower the potential's extremes"
_STALLED = "the iteration has stalled. Loosen rtol, or lower the potential's highest walls"


class _Round(NamedTuple):
    """A block of levels on some meshes."""

    meshes: Sequence[Mesh]
    bases: Sequence[Basis]
    block: RitzBlock
    #: The estimated errors of the values and of the vectors.
    errors: Dense
    vector_errors: Dense

    @property
    def tensors(self) -> Dense:
        return self.block.vectors.reshape(-1, *(basis.values.shape[1] for basis in self.bases))


def by_elements(
    grid: DigitGrid,
    terms: Terms[PatchedTT],
    wanted: Wanted,
    known_error: float,
    report: Callable[[float], None],
    max_nodes: float = math.inf,
) -> Levels:
    """The `wanted` levels of an operator with these `terms`, whose relative error is known.

    It declines unless each variable has a second difference, all of one sign, and once the meshes
    have `max_nodes`. `report` is called after each round with the error in units of the goal.
    """
    stencils = constant_part(grid, terms).stencils
    diffusing = [t for t in terms if t.difference and t.difference.scheme in (SECOND, FLUX)]
    signs = {np.sign(term.factor.real) for term in diffusing}
    if {term.difference and term.difference.name for term in diffusing} != set(grid.names):
        raise RouteDeclined("a variable has no second difference")
    if signs == {1} and wanted.sigma is not None:
        terms = scaled_terms(terms, -1)
        return by_elements(grid, terms, wanted.negated(), known_error, report, max_nodes).negated()
    if signs == {1} and max(grid.shape) > MAX_SWEPT_LENGTH:
        raise ValueError(
            "the lowest levels of this operator change sign from point to point, since a Laplacian "
            "is negative. For its smooth modes, pass -A, or a sigma near them."
        )
    if signs != {-1}:
        raise RouteDeclined("the lowest levels oscillate from point to point")

    degree = _DEGREES[min(len(grid.names), len(_DEGREES)) - 1]
    meshes = [Mesh(s.radices, abs(s.step), s.ends, degree) for s in stencils.values()]
    form = WeakForm(terms, {name: stencil.ends for name, stencil in stencils.items()}, known_error)
    last, cause = _refine(form, meshes, wanted, report, max_nodes)

    values, chosen = last.block.values, wanted.among(last.block.values)
    # A more accurate train costs little in one or two variables, and has smaller jumps.
    allowed = (0.0, wanted.rtol, _VECTOR_SHARE * wanted.rtol**0.5)[min(len(meshes), 3) - 1]
    trains = [
        to_train(grid, last.meshes, last.bases, each, allowed) for each in last.tensors[chosen]
    ]
    errors = np.hypot(last.vector_errors[chosen], [error for _, error in trains])
    failure = wanted.verdict(values, last.errors[chosen], errors, cause)
    if not failure and cause == _TOO_LARGE:
        failure = f"{cause}. Levels may be missing."
    return Levels(
        values[chosen], [cores for cores, _ in trains], errors, wanted.gaps(values), failure
    )


def _refine(
    form: WeakForm,
    meshes: Sequence[Mesh],
    wanted: Wanted,
    report: Callable[[float], None],
    max_nodes: float,
) -> tuple[_Round, str]:
    """The last round, and what has ended the refinement.

    The caller shows that cause only if the errors are too large. Once no cell is worth splitting,
    only rounding can have made them so.
    """
    rng = np.random.default_rng(0)
    size, are_wells_searched = wanted.k + GUARDS, False
    last: _Round | None = None
    while True:
        meshes = _with_room(meshes, size)
        if math.prod(int(mesh.starts[-1]) for mesh in meshes) > max_nodes:
            raise RouteDeclined("all points of the grid are cheaper than such a mesh")
        if not _fits(meshes, size):
            if last is None:
                raise RouteDeclined("the first mesh is too large")
            return last, _TOO_LARGE
        problem = _Discretisation(form, meshes, wanted, size, last)
        block = problem.iterate([*problem.carried, *problem.lowest_products(rng)])
        wells = hidden_wells(problem.integrals, meshes, problem.units, block.values[-1])
        if any(each.any() for each in wells):
            are_wells_searched = False
        elif not are_wells_searched and len(meshes) > 1:  # In one variable the modes show all.
            are_wells_searched = True
            found = problem.iterate(problem.seeds(block.values[-1], rng), _SEED_ITERATIONS)
            block = problem.iterate([*block.vectors, *found.vectors])

        values, tensors = block.values, block.vectors.reshape(size, *problem.energies.shape)
        highest, kinetic = wanted.among(values).stop - 1, problem.kinetic_energies(tensors)
        rounding = _ROUNDING * (kinetic + abs(values - kinetic))
        windows = np.maximum(wanted.windows(values), rounding)
        goals = np.maximum(wanted.goals(values), rounding)
        by_cell, vector_errors = value_errors(
            problem.integrals,
            meshes,
            problem.bases,
            problem.units,
            tensors,
            values,
            windows[highest],
        )
        errors = _MARGIN * sum(each.sum(axis=1) for each in by_cell)
        unsolved = _MARGIN * block.errors
        outside = np.sqrt(unsolved / np.maximum(windows, windows[highest]))
        vector_errors = np.hypot(_MARGIN * vector_errors, outside)
        last = _Round(meshes, problem.bases, block, errors + unsolved + rounding, vector_errors)
        miss, cells = float(((errors + unsolved) / goals).max()), [len(m.cells) for m in meshes]
        _log.debug(_ROUND_FORMAT, cells, size, block.iterations, miss)
        report(miss)

        marks = _marks([_MARGIN * each / goals[:, None] for each in by_cell], 2 * errors > goals)
        finer = [mesh.refined(m | w) for mesh, m, w in zip(meshes, marks, wells, strict=True)]
        larger = wanted.block_size(values, _CLEARANCE * kinetic[highest])
        if larger > size:
            are_wells_searched = False
        elif finer == meshes:
            if block.iterations == _MAX_ITERATIONS:
                return last, _STALLED
            if miss <= 1 or (problem.slack <= goals).all():
                return last, _AT_ROUNDING
            last = last._replace(errors=np.minimum(last.errors, goals))  # Iterate to the end.
        meshes, size = finer, larger


class _Discretisation:
    """The eigenproblem of one round, for a block of some `size`, after the `last` round."""

    def __init__(
        self, form: WeakForm, meshes: Sequence[Mesh], wanted: Wanted, size: int, last: _Round | None
    ) -> None:
        self._meshes, self._wanted, self._size = meshes, wanted, size
        self.integrals = form.integrals(meshes)
        densities, old_bases = _carried_over(last, meshes)
        fields = [mean_field(self.integrals, densities, axis) for axis in range(len(meshes))]
        self._diffusivities = [abs(diffusivity) for diffusivity, _ in fields]
        self.bases = [mesh.modes(abs(a), v) for mesh, (a, v) in zip(meshes, fields, strict=True)]
        #: For each variable, the kinetic energy of each cell.
        self.units = list(map(_kinetic_units, meshes, self._diffusivities))
        #: The diagonal of the matrix.
        self.energies = diagonal(self.integrals, self.bases)
        self._matrix = GalerkinMatrix(self.integrals, self.bases, self.bases)
        #: The last round's vectors and errors. It is idle to iterate far below those errors.
        self.carried: list[Dense] = []
        self.slack, self._understatement = np.zeros(size), np.ones(size)
        if last:
            changes = [new.values.T @ old for new, old in zip(self.bases, old_bases, strict=True)]
            self.carried = [mode_products(tensor, changes) for tensor in last.tensors]
            self.slack[: len(last.errors)] = last.errors
            self._understatement[: len(last.errors)] = last.block.understatement

    def lowest_products(self, rng: np.random.Generator) -> Dense:
        """The products of modes with the lowest energies, mixed so that no symmetry is left."""
        size = self._size
        order = np.argsort(self.energies, axis=None)[: _ROOM * size]
        vectors = np.zeros((size, self.energies.size))
        vectors[:, order] = rng.normal(size=(size, len(order))) / (_ROOM * size)
        vectors[np.arange(size), order[:size]] = 1
        return vectors

    def seeds(self, energy: float, rng: np.random.Generator) -> list[Dense]:
        """Vectors that follow the potential's depth below an `energy`, times random factors."""
        potential = sum(each.coefficient for each in self.integrals if each.is_potential)
        depth = np.maximum(max(energy, np.min(potential) + abs(energy)) - potential, 0)
        depth = np.broadcast_to(depth, [mesh.starts[-1] for mesh in self._meshes])

        def random_tests(mesh: Mesh, basis: Basis) -> Dense:
            factors = np.repeat(rng.normal(size=len(mesh.cells)), np.diff(mesh.starts))
            return basis.values.T * (mesh.root_weights * factors)

        seeds = []
        for product in self.lowest_products(rng):
            seed = mode_products(depth, list(map(random_tests, self._meshes, self.bases))).ravel()
            seeds.append(seed / (np.linalg.norm(seed) or 1.0) + _SEED_FILLING * product)
        return seeds

    def iterate(self, start: Sequence[Dense], iterations: int = _MAX_ITERATIONS) -> RitzBlock:
        """LOBPCG from the span of `start`, with the diagonal as preconditioner."""
        wanted, shape = self._wanted, self.energies.shape

        def multiply(rows: Dense) -> Dense:
            return np.array([self._matrix.times(row.reshape(shape)).ravel() for row in rows])

        def precondition(residuals: Dense, values: Dense) -> Dense:
            least = np.maximum(wanted.windows(values), wanted.top_window(values))[:, None]
            return residuals / np.maximum(self.energies.ravel() - values[:, None], least)

        def goals(values: Dense) -> Dense:
            idle = _ITERATION_SHARE * self.slack
            return _ITERATION_SHARE * np.maximum(wanted.goals(values), idle)

        rows = np.array([tensor.ravel() for tensor in start])
        block = lobpcg(
            multiply, precondition, rows, self._size, goals, iterations, self._understatement
        )
        self._understatement = block.understatement
        return block

    def kinetic_energies(self, tensors: Dense) -> Dense:
        """That of each of the `tensors`, with the mean-field diffusivities."""
        total = np.zeros(len(tensors))
        for axis, basis in enumerate(self.bases):
            weights = np.moveaxis(abs(tensors) ** 2, axis + 1, 1)
            weights = weights.reshape(*weights.shape[:2], -1).sum(axis=2)
            total += weights @ (self._diffusivities[axis] @ basis.faces**2)
        return total


def _with_room(meshes: Sequence[Mesh], size: int) -> list[Mesh]:
    """The `meshes`, with their largest cells split until a block of this `size` fits."""
    meshes = list(meshes)
    while math.prod(mesh.dimension for mesh in meshes) < _ROOM * size:
        finer = [mesh.refined(mesh.sizes == mesh.sizes.max()) for mesh in meshes]
        if finer == meshes:
            raise RouteDeclined("the grid has too few points")
        meshes = finer
    return meshes


def _fits(meshes: Sequence[Mesh], size: int) -> bool:
    dimensions = [mesh.dimension for mesh in meshes]
    return (
        max(dimensions) <= _MAX_LINE
        and math.prod(int(mesh.starts[-1]) for mesh in meshes) <= _MAX_NODES
        and math.prod(dimensions) * size <= MAX_BLOCK_ENTRIES
    )


def _carried_over(last: _Round | None, meshes: Sequence[Mesh]) -> tuple[list[Dense], list[Dense]]:
    """On finer `meshes`, each variable's density in the `last` block, and its basis."""
    if last is None:
        return [mesh.root_weights**2 for mesh in meshes], []
    densities, carried = [], []
    for axis, (old, basis, mesh) in enumerate(zip(last.meshes, last.bases, meshes, strict=True)):
        carried.append(old.prolonged(basis.values, mesh))
        rows = np.moveaxis(last.tensors, axis + 1, 0).reshape(basis.values.shape[1], -1)
        density = abs((carried[-1] @ (rows @ rows.conj().T).real * carried[-1]).sum(axis=1))
        densities.append(density / density.sum())
    return densities, carried


def _kinetic_units(mesh: Mesh, diffusivity: Dense) -> Dense:
    """The mean diffusivity of each cell, over its squared width."""
    means = (
        np.add.reduceat(diffusivity[:-1] * mesh.root_weights**2, mesh.starts[:-1]) / mesh.fractions
    )
    return abs(means) / (mesh.spacing * mesh.sizes) ** 2


def _marks(misses: Sequence[Dense], is_open: Dense) -> list[Dense]:
    """The cells to split, from their errors in units of the goals, for the levels still open."""
    count = sum(each.shape[1] for each in misses)
    worst = np.max([each.max(axis=1) for each in misses], axis=0)
    thresholds = np.maximum(_MARKED_SHARE * worst, 1 / (2 * count))[:, None]
    return [(each > thresholds)[is_open].any(axis=0) for each in misses]
