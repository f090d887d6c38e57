"""Writing HDF5 files so that every failure is seen.

HDF5 keeps small writes back until an object is freed, where h5py ignores errors, and after one the
library may crash. So it never meets one: it writes through a Python object that notes the first
failure, and from then on keeps what it is given in memory.
"""

import io
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

#: Large arrays are written in pieces of so many entries, between which a failure ends the work.
PIECE = 2**17


class Writer(NamedTuple):
    file: Any
    #: Raises the failure so far, and lets signals such as Ctrl-C act.
    check: Callable[[], None]

    def fill(self, dataset: Any, start: int, values: NDArray[Any]) -> None:
        """Write a part of a flat dataset."""
        for first in range(0, len(values), PIECE):
            piece = values[first : first + PIECE]
            dataset[start + first : start + first + len(piece)] = piece
            self.check()


@contextmanager
def writing(path: Path, **options: Any) -> Iterator[Writer]:
    """The HDF5 file at a path, or a new one if that is empty. It is whole unless this raises."""
    with path.open("rb+", buffering=0) as raw, _signals_held() as deliver:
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
        self._raw, self._position, self.size = raw, 0, os.fstat(raw.fileno()).st_size
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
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
        data, start = np.zeros(count, np.uint8), self._position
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


@contextmanager
def _signals_held() -> Iterator[Callable[[], None]]:
    """A handler that raised while HDF5 calls the shield would be an error for it to lose."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {n: own for n in signal.valid_signals() if callable(own := signal.getsignal(n))}
    pending: list[Any] = []

    def deliver() -> None:
        while pending:
            number, frame = pending.pop(0)
            handlers[number](number, frame)

    def hold(*arguments: Any) -> None:
        pending.append(arguments)

    try:
        for number in handlers if is_main else ():
            signal.signal(number, hold)
        yield deliver
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is hold:
                signal.signal(number, handler)
        deliver()
