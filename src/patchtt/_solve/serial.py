"""The route "serial": AMEn sweeps in the serial layout, for a system whose variables alternate.

Where the digits of d variables alternate, the bond of a smooth function is about the d-th power of
that for one variable. In the serial layout it is far smaller, and the sweeps are many times faster.

A stencil must not be rounded, so A is first taken apart into the terms of which it is the sum. A
term that acts on a single variable is rebuilt exactly, from its own cores and identities. The
diagonal terms make up a potential V, which is moved like b, by swaps that truncate. With any other
term the route declines. To first order, the errors dV and db of the swaps change x by at most

    |dx| = |A^-1| (|db| + max|dV| |x|).

A coarse pilot solve finds |A^-1| and |x|, which set the tolerances of the swaps. The error of the
result is the sum of |dx|, of that of the sweeps, and of that of moving x back.

The truncation errors that V and b already hold have a low rank only in their own layout. If those
must be kept, or if anything else has no low rank in the serial layout, a bond soon passes its cap,
and the route declines. A guess from the user would have the same trouble, and is not used.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
import scipy.sparse.csgraph

from .._budget.norms import ZERO, Norms
from .._budget.truncation import Approximation, PointwiseTruncation, Request, Truncation
from .._grid.digit_grid import DigitGrid, serial_grid, subgrid
from .._grid.projector import Projector
from .._linalg.extended_precision import Dense
from .._ops.linear import serial_bond_cap, swap_digits
from .._patches.patch import Patch
from .._tt.cores import Cores, add, scaled
from .._tt.matrices import as_diagonal, as_vector
from .._util.routes import RouteDeclined
from .system import TTSystem

#: Solves a system on a grid from a guess, and declines once a bond of x passes the request's cap.
Sweeps = Callable[[DigitGrid, TTSystem, Cores | None, Request], Approximation]

_MIN_STIFFNESS = 16  # The mean diagonal entry over the mean sum of a row.
_PILOT_RTOL = 1e-2  # The two norms are needed to a digit or two.
_PILOT_OPERAND_RTOL = 1e-4  # For the operands of the pilot, whose errors the inverse may magnify.
_RHS_CAP_FACTOR = 3  # The sweeps' cost is only linear in the bond of b, which may thus be larger.

# Multiples of the kernel's allowance, which is a third of the whole.
_SWEEPS_SHARE = 0.5
_OPERANDS_SHARE = 0.9
_RETURN_SHARE = 0.9


def solve_in_serial_layout(
    grid: DigitGrid, system: TTSystem, request: Request, sweeps: Sweeps
) -> Approximation:
    """The solution on the whole `grid`, all of whose variables are solved for."""
    if not _is_stiff(system.matrix):
        raise RouteDeclined("the matrix is not stiff, so a few quick sweeps serve in any layout")
    serial, truncation = serial_grid(grid, grid.names), request.truncation
    stencils, potential = _stencils_and_potential(grid, system.matrix)
    cap = serial_bond_cap([system.rhs, *([potential] if potential else [])])
    to_serial = partial(_moved, grid, serial)

    def solve(
        for_rhs: Norms, for_potential: Norms, guess: Cores | None, request: Request, rhs_cap: int
    ) -> Approximation:
        """x in the serial layout, from operands that have been moved within these errors."""
        terms, potential_error = list(stencils), ZERO
        if potential:
            moved, potential_error = to_serial(potential, for_potential, PointwiseTruncation(), cap)
            terms.append(as_vector(as_diagonal(moved)))
        rhs, rhs_error = to_serial(system.rhs, for_rhs, truncation, rhs_cap)
        pairs = zip(add(terms), serial.site_dims, strict=True)
        matrix = [core.reshape(len(core), dim, dim, -1) for core, dim in pairs]
        x = sweeps(serial, TTSystem(matrix, rhs), guess, request._replace(cap=cap))
        if x.diagnostic or not x.cores or not x.inverse_norm:
            raise RouteDeclined("the sweeps have failed there")
        effect = x.inverse_norm * (rhs_error + potential_error.largest * x.size)
        return x._replace(error=x.error + effect)

    def rough(cores: Cores | None, truncation: Truncation) -> Norms:
        size = truncation.size_of(grid, Patch(Projector(), cores)) if cores else ZERO
        return _PILOT_OPERAND_RTOL * truncation.slack * size

    pilot = solve(
        rough(system.rhs, truncation),
        rough(potential, PointwiseTruncation()),
        None,
        request._replace(allowed=lambda size: _PILOT_RTOL * truncation.slack * size),
        cap,
    )
    each = _OPERANDS_SHARE / (2 if potential else 1) / pilot.inverse_norm
    allowed = each * request.allowed(pilot.size)
    x = solve(
        allowed,
        Norms(allowed.smallest_ratio(pilot.size), math.inf, math.inf),
        pilot.cores,
        request._replace(allowed=lambda size: _SWEEPS_SHARE * request.allowed(size)),
        _RHS_CAP_FACTOR * cap,
    )
    assert x.cores is not None  # `solve` has declined otherwise.
    allowed = _RETURN_SHARE * request.allowed(x.size)
    cores, error = _moved(serial, grid, x.cores, allowed, truncation)
    return x._replace(cores=truncation.gauged(cores), error=x.error + error)


def _is_stiff(matrix: Sequence[Dense]) -> bool:
    """Whether the rows nearly sum to zero, as those of a differential operator on a fine grid."""
    trace = reduce(np.matmul, (core.trace(axis1=1, axis2=2) / core.shape[1] for core in matrix))
    total = reduce(np.matmul, (core.sum(axis=(1, 2)) / core.shape[1] for core in matrix))
    return bool(abs(trace.item()) > _MIN_STIFFNESS * abs(total.item()))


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


def _stencils_and_potential(
    grid: DigitGrid, matrix: Sequence[Dense]
) -> tuple[list[Cores], Cores | None]:
    """The terms in one variable, in the serial layout, and the sum of the others on the `grid`."""
    stencils, potentials = [], []
    for term in _terms(matrix):
        if stencil := next(filter(None, (_stencil(grid, term, name) for name in grid.names)), None):
            stencils.append(stencil)
        elif not any(core[:, ~np.eye(core.shape[1], dtype=bool)].any() for core in term):
            potentials.append([np.einsum("aiib->aib", core) for core in term])
        else:
            raise RouteDeclined("a term of the matrix could not be moved exactly")
    return stencils, add(potentials) if potentials else None


def _terms(matrix: Sequence[Dense]) -> Iterator[list[Dense]]:
    """The trains that make up a sum: the connected parts of the graph of the bonds' indices."""
    bonds = [len(core) for core in matrix[1:]]
    starts = np.cumsum([0, *bonds])
    links = [np.zeros((2, 0), int)]
    for site, core in enumerate(matrix[1:-1]):
        links.append(np.array(np.nonzero(core.any(axis=(1, 2)))) + starts[site : site + 2, None])
    lefts, rights = np.hstack(links)
    graph = scipy.sparse.coo_array((np.ones(len(lefts)), (lefts, rights)), (starts[-1],) * 2)
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    for label in range(count):
        masks = [np.ones(1, bool), *np.split(labels == label, starts[1:-1]), np.ones(1, bool)]
        pairs = zip(matrix, itertools.pairwise(masks), strict=True)
        term = [core[left][..., right] for core, (left, right) in pairs]
        if all(core.any() for core in term):
            yield term


def _stencil(grid: DigitGrid, term: Sequence[Dense], name: str) -> Cores | None:
    """A term in the serial layout, if each core is an identity in all variables but `name`."""
    line, factor = [], 1.0
    for core, digits in zip(term, grid.sites, strict=True):
        radices = list(map(grid.radix, digits))
        axes = sorted(range(len(digits)), key=lambda k: digits[k][0] != name)
        dim = math.prod(grid.radix(digit) for digit in digits if digit[0] == name)
        # The indices of the site, by the digits of `name` and then by the others.
        order = np.arange(core.shape[1]).reshape(radices).transpose(axes).reshape(dim, -1)
        blocks = core[:, order.ravel()][:, :, order.ravel()]
        blocks = blocks.reshape(len(core), *order.shape, *order.shape, -1)
        block = blocks[:, :, 0, :, 0]
        if not np.array_equal(blocks, np.einsum("aijb,kl->aikjlb", block, np.eye(len(order.T)))):
            return None
        if any(variable == name for variable, _ in digits):
            line.append(block.reshape(len(core), dim * dim, -1))
        elif np.array_equal(block[:, 0, 0], block[0, 0, 0, 0] * np.eye(len(block))):
            factor = factor * block[0, 0, 0, 0]
        else:
            return None
    cores: list[Dense] = []
    for other in grid.names:
        if other == name:
            cores += line
        else:  # An identity takes the factor, which would round the entries of the stencil.
            dims = subgrid(grid, [other]).site_dims
            cores += scaled([np.eye(n, dtype=core.dtype).reshape(1, -1, 1) for n in dims], factor)
            factor = 1.0
    return cores
