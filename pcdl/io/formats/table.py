"""Delimited text: a grid as it is laid out, or a list of values in one or more columns.

The delimiter is found from the last lines, where no title can mislead. Lines of words above the
numbers are a title or a header; anywhere else they are an error, so no value is dropped unseen.
"""

import csv
import itertools
import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.formats import text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, pick_column

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)\s*")  # but not a spreadsheet's #DIV/0!
MISSING = re.compile(r"#?N/?A|#[A-Z/0]+[!?]|null|none", re.IGNORECASE)
MARKS = {"point": ".", "comma": ","}
GROUPED = {  # 1,234.5 and 1.234,5, by decimal mark
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'\s]\d{3})+(,\d*)?"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    return {"": Stored.of(read(path, options))}


def read(path: Path, options: ReadOptions) -> Float[np.ndarray, "row column"]:
    """The table's numbers; only those of one column if --column asks for it."""
    lines = text.read_lines(path, options.max_bytes)
    delimiter = find_delimiter(lines, options.decimal, path)
    names, rows = split_rows(lines, delimiter, str(options.column))
    if not rows:
        raise PcdlError(f"{path} holds no rows of numbers")
    if len(rows) > 1 and is_numbering(rows[0].cells) and not is_numbering(rows[1].cells):
        message = (
            f"{path}: line {rows[0].line} is read as data; remove it if it numbers the columns"
        )
        warnings.warn(message, PcdlWarning, stacklevel=2)
    width = len(rows[0].cells)
    uneven = next((row for row in rows if len(row.cells) != width), None)
    if uneven:
        count = sum(len(row.cells) for row in rows)
        if options.column is not None or count != math.prod(options.shape or (0,)):
            raise PcdlError(
                f"{path}: line {uneven.line} has {len(uneven.cells)} values, but line "
                f"{rows[0].line} has {width}. If the {count} values are one list wrapped over "
                "lines, give a --shape of that size"
            )
        rows, width = [Row(line, [cell]) for line, cells in rows for cell in cells], 1
    if options.column is not None:
        column = pick_column(width, names, options.column, path)
        rows, width = [Row(line, [cells[column]]) for line, cells in rows], 1
    cells = [cell for row in rows for cell in row.cells]
    mark = MARKS[options.decimal or find_decimal(cells, delimiter, path)]
    numbers = text.to_numbers(
        respell(cells, mark), lambda index: f"{path}, line {rows[index // width].line}"
    )
    return numbers.reshape(-1, width)


def find_delimiter(lines: list[str], decimal: str | None, path: Path) -> str | None:
    """The character between cells, or None for white space."""
    numeric = (line.strip() for line in reversed(lines) if looks_numeric(line))
    sample = [re.sub(r'"[^"]*"', "0.0", line) for line in itertools.islice(numeric, 100)]
    for delimiter in ";|":
        if sample and delimiter in sample[0]:
            return delimiter
    if not any("," in line for line in sample) or re.search(r"\d\s+[-+.]?\d", sample[0]):
        return None
    if all(re.fullmatch(r"[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?", line) for line in sample):
        if decimal is None:
            example = next(line for line in sample if "," in line)
            raise PcdlError(
                f"{path}: {example!r} may be one number or two. Give --decimal=comma for one, or "
                "--decimal=point for two"
            )
        return None if decimal == "comma" else ","
    return ","


def looks_numeric(line: str) -> bool:
    return not COMMENT.match(line) and mostly_numbers(re.findall(r'[^\s,;|"]+', line))


def mostly_numbers(cells: list[str]) -> bool:
    return 2 * count_numbers(cells) >= len(cells) > 0


def count_numbers(cells: list[str]) -> int:
    """Numbers in any notation, and the words that stand for missing ones."""
    bare = (re.sub(r"[.,'\s]", "", cell) for cell in cells)
    return sum(text.is_number(cell) or bool(MISSING.fullmatch(cell)) for cell in bare)


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', " ").split()
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_rows(lines: list[str], delimiter: str | None, wanted: str) -> tuple[list[str], list[Row]]:
    """The names in the header, if there is one, and the rows of values below it."""
    numbered = [(i, line) for i, line in enumerate(lines, 1) if not COMMENT.match(line)]
    rows = [Row(i, cells) for i, line in numbered if (cells := split_cells(line, delimiter))]
    width = len(rows[-1].cells) if rows else 0
    rows = list(itertools.dropwhile(lambda row: is_heading(row.cells, width), rows))
    if not rows:
        return [], []
    # A margin of empty columns, left by a spreadsheet.
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    headers = (
        split_cells(COMMENT.sub("", line, 1), delimiter or ("\t" if "\t" in line else None))
        for line in reversed(lines[: rows[0].line - 1])
    )
    # The nearest full line is the header, unless it gives units and one above has the wanted name.
    full = [cells for cells in headers if len(cells) == width]
    names = max(full, key=lambda cells: wanted.casefold() in map(str.casefold, cells), default=[])
    if has_index(names[margin:], [cells[margin] for _, cells in rows]):
        margin += 1
    return names[margin:], [Row(i, cells[margin:]) for i, cells in rows] if margin else rows


def is_heading(cells: list[str], width: int) -> bool:
    """A full row that is mostly numbers is data with a fault in it, not a heading."""
    if cells[0] == "" and cells[1:] == [str(i) for i in range(len(cells) - 1)]:
        return True  # pandas's default header
    filled = [cell for cell in cells if cell]
    if len(cells) == width:
        return not mostly_numbers(filled)
    return count_numbers(filled) < len(filled)


def has_index(names: list[str], first_column: list[str]) -> bool:
    """pandas and R number the rows in a first column that has no name."""
    return names[:1] == [""] and is_numbering(first_column, least=1)


def is_numbering(cells: list[str], least: int = 5) -> bool:
    """Whether the cells count up from 0 or 1, and are too many to do so by chance."""
    counts = [str(i) for i in range(len(cells) + 1)]
    return len(cells) >= least and cells in (counts[:-1], counts[1:])


def find_decimal(cells: list[str], delimiter: str | None, path: Path) -> str:
    """The decimal mark, unless every use of it could as well be separating thousands."""
    for name, mark, other in (("point", ".", ","), ("comma", ",", ".")):
        if any(mark in cell and not GROUPED[other].fullmatch(cell) for cell in cells):
            return name
    doubtful = [cell for cell in cells if "," in cell or ("." in cell and delimiter == ";")]
    if not doubtful:
        return "point"
    if delimiter == ";" and all("," in cell for cell in cells):
        return "comma"
    raise PcdlError(
        f"{path}: in {doubtful[0]!r} the mark may be decimal or may separate thousands. Give "
        "--decimal=point or --decimal=comma"
    )


def respell(cells: list[str], mark: str) -> list[str]:
    """Drop the separators of thousands, and write the decimal mark as a point."""
    if mark == "." and not re.search(r"[,'\s]", "".join(cells)):
        return cells
    grouped = GROUPED[mark].fullmatch
    cells = [re.sub(rf"[^-\d{mark}]", "", cell) if grouped(cell) else cell for cell in cells]
    return [cell.replace(",", ".") for cell in cells] if mark == "," else cells
