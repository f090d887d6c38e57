"""A grid as plain data, for files."""

import math
from dataclasses import replace
from typing import Any

from .._checks import whole_number
from .axes import variable_for
from .digits import DigitGrid
from .layout import build_sites
from .variable import Integers, Variable


def describe(grid: DigitGrid) -> dict[str, Any]:
    """Lists, strings and numbers, which JSON keeps exactly."""
    sites = [[list(digit) for digit in site] for site in grid.sites]
    return {
        "variables": [_entry(variable) for variable in grid.variables.values()],
        "sites": sites,
    }


def _entry(variable: Variable) -> dict[str, Any]:
    axis, entry = variable.axis, {"name": variable.name, "radices": list(variable.radices)}
    if isinstance(axis, range):
        return {**entry, "start": axis.start, "step": axis.step}
    return {**entry, "lower": axis[0], "upper": axis[1]}


def grid_from(description: Any) -> DigitGrid:
    """The inverse of `describe`. What is not a grid raises an error."""
    variables = [_variable(entry) for entry in description["variables"]]
    counts = {variable.name: len(variable.radices) for variable in variables}
    if not counts or len(counts) < len(variables):
        raise ValueError("the grid's variables are missing or repeated")
    return DigitGrid(variables, build_sites(description["sites"], counts))


def _variable(entry: Any) -> Variable:
    name, radices = entry["name"], tuple(whole_number(r, "a radix", 1) for r in entry["radices"])
    if not isinstance(name, str) or not radices:
        raise ValueError(f"the variable {name!r} needs a name and a digit")
    if unknown := sorted(set(entry) - {"name", "radices", "start", "step", "lower", "upper"}):
        # Another kind of axis is told by keys of its own, so that it is never read as one of these.
        raise ValueError(f"{name!r} has a newer kind of axis, with {unknown}: upgrade patchtt")
    if "start" in entry:
        axis = range(entry["start"], 0, entry["step"])  # Checks both.
        return Integers(name, radices, axis.start, axis.step)
    bits = max(math.prod(radices).bit_length() - 1, 1)
    checked = variable_for(name, (entry["lower"], entry["upper"]), bits)
    if checked.length != math.prod(radices):
        raise ValueError(f"the length of the interval {name!r} is not a power of two")
    return replace(checked, radices=radices)
