"""Read fields from files of any supported format.

The suffix chooses the format's module, which only lists the arrays that a file declares. Everything
after that is shared: choosing one, naming its axes, loading it and checking its values. What a
file leaves open is settled by `ReadOptions`, or refused with the name of the flag.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool

from pcdl.errors import PcdlError
from pcdl.io.fields.contents import Contents
from pcdl.io.fields.stack import FieldStack
from pcdl.io.fields.values import Fields
from pcdl.io.formats.companions import MASK_NAMES
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.suffixes import DECKS, format_of
from pcdl.io.record import Record, leave_out, plane_of

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

DEFAULTS = ReadOptions()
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


def read_array(
    path: str | Path, options: ReadOptions = DEFAULTS, grid: "Grid | None" = None
) -> Fields:
    """Read fields of any sign, such as sources."""
    return open_inputs(path, options, grid, is_k=False)[:]


def open_inputs(
    path: str | Path, options: ReadOptions = DEFAULTS, grid: "Grid | None" = None, is_k: bool = True
) -> FieldStack:
    """Open a file's coefficient fields for lazy reading. HDF5, .npy and plain .npz stay on disk.

    For a three-dimensional `grid` they are volumes. Its inactive cells may hold anything. The
    caller must refuse or report what the stack's `left_out` lists.
    """
    if grid and grid.ndim == 3 and not options.shape and format_of(Path(path)) == DECKS:
        options = replace(options, shape=grid.shape)  # an include file has no dimensions
    file = Contents.of(path, options)
    key = file.choose_scalar()
    stack = file.open(key, grid, is_k)
    if "d" in stack.axes:
        differing = {name for name in file.directions().values() if not file.are_equal(key, name)}
        advice = f"or give --key={key} and physics.anisotropy"
        stack.left_out += [f"{name} ({advice})" for name in sorted(differing)]
    return stack


def record_of(
    path: str | Path,
    options: ReadOptions = DEFAULTS,
    volume: bool = False,
    active: Bool[np.ndarray, "*point"] | None = None,
) -> Record:
    """Read K and a file's metadata. With `volume`, a stack of planes is one field's layers.

    The cells of a deck are always a volume, however thin. Only `active` cells are checked.
    """
    file = Contents.of(path, options)
    named, layer = file.directions(), options.layer
    first = file.arrays[min(named.values()) if named else file.choose()]
    facts = first.facts(file.path, options.axes)
    takes_zero = len(set(named.values())) > 1 or bool(facts.units)  # 0 closes that direction
    is_placed = (facts.centring or facts.sizes) and not first.is_transposed_by(options.axes)
    block = first.block if is_placed else None
    if block and not volume:  # nothing flows out of a plane, but into a well
        plane = plane_of(block)
        is_plane = 1 in block or layer is not None
        named = {
            a: n
            for a, n in named.items()
            if a in plane or not is_plane or (facts.wells and a != "z")
        }
    elif "z" in named and not (volume or len(first.shape) > 3 or "d" in (options.axes or "")):
        named = {}  # the planes may be horizontal or vertical
    if block:  # its own inactive cells are the ones that count
        options, volume, active = replace(options, axes=None), False, None

    found: dict[str, Fields] = {}
    holes: Any = False
    for axis, key in (named or {"": file.choose_scalar()}).items():
        stack = FieldStack(file.path, key, file.with_known_axes(key), options, True, volume, active)
        values, own_holes = stack.checked(stack.numbers, takes_zero and bool(named))
        if block:
            values = values.reshape((-1, *block) if layer is None else (1, -1, *block[1:]))
        if any(x.shape != values.shape for x in found.values()):
            raise PcdlError(f"{path}: {', '.join(named.values())} differ in shape: give --key")
        found[axis], holes = values, holes | own_holes.reshape(values.shape)
    holes |= np.all([values == 0 for values in found.values()], 0)
    if holes.all():
        raise PcdlError(f"{path} has no data in any cell ({stack.stored.marker or 'K is 0'})")
    for values in found.values():
        values[holes] = np.nan
    if block and values.shape[1] < block[0]:
        facts = facts.of_layer((layer or 0) % block[0])
    return Record(
        **vars(replace(facts, left_out=first.unapplied + facts.left_out)),
        origin=str(path),
        values=found[min(found)],
        has_data=~holes if holes.any() else None,
        axes="xyz" if block else "xy" if is_placed and values.ndim == 3 else None,
        directions=found if named else {},
    )


def read_mask(path: str | Path, shape: tuple[int, ...]) -> Bool[np.ndarray, "*point"]:
    """Read a grid's active cells: those that are 1, True or white. A plane serves every layer."""
    file = Contents.of(path, ReadOptions(key="ACTNUM" if format_of(Path(path)) == DECKS else None))
    key, *others = [name for name in file.arrays if name.lower() in MASK_NAMES] or file.candidates()
    if others:
        raise PcdlError(f"{path} must hold one array, or one named `active`")
    mask = file.load(key)
    if file.arrays[key].marker:  # what has no data is inactive, and in a map of K nothing else is
        has_data = ~np.isnan(mask)
        is_mask = np.isin(mask[has_data], MASK_VALUES).all() or has_data.all()
        mask = np.where(has_data, mask, 0) if is_mask else 1.0 * has_data
    strays = mask[~np.isin(mask, MASK_VALUES)]
    if strays.size:
        raise PcdlError(f"{path} is no mask: it holds {strays[0]:g}, not only 0 (inactive) and 1")
    found = np.squeeze(mask).shape
    is_list = len(found) <= 1 or found == (math.prod(shape[:-1]), shape[-1])
    for wanted in (shape, shape[-2:]):
        is_laid_out = found == tuple(n for n in wanted if n > 1)
        if mask.size == math.prod(wanted) and (is_list or is_laid_out):
            return np.broadcast_to(mask.reshape(wanted) != 0, shape).copy()
    raise PcdlError(f"{path} holds a mask of shape {found}, but the grid has shape {shape}")
