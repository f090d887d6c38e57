"""A collection as an HDF5 file. docs/files.md has the layout."""

import json
import math
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.digit_grid import DigitGrid
from .._grid.grid import describe, grid_from
from .._grid.variables import Spaced
from .._patches.packing import NAMES, entry_runs, pack_shapes, unpack
from .._patches.patched_tt import Care, PatchedTT, QuimbForm, Report, check_disjoint
from .._tt.cores import num_params
from .._util.checks import tolerance, whole_number
from .._util.files import replacing
from . import hdf5
from .hdf5 import PIECE, writing

FORMAT, VERSION = "patchtt", 2
# From this version on, HDF5 has checksums on its own structure.
_LIBRARY = ("v110", "v110")


def write(source: PatchedTT, path: Path) -> None:
    header = np.frombuffer(json.dumps(_header(source), allow_nan=False).encode(), np.uint8)
    arrays = {"header": header, **pack_shapes(source.grid, source.patches)}
    count = sum(num_params(patch.cores) for patch in source.patches)
    with replacing(path) as temporary, writing(temporary, libver=_LIBRARY) as writer:
        writer.file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
        for name, values in arrays.items():
            values = values.astype(values.dtype.newbyteorder("<"), copy=False)
            writer.file.create_dataset(name, data=values).attrs["crc32"] = _checksum(values)
        dtype, start, checksum = source.dtype.newbyteorder("<"), 0, 0
        cores = writer.file.create_dataset("cores", shape=(count,), dtype=dtype)
        for values in entry_runs(source.patches, PIECE):
            values = values.astype(dtype, copy=False)
            writer.fill(cores, start, values)
            start, checksum = start + len(values), _checksum(values, checksum)
        cores.attrs["crc32"] = checksum


def _header(source: PatchedTT) -> dict[str, Any]:
    form, error = source.form, source.report.error
    return {
        "grid": describe(source.grid),
        "dtype": source.dtype.name,
        "rtol": source.rtol,
        "pointwise": source.pointwise,
        **({"care": int(source.care)} if source.care else {}),
        "report": {**asdict(source.report), "error": float(error) if error < math.inf else None},
        "quimb": {**asdict(form), "rows": None if form.rows is None else sorted(form.rows)},
    }


def read(path: Path) -> PatchedTT:
    with hdf5.reading(path) as file:
        version = _checked_version(file)
        header = json.loads(_checked(file, "header").tobytes())
        grid, arrays = grid_from(header["grid"]), {name: _checked(file, name) for name in NAMES}
        types = [arrays[name].dtype.name for name in NAMES]
        if types != ["int64"] * 3 + [header["dtype"]] or arrays["cores"].dtype.char not in "fdFD":
            raise ValueError(f"the arrays {NAMES} cannot have the types {types}")
        contents = PatchedTT(
            grid,
            unpack(grid, arrays),
            np.dtype(header["dtype"]),
            rtol=tolerance(header["rtol"], "rtol"),
            form=_form(header["quimb"]),
            report=_report(header["report"]),
            pointwise=_pointwise(header, grid, version),
            care=Care(header.get("care", 0)),
        )
        check_disjoint(contents)
        return contents


def _checked_version(file: Any) -> int:
    if "format" not in file.attrs or hdf5.text(file.attrs["format"]) != FORMAT:
        raise ValueError("it was not saved by patchtt; load_itensors reads the files of ITensors")
    version = whole_number(file.attrs["version"], "the format version", 1)
    if version > VERSION:
        raise ValueError(
            f"its format version {version} is newer than this release's, {VERSION}: upgrade patchtt"
        )
    return version


def _pointwise(header: Any, grid: DigitGrid, version: int) -> bool:
    if version == 1:  # It has no flag, but functions show by their intervals or their samples.
        intervals = (isinstance(variable, Spaced) for variable in grid.variables.values())
        return any(intervals) or header["report"]["evaluations"] > 0
    if not isinstance(header["pointwise"], bool):
        raise ValueError(f"pointwise cannot be {header['pointwise']!r}")
    return header["pointwise"]


def _checked(file: Any, name: str) -> NDArray[Any]:
    values = hdf5.array(file, name)
    if _checksum(values) != file[name].attrs["crc32"]:
        raise ValueError(f"it is corrupted: the checksum of {name!r} does not match")
    return values


def _checksum(values: NDArray[Any], before: int = 0) -> int:
    return zlib.crc32(values.ravel().view(np.uint8).data, before)


def _form(entry: Any) -> QuimbForm:
    rows = None if entry["rows"] is None else frozenset(entry["rows"])
    return QuimbForm(tuple(entry["index_ids"]), entry["site_tag_id"], rows)


def _report(entry: Any) -> Report:
    return Report(**{**entry, "error": math.inf if entry["error"] is None else entry["error"]})
