"""The route "serial": AMEn sweeps in the serial layout, for a system whose variables alternate.

Where the digits of d variables alternate, the bond of a smooth function is about the d-th power of
that for one variable. In the serial layout it is far smaller, and the sweeps are many times faster.

A stencil must not be rounded, so the constant terms of A are built anew in the serial layout. Its
potential V is moved like b, by swaps that truncate. To first order, the errors dV and db of the
swaps change x by at most

    |dx| = |A^-1| (|db| + max|dV| |x|).

A coarse pilot solve finds |A^-1| and |x|, which set the tolerances of the swaps. The error of the
result is the sum of |dx|, of that of the sweeps, and of that of moving x back.

The truncation errors that V and b already hold have a low rank only in their own layout. If those
must be kept, or if anything else has no low rank in the serial layout, a bond soon passes its cap,
and the route declines. A guess from the user would have the same trouble, and is not used.
"""

import math
from functools import partial

from .._budget.norms import ZERO, Norms
from .._budget.truncation import Approximation, PointwiseTruncation, Request, Truncation
from .._grid.digit_grid import DigitGrid, serial_grid
from .._grid.projector import Projector
from .._ops.linear import serial_bond_cap, swap_digits
from .._patches.patch import Patch
from .._patches.patched_tt import PatchedTT
from .._patches.terms import Terms
from .._tt.cores import Cores, add
from .._tt.matrices import as_diagonal, as_matrices, as_vector
from .._util.routes import RouteDeclined
from .constant_part import constant_operator
from .system import PILOT_RTOL, Sweeps, TTSystem

_PILOT_OPERAND_RTOL = 1e-4  # For the operands of the pilot, whose errors the inverse may magnify.
_RHS_CAP_FACTOR = 3  # The sweeps' cost is only linear in the bond of b, which may thus be larger.

# Multiples of `Request.allowed`. That is a third of the user's tolerance, so they may add up to
# more than 1, and the final truncation gets what they leave.
_SWEEPS_SHARE = 0.5
_OPERANDS_SHARE = 0.9
_RETURN_SHARE = 0.9


def solve_in_serial_layout(
    grid: DigitGrid,
    constant_terms: Terms[PatchedTT],
    potential: Cores | None,
    rhs: Cores,
    request: Request,
    sweeps: Sweeps,
) -> Approximation:
    """The solution of (`constant_terms` + `potential`) x = `rhs`, in all variables of a `grid`."""
    serial, truncation = serial_grid(grid, grid.names), request.truncation
    (stencils,) = constant_operator(serial, constant_terms).patches
    cap = serial_bond_cap([rhs, *([potential] if potential else [])])
    to_serial = partial(_moved, grid, serial)

    def solve(
        for_rhs: Norms, for_potential: Norms, guess: Cores | None, request: Request, rhs_cap: int
    ) -> Approximation:
        """x in the serial layout, from operands that have been moved within these errors."""
        matrix, potential_error = stencils.cores, ZERO
        if potential:
            moved, potential_error = to_serial(potential, for_potential, PointwiseTruncation(), cap)
            matrix = add([matrix, as_vector(as_diagonal(moved))])
        moved, rhs_error = to_serial(rhs, for_rhs, truncation, rhs_cap)
        x = sweeps(serial, TTSystem(as_matrices(matrix), moved), guess, request._replace(cap=cap))
        if x.diagnostic or not x.cores or not x.inverse_norm:
            raise RouteDeclined("the sweeps have failed there")
        effect = x.inverse_norm * (rhs_error + potential_error.largest * x.size)
        return x._replace(error=x.error + effect)

    def rough(cores: Cores | None, truncation: Truncation) -> Norms:
        size = truncation.size_of(grid, Patch(Projector(), cores)) if cores else ZERO
        return _PILOT_OPERAND_RTOL * truncation.slack * size

    pilot = solve(
        rough(rhs, truncation),
        rough(potential, PointwiseTruncation()),
        None,
        request._replace(allowed=lambda size: PILOT_RTOL * truncation.slack * size),
        cap,
    )
    each = _OPERANDS_SHARE / (2 if potential else 1) / pilot.inverse_norm
    allowed = each * request.allowed(pilot.size)
    x = solve(
        allowed,
        Norms(largest=allowed.smallest_ratio(pilot.size), mean=math.inf, l2=math.inf),
        pilot.cores,
        request._replace(allowed=lambda size: _SWEEPS_SHARE * request.allowed(size)),
        _RHS_CAP_FACTOR * cap,
    )
    assert x.cores is not None  # `solve` has declined otherwise.
    allowed = _RETURN_SHARE * request.allowed(x.size)
    cores, error = _moved(serial, grid, x.cores, allowed, truncation)
    return x._replace(cores=truncation.gauged(cores), error=x.error + error)


def _moved(
    old: DigitGrid,
    new: DigitGrid,
    cores: Cores,
    allowed: Norms,
    truncation: Truncation,
    cap: float = math.inf,
) -> tuple[Cores, Norms]:
    patch, error = swap_digits(old, Patch(Projector(), cores), new, allowed, truncation, cap)
    return patch.cores, error
