"""The pivots of a given train, which together touch every feature it stores."""

from typing import Any, NamedTuple

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.backend import Array, array_like, eps_of, to_numpy
from .._linalg.dense import left_singular
from .._linalg.prrlu import InterpolativeDecomposition, PivotThreshold, full_basis
from .cores import Cores, extend_prefixes, mirrored

_NOISE_IN_EPS, _PRUNED_IN_EPS = 16, 8


class Prefixes(NamedTuple):
    indices: Indices
    #: The partial products are these times the factor.
    products: NDArray[Any]
    factor: float


def train_pivots(cores: Cores) -> Indices:
    """The `pivot_points` of all bonds."""
    return np.hstack([np.zeros((len(cores), 0), dtype=np.int64), *pivot_points(cores)])


def pivot_points(cores: Cores) -> list[Indices]:
    """For each bond, the points of a non-singular cross matrix. The cores are numpy doubles."""
    lefts, rights = nested_pivots(cores), nested_pivots(mirrored(cores))[::-1]
    points = []
    for (prefixes, left, _), (suffixes, right, _) in zip(lefts, rights, strict=True):
        basis = pivots_of(left @ right.T)
        points.append(np.vstack([prefixes[:, basis.rows], suffixes[::-1, basis.columns]]))
    return points


def nested_pivots(cores: Cores) -> list[Prefixes]:
    """For each bond, prefixes whose partial products span it."""
    result = [Prefixes(np.zeros((0, 1), dtype=np.int64), np.ones((1, 1)), 1.0)]
    for core in cores[:-1]:
        dim, (prefixes, products, factor) = core.shape[1], result[-1]
        block = extend_prefixes(products, core)
        rows, size = (
            pivots_of(equilibrate_columns(block)).rows,
            float(abs(block).max(initial=0.0)) or 1.0,
        )
        prefixes = np.vstack([prefixes[:, rows // dim], rows % dim])
        result.append(Prefixes(prefixes, block[rows] / size, factor * size))
    return result[1:]


def drop_idle_bonds(cores: Cores) -> list[Array] | None:
    """The train without the bonds that hold only rounding errors; None if it is zero.

    Unlike a truncation in the Frobenius norm, this keeps a single point among any number.
    """
    for weighed in (False, True):  # The first sweep leaves functions whose largest value is 1.
        result, rest = [], cores[0]
        for core in cores[1:]:
            block = rest.reshape(-1, len(core))
            u, s = left_singular(block if weighed else equilibrate_columns(block))
            u = u[:, : int((s > _PRUNED_IN_EPS * eps_of(core) * s[0]).sum())]
            if not u.shape[1]:
                return None
            # Rows stand for single points, so that no weight builds up from site to site.
            values = to_numpy(u)
            pivots = u[pivots_of(values.astype(np.result_type(values, float))).rows]
            weights = ar.do("linalg.solve", pivots.T, u.T).T
            kept = pivots @ (u.conj().T @ block)
            result.append(weights.reshape(*rest.shape[:2], -1))
            rest = (kept @ core.reshape(len(core), -1)).reshape(len(kept), *core.shape[1:])
        cores = mirrored([*result, rest])
    return list(cores) if to_numpy(rest).any() else None


def equilibrate_columns(block: Array) -> Array:
    """A direction counts the same however small its weight in this gauge."""
    sizes = abs(to_numpy(block)).max(axis=0, initial=0.0)
    tiny = np.finfo(sizes.dtype).tiny / eps_of(block)  # Dividing by less could overflow.
    return block * array_like(1 / np.where(sizes > tiny, sizes, 1.0), block)


def pivots_of(block: NDArray[Any]) -> InterpolativeDecomposition:
    scale = float(abs(block).max(initial=0.0))
    return full_basis(block, PivotThreshold(_NOISE_IN_EPS * eps_of(block) * scale, 0.0, 1, scale))
