"""Read GSLIB and SGeMS files: a title, the variables' count and names, then a row for each cell.

x runs fastest, then y, then z, then the realisation. The grid's dimensions, if they are given at
all, follow the number of variables or stand in the title.
"""

import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats import coordinates, text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, pick_column
from pcdl.io.formats.tables import cell_list, table
from pcdl.io.record import Facts

DIMENSIONS = r"([1-9]\d*)[\sx]+([1-9]\d*)(?:[\sx]+([1-9]\d*))?(?!\.?\w)(.*)"
MARKS = (-99, -999, -999.25, -9999, -99999, -9966699)
TRIMMING = (-0.999e21, 0.999e21)  # the limits of GSLIB's programs


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    title, *rest = text.read_lines(path, options.max_bytes)
    lines = [(i, line.strip()) for i, line in enumerate(rest, 2) if line.strip()]
    declared = re.fullmatch(r"([1-9]\d*)(\s.*|)", lines[0][1]) if lines else None
    count = int(declared[1]) if declared else 0
    header = [line for _, line in lines[1 : count + 1]]
    rows = {i: re.split(r",?\s+", line) for i, line in lines[count + 1 :]}
    if not declared or not rows or any(text.is_number(name.split()[0]) for name in header):
        raise PcdlError(
            f"{path} is not laid out as GSLIB: a title, the number of variables, one name to a "
            "line, and the values. If it is a plain table, rename it to .txt"
        )
    for i, row in rows.items():
        if len(row) != count > 1:  # a single variable may be wrapped
            raise PcdlError(f"{path}, line {i}: expected {count} values, one for each variable")
    cells = np.array(list(itertools.chain(*rows.values())), object).reshape(-1, count)
    numbers = np.repeat(list(rows), [len(row) // count for row in rows.values()])
    found = table.Table(str(path), header, cells, numbers, options, "")
    arrays = cell_list.as_grids(found)
    if not arrays:
        choice = options.key if options.column is None else options.column
        if choice is None and count > 1:
            raise PcdlError(f"{path} has several variables: choose one of {header} with --column")
        values = found.numbers([pick_column(header, choice or 0, path)])[:, 0]
        arrays = {"": as_grid(values, title, declared[2], options, path)}
    return {
        name: replace(stored.marked_by("GSLIB's -99, -999 and the like", *MARKS), valid=TRIMMING)
        for name, stored in arrays.items()
    }


def as_grid(
    values: np.ndarray, title: str, after_count: str, options: ReadOptions, path: Path
) -> Stored:
    on_count = re.match(DIMENSIONS, after_count.strip())
    found = on_count or re.search(rf"(?<![\w.]){DIMENSIONS}", title)
    if not found:
        return replace(Stored.of(values), describe=lambda: Facts(centring="cell", is_square=True))
    nx, ny, nz = (int(size or 1) for size in found.groups()[:3])
    numbers = np.array(list(itertools.takewhile(text.is_number, found[4].split())), float)
    fields, left_over = divmod(values.size, nx * ny * nz)
    # sgsim ends the line with the number of fields. Numbers among words must fit a single one.
    is_whole = fields >= numbers[6] if on_count and len(numbers) == 7 else True
    is_stated = on_count or not re.search("[a-df-wyz]", title.lower())
    if not left_over and is_whole and (is_stated or fields == 1):
        facts = geometry(numbers, (nx, ny, nz), bool(on_count))
        return replace(Stored.of_block(values.reshape(-1, nz, ny, nx)), describe=lambda: facts)
    if not options.shape:
        raise PcdlError(
            f"{path} has {values.size} values, which do not fill the fields of {nx} x {ny} x {nz} "
            "cells that its header declares: it is cut short, or needs --shape"
        )
    return replace(Stored.of(values), describe=lambda: Facts(centring="cell"))


def geometry(numbers: np.ndarray, counts: tuple[int, ...], is_gslib: bool) -> Facts:
    """Return the cell sizes of a header. GSLIB puts the origin first; a title may put it second."""
    if len(numbers) < (6 if is_gslib else 3):
        return Facts(centring="cell", is_square=True)
    origin, steps = numbers[:3], numbers[3:6]
    if not is_gslib and np.all(origin > 0):
        if len(steps) < 3 or np.any(steps <= 0) or np.allclose(origin[:2], 2 * steps[:2]):
            origin, steps = origin[:0], origin
        elif not (np.allclose(steps[:2], 2 * origin[:2]) or np.all(steps == origin)):
            return Facts(centring="cell")  # either triple may be the sizes
    if len(steps) < 3 or np.any(steps <= 0):
        return Facts(centring="cell")
    sizes = {a: np.full(n, step) for a, step, n in zip("xyz", steps, counts, strict=True)}
    centres = {a: x + sizes[a].cumsum() - sizes[a] for a, x in zip("xy", origin, strict=False)}
    place = coordinates.place(centres, on_nodes=False) if counts[2] == 1 else None
    return Facts(sizes=sizes, centring="cell", georeference=place)
