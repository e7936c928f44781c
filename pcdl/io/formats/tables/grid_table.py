"""Read a table as fields: a grid as it is laid out, a list of values, or a list of cells."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats import coordinates, names, text
from pcdl.io.formats.coordinates import Line, is_even, is_from_origin, is_monotonic
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, pick_column
from pcdl.io.formats.tables import cell_list, table
from pcdl.io.formats.tables.table import Table

CORNER = re.compile(r"(?i)|y( ?\(.*\))?( ?[\\/] ?x.*)?")  # above coordinates down the side
NOTES = r"(?i)note|comment|remark"
VALUE = re.compile(r"(?!\d+[-/.]\d+[-/.]\d)[-+.<>\[(]*\d|#")  # a number, even if it is spoilt


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    found = table.read(path, options)
    if found.is_ragged:
        found = unwrapped(found)
    arrays = cell_list.as_grids(found)
    if arrays:
        return arrays
    count, width = found.cells.shape
    for first, last in ((0, 2), (0, 3), (1, 3)):  # columns that hold each point of a grid once
        places = found.cells[:, first:last]
        sizes = [len(set(column)) for column in places.T]
        is_grid = math.prod(sizes) == count == len(set(map(tuple, places)))
        if is_grid and last < width and count > max(*sizes, 5) and options.shape != (count, width):
            raise PcdlError(f"{path} seems to list cells: name its columns in a header, as x,y,K")
    if options.column is None and width > 1:
        return {"": as_grid(with_top_labels(found))}
    return {"": as_list(found, pick_column(found.names, options.column or 0, path))}


def unwrapped(found: Table) -> Table:
    """Return lines of unequal length as one list of values, which --shape must fold."""
    is_filled, shape = found.cells != "", found.options.shape
    lengths = is_filled.sum(1)
    if not shape or lengths.sum() % math.prod(shape) or found.options.column is not None:
        odd = int(np.argmax(lengths != lengths[0]))
        raise PcdlError(
            f"{found.place(odd)} has {lengths[odd]} values, but line {found.lines[0]} has "
            f"{lengths[0]}. If the values are one list wrapped over lines, give --shape"
        )
    cells = found.cells[is_filled][:, None]
    return replace(found, names=[""], cells=cells, lines=np.repeat(found.lines, lengths))


def as_list(found: Table, column: int) -> Stored:
    """Return a column's values, in the order of the table's index if it has one."""
    values = found.numbers([column])
    for name, cells in zip(found.names, found.cells.T, strict=True):
        is_index = name.lower() in ("id", "idx", "index", "cell", "node")
        if is_index and is_numbering(np.sort(positions(cells))):
            return Stored.of(values[np.argsort(positions(cells))])
    return Stored.of(values)


def positions(labels: Iterable[str]) -> Line:
    """Return the numbers in labels such as 25, 25 m or x=25, or none unless every label has one."""
    found = [re.sub(r"(?i)^x\s*[=:]|\s*(k?m|ft)$", "", x).replace(",", ".") for x in labels]
    return text.to_numbers(found if all(map(text.is_number, found)) else [], str)


def is_numbering(line: Line) -> bool:
    return len(line) > 0 and line[0] in (0, 1) and bool(np.all(np.diff(line) == 1))


def is_label(name: str) -> bool:
    """Return whether a column of this name labels the rows."""
    return bool(names.INDEX.fullmatch(name) or names.role(name) or re.search(r"\\|^[xy]/", name))


def with_top_labels(found: Table) -> Table:
    """Make a first row of numbers the header, if its corner says that it labels the columns."""
    corner, *top = found.cells[0]
    if any(found.names) or not is_label(corner):
        return found
    across, down = positions(top), positions(found.cells[1:, 0])
    # Values that rise evenly, with one missing in the corner, would look like coordinates.
    is_ramp = is_even(positions(found.cells[-1, 1:])) and not is_from_origin(across)
    is_regular = is_numbering(across) or (is_even(across) and is_even(down) and not is_ramp)
    if not (is_regular or (corner and len(across))):
        return found
    return replace(found, names=[corner, *top], cells=found.cells[1:], lines=found.lines[1:])


def value_columns(found: Table) -> list[int]:
    """Return the columns of values, without those that label the rows or hold remarks."""
    header = found.names
    stems = [re.sub(r"[-+.,\d]+(e[-+]?\d+)?", "0", name.lower()) for name in header]
    usual = max(stems, key=stems.count)
    is_series = "0" in usual and stems.count(usual) > 1  # such as c1, c2, c3
    may_be_title = found.is_spaced and sum(map(names.is_property, header)) < 2
    columns: list[int] = []
    for i, (name, cells) in enumerate(zip(header, found.cells.T, strict=True)):
        is_text = (any(cells) or re.match(NOTES, name)) and not found.is_numeric(i)
        is_text = is_text and not any(map(VALUE.match, cells))
        # Among spaces a title may pass for a header, so a name alone does not make a label.
        is_side = any(header) and (is_series or not columns) and is_label(name)
        is_side = is_side and (not found.is_spaced or is_even(positions(cells)))
        if is_series and stems[i] == usual:
            columns.append(i)
        elif is_text or is_side:
            continue
        elif is_series or (names.is_property(name) and not may_be_title):
            raise PcdlError(
                f"{found.origin}: {name!r} is not named as a column of a grid. To read one "
                "column, give --column and --shape; to read a grid, remove that column"
            )
        else:
            columns.append(i)
    return columns


def as_grid(found: Table) -> Stored:
    columns = value_columns(found)
    if len(columns) == 1:
        return as_list(found, columns[0])
    stored = Stored.of(without_bare_labels(found.numbers(columns), found))
    side = columns[0] - 1
    points = {"x": positions(found.names[i] for i in columns)}
    if side >= 0:
        points["y"] = positions(found.cells[:, side])
    points = {
        a: line for a, line in points.items() if is_monotonic(line) and not is_numbering(line)
    }
    corner = found.names[side] if side >= 0 else ""
    if not CORNER.fullmatch(corner):
        if names.role(re.split(r"[\\/]", corner)[0]) in tuple("xyz"):
            raise PcdlError(
                f"{found.origin} has the coordinate labels {corner!r}, but a grid needs y down the "
                "side and x along the top. Save it so, or with a line for each cell, as x,y,K"
            )
        points = {}
    return replace(stored, describe=lambda: coordinates.measure(points))


def without_bare_labels(values: np.ndarray, found: Table) -> np.ndarray:
    """Drop a first row or column that --shape leaves out, and refuse one that may be labels."""
    shape, (rows, columns) = found.options.shape, values.shape
    if shape:
        top = shape[0] == rows - 1 and is_monotonic(values[0, 1:])
        side = shape[1] == columns - 1 and is_monotonic(values[1:, 0])
        inner = values[int(top) :, int(side) :]
        return inner if inner.shape == shape else values
    sides = {"row": (values, (rows - 1, columns)), "column": (values.T, (rows, columns - 1))}
    for what, (lines, rest) in sides.items():
        for pair in (lines[:2], lines[:2, 1:]):  # with and without the corner
            if pair.size > 4 and is_from_origin(pair[0]) and not is_even(pair[-1]):
                raise PcdlError(
                    f"{found.origin}: the first {what} may hold labels or data. Give the shape of "
                    f"the data alone: --shape={rest[0]},{rest[1]} without that {what}, or "
                    f"--shape={rows},{columns} with it"
                )
    return values
