"""Reading HDF5 files that may be damaged, and writing them so that every failure is seen.

`reading` opens a file, and turns whatever is wrong with its content into one kind of error.
`member`, `array` and `text` read from it without trusting what it declares.

`writing` works around HDF5's handling of errors. HDF5 holds small writes back until an object is
freed, where h5py ignores errors, and after an error the library may crash. So it is never shown
one. It writes through a Python file object, the `_Shield`, which notes the first failure and from
then on keeps the data in memory. The failure is raised outside HDF5.
"""

import errno
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from .._util.files import check_regular, may_lack_locks
from .._util.interrupts import signals_held
from .._util.memory import require_memory

#: Large arrays are written in pieces of this many entries, between which a failure ends the work.
ENTRIES_PER_WRITE = 2**17

# What h5py, json and our checks raise when they read a damaged file.
_READ_ERRORS = (OSError, RuntimeError, KeyError, IndexError, TypeError, ValueError, OverflowError)
# The error numbers that a damaged address in a file causes. Any other is a fault of the system.
_DAMAGE_ERRNOS = (None, 0, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)
_MAX_COMPRESSION_RATIO = 1100  # Deflate cannot shrink data by more.


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Open an HDF5 file. Whatever is wrong with its content raises a `ValueError` that names it."""
    check_regular(path)
    path.open("rb").close()  # A missing or forbidden file gets Python's usual error.
    try:
        if not h5py.is_hdf5(path):
            raise ValueError("it is not an HDF5 file")
        with _opened(path) as file:
            yield file
    except _READ_ERRORS as error:
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise in_use("read", path) from error
        if isinstance(error, OSError) and error.errno not in _DAMAGE_ERRNOS:
            raise OSError(error.errno, os.strerror(error.errno or 0), str(path)) from error
        cause = error if type(error) is ValueError else f"it is damaged or incomplete ({error})"
        raise ValueError(f"cannot read {path}: {cause}") from error


def _opened(path: Path) -> Any:
    """An HDF5 file for reading. By itself, HDF5 refuses most file systems that have no locks."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not may_lack_locks(error):
            raise
    return h5py.File(path, "r", locking=False)


def in_use(action: str, path: Path) -> BlockingIOError:
    """The error for an `action`, "read" or "write", on a file that a writer has open."""
    return BlockingIOError(
        errno.EAGAIN,
        f"cannot {action} {path}: it is locked, since a program has it open for writing. Close it "
        "there first. If that program was killed, h5clear -s may be needed",
    )


def member(group: Any, name: str, kind: type) -> Any:
    """The group or dataset `name`, which must be of this `kind` and not a link to elsewhere."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{group.name} lacks {name!r}")
    if not isinstance(found := group[name], kind):
        raise ValueError(f"{found.name} is not a {kind.__name__}")
    return found


def array(group: Any, name: str) -> NDArray[Any]:
    """A dataset's values. It is not read if it declares more than the file can hold."""
    dataset = member(group, name, h5py.Dataset)
    stored = min(dataset.id.get_storage_size(), group.file.id.get_filesize())
    max_bytes = stored * (_MAX_COMPRESSION_RATIO if dataset.compression else 1)
    if dataset.external or dataset.is_virtual or dataset.nbytes > max_bytes:
        raise ValueError(f"{dataset.name} declares the shape {dataset.shape}, but lacks the data")
    require_memory(dataset.nbytes, f"{dataset.name} of {group.file.filename}")
    return np.asarray(dataset[()])


def text(value: Any) -> str:
    """A string that was stored with a fixed or a variable length."""
    value = value.item() if isinstance(value, np.ndarray) else value
    return value.decode() if isinstance(value, bytes) else str(value)


class Writer(NamedTuple):
    """An HDF5 file that is open for writing."""

    file: Any
    #: Raises the first failure of a write, if there was one, and lets signals such as Ctrl-C act.
    check: Callable[[], None]

    def fill(self, dataset: Any, start: int, values: NDArray[Any]) -> None:
        """Write `values` into a flat dataset from the entry `start` on, with checks between."""
        for first in range(0, len(values), ENTRIES_PER_WRITE):
            piece = values[first : first + ENTRIES_PER_WRITE]
            dataset[start + first : start + first + len(piece)] = piece
            self.check()


@contextmanager
def writing(path: Path, **options: Any) -> Iterator[Writer]:
    """Open the existing file `path`: an HDF5 file to add to, or an empty one to start anew.

    The `options` go to `h5py.File`. Everything has been written unless this raises.
    """
    # A signal handler that raised while HDF5 calls the shield would show HDF5 an error after all.
    with path.open("rb+", buffering=0) as raw, signals_held() as deliver:
        shield = _Shield(raw)

        def check() -> None:
            shield.raise_failure()
            deliver()

        try:
            with h5py.File(shield, "r+" if shield.size else "w", **options) as file:
                yield Writer(file, check)
        finally:
            shield.raise_failure()


class _Shield:
    """The file object that h5py gets. None of the methods that it calls raises."""

    def __init__(self, raw: io.FileIO) -> None:
        self._raw = raw
        self._position = 0
        self.size = os.fstat(raw.fileno()).st_size
        self._failure: OSError | None = None
        #: The offset and the data of each write since the failure. HDF5 may read them back.
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        view = rest = memoryview(data).cast("B")
        try:
            self._raw.seek(self._position)
            while len(rest) and not self._failure:
                rest = rest[self._raw.write(rest) :]
        except OSError as error:
            self._failure = self._failure or error
        if self._failure:
            self._unwritten.append((self._position, bytes(view)))
        self._position += len(view)
        self.size = max(self.size, self._position)
        return len(view)

    def read(self, count: int) -> bytes:
        data = np.zeros(count, np.uint8)
        start = self._position
        try:
            self._raw.seek(start)
            done = 0
            while done < count and (more := self._raw.readinto(data[done:].data)):
                done += more
        except OSError as error:
            self._failure = self._failure or error
        for offset, kept in self._unwritten:
            first, last = max(start, offset), min(start + count, offset + len(kept))
            if first < last:
                part = kept[first - offset : last - offset]
                data[first - start : last - start] = np.frombuffer(part, np.uint8)
        self._position += count
        return data.tobytes()

    def truncate(self, size: int) -> int:
        try:
            self._raw.truncate(size)
        except OSError as error:
            self._failure = self._failure or error
        self.size = size
        return size

    def flush(self) -> None:
        """The file has no buffer."""
