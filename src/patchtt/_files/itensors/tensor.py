"""One ITensor of any storage as a dense array."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from ..._memory import require
from ..._train.backend import inexact
from .. import hdf5

_STORAGES = ("Dense", "BlockSparse", "Diag", "EmptyStorage")


class Index(NamedTuple):
    id: int
    plev: int
    dim: int
    tags: str


def type_of(group: Any) -> str:
    return hdf5.text(group.attrs.get("type", ""))


def subgroup(parent: Any, name: str) -> Any:
    return hdf5.member(parent, name, h5py.Group)


def read_tensor(group: Any) -> tuple[list[Index], NDArray[Any]]:
    """An ITensor's indices, and its values with one axis for each."""
    storage = subgroup(group, "storage" if "storage" in group else "store")
    # Julia prints a type with or without its module, depending on what the writer had imported.
    kind = re.sub(r"^(\w+\.)*|\{.*", "", type_of(storage))
    if kind not in _STORAGES:
        raise ValueError(
            f"{group.name} has the storage {type_of(storage)}, but only {_STORAGES} can be read: "
            "convert it with dense(...) in Julia"
        )
    inds = subgroup(group, "inds")
    groups = [subgroup(inds, f"index_{k + 1}") for k in range(int(hdf5.array(inds, "length")))]
    indices = list(map(_index, groups))
    dims = [index.dim for index in indices]
    if min(dims, default=1) < 1:
        raise ValueError(f"{group.name} declares the shape {dims}")
    # Single precision, so that a tensor of zeros does not widen its chain.
    data = np.zeros((), np.float32) if kind == "EmptyStorage" else _entries(storage)
    expected = math.prod(dims) if kind == "Dense" else min(dims, default=1)
    # A diagonal whose entries are all the same is stored as one number.
    if (kind == "Dense" or (kind == "Diag" and data.ndim)) and data.size != expected:
        raise ValueError(f"{group.name} declares the shape {dims}, but has {data.size} entries")
    if kind == "Dense":
        return indices, data.reshape(dims, order="F")
    # Putting its axes in order copies it once more.
    require(2 * math.prod(dims) * data.itemsize, f"{group.name}, as a dense array of shape {dims},")
    values = np.zeros(dims, data.dtype)
    if kind == "BlockSparse":
        _fill_blocks(values, data, storage, list(map(_edges, groups, dims)))
    else:
        values[(np.arange(expected),) * len(dims)] = data
    return indices, values


def _index(group: Any) -> Index:
    id_, plev, dim = (int(hdf5.array(group, name)) for name in Index._fields[:3])
    return Index(id_, plev, dim, hdf5.text(hdf5.array(subgroup(group, "tags"), "tags")))


def _entries(storage: Any) -> NDArray[Any]:
    data = hdf5.array(storage, "data")
    if data.dtype.kind not in "biufc":
        raise ValueError(f"{storage.name} holds {data.dtype}, and not numbers")
    data = data.astype(inexact(data.dtype), copy=False).reshape(-1 if data.ndim else ())
    if "__complex__" in storage["data"].attrs:  # The C++ library writes pairs of real numbers.
        data = data.view(np.result_type(data, 1j))
    return data


def _edges(index: Any, dim: int) -> list[int]:
    """Where each block of quantum numbers starts along an index, and where the last one ends."""
    sizes = hdf5.array(subgroup(index, "space"), "dims").ravel() if "space" in index else [dim]
    edges = [0, *np.cumsum(sizes).tolist()]
    if edges[-1] != dim or edges != sorted(edges):
        raise ValueError(
            f"{index.name} has the dimension {dim}, but blocks that end at {edges[1:]}"
        )
    return edges


def _fill_blocks(
    values: NDArray[Any], data: NDArray[Any], storage: Any, edges: Sequence[Sequence[int]]
) -> None:
    """Each row of `offsets` has a block's numbers, from 1, and its start in the data, from 0."""
    offsets = hdf5.array(storage, "offsets")
    if int(hdf5.array(storage, "ndims")) != values.ndim or offsets.size % (values.ndim + 1):
        raise ValueError(f"the blocks of {storage.name} do not have {values.ndim} axes")
    rows, spans = offsets.reshape(-1, values.ndim + 1).tolist(), []
    for *numbers, start in rows:
        if not all(0 < n < len(own) for n, own in zip(numbers, edges, strict=True)):
            raise ValueError(f"{storage.name} has the block {numbers}, which its indices lack")
        where = [slice(own[n - 1], own[n]) for n, own in zip(numbers, edges, strict=True)]
        block = values[tuple(where)]
        if not 0 <= start <= data.size - block.size:
            raise ValueError(f"the block {numbers} of {storage.name} lies outside its data")
        block[...] = data[start : start + block.size].reshape(block.shape, order="F")
        spans.append((start, start + block.size))
    overlap = any(a[1] > b[0] for a, b in itertools.pairwise(sorted(spans)))
    if overlap or len({tuple(row[:-1]) for row in rows}) < len(rows):
        raise ValueError(f"some blocks of {storage.name} overlap")
