"""A differential operator on a product of meshes, from its terms.

Summation by parts makes each term an `Integral`: the mean over the grid of a coefficient, times the
values or differences of a test function, times those of a trial function. With the coefficient's
projection, the Gauss rules of the cells give it exactly. The Ritz values are therefore upper bounds
on the eigenvalues of the finite-difference matrix itself, on any number of bits.

A function is a tensor of coefficients, with an axis for the `Basis` of each variable.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from .._budget.target import Target
from .._grid.digit_grid import with_ascending_digits
from .._linalg.extended_precision import Dense
from .._ops.calculus.operators import face_means
from .._ops.exact import patches_within, select, times
from .._ops.linear import add
from .._ops.scalars import norm
from .._patches.layout import relayout_patches
from .._patches.patched_tt import PatchedTT, with_patches
from .._patches.terms import FIRST_DIFFERENCES, SECOND, Ends, Terms, with_coefficients
from .._refine.loop import NO_LIMITS
from .._util.routes import RouteDeclined
from .levels import require_hermitian
from .mesh import Basis, Mesh, mode_products
from .moments import project

_VARIATION_RTOL = 0.1  # Only the size of a coefficient's variation is needed.
_VARIATION_MARGIN = 4  # The errors of two slices can add up, and each is only estimated.

#: A member of a `Basis`.
Kind: TypeAlias = Literal["values", "slopes", "faces"]


class Integral(NamedTuple):
    """One term of the bilinear form. In all variables but that of the `axis`, it takes values."""

    #: At the nodes, or at the faces. An axis along which it is constant has length 1.
    coefficient: Dense
    #: As for a `Projection`, by axis.
    unresolved: dict[int, Dense]
    axis: int = -1
    test: Kind = "values"
    trial: Kind = "values"

    @property
    def is_potential(self) -> bool:
        return self.axis < 0

    def matrices(self, bases: Sequence[Basis], kind: Kind) -> list[Dense]:
        """For each variable, the matrix that samples its basis. `kind` is `test` or `trial`."""
        return [getattr(b, kind) if axis == self.axis else b.values for axis, b in enumerate(bases)]


class WeakForm:
    """The `terms` of an operator, whose variables have the given `ends`, ready for any meshes.

    `known_error` is the relative error of their coefficients.
    """

    def __init__(
        self, terms: Terms[PatchedTT], ends: Mapping[str, Ends], known_error: float
    ) -> None:
        self._names, self._known_error = list(ends), known_error
        self._terms = with_coefficients(terms, _with_ascending_digits)
        #: For each term, the function that its integrals project.
        self._functions: list[PatchedTT | None] = []
        for _, difference, function in self._terms:
            if difference and difference.scheme in FIRST_DIFFERENCES:
                if "reflect" in ends[difference.name]:
                    raise RouteDeclined("a first difference has a reflecting end")
                function = function and _without(difference.name, function, known_error)
            elif difference and function:
                if difference.scheme == SECOND:
                    raise RouteDeclined("a coefficient stands in front of a second difference")
                function = face_means(function, difference)
            self._functions.append(function)

    def integrals(self, meshes: Sequence[Mesh]) -> list[Integral]:
        """Its integrals on some `meshes`. It raises unless their sum is Hermitian.

        Potentials are summed where that makes none larger.
        """
        integrals: list[Integral] = []
        for term, function in zip(self._terms, self._functions, strict=True):
            factor, difference, coefficient = term
            factor = factor if factor.imag else factor.real
            plain = self._projected(function, meshes)
            if difference is None:
                integrals.append(_scaled(plain, factor))
                continue
            axis = self._names.index(difference.name)
            plain = plain._replace(axis=axis)
            if difference.scheme in FIRST_DIFFERENCES:
                lower, _, upper = FIRST_DIFFERENCES[difference.scheme]
                integrals.append(_scaled(plain, upper * factor)._replace(trial="slopes"))
                integrals.append(_scaled(plain, lower * factor)._replace(test="slopes"))
                continue
            if coefficient:
                first = dict.fromkeys(coefficient.grid.digits_of(difference.name), 0)
                layer = with_patches(coefficient, patches_within(coefficient, first))
                plain = self._with_entry(plain, layer, meshes)
            integrals.append(_scaled(plain, -factor)._replace(test="faces", trial="faces"))
        _require_hermitian(integrals, self._known_error)
        return _with_summed_potentials([_real_if_symmetric(each) for each in integrals])

    def _with_entry(self, flux: Integral, layer: PatchedTT, meshes: Sequence[Mesh]) -> Integral:
        """With the coefficient on the face before the first point, which is that of the `layer`."""
        mesh = meshes[flux.axis]
        point = Mesh(
            mesh.radices, mesh.spacing, mesh.ends, mesh.degree, ((0,) * len(mesh.radices),)
        )
        entry = self._projected(layer, [*meshes[: flux.axis], point, *meshes[flux.axis + 1 :]])
        return flux._replace(
            coefficient=np.concatenate([flux.coefficient, entry.coefficient], flux.axis)
        )

    def _projected(self, function: PatchedTT | None, meshes: Sequence[Mesh]) -> Integral:
        if function is None:
            return Integral(np.ones([1] * len(meshes)), {})
        names = [name for name in self._names if name in function.grid.names]
        others = tuple(axis for axis, name in enumerate(self._names) if name not in names)
        values, unresolved = project(function, dict(zip(self._names, meshes, strict=True)), names)
        by_axis = {
            self._names.index(n): np.expand_dims(each, others) for n, each in unresolved.items()
        }
        return Integral(np.expand_dims(values, others), by_axis)


def _with_ascending_digits(function: PatchedTT) -> PatchedTT:
    grid = with_ascending_digits(function.grid)
    patches = relayout_patches(function.grid, function.readable, grid, pointwise=True)
    return with_patches(function, patches, grid=grid)


def _without(name: str, function: PatchedTT, known_error: float) -> PatchedTT:
    """A `function` of the other variables alone. It declines if the function depends on `name`.

    Only then does it commute with a difference in `name`, as a magnetic field's potential must.
    """
    if name not in function.grid.names:
        return function
    if len(function.grid.names) > 1:
        layer = select(function, {name: 0})
        change = add([function, times(layer, -1)], Target(_VARIATION_RTOL, None, NO_LIMITS))
        if norm(change) <= _VARIATION_MARGIN * known_error * norm(function):
            return cast(PatchedTT, layer)
    raise RouteDeclined("a coefficient varies along the difference that it multiplies")


def _scaled(integral: Integral, factor: complex) -> Integral:
    unresolved = {axis: abs(factor) * each for axis, each in integral.unresolved.items()}
    return integral._replace(coefficient=factor * integral.coefficient, unresolved=unresolved)


def _require_hermitian(integrals: Sequence[Integral], known_error: float) -> None:
    """The adjoint of an integral has the conjugate coefficient, and its two kinds exchanged."""
    for axis, test, trial in dict.fromkeys((i.axis, i.test, i.trial) for i in integrals):
        direct, adjoint = (
            [i.coefficient for i in integrals if (i.axis, i.test, i.trial) == (axis, *kinds)]
            for kinds in ((test, trial), (trial, test))
        )
        if test == trial:  # A large real term must not excuse a small imaginary one.
            direct = adjoint = [each for each in direct if np.iscomplexobj(each)]
        if direct:
            asymmetry = np.abs(sum(direct) - np.conj(sum(adjoint))).max()
            size = max(abs(each).max() for each in (*direct, *adjoint))
            require_hermitian(asymmetry, size, known_error)


def _real_if_symmetric(integral: Integral) -> Integral:
    if integral.test != integral.trial:
        return integral
    return integral._replace(coefficient=np.ascontiguousarray(integral.coefficient.real))


def _with_summed_potentials(integrals: Sequence[Integral]) -> list[Integral]:
    result: list[Integral] = []
    for new in sorted(integrals, key=lambda integral: -integral.coefficient.size):
        for number, old in enumerate(result):
            fits = np.less_equal(new.coefficient.shape, old.coefficient.shape).all()
            if old.is_potential and new.is_potential and fits:
                unresolved = old.unresolved | {
                    axis: each + old.unresolved.get(axis, 0)
                    for axis, each in new.unresolved.items()
                }
                result[number] = Integral(old.coefficient + new.coefficient, unresolved)
                break
        else:
            result.append(new)
    return result


class GalerkinMatrix:
    """The matrix of some `integrals` between two products of bases. `trials` is orthonormal."""

    def __init__(
        self, integrals: Sequence[Integral], tests: Sequence[Basis], trials: Sequence[Basis]
    ) -> None:
        # Each step goes to the nodes along the axes where its coefficient varies, and comes back.
        self._steps = []
        for integral in integrals:
            there: list[Dense | None] = []
            back: list[Dense | None] = []
            pairs = (
                integral.matrices(tests, integral.test),
                integral.matrices(trials, integral.trial),
            )
            for axis, (test, trial) in enumerate(zip(*pairs, strict=True)):
                if integral.coefficient.shape[axis] > 1:
                    there.append(trial)
                    back.append(test.T)
                else:
                    is_identity = axis != integral.axis and test is trial
                    there.append(None if is_identity else test.T @ trial)
                    back.append(None)
            self._steps.append((there, integral.coefficient, back))

    def times(self, tensor: Dense) -> Dense:
        first, *others = (
            mode_products(coefficient * mode_products(tensor, there), back)
            for there, coefficient, back in self._steps
        )
        return sum(others, first)


def diagonal(integrals: Sequence[Integral], bases: Sequence[Basis]) -> Dense:
    """The energy of each product of the functions of some `bases`."""
    total = np.zeros([basis.values.shape[1] for basis in bases])
    for integral in integrals:
        pairs = integral.matrices(bases, integral.test), integral.matrices(bases, integral.trial)
        densities = [
            (test * trial).T if length > 1 else (test * trial).sum(axis=0)[:, None]
            for test, trial, length in zip(*pairs, integral.coefficient.shape, strict=True)
        ]
        total += mode_products(integral.coefficient.real, densities)
    return total


def mean_field(
    integrals: Sequence[Integral], densities: Sequence[Dense], axis: int
) -> tuple[Dense, Dense]:
    """The diffusivity and the potential along an `axis`, averaged over the other `densities`."""
    diffusivity, potential = np.zeros(len(densities[axis]) + 1), np.zeros(len(densities[axis]))
    for integral in integrals:
        if integral.is_potential or (integral.axis == axis and integral.test == "faces"):
            shape = integral.coefficient.shape
            weights = [
                d[None] if k != axis and shape[k] > 1 else None for k, d in enumerate(densities)
            ]
            total = potential if integral.is_potential else diffusivity
            total += mode_products(integral.coefficient.real, weights).ravel()
    return diffusivity, potential
