"""`write`: hand results that were computed in Python to other programs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io.record import Record
from pcdl.io.writers import write_arrays


def write(path: str | Path, arrays: Any, grid: Grid | Record | None = None) -> None:
    """Write arrays in the format that the suffix of `path` names.

    Args:
        path: A file ending in .npz, .h5, .hdf5, .mat, .tif, .tiff, .vti, .vtr, .vtk or .pvd.
        arrays: Arrays and numbers by name, such as a result of `solve`, `simulate` or `predict`;
            or one array, which is named `values`. A field ends in the grid's shape, and may have
            any axes before that. Masked values become NaN.
        grid: The grid, or the record from `read_record` that the fields lie on. GeoTIFF and VTK
            need it, and keep its place on the map.
    """
    named = {}
    for name, given in arrays.items() if isinstance(arrays, Mapping) else [("values", arrays)]:
        try:
            values = np.ma.asarray(given)
        except ValueError:  # ragged
            values = np.ma.asarray(None)
        if values.dtype.kind not in "biufU":
            raise PcdlError(f"cannot write {name!r}: it must be an array of real numbers")
        is_masked = np.ma.is_masked(values)
        named[str(name)] = (1.0 * values).filled(np.nan) if is_masked else values.data
    if isinstance(grid, Record):
        grid = grid.grid([values.shape for values in named.values()])
    if not isinstance(grid, Grid | None):
        raise PcdlError(f"grid must be a Grid or a record from read_record, not {type(grid)}")
    write_arrays(path, named, grid)
