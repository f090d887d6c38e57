"""A dense MPS or MPO in the HDF5 layout of ITensors.jl."""

import itertools
import math
import re
import secrets
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from .._atomic import replacing
from . import hdf5

_KINDS = {"MPS": 1, "MPO": 2}  # The site indices of each tensor.
_REAL, _COMPLEX = "Dense{Float64}", "Dense{ComplexF64}"
_STORAGES = {_REAL: float, _COMPLEX: complex, "Dense{Complex{Float64}}": complex}


class Index(NamedTuple):
    id: int
    plev: int
    dim: int
    tags: str


def read(path: Path, name: str | None) -> list[NDArray[Any]]:
    """The tensors of a chain, with axes (left, site, right) or (left, row, column, right)."""
    with hdf5.reading(path) as file:
        group = _find(file, name)
        kind, length = _type(group), int(hdf5.array(group, "length"))
        if length < 1:
            raise ValueError(f"the {kind} has no sites")
        tensors = [read_tensor(_group(group, f"{kind}[{k + 1}]")) for k in range(length)]
        keys = [[index[:2] for index in indices] for indices, _ in tensors]
        bonds = [[], *([k for k in a if k in b] for a, b in itertools.pairwise(keys)), []]
        return [
            _in_order(*tensor, left, right, _KINDS[kind])
            for tensor, (left, right) in zip(tensors, itertools.pairwise(bonds), strict=True)
        ]


def _find(file: Any, name: str | None) -> Any:
    names: list[str] = []

    def visit(group: Any, depth: int) -> None:
        for key in group:
            if isinstance(group.get(key, getlink=True), h5py.HardLink):
                if _type(group[key]) in _KINDS:
                    names.append(group[key].name.lstrip("/"))
                elif isinstance(group[key], h5py.Group) and depth:
                    visit(group[key], depth - 1)

    visit(file, 3 if name is None else name.count("/"))
    if name is None and len(names) == 1:
        return file[names[0]]
    if name is None and names:
        raise ValueError(f"it holds {names}: pass the name of one")
    if name is None or name.strip("/") not in names:
        others = f" named {name!r}, only {names}" if names else ""
        raise ValueError(f"it holds no MPS or MPO of ITensors{others}")
    return file[name]


def _type(group: Any) -> str:
    return hdf5.text(group.attrs.get("type", ""))


def _group(parent: Any, name: str) -> Any:
    return hdf5.member(parent, name, h5py.Group)


def read_tensor(group: Any) -> tuple[list[Index], NDArray[Any]]:
    """An ITensor's indices, and its values with one axis for each."""
    storage = _group(group, "storage" if "storage" in group else "store")
    if _type(storage) not in _STORAGES:
        raise ValueError(
            f"{group.name} has the storage {_type(storage)}, but only {_REAL} and {_COMPLEX} "
            "can be read: convert it with dense(...) in Julia"
        )
    inds = _group(group, "inds")
    count = int(hdf5.array(inds, "length"))
    indices = [_index(_group(inds, f"index_{k + 1}")) for k in range(count)]
    data, dims = hdf5.array(storage, "data").ravel(), [index.dim for index in indices]
    if "__complex__" in storage["data"].attrs:  # The C++ library writes pairs of real numbers.
        data = data.astype(float).view(complex)
    if data.size != math.prod(dims) or min(dims, default=1) < 1:
        raise ValueError(f"{group.name} declares the shape {dims}, but has {data.size} entries")
    return indices, data.astype(_STORAGES[_type(storage)], casting="safe").reshape(dims, order="F")


def _index(group: Any) -> Index:
    id_, plev, dim = (int(hdf5.array(group, name)) for name in Index._fields[:3])
    return Index(id_, plev, dim, hdf5.text(hdf5.array(_group(group, "tags"), "tags")))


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


def write(arrays: Sequence[NDArray[Any]], path: Path, name: str) -> None:
    """The inverse of `read`. Other objects in the file are kept."""
    kind = "MPS" if arrays[0].ndim == 3 else "MPO"
    links = [_new(array.shape[-1], f"Link,l={k + 1}") for k, array in enumerate(arrays[:-1])]
    with replacing(path) as temporary:
        if path.exists() and path.stat().st_size:
            with hdf5.reading(path) as file:
                if name in file and _type(file[name]) not in _KINDS:
                    raise ValueError(f"{name!r} is neither an MPS nor an MPO, and would be lost")
            shutil.copyfile(path, temporary)
        with h5py.File(temporary, "a") as file:
            file.pop(name, None)
            group = _create(file, name, kind, length=len(arrays), llim=0, rlim=len(arrays) + 1)
            for k, array in enumerate(arrays):
                site = _new(array.shape[-2], f"Site,n={k + 1}")
                row = site if array.shape[1] == site.dim else _new(array.shape[1], site.tags)
                own = [site] if kind == "MPS" else [row._replace(plev=1), site]
                indices = [*links[max(k - 1, 0) : k], *own, *links[k : k + 1]]
                _write_tensor(_create(group, f"{kind}[{k + 1}]", "ITensor"), indices, array)


def _new(dim: int, tags: str) -> Index:
    return Index(secrets.randbits(64), 0, dim, tags)


def _write_tensor(group: Any, indices: Sequence[Index], values: NDArray[Any]) -> None:
    inds = _create(group, "inds", "IndexSet", length=len(indices))
    for k, (id_, plev, dim, tags) in enumerate(indices):
        index = _create(
            inds, f"index_{k + 1}", "Index", id=np.uint64(id_), dim=dim, dir=0, plev=plev
        )
        index.attrs["space_type"] = np.bytes_("Int")
        _create(index, "tags", "TagSet", tags=np.bytes_(tags))
    storage = _COMPLEX if values.dtype.kind == "c" else _REAL
    _create(group, "storage", storage, data=values.astype(_STORAGES[storage]).ravel(order="F"))


def _create(parent: Any, name: str, type_: str, **datasets: Any) -> Any:
    group = parent.create_group(name)
    group.attrs.update(type=np.bytes_(type_), version=1)
    group.update(datasets)
    return group
