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

import h5py
import numpy as np
from numpy.typing import NDArray

from .._grid.digit_grid import DigitGrid
from .._grid.grid import describe_grid, grid_from_description
from .._grid.projector import Projector
from .._grid.variables import Spaced
from .._patches.packing import ARRAY_NAMES, entry_runs, pack_shapes, unpack
from .._patches.patch import row_variables, total_params
from .._patches.patched_tt import Care, OperatorError, PatchedTT, QuimbForm, Report, check_disjoint
from .._patches.terms import END_KINDS, FIRST_DIFFERENCES, FLUX, SECOND, Difference, Term, Terms
from .._util.checks import tolerance, whole_number
from .._util.files import replacing
from . import hdf5

FORMAT, VERSION = "patchtt", 2
# From this version on, HDF5 has checksums on its own structure.
_HDF5_VERSIONS = ("v110", "v110")


def write(source: PatchedTT, path: Path, *, is_mask: bool = False) -> None:
    """Write a collection, and replace any file at `path` only once the new one is complete."""
    with replacing(path) as temporary, hdf5.writing(temporary, libver=_HDF5_VERSIONS) as writer:
        writer.file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
        _write_group(writer, writer.file, source, {"mask": True} if is_mask else {})
        for coefficient, name in _coefficient_groups(source).items():
            _write_group(writer, writer.file.create_group(name), coefficient, {})


def _write_group(writer: Any, group: Any, source: PatchedTT, more: dict[str, Any]) -> None:
    """Write the header of a collection, with `more` keys, and its arrays."""
    header = np.frombuffer(json.dumps(_header(source) | more, allow_nan=False).encode(), np.uint8)
    for name, values in {"header": header, **pack_shapes(source.grid, source.patches)}.items():
        values = values.astype(values.dtype.newbyteorder("<"), copy=False)
        group.create_dataset(name, data=values).attrs["crc32"] = _checksum(values)
    # The cores are written piece by piece, so that they are never copied as a whole.
    dtype = source.dtype.newbyteorder("<")
    cores = group.create_dataset("cores", shape=(total_params(source.patches),), dtype=dtype)
    start = checksum = 0
    for values in entry_runs(source.patches, hdf5.ENTRIES_PER_WRITE):
        values = values.astype(dtype, copy=False)
        writer.fill(cores, start, values)
        start += len(values)
        checksum = _checksum(values, checksum)
    cores.attrs["crc32"] = checksum


def _coefficient_groups(source: PatchedTT) -> dict[PatchedTT, str]:
    """The name of the group for each coefficient in the terms of an operator."""
    distinct = dict.fromkeys(term.coefficient for term in source.terms if term.coefficient)
    return {coefficient: f"coefficient{k}" for k, coefficient in enumerate(distinct)}


def _header(source: PatchedTT) -> dict[str, Any]:
    form, error = source.form, source.report.error
    groups = _coefficient_groups(source)
    optional = {
        "care": int(source.care),
        "terms": [
            [[factor.real, factor.imag], difference, coefficient and groups[coefficient]]
            for factor, difference, coefficient in source.terms
        ],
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
        return _read_group(file, _checked_version(file))


def _read_group(group: Any, version: int) -> tuple[PatchedTT, bool]:
    header = json.loads(_checked_array(group, "header").tobytes())
    grid = grid_from_description(header["grid"])
    arrays = {name: _checked_array(group, name) for name in ARRAY_NAMES}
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
        terms=_read_terms(group, header.get("terms", ()), grid),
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


def _read_terms(group: Any, entries: Any, grid: DigitGrid) -> Terms[PatchedTT]:
    """The terms of an operator on a `grid`, from the `entries` of its header."""
    names = {name for _, _, name in entries if name}
    coefficients = {
        name: _read_group(hdf5.member(group, name, h5py.Group), VERSION)[0] for name in names
    }
    terms = []
    for (real, imaginary), stored, name in entries:
        difference = stored and Difference(stored[0], stored[1], tuple(stored[2]))
        if difference and not (
            difference.name in row_variables(grid)
            and difference.scheme in (SECOND, FLUX, *FIRST_DIFFERENCES)
            and set(difference.ends) <= set(END_KINDS)
        ):
            raise ValueError(f"an operator cannot have the term {stored}")
        factor = complex(real, imaginary) if imaginary else float(real)
        terms.append(Term(factor, difference, coefficients.get(name)))
    return tuple(terms)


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
