"""Matrix products through a small basis for each variable, and a zip-up, at a cost of chi^3.

To the right of a bond, a train of two variables spans chi functions of both. If it is smooth, far
fewer functions of each single variable, about sqrt(2 chi), suffice to write those. `build_ladder`
sweeps from the right, finds such bases for the rows, the summed variables and the columns, and
ends with a small matrix product. The result is a *ladder*: a train of row bases and a train of
column bases, joined by one matrix. `zip_ladder` turns it into one train by the zip-up algorithm,
which contracts one site at a time from the left and truncates each new bond at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.backend import Array, array_like, concatenate, frobenius_norm, to_numpy, transpose
from .._linalg.dense import left_singular, qr, svd
from .product import ImplicitProduct, Slot, extend, left_orthogonal_pair
from .rounding import Rounded, RoundingBudget

_DECOMPOSITION_COST = 12  # In multiplications per entry of a matrix and index of its shorter side.
_MAX_RUNG_ENTRIES = 2**25  # This limits the memory of the sweep.


class LadderThreshold(NamedTuple):
    """What one truncation may discard: `rtol` of its matrix's norm, or of `norm` if less."""

    rtol: float
    #: The norm of the whole product.
    norm: float
    #: The relative size of rounding errors.
    noise: float

    def rank(self, values: Array) -> int:
        """How many of these singular values to keep."""
        size = frobenius_norm(values)
        return RoundingBudget(self.rtol * min(size, self.norm), self.noise * size).rank(values, 1.0)


class _Rung(NamedTuple):
    """One product to the right of a bond: the sum over s of sides[0] * weights[s] * sides[1]."""

    #: For each factor, with axes (its bond, basis of rows or columns, s), orthonormal in s.
    sides: Sequence[Array]
    weights: Array


def build_ladder(
    pairs: Sequence[ImplicitProduct], threshold: LadderThreshold, max_work: float
) -> ImplicitProduct | None:
    """The ladder of a sum of products that have no element-wise index.

    The sweep cannot see how the sum over the digits on its left weighs what it discards, so the
    caller has to measure the error. It is typically twice the threshold. The result is None once
    the multiplications look set to pass `max_work`.
    """
    pairs = [left_orthogonal_pair(pair) for pair in pairs]
    unit = pairs[0].unit
    rungs = [_absorb(_Rung([unit, unit], unit[0, 0]), pair.tail, threshold) for pair in pairs]
    sites: list[list[Slot]] = []
    for site in reversed(range(len(pairs[0].sites))):
        steps = [(rung, pair.sites[site]) for rung, pair in zip(rungs, pairs, strict=True)]
        work = sum(_work(rung, slots) for rung, slots in steps)
        if work * (1 + site / 2) > max_work:  # The sites to come are taken to cost half as much.
            return None
        max_work -= work
        sizes = [side.shape[1] for side in rungs[0].sides]
        rungs = [_absorb(rung, slots, threshold) for rung, slots in steps]
        bases = [_common_basis(rungs, side, size, threshold) for side, size in enumerate(sizes)]
        rungs = [_Rung(list(map(_project, rung.sides, bases)), rung.weights) for rung in rungs]
        sites.insert(0, [_slot_of_bases(bases, sizes)])
    matrix = sum((rung.sides[0][0] * rung.weights) @ rung.sides[1][0].T for rung in rungs)
    identity = array_like(np.eye(len(matrix)), unit)
    sites[0].insert(0, Slot(identity[None, None, None], matrix[None, None, :, None]))
    return ImplicitProduct(sites, [], unit)


def _work(rung: _Rung, slots: Sequence[Slot]) -> float:
    """The multiplications that carry a rung across some slots, and later zip them."""
    total = 0.0
    for side, tensor in enumerate(rung.sides):
        cores = [core for slot in slots if (core := slot[side]) is not None]
        if cores:
            entries = math.prod(tensor.shape[1:]) * len(cores[0])
            entries *= math.prod(math.prod(core.shape[1:-1]) for core in cores)
            if entries > _MAX_RUNG_ENTRIES:
                return math.inf
            total += entries * _DECOMPOSITION_COST * (len(tensor) + 2 * max(tensor.shape[1:]))
    return total


def _absorb(rung: _Rung, slots: Sequence[Slot], threshold: LadderThreshold) -> _Rung:
    """Carry a rung leftwards across some slots."""
    for first, second in reversed(slots):
        rows, columns = rung.sides
        if first is not None:
            rows = _prepend_core(first[:, 0], rows)
        if second is not None:
            columns = _prepend_core(transpose(second[:, 0], (0, 2, 1, 3)), columns)
        rung = _Rung([rows, columns], rung.weights)
        if rows.shape[2] > len(rung.weights):  # Other cores, being orthogonal, keep the gauge.
            rung = _truncate_summed(rung, threshold)
    return rung


def _prepend_core(core: Array, tensor: Array) -> Array:
    """Put a core (left, row or column, summed, right) in front of one side of a rung."""
    left, dim, summed, right = core.shape
    _, size, inner = tensor.shape
    product = core.reshape(-1, right) @ tensor.reshape(right, -1)
    product = transpose(product.reshape(left, dim, summed, size, inner), (0, 1, 3, 2, 4))
    return product.reshape(left, dim * size, summed * inner)


def _truncate_summed(rung: _Rung, threshold: LadderThreshold) -> _Rung:
    """Truncate the summed index of a rung that has just grown, by two QRs and an SVD."""
    rows, columns = rung.sides
    (q1, r1), (q2, r2) = (qr(side.reshape(-1, side.shape[2])) for side in rung.sides)
    weighted = (r1.reshape(len(r1), -1, len(rung.weights)) * rung.weights).reshape(len(r1), -1)
    u, s, vh = svd(weighted @ r2.T)
    rank = threshold.rank(s)
    rows = (q1 @ u[:, :rank]).reshape(*rows.shape[:2], rank)
    columns = (q2 @ vh[:rank].T).reshape(*columns.shape[:2], rank)
    return _Rung([rows, columns], s[:rank])


def _common_basis(
    rungs: Sequence[_Rung], side: int, old_size: int, threshold: LadderThreshold
) -> Array | None:
    """One basis for the rows (`side` 0) or columns of all rungs. None if they have not grown."""
    size = rungs[0].sides[side].shape[1]
    if size == old_size:
        return None
    weighted = (transpose(rung.sides[side] * rung.weights, (1, 0, 2)) for rung in rungs)
    u, s = left_singular(concatenate([tensor.reshape(size, -1) for tensor in weighted], 1))
    return u[:, : threshold.rank(s)]


def _project(tensor: Array, basis: Array | None) -> Array:
    return tensor if basis is None else basis.conj().T @ tensor


def _slot_of_bases(bases: Sequence[Array | None], old_sizes: Sequence[int]) -> Slot:
    """The cores that write the new bases of the rows and the columns through the old ones."""
    rows, columns = (
        None if basis is None else basis.T.reshape(basis.shape[1], 1, -1, 1, size)
        for basis, size in zip(bases, old_sizes, strict=True)
    )
    return Slot(rows, None if columns is None else transpose(columns, (0, 1, 3, 2, 4)))


def zip_ladder(ladder: ImplicitProduct, budget: RoundingBudget, cap: float) -> Rounded | None:
    """The ladder as a left-orthogonal train. None as soon as a bond passes `cap`.

    The bases on the right are orthonormal, so the error that is charged to `budget` is exact.
    """
    rest, cores = ladder.unit, []
    unit = frobenius_norm(ladder.sites[0][0].second) or 1.0  # This keeps squares in range.
    for site, slots in enumerate(ladder.sites):
        bond = len(rest)
        rest = extend(rest, slots, rightwards=True)
        basis = block = rest.reshape(len(rest), -1)
        if bonds_left := len(ladder.sites) - 1 - site:
            # Most pairs of a row and a column function hardly occur, and stay out of the SVD.
            squares = (abs(block / unit) ** 2).sum(0)
            order = np.argsort(-to_numpy(squares))
            kept = budget.rank(squares[order] ** 0.5 * unit, 0.5 / bonds_left)
            u, s = left_singular(block[:, order[:kept]])
            basis = u[:, : budget.rank(s, 1 / bonds_left)]
            if basis.shape[1] > cap:
                return None
            rest = (basis.conj().T @ block).reshape(-1, *rest.shape[1:])
        cores.append(transpose(basis.reshape(-1, bond, basis.shape[1]), (1, 0, 2)))
    return Rounded(cores, budget.spent)
