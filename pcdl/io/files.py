"""Reading fields from the files that people keep them in.

A format's module only lists the arrays that a file declares. Everything after that is shared:
choosing one, naming its axes, checking its size, loading it and checking its values. What a file
leaves open is settled by `ReadOptions` or refused with the name of the flag, never guessed.
"""

import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from pcdl.arrays.checks import check_coefficients, check_finite
from pcdl.arrays.stacks import count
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

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.physics.grid import Grid

Fields = Float[np.ndarray, "n *point"]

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
WELL_RATES = "well_rates"
MASK_NAMES = ("active", "actnum", "mask")
MASK_VALUES = (0, 1, 2, 3, 255, 65535)  # ACTNUM goes up to 3; the last two are white


def read(path: str | Path, **options: Any) -> Fields:
    """K from a file, as (count, rows, columns); an ensemble of volumes has layers after the count.

    `options` are the commands' flags, by name.
    """
    if unknown := set(options) - set(vars(DEFAULTS)):
        raise PcdlError(f"read has no option {min(unknown)}; it has {', '.join(vars(DEFAULTS))}")
    return read_inputs(path, ReadOptions(**options))


def read_inputs(path: str | Path, options: ReadOptions = DEFAULTS) -> Fields:
    """Every coefficient field in a file: float64, positive and finite."""
    return open_inputs(path, options)[:]


def open_inputs(
    path: str | Path, options: ReadOptions = DEFAULTS, grid: "Grid | None" = None
) -> FieldStack:
    """The same fields, read as they are indexed. HDF5, .npy and plain .npz stay on disk.

    For a three-dimensional `grid` they are volumes. Its inactive cells may hold anything.
    """
    return open_chosen(Path(path), options, check_coefficients, grid)


def read_array(
    path: str | Path, options: ReadOptions = DEFAULTS, grid: "Grid | None" = None
) -> Fields:
    """Fields of any sign, such as sources."""
    return open_chosen(Path(path), options, check_finite, grid)[:]


def read_mask(path: str | Path, shape: tuple[int, ...]) -> Bool[np.ndarray, "*point"]:
    """The active cells of a grid: those that are 1, True or white. A plane serves every layer."""
    path = Path(path)
    is_deck = family_of(path) == "eclipse"
    options = ReadOptions(key="ACTNUM" if is_deck else None)
    arrays = list_arrays(path, options)
    named = {name: arrays[name] for name in arrays if name.lower() in MASK_NAMES} or arrays
    if sum(stored.is_numeric for stored in named.values()) > 1:
        raise PcdlError(f"{path} holds several arrays: name the mask `active`")
    key = choose(named, None, path)
    mask = load_whole(path, key, arrays[key], options)
    if not np.isin(mask, MASK_VALUES).all():
        other = mask[~np.isin(mask, MASK_VALUES)][0]
        raise PcdlError(f"{path} is no mask: it holds {other:g}, not only 0 (inactive) and 1")
    found = np.squeeze(mask).shape
    listed = len(found) <= 1 or found == (math.prod(shape[:-1]), shape[-1])
    for wanted in (tuple(shape), tuple(shape[-2:])):
        if mask.size == math.prod(wanted) and (
            listed or found == tuple(n for n in wanted if n > 1)
        ):
            return np.broadcast_to(mask.reshape(wanted) != 0, shape).copy()
    raise PcdlError(f"{path} holds a mask of shape {found}, but the grid has shape {tuple(shape)}")


def read_several(
    path: str | Path, options: ReadOptions, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """The arrays of these names, of any sign, with the samples on their first axis."""
    path, found = Path(path), {}
    arrays = list_arrays(path, options)
    for name, shape in shapes.items():
        if name not in arrays or not arrays[name].is_numeric:
            raise PcdlError(f"{path} must hold arrays named {', '.join(shapes)}, but has no {name}")
        array = load_whole(path, name, arrays[name], options)
        if array.ndim < len(shape) or not array.size:
            raise PcdlError(f"{path}[{name}] has shape {array.shape}, but must be {shape} each")
        found[name] = array.reshape(-1, *array.shape[array.ndim - len(shape) :])
    return found


def read_pairs(
    path: str | Path,
    options: ReadOptions,
    fields: Sequence[str],
    shapes: Any = None,
    grid: "Grid | None" = None,
) -> tuple[Any, dict[str, Fields]]:
    """Inputs, and the solutions for as many of `fields` as the file holds.

    `shapes` are those of several inputs by name, if the problem has several. Among `fields`,
    `well_rates` is (count, wells).
    """
    path = Path(path)
    arrays = list_arrays(path, options)
    has_rates = WELL_RATES in fields and WELL_RATES in arrays
    fields = [name for name in fields if name != WELL_RATES]
    if isinstance(shapes, Mapping):
        held = [name for name in fields if name in arrays] or ([] if has_rates else fields)
        solutions = read_several(path, options, dict.fromkeys(held, max(shapes.values())))
        inputs = read_several(path, options, shapes)
        if has_rates:
            solutions[WELL_RATES] = read_rates(path, arrays, options, count(inputs))
        return inputs, solutions
    others = {name: stored for name, stored in arrays.items() if name not in (*fields, WELL_RATES)}
    key = choose(others or arrays, options.key, path)
    K = open_stack(path, key, arrays[key], options, check_coefficients, grid)
    solutions, rank = {}, 3 if "d" in K.axes else 2
    if not has_rates or {*fields, PAIRS.get(key, "output")} & set(arrays):
        for field, (name, channel) in locate_solutions(arrays, key, fields, path, rank).items():
            solutions[field] = read_solution(K, key, name, arrays[name], channel, grid)
    if has_rates:
        picked = options.layer if rank == 2 else None
        solutions[WELL_RATES] = read_rates(path, arrays, options, len(K), picked)
    return K[:], solutions


def read_solution(
    K: FieldStack, key: str, name: str, stored: Stored, channel: int | None, grid: "Grid | None"
) -> Fields:
    """An array that is laid out as the inputs `K` are. Options for K's values do not apply."""
    options, rank = K.options, len(stored.shape)
    usual = {3: "dhw", 4: "ndhw", 5: "ncdhw"} if "d" in K.axes else {4: "nchw"}
    axes = options.axes if options.axes and len(options.axes) == rank else usual.get(rank)
    shape = K.shape[1:] if rank < 4 and options.shape else None
    plain = ReadOptions(
        shape=shape, layer=options.layer, column=channel, axes=axes, max_bytes=options.max_bytes
    )
    stack = open_stack(K.path, name, with_known_axes(key, stored, plain), plain, check_finite, grid)
    if stack.shape != K.shape:
        raise PcdlError(
            f"{K.path}: the inputs have shape {K.shape}, but {name!r} has shape {stack.shape}"
        )
    return stack[:]


def read_rates(
    path: Path,
    arrays: Mapping[str, Stored],
    options: ReadOptions,
    inputs: int,
    picked: int | None = None,
) -> Float[np.ndarray, "n well"]:
    rates = np.atleast_2d(load_whole(path, WELL_RATES, arrays[WELL_RATES], options))
    rates = rates if picked is None else rates[picked : picked + 1]
    if rates.ndim != 2 or len(rates) != inputs:
        raise PcdlError(
            f"{path}[{WELL_RATES}] has shape {arrays[WELL_RATES].shape}, but needs a row for each "
            f"of the {inputs} input(s) and a column for each well"
        )
    check_finite(rates, f"{path}[{WELL_RATES}]")
    return rates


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


def load_whole(path: Path, name: str, stored: Stored, options: ReadOptions) -> np.ndarray:
    origin = f"{path}[{name}]" if name else str(path)
    if not stored.is_numeric:
        raise PcdlError(f"{origin} holds {stored.dtype.name} values: save plain real numbers")
    check_size(stored.shape, origin, options.max_bytes)
    with reporting_read_errors(path):
        return np.asarray(stored.load()[(slice(None),) * len(stored.shape)], float)


def open_chosen(path: Path, options: ReadOptions, check: Check, grid: "Grid | None") -> FieldStack:
    if grid and grid.ndim == 3 and not options.shape and family_of(path) == "eclipse":
        options = replace(options, shape=grid.shape)  # an include file has no dimensions
    arrays = list_arrays(path, options)
    key = choose(arrays, options.key, path)
    return open_stack(path, key, arrays[key], options, check, grid)


def open_stack(
    path: Path, key: str, stored: Stored, options: ReadOptions, check: Check, grid: "Grid | None"
) -> FieldStack:
    volume = grid is not None and grid.ndim == 3
    if grid and volume and len(stored.shape) <= 2 and not options.shape:
        options = replace(options, shape=grid.shape)  # a list can only be of the grid's cells
    active = getattr(grid, "active", None)
    stored = with_known_axes(key, stored, options)
    return FieldStack(path, key, stored, options, check, volume, active)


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


def with_known_axes(key: str, stored: Stored, options: ReadOptions) -> Stored:
    """The published layouts put the fields first, whatever their number, and K has one channel."""
    shape = stored.shape
    if key in PAIRS and len(shape) == 3:
        return replace(stored, axes="nhw")
    if key in PAIRS and len(shape) == 4 and 1 not in shape[1::2] and options.column is None:
        return replace(stored, axes="ndhw")
    return stored


def locate_solutions(
    arrays: Mapping[str, Stored], key: str, fields: Sequence[str], path: Path, rank: int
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
    if len(shape) != rank + 2:
        return {fields[0]: (name, None)}
    channels = stored_field_names(arrays, path) or fields[: shape[1]]
    if len(channels) != shape[1] or not set(channels) & set(fields):
        raise PcdlError(
            f"{path}[{name}] has shape {shape}, whose second axis does not have channels for "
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
