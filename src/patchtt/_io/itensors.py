"""One ITensor of any storage as a dense array.

Finding a chain in a file, and putting the axes of its tensors in order.

Adding a dense chain to a file whose other objects are kept.
"""

import itertools
import math
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import storage_dtype
from .._util.files import against_writers, exclusive, replacing, writable
from .._util.memory import require_memory
from . import hdf5
from .hdf5 import Writer, writing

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
    require_memory(
        2 * math.prod(dims) * data.itemsize, f"{group.name}, as a dense array of shape {dims},"
    )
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
    data = data.astype(storage_dtype(data.dtype), copy=False).reshape(-1 if data.ndim else ())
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


#: The site indices of each tensor.
KINDS = {"MPS": 1, "MPO": 2}
_HOLD_NO_CHAIN = ("ITensor", "IndexSet", "Index")


def read_itensors(path: Path, name: str | None) -> list[NDArray[Any]]:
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


def write_itensors(arrays: Sequence[NDArray[Any]], path: Path, name: str) -> None:
    """The inverse of `read`. A copy of the file gets the chain, and then takes its place."""
    path = writable(path)
    with ExitStack() as stack:
        stack.enter_context(exclusive(path.with_name(f".{path.name[:50]}.lock"), wait=True))
        if exists := path.exists():
            _keep_writers_out(path, stack)
        temporary = stack.enter_context(replacing(path))
        if exists and path.stat().st_size:
            _check_name(path, name)
            shutil.copyfile(path, temporary)
        with writing(temporary) as writer:
            writer.file.pop(name, None)
            _write_chain(writer, name, arrays)


def _keep_writers_out(path: Path, stack: ExitStack) -> None:
    """What one wrote would go to a file that no longer has a name."""
    try:
        stack.enter_context(against_writers(path))
    except BlockingIOError:
        raise hdf5.in_use("write", path) from None
    for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):  # Clusters often turn locks off.
        with suppress(FileNotFoundError, ValueError):
            if file.get_intent() != h5py.h5f.ACC_RDONLY and path.samefile(os.fsdecode(file.name)):
                raise hdf5.in_use("write", path)


def _check_name(path: Path, name: str) -> None:
    with hdf5.reading(path) as file:
        if leaves_file(file, name):
            raise ValueError(f"{name!r} lies in another file, to which this one only links")
        if name in file and type_of(file[name]) not in KINDS:
            raise ValueError(f"{name!r} is neither an MPS nor an MPO, and would be lost")
        own = ("length", "llim", "rlim", *(f"{kind}[" for kind in KINDS))
        if others := [key for key in file.get(name, ()) if not key.startswith(own)]:
            raise ValueError(f"{name!r} also holds {others}, which would be lost")


def _write_chain(writer: Writer, name: str, arrays: Sequence[NDArray[Any]]) -> None:
    kind = "MPS" if arrays[0].ndim == 3 else "MPO"
    links = [_new(array.shape[-1], f"Link,l={k + 1}") for k, array in enumerate(arrays[:-1])]
    group = _create(writer.file, name, kind, length=len(arrays), llim=0, rlim=len(arrays) + 1)
    for k, array in enumerate(arrays):
        site = _new(array.shape[-2], f"Site,n={k + 1}")
        row = site if array.shape[1] == site.dim else _new(array.shape[1], site.tags)
        own = [site] if kind == "MPS" else [row._replace(plev=1), site]
        indices = [*links[max(k - 1, 0) : k], *own, *links[k : k + 1]]
        _write_tensor(writer, _create(group, f"{kind}[{k + 1}]", "ITensor"), indices, array)


def _new(dim: int, tags: str) -> Index:
    return Index(secrets.randbits(64), 0, dim, tags)


def _write_tensor(
    writer: Writer, group: Any, indices: Sequence[Index], values: NDArray[Any]
) -> None:
    inds = _create(group, "inds", "IndexSet", length=len(indices))
    for k, (id_, plev, dim, tags) in enumerate(indices):
        index = _create(
            inds, f"index_{k + 1}", "Index", id=np.uint64(id_), dim=dim, dir=0, plev=plev
        )
        index.attrs["space_type"] = np.bytes_("Int")
        _create(index, "tags", "TagSet", tags=np.bytes_(tags))
    is_complex = values.dtype.kind == "c"
    storage = _create(group, "storage", "Dense{ComplexF64}" if is_complex else "Dense{Float64}")
    data = storage.create_dataset("data", (values.size,), complex if is_complex else float)
    writer.fill(data, 0, values.ravel(order="F").astype(data.dtype, copy=False))


def _create(parent: Any, name: str, type_: str, **datasets: Any) -> Any:
    group = parent.create_group(name)
    group.attrs.update(type=np.bytes_(type_), version=1)
    group.update(datasets)
    return group
