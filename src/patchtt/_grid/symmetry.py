"""Symmetries of a function that swap and mirror the variables of its grid.

Swapping two variables swaps their digits, and mirroring one replaces each digit s by radix - 1 - s.
So such a map takes the region of a projector to that of another. Users state a `Symmetry` in
coordinates, and `motions_of` checks it and turns it into a `GridMotion` on digits.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .affine import AffineForm, OffGrid, affine_row, read_affine_forms
from .codes import Codes, coding_of
from .digit_grid import Digit, DigitGrid
from .variables import Integers, Spaced, Variable


@dataclass(frozen=True)
class Symmetry:
    """The claim that ``f(*map(*p))`` is `sign` times ``f(*p)``, or times its conjugate.

    Parameters
    ----------
    map : callable
        Swaps coordinates or mirrors them on the grid, such as ``lambda x, y: (-y, x)``.
    sign : int
        1 or -1.
    conj : bool
        Whether the map conjugates the function.
    """

    map: Callable[..., Any]
    sign: int = 1
    conj: bool = False

    def __init__(self, map: Callable[..., Any], sign: int = 1, conj: bool = False) -> None:
        if not callable(map):
            raise TypeError(f"a symmetry must be a function of the coordinates, got {map!r}")
        if np.ndim(sign) or sign not in (1, -1):
            raise ValueError(f"the sign of a symmetry must be 1 or -1, got {sign!r}")
        if np.ndim(conj) or conj not in (True, False):
            raise ValueError(f"conj must be True or False, got {conj!r}")
        vars(self).update(map=map, sign=1 if sign == 1 else -1, conj=bool(conj))


class GridMotion(NamedTuple):
    """A map of a grid onto itself, with a sign and perhaps a conjugation for the values."""

    #: For each variable, the one whose position it takes, and whether that is mirrored.
    moves: Mapping[str, tuple[str, bool]]
    sign: int = 1
    conj: bool = False

    def after(self, first: "GridMotion") -> "GridMotion":
        """The composition that applies `first`, and then this motion."""
        moves = {}
        for name, (between, mirrors) in self.moves.items():
            old, first_mirrors = first.moves[between]
            moves[name] = (old, first_mirrors != mirrors)
        return GridMotion(moves, self.sign * first.sign, self.conj != first.conj)

    def digits(self, grid: DigitGrid, fixed: Mapping[Digit, int]) -> dict[Digit, int]:
        """The fixed digits of the image of a region."""
        destinations = {old: (name, mirrors) for name, (old, mirrors) in self.moves.items()}
        image = {}
        for (old, k), value in fixed.items():
            name, mirrors = destinations[old]
            image[name, k] = grid.radix((old, k)) - 1 - value if mirrors else value
        return image

    def codes(self, grid: DigitGrid, codes: Codes) -> Codes:
        """The images of some points."""
        parts = []
        for name, variable in grid.variables.items():
            old, mirrors = self.moves[name]
            words = codes[coding_of(grid).rows_of[old]]
            last = np.array(variable.word_sizes)[:, None] - 1
            parts.append(last - words if mirrors else words)
        return np.vstack(parts)

    def values(self, values: Any) -> Any:
        """The function's values at the images of the points at which it has these `values`."""
        return self.sign * (values.conj() if self.conj else values)


def mirror(grid: DigitGrid, *names: str) -> GridMotion:
    """The motion that reverses the variables `names`. With none, it is the identity."""
    return GridMotion({name: (name, name in names) for name in grid.names})


def motions_of(symmetries: Any, grid: DigitGrid, whole: DigitGrid) -> list[GridMotion]:
    """Read the user's `symmetries` of a function on `grid`: None, one, or an iterable of them.

    The motions act on the grid `whole`, whose further variables, such as outputs, stay in place.
    """
    if symmetries is None:
        return []
    if callable(symmetries) or isinstance(symmetries, Symmetry):
        symmetries = [symmetries]
    motions = []
    for number, given in enumerate(symmetries):
        symmetry = given if isinstance(given, Symmetry) else Symmetry(given)
        what = f"symmetry {number}"
        forms = read_affine_forms(symmetry.map, grid.names, grid.names, what)
        moves = {name: _move_of(form, name, grid, what) for name, form in forms.items()}
        if len({old for old, _ in moves.values()}) < len(moves):
            raise ValueError(f"{what} must swap or mirror variables, but it uses one twice")
        motions.append(GridMotion({**mirror(whole).moves, **moves}, symmetry.sign, symmetry.conj))
    return motions


def _move_of(form: AffineForm, name: str, grid: DigitGrid, what: str) -> tuple[str, bool]:
    """The entry of `GridMotion.moves` for the variable `name`, whose new coordinate is `form`."""
    if len(form.slopes) != 1:
        raise ValueError(
            f"{what} must swap or mirror variables, but it makes {name!r} of {list(form.slopes)}"
        )
    variable = grid.variables[name]
    ((old, slope),) = form.slopes.items()
    try:
        row = affine_row(form, variable, grid, what)
    except ValueError as error:  # The messages below explain all but a swap with uneven nodes.
        row = None
        if not isinstance(error, OffGrid) and old != name:
            raise
    if row and grid.variables[old].radices == variable.radices:
        # A variable of a single point has no slope, and then either will do.
        if row.slopes.get(old, 1) == 1 and row.offset == 0:
            return old, False
        if row.slopes.get(old, -1) == -1 and row.offset == variable.length - 1:
            return old, True
    if slope == -1 and (old == name or grid.variables[old].axis == variable.axis):
        raise ValueError(
            f"{what} mirrors {old!r} about {float(form.constant / 2):.16g}, which takes points off "
            f"its grid {variable}: use {_mirrored_axis(variable, form.constant)}"
        )
    advice = "" if old == name else ": give both the same axis and bits"
    raise ValueError(
        f"{what} must swap or mirror variables, but it does not take the points of {old!r} onto "
        f"those of {name!r}{advice}"
    )


def _mirrored_axis(variable: Variable, total: Fraction) -> str:
    """Advice for an error message: an axis that x -> total - x takes onto itself."""
    if isinstance(variable, Spaced):
        lower = min(variable.lower, float(total) - variable.upper)
        return f'the axis ptt.Interval({lower!r}, {float(total) - lower!r}, points="middle")'
    if not isinstance(variable, Integers) or total.denominator > 1:
        return "points that are symmetric about it"
    low, high = sorted((variable.axis[0], variable.axis[-1]))
    start = min(low, int(total) - high)
    step = 1 if (int(total) - 2 * start) % variable.step else abs(variable.step)
    axis = range(start, int(total) - start + step, step)
    return f"the axis {axis}, or the map {low + high} - {variable.name}"
