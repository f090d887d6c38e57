"""The sampler for the cross interpolation of an element-wise function of some trains.

Unlike a black box, such a function can only have features where its operands have them, or where
they take certain values. The operands are known everywhere, so the sampler can name the points that
no search for errors would find. Three generators supply them:

- `_search/crossings.py`: where two ridges cross;
- `_search/extrema.py`: summits that a threshold cuts off;
- `_search/level_sets.py`: narrow windows on the operands' values.
"""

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
from .._search.extrema import broad_summits, local_extrema
from .._search.level_sets import between_values, level_set_candidates
from .._tt.cores import Cores, mirrored, to_dense
from .._tt.evaluate import evaluate, left_products
from .._util.threads import cached_property

_PROBES = 64  # Random points, of which each pair is tested for a flat stretch of the function.
_FLAT_SLOPE = 1e-8  # In units of the largest value and the largest argument.
_NOISE_IN_EPS = 1000  # A lower window, relative to the largest value, may be a rounding error.


class TrainSampler(Sampler):
    """Evaluates a `function` of the values of some `trains`, which all live on one `region`.

    It works on double-precision numpy copies of the trains.
    """

    def __init__(
        self, function: UserFunction, grid: DigitGrid, region: Projector, trains: Sequence[Cores]
    ) -> None:
        doubles = [in_double(cores) for cores in trains]
        super().__init__(function, grid, region, trains=doubles)
        #: Whether a window that is too thin to follow raises `SubgridFeature`.
        self.raises_on_subgrid_feature = False
        #: Whether the function is known to be smooth on all values of the trains.
        self.is_gentle = False

    def suspects(self, cores: Cores, *, sharp: bool) -> list[Samples]:
        suspects = list(self.joint.suspects(cores))
        if sharp or self._is_threshold_likely:
            suspects.append(self.threshold_candidates)
        return suspects

    @cached_property
    def joint(self) -> JointPivots:
        """The pivots that touch the features of the trains, and their crossings."""
        return JointPivots(self, may_hide=self._may_hide)

    @cached_property
    def threshold_candidates(self) -> Samples:
        """Samples at the extrema of the trains, and where the function is abrupt between those."""
        broad = broad_summits(self.chain, self.trains)
        windows = level_set_candidates(self, broad, self.tolerated_window)
        codes = np.hstack([local_extrema(self, self.joint, broad), windows])
        return self.points(codes[:, first_occurrences(codes)])

    @property
    def tolerated_window(self) -> float:
        """The height up to which a window that is too thin to follow raises nothing."""
        noise = _NOISE_IN_EPS * float(self.function.precision.eps) * self.scale
        return noise if self.raises_on_subgrid_feature else math.inf

    def between(self, lines: Codes, places: NDArray[np.float64]) -> NDArray[Any] | None:
        if self._is_threshold_likely:
            return None
        indices = self.chain.indices(lines.reshape(len(lines), -1))
        values = [evaluate(cores, indices).reshape(lines.shape[1:]) for cores in self.trains]
        return between_values(self.function, values, places)

    def every(self) -> NDArray[Any]:
        values = self._apply([to_dense(cores) for cores in self.trains])
        place = abs(values).argmax(axis=0, keepdims=True)
        peak = self.chain.codes(np.array(np.unravel_index(place, self.dims)))
        self._note_largest(values[None, place], np.zeros_like(peak), peak)
        return values

    def of_blocks(self, blocks: list[NDArray[Any]], rows: Codes, columns: Codes) -> NDArray[Any]:
        values = self._apply(blocks)
        self._note_largest(values, rows, columns)
        return values

    @property
    def _may_hide(self) -> bool:
        """Whether the function may show nothing of two ridges except where they cross."""
        return len(self.trains) > 1 or self._is_flat_somewhere

    @property
    def _is_threshold_likely(self) -> bool:
        """Whether to look for islands even if the samples show no kink or jump.

        A threshold compares real numbers. A complex function of complex trains, such as a Dyson
        step, is therefore spared that cost unless it is seen to be flat somewhere.
        """
        if self.is_gentle:
            return False
        is_complex = self.function.is_complex and all(np.iscomplexobj(c[0]) for c in self.trains)
        return not is_complex or (len(self.trains) == 1 and self._is_flat_somewhere)

    @cached_property
    def _is_flat_somewhere(self) -> bool:
        """Whether the function ignores a change from some values of its trains to others."""
        indices = self.chain.indices(uniform_points(self.chain, _PROBES, np.random.default_rng(0)))
        values = np.array([evaluate(cores, indices) for cores in self.trains])
        results = self._apply(list(values.copy()))
        steps = np.max([abs(row[:, None] - row) for row in values], 0) / (abs(values).max() or 1.0)
        changes = abs(results[:, None] - results) / (max(self.scale, abs(results).max()) or 1.0)
        # A train that is itself flat shows nothing of the function, which may then be flat too.
        return bool(steps.max() < _FLAT_SLOPE or (changes < _FLAT_SLOPE * steps).any())

    def _evaluate(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        return self._apply(self._blocks(self.chain.indices(rows), self.chain.indices(columns)))

    def _blocks(self, rows: Indices, columns: Indices) -> list[NDArray[Any]]:
        """Each train's values. With a bond between rows and columns, they take one product."""
        if bond_between(columns, rows):
            return [block.T for block in self._blocks(columns, rows)]
        if cut := bond_between(rows, columns):
            return [
                left_products(cores[:cut], rows[:cut])
                @ left_products(mirrored(cores[cut:]), columns[cut:][::-1]).T
                for cores in self.trains
            ]
        indices = all_pairs(rows, columns)
        return [evaluate(cores, indices).reshape(rows.shape[1], -1) for cores in self.trains]

    def _apply(self, blocks: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """The function of a block of each train's values. The first block may be overwritten."""
        flat = [block.reshape(-1) for block in blocks]
        result = flat[0]
        for start in range(0, len(result), BATCH):
            batch = slice(start, start + BATCH)
            values = self.function(partial(_copies, flat, batch))
            result = result.astype(np.result_type(result, values), copy=False)
            result[batch] = values
        return (result if self.function.is_complex else result.real).reshape(blocks[0].shape)

    def _remedy(self) -> str:
        return ""  # The advice for a value that is not finite is about `interpolate`.


def bond_between(prefixes: Indices, suffixes: Indices) -> int:
    """The number of sites before a bond that parts two sets of partial points; 0 if none does."""
    before, after = (np.flatnonzero(side.any(axis=1)) for side in (prefixes, suffixes))
    return int(after[0]) if len(before) and len(after) and before[-1] < after[0] else 0


def _copies(arrays: Sequence[NDArray[Any]], batch: slice) -> list[NDArray[Any]]:
    """Arguments that the user's function is free to change."""
    return [array[batch].copy() for array in arrays]
