"""Samples of a function of some trains, for the cross interpolation of its result."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._grid.codes import Codes, all_pairs, first_occurrences
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._sampling.function import UserFunction
from .._sampling.oracle import in_double
from .._sampling.points import uniform_points
from .._sampling.sampler import BATCH, Sampler, Samples
from .._search.crossings import JointPivots
from .._search.extrema import hills_of, local_extrema
from .._search.level_sets import level_set_candidates, on_steps
from .._tt.cores import CachedCores, Cores, mirrored, to_dense
from .._tt.evaluate import evaluate, left_products
from .._util.threads import cached_property

_PROBES, _FLAT = 64, 1e-8
_NOISE_IN_EPS = 1000


class TrainSampler(Sampler):
    """It works on double-precision numpy copies of the trains."""

    def __init__(
        self, function: UserFunction, grid: DigitGrid, region: Projector, trains: Sequence[Cores]
    ) -> None:
        doubles = [CachedCores(in_double(cores)) for cores in trains]
        super().__init__(function, grid, region, trains=doubles)
        #: Whether a check raises `ThinWindow`.
        self.minds_thin = False

    def _evaluate(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        return self._applied(self._blocks(self.chain.indices(rows), self.chain.indices(columns)))

    def _blocks(self, rows: Indices, columns: Indices) -> list[NDArray[Any]]:
        """Each train's values. With a bond between rows and columns, they take one product."""
        row_sites, column_sites = (np.flatnonzero(side.any(axis=1)) for side in (rows, columns))
        if len(row_sites) and len(column_sites):
            if row_sites[0] > column_sites[-1]:
                return [block.T for block in self._blocks(columns, rows)]
            if row_sites[-1] < column_sites[0]:
                cut = int(column_sites[0])
                return [
                    left_products(cores[:cut], rows[:cut])
                    @ left_products(mirrored(cores)[:-cut], columns[cut:][::-1]).T
                    for cores in self.trains
                ]
        indices = all_pairs(rows, columns)
        return [evaluate(cores, indices).reshape(rows.shape[1], -1) for cores in self.trains]

    @cached_property
    def joint(self) -> JointPivots:
        return JointPivots(self, may_hide=len(self.trains) > 1 or self._is_flat_somewhere)

    @cached_property
    def _is_flat_somewhere(self) -> bool:
        """Whether the function of one train ignores a change from some of its values to others."""
        indices = self.chain.indices(uniform_points(self.chain, _PROBES, np.random.default_rng(0)))
        values = evaluate(self.trains[0], indices)
        results = self._applied([values.copy()])
        steps = abs(values[:, None] - values) / (abs(values).max() or 1.0)
        changes = abs(results[:, None] - results) / (max(self.scale, abs(results).max()) or 1.0)
        # A train that is itself flat shows nothing of the function.
        return bool(steps.max() < _FLAT or (changes < _FLAT * steps).any())

    @property
    def _shows_no_threshold(self) -> bool:
        """A threshold compares real numbers, so a function of complex ones has to show a sign."""
        is_complex = self.function.is_complex and all(np.iscomplexobj(c[0]) for c in self.trains)
        return is_complex and not (len(self.trains) == 1 and self._is_flat_somewhere)

    def between(self, lines: Codes, places: NDArray[np.float64]) -> NDArray[Any] | None:
        if not self._shows_no_threshold:
            return None
        indices = self.chain.indices(lines.reshape(len(lines), -1))
        values = [evaluate(cores, indices).reshape(lines.shape[1:]) for cores in self.trains]
        return on_steps(self.function, values, places)

    def suspects(self, cores: Cores, *, sharp: bool) -> list[Samples]:
        may_cut = sharp or not self._shows_no_threshold
        return [*self.joint.suspects(cores), *([self.summits] if may_cut else [])]

    @cached_property
    def summits(self) -> Samples:
        """And the points between them at which the function changes abruptly."""
        chain, trains = self.chain, self.trains
        hills = hills_of(chain, trains)
        noise = _NOISE_IN_EPS * float(self.function.precision.eps) * self.scale
        parts = (
            local_extrema(chain, trains, self.joint, hills),
            level_set_candidates(
                chain, trains, self.function, hills, noise if self.minds_thin else math.inf
            ),
        )
        codes = np.hstack(parts)
        return self.points(codes[:, first_occurrences(codes)])

    def _remedy(self) -> str:
        return ""

    def every(self) -> NDArray[Any]:
        values = self._applied([to_dense(cores) for cores in self.trains])
        moduli = abs(values)
        point = np.array(np.unravel_index([moduli.argmax()], self.chain.dims))
        self._note_largest(
            moduli.max(keepdims=True)[None], 0 * self.origin, self.chain.codes(point)
        )
        return values

    def of_blocks(self, blocks: list[NDArray[Any]], rows: Codes, columns: Codes) -> NDArray[Any]:
        result = self._applied(blocks)
        self._note_largest(result, rows, columns)
        return result

    def _applied(self, blocks: Sequence[NDArray[Any]]) -> NDArray[Any]:
        flat = [block.reshape(-1) for block in blocks]
        result = flat[0]  # Each batch of the function's values replaces its arguments.
        for start in range(0, len(result), BATCH):
            part = slice(start, start + BATCH)
            values = self.function(partial(_copies, flat, part))
            result = result.astype(np.result_type(result, values), copy=False)
            result[part] = values
        return (result if self.function.is_complex else result.real).reshape(blocks[0].shape)


def _copies(arrays: Sequence[NDArray[Any]], part: slice) -> list[NDArray[Any]]:
    return [array[part].copy() for array in arrays]
