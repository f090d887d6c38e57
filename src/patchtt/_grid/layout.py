"""Layouts: which digits sit on which site of the chain."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from .variable import Variable

Digit: TypeAlias = tuple[str, int]
"""A variable's name and the number of one of its digits, from 0 for the most significant."""

Sites: TypeAlias = tuple[tuple[Digit, ...], ...]

# For "auto": the widest fused site, and the most points of a variable that gets a single site.
_WIDEST_FUSED, _SHORT, _SMALL_RADIX = 16, 32, 5

_FORMS = (
    "'fused', 'interleaved', 'serial', 'auto', a list of groups such as [('x', 'y'), 't'], "
    "or a table of digits per site such as [[('x', 0), ('y', 0)], [('x', 1)]]"
)


def build_sites(layout: Any, variables: Collection[Variable]) -> Sites:
    """The digits of each site."""
    counts = {variable.name: len(variable.radices) for variable in variables}
    if isinstance(layout, str):
        if layout == "auto":
            return _automatic(variables, counts)
        if layout == "fused":
            return _by_scale(list(counts), counts)
        if layout not in ("interleaved", "serial"):
            raise ValueError(f"unknown layout {layout!r}: use {_FORMS}")
        layout = [tuple(counts)] if layout == "interleaved" else list(counts)
    if not isinstance(layout, Sequence):
        raise TypeError(f"layout must be {_FORMS}; got {layout!r}")
    sites = tuple(site for entry in layout for site in _sites_of(entry, counts))
    _check_complete(sites, counts)
    return sites


def _automatic(variables: Collection[Variable], counts: Mapping[str, int]) -> Sites:
    """Fused if that keeps sites small. Otherwise only a few long variables are, at the end."""

    def fuse(group: Collection[Variable]) -> bool:
        scales = zip_longest(*(variable.radices for variable in group), fillvalue=1)
        return max(map(math.prod, scales), default=1) <= _WIDEST_FUSED

    if fuse(variables):
        return _by_scale(list(counts), counts)
    long = [own for own in variables if own.length > _SHORT and max(own.radices) <= _SMALL_RADIX]
    together = [variable.name for variable in long] if fuse(long) else []
    sites: list[tuple[Digit, ...]] = []
    for variable in (variable for variable in variables if variable.name not in together):
        digits = tuple((variable.name, k) for k in range(len(variable.radices)))
        sites += [digits] if variable.length <= _SHORT else [(digit,) for digit in digits]
    return (*sites, *(_by_scale(together, counts) if together else ()))


def is_digit(entry: Any) -> bool:
    """Whether `entry` has the form (name, number)."""
    return (
        isinstance(entry, tuple | list)
        and len(entry) == 2
        and isinstance(entry[0], str)
        and isinstance(entry[1], int | np.integer)
    )


def checked_digit(entry: Any, counts: Mapping[str, int], where: str) -> Digit:
    """Return a (name, number) pair as a digit that exists."""
    name, number = checked_name(entry[0], counts, where), int(entry[1])
    if not 0 <= number < counts[name]:
        raise ValueError(
            f"{where} names the digit {(name, number)}, "
            f"but {name!r} has the digits 0..{counts[name] - 1}"
        )
    return name, number


def checked_name(name: Any, names: Iterable[str], where: str) -> str:
    """Return the name of a variable that exists."""
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"{where} names the unknown variable {name!r}; the grid has {list(names)}")
    return str(name)


def checked_names(names: Iterable[Any], known: Iterable[str], where: str) -> list[str]:
    """Return the names of distinct variables that exist."""
    result = [checked_name(name, known, where) for name in names]
    if len(set(result)) < len(result):
        raise ValueError(f"{where} names a variable twice: {result}")
    return result


def _sites_of(entry: Any, counts: Mapping[str, int]) -> Sites:
    """The sites that one entry of a layout stands for."""
    if isinstance(entry, str) or is_digit(entry):
        entry = [entry]
    if isinstance(entry, Sequence) and entry:
        if all(isinstance(item, str) for item in entry):
            names = [checked_name(item, counts, "the layout") for item in entry]
            return tuple((digit,) for site in _by_scale(names, counts) for digit in site)
        if all(map(is_digit, entry)):
            return (tuple(checked_digit(item, counts, "the layout") for item in entry),)
    raise ValueError(f"cannot read the layout entry {entry!r}: a layout is {_FORMS}")


def _by_scale(names: Sequence[str], counts: Mapping[str, int]) -> Sites:
    """Site k holds digit k of each variable that has one."""
    depth = max(counts[name] for name in names)
    return tuple(tuple((name, k) for name in names if k < counts[name]) for k in range(depth))


def _check_complete(sites: Sites, counts: Mapping[str, int]) -> None:
    seen: set[Digit] = set()
    for site in sites:
        for digit in site:
            if digit in seen:
                raise ValueError(f"the layout repeats the digit {digit}")
            seen.add(digit)
    for name, count in counts.items():
        missing = [(name, k) for k in range(count) if (name, k) not in seen]
        if len(missing) == count:
            raise ValueError(f"the layout omits every digit of the variable {name!r}")
        if missing:
            raise ValueError(f"the layout omits the digit {missing[0]}")
