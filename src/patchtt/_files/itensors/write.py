"""Adding a dense chain to a file whose other objects are kept."""

import os
import secrets
import shutil
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..._atomic import replacing, writable
from ..._locks import against_writers, exclusive
from .. import hdf5
from ..writing import Writer, writing
from .read import KINDS, leaves_file
from .tensor import Index, type_of


def write(arrays: Sequence[NDArray[Any]], path: Path, name: str) -> None:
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
