"""Read HDF5 and NetCDF 4 through h5py, and NetCDF 3 through SciPy. The values stay on disk.

A file is reopened for each read, so that no handle or lock is left behind.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from pcdl.errors import PcdlError
from pcdl.io.formats import names
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import FIELD_NAMES, Stored, check_size

MARKS = ("_FillValue", "missing_value", "NODATA_value", "nodata", "_nodata", "no_data")
# What NetCDF leaves in cells that were never written, by type.
UNWRITTEN = {"f4": 9.96921e36, "f8": 9.96921e36, "i2": -32767, "u2": 65535, "i4": -2147483647}


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    with path.open("rb") as start:
        signature = start.read(4)
    if signature == b"CDF\x05":
        raise PcdlError(f"cannot read {path}: convert NetCDF's CDF-5 form with `nccopy -k nc4`")
    if signature.startswith(b"CDF"):
        with netcdf_file(path, mmap=True) as file:  # no variable may outlive the file's map
            return {name: declare_classic(path, name, file) for name in file.variables}
    arrays: dict[str, Stored] = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if "not a netCDF variable" not in str(item.attrs.get("NAME")):
            arrays[name] = declare(path, name, item, options.max_bytes)
        for key in {"dx", "dy", "dz", FIELD_NAMES} & {*item.attrs, *item.file.attrs}:
            value = item.attrs.get(key, item.file.attrs.get(key))
            arrays.setdefault(key, Stored.of(np.asarray(value)))

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # it follows no soft or external link
    return arrays


def declare_classic(path: Path, name: str, file: netcdf_file) -> Stored:
    def load(index: Any) -> np.ndarray:
        with netcdf_file(path, mmap=True) as file:
            return np.array(file.variables[name].data[index])

    variable = file.variables[name]
    dimensions = tuple((title, title) for title in variable.dimensions)
    stored = Stored(variable.shape, variable.data.dtype, load, dimensions=dimensions)
    return with_attributes(stored, variable._attributes, is_netcdf=True)


def declare(path: Path, name: str, item: h5py.Dataset, max_bytes: int) -> Stored:
    kind = item.attrs.get("MATLAB_class")
    # These programs are column-major, so HDF5 sees their axes reversed.
    is_reversed = kind is not None or "OCTAVE_NEW_FORMAT" in item.parent.attrs
    fault, chunk, item_bytes = find_fault(item), item.chunks or (), item.dtype.itemsize

    def load(index: Any) -> np.ndarray:
        check_size(chunk, path, max_bytes, item_bytes)  # a chunk is expanded whole
        if fault:
            raise PcdlError(f"{path}[{name}] {fault}")
        with h5py.File(path, "r") as file:
            return file[name][np.index_exp[index][::-1]].T if is_reversed else file[name][index]

    shape = item.shape[::-1] if is_reversed else item.shape
    dtype = np.dtype({b"logical": bool, b"char": object}.get(kind, item.dtype))
    stored = Stored(shape, dtype, load, dimensions=tuple(map(dimension, item.dims)))
    attributes = dict(item.attrs)
    if stored.is_numeric and not -99 < item.fillvalue < 1e15:  # else it may be a background
        attributes.setdefault("_FillValue", item.fillvalue)
    return with_attributes(stored, attributes, "_NCProperties" in item.file.attrs)


def dimension(axis: Any) -> tuple[str, str]:
    """Return the name of a dimension, and the name of the data set that is its scale."""
    scale = (axis[0].name or "").lstrip("/") if len(axis) else ""
    return next(filter(names.role, [axis.label, *axis.keys()]), scale), scale


def find_fault(item: h5py.Dataset) -> str:
    """Return why a data set cannot be read, or "". That matters only if it is the one chosen."""
    if item.is_virtual or item.external:
        return "keeps its values in other files: read those instead"
    if not all(map(h5py.h5z.filter_avail, item.filter_ids)):
        return "needs an HDF5 filter that is not installed: convert it with `h5repack -f GZIP=4`"
    is_written = item.id.get_space_status() == h5py.h5d.SPACE_STATUS_ALLOCATED
    if item.dtype.kind in "biuf" and item.size and not (is_written or item.fillvalue):
        return "declares values that were never written"
    return ""


def with_attributes(stored: Stored, attributes: Mapping[str, Any], is_netcdf: bool) -> Stored:
    """Apply the Climate and Forecast (CF) conventions for packed values and for no data."""
    given = {
        name.lower(): value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in attributes.items()
    }
    stored = replace(stored, attributes={n: x for n, x in given.items() if isinstance(x, str)})
    if not stored.is_numeric:
        return stored

    def numbers(name: str, *default: float) -> list[float]:
        return np.ravel(given.get(name.lower(), default)).astype(float).tolist()

    if is_netcdf and stored.dtype.str[1:] in UNWRITTEN:
        given.setdefault("_fillvalue", UNWRITTEN[stored.dtype.str[1:]])
    for name in filter(numbers, MARKS):
        stored = stored.marked_by(name, *numbers(name))
    low, high = numbers(
        "valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf)
    )
    if low > -np.inf or high < np.inf:
        stored = replace(stored.marked_by("valid_range"), valid=(low, high))
    scaling = (numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0])
    if stored.attributes.get("_unsigned") == "true":  # NetCDF 3 stores only signed integers
        signed, unsigned = stored.load, stored.dtype.str.replace("i", "u")
        marks = tuple(mark % 256**stored.dtype.itemsize for mark in stored.marks)
        stored = replace(stored, load=lambda index: signed(index).view(unsigned), marks=marks)
    return replace(stored, scaling=scaling)
