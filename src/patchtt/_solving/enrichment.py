"""The next basis of a bond: what the solution needs, some spare directions, and some new ones.

Later solves turn the spare directions towards the error. The new ones are the residual's.
"""

from typing import NamedTuple

import numpy as np

from .._train.linalg import svd
from .frames import Aim, Frame, Seen, norms_of, peaks_of
from .points import NO_ROWS, worst_rows
from .precise import UNITS, Dense

_SPARE, _NEW = 2, 1
# A bond with nothing to spare grows by this share, and every bond may have this size.
_GROWTH, _FREE_RANK = 0.25, 8
# A slope counts as much as its function at the power 1. The spare directions make up for the rest.
_ENERGY_POWER = 2 / 3
#: Relative to a core's norm, and to the terms of a residual.
NOISE, _RESIDUAL_NOISE = 4 * UNITS[0], 32 * UNITS[0]


class Enriched(NamedTuple):
    #: An orthogonal core, and the matrix that it leaves for the next.
    core: Dense
    carry: Dense
    #: What `Frame.advanced` takes after a core.
    tests: Dense
    weights: Dense
    worst: Dense


def enriched(
    core: Dense,
    site: tuple[Dense, Dense],
    sides: tuple[Frame, Frame],
    aim: Aim,
    seen: Seen,
    rng: np.random.Generator,
) -> Enriched:
    """`site` has the cores of the matrix and the right-hand side. Residuals are noted in `seen`."""
    (left, right), (rank, dim, _) = sides, core.shape
    basis, weights, rest, wanted = _truncated(core, site, sides, aim, seen)
    core = (basis @ rest).reshape(core.shape)
    new = left.own.opened(*site, core).residual(right.sketch)
    new = svd(new - basis @ (basis.conj().T @ new))[0][:, :wanted]
    tests, sizes, _ = svd(left.sketch.opened(*site, core).residual(right.sketch))
    seen.residual[0], worst = max(seen.residual[0], np.linalg.norm(sizes)), NO_ROWS
    if left.points and right.points:
        residual = left.points.side.opened(*site, core).residual(right.points.side)
        seen.residual[1] = max(seen.residual[1], abs(residual).max())
        noise = _RESIDUAL_NOISE * seen.gross * norms_of(core, *sides).largest
        harmless = aim.cut.largest / (seen.inverse or 1.0)
        worst = worst_rows(residual, (wanted + 1) // 2, max(harmless, noise))
        new = np.hstack([left.points.spikes(worst, dim), new])[:, : wanted + 1]
    basis = np.linalg.qr(np.hstack([basis, new]))[0]
    carry = basis.conj().T @ core.reshape(len(basis), -1)
    weights = np.append(weights, np.zeros(len(carry) - len(weights)))
    return Enriched(basis.reshape(rank, dim, -1), carry, sketch(tests, wanted, rng), weights, worst)


def sketch(leading: Dense, wanted: int, rng: np.random.Generator) -> Dense:
    """Test functions: some leading directions of the residual, and at least one at random."""
    leading = leading[:, : wanted + 1]
    random = rng.normal(size=(len(leading), wanted + 2 - leading.shape[1]))
    return np.linalg.qr(np.hstack([leading, random]))[0]


def _truncated(
    core: Dense, site: tuple[Dense, Dense], sides: tuple[Frame, Frame], aim: Aim, seen: Seen
) -> tuple[Dense, Dense, Dense, int]:
    """The kept basis, its singular values, the core in it, and how many directions to add."""
    u, s, vh = svd(core.reshape(-1, core.shape[2]))
    functions = u.reshape(*core.shape[:2], -1)
    peaks = peaks_of(functions, vh, *sides)
    boost = _boost(functions, vh, site, sides, seen) if aim.minds_energy else 1.0
    with np.errstate(over="ignore"):
        scores = np.maximum(s * boost / aim.cut.frobenius, s * peaks / aim.cut.largest)
    scores[s <= NOISE * s[0]] = 0
    needed = int(np.count_nonzero(scores > 1))
    kept = np.sort(np.argsort(-scores, kind="stable")[: needed + _SPARE])
    wanted = _NEW + (needed + _SPARE > len(s)) * (1 + int(_GROWTH * needed))
    return u[:, kept], s[kept], s[kept, None] * vh[kept], max(wanted, _FREE_RANK - len(kept))


def _boost(
    functions: Dense, rows: Dense, site: tuple[Dense, Dense], sides: tuple[Frame, Frame], seen: Seen
) -> Dense:
    """How much more than its norm each direction counts, by its energy.

    A slope within a cell is tiny, but without it the function that it belongs to is a staircase,
    which a stiff matrix suppresses as a whole.
    """
    opened = sides[0].own.opened(*site, functions).matrix.high
    left = np.einsum("pj,psj->sj", functions.reshape(len(opened), -1).conj(), opened)
    right = np.einsum("jc,csj->sj", rows.conj(), sides[1].own.matrix.high @ rows.T)
    cells = abs((left * right).sum(axis=0)) / seen.gross * seen.condition**0.5
    return np.maximum(cells, 1) ** _ENERGY_POWER
