"""Reading files, and writing those of ITensors."""

import posixpath
from typing import Any

from .. import _files as files
from .._atomic import PathLike, as_path
from .._quimb import convert
from .._train.backend import to_numpy
from .collection import PatchCollection
from .types import Train


def load(path: PathLike) -> PatchCollection:
    """The collection that `PatchCollection.save` wrote, with numpy arrays.

    Raises
    ------
    ValueError
        If the file is truncated, corrupted, foreign, or of a newer format.
    BlockingIOError
        If another program has it open for writing.
    """
    return PatchCollection._wrap(files.collection.read(as_path(path)))


def load_itensors(path: PathLike, name: str | None = None) -> Train:
    """An MPS or MPO from an HDF5 file of ITensors, as a quimb object with dense arrays.

    `name` is its group, and may be left out if the file holds only one. An MPO's primed indices
    become the upper ones. `from_quimb` puts the result on a grid.
    """
    group = None if name is None else _group_name(name)
    return convert.from_arrays(files.itensors.read.read(as_path(path), group))


def save_itensors(tn: Train, path: PathLike, name: str = "psi") -> None:
    """Write a quimb MPS or MPO, such as `PatchCollection.to_mps` gives, for ITensors to read.

    It becomes the group `name`, in double precision. The file's other objects are kept. Calls
    for one file take turns, and one that another program has open for writing is refused.
    """
    arrays = [to_numpy(array) for array in convert.site_arrays(tn)]
    files.itensors.write.write(arrays, as_path(path), _group_name(name))


def _group_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip("/"):
        raise TypeError(f"name must be a non-empty string, got {name!r}")
    return posixpath.normpath(name)
