"""Reading fields from the files that people keep them in.

A format's module only lists the arrays that a file declares. Everything after that is shared:
choosing one, naming its axes, checking its size, loading it and checking its values. What a file
leaves open is settled by `ReadOptions` or refused with the name of the flag, never guessed.
"""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.arrays.checks import check_coefficients, check_finite
from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stack import Check, FieldStack
from pcdl.io.formats.stored import (
    FIELD_NAMES,
    Stored,
    check_readable,
    check_size,
    reporting_read_errors,
)

Fields = Float[np.ndarray, "n row column"]

DEFAULTS = ReadOptions()
BINARY_FAMILIES = {
    "npy": (".npy", ".npz"),
    "hdf5": (".h5", ".hdf5", ".hdf"),
    "matlab": (".mat",),
    "image": (".png", ".tif", ".tiff"),
}
TEXT_FAMILIES = {
    "table": (".csv", ".tsv"),
    "eclipse": (".grdecl", ".inc"),
    "gslib": (".gslib", ".sgems", ".geoeas"),
}
ANY_TEXT = (".txt", ".dat", ".data", ".out", ".prn", ".asc")  # told apart by their first lines
# Inputs and their solutions in the data sets of the paper's authors, of PDEBench and of FNO.
PAIRS = {"input": "output", "nu": "tensor", "coeff": "sol"}


def read(path: str | Path, **options: Any) -> Fields:
    """K from a file, as (count, rows, columns). `options` are the commands' flags, by name."""
    if unknown := set(options) - set(vars(DEFAULTS)):
        raise PcdlError(f"read has no option {min(unknown)}; it has {', '.join(vars(DEFAULTS))}")
    return read_inputs(path, ReadOptions(**options))


def read_inputs(path: str | Path, options: ReadOptions = DEFAULTS) -> Fields:
    """Every coefficient field in a file: float64, positive and finite."""
    return open_inputs(path, options)[:]


def open_inputs(path: str | Path, options: ReadOptions = DEFAULTS) -> FieldStack:
    """The same fields, read as they are indexed. HDF5, .npy and plain .npz stay on disk."""
    return open_stack(Path(path), options, check_coefficients)


def read_array(path: str | Path, options: ReadOptions = DEFAULTS) -> Fields:
    """Fields of any sign, such as sources."""
    return open_stack(Path(path), options, check_finite)[:]


def read_several(
    path: str | Path, options: ReadOptions, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """The arrays of these names, of any sign, with the samples on their first axis."""
    path, found = Path(path), {}
    arrays = list_arrays(path, options)
    for name, shape in shapes.items():
        if name not in arrays or not arrays[name].is_numeric:
            raise PcdlError(f"{path} must hold arrays named {', '.join(shapes)}, but has no {name}")
        check_size(arrays[name].shape, f"{path}[{name}]", options.max_bytes)
        with reporting_read_errors(path):
            array = np.asarray(arrays[name].load()[(slice(None),) * len(arrays[name].shape)], float)
        found[name] = array.reshape(-1, *array.shape[array.ndim - len(shape) :])
    return found


def read_pairs(
    path: str | Path, options: ReadOptions, fields: Sequence[str], shapes: Any = None
) -> tuple[Any, dict[str, Fields]]:
    """Inputs, and the solutions for as many of `fields` as the file holds.

    `shapes` are those of several inputs by name, if the problem has several.
    """
    path = Path(path)
    arrays = list_arrays(path, options)
    if isinstance(shapes, Mapping):
        held = [name for name in fields if name in arrays] or fields
        solutions = read_several(path, options, dict.fromkeys(held, max(shapes.values())))
        return read_several(path, options, shapes), solutions
    others = {name: stored for name, stored in arrays.items() if name not in fields}
    key = choose(others or arrays, options.key, path)
    K = FieldStack(path, key, with_known_axes(key, arrays[key]), options, check_coefficients)[:]
    solutions = {}
    for field, (name, channel) in locate_solutions(arrays, key, fields, path).items():
        stored = arrays[name]
        same_axes = options.axes and len(options.axes) == len(stored.shape)
        axes = options.axes if same_axes else "nchw" if len(stored.shape) == 4 else None
        shape = K.shape[1:] if len(stored.shape) < 4 and options.shape else None
        plain = ReadOptions(
            shape=shape, layer=options.layer, column=channel, axes=axes, max_bytes=options.max_bytes
        )
        stack = FieldStack(path, name, with_known_axes(key, stored), plain, check_finite)
        if stack.shape != K.shape:
            raise PcdlError(
                f"{path}: the inputs have shape {K.shape}, but {name!r} has shape {stack.shape}"
            )
        solutions[field] = stack[:]
    return K, solutions


def read_table(
    path: str | Path, options: ReadOptions = DEFAULTS
) -> Float[np.ndarray, "row column"]:
    """The finite numbers of a delimited text file, without its title and header."""
    from pcdl.io.formats import table

    path = Path(path)
    check_readable(path)
    with reporting_read_errors(path):
        values = table.read(path, options)
    check_finite(values, str(path))
    return values


def holds_cell_values(path: str | Path) -> bool:
    """Whether the format itself places its values at the centres of cells."""
    return family_of(Path(path)) == "eclipse"


def declared_size(path: str | Path, options: ReadOptions = DEFAULTS) -> tuple[float, float] | None:
    """The width and height of a field's domain, if the file is a deck of uniform cells."""
    if not holds_cell_values(path):
        return None
    from pcdl.io.formats import eclipse

    with reporting_read_errors(Path(path)):
        return eclipse.declared_size(Path(path), options)


def family_of(path: Path) -> str:
    """The module of `formats` that reads `path`."""
    check_readable(path)
    gzipped = path.suffix.lower() == ".gz"
    suffix = (path.with_suffix("") if gzipped else path).suffix.lower()
    families = TEXT_FAMILIES if gzipped else BINARY_FAMILIES | TEXT_FAMILIES
    for family, suffixes in families.items():
        if suffix in suffixes:
            return family
    if suffix in ANY_TEXT or (gzipped and not suffix):
        from pcdl.io.formats import eclipse, gslib, text

        with reporting_read_errors(path):
            start = text.read_start(path)
        return "eclipse" if eclipse.begins(start) else "gslib" if gslib.begins(start) else "table"
    binary = " ".join(sum(BINARY_FAMILIES.values(), ()))
    texts = " ".join(sum(TEXT_FAMILIES.values(), ANY_TEXT))
    raise PcdlError(
        f"cannot read {path}: the suffixes known are {binary} and, gzipped or not, {texts}"
    )


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    # Imported on demand: h5py, SciPy and Pillow would each slow every command's start.
    module = importlib.import_module(f"pcdl.io.formats.{family_of(path)}")
    with reporting_read_errors(path):
        return module.list_arrays(path, options)


def open_stack(path: Path, options: ReadOptions, check: Check) -> FieldStack:
    arrays = list_arrays(path, options)
    key = choose(arrays, options.key, path)
    return FieldStack(path, key, with_known_axes(key, arrays[key]), options, check)


def choose(arrays: Mapping[str, Stored], key: str | None, path: Path) -> str:
    """The array asked for; else the input of a known layout; else the only possible one."""
    if not arrays:
        raise PcdlError(f"{path} holds no array")
    listing = ", ".join(f"{name} {stored.shape}" for name, stored in arrays.items())
    if list(arrays) == [""]:
        return ""
    if key is not None:
        for spell in (str, str.casefold):
            found = [name for name in arrays if spell(name) == spell(key.lstrip("/"))]
            if len(found) == 1:
                return found[0]
        raise PcdlError(f"{path} has no array {key!r}: --key takes one of {listing}")
    numeric = [name for name, stored in arrays.items() if stored.is_numeric]
    grids = [name for name in numeric if sum(size > 1 for size in arrays[name].shape) > 1]
    found = [name for name in arrays if name in PAIRS and name in grids] or grids or list(arrays)
    if len(found) > 1:
        raise PcdlError(f"{path} holds several arrays: choose one with --key from {listing}")
    return found[0]


def with_known_axes(key: str, stored: Stored) -> Stored:
    """The published layouts put the fields first, whatever their number."""
    if key in PAIRS and len(stored.shape) == 3:
        return replace(stored, axes="nhw")
    return stored


def locate_solutions(
    arrays: Mapping[str, Stored], key: str, fields: Sequence[str], path: Path
) -> dict[str, tuple[str, int | None]]:
    """For each field that the file holds, its array and its channel there."""
    named = [field for field in fields if field in arrays and field != key]
    if named:
        return {field: (field, None) for field in named}
    name = PAIRS.get(key, "output")
    if name not in arrays or name == key:
        raise PcdlError(
            f"{path} holds no solutions: it needs an array {name!r}, or arrays named "
            f"{', '.join(fields)}. `simulate` solves a file of inputs"
        )
    shape = arrays[name].shape
    if len(shape) != 4:
        return {fields[0]: (name, None)}
    channels = stored_field_names(arrays, path) or fields[: shape[1]]
    if len(channels) != shape[1] or not set(channels) & set(fields):
        raise PcdlError(
            f"{path}[{name}] has shape {shape}, which is not (N, C, H, W) with channels for "
            f"{', '.join(fields)}" + (f": it holds {', '.join(channels)}" * (FIELD_NAMES in arrays))
        )
    return {field: (name, channels.index(field)) for field in fields if field in channels}


def stored_field_names(arrays: Mapping[str, Stored], path: Path) -> list[str]:
    stored = arrays.get(FIELD_NAMES)
    if stored is None or stored.dtype.kind not in "SU":
        return []
    check_size(stored.shape, f"{path}[{FIELD_NAMES}]", 2**20, stored.dtype.itemsize)
    with reporting_read_errors(path):
        return [name.strip() for name in np.asarray(stored.load()[()]).astype(str).ravel()]
