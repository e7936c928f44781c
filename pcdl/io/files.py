"""Read fields from files of any supported format.

The suffix chooses the format's module, which only lists the arrays that a file declares. Everything
after that is shared: choosing one, naming its axes, loading it and checking its values. What a
file leaves open is settled by `ReadOptions`, or refused with the name of the flag.
"""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from pcdl.arrays.checks import check_coefficients, check_finite
from pcdl.arrays.stacks import count, wrap
from pcdl.errors import PcdlError
from pcdl.io.fields.stack import Check, FieldStack
from pcdl.io.fields.values import Fields
from pcdl.io.formats.choice import (
    PAIRS,
    Arrays,
    are_equal,
    candidates,
    choose,
    choose_scalar,
    directions,
    load_whole,
)
from pcdl.io.formats.companions import MASK_NAMES, attach
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import FIELD_NAMES, Stored, check_size, reporting_read_errors
from pcdl.io.formats.suffixes import format_of
from pcdl.io.record import Record, leave_out

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

DEFAULTS = ReadOptions()
WELL_RATES = "well_rates"
MASK_VALUES = (0, 1, 2, 3, 255, 65535)  # ACTNUM goes up to 3; the last two are white


def read(path: str | Path, **options: Any) -> Fields:
    """Read K as (count, [layers,] rows, columns). `options` are the commands' flags, by name."""
    return read_inputs(path, ReadOptions.parse(options))


def read_record(path: str | Path, **options: Any) -> Record:
    """Read K from a file, with any inactive cells, cell sizes, centring and wells that it gives.

    `options` are those of `read`. `simulate`, `train` and `finetune` take the record for K.
    """
    return record_of(path, ReadOptions.parse(options))


def read_inputs(path: str | Path, options: ReadOptions = DEFAULTS) -> Fields:
    """Read every coefficient field in a file, as float64, positive and finite where it has data."""
    stack = open_inputs(path, options)
    leave_out(stack.origin, stack.left_out, options.simplify)
    return stack[:]


def open_inputs(
    path: str | Path, options: ReadOptions = DEFAULTS, grid: "Grid | None" = None
) -> FieldStack:
    """Open a file's coefficient fields for lazy reading. HDF5, .npy and plain .npz stay on disk.

    For a three-dimensional `grid` they are volumes. Its inactive cells may hold anything. The
    caller must refuse or report what the stack's `left_out` lists.
    """
    return open_chosen(Path(path), options, check_coefficients, grid)


def record_of(
    path: str | Path,
    options: ReadOptions = DEFAULTS,
    volume: bool = False,
    active: Bool[np.ndarray, "*point"] | None = None,
) -> Record:
    """Read K and a file's metadata. With `volume`, a stack of planes is one field's layers.

    The cells of a deck are always a volume, however thin. Only `active` cells are checked.
    """
    path = Path(path)
    arrays = list_arrays(path, options)
    named = directions(arrays, options)
    first = arrays[min(named.values()) if named else choose(arrays, options.key, path)]
    facts = first.facts(path, options.axes)
    takes_zero = len(named) > 1 or bool(named and facts.units)  # it closes that direction
    is_placed = (facts.centring or facts.sizes) and not first.is_transposed_by(options.axes)
    block = first.block if is_placed else None
    if block and not volume:  # nothing flows along an axis of one cell, but into a well
        counts = dict(zip("zyx", block, strict=True))
        if options.layer is not None and 1 not in block[1:]:
            counts["z"] = 1
        named = {a: n for a, n in named.items() if counts[a] > 1 or (facts.wells and a != "z")}
    elif "z" in named and not (volume or len(first.shape) > 3 or "d" in (options.axes or "")):
        named = {}  # the planes may be horizontal or vertical
    if block:  # its own inactive cells are the ones that count
        options, volume, active = replace(options, axes=None), False, None

    found: dict[str, Fields] = {}
    holes: Any = False
    for axis, key in (named or {"": choose_scalar(arrays, options, path)}).items():
        stored = with_known_axes(key, arrays, options)
        stack = FieldStack(path, key, stored, options, check_coefficients, volume, active)
        values, own = stack.checked(stack.numbers, takes_zero and bool(named))
        shape = values.shape
        if block:
            shape = (-1, *block) if options.layer is None else (1, -1, *block[1:])
        found[axis] = values.reshape(shape)
        if len({x.shape for x in found.values()}) > 1:
            raise PcdlError(f"{path}: {', '.join(named.values())} differ in shape: give --key")
        if own is not None:
            holes = holes | own.reshape(shape)
    holes = holes | np.all([values == 0 for values in found.values()], 0)
    if holes.all():
        raise PcdlError(f"{path} has no data in any cell ({stack.stored.marker or 'K is 0'})")
    for values in found.values():
        values[holes] = np.nan
    values = next(iter(found.values()))
    if block and values.shape[1] < block[0]:
        facts = facts.of_layer((options.layer or 0) % block[0])
    return Record(
        **vars(replace(facts, left_out=first.unapplied + facts.left_out)),
        origin=str(path),
        values=values,
        has_data=~holes if holes.any() else None,
        axes="xyz" if block else "xy" if is_placed and values.ndim == 3 else None,
        directions=found if named else {},
    )


def read_array(
    path: str | Path, options: ReadOptions = DEFAULTS, grid: "Grid | None" = None
) -> Fields:
    """Read fields of any sign, such as sources."""
    return open_chosen(Path(path), options, check_finite, grid)[:]


def read_mask(path: str | Path, shape: tuple[int, ...]) -> Bool[np.ndarray, "*point"]:
    """Read a grid's active cells: those that are 1, True or white. A plane serves every layer."""
    path = Path(path)
    options = ReadOptions(key="ACTNUM" if format_of(path) == "eclipse" else None)
    arrays = list_arrays(path, options)
    named = [name for name in arrays if name.lower() in MASK_NAMES] or list(candidates(arrays))
    if len(named) != 1:
        raise PcdlError(f"{path} must hold one array, or one named `active`")
    (key,) = named
    mask = load_whole(path, key, arrays[key], options)
    axes = arrays[key].axes
    if axes and "c" not in axes:
        mask = mask.transpose([axes.index(axis) for axis in "ndhw" if axis in axes])
    if arrays[key].marker:  # what has no data is inactive, and in a map of K nothing else is
        has_data = ~np.isnan(mask)
        is_mask = np.isin(mask[has_data], MASK_VALUES).all() or has_data.all()
        mask = np.where(has_data, mask, 0) if is_mask else 1.0 * has_data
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
    """Read the arrays named in `shapes`, of any sign, with the samples on their first axis."""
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
    check_domain: Callable[[FieldStack], object] = lambda _: None,
) -> tuple[Any, dict[str, Fields]]:
    """Read the inputs, and the solutions for as many of `fields` as the file holds.

    `shapes` are those of several inputs by name, if the problem has several. Among `fields`,
    `well_rates` is (count, wells).
    """
    path = Path(path)
    arrays = list_arrays(path, options)
    has_rates = WELL_RATES in fields and WELL_RATES in arrays
    fields = [name for name in fields if name != WELL_RATES]
    if isinstance(shapes, Mapping):
        present = [name for name in fields if name in arrays] or ([] if has_rates else fields)
        solutions = read_several(path, options, dict.fromkeys(present, max(shapes.values())))
        inputs = read_several(path, options, shapes)
        if has_rates:
            solutions[WELL_RATES] = read_rates(path, arrays, options, count(wrap(inputs)))
        return inputs, solutions
    others = {name: stored for name, stored in arrays.items() if name not in (*fields, WELL_RATES)}
    key = choose_scalar(others or arrays, options, path)
    K = open_stack(path, key, arrays, options, check_coefficients, grid)
    check_domain(K)
    solutions, rank = {}, 3 if "d" in K.axes else 2
    if not has_rates or {*fields, PAIRS.get(key, "output")} & set(arrays):
        for field, (name, channel) in locate_solutions(arrays, key, fields, path, rank).items():
            solutions[field] = read_solution(K, name, arrays[name], channel, grid)
    if has_rates:
        picked = options.layer if rank == 2 else None
        solutions[WELL_RATES] = read_rates(path, arrays, options, len(K), picked)
    return K[:], solutions


def read_solution(
    K: FieldStack, name: str, stored: Stored, channel: int | None, grid: "Grid | None"
) -> Fields:
    """Read an array laid out like the inputs `K`, ignoring the options that convert K's values."""
    options, rank = K.options, len(stored.shape)
    usual = {3: "dhw", 4: "ndhw", 5: "ncdhw"} if "d" in K.axes else {4: "nchw"}
    own = options.axes or stored.axes or K.axes
    axes = own if len(own) == rank and stored.shape != K.shape[1:] else usual.get(rank)
    shape = K.shape[1:] if rank < 4 and options.shape else None
    plain = ReadOptions(
        shape=shape, layer=options.layer, column=channel, axes=axes, max_bytes=options.max_bytes
    )
    stack = open_stack(K.path, name, {name: stored}, plain, check_finite, grid)
    if stack.shape != K.shape:
        raise PcdlError(
            f"{K.path}: the inputs have shape {K.shape}, but {name!r} has shape {stack.shape}"
        )
    return stack[:]


def read_rates(
    path: Path,
    arrays: Arrays,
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


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    name = format_of(path)
    # Imported on demand: pandas, GDAL, h5py and SciPy would each slow every command's start.
    module = importlib.import_module(f"pcdl.io.formats.{name}")
    with reporting_read_errors(path):
        arrays = module.list_arrays(path, options)
        if name in ("npy", "hdf5", "matlab") and "" not in arrays:
            return attach(arrays, options)
        return arrays


def open_chosen(path: Path, options: ReadOptions, check: Check, grid: "Grid | None") -> FieldStack:
    if grid and grid.ndim == 3 and not options.shape and format_of(path) == "eclipse":
        options = replace(options, shape=grid.shape)  # an include file has no dimensions
    arrays = list_arrays(path, options)
    key = choose_scalar(arrays, options, path)
    stack = open_stack(path, key, arrays, options, check, grid)
    if "d" in stack.axes:
        others = set(directions(arrays, options).values()) - {key}
        differing = sorted(x for x in others if not are_equal(path, arrays, key, x, options))
        stack.left_out += [f"{x} (or give --key={key} and physics.anisotropy)" for x in differing]
    return stack


def open_stack(
    path: Path,
    key: str,
    arrays: Arrays,
    options: ReadOptions,
    check: Check,
    grid: "Grid | None",
) -> FieldStack:
    stored = with_known_axes(key, arrays, options)
    volume = grid is not None and grid.ndim == 3
    if grid and volume and len(stored.shape) <= 2 and not options.shape:
        options = replace(options, shape=grid.shape)  # a list can only be of the grid's cells
    elif grid and not options.shape and grid.shape in (stored.shape, stored.shape[1:]):
        usual = "ndhw" if volume else "nhw"
        stored = replace(stored, axes=stored.axes or usual[-len(stored.shape) :])
    active = None if grid is None else True if grid.active is None else np.asarray(grid.active)
    return FieldStack(path, key, stored, options, check, volume, active)


def with_known_axes(key: str, arrays: Arrays, options: ReadOptions) -> Stored:
    """Name the axes of the inputs in a published layout, which has the fields first."""
    stored, shape = arrays[key], arrays[key].shape
    if key not in PAIRS or stored.axes:
        return stored
    if len(shape) == 4 and 1 not in shape[1::2] and options.column is None:
        return replace(stored, axes="ndhw")
    # MATLAB stacks square fields last, so only results laid out as pcdl's own rule that out.
    results = [arrays[name].shape for name in ("total_flow", *PAIRS.values()) if name in arrays]
    is_first = any(result[:1] == shape[:1] and result != shape for result in results)
    if len(shape) == 3 and (is_first or shape[:2] not in (options.shape, shape[1::-1])):
        return replace(stored, axes="nhw")
    return stored


def locate_solutions(
    arrays: Arrays, key: str, fields: Sequence[str], path: Path, rank: int
) -> dict[str, tuple[str, int | None]]:
    """Return the array name and the channel of each solution field that the file holds."""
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
    listed = stored_field_names(arrays, path)
    channels = listed or fields[: shape[1]]
    if len(channels) != shape[1] or not set(channels) & set(fields):
        raise PcdlError(
            f"{path}[{name}] has shape {shape}, whose second axis does not have channels for "
            f"{', '.join(fields)}: it holds {', '.join(listed) or 'no names for them'}"
        )
    return {field: (name, channels.index(field)) for field in fields if field in channels}


def stored_field_names(arrays: Arrays, path: Path) -> list[str]:
    stored = arrays.get(FIELD_NAMES)
    if stored is None or stored.dtype.kind not in "SU":
        return []
    check_size(stored.shape, f"{path}[{FIELD_NAMES}]", 2**20, stored.dtype.itemsize)
    with reporting_read_errors(path):
        listed = np.ravel(stored.load(...)).tolist()
        return [(name.decode() if isinstance(name, bytes) else name).strip() for name in listed]
