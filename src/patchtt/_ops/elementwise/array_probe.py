"""The narrow features and the noise of a function of small arrays.

They are found as for any element-wise function, on the labels alone. The function is replaced by
its summary, which takes each entry as an argument and returns one combination of the outputs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._grid.chain import chain_of
from ..._grid.codes import Codes, coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import build_tree, overlay
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT
from ..._patches.values import locate
from ..._sampling.of_arrays import ArrayFunction
from ..._sampling.oracle import in_double
from ..._tci.of_arrays import entries_at
from ..._tt.cores import Cores, perturbed
from .array_problem import ArrayOperands, guide
from .features import Features
from .probe import Probe

_MAX_SEEDS = 2**15  # Each point of a feature gets all outputs, unless that would make more.


class ArrayProbe(Probe):
    """Tries a `function` on some `arrays`, whose cores are of the type `dtype`.

    Its `operands` are their guides, which show the size of the trains and where these have peaks.
    """

    def __init__(
        self, function: ArrayFunction, arrays: ArrayOperands, dtype: np.dtype[Any]
    ) -> None:
        labels, pieces = arrays.labels, overlay(arrays.labels, arrays.projectors)
        self._regions = [region for region, _ in pieces]
        self._tree = build_tree(labels, self._regions)
        #: For each region, the array-valued train of each operand.
        self._trains: list[Sequence[Cores]] = [
            [in_double(cores) for cores in arrays.on(*piece)] for piece in pieces
        ]
        guides = [
            [
                Patch(region, guide(labels, region, (), cores))
                for region, cores in zip(self._regions, trains, strict=True)
            ]
            for trains in zip(*self._trains, strict=True)
        ]
        double = np.result_type(dtype, float)
        super().__init__(function.summary, [PatchedTT(labels, each, double) for each in guides])
        self.eps = float(np.finfo(dtype).eps)
        self.arguments_per_operand = list(map(math.prod, arrays.shapes))

    def arguments(self, codes: Codes) -> list[NDArray[Any]]:
        return self._entries(self._trains, codes)

    def with_errors(self, size: float) -> Callable[[Codes], list[NDArray[Any]]]:
        rng = np.random.default_rng(0)
        moved = [
            [[perturbed(core, size, rng) for core in cores] for cores in trains]
            for trains in self._trains
        ]
        return partial(self._entries, moved)

    def _entries(self, trains: Sequence[Sequence[Cores]], codes: Codes) -> list[NDArray[Any]]:
        """The values of each entry of each operand at some points."""
        count = sum(len(cores[0]) for cores in trains[0])
        entries = np.empty((count, codes.shape[1]), self.operands[0].dtype)
        for number, points in locate(self.grid, self._regions, self._tree, codes):
            chain = chain_of(self.grid, self._regions[number])
            parts = [entries_at(chain, cores, codes[:, points]) for cores in trains[number]]
            entries[:, points] = np.hstack(parts).T
        return list(entries)


def with_outputs_at(features: Features, grid: DigitGrid, outputs: Sequence[str]) -> Features:
    """The `features` of the labels on the result's `grid`, each point with some or all outputs."""
    coding, count = coding_of(grid), len(features.distances)
    shape = [grid.variables[name].length for name in outputs]
    words = [coding.rows_of[name].start for name in outputs]
    total = int(np.prod(shape))
    repeats = min(total, _MAX_SEEDS // (count + 1) + 1)
    codes = np.zeros((coding.num_words, count * repeats), np.int64)
    codes[np.setdiff1d(np.arange(coding.num_words), words)] = features.codes.repeat(repeats, axis=1)
    if outputs:
        codes[words] = np.unravel_index(np.arange(count * repeats) % total, shape)
    distances, floors = features.distances.repeat(repeats), features.floors.repeat(repeats)
    return features._replace(codes=codes, distances=distances, floors=floors)
