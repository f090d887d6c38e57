"""The exact projection of a patched function on the polynomials of a product of meshes.

The function's moments on each box, which is a product of one cell of each variable, are contracted
from the finest digit to the coarsest, by the two-scale relation of Gram's polynomials. No value is
sampled, so a well that is one point wide counts in full. The mean square goes along, and shows how
much of the function the polynomials do not resolve.

Boxes whose cells end in the same digits share that part of the work. Where the chain passes from
some variables to others, as in the serial layout, the parts on either side are contracted apart.
The digits of each variable must get finer from left to right.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._linalg.extended_precision import EPS, Dense
from .._patches.patch import widen
from .._patches.patched_tt import PatchedTT
from .._tt.cores import Cores
from .mesh import Cell, Mesh, box_sums

_NOISE = 400 * EPS  # A mean square is known to this share of its terms.
_TAIL = 2  # The highest degrees, an even and an odd one, show what is not resolved.


class Projection(NamedTuple):
    """A function on a product of meshes. Each array has an axis for each of its variables."""

    #: The projection's values at the nodes.
    values: Dense
    #: For each variable and box, the root mean square of what splitting that side would reveal.
    unresolved: dict[str, Dense]


def project(function: PatchedTT, meshes: Mapping[str, Mesh], names: Sequence[str]) -> Projection:
    """The projection of a `function`, whose variables are the `names` in the order of the axes."""
    grid, lines = function.grid, [meshes[name] for name in names]
    moments = np.zeros([line.starts[-1] for line in lines], function.dtype)
    squares = np.zeros([len(line.cells) for line in lines])
    for patch in function.readable:
        met = {name: _cells_within(name, meshes[name], patch.projector) for name in names}
        part, part_squares, order = _of_train(
            grid, widen(grid, patch, Projector()).cores, meshes, met
        )
        axes = [order.index(name) for name in names]
        reached = (np.r_[tuple(map(meshes[name].nodes_of, met[name]))] for name in names)
        moments[np.ix_(*reached)] += part.transpose(axes)
        squares[np.ix_(*met.values())] += part_squares.transpose(axes)

    resolved = abs(moments) ** 2
    rest = np.sqrt(np.maximum(squares - box_sums(resolved, lines), 0))
    tails = []
    for axis, line in enumerate(lines):
        degrees = np.concatenate([np.arange(count) for count in np.diff(line.starts)])
        is_tail = (degrees >= line.order - _TAIL).reshape(-1, *[1] * (len(lines) - 1 - axis))
        tails.append(np.sqrt(box_sums(resolved * is_tail, lines)))
    largest = np.max(tails, axis=0)
    shares = [np.divide(tail, largest, out=np.ones_like(tail), where=largest > 0) for tail in tails]

    for axis, line in enumerate(lines):
        along = np.moveaxis(moments, axis, 0)
        for number, cell in enumerate(line.cells):
            rule, nodes = line.rule(len(cell)), line.nodes_of(number)
            along[nodes] = np.tensordot(
                rule.polynomials / rule.root_weights[:, None], along[nodes], 1
            )
    return Projection(
        moments, {name: rest * share for name, share in zip(names, shares, strict=True)}
    )


def _cells_within(name: str, mesh: Mesh, region: Projector) -> list[int]:
    """The numbers of the cells that meet a region."""
    fixed = [(k, value) for (other, k), value in region.items() if other == name]
    return [
        number
        for number, cell in enumerate(mesh.cells)
        if all(k >= len(cell) or cell[k] == value for k, value in fixed)
    ]


def _of_train(
    grid: DigitGrid, cores: Cores, meshes: Mapping[str, Mesh], met: Mapping[str, list[int]]
) -> tuple[Dense, Dense, list[str]]:
    """The moments and mean squares of one train on the cells `met`, and the names of their axes."""
    moments, grams, order = np.ones(1), np.ones((1, 1, 1)), list[str]()
    for sites in reversed(list(_separate_runs(grid))):
        names = list(dict.fromkeys(name for site in grid.sites[sites] for name, _ in site))
        cells = [[meshes[name].cells[number] for number in met[name]] for name in names]
        run = _Run(grid.sites[sites], cores[sites], {n: meshes[n] for n in names}, cells, grams)
        moments, grams = np.tensordot(run.moments, moments, 1), run.grams
        order = names + order
    squares = grams.real.reshape([len(met[name]) for name in order])
    return moments[0], squares, order


def _separate_runs(grid: DigitGrid) -> Iterator[slice]:
    """The shortest runs of sites that hold all digits of their variables."""
    start = stop = 0
    for number, site in enumerate(grid.sites):
        stop = max(stop, *(1 + grid.site_of[grid.digits_of(name)[-1]] for name, _ in site))
        if stop == number + 1:
            yield slice(start, stop)
            start = stop


class _Run:
    """Some sites and their cores, contracted on each box of the `cells` of their variables.

    `moments` has the axes (left bond, node of each variable, right bond). `grams` are the Gram
    matrices of the left bond, for each box and each of the right bond's `later_grams`.
    """

    def __init__(
        self,
        sites: Sequence[Sequence[tuple[str, int]]],
        cores: Cores,
        meshes: Mapping[str, Mesh],
        cells: Sequence[Sequence[Cell]],
        later_grams: Dense,
    ) -> None:
        self._meshes, self._cells = list(meshes.values()), cells
        self._sites = [[(list(meshes).index(name), k) for name, k in site] for site in sites]
        self._cores = [
            core.reshape(len(core), *(self._meshes[axis].radices[k] for axis, k in site), -1)
            for core, site in zip(cores, self._sites, strict=True)
        ]
        # The number of each variable's digits to the left of each bond.
        self._depths = [[0] * len(meshes)]
        for site in self._sites:
            axes = [axis for axis, _ in site]
            self._depths.append([n + axes.count(axis) for axis, n in enumerate(self._depths[-1])])
        self._starts = [
            np.cumsum([0, *(len(mesh.rule(len(cell)).nodes) for cell in line)]).tolist()
            for mesh, line in zip(self._meshes, cells, strict=True)
        ]
        left, right, dtype = len(cores[0]), cores[-1].shape[2], cores[0].dtype
        self._prefixes: dict[tuple[int, tuple[Cell, ...]], Dense] = {}
        self._prefixes[0, ((),) * len(meshes)] = np.eye(left, dtype=dtype)
        self.moments = np.zeros((left, *(starts[-1] for starts in self._starts), right), dtype)
        self.grams = np.zeros((*map(len, cells), len(later_grams), left, left), dtype)
        self._is_done = np.zeros(list(map(len, cells)), bool)
        identity = np.eye(right).reshape(right, *[1] * len(meshes), right)
        self._visit(len(sites), identity, later_grams, [range(len(line)) for line in cells])
        self.grams = self.grams.reshape(-1, left, left)

    def _visit(
        self, bond: int, moments: Dense, grams: Dense, group: Sequence[Sequence[int]]
    ) -> None:
        """Finish the boxes of a `group` of cells, which all have these arrays right of a `bond`."""
        stack = [(bond, moments, grams, group)]
        while stack:
            bond, moments, grams, group = stack.pop()
            if bond < len(self._sites):
                moments, grams = self._across(bond, moments, grams, group)
            self._finish(bond, moments, grams, group)
            if bond:
                stack += [(bond - 1, moments, grams, part) for part in self._parts(bond, group)]

    def _parts(
        self, bond: int, group: Sequence[Sequence[int]]
    ) -> Iterator[Sequence[Sequence[int]]]:
        """The unfinished parts of a `group` whose cells agree on the site before a `bond`."""
        choices = []
        for axis, numbers in enumerate(group):
            digits = slice(self._depths[bond - 1][axis], self._depths[bond][axis])
            alike: dict[Cell, list[int]] = {}
            for number in numbers:
                alike.setdefault(self._cells[axis][number][digits], []).append(number)
            choices.append(list(alike.values()))
        for part in itertools.product(*choices):
            pairs = zip(part, self._cells, self._depths[bond], strict=True)
            if any(len(cells[n]) < depth for numbers, cells, depth in pairs for n in numbers):
                yield part

    def _across(
        self, site: int, moments: Dense, grams: Dense, group: Sequence[Sequence[int]]
    ) -> tuple[Dense, Dense]:
        """The arrays left of a `site`, from those right of it. Its free digits are averaged.

        `moments` has the axes (bond, degree in each variable, bond after the run), and `grams` has
        (later box, bond, bond). A free digit adds a leading axis, which the core then sums.
        """
        box = [cells[numbers[0]] for cells, numbers in zip(self._cells, group, strict=True)]
        core = self._cores[site][self._index(site, box)]
        for axis, k in reversed(self._sites[site]):
            if k >= len(box[axis]):
                matrices = self._meshes[axis].two_scale(k) / self._meshes[axis].radices[k]
                before, after = moments.shape[: axis + 1], moments.shape[axis + 2 :]
                stacked = moments.reshape(math.prod(before), -1, math.prod(after))
                if math.prod(after) == 1:
                    moments = stacked[..., 0] @ matrices.swapaxes(1, 2)
                else:
                    moments = matrices[:, None] @ stacked
                moments = moments.reshape(-1, *before[1:], matrices.shape[1], *after)
        rows, right = core.reshape(len(core), -1), core.shape[-1]
        weighted = (rows.reshape(-1, right) @ grams).reshape(len(grams), len(rows), -1)
        return np.tensordot(rows, moments, 1), weighted @ rows.conj().T * (right / rows.shape[1])

    def _finish(
        self, bond: int, moments: Dense, grams: Dense, group: Sequence[Sequence[int]]
    ) -> None:
        """Store the boxes of a `group` that fix all digits left of a `bond`."""
        fixed = [
            [number for number in numbers if len(cells[number]) >= depth]
            for numbers, cells, depth in zip(group, self._cells, self._depths[bond], strict=True)
        ]
        for numbers in itertools.product(*fixed):
            if self._is_done[numbers]:
                continue
            self._is_done[numbers] = True
            left = self._prefix(
                bond, [line[n] for line, n in zip(self._cells, numbers, strict=True)]
            )
            nodes = (
                slice(*starts[n : n + 2]) for starts, n in zip(self._starts, numbers, strict=True)
            )
            self.moments[:, *nodes] = np.tensordot(left, moments, 1)
            self.grams[numbers] = left @ grams @ left.conj().T
            if len(left) == 1:  # The noise of a square must not pass for an unresolved part.
                self.grams[numbers] -= _NOISE * abs(left) @ abs(grams) @ abs(left).T

    def _prefix(self, bond: int, box: Sequence[Cell]) -> Dense:
        """The product of the matrices that a `box` selects left of a `bond`."""
        key = bond, tuple(cell[:depth] for cell, depth in zip(box, self._depths[bond], strict=True))
        if key not in self._prefixes:
            matrix = self._cores[bond - 1][self._index(bond - 1, box)]
            self._prefixes[key] = self._prefix(bond - 1, box) @ matrix
        return self._prefixes[key]

    def _index(self, site: int, box: Sequence[Cell]) -> tuple[int | slice, ...]:
        """What selects, from a site's core, the digits that a `box` fixes."""
        every = slice(None)
        return every, *(
            box[axis][k] if k < len(box[axis]) else every for axis, k in self._sites[site]
        )
