"""One bond: the moments of the cardinal functions on its two sides, and its truncation.

The truncation is an interpolative decomposition A = W A[I] + S of the bond's values. A prrLU picks
the rows I, and stops once the residual S is small in three norms that are estimated from the
volumes of the pivots. A least-squares refit of W then spreads the residual over all columns, and
the Gram matrices of the cardinal functions measure what is left. The package's docstring defines
these terms.

Each step is written once, on matrices of floats. It runs as a kernel on a block that fits the
cache. On a larger one it runs in the interpreter, where threads share its matrix products. The
file has `CardinalWeights` and `Block`, which make that choice, then the steps, then their loops.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import checked_finite
from .._linalg.dense import IN_CACHE_ENTRIES
from .._linalg.floats import (
    ADJOINT,
    PLAIN,
    TRANSPOSED,
    Floats,
    Numbers,
    as_floats,
    as_numbers,
    blockwise_product,
    copy_scaled,
    product,
)
from .._linalg.norms import (
    LARGEST,
    MEAN,
    RMS,
    STEPWISE_RMS,
    NormArray,
    excess,
    fill_moduli,
    max_moduli_of_floats,
    weighted_norms_of_floats,
)
from .._linalg.prrlu import (
    Elimination,
    NormBounds,
    Side,
    eliminate,
    least_squares,
    normalized_rows,
    power_of_two_scale,
    schur_complement,
    weights_of_floats,
)
from .._util.jit import as_variable, exact_kernel, interpreted, kernel, subroutine

_NEGLIGIBLE = 1 / 30  # A residual below this share of its allowance is not refitted or measured.
_MIN_REFIT_RANK = 8  # A smaller bond gains too little from a refit.
_PEAK_TO_RMS = 10  # The largest entry of a residual is about this factor above its rms.
_MAX_GAIN = 5.0  # An estimate from volumes is not corrected upwards by more than this factor,
_MIN_GAIN = (0.15, 0.2, 0.03)  # nor expected to fall by more than these.
_MAX_CUTS = 3  # A bond is cut at most this often, each time with the gain that the last has shown.

_Step = TypeVar("_Step", bound=Callable[..., Any])


class CardinalWeights(NamedTuple):
    """The moments of the cardinal functions on one side of a bond, over the points of that side."""

    #: Two rows: an estimate of the mean modulus of each function, and its mean square.
    volumes: Floats
    #: The mean of conj(u_i) u_k, as floats. It is empty if each function is 1 at a single point and
    #: otherwise 0.
    gram: Floats
    parts: int

    @classmethod
    def of_points(cls, count: int) -> "CardinalWeights":
        """Those of a side on which each of its `count` points is a pivot."""
        return cls(np.broadcast_to(1 / count, (2, count)), np.empty((0, 0)), 1)

    @property
    def means(self) -> Floats:
        return self.volumes[0]

    def with_parts(self, parts: int) -> "CardinalWeights":
        """The same for a block with this many `parts`. A real one sees the real part of `gram`."""
        volumes, gram = np.require(self.volumes, requirements=["C", "W"]), self.gram
        if parts != self.parts and isinstance(gram, np.ndarray):
            gram = as_floats(as_numbers(gram, self.parts).real, parts)[0]
        return CardinalWeights(volumes, gram, parts)

    def after(self, weights: NDArray[Any]) -> "CardinalWeights":
        """Those of the next bond, for a core of `weights` with axes ((index, pivot), new pivot)."""
        floats, parts = as_floats(weights, self.parts)
        step = next_cardinal if weights.size <= IN_CACHE_ENTRIES else interpreted(next_cardinal)
        return step(self if parts == self.parts else self.with_parts(parts), floats)


#: At an end of the chain there is one empty pivot, whose cardinal function is 1.
CHAIN_END = CardinalWeights(np.ones((2, 1)), np.ones((1, 1)), 1)


class Bond(NamedTuple):
    """A `Block` as the steps take it."""

    values: Floats
    parts: int
    rows: Side
    columns: Side
    #: The Gram matrices of the `CardinalWeights`. Only the right one may be empty.
    left_gram: Floats
    right_gram: Floats
    #: The `weighted_norms_of_floats` of the values, and of their rounding errors.
    rough_sizes: Floats
    noise_sizes: Floats


class Cut(NamedTuple):
    """A truncated bond: ``values = weights @ values[rows] + residual``, with matrices of floats."""

    rows: Numbers
    weights: Floats
    residual: Floats
    #: The norms of the function that interpolates the residual.
    error: NormArray
    #: The ratio of `error` to the estimate at which the elimination stopped.
    gain: NormArray
    #: False if the cap on the rank was reached first. The other fields then mean nothing.
    converged: bool


class Block:
    """The values at a bond, with axes ((index, left pivot), right pivot).

    `noise` is the rounding error of each value. `left` and `right` belong to the pivots.
    """

    def __init__(
        self,
        values: NDArray[Any],
        noise: NDArray[Any],
        left: CardinalWeights,
        right: CardinalWeights,
    ) -> None:
        self.values, self.noise, self.left, self.right = values, noise, left, right
        floats, self.parts = as_floats(values, left.parts)
        left, right = left.with_parts(self.parts), right.with_parts(self.parts)
        self._is_compiled = values.size <= IN_CACHE_ENTRIES and type(right.gram) is np.ndarray
        self.bond = self._step(bond_of)(floats, as_floats(noise)[0], left, right)
        checked_finite(self.bond.noise_sizes.item(LARGEST), values)

    def _step(self, step: _Step) -> _Step:
        return step if self._is_compiled else interpreted(step)

    def with_columns(self, values: NDArray[Any], noise: NDArray[Any]) -> "Block":
        """The block with more columns. They have no volume, so only their largest error counts."""
        (volumes, gram, parts), count = self.right, values.shape[1]
        volumes = np.pad(volumes, ((0, 0), (0, count)))
        right = CardinalWeights(volumes, np.pad(gram, ((0, count), (0, parts * count))), parts)
        values, noise = np.hstack([self.values, values]), np.hstack([self.noise, noise])
        return Block(values, noise, self.left, right)

    def sizes(self) -> NormArray:
        """The norms of the function that interpolates the values, with an exact rms."""
        largest, mean, *_ = self.bond.rough_sizes.tolist()
        rms = interpolant_rms(self.bond, self.bond.values, largest)
        return np.array([largest, min(mean, rms), rms])

    def cut(self, allowed: NormArray, gain: NormArray, most: NormArray, cap: float) -> Cut | None:
        """The result of `cut_bond`, or None if that takes more than `cap` rows."""
        cut = self._step(cut_bond)(self.bond, allowed, gain, most, float(cap))
        return cut if cut.converged else None


@exact_kernel
def next_cardinal(cardinal: CardinalWeights, weights: Floats) -> CardinalWeights:
    """The moments after a core of `weights` W, which has axes ((index, pivot), new pivot).

    The new cardinal functions are u'_j(x, s) = sum_k u_k(x) W[s, k, j]. Their Gram matrix is
    therefore the mean over the index s of W[s]^H G W[s].
    """
    volumes, old_gram, parts = cardinal
    gram = product(weights, ADJOINT, blockwise_product(old_gram, weights, parts), PLAIN, parts)
    copy_scaled(gram, len(old_gram) / len(weights), gram)
    return CardinalWeights(_next_volumes(weights, parts, volumes, gram), gram, parts)


@exact_kernel
def bond_of(values: Floats, noise: Floats, left: CardinalWeights, right: CardinalWeights) -> Bond:
    """The floors, the volumes and the rough norms of a block of `values` with this `noise`."""
    parts, real = left.parts, as_variable(1)
    row_floors, column_floors, _ = max_moduli_of_floats(noise, real)
    down, along = divided(left.volumes, len(values) // len(left.gram)), right.volumes
    sizes = weighted_norms_of_floats(values, parts, down, along)
    noise_sizes = weighted_norms_of_floats(noise, real, down, along)
    rows, columns = Side(row_floors, down), Side(column_floors, along)
    return Bond(values, parts, rows, columns, left.gram, right.gram, sizes, noise_sizes)


@exact_kernel
def cut_bond(bond: Bond, allowed: NormArray, gain: NormArray, most: NormArray, cap: float) -> Cut:
    """Truncate to an error of about `allowed`, given a guess at the `gain` of the result.

    If the error passes `most`, the bond is cut again with the gain that it has shown.
    """
    parts, cuts = bond.parts, 0
    down, along = bond.rows.volumes, bond.columns.volumes
    while True:
        aim = _ratios(allowed, gain)
        bounds = NormBounds(aim, bond.rows, bond.columns, bond.rough_sizes[LARGEST])
        basis = eliminate(bond.values, parts, bounds, cap)
        if not basis.converged:
            return Cut(basis.rows, basis.lower, basis.matrix, allowed, gain, basis.converged)
        residual = schur_complement(basis)
        estimate = weighted_norms_of_floats(residual, parts, down, along)
        error, shown = estimate[:STEPWISE_RMS], gain
        if excess(estimate, allowed) > _NEGLIGIBLE:
            residual, error = _refitted(bond, basis, residual, estimate, allowed)
            shown = _gain(error, estimate)
        cuts += 1
        if cuts == _MAX_CUTS or excess(error, most) <= 1:
            weights = weights_of_floats(basis.lower, parts, basis.rows)
            return Cut(basis.rows, weights, residual, error, shown, basis.converged)
        gain = _raised(gain, shown)


@subroutine
def _refitted(
    bond: Bond, basis: Elimination, residual: Floats, estimate: Floats, allowed: NormArray
) -> tuple[Floats, Floats]:
    """Refit the lower factor in place if that helps, and return the residual and its norms.

    Each column is weighted by its volume, for the rms, and as a point, for the largest error. The
    fit minimises (rms / allowed rms)^2 + (largest / allowed largest)^2, in which the largest error
    is taken to be `_PEAK_TO_RMS` times the root mean square of a row's entries.
    """
    if len(basis.rows) < _MIN_REFIT_RANK or not (
        allowed[LARGEST] and allowed[MEAN] and allowed[RMS]
    ):
        return residual, _measured(bond, residual, estimate)
    parts, width = bond.parts, residual.shape[1]
    upper, sizes = normalized_rows(basis.matrix, parts, basis.rows, width)
    as_point = min(_PEAK_TO_RMS * allowed[RMS] / allowed[LARGEST], 1e3) ** 2 / (width // parts)
    weighted = _gram_on_suffixes(bond, upper)
    _combine(weighted, 1.0, upper, as_point)
    change = least_squares(residual, upper, weighted, parts)
    refitted = product(change, PLAIN, upper, PLAIN, parts)
    _combine(refitted, -1.0, residual, 1.0)
    new_estimate = weighted_norms_of_floats(
        refitted, parts, bond.rows.volumes, bond.columns.volumes
    )
    if is_below(bond, refitted, new_estimate, residual, estimate, allowed):
        _add_change(basis, change, sizes)
        residual, estimate = refitted, new_estimate
    return residual, _measured(bond, residual, estimate)


@subroutine
def is_below(
    bond: Bond,
    residual: Floats,
    estimate: Floats,
    other: Floats,
    other_estimate: Floats,
    allowed: NormArray,
) -> bool:
    """Whether a `residual` with this `estimate` takes less of what is `allowed` than an `other`."""
    if excess(estimate, allowed) < excess(other_estimate, allowed):
        return True
    # Estimates overlook cancellation, and may then rule out a far smaller residual.
    if estimate[LARGEST] >= other_estimate[LARGEST]:
        return False
    taken = excess(_measured(bond, residual, estimate), allowed)
    return taken < excess(_measured(bond, other, other_estimate), allowed)


@subroutine
def _measured(bond: Bond, residual: Floats, estimate: Floats) -> NormArray:
    """The norms of a residual with this `estimate`, and with an exact root mean square.

    An interpolant overshoots between its pivots. The ratio of its rms to that of a step function
    with the same values shows by how much, and corrects the mean.
    """
    sizes = np.empty(3)
    sizes[LARGEST], sizes[RMS] = (
        estimate[LARGEST],
        interpolant_rms(bond, residual, estimate[LARGEST]),
    )
    overshoot = sizes[RMS] / estimate[STEPWISE_RMS] if estimate[STEPWISE_RMS] else 1.0
    sizes[MEAN] = estimate[MEAN] * min(max(overshoot, 1.0), _MAX_GAIN)
    return sizes


@subroutine
def interpolant_rms(bond: Bond, entries: Floats, largest: float) -> float:
    """The exact root mean square of the function that has these `entries` at the bond's pivots.

    Their `largest` modulus serves to keep the squares in range.
    """
    unit, count, total = power_of_two_scale(largest), len(bond.left_gram), 0.0
    step = count * max(IN_CACHE_ENTRIES // (count * entries.shape[1]), 1)
    for start in range(0, len(entries), step):
        part = np.empty((min(step, len(entries) - start), entries.shape[1]))
        copy_scaled(entries[start : start + step], unit, part)
        on_prefixes = blockwise_product(bond.left_gram, part, bond.parts)
        total += _dot(on_prefixes, _gram_on_suffixes(bond, part))
    return math.sqrt(abs(total) * count / len(entries)) / unit


@subroutine
def _gram_on_suffixes(bond: Bond, matrix: Floats) -> Floats:
    """The right Gram matrix applied to the pivot of a matrix with axes (row, pivot)."""
    if len(bond.right_gram):
        return product(matrix, PLAIN, bond.right_gram, TRANSPOSED, bond.parts)
    return scaled_columns(matrix, bond.parts, bond.columns.volumes[0])


@exact_kernel
def scaled_columns(floats: Floats, parts: int, factors: Floats) -> Floats:
    """A matrix with each column multiplied by its factor."""
    result = np.empty((len(floats), floats.shape[1]))
    for i in range(len(floats)):
        for j in range(floats.shape[1]):
            result[i, j] = floats[i, j] * factors[j >> (parts - 1)]
    return result


@exact_kernel
def divided(volumes: Floats, dim: int) -> Floats:
    """The volumes of the pairs (index, pivot), for a site whose `dim` indices share each pivot."""
    count = volumes.shape[1]
    result = np.empty((2, dim * count))
    for index in range(dim):
        for k in range(count):
            result[0, index * count + k] = volumes[0, k] / dim
            result[1, index * count + k] = volumes[1, k] / dim
    return result


@kernel
def _next_volumes(weights: Floats, parts: int, volumes: Floats, gram: Floats) -> Floats:
    """The volumes at the next bond, whose `gram` matrix gives the mean squares.

    For the mean moduli, the triangle inequality gives sum_k m_k |W[s, k, j]|, averaged over s. That
    bound would grow from site to site, so no pivot hands on more than its volume, and no mean
    exceeds its root mean square.
    """
    count, width = volumes.shape[1], len(gram)
    result, moduli = np.zeros((2, width)), np.empty(width)
    for i in range(len(weights)):
        fill_moduli(weights, i, parts, moduli)
        total = 0.0
        for j in range(width):
            total += moduli[j]
        share = volumes[0, i % count] * (count / len(weights)) / max(total, 1.0)
        for j in range(width):
            result[0, j] += share * moduli[j]
    for j in range(width):
        result[1, j] = abs(gram[j, parts * j])
        result[0, j] = min(result[0, j], math.sqrt(result[1, j]))
    return result


@exact_kernel
def _add_change(basis: Elimination, change: Floats, sizes: Floats) -> None:
    """Add to the lower factor a `change` that was fitted to its upper rows over their `sizes`."""
    lower, parts = basis.lower, basis.parts
    for i in range(len(change)):
        for j in range(change.shape[1]):
            lower[i, j] += change[i, j] * basis.unit / sizes[j >> (parts - 1)]


@exact_kernel
def _combine(target: Floats, factor: float, other: Floats, other_factor: float) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] = factor * target[i, j] + other_factor * other[i, j]


@kernel
def _dot(first: Floats, second: Floats) -> float:
    """The real part of the inner product of two matrices."""
    total = 0.0
    for i in range(len(first)):
        for j in range(first.shape[1]):
            total += first[i, j] * second[i, j]
    return total


@subroutine
def _ratios(allowed: NormArray, gain: NormArray) -> NormArray:
    result = np.empty(3)
    for norm in range(3):
        result[norm] = allowed[norm] / gain[norm]
    return result


@subroutine
def _gain(error: NormArray, estimate: Floats) -> NormArray:
    result = np.empty(3)
    for norm in range(3):
        ratio = error[norm] / max(estimate[norm], 1e-300)
        result[norm] = min(max(ratio, _MIN_GAIN[norm]), _MAX_GAIN)
    return result


@subroutine
def _raised(gain: NormArray, shown: NormArray) -> NormArray:
    """The guess for another cut, with a margin over the gain that the last one has `shown`."""
    result = np.empty(3)
    for norm in range(3):
        result[norm] = max(gain[norm], 1.2 * shown[norm])
    return result
