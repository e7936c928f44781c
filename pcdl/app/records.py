"""Fit a run's grid to its input file, and check a file against a trained model's grid."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.keys import SOBEL_LOSSES
from pcdl.arrays.checks import as_stack, has_mask
from pcdl.arrays.stacks import LONE_K, format_shape
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.io.fields.contents import Contents
from pcdl.io.fields.stack import FieldStack
from pcdl.io.files import read_mask
from pcdl.io.formats.options import ReadOptions
from pcdl.io.record import DEGREES, EXTENTS, Facts, Record, leave_out, plane_of


def record_of_inputs(given: Any, ndim: int) -> Record | None:
    """Return the record given, or one built from masked arrays, or None for plain inputs."""
    if isinstance(given, Record):
        return given
    named = given if isinstance(given, Mapping) else {"K": given}
    stacks = [
        as_stack(x, name, ndim) for name, x in named.items() if has_mask(x) and np.ndim(x) > 1
    ]
    if not stacks:
        return None
    has_data = np.logical_and.reduce([~np.isnan(stack) for stack in stacks])
    return Record(origin="the masked array", values=stacks[0], has_data=has_data)


def active_cells(record: Record, shape: tuple[int, ...], grid: ConfigDict) -> np.ndarray:
    """Return the cells that have data, and that any mask of a config's `grid` leaves active."""
    mask = grid.active
    if isinstance(mask, str | os.PathLike):
        mask = read_mask(os.fspath(mask), shape)
    return record.active_cells(shape, np.asarray(mask, bool) if np.shape(mask) == shape else True)


def square_cells(shape: tuple[int, ...], grid: ConfigDict) -> dict[str, float]:
    """Return the extents that a config leaves at 1, in proportion to the first that it sets."""
    counts = dict(zip(EXTENTS, shape[::-1], strict=False))
    given = [name for name in counts if not np.array_equal(grid[name], 1)] or ["width"]
    extent, count = float(np.sum(grid[given[0]])), counts[given[0]]
    return {name: extent * n / count for name, n in counts.items() if name not in given}


def training_grid(source: FieldStack | Record, config: ConfigDict) -> dict[str, Any]:
    """Return the grid settings that the input file gives and the config leaves at its defaults."""
    grid, ndim = config.grid, 3 if config.grid.layers else 2
    shape = (grid.layers, grid.rows, grid.columns)[-ndim:]
    facts, axes = _facts_and_axes(source, ndim)
    record = source if isinstance(source, Record) else None
    if isinstance(source, FieldStack) and source.stored.marker:
        values, holes = source.checked(source.numbers[:1])
        record = Record(
            origin=source.origin, values=values, has_data=~holes if holes.any() else None
        )
    settings: dict[str, Any] = {}
    if config.physics.energy not in SOBEL_LOSSES:  # which need nodes
        has_holes = record and record.has_data is not None and grid.active is None
        if record and has_holes and record.masked(ndim).shape[1:] == shape:
            settings["active"] = record.active_cells(shape)
        if settings or facts.centring == "cell":
            settings["centring"] = "cell"
    centring = settings.get("centring", grid.centring)
    geometry = facts.geometry(axes, centring)
    for name, count in zip(EXTENTS, shape[::-1], strict=False):
        if name in geometry and np.array_equal(grid[name], 1):
            is_usable = centring == "cell" and np.size(geometry[name]) == count
            settings[name] = geometry[name] if is_usable else float(np.sum(geometry[name]))
    if facts.is_square and centring == "cell":
        settings |= square_cells(shape, grid)
    settings = {name: x for name, x in settings.items() if not np.array_equal(x, grid[name])}
    if "georeference" in geometry and grid.georeference is None:
        settings["georeference"] = list(geometry["georeference"])
    return {f"grid.{name}": value for name, value in settings.items()}


def check_domain(source: FieldStack | Record, grid: Grid, simplify: bool = False) -> list[str]:
    """Refuse a file that says more than K on the model's grid, or else return what is left out.

    A stack has its own `simplify`, and keeps the list. The model's physics replace any wells.
    """
    facts, axes = _facts_and_axes(source, grid.ndim)
    if isinstance(source, Record):
        left_out = _beside_values(source, axes)
    else:
        left_out, simplify = source.left_out, source.options.simplify
    left_out += [note for note in _differences(facts, axes, grid) if note not in left_out]
    leave_out(source.origin, left_out, simplify)
    return left_out


def check_several(
    path: Any, options: ReadOptions, shapes: Mapping[str, Any], grid: Grid
) -> list[str]:
    """Check the flags and the domain of a file of several inputs with these `shapes`."""
    if LONE_K in shapes:
        return []
    for flag in ("key", "shape", "layer", "column", "log", "values", "axes", "nodata"):
        if getattr(options, flag) is not None:
            raise PcdlError(f"--{flag} is for a lone K: save {', '.join(shapes)} as they are used")
    file = Contents.of(path, options)
    for name, shape in shapes.items():
        if shape == grid.shape and name in file.arrays:
            facts = file.arrays[name].facts(file.path, None)
            left_out = _differences(facts, "xyz"[: grid.ndim], grid)
            leave_out(path, left_out, options.simplify)
            return left_out
    return []


def left_out_of(inputs: Any) -> list[str]:
    """Return what has been left out of any file from which these inputs are read."""
    stack = inputs.get(LONE_K) if isinstance(inputs, Mapping) else None
    return stack.left_out if isinstance(stack, FieldStack) else []


def _facts_and_axes(source: FieldStack | Record, ndim: int) -> tuple[Facts, str]:
    """Return a file's metadata, and its directions along a grid of rank `ndim`."""
    facts = source if isinstance(source, Record) else source.facts()
    block = source.block if isinstance(source, Record) else source.stored.block
    return facts, plane_of(block) if block and ndim == 2 else "xyz"[:ndim]


def _beside_values(record: Record, axes: str) -> list[str]:
    """List the properties of a record's rock that its `values` alone do not hold."""
    found = [f"its multipliers in {axis}" for axis in record.multipliers]
    if record.net_to_gross is not None:
        found.append("NTG")
    for axis, k in record.directions.items():
        if axis in axes and not np.array_equal(k, record.values, equal_nan=True):
            found.append(f"its permeability in {axis} (or give a key, and physics.anisotropy)")
    return found


def _differences(facts: Facts, axes: str, grid: Grid) -> list[str]:
    """List what a file says of its domain that does not hold on a model's grid."""
    found = facts.left_out_of_rock()
    if DEGREES in found and any(grid.extent(axis) != 1 for axis in grid.axes):
        found.remove(DEGREES)  # the user has given the sizes
    if facts.centring not in (None, grid.centring):
        found.append(
            f"its centring: its values are on {facts.centring}s, but the model's are on "
            f"{grid.centring}s"
        )
    pairs = [
        (facts.lengths(name, grid.centring), grid.lengths(axis))
        for name, axis in zip(axes, grid.axes, strict=True)
        if name in facts.sizes
    ]
    theirs, ours = (tuple(pair[i].sum() for pair in pairs) for i in (0, 1))
    if not np.allclose(theirs, ours, rtol=1e-3, atol=0):
        found.append(
            f"its domain, which is {format_shape(theirs)}, but the model's is "
            f"{format_shape(ours)} (`simulate` solves the file's own)"
        )
    elif not all(_sizes_match(a, b, grid) for a, b in pairs):
        found.append("the sizes of its cells, which are not the model's")
    return found


def _sizes_match(theirs: np.ndarray, ours: np.ndarray, grid: Grid) -> bool:
    if grid.on_nodes or theirs.shape != ours.shape:
        return bool(np.allclose(theirs[1:-1], theirs[1:2], rtol=1e-3, atol=0))
    return np.allclose(theirs, ours, rtol=1e-3, atol=0)
