"""Write arrays atomically, in the format that a path's suffix names."""

import re
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.formats import geotiff, vtk
from pcdl.io.formats.stored import FIELD_NAMES
from pcdl.io.storage import atomic, check_writable, write_text

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

SERIES = ".pvd"
MAT_LIMIT = 2**31  # MATLAB's bytes per variable, before version 7.3


def write_arrays(path: str | Path, arrays: Mapping[str, Any], grid: "Grid | None" = None) -> None:
    """Write named arrays of any shape. Only VTK and GeoTIFF record the `grid`, and need it."""
    path = Path(path)
    check_output(path, grid)
    suffix = path.suffix.lower()
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if grid is None and suffix not in ARRAY_WRITERS:
        raise PcdlError(f"cannot write {path}: {suffix} needs the grid that the fields lie on")
    if suffix == SERIES:
        return write_series(path, arrays, grid)  # type: ignore[arg-type]
    # Given an open file, no library adds a suffix of its own.
    with atomic(path) as scratch, scratch.open("wb+") as file:
        if suffix in GRID_WRITERS:
            GRID_WRITERS[suffix](file, arrays, grid)
        else:
            ARRAY_WRITERS[suffix](file, arrays)


def write_series(path: Path, arrays: Mapping[str, np.ndarray], grid: "Grid") -> None:
    """Write a VTK file for each of the `times`, and then the collection that lists them."""
    if "times" not in arrays:
        raise PcdlError(
            f"{SERIES} is a time series, and this problem is steady: write .vti instead"
        )
    fields = {n: x.shape for n, x in arrays.items() if x.shape[-grid.ndim :] == grid.shape}
    rank, steps = max(map(len, fields.values()), default=0), np.size(arrays["times"])
    # Time is the last axis before the grid's that has the right length.
    axes = {
        n: i
        for n, x in fields.items()
        for i in range(rank - grid.ndim)
        if len(x) == rank and x[i] == steps
    }
    if not axes or arrays["times"].ndim != 1:
        raise PcdlError(f"cannot write {path}: no field has an axis for its {steps} times")
    suffix, entries = ".vti" if vtk.spacing(grid) else ".vtr", []
    parts = [path.with_name(f"{path.stem}_{i}{suffix}") for i in range(len(arrays["times"]))]
    for part in parts:  # all of them or none
        check_writable(part)
    for index, (time, part) in enumerate(zip(arrays["times"], parts, strict=True)):
        now = {n: x.take(index, axes[n]) if n in axes else x for n, x in arrays.items()}
        write_arrays(part, now, grid)
        entries.append(f'<DataSet timestep="{time:.17g}" file={quoteattr(part.name)}/>\n')
    head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
    write_text(path, f"{head}{''.join(entries)}</Collection>\n</VTKFile>\n")


def write_pairs(
    path: str | Path,
    K: Any,
    fields: Mapping[str, Float[np.ndarray, "n *point"]],
    grid: "Grid | None" = None,
) -> None:
    """Write `input` (N, 1, ...), `output` (N, C, ...), the names of its channels, and any others.

    With several inputs, with times, or in a format with a grid, each name gets its own array.
    """
    if isinstance(K, Mapping) or "times" in fields or Path(path).suffix.lower() in GRID_WRITERS:
        arrays = named_inputs(K, fields) | dict(fields)
    else:
        names = [name for name, values in fields.items() if values.shape == K.shape]
        output = np.stack([fields[name] for name in names], axis=1)
        arrays = {"input": K[:, None], "output": output, FIELD_NAMES: np.array(names)}
        arrays |= {name: values for name, values in fields.items() if name not in names}
    write_arrays(path, arrays, grid)


def named_inputs(K: Any, results: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs under the names that they are written with, beside `results`."""
    inputs = dict(K) if isinstance(K, Mapping) else {"input": K}
    shared = set(inputs) & set(results)
    if shared:
        raise PcdlError(f"an input and an output are both named {min(shared)}: rename one")
    return inputs


def check_output(path: str | Path, grid: "Grid | None" = None) -> None:
    """Refuse a destination before the work that would fill it."""
    path = Path(path)
    known = [*ARRAY_WRITERS, *GRID_WRITERS, SERIES]
    if path.suffix.lower() not in known:
        raise PcdlError(f"cannot write {path}: its suffix must be one of {', '.join(known)}")
    if path.suffix.lower() == ".vti" and grid and not vtk.spacing(grid):
        raise PcdlError(
            f"cannot write {path}: .vti holds only cells of one size. Give "
            f"--output={path.with_suffix('.vtr')}, which ParaView and VisIt open too"
        )
    if grid and GRID_WRITERS.get(path.suffix.lower()) is geotiff.write:
        if grid.ndim < 2 or not all(vtk.is_even(grid, axis) for axis in grid.axes[:2]):
            raise PcdlError(
                f"cannot write {path}: GeoTIFF needs evenly spaced rows and columns. Write "
                f"{path.with_suffix('.vtr')}, which holds cells of any size"
            )
        geotiff.parse_crs(grid.georeference and grid.georeference.crs)
    check_writable(path)


def write_npz(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    # np.savez would take an array named `file` for its own argument.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def write_hdf5(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    import h5py

    with h5py.File(file, "w") as store:
        for name, array in arrays.items():
            if array.dtype.kind == "U":
                store.attrs[name] = np.char.encode(array)
            else:
                store[name] = array


def write_mat(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    from scipy.io import savemat

    for name, array in arrays.items():
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise PcdlError(f"{name!r} cannot name a MATLAB variable: write .h5 or .npz instead")
        if array.nbytes >= MAT_LIMIT:
            raise PcdlError(f"{name} is over the 2 GiB that .mat allows: write .h5 instead")
    savemat(file, arrays, oned_as="column")


ARRAY_WRITERS = {".npz": write_npz, ".h5": write_hdf5, ".hdf5": write_hdf5, ".mat": write_mat}
GRID_WRITERS: dict[str, Callable[..., None]] = {
    ".vti": partial(vtk.write_xml, kind="ImageData"),
    ".vtr": partial(vtk.write_xml, kind="RectilinearGrid"),
    ".vtk": vtk.write_legacy,
    **dict.fromkeys((".tif", ".tiff"), geotiff.write),
}
