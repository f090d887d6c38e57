"""Writing a file so that its path always holds the old content or all of the new."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
