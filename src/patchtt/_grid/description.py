"""A grid as plain data, for files."""

import math
from typing import Any

from .._checks import whole_number
from .digits import DigitGrid
from .kinds import Interval, Nodes
from .layout import build_sites
from .listed import Listed
from .spaced import Spaced
from .variable import Integers, Variable

_KEYS = {
    "name",
    "radices",
    "start",
    "step",
    "lower",
    "upper",
    "points",
    "width",
    "nodes",
    "weights",
}


def describe(grid: DigitGrid) -> dict[str, Any]:
    """Lists, strings and numbers, which JSON keeps exactly."""
    sites = [[list(digit) for digit in site] for site in grid.sites]
    return {
        "variables": [_entry(variable) for variable in grid.variables.values()],
        "sites": sites,
    }


def _entry(variable: Variable) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": variable.name, "radices": list(variable.radices)}
    axis = variable.axis
    if isinstance(variable, Spaced):
        entry |= {"lower": variable.lower, "upper": variable.upper}
        entry |= {} if variable.points == "left" else {"points": variable.points}
        return entry | ({"width": variable.width} if variable.width else {})
    if isinstance(axis, Nodes):
        return {**entry, "nodes": axis.points.tolist(), "weights": axis.weights.tolist()}
    return {**entry, "start": axis.start, "step": axis.step}


def grid_from(description: Any) -> DigitGrid:
    """The inverse of `describe`. What is not a grid raises an error."""
    variables = [_variable(entry) for entry in description["variables"]]
    counts = {variable.name: len(variable.radices) for variable in variables}
    if not counts or len(counts) < len(variables):
        raise ValueError("the grid's variables are missing or repeated")
    return DigitGrid(variables, build_sites(description["sites"], variables))


def _variable(entry: Any) -> Variable:
    name, radices = entry["name"], tuple(whole_number(r, "a radix", 1) for r in entry["radices"])
    if not isinstance(name, str) or not radices:
        raise ValueError(f"the variable {name!r} needs a name and a digit")
    if unknown := sorted(set(entry) - _KEYS):
        # Another kind of axis is told by keys of its own, so that it is never read as one of these.
        raise ValueError(f"{name!r} has a newer kind of axis, with {unknown}: upgrade patchtt")
    if "start" in entry:
        axis = range(entry["start"], 0, entry["step"])  # Checks both.
        return Integers(name, radices, axis.start, axis.step)
    if "nodes" in entry:
        nodes = Nodes(entry["nodes"], entry["weights"])
        if len(nodes.points) != math.prod(radices):
            raise ValueError(f"the digits of {name!r} do not count its nodes")
        return Listed(name, radices, nodes)
    lower, upper, width = entry["lower"], entry["upper"], entry.get("width")
    a, b = (lower, upper) if width is None else (0, width)
    checked = Interval(a, b, entry.get("points", "left"))
    if not math.isfinite(upper - lower) or (checked.points, math.prod(radices)) == ("ends", 1):
        raise ValueError(f"the interval {name!r} has no spacing")
    return Spaced(name, radices, float(lower), float(upper), checked.points, width)
