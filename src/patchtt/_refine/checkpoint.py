"""Checkpoints: a folder with one file for each finished attempt. docs/files.md has the layout.

`call.json` describes the call, so that no other call can resume from the folder. A record is named
after its round of refinement and its region. Each file appears by a rename, so a run that is killed
at any moment leaves only whole ones.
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
from .._util.files import TEMPORARY_SUFFIX, exclusive_lock, replacing, sync_folder

_log = logging.getLogger("patchtt")

_VERSION = 1
_POINTWISE_VERSION = 2  # It adds the records of pointwise results, and only those calls write it.
_CALL_FILE = "call.json"
_LOCK_FILE = f".lock{TEMPORARY_SUFFIX}"
_READ_ONLY = (errno.EACCES, errno.EROFS)


class Record(NamedTuple):
    """The outcome of one attempt as plain data."""

    #: Anything that JSON keeps.
    facts: Mapping[str, Any]
    arrays: Arrays


class Checkpoint:
    """The records of one call. A call may run the refinement loop several times, in rounds."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._round = 0

    @contextmanager
    def open(self, *, pointwise: bool = False, **call: Any) -> Iterator[None]:
        """Lock the folder for a `call` with these arguments. It must be new, or that call's."""
        if self._folder.exists() and not self._folder.is_dir():
            raise self.refusal("it is a file, but a checkpoint is a folder")
        created = [path for path in (self._folder, *self._folder.parents) if not path.exists()]
        self._folder.mkdir(parents=True, exist_ok=True)
        for path in created:
            sync_folder(path.parent)
        with ExitStack() as stack:
            try:
                stack.enter_context(exclusive_lock(self._folder / _LOCK_FILE, wait=False))
            except BlockingIOError:
                raise ValueError(
                    f"the checkpoint {self._folder} is in use by another run: wait for that to "
                    "end, or pass another path"
                ) from None
            except OSError as error:  # A finished run can be read where nobody can write.
                if error.errno not in _READ_ONLY:
                    raise
            version = _POINTWISE_VERSION if pointwise else _VERSION
            self._write_or_check_call(json.loads(json.dumps(call)), version)
            yield

    def _write_or_check_call(self, call: dict[str, Any], version: int) -> None:
        """Describe the call in an empty folder, and refuse a folder that describes another."""
        if all(path.name.endswith(TEMPORARY_SUFFIX) for path in self._folder.iterdir()):
            with replacing(self._folder / _CALL_FILE) as temporary:
                temporary.write_text(json.dumps({**call, "version": version}))
        try:
            earlier = dict(json.loads((self._folder / _CALL_FILE).read_text()))
        except (FileNotFoundError, TypeError, ValueError):
            raise self.refusal(f"it holds other files, and no readable {_CALL_FILE}") from None
        if earlier.get("version") not in (_VERSION, version):
            if earlier.get("version") == _POINTWISE_VERSION:
                raise self.refusal("it differs in its version (or in its pointwise)")
            raise self.refusal("it differs in its version")
        for name, value in call.items():
            if earlier.get(name) != value:
                both = f" ({earlier.get(name)}, now {value})"
                raise self.refusal(f"it differs in its {name}{both if len(both) < 70 else ''}")

    def refusal(self, reason: str) -> ValueError:
        """The error for a checkpoint that does not belong to the present call."""
        return ValueError(
            f"cannot resume from the checkpoint {self._folder}: {reason}. "
            "Pass another path, or delete it."
        )

    def next_round(self) -> None:
        """Begin a round, whose records are apart from earlier ones of the same regions."""
        self._round += 1

    def load(self, region: Projector) -> Record | None:
        """The record of a region in this round; None if it is missing or damaged."""
        path = self._path(region)
        return _read_record(path) if path.exists() else None

    def store(self, region: Projector, record: Record) -> None:
        """Write the record of a region in this round."""
        _write_record(self._path(region), record)

    def load_note(self, name: str) -> Arrays | None:
        """What a check after this round found; None if that is missing or damaged."""
        path = self._folder / f"{self._round}-{name}.npz"
        return record.arrays if path.exists() and (record := _read_record(path)) else None

    def store_note(self, name: str, arrays: Arrays) -> None:
        """Write what a check after this round found, unless the folder can only be read."""
        try:
            _write_record(self._folder / f"{self._round}-{name}.npz", Record({}, arrays))
        except OSError as error:
            if error.errno not in _READ_ONLY:
                raise

    def scan(self, names: Collection[str]) -> Iterator[Arrays]:
        """The arrays with these `names`, from every record of any round that has them."""
        records = (_read_record(path, names) for path in sorted(self._folder.glob("*.npz")))
        return (record.arrays for record in records if record and record.arrays)

    def _path(self, region: Projector) -> Path:
        key = hashlib.sha256(json.dumps(sorted(region.items())).encode()).hexdigest()
        return self._folder / f"{self._round}-{key[:32]}.npz"


def _write_record(path: Path, record: Record) -> None:
    facts = np.frombuffer(json.dumps(record.facts).encode(), np.uint8)
    data = io.BytesIO()  # Some versions of numpy complain later of a write that failed.
    np.savez(data, **{"facts": facts, **record.arrays})  # type: ignore[arg-type]
    # A record that a crash of the machine damages fails its checksum, and is made again.
    with replacing(path, durable=False) as temporary:
        temporary.write_bytes(data.getbuffer())


def _read_record(path: Path, names: Collection[str] | None = None) -> Record | None:
    """A record with all its arrays, or only those in `names`; None if it is damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in stored if names is None or name in names}
            return Record(json.loads(stored["facts"].tobytes()), arrays)
    except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, ValueError) as error:
        _log.warning("the record %s is damaged, and will be made again (%s)", path, error)
        return None


def digest(arrays: Iterable[NDArray[Any]]) -> str:
    """A hash of every bit of some arrays, which stands for them in the description of a call."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(array.tobytes())
    return state.hexdigest()
