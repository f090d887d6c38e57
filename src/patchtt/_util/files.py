"""Atomic replacement of files, and advisory file locks.

`replacing` writes a temporary file and renames it, so that a path always holds either the old
content or all of the new.

The locks, `exclusive_lock` and `against_writers`, use ``flock`` as HDF5 does. They work between
both processes and threads, and end with their holder even if that is killed. Where the file system
has no locks, the work goes on without them, and so it does on Windows.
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

if sys.platform != "win32":
    import fcntl

PathLike: TypeAlias = str | os.PathLike[str]

#: The ending of temporary files, by which those of a killed process can be recognised.
TEMPORARY_SUFFIX = ".unfinished"


def as_path(path: PathLike, what: str = "path") -> Path:
    """A user's path with ``~`` expanded. An error message calls the argument `what`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{what} must be a string or a Path, got {type(path).__name__}")
    return Path(path).expanduser()


def check_regular(path: Path) -> None:
    """Reject special files. Opening a pipe would hang, and replacing a device destroys it."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file, but a pipe, a socket or a device")


def writable(path: Path) -> Path:
    """The file to which `path` leads through any links. Raises if it may not be written."""
    check_regular(path)
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    # A rename would ignore the file's mode, and so does os.access for the administrator.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "the file is read-only", str(path))
    return path


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """An empty temporary file, which takes the place of `path` if the block succeeds.

    A `durable` file also survives a crash of the machine, at the cost of waiting for the disk. On
    macOS that wait ends at the drive's cache.
    """
    path = writable(path)
    temporary = path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}{TEMPORARY_SUFFIX}")
    earlier = path.stat() if path.exists() else None
    try:
        temporary.touch(0o600 if earlier else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            if earlier:
                _copy_permissions(temporary, earlier)
            if durable:
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)  # The user has never heard of the temporary file.
        raise
    if durable:
        sync_folder(path.parent)


def _copy_permissions(path: Path, earlier: os.stat_result) -> None:
    """Give a file the owner and group of an `earlier` one, as far as allowed, and its mode."""
    if os.name == "posix":
        for user, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, user, group)
    path.chmod(stat.S_IMODE(earlier.st_mode))


def sync_folder(folder: Path) -> None:
    """Flush a folder, where the system allows it. Only then is a new name in it on the disk."""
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


@contextmanager
def exclusive_lock(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold the lock file `path`, which exists only as long as it is held.

    If someone else holds it, either `wait` for them or raise `BlockingIOError`.
    """
    if sys.platform == "win32":
        yield
        return
    while True:
        with path.open("ab+") as file, _locked(file.fileno(), shared=False, wait=wait):
            if not _is_at(file.fileno(), path):  # Its last holder removed it while we waited.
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
    if sys.platform == "win32":  # There a file cannot be replaced while it is open.
        yield
        return
    with path.open("rb") as file, _locked(file.fileno(), shared=True, wait=False):
        yield


def _locked(descriptor: int, *, shared: bool, wait: bool) -> ExitStack:
    """Lock an open file. Returns a context manager that unlocks it."""
    release = ExitStack()
    if sys.platform != "win32":
        kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(descriptor, kind if wait else kind | fcntl.LOCK_NB)
        except OSError as error:
            if not may_lack_locks(error):
                raise
        else:  # Closing would not do: a worker that was forked meanwhile shares the descriptor.
            release.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
    return release


def may_lack_locks(error: OSError) -> bool:
    """Whether an attempt to lock a file failed in the system, and not because another holds it.

    File systems without locks give many error numbers, such as ENOSYS, ENOLCK, and 524 on Crays.
    """
    return bool(error.errno) and not isinstance(error, BlockingIOError | PermissionError)


def _is_at(descriptor: int, path: Path) -> bool:
    """Whether an open file is still the one that `path` names."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
