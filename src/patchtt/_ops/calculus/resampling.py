"""Another number of bits on the same interval."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.variables import Spaced
from ..._patches.patched_tt import PatchedTT, values_at
from . import stencils
from .application import Application
from .banded import Rows, along, banded, ordered
from .stencils import strided
from .substitution import at_points, feature_positions, substitute

_POINTS = 8  # That a value is interpolated from.


def resample(source: PatchedTT, bits: Mapping[str, int], target: Target) -> PatchedTT:
    """One variable after another. Those that lose bits go first, while nothing is lost."""
    variables = dict(source.grid.variables)
    for name, count in bits.items():
        own = variables[name]
        if not isinstance(own, Spaced) or set(own.radices) != {2}:
            raise ValueError(
                f"resample needs an interval of 2**bits evenly spaced points, but {name!r} "
                f"is {own} with {own.length} points: take a slice with isel, or relabel it"
            )
        variables[name] = replace(own, radices=(2,) * count)
    names = [name for name in bits if bits[name] != source.grid.counts[name]]
    result, ledger = source, ErrorLedger(target.rtol)
    for done, name in enumerate(sorted(names, key=lambda n: bits[n] > source.grid.counts[n])):
        rtol = ledger.remaining / (len(names) - done)
        ready = replace(ordered(result, name), report=replace(result.report, error=0.0))
        grid = ready.grid.with_variables({**ready.grid.variables, name: variables[name]}.values())
        step = _one(ready, grid, name, target._replace(rtol=rtol))
        if step.failure:
            return step
        ledger.charge(step.report.error)
        result = replace(step, rtol=target.rtol, report=replace(step.report, error=ledger.total))
    return replace(result, pointwise=target.pointwise)


def _one(source: PatchedTT, grid: DigitGrid, name: str, target: Target) -> PatchedTT:
    old, new = source.grid.variables[name], grid.variables[name]
    assert isinstance(old, Spaced)  # The caller has checked it.
    if old.points == "ends":
        return _between_ends(source, grid, name, target)
    if new.length > old.length:
        return _finer(source, grid, name, old.points == "middle", target)
    stride, offset = old.length // new.length, 0
    if old.points == "middle":  # Each new point lies halfway between two old ones.
        count, offset = min(_POINTS, old.length), stride // 2 - 1
        halfway = strided(
            source.grid, name, len(old.radices), _values_at([0.5], count), count, False
        )
        source = Application(halfway, source, pointwise=target.pointwise).exactly()
    rows = {other: AffineRow({other: 1}) for other in grid.names} | {
        name: AffineRow({name: stride}, offset)
    }
    return substitute(source, grid, rows, target)


def _values_at(points: Any, count: int) -> Rows:
    """Interpolation at some distances from each point, from so many around it."""

    def rows(row: int, length: int) -> tuple[int, NDArray[Any]]:
        start = min(max(row - (count - 1) // 2, 0), length - count)
        return start, stencils.stencil(count, count - 1, row - start + np.asarray(points))

    return rows


def _finer(
    source: PatchedTT, grid: DigitGrid, name: str, is_middle: bool, target: Target
) -> PatchedTT:
    """A polynomial on each old cell, which the new digits evaluate."""
    old, more = source.grid.variables[name], grid.counts[name] - source.grid.counts[name]
    count, centre = min(_POINTS + is_middle, old.length), is_middle / 2
    cores = banded(
        old.radices, _values_at(stencils.nodes(count) - centre, count), count, periodic=False
    )
    cores += [stencils.refinement(count, 2)[:, :, None]] * more
    cores[-1] = cores[-1] @ stencils.from_nodes(count, [centre])
    operator = along(
        source.grid, grid, name, cores, AffineRow({name: 1}, halo=count, ratio=2**more)
    )
    return Application(operator, source, pointwise=target.pointwise).truncated(target)


def _between_ends(source: PatchedTT, grid: DigitGrid, name: str, target: Target) -> PatchedTT:
    """The spacings of these grids have no common multiple, so no digits line up."""
    axis, (old, new) = (
        grid.names.index(name),
        (g.variables[name].length for g in (source.grid, grid)),
    )
    count = min(_POINTS, old)

    def values(own: PatchedTT, positions: Sequence[NDArray[Any]]) -> Any:
        scaled = positions[axis].astype(object if old * new >= 2**62 else np.int64) * (old - 1)
        starts = np.clip(scaled // (new - 1) - (count - 1) // 2, 0, old - count)
        distances = ((scaled - starts * (new - 1)) / (new - 1)).astype(float)
        total: Any = 0
        for k, weights in enumerate(stencils.stencil(count, count - 1, distances)):
            codes = coding_of(own.grid).at([*positions[:axis], starts + k, *positions[axis + 1 :]])
            total = total + values_at(own, codes, starts.shape) * own.array(weights)
        return total

    def pivots() -> list[NDArray[Any]]:
        points = feature_positions(source)
        points[axis] = points[axis].astype(object) * (new - 1) // (old - 1)
        return points

    return at_points(source, grid, values, pivots, target)
