"""A folder with one file for each finished attempt. docs/files.md has the layout.

Each file appears by a rename, so a run that is killed at any moment leaves only whole ones.
"""

import errno
import hashlib
import io
import json
import logging
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.projector import Projector
from .._patches.packing import Arrays
from .._util.files import SUFFIX, exclusive, replacing, sync_folder

_log = logging.getLogger("patchtt")

# Version 2 adds the records of pointwise results. Other calls still write version 1.
_VERSIONS = {False: 1, True: 2}
_CALL, _LOCK = "call.json", f".lock{SUFFIX}"


class Record(NamedTuple):
    #: Anything that JSON keeps.
    facts: Mapping[str, Any]
    arrays: Arrays


class Checkpoint:
    """The records of one call. A call may run the refinement loop several times, in rounds."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._round = folder.resolve(), 0

    @contextmanager
    def open(self, *, pointwise: bool = False, **call: Any) -> Iterator[None]:
        """Hold the folder for a call with these arguments. It must be new, or that call's."""
        if self._folder.exists() and not self._folder.is_dir():
            raise self.refusal("it is a file, but a checkpoint is a folder")
        new = [path for path in (self._folder, *self._folder.parents) if not path.exists()]
        self._folder.mkdir(parents=True, exist_ok=True)
        for path in new:
            sync_folder(path.parent)
        with ExitStack() as stack:
            try:
                stack.enter_context(exclusive(self._folder / _LOCK, wait=False))
            except BlockingIOError:
                raise ValueError(
                    f"the checkpoint {self._folder} is in use by another run: wait for that to "
                    "end, or pass another path"
                ) from None
            except OSError as error:  # A finished run can be read where nobody can write.
                if error.errno not in (errno.EACCES, errno.EROFS):
                    raise
            self._start_or_check(json.loads(json.dumps({**call, "version": _VERSIONS[pointwise]})))
            yield

    def _start_or_check(self, call: dict[str, Any]) -> None:
        if all(path.name.endswith(SUFFIX) for path in self._folder.iterdir()):
            with replacing(self._folder / _CALL) as temporary:
                temporary.write_text(json.dumps(call))
        try:
            earlier = dict(json.loads((self._folder / _CALL).read_text()))
        except (FileNotFoundError, TypeError, ValueError):
            raise self.refusal(f"it holds other files, and no readable {_CALL}") from None
        if earlier.get("version") not in (1, call["version"]):
            hint = " (or in its pointwise)" * (earlier.get("version") in _VERSIONS.values())
            raise self.refusal(f"it differs in its version{hint}")
        del call["version"]
        for name, value in call.items():
            if earlier.get(name) != value:
                values = f" ({earlier.get(name)}, now {value})"
                raise self.refusal(f"it differs in its {name}{values * (len(values) < 70)}")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"cannot resume from the checkpoint {self._folder}: {reason}. "
            "Pass another path, or delete it."
        )

    def next_round(self) -> None:
        self._round += 1

    def load(self, region: Projector) -> Record | None:
        path = self._path(region)
        return _read(path) if path.exists() else None

    def store(self, region: Projector, record: Record) -> None:
        facts = np.frombuffer(json.dumps(record.facts).encode(), np.uint8)
        data = io.BytesIO()  # Some versions of numpy complain later of a write that failed.
        np.savez(data, **{"facts": facts, **record.arrays})  # type: ignore[arg-type]
        # A record that a crash of the machine damages fails its checksum, and is made again.
        with replacing(self._path(region), durable=False) as temporary:
            temporary.write_bytes(data.getbuffer())

    def scan(self, names: Collection[str]) -> Iterator[Arrays]:
        """Some arrays of every record that has them."""
        records = (_read(path, names) for path in sorted(self._folder.glob("*.npz")))
        return (record.arrays for record in records if record and record.arrays)

    def _path(self, region: Projector) -> Path:
        key = hashlib.sha256(json.dumps(sorted(region.items())).encode()).hexdigest()
        return self._folder / f"{self._round}-{key[:32]}.npz"


def _read(path: Path, names: Collection[str] | None = None) -> Record | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in stored if names is None or name in names}
            return Record(json.loads(stored["facts"].tobytes()), arrays)
    except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, ValueError) as error:
        _log.warning("the record %s is damaged, and will be made again (%s)", path, error)
        return None


def digest(arrays: Iterable[NDArray[Any]]) -> str:
    """Tells arrays apart by every bit."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(array.tobytes())
    return state.hexdigest()
