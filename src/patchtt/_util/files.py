"""Writing a file so that its path always holds the old content or all of the new.

Locks between processes and threads, which end with their holder even if that is killed.

They are of the kind that HDF5 takes. As there, a file system without locks is used without.
"""

import errno
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

SUFFIX = ".unfinished"


def as_path(path: PathLike, what: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{what} must be a string or a Path, got {type(path).__name__}")
    return Path(path).expanduser()


def check_regular(path: Path) -> None:
    """Opening a pipe would wait for ever, and replacing a device would destroy it."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file, but a pipe, a socket or a device")


def writable(path: Path) -> Path:
    """The file behind any links, if it may be written."""
    check_regular(path)
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    # A rename asks only the folder, and the administrator may write to anything.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "the file is read-only", str(path))
    return path


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """An empty temporary file, which takes the place of `path` if the block succeeds.

    A `durable` file also survives a crash of the machine, at the cost of waiting for the disk.
    """
    path = writable(path)
    temporary = path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}{SUFFIX}")
    earlier = path.stat() if path.exists() else None
    try:
        temporary.touch(0o600 if earlier else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            if earlier:
                _give_owners(temporary, earlier)
            if durable:
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    if durable:
        sync_folder(path.parent)


def _give_owners(path: Path, earlier: os.stat_result) -> None:
    """As far as the user and the file system may."""
    for owners in ((-1, earlier.st_gid), (earlier.st_uid, -1)) if os.name == "posix" else ():
        with suppress(OSError):
            os.chown(path, *owners)
    path.chmod(stat.S_IMODE(earlier.st_mode))


def sync_folder(folder: Path) -> None:
    """A new name is on the disk only once its folder is. Not every system lets us ask for that."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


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
