"""Careful reading of HDF5 files, which may be damaged or hold something else."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .._atomic import check_regular
from .._memory import require

# What h5py and json raise on damaged input, and our own checks on nonsense.
_FAULTS = (OSError, RuntimeError, KeyError, IndexError, TypeError, ValueError, OverflowError)
# Other numbers come from the system, but a damaged address gives these.
_OF_CONTENT = (None, 0, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)
_MOST_COMPRESSION = 1100  # The limit of deflate.


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """The open file. Whatever is wrong with its content is a `ValueError` that names it."""
    check_regular(path)
    path.open("rb").close()  # A missing or forbidden file gets Python's usual error.
    try:
        if not h5py.is_hdf5(path):
            raise ValueError("it is not an HDF5 file")
        with h5py.File(path, "r") as file:
            yield file
    except _FAULTS as error:
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise in_use("read", path) from error
        if isinstance(error, OSError) and error.errno not in _OF_CONTENT:
            raise OSError(error.errno, os.strerror(error.errno or 0), str(path)) from error
        cause = error if type(error) is ValueError else f"it is damaged or incomplete ({error})"
        raise ValueError(f"cannot read {path}: {cause}") from error


def in_use(action: str, path: Path) -> BlockingIOError:
    return BlockingIOError(
        errno.EAGAIN,
        f"cannot {action} {path}: it is locked, since a program has it open for writing. Close it "
        "there first. If that program was killed, h5clear -s may be needed",
    )


def member(group: Any, name: str, kind: type) -> Any:
    """A group or a dataset that lies in this very file."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{group.name} lacks {name!r}")
    if not isinstance(found := group[name], kind):
        raise ValueError(f"{found.name} is not a {kind.__name__}")
    return found


def array(group: Any, name: str) -> NDArray[Any]:
    """A dataset's values. It is not read if it declares more than the file can hold."""
    dataset = member(group, name, h5py.Dataset)
    stored = min(dataset.id.get_storage_size(), group.file.id.get_filesize())
    most = stored * (_MOST_COMPRESSION if dataset.compression else 1)
    if dataset.external or dataset.is_virtual or dataset.nbytes > most:
        raise ValueError(f"{dataset.name} declares the shape {dataset.shape}, but lacks the data")
    require(dataset.nbytes, f"{dataset.name} of {group.file.filename}")
    return np.asarray(dataset[()])


def text(value: Any) -> str:
    """A string that was stored with a fixed or a variable length."""
    value = value.item() if isinstance(value, np.ndarray) else value
    return value.decode() if isinstance(value, bytes) else str(value)
