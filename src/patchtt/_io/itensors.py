"""MPS and MPO in the HDF5 format of the ITensors library.

An MPS or MPO, here called a *train*, is a group with a subgroup for each tensor. An ITensor has a
list of indices in any order, and a storage in column-major order. Two tensors share a bond if they
have an index with the same id and prime level.

`read_itensors` finds a train, makes each tensor dense, and puts its axes in our order.
`write_itensors` adds a train of dense tensors to a file whose other objects are kept.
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
from .._util.files import against_writers, exclusive_lock, replacing, writable
from .._util.memory import require_memory
from . import hdf5

_SITE_INDICES = {"MPS": 1, "MPO": 2}  # The kinds of train, and the site indices of each tensor.
_STORAGES = ("Dense", "BlockSparse", "Diag", "EmptyStorage")
_TYPES_WITHOUT_TRAINS = ("ITensor", "IndexSet", "Index")  # A search need not enter these groups.


class Index(NamedTuple):
    """An index of an ITensor. `plev` is its prime level, and `tags` are separated by commas."""

    id: int
    plev: int
    dim: int
    tags: str

    @property
    def key(self) -> tuple[int, int]:
        """What the two ends of a bond have in common."""
        return self.id, self.plev


def read_itensors(path: Path, name: str | None) -> list[NDArray[Any]]:
    """The tensors of the train `name`, or of the file's only train if that is None.

    Their axes are (left, site, right) for an MPS, and (left, row, column, right) for an MPO.
    """
    with hdf5.reading(path) as file:
        group = _find_train(file, name)
        kind = _type_of(group)
        length = int(hdf5.array(group, "length"))
        if length < 1:
            raise ValueError(f"the {kind} has no sites")
        tensors = [_read_tensor(_subgroup(group, f"{kind}[{k + 1}]")) for k in range(length)]
        keys = [[index.key for index in indices] for indices, _ in tensors]
        bonds = [[key for key in a if key in b] for a, b in itertools.pairwise(keys)]
        dtype = np.result_type(*{values.dtype for _, values in tensors})
        arrays = []
        for left, right in itertools.pairwise([[], *bonds, []]):
            indices, values = tensors.pop(0)  # Frees each tensor as soon as it has been copied.
            array = _with_sorted_axes(indices, values, left, right, _SITE_INDICES[kind])
            arrays.append(array.astype(dtype, copy=False))
        return arrays


def _find_train(file: Any, name: str | None) -> Any:
    is_here = name and not _leaves_file(file, name) and name in file
    if is_here and _type_of(file[name]) in _SITE_INDICES:
        return file[name]
    names = _train_names(file)
    if name is None and len(names) == 1:
        return file[names[0]]
    if name is None and names:
        raise ValueError(f"it holds {names}: pass the name of one")
    others = f" named {name!r}, only {names}" if names else ""
    raise ValueError(f"it holds no MPS or MPO of ITensors{others}")


def _train_names(file: Any) -> list[str]:
    """The paths of all trains in a file. Hard links may loop, so no group is entered twice."""
    names = []
    seen = {file["/"]}
    waiting = [file]
    while waiting:
        parent = waiting.pop()
        for key in parent:
            is_here = isinstance(parent.get(key, getlink=True), h5py.HardLink)
            if is_here and isinstance(group := parent[key], h5py.Group) and group not in seen:
                seen.add(group)
                if _type_of(group) in _SITE_INDICES:
                    names.append(group.name.lstrip("/"))
                elif _type_of(group) not in _TYPES_WITHOUT_TRAINS:
                    waiting.append(group)
    return sorted(names)


def _leaves_file(file: Any, name: str) -> bool:
    """Whether the way to an object leads through a link to another file."""
    steps = itertools.accumulate(name.strip("/").split("/"), "{}/{}".format)
    return any(isinstance(file.get(step, getlink=True), h5py.ExternalLink) for step in steps)


def _type_of(group: Any) -> str:
    return hdf5.text(group.attrs.get("type", ""))


def _subgroup(parent: Any, name: str) -> Any:
    return hdf5.member(parent, name, h5py.Group)


def _read_tensor(group: Any) -> tuple[list[Index], NDArray[Any]]:
    """An ITensor's indices, and its values with one axis for each."""
    storage = _subgroup(group, "storage" if "storage" in group else "store")
    # Julia prints a type with or without its module, depending on what the writer had imported.
    kind = re.sub(r"^(\w+\.)*|\{.*", "", _type_of(storage))
    if kind not in _STORAGES:
        raise ValueError(
            f"{group.name} has the storage {_type_of(storage)}, but only {_STORAGES} can be read: "
            "convert it with dense(...) in Julia"
        )
    inds = _subgroup(group, "inds")
    groups = [_subgroup(inds, f"index_{k + 1}") for k in range(int(hdf5.array(inds, "length")))]
    indices = list(map(_read_index, groups))
    dims = [index.dim for index in indices]
    if min(dims, default=1) < 1:
        raise ValueError(f"{group.name} declares the shape {dims}")
    # Single precision, so that a tensor of zeros does not widen the dtype of its train.
    data = np.zeros((), np.float32) if kind == "EmptyStorage" else _read_entries(storage)
    expected = math.prod(dims) if kind == "Dense" else min(dims, default=1)
    # A diagonal whose entries are all the same is stored as one number.
    if (kind == "Dense" or (kind == "Diag" and data.ndim)) and data.size != expected:
        raise ValueError(f"{group.name} declares the shape {dims}, but has {data.size} entries")
    if kind == "Dense":
        return indices, data.reshape(dims, order="F")
    size = 2 * math.prod(dims) * data.itemsize  # Putting its axes in order copies it once more.
    require_memory(size, f"{group.name}, as a dense array of shape {dims},")
    values = np.zeros(dims, data.dtype)
    if kind == "BlockSparse":
        _fill_blocks(values, data, storage, list(map(_block_edges, groups, dims)))
    else:
        values[(np.arange(expected),) * len(dims)] = data
    return indices, values


def _read_index(group: Any) -> Index:
    id_, plev, dim = (int(hdf5.array(group, name)) for name in ("id", "plev", "dim"))
    return Index(id_, plev, dim, hdf5.text(hdf5.array(_subgroup(group, "tags"), "tags")))


def _read_entries(storage: Any) -> NDArray[Any]:
    """The numbers in a storage: a flat array, or a scalar if one is stored."""
    data = hdf5.array(storage, "data")
    if data.dtype.kind not in "biufc":
        raise ValueError(f"{storage.name} holds {data.dtype}, and not numbers")
    data = data.astype(storage_dtype(data.dtype), copy=False).reshape(-1 if data.ndim else ())
    if "__complex__" in storage["data"].attrs:  # The C++ library writes pairs of real numbers.
        data = data.view(np.result_type(data, 1j))
    return data


def _block_edges(index: Any, dim: int) -> list[int]:
    """Where each block of quantum numbers starts along an index, and where the last one ends."""
    sizes = hdf5.array(_subgroup(index, "space"), "dims").ravel() if "space" in index else [dim]
    edges = [0, *np.cumsum(sizes).tolist()]
    if edges[-1] != dim or edges != sorted(edges):
        raise ValueError(
            f"{index.name} has the dimension {dim}, but blocks that end at {edges[1:]}"
        )
    return edges


def _fill_blocks(
    values: NDArray[Any], data: NDArray[Any], storage: Any, edges: Sequence[Sequence[int]]
) -> None:
    """Copy the blocks of a block-sparse storage from its flat `data` into the dense `values`.

    A row of the storage's offsets has the number of a block along each axis, counted from 1, and
    its start in the data, counted from 0. `edges` has the `_block_edges` of each axis.
    """
    offsets = hdf5.array(storage, "offsets")
    if int(hdf5.array(storage, "ndims")) != values.ndim or offsets.size % (values.ndim + 1):
        raise ValueError(f"the blocks of {storage.name} do not have {values.ndim} axes")
    rows = offsets.reshape(-1, values.ndim + 1).tolist()
    spans = []
    for *numbers, start in rows:
        if not all(0 < n < len(ends) for n, ends in zip(numbers, edges, strict=True)):
            raise ValueError(f"{storage.name} has the block {numbers}, which its indices lack")
        where = [slice(ends[n - 1], ends[n]) for n, ends in zip(numbers, edges, strict=True)]
        block = values[tuple(where)]
        if not 0 <= start <= data.size - block.size:
            raise ValueError(f"the block {numbers} of {storage.name} lies outside its data")
        block[...] = data[start : start + block.size].reshape(block.shape, order="F")
        spans.append((start, start + block.size))
    overlap = any(a[1] > b[0] for a, b in itertools.pairwise(sorted(spans)))
    if overlap or len({tuple(row[:-1]) for row in rows}) < len(rows):
        raise ValueError(f"some blocks of {storage.name} overlap")


def _with_sorted_axes(
    indices: Sequence[Index], values: NDArray[Any], left: list[Any], right: list[Any], count: int
) -> NDArray[Any]:
    """A tensor with the axes (left bond, `count` site indices, right bond).

    `left` and `right` list the keys of the indices that it shares with its neighbours.
    """
    keys = [index.key for index in indices]
    left_axes = [keys.index(key) for key in left]
    right_axes = [keys.index(key) for key in right]
    site_axes: list[int] = []
    for axis, index in enumerate(indices):
        if axis not in left_axes + right_axes:
            is_dangling_link = index.dim == 1 and "Link" in index.tags.split(",")
            (left_axes if is_dangling_link else site_axes).append(axis)

    def order(axis: int) -> tuple[int, str]:
        """Rows are primed. Otherwise tags such as x=3 and y=3 give one order on every site."""
        return -indices[axis].plev, re.sub(r"\d+", "", indices[axis].tags)

    site_axes.sort(key=order)
    if len(site_axes) != count or len(set(map(order, site_axes))) < count:
        raise ValueError(
            f"a tensor has the site indices {[indices[k] for k in site_axes]}, but needs {count} "
            "that differ in their prime level or their tags"
        )
    groups = [left_axes, *([axis] for axis in site_axes), right_axes]
    shape = [math.prod(values.shape[axis] for axis in group) for group in groups]
    return values.transpose([axis for group in groups for axis in group]).reshape(shape)


def write_itensors(arrays: Sequence[NDArray[Any]], path: Path, name: str) -> None:
    """Store `arrays`, with the axes that `read_itensors` returns, as the train `name`.

    A copy of the file gets the train and then takes the file's place, so a failure loses nothing.
    """
    path = writable(path)
    with ExitStack() as stack:
        stack.enter_context(exclusive_lock(path.with_name(f".{path.name[:50]}.lock"), wait=True))
        if exists := path.exists():
            _keep_writers_out(path, stack)
        temporary = stack.enter_context(replacing(path))
        if exists and path.stat().st_size:
            _check_replaceable(path, name)
            shutil.copyfile(path, temporary)
        with hdf5.writing(temporary) as writer:
            writer.file.pop(name, None)
            _write_train(writer, name, arrays)


def _keep_writers_out(path: Path, stack: ExitStack) -> None:
    """Lock a file against other writers until the `stack` closes. Raises if one has it open.

    Whatever that one wrote after the replacement would go to a file that no longer has a name.
    """
    try:
        stack.enter_context(against_writers(path))
    except BlockingIOError:
        raise hdf5.in_use("write", path) from None
    # Clusters often turn locks off, so look through the files that this process has open as well.
    for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(FileNotFoundError, ValueError):
            if file.get_intent() != h5py.h5f.ACC_RDONLY and path.samefile(os.fsdecode(file.name)):
                raise hdf5.in_use("write", path)


def _check_replaceable(path: Path, name: str) -> None:
    """Reject a `name` under which the file holds anything but a plain train."""
    with hdf5.reading(path) as file:
        if _leaves_file(file, name):
            raise ValueError(f"{name!r} lies in another file, to which this one only links")
        if name in file and _type_of(file[name]) not in _SITE_INDICES:
            raise ValueError(f"{name!r} is neither an MPS nor an MPO, and would be lost")
        parts = ("length", "llim", "rlim", *(f"{kind}[" for kind in _SITE_INDICES))
        if others := [key for key in file.get(name, ()) if not key.startswith(parts)]:
            raise ValueError(f"{name!r} also holds {others}, which would be lost")


def _write_train(writer: hdf5.Writer, name: str, arrays: Sequence[NDArray[Any]]) -> None:
    kind = "MPS" if arrays[0].ndim == 3 else "MPO"
    links = [_new_index(array.shape[-1], f"Link,l={k + 1}") for k, array in enumerate(arrays[:-1])]
    group = _create_group(writer.file, name, kind, length=len(arrays), llim=0, rlim=len(arrays) + 1)
    for k, array in enumerate(arrays):
        site = _new_index(array.shape[-2], f"Site,n={k + 1}")
        row = site if array.shape[1] == site.dim else _new_index(array.shape[1], site.tags)
        physical = [site] if kind == "MPS" else [row._replace(plev=1), site]
        indices = [*links[max(k - 1, 0) : k], *physical, *links[k : k + 1]]
        _write_tensor(writer, _create_group(group, f"{kind}[{k + 1}]", "ITensor"), indices, array)


def _new_index(dim: int, tags: str) -> Index:
    return Index(secrets.randbits(64), 0, dim, tags)


def _write_tensor(
    writer: hdf5.Writer, group: Any, indices: Sequence[Index], values: NDArray[Any]
) -> None:
    inds = _create_group(group, "inds", "IndexSet", length=len(indices))
    for k, (id_, plev, dim, tags) in enumerate(indices):
        index = _create_group(inds, f"index_{k + 1}", "Index")
        index.update(id=np.uint64(id_), dim=dim, dir=0, plev=plev)
        index.attrs["space_type"] = np.bytes_("Int")
        _create_group(index, "tags", "TagSet", tags=np.bytes_(tags))
    dtype, name = (complex, "ComplexF64") if values.dtype.kind == "c" else (float, "Float64")
    storage = _create_group(group, "storage", "Dense{" + name + "}")
    data = storage.create_dataset("data", (values.size,), dtype)
    writer.fill(data, 0, values.ravel(order="F").astype(data.dtype, copy=False))


def _create_group(parent: Any, name: str, type_: str, **datasets: Any) -> Any:
    """A new group with the attributes by which ITensors knows its type, and some `datasets`."""
    group = parent.create_group(name)
    group.attrs.update(type=np.bytes_(type_), version=1)
    group.update(datasets)
    return group
