"""Finding a chain in a file, and putting the axes of its tensors in order."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .. import hdf5
from .tensor import Index, read_tensor, subgroup, type_of

#: The site indices of each tensor.
KINDS = {"MPS": 1, "MPO": 2}
_HOLD_NO_CHAIN = ("ITensor", "IndexSet", "Index")


def read(path: Path, name: str | None) -> list[NDArray[Any]]:
    """The tensors of a chain, with axes (left, site, right) or (left, row, column, right)."""
    with hdf5.reading(path) as file:
        group = _find(file, name)
        kind, length = type_of(group), int(hdf5.array(group, "length"))
        if length < 1:
            raise ValueError(f"the {kind} has no sites")
        tensors = [read_tensor(subgroup(group, f"{kind}[{k + 1}]")) for k in range(length)]
        keys = [[index[:2] for index in indices] for indices, _ in tensors]
        bonds = [[], *([k for k in a if k in b] for a, b in itertools.pairwise(keys)), []]
        dtype, arrays = np.result_type(*{values.dtype for _, values in tensors}), []
        for left, right in itertools.pairwise(bonds):
            array = _in_order(*tensors.pop(0), left, right, KINDS[kind])
            arrays.append(array.astype(dtype, copy=False))
        return arrays


def leaves_file(file: Any, name: str) -> bool:
    """Whether the way to an object leads through a link to another file."""
    steps = itertools.accumulate(name.strip("/").split("/"), "{}/{}".format)
    return any(isinstance(file.get(step, getlink=True), h5py.ExternalLink) for step in steps)


def _find(file: Any, name: str | None) -> Any:
    if name and not leaves_file(file, name) and name in file and type_of(file[name]) in KINDS:
        return file[name]
    names = _chains(file)
    if name is None and len(names) == 1:
        return file[names[0]]
    if name is None and names:
        raise ValueError(f"it holds {names}: pass the name of one")
    others = f" named {name!r}, only {names}" if names else ""
    raise ValueError(f"it holds no MPS or MPO of ITensors{others}")


def _chains(file: Any) -> list[str]:
    """At any depth. Hard links may form a loop, so each group is entered once."""
    names, seen, waiting = [], {file["/"]}, [file]
    while waiting:
        parent = waiting.pop()
        for key in parent:
            is_here = isinstance(parent.get(key, getlink=True), h5py.HardLink)
            if is_here and isinstance(group := parent[key], h5py.Group) and group not in seen:
                seen.add(group)
                if type_of(group) in KINDS:
                    names.append(group.name.lstrip("/"))
                elif type_of(group) not in _HOLD_NO_CHAIN:
                    waiting.append(group)
    return sorted(names)


def _in_order(
    indices: Sequence[Index], values: NDArray[Any], left: list[Any], right: list[Any], count: int
) -> NDArray[Any]:
    """`left` and `right` are the ids and prime levels of the bonds."""
    keys = [index[:2] for index in indices]
    before, after = ([keys.index(key) for key in side] for side in (left, right))
    own = [k for k in range(len(indices)) if k not in before + after]
    loose = [k for k in own if indices[k].dim == 1 and "Link" in indices[k].tags.split(",")]
    # Rows are primed. Otherwise tags such as x=3 and y=3 give the same order on every site.
    ranks = {k: (-indices[k].plev, re.sub(r"\d+", "", indices[k].tags)) for k in own}
    own = sorted((k for k in own if k not in loose), key=ranks.__getitem__)
    if len(own) != count or len({ranks[k] for k in own}) < count:
        raise ValueError(
            f"a tensor has the site indices {[indices[k] for k in own]}, but needs {count} "
            "that differ in their prime level or their tags"
        )
    groups = [before + loose, *([k] for k in own), after]
    shape = [math.prod(values.shape[k] for k in group) for group in groups]
    return values.transpose([k for group in groups for k in group]).reshape(shape)
