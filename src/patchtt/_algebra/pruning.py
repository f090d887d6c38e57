"""Sums of patches that drop only idle bonds, and so are exact at every point."""

from collections.abc import Callable, Sequence

from .._cross.skeleton import pruned
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, overlay
from .._patches.patch import Patch, any_tracked, are_heavy, restrict
from .._pointwise.blocks import without_idle_blocks
from .._pointwise.reorder import without_idle_bonds
from .._pointwise.source import in_double, like_operands, noise_of
from .._threads import each
from .._train.cores import Cores, add, max_bond

_SMALL_BOND = 64


def exact_sum(
    grid: DigitGrid, terms: Sequence[Patch], *, pointwise: bool, is_again: bool
) -> list[Patch]:
    """Large bonds are searched for dependent indices only if a shift `is_again` doubling them."""
    tracked, thoroughly = any_tracked(terms), _pruned_at_points if pointwise else pruned

    def prune(cores: Cores) -> Cores | None:
        if max_bond(cores) <= _SMALL_BOND:
            return thoroughly(cores)
        lean = without_idle_blocks(in_double(cores))
        lean = lean and like_operands(lean, cores[0])
        return thoroughly(lean) if lean and (is_again or max_bond(lean) <= _SMALL_BOND) else lean

    def summed(piece: tuple[Projector, Sequence[int]]) -> Patch | None:
        trains = [restrict(grid, terms[member], piece[0]).cores for member in piece[1]]
        cores = add(trains) if tracked else _by_halves(trains, prune)
        return Patch(piece[0], cores) if cores else None

    pieces = overlay(grid, [term.projector for term in terms])
    return [patch for patch in each(summed, pieces, worthwhile=are_heavy(terms)) if patch]


def _by_halves(trains: Sequence[Cores], prune: Callable[[Cores], Cores | None]) -> Cores | None:
    """By halves, so that bonds never add up over many terms."""
    if len(trains) > 2:
        halves = trains[: len(trains) // 2], trains[len(trains) // 2 :]
        trains = [cores for half in halves if (cores := _by_halves(half, prune))]
    return prune(add(trains)) if trains else None


def _pruned_at_points(cores: Cores) -> Cores | None:
    """Unlike `pruned`, this also keeps a background that is below the rounding of a peak."""
    result = without_idle_bonds(in_double(cores), noise_of(cores[0]))
    return result and like_operands(result, cores[0])
