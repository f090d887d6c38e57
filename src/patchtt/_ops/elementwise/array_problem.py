"""A function of small arrays on one region, and the array-valued trains that it reads.

`ArrayOperands` brings patches into the form that `_tci/of_arrays.py` describes, and cuts them to a
region of the labels. `ArrayProblem` is an `ElementwiseProblem` with the sampler of that file, so it
takes the routes and the checks of any element-wise function.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..._budget.problem import DenseProblem, LocalFormula
from ..._grid.chain import chain_of
from ..._grid.digit_grid import DigitGrid, subgrid
from ..._grid.projector import Projector, without_variables
from ..._linalg.backend import (
    Array,
    array_like,
    cast,
    concatenate,
    dtype_of,
    known_values,
    to_numpy,
    transpose,
)
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, restrict, widen
from ..._patches.values import reorder_digits
from ..._sampling.of_arrays import ArrayFunction
from ..._sampling.oracle import in_double, like_operands
from ..._tci.of_arrays import ArraySampler, entry_trains
from ..._tt.cores import Cores, add, exact_train, fuse, to_dense, zeros
from ..._tt.product import as_product
from .problem import ElementwiseProblem


class ArrayOperands:
    """The patches of some operands as array-valued trains on a grid of `labels`.

    Each operand is a grid and its patches. Its array has those of the variables `inputs` as its
    axes that the grid has, in that order. `like` is an array of the cores' backend and type.
    """

    def __init__(
        self,
        operands: Iterable[tuple[DigitGrid, Sequence[Patch]]],
        inputs: Sequence[str],
        labels: DigitGrid,
        like: Array,
    ) -> None:
        self.labels, self._like = labels, like
        #: The shape of each operand's array.
        self.shapes: list[tuple[int, ...]] = []
        #: The patches of all operands, each with the number of its operand.
        self.patches: list[tuple[int, Patch]] = []
        for number, (grid, patches) in enumerate(operands):
            axes = [name for name in inputs if name in grid.names]
            self.shapes.append(tuple(grid.variables[name].length for name in axes))
            front = _with_leading_site(labels, grid, axes)
            part = subgrid(front, grid.names)
            for patch in relayout_patches(grid, patches, part, pointwise=True):
                region = without_variables(patch.projector, axes)
                cores = widen(front, patch, region, part).cores
                self.patches.append((number, Patch(region, _opened(cores) if axes else cores)))

    @property
    def projectors(self) -> list[Projector]:
        """The regions of the `patches`, and last the whole grid, where some operands may be 0."""
        return [*(patch.projector for _, patch in self.patches), Projector()]

    def on(self, region: Projector, numbers: Sequence[int]) -> list[Cores]:
        """One train for each operand, on a `region` that the `projectors` of these `numbers` cover.

        Several patches of one operand cover it if they were split on the inputs, and are added.
        """
        terms: list[list[Cores]] = [[] for _ in self.shapes]
        for operand, patch in (self.patches[k] for k in numbers if k < len(self.patches)):
            terms[operand].append(restrict(self.labels, patch, region).cores)
        first, *rest = zeros(chain_of(self.labels, region).dims)
        return [
            add(trains)
            if trains
            else [array_like(c, self._like) for c in (first.repeat(math.prod(shape), 0), *rest)]
            for trains, shape in zip(terms, self.shapes, strict=True)
        ]


def _with_leading_site(labels: DigitGrid, source: DigitGrid, axes: Sequence[str]) -> DigitGrid:
    """The `labels` after one site that holds the variables `axes` of a `source` grid."""
    site = tuple(digit for name in axes for digit in source.digits_of(name))
    variables = [*(source.variables[name] for name in axes), *labels.variables.values()]
    return DigitGrid(variables, (site, *labels.sites)) if axes else labels


def _opened(cores: Cores) -> Cores:
    """The array-valued train whose left bond is the index of the first site of `cores`."""
    first = fuse(cores[:2])
    return [first.reshape(cores[0].shape[1], -1, first.shape[2]), *cores[2:]]


def guide(grid: DigitGrid, region: Projector, outputs: Sequence[str], array: Cores) -> Cores:
    """A train on a `region` of the result's `grid`, with the features of an `array`-valued one.

    For each of the `outputs` it has another random combination of the array's entries.
    """
    if known_values(array[0]) is None:  # Under jax.jit, there is nothing to search.
        return [array_like(core, array[0]) for core in zeros(chain_of(grid, region).dims)]
    first, *rest = in_double(array)
    spanning = np.linalg.qr(first.reshape(len(first), -1)).R
    count = math.prod(grid.variables[name].length for name in outputs)
    mixing = np.random.default_rng(0).normal(size=(1, count, len(spanning))).astype(first.dtype)
    cores = [mixing, spanning.reshape(-1, *first.shape[1:]), *rest]
    labels, on_labels = grid.without(outputs), without_variables(region, outputs)
    if not outputs or not chain_of(labels, on_labels).digits[0]:
        cores[:2] = [fuse(cores[:2])]
    front = _with_leading_site(labels, grid, outputs)
    (patch,) = relayout_patches(front, [Patch(on_labels, cores)], grid, pointwise=True)
    return like_operands(restrict(grid, patch, region).cores, array[0])


@dataclass(frozen=True)
class ArrayProblem(ElementwiseProblem):
    """A function of the values of some `arrays` on one region. The `trains` are their guides."""

    function: ArrayFunction
    #: Array-valued trains on the region's labels.
    arrays: Sequence[Cores]
    outputs: Sequence[str]
    #: Whether the function is known to have no kinks, jumps or windows.
    is_smooth: bool

    def restricted(self, projector: Projector) -> Self:
        patches = (Patch(self._on_labels, cores) for cores in self.arrays)
        arrays = [restrict(self._labels, patch, projector).cores for patch in patches]
        return replace(super().restricted(projector), arrays=arrays)

    def formula(self) -> LocalFormula:
        """The function of a train for each entry, and of one that numbers the outputs."""
        outputs, signature = subgrid(self.grid, self.outputs), self.function.signature
        entries = (train for cores in self.arrays for train in entry_trains(cores))
        trains = [self._on_all_sites(self._labels, self._on_labels, train) for train in entries]
        if self.outputs:
            digits = [digit for site in outputs.sites for digit in site]
            numbers = np.arange(float(signature.num_outputs))
            in_order = reorder_digits(outputs, numbers, self._output_digits, digits)
            numbering = like_operands(exact_train(in_order, outputs.site_dims), self.arrays[0][0])
            trains.append(self._on_all_sites(outputs, Projector(), numbering))

        def picked(*values: Array) -> Array:
            table = self._table([value[:, None] for value in values[: signature.num_entries]])
            if not self.outputs:
                return table[:, 0]
            return table[np.arange(len(table)), np.rint(to_numpy(values[-1]).real).astype(int)]

        return LocalFormula(list(map(as_product, trains)), picked)

    def _on_all_sites(self, source: DigitGrid, region: Projector, cores: Cores) -> Cores:
        """A train on a `region` of some of the variables, as one on this problem's chain."""
        wide = widen(self.grid, Patch(region, cores), region, source)
        return restrict(self.grid, wide, self.projector).cores

    def _dense(self) -> DenseProblem:
        """Every value. The sampler goes first on any backend, to name the point of a failure."""
        if known_values(self.arrays[0][0]) is not None:
            values = self._tci.sampler.every()
        if isinstance(self.arrays[0][0], np.ndarray):
            return DenseProblem(self.grid, self.projector, cast(values, self._dtype))
        table = self._table(list(map(_all_entries, self.arrays)))
        self.function.is_complex |= dtype_of(table).kind == "c"
        labels, chain = (chain_of(g, self._on_labels).digits for g in (self._labels, self.grid))
        old = [*(digit for site in labels for digit in site), *self._output_digits]
        values = reorder_digits(self.grid, table, old, [d for site in chain for d in site])
        whole = DenseProblem(self.grid, self._on_labels, cast(values, self._dtype))
        return whole.restricted(self.projector)

    def _table(self, entries: Sequence[Array]) -> Array:
        """The outputs on the cores' backend, from some columns of entries for each point."""
        signature = self.function.signature
        result = self.fn(*signature.split(concatenate(entries, 1)))
        return signature.flattened(result, len(entries[0]))

    @property
    def _make_sampler(self) -> Callable[..., ArraySampler]:
        return partial(
            ArraySampler, arrays=self.arrays, outputs=self.outputs, is_smooth=self.is_smooth
        )

    @property
    def _labels(self) -> DigitGrid:
        return self.grid.without(self.outputs)

    @property
    def _on_labels(self) -> Projector:
        return without_variables(self.projector, self.outputs)

    @property
    def _output_digits(self) -> list[tuple[str, int]]:
        """In the order of the flat array of outputs."""
        return [digit for name in self.outputs for digit in self.grid.digits_of(name)]


def _all_entries(array: Cores) -> Array:
    """All values of an array-valued train, with axes (point, entry)."""
    count, _, bond = array[0].shape
    flat = to_dense([array[0].reshape(1, -1, bond), *array[1:]])
    return transpose(flat.reshape(count, -1), (1, 0))
