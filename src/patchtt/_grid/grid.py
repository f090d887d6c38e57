"""`Grid`, the public face of a `DigitGrid`, and the description of a grid in files.

Entry points unwrap a user's grid with `checked_grid`, and wrap a result's with `public_grid`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from .._util.checks import whole_number
from .._util.display import table
from .._util.memory import require_memory
from .digit_grid import DigitGrid, build_sites, checked_name
from .variables import Integers, Interval, Listed, Nodes, Spaced, Variable, variable_for

# The keys that describe a variable's axis in a file: of a range, an interval and nodes.
_AXIS_KEYS = {"start", "step"} | {"lower", "upper", "points", "width"} | {"nodes", "weights"}


class Grid:
    """Named variables whose digits are laid out on the sites of a chain.

    Parameters
    ----------
    axes : mapping
        An axis for each name. A pair ``(a, b)`` has the points ``a + m (b - a) / 2**bits``.
        A ``range`` is an integer variable of any length, whose prime factors become its digits.
        An `Interval` has cell centres or both ends, and `Nodes` any points.
    bits : int or mapping, optional
        Binary digits of the intervals: one number, or one for each name.
    layout : str or sequence
        ``"fused"`` (one site per scale), ``"interleaved"`` (one site per digit, scale by scale),
        ``"serial"`` (one variable after another), ``"auto"`` (fused where sites stay small, and
        else much like serial), a list of groups that are each interleaved,
        such as ``[("kx", "ky"), "nu"]``, or a table of the digits on each site, such as
        ``[[("x", 0), ("y", 0)], [("x", 1)]]``. Digit 0 is the most significant.

    Examples
    --------
    >>> grid = Grid({"x": (0, 1), "n": range(-3, 3)}, bits=3)
    >>> grid.shape, grid.site_dims
    ((8, 6), (4, 6, 2))
    """

    def __init__(
        self,
        axes: Mapping[str, Any],
        *,
        bits: int | Mapping[str, int] | None = None,
        layout: str | Sequence[Any] = "fused",
    ) -> None:
        if not isinstance(axes, Mapping):
            raise TypeError(f"axes must map names to axes, as in {{'x': (0, 1)}}; got {axes!r}")
        if not axes:
            raise ValueError("a grid needs at least one variable")
        if isinstance(bits, Mapping):
            for name in bits:
                checked_name(name, axes, "bits")
        elif bits is not None:
            bits = whole_number(bits, "bits", 1)
        variables = [variable_for(name, axis, bits) for name, axis in axes.items()]
        self._digits = DigitGrid(variables, build_sites(layout, variables))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables, in the order in which functions receive them."""
        return self._digits.names

    @property
    def axes(self) -> dict[str, Any]:
        """The axis of each variable: a pair of bounds, a ``range``, an `Interval` or `Nodes`."""
        return {name: variable.axis for name, variable in self._digits.variables.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points of each variable."""
        return self._digits.shape

    @property
    def site_dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return self._digits.site_dims

    def coords(self, name: str) -> NDArray[Any]:
        """The points of a variable, as functions receive them."""
        variable = self._digits.variables[checked_name(name, self.names, "coords")]
        remedy = "ptt.coordinate(grid, name) holds any number of them"
        require_memory(40 * variable.length, f"an array of the points of {name!r}", remedy)
        return variable.every_coordinate()

    def __eq__(self, other: object) -> bool:
        return self._digits == other._digits if isinstance(other, Grid) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._digits)

    def __repr__(self) -> str:
        axes = [
            f"{name if name.isprintable() else repr(name)}={_axis_text(variable)}"
            for name, variable in self._digits.variables.items()
        ]
        if len(axes) > 6:
            axes = [*axes[:3], f"... {len(axes) - 4} more", axes[-1]]
        layout = self._digits.layout_name() or "custom"
        return f"Grid({', '.join(axes)}, layout={layout}, sites={len(self.site_dims)})"

    def _repr_html_(self) -> str:
        rows = [(name, _axis_text(variable)) for name, variable in self._digits.variables.items()]
        points = math.log2(math.prod(self.shape))
        layout = f"{self._digits.layout_name() or 'custom'}, {len(self.site_dims)} sites"
        return table("Grid", [*rows, ("points", f"2^{points:.4g}"), ("layout", layout)])


def checked_grid(grid: Any) -> DigitGrid:
    """The `DigitGrid` inside the `Grid` that a user passed."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a patchtt.Grid, got {type(grid).__name__}")
    return grid._digits


def public_grid(digits: DigitGrid) -> Grid:
    """Wrap a `DigitGrid` for users."""
    grid = Grid.__new__(Grid)
    grid._digits = digits
    return grid


def _axis_text(variable: Variable) -> str:
    if not isinstance(variable, Spaced):
        return str(variable)
    is_binary = set(variable.radices) == {2}
    size = f"{len(variable.radices)} bits" if is_binary else f"{variable.length} points"
    kind = "" if variable.points == "left" else f", {variable.points}"
    return f"({variable.lower:g}, {variable.upper:g}{kind}) in {size}"


def describe_grid(grid: DigitGrid) -> dict[str, Any]:
    """The grid as lists, strings and numbers, which JSON keeps exactly."""
    variables = [_describe_variable(variable) for variable in grid.variables.values()]
    return {"variables": variables, "sites": [list(map(list, site)) for site in grid.sites]}


def _describe_variable(variable: Variable) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": variable.name, "radices": list(variable.radices)}
    if isinstance(variable, Spaced):
        entry.update(lower=variable.lower, upper=variable.upper)
        if variable.points != "left":
            entry.update(points=variable.points)
        if variable.width:
            entry.update(width=variable.width)
    elif isinstance(variable, Listed):
        entry.update(nodes=variable.nodes.points.tolist(), weights=variable.nodes.weights.tolist())
    else:
        entry.update(start=variable.axis.start, step=variable.axis.step)
    return entry


def grid_from_description(description: Any) -> DigitGrid:
    """The inverse of `describe_grid`. Its input comes from a file, so all of it is checked."""
    variables = [_variable_from(entry) for entry in description["variables"]]
    if not variables or len({variable.name for variable in variables}) < len(variables):
        raise ValueError("the grid's variables are missing or repeated")
    return DigitGrid(variables, build_sites(description["sites"], variables))


def _variable_from(entry: Any) -> Variable:
    name = entry["name"]
    radices = tuple(whole_number(r, "a radix", 1) for r in entry["radices"])
    if not isinstance(name, str) or not radices:
        raise ValueError(f"the variable {name!r} needs a name and a digit")
    if unknown := sorted(set(entry) - {"name", "radices"} - _AXIS_KEYS):
        # A new kind of axis must bring new keys, so that it is never misread as one of these.
        raise ValueError(f"{name!r} has a newer kind of axis, with {unknown}: upgrade patchtt")
    if "start" in entry:
        axis = range(entry["start"], 0, entry["step"])  # Checks the start and the step.
        return Integers(name, radices, axis.start, axis.step)
    if "nodes" in entry:
        nodes = Nodes(entry["nodes"], entry["weights"])
        if len(nodes.points) != math.prod(radices):
            raise ValueError(f"the digits of {name!r} do not count its nodes")
        return Listed(name, radices, nodes)
    lower, upper, width = entry["lower"], entry["upper"], entry.get("width")
    a, b = (lower, upper) if width is None else (0, width)
    checked = Interval(a, b, entry.get("points", "left"))
    has_no_cell = checked.points == "ends" and math.prod(radices) == 1
    if has_no_cell or not math.isfinite(upper - lower):
        raise ValueError(f"the interval {name!r} has no spacing")
    return Spaced(name, radices, float(lower), float(upper), checked.points, width)
