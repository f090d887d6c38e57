"""A collection as an HDF5 file, whose layout docs/files.md describes.

The file holds a JSON header and the packed arrays of the patches, each with a CRC-32 checksum. The
header has everything that steers later operations, so a collection computes the same after it is
read back.
"""

import json
import math
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.grid import describe_grid, grid_from_description
from .._grid.projector import Projector
from .._grid.variables import Spaced
from .._patches.packing import ARRAY_NAMES, entry_runs, pack_shapes, unpack
from .._patches.patch import total_params
from .._patches.patched_tt import Care, OperatorError, PatchedTT, QuimbForm, Report, check_disjoint
from .._util.checks import tolerance, whole_number
from .._util.files import replacing
from . import hdf5

FORMAT, VERSION = "patchtt", 2
# From this version on, HDF5 has checksums on its own structure.
_HDF5_VERSIONS = ("v110", "v110")


def write(source: PatchedTT, path: Path, *, is_mask: bool = False) -> None:
    """Write a collection, and replace any file at `path` only once the new one is complete."""
    text = json.dumps(_header(source) | ({"mask": True} if is_mask else {}), allow_nan=False)
    header = np.frombuffer(text.encode(), np.uint8)
    arrays = {"header": header, **pack_shapes(source.grid, source.patches)}
    count = total_params(source.patches)
    with replacing(path) as temporary, hdf5.writing(temporary, libver=_HDF5_VERSIONS) as writer:
        writer.file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
        for name, values in arrays.items():
            values = values.astype(values.dtype.newbyteorder("<"), copy=False)
            writer.file.create_dataset(name, data=values).attrs["crc32"] = _checksum(values)
        # The cores are written piece by piece, so that they are never copied as a whole.
        dtype = source.dtype.newbyteorder("<")
        cores = writer.file.create_dataset("cores", shape=(count,), dtype=dtype)
        start = checksum = 0
        for values in entry_runs(source.patches, hdf5.ENTRIES_PER_WRITE):
            values = values.astype(dtype, copy=False)
            writer.fill(cores, start, values)
            start += len(values)
            checksum = _checksum(values, checksum)
        cores.attrs["crc32"] = checksum


def _header(source: PatchedTT) -> dict[str, Any]:
    form, error = source.form, source.report.error
    optional = {
        "care": int(source.care),
        "operator_error": source.care and any(source.operator_error) and source.operator_error,
        "earlier_error": source.earlier_error,
        "error_shares": [[list(region.items()), share] for region, share in source.error_shares],
        "shifted": source.is_shifted,
        "spectral": sorted(source.spectral),
    }
    return {
        "grid": describe_grid(source.grid),
        "dtype": source.dtype.name,
        "rtol": source.rtol,
        "pointwise": source.pointwise,
        **{key: value for key, value in optional.items() if value},
        "report": {**asdict(source.report), "error": float(error) if error < math.inf else None},
        "quimb": {**asdict(form), "rows": None if form.rows is None else sorted(form.rows)},
    }


def read(path: Path) -> tuple[PatchedTT, bool]:
    """The checked collection in a file of any version so far, and whether it is a mask."""
    with hdf5.reading(path) as file:
        version = _checked_version(file)
        header = json.loads(_checked_array(file, "header").tobytes())
        grid = grid_from_description(header["grid"])
        arrays = {name: _checked_array(file, name) for name in ARRAY_NAMES}
        types = [arrays[name].dtype.name for name in ARRAY_NAMES]
        if types != ["int64"] * 3 + [header["dtype"]] or arrays["cores"].dtype.char not in "fdFD":
            raise ValueError(f"the arrays {ARRAY_NAMES} cannot have the types {types}")
        form, report = header["quimb"], header["report"]
        if version == 1:  # It lacks this flag, but functions show by their intervals or samples.
            intervals = (isinstance(variable, Spaced) for variable in grid.variables.values())
            header["pointwise"] = any(intervals) or report["evaluations"] > 0
        rows = None if form["rows"] is None else frozenset(form["rows"])
        error = math.inf if report["error"] is None else report["error"]
        result = PatchedTT(
            grid,
            unpack(grid, arrays),
            np.dtype(header["dtype"]),
            rtol=tolerance(header["rtol"], "rtol"),
            form=QuimbForm(tuple(form["index_ids"]), form["site_tag_id"], rows),
            report=Report(**{**report, "error": error}),
            pointwise=_flag(header["pointwise"], "pointwise"),
            care=Care(header.get("care", 0)),
            operator_error=OperatorError(*map(float, header.get("operator_error", ()))),
            earlier_error=float(header.get("earlier_error", 0.0)),
            error_shares=tuple(
                (Projector((tuple(digit), value) for digit, value in fixed), float(share))
                for fixed, share in header.get("error_shares", ())
            ),
            is_shifted=_flag(header.get("shifted", False), "shifted"),
            spectral=frozenset(header.get("spectral", ())),
        )
        check_disjoint(result)
        return result, _flag(header.get("mask", False), "mask")


def _checked_version(file: Any) -> int:
    if "format" not in file.attrs or hdf5.text(file.attrs["format"]) != FORMAT:
        raise ValueError("it was not saved by patchtt; load_itensors reads the files of ITensors")
    version = whole_number(file.attrs["version"], "the format version", 1)
    if version > VERSION:
        raise ValueError(
            f"its format version {version} is newer than this release's, {VERSION}: upgrade patchtt"
        )
    return version


def _flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{key} cannot be {value!r}")
    return value


def _checked_array(file: Any, name: str) -> NDArray[Any]:
    values = hdf5.array(file, name)
    if _checksum(values) != file[name].attrs["crc32"]:
        raise ValueError(f"it is corrupted: the checksum of {name!r} does not match")
    return values


def _checksum(values: NDArray[Any], before: int = 0) -> int:
    """The CRC-32 of an array's bytes, continued from that of the pieces `before` it."""
    return zlib.crc32(values.ravel().view(np.uint8).data, before)
