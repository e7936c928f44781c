"""Read a table's header and its rows of data, and turn its cells into numbers.

Lines of words above the numbers are a title or a header. A line that may hold data is never taken
for one, and a word among the numbers is an error, so no value is dropped unseen.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.formats import names, text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import suffix_of
from pcdl.io.formats.tables.cells import SPACES, read_sheet, read_text

MISSING = re.compile(r"|-|#?N/?A|#[A-Z/0]+[!?]|null|none", re.IGNORECASE)
SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
TITLE = re.compile(r"[^\W\d_]{2}|\b[^\W\d_]|\d+[-/.]\d+[-/.]\d{2}")  # a word or a date
GROUPED = {  # 1,234.5 and 1.234,5, by decimal mark
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'\u2019\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'\u2019\s]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Table:
    origin: str
    names: list[str]  # one for each column, which may be empty
    cells: np.ndarray  # of text, by row and column
    lines: np.ndarray  # each row's line in the file
    options: ReadOptions
    separator: str

    @property
    def is_spaced(self) -> bool:
        return self.separator == SPACES

    @property
    def is_ragged(self) -> bool:
        """Whether a line is short, with no separator to show which of its cells is missing."""
        return self.is_spaced and not self.cells[:, -1].all()

    def place(self, row: int) -> str:
        return f"{self.origin}, line {self.lines[row]}"

    def is_numeric(self, column: int) -> bool:
        """Return whether any cell of a column is a number."""
        return any(map(is_numeric, self.cells[:, column]))

    def numbers(
        self, columns: Sequence[int], may_lack: bool = False
    ) -> Float[np.ndarray, "row column"]:
        """Parse these columns. With `may_lack` or --nodata=nan, a missing value is NaN."""
        words = self.cells[:, columns].ravel().tolist()
        for index in [i for i, word in enumerate(words) if MISSING.fullmatch(word)]:
            if not may_lack and self.options.nodata != "nan":
                raise PcdlError(
                    f"{self.place(index // len(columns))}: a value is missing ({words[index]!r}). "
                    "If that cell is inactive, give --nodata=nan"
                )
            words[index] = "nan"
        mark = self.decimal_mark(words)
        if mark == "," or re.search(r"[,'\u2019\s]", "".join(words)):
            words = [respell(word, mark) for word in words]
        found = text.to_numbers(words, lambda index: self.place(index // len(columns)))
        return found.reshape(len(self.cells), -1)

    def decimal_mark(self, words: Sequence[str]) -> str:
        """Return the decimal mark, and refuse one that may as well separate thousands."""
        if self.options.decimal:
            return "," if self.options.decimal == "comma" else "."
        marks = re.compile("[,.]" if self.separator == ";" else ",")
        doubtful = list(filter(is_numeric, filter(marks.search, words)))
        if not doubtful:
            return "."
        for word in itertools.chain(doubtful, filter(is_numeric, self.cells.flat)):
            for mark, other in (".,", ",."):
                if mark in word and not GROUPED[other].fullmatch(word):
                    return mark
        if self.separator == ";" and all("," in word for word in words):
            return ","
        raise PcdlError(
            f"{self.origin}: in {doubtful[0]!r} the mark may be decimal or may separate thousands. "
            "Give --decimal=point or --decimal=comma"
        )


def respell(word: str, mark: str) -> str:
    """Drop the separators of thousands, and write the decimal mark as a point."""
    if GROUPED[mark].fullmatch(word):
        word = re.sub(rf"[^-\d{mark}]", "", word)
    return word.replace(mark, ".")


def is_numeric(cell: str) -> bool:
    return text.is_number(cell) or any(text.is_number(respell(cell, mark)) for mark in ".,")


def read(path: Path, options: ReadOptions) -> Table:
    origin, separator, comments = str(path), "", pd.Index([])
    if suffix_of(path) in (".xlsx", ".xlsm"):
        frame, sheet = read_sheet(path, options)
        origin = f"{path}[{sheet}]"
    else:
        frame, comments, separator = read_text(path, options)
    frame = frame.map(str.strip).astype(object)
    filled = frame[(frame != "").any(axis=1)]
    # With --nodata=nan, an empty row or column among the values is one of inactive cells.
    data = (frame if options.nodata == "nan" else filled).drop(comments, errors="ignore")
    start, end = find_data(filled.drop(comments, errors="ignore"), origin, separator)
    above = filled.loc[: start - 1]
    header, start = find_header(above, data.loc[start:end], comments, separator)
    data = data.loc[start:end]
    if any(header):
        data = data[(data != header).any(axis=1)]  # files may be joined end to end
    used = np.flatnonzero((data != "").any().to_numpy() | (np.array(header) != ""))
    has_gaps = options.nodata != "nan" and (any(header) or separator == "\t")  # for alignment
    kept = used if has_gaps else range(used[0], used[-1] + 1)
    cells, header = data.to_numpy(object)[:, kept], [header[i] for i in kept]
    table = Table(origin, header, cells, data.index.to_numpy(), options, separator)
    for row in range(len(cells))[-3:]:
        if SUMMARY.fullmatch(cells[row, 0]):
            raise PcdlError(f"{table.place(row)}: remove this row of {cells[row, 0]!r}")
    return table


def count_values(row: Sequence[str]) -> int:
    return sum(is_numeric(cell) or bool(MISSING.fullmatch(cell)) for cell in row if cell.strip("-"))


def find_data(frame: pd.DataFrame, origin: str, separator: str) -> tuple[int, int]:
    """Return the first and the last line of data, which lie between any titles and notes."""
    ends = pd.concat([frame.head(100), frame.iloc[100:].tail(20)])
    rows = {line: list(filter(None, row)) for line, *row in ends.itertuples()}
    counts = {line: count_values(row) for line, row in rows.items()}

    def is_note(line: int) -> bool:
        row = rows[line]
        is_prose = len(row) == 1 or separator == SPACES
        is_prose = is_prose and not counts[line] and not row[0][0].isdigit()
        return row[0].endswith(":") or (is_prose and bool(TITLE.search(" ".join(row))))

    lines = [line for line in rows if not is_note(line)]
    model = max(lines[len(lines) // 2 :], key=counts.__getitem__, default=0)
    if not counts.get(model):
        raise PcdlError(f"{origin} holds no rows of numbers")

    def may_be_data(line: int) -> bool:
        row, count = rows[line], counts[line]
        if not TITLE.search(" ".join(row)):  # but below a header, dashes stand for no unit
            return line == lines[0] or set(row) != {"-"}
        is_full = len(row) == len(rows[model]) and (
            2 * count >= counts[model] or is_numeric(row[0])
        )
        return is_full or count >= counts[model] or 2 * count > len(row)

    return next(filter(may_be_data, lines)), lines[-1]


def find_header(
    above: pd.DataFrame, data: pd.DataFrame, comments: pd.Index, separator: str
) -> tuple[list[str], int]:
    """Return the names of the columns, each with any unit below it, and the first line of data."""
    numeric = [i for i in data if data[i].head(50).map(is_numeric).mean() > 0.5]
    width = np.flatnonzero((data.head(50) != "").any()).max() + 1
    full = {
        line: row
        for line, *row in above.itertuples()
        if all(row[i] for i in numeric[1:] or numeric)  # an index may have no name
        and not count_values(row)
        and not (separator == SPACES and any(row[width:]))
    }
    if not full:
        return [""] * data.shape[1], data.index[0]

    def score(line: int) -> tuple[int, ...]:
        known = sum(bool(names.role(name)) or names.is_permeability(name) for name in full[line])
        return known > 1, line not in comments, len(set(full[line]) - {""}), known, line

    line = max(full, key=score)
    header = full[line]
    for below, *row in above.loc[line + 1 :].drop(comments, errors="ignore").itertuples():
        if count_values(row):  # a row of data may leave most of its cells empty
            return header, below
        units = (cell.strip("-()[]") for cell in row)
        header = [
            f"{n} ({unit})" if n and unit else n for n, unit in zip(header, units, strict=True)
        ]
    return header, data.index[0]
