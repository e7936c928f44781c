"""Name the axes of a stored array: n, c, d, h and w for fields, channels, layers, rows, columns.

The convention is (N, H, W), or (N, D, H, W) for volumes. An array that looks as if it followed
another is refused until --axes or --shape settles it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, pick_column

FEW = 4  # a last axis this short more likely lists quantities than a grid's columns
TALL = 8  # rows for each column, beyond which a table more likely lists values than lays them out


def arrange(stored: Stored, options: ReadOptions, origin: str, volume: bool = False) -> Stored:
    """Return `stored` with its axes named, and reshaped to --shape if it is a list of values.

    With `volume`, what would be a stack of planes is the layers of one field.
    """
    shape, axes = stored.shape, options.axes or stored.axes or ""
    if 0 in shape or not shape:
        raise PcdlError(f"{origin} holds no field: its shape is {shape}")
    volume = volume or "d" in axes
    if volume and stored.block:
        check_size(shape, origin, options.max_bytes)
        order = [str(stored.axes).index(axis) for axis in "nhw" if axis in str(stored.axes)]
        blocks = (stored.size // math.prod(stored.block), *stored.block)
        stored = reshaped(stored, blocks, lambda cells: cells.transpose(order))
        axes = "ndhw"
    elif len(shape) <= 2 and (volume or not stored.axes):
        stored, axes = fold(stored, options, origin, volume)
    elif volume and len(shape) == 3 and "d" not in axes:
        axes = axes.replace("n", "d").replace("c", "d") or "dhw"
    elif not axes:
        axes = usual_axes(shape, options, origin, volume)
    elif stored.axes and "n" not in axes and len(shape) == len(axes) + 1:
        axes = "n" + axes  # the pages of an image or the layers of a deck
    if len(axes) != len(stored.shape) or (volume and "d" not in axes):
        raise PcdlError(
            f"{origin} has shape {shape}: --axes needs one letter for each axis, with d for the "
            "layers of a volume"
        )
    sizes = dict(zip(axes, stored.shape, strict=True))
    found = (sizes.get("d", sizes.get("n", 1)), sizes["h"], sizes["w"])
    if options.shape and found[-len(options.shape) :] != options.shape:
        raise PcdlError(
            f"{origin} holds {found[0]} plane(s) of {found[1]} rows and {found[2]} columns, but "
            f"--shape is {options.shape}. If its axes are in another order, give --axes"
        )
    return replace(stored, axes=axes)


def usual_axes(shape: tuple[int, ...], options: ReadOptions, origin: str, volume: bool) -> str:
    match shape:
        case (first, second, third):
            if options.shape:
                return "hwn" if shape[:2] == options.shape[-2:] != shape[1:] else "nhw"
            if second == third or not (first == second or third <= FEW < min(first, second)):
                return "nhw"
            choice = f"--axes=nhw for {first} fields, or --axes=hwn for {third}"
        case (_, 1, _, _) if not volume:
            return "nchw"
        case (_, _, _, _) if volume or (shape[1:] == options.shape and options.column is None):
            return "ndhw"
        case (_, _, _, 1):
            return "nhwc"
        case (_, channels, _, _, _) if volume or channels == 1:
            return "ncdhw"
        case _:
            choice = "--axes, such as ndhw for volumes, or nchw with --column"
    raise PcdlError(f"{origin} has shape {shape}, so its axes are unclear: give {choice}")


def fold(stored: Stored, options: ReadOptions, origin: str, volume: bool) -> tuple[Stored, str]:
    """Fold a vector or a table into fields of --shape. A table that is one field stays as it is."""
    lines, across = (*stored.shape, 1)[:2]
    shape = options.shape or ()
    is_list = min(lines, across) == 1 or options.column is not None
    if volume and len(shape) != 3:
        raise PcdlError(f"{origin} is no volume: if it lists one, give --shape=LAYERS,ROWS,COLUMNS")
    if not shape:
        is_tall = lines > across * (FEW if across <= FEW else TALL)
        is_wide = across > 2 * TALL * lines and math.isqrt(across) ** 2 == across
        if is_list or ((is_tall or is_wide) and not options.axes):
            raise PcdlError(
                f"{origin} has {lines} rows and {across} columns, and no grid dimensions. If it "
                "lists values, give --shape=ROWS,COLUMNS or LAYERS,ROWS,COLUMNS, and --column to "
                "read one column. If it is one field as it is laid out, give --axes=hw"
            )
        return stored, options.axes or "hw"
    cells = math.prod(shape)
    if not (is_list or volume) and sorted(stored.shape) == sorted(shape[-2:]):
        return stored, options.axes or "hw"
    check_size(stored.shape, origin, options.max_bytes)
    if options.column is not None and across > 1:
        column = pick_column([""] * across, options.column, origin)
        stored = reshaped(stored, (lines,), lambda table: table[:, column])
    axes = options.axes or "hw"
    if not is_list and lines % cells == 0 and not axes.endswith("n"):
        if across <= FEW or lines > cells or options.axes:  # a few may be kx, ky and kz
            raise PcdlError(
                f"{origin} has {across} columns: choose one with --column, counted from 0, or give "
                "--axes=hwn for a field from each"
            )
        axes = "hwn"
    axes = axes if "n" in axes else "n" + axes
    if len(shape) == 3 and "d" not in axes and (volume or (lines == cells and axes == "hwn")):
        axes = "dhwn" if axes == "hwn" else axes.replace("n", "nd")
    sizes = dict(zip("whd", shape[::-1], strict=False))
    count, left_over = divmod(stored.size, math.prod(sizes.get(axis, 1) for axis in axes))
    wraps_rows = across in (shape[-1], cells, math.prod(shape[-2:])) or shape[-1] % across == 0
    if left_over or not (is_list or wraps_rows or cells in (lines, stored.size)):
        raise PcdlError(f"{origin} has {stored.size} values, which do not fill --shape={shape}")
    sizes |= {"n": count, "c": 1}
    return reshaped(stored, tuple(sizes[axis] for axis in axes)), axes


def reshaped(stored: Stored, shape: tuple[int, ...], take: Callable = np.asanyarray) -> Stored:
    """Return what `take` makes of an array, in a new shape. It is loaded whole."""
    whole = cache(lambda: take(stored.load(...)).reshape(shape))
    return replace(stored, shape=shape, load=lambda index: whole()[index])
