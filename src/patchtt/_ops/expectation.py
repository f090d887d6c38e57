"""The expectation value of an operator, and whether its operands hold the digits for it.

An operator of `patchtt.operators` takes one sweep in extended precision. Any other is applied in
doubles, and gets that sweep only if its terms turn out to cancel.

The value is then right for psi as it is stored. If that is f + e, with a smooth f and a rough error
e, the value is off by <e|A|e>, and by terms of the size of the tolerance. On a fine grid the first
can be everything, since e jumps between cells, and A|e> is then all of A|psi>. A stencil
multiplies a jump by nearly its own norm, so <e|A|e> is about |A psi|^2 / |A|.

A number has no report. So that estimate, the operator's own error and the rounding give a warning
if they take half of the digits.
"""

import math
from typing import Any

import numpy as np

from .._budget.target import Target
from .._grid.chain import chain_of
from .._grid.digit_grid import joint_grid
from .._linalg.backend import Array, detached
from .._linalg.extended_precision import EPS, UNIT_ROUNDOFFS
from .._linalg.norms import RMS
from .._patches.patch import Patch
from .._patches.patched_tt import PatchedTT, have_values, with_patches
from .._util.errors import warn
from .._util.threads import cached_property
from .contraction import products
from .contraction.stencils import StencilProduct
from .exact import conjugate, in_numpy, rename
from .inherited import log_errors, ratio, rounded
from .operands import promoted, warning_level
from .operator_errors import errors_of, log_added_error
from .scalars import log_norm, number_like

# The rows of a Laplacian have up to this many times the norm by which it multiplies one jump.
_JUMP_FACTOR = 3
_SIGNAL = 100  # A|psi> is no noise if it is this many times what the error of psi could give.


def expectation(operator: PatchedTT, state: PatchedTT, target: Target) -> Any:
    """The overlap of the `operator` on the `state` with that, or the partial product if it fails.

    The `target` is that of the product, and has an rtol of 0.
    """
    operator, state = promoted([operator, state])
    form = _QuadraticForm(operator, state)
    value: Any = None
    is_precise = bool(operator.care)
    if target.tracked or not operator.care:
        image = products.apply(operator, state, target)
        if image.failure:
            return image
        value = products.contract(image, conjugate(state), state.grid.names, target)
        if not have_values(operator, state):
            return value
        is_precise = is_precise or products.has_cancelled(image)
    if is_precise:
        precise = number_like(*form.value, state)
        # Any gradient is that of the product in doubles.
        value = value - detached(value) + precise if target.tracked else precise
    # The operators of spins have no large entries, and often annihilate a state by design.
    may_be_stencil = operator.care or operator.pointwise or state.pointwise
    if may_be_stencil and operator.patches and state.patches:
        is_in_doubles = target.tracked or not is_precise
        unit = EPS if is_in_doubles else UNIT_ROUNDOFFS[-1]
        if message := form.warning(unit, is_tracked=target.tracked):
            warn(message)
    return value


class _QuadraticForm:
    """<psi|A|psi> in extended precision. Its sizes and errors are logarithms, over |psi|^2."""

    def __init__(self, operator: PatchedTT, state: PatchedTT) -> None:
        self._operator, self._state = operator, state
        self._factors = products.matched_factors(operator, state)
        if set(self._factors.names.values()) != set(state.grid.names):
            raise ValueError(
                f"an expectation value needs a square operator, but the rows {self._factors.rows} "
                f"do not match the columns {self._factors.columns}"
            )

    @cached_property
    def _product(self) -> StencilProduct:
        return self._factors.precisely(self._operator)

    @cached_property
    def _bra(self) -> PatchedTT:
        bra = rename(self._state, {name: row for row, name in self._factors.names.items()})
        joint_grid(self._product.plan.result, bra.grid)  # This raises if a variable differs.
        return bra

    @cached_property
    def value(self) -> tuple[complex, int]:
        """As a number and the exponent of a power of two."""
        return self._product.overlap(self._bra)

    def warning(self, unit: float, *, is_tracked: bool) -> str | None:
        """A warning if half of the digits are gone, for a computation with this rounding `unit`."""
        operator, state, product = self._operator, self._state, self._product
        log_state = float(log_norm(in_numpy(state)))
        log_level = math.log(warning_level(max(operator.rtol, state.rtol), state.dtype))
        log_size = _log(*self.value) - 2 * log_state
        log_matrix = _log(product.gross_norm, product.exponent) - log_state

        of_rounding = math.log(unit) + log_matrix
        of_entries = log_added_error(operator, self._factors.columns)
        log_error = max(log_errors(state)[RMS] - state.sizes.logs[RMS], math.log(EPS))
        of_jumps = bound_on_jumps = 2 * log_error + log_matrix
        if max(of_rounding, of_entries, of_jumps) < log_level + log_size:
            return None
        # The value may be small by design, so its errors are next held against two other sizes.
        log_image = _log(product.rough_norm(), product.exponent) - log_state
        if log_image > math.log(_SIGNAL) + log_error + log_matrix:
            log_size = max(log_size, log_image)  # A|psi> is sound, and merely orthogonal to psi.
        of_jumps = min(of_jumps, math.log(_JUMP_FACTOR) + 2 * log_image - log_matrix)
        error = max(of_rounding, of_entries, of_jumps)
        if log_image == -math.inf or error < log_level + log_size:
            return None
        log_size = max(log_size, self._log_without_symmetry() - 2 * log_state)
        if error < log_level + log_size:
            return None

        what = "the expectation value" + "'s gradient" * (is_tracked and error == of_rounding)
        share = ratio(error, log_size)
        loss = f"{what} may " + (
            f"be off by {share:.1g} of itself" if share < 0.5 else "have no digit"
        )
        if error == of_rounding:
            return f"{loss}, since the operator's entries cancel below rounding. Use fewer bits."
        if error == of_entries:
            return (
                f"{loss}, since the operator, or a function in it, is known only to "
                f"{errors_of(operator).reported:.1g} of its size. Make it "
                f"{rounded(10 * ratio(error, log_level + log_size))} times more accurate."
            )
        factor = ratio(bound_on_jumps, log_level + log_size) ** 0.5
        return (
            f"{loss}, since psi is known only to {state.known_error:.1g} of its size, and the "
            f"operator magnifies its jumps between cells. Make psi up to {rounded(factor)} times "
            "more accurate, or use fewer bits."
        )

    def _log_without_symmetry(self) -> float:
        """The size of a matrix element between two tilted copies of psi.

        A value that vanishes by symmetry, as a momentum often does, has lost no digits. The tilts
        differ between the copies and between the variables, so that no mirror or swap survives.
        """
        names = self._state.grid.names
        ket = _tilted(self._factors.operand, [1.0] * len(names))
        bra = _tilted(self._bra, [2.0 + 1 / (1 + k) for k in range(len(names))])
        return _log(*self._factors._replace(operand=ket).precisely(self._operator).overlap(bra))


def _tilted(state: PatchedTT, rates: list[float]) -> PatchedTT:
    """The `state` times a factor that decays by the exponents `rates` across its variables."""
    grid, patches = state.grid, []
    slopes = {n: rate / grid.variables[n].length for n, rate in zip(grid.names, rates, strict=True)}
    for region, cores in in_numpy(state).patches:
        origin = sum(
            slopes[digit[0]] * grid.weight(digit) * value for digit, value in region.items()
        )
        tilted: list[Array] = []
        for core, digits in zip(cores, chain_of(grid, region).digits, strict=True):
            exponent = np.full(1, 0.0 if tilted else origin)
            for digit in digits:
                steps = slopes[digit[0]] * grid.weight(digit) * np.arange(grid.radix(digit))
                exponent = np.add.outer(exponent, steps).ravel()
            tilted.append(core * np.exp(-exponent)[:, None])
        patches.append(Patch(region, tilted))
    return with_patches(in_numpy(state), patches)


def _log(value: complex, exponent: int) -> float:
    return math.log(abs(value)) + exponent * math.log(2) if value else -math.inf
