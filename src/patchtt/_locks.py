"""Locks between processes and threads, which end with their holder even if that is killed.

They are of the kind that HDF5 takes. As there, a file system without locks is used without.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)


@contextmanager
def exclusive(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold a lock file, which exists only meanwhile. Without `wait`, raises `BlockingIOError`."""
    while True:
        with _opened(path) as descriptor, _locked(descriptor, shared=False, wait=wait):
            if not _is_at(descriptor, path):  # Its last holder removed it while we waited.
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
            return


@contextmanager
def against_writers(path: Path) -> Iterator[None]:
    """Keep HDF5 from opening a file for writing. Raises `BlockingIOError` if it already has."""
    with path.open("rb") as file, _locked(file.fileno(), shared=True, wait=False):
        yield


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _locked(descriptor: int, *, shared: bool, wait: bool) -> ExitStack:
    release = ExitStack()
    if sys.platform != "win32":
        kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(descriptor, kind if wait else kind | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        else:  # Closing would not do: a worker that was forked meanwhile shares the descriptor.
            release.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
    return release


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
