"""GSLIB and SGeMS: a title, the number of variables, their names, then a row for each cell.

x runs fastest, then y, then z, then the realisation. The grid's dimensions, if they are given at
all, follow the number of variables or stand in the title.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, pick_column

DIMENSIONS = r"([1-9]\d{0,17})(?:\s+|\s*x\s*)([1-9]\d{0,17})(?:(?:\s+|\s*x\s*)([1-9]\d{0,17}))?"
COUNT = re.compile(r"\s*([1-9]\d{0,5})(?:\s+(.*))?")


def begins(lines: list[str]) -> bool:
    return find_header(lines) is not None


def find_header(lines: list[str]) -> tuple[int, list[str]] | None:
    """The index of the line that counts the variables, and their names."""
    filled = [i for i, line in enumerate(lines[:10_000]) if line.strip()]
    for position in (1, 0):  # the title may be blank
        count = COUNT.fullmatch(lines[filled[position]]) if position < len(filled) else None
        if count:
            names = [lines[i].strip() for i in filled[position + 1 :][: int(count[1])]]
            if len(names) == int(count[1]) and not any(text.is_number(n.split()[0]) for n in names):
                return filled[position], names
    return None


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    lines = text.read_lines(path, options.max_bytes)
    header = find_header(lines)
    if header is None:
        raise PcdlError(
            f"{path} does not begin as GSLIB does: a title, the number of variables, then one name "
            "to a line"
        )
    start, names = header
    numbers = [i for i in range(start + 1, len(lines)) if lines[i].strip()][len(names) :]
    rows = [lines[i].split() for i in numbers]
    if not rows:
        raise PcdlError(f"{path} has a header but no values")
    uneven = next((i for i, row in zip(numbers, rows, strict=True) if len(row) != len(names)), None)
    if uneven is not None:
        raise PcdlError(
            f"{path}, line {uneven + 1}: expected {len(names)} value(s), one per variable"
        )

    choice = options.key if options.column is None else options.column
    if choice is None and len(names) > 1:
        raise PcdlError(f"{path} has several variables: choose one of {names} with --column")
    column = pick_column(len(names), names, choice or 0, path)
    values = text.to_numbers(
        [row[column] for row in rows], lambda i: f"{path}, line {numbers[i] + 1}"
    )
    return {"": as_grid(values, " ".join(lines[:start]), lines[start], options, path)}


def as_grid(
    values: np.ndarray, title: str, counts: str, options: ReadOptions, path: Path
) -> Stored:
    stated = re.match(rf"\s*\d+\s+{DIMENSIONS}\b", counts) or re.fullmatch(
        rf"\s*{DIMENSIONS}(?:\s+[-+.\deE]+)*\s*", title
    )
    mentioned = re.search(rf"\b{DIMENSIONS}\b", title)
    found = stated or mentioned
    if found:
        nx, ny, nz = map(int, found.groups("1"))
        # Numbers in a title of words are believed only if they account for every value.
        if values.size == nx * ny * nz:
            return Stored.of_block(values.reshape(nz, ny, nx))
        if stated and values.size % (nx * ny * nz) == 0:
            return replace(Stored.of(values.reshape(-1, ny, nx), axes="nhw"), block=(nz, ny, nx))
        if stated and values.size != math.prod(options.shape or (0,)):
            raise PcdlError(
                f"{path} declares {nx} x {ny} x {nz} cells but has {values.size} values: it is cut "
                "short, or needs --shape"
            )
    return Stored.of(values)
