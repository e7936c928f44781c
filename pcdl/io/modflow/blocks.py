"""Read and write the blocks of MODFLOW's input files as text."""

import re
from pathlib import Path
from typing import Any

import numpy as np

# By its heading, such as "period 2", each line of a block. One to be written may be its words.
Blocks = dict[str, list[Any]]

WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s,]+""")
COMMENT = ("#", "!", "//")
BINARY = {"(binary)", "binary"}
ARRAY_NAME = re.compile(r"(?i)\s*(?!constant|internal|open/close|nan|inf)([a-z]\w*)")


def words_of(line: str) -> list[str]:
    """Return the words of a line, up to any comment."""
    words = WORD.findall(line)
    return words[: next((i for i, x in enumerate(words) if x.startswith(COMMENT)), None)]


def keys_of(line: str) -> list[str]:
    """Return those words as MODFLOW compares them: in lower case, and with no quotes."""
    return [word.strip("'\"") for word in words_of(line.lower())]


def keyword(line: str) -> str:
    """Return the first word of a line in lower case, or "" if it is empty or a comment."""
    first = WORD.search(line)
    return first[0].lower() if first and not first[0].startswith(COMMENT) else ""


def read(path: Path) -> Blocks:
    """Return the blocks of one of the `Copies`. One whose text is in another file gets that."""
    blocks: Blocks = {}
    lines: list[str] = []
    for line in path.read_text(errors="replace").splitlines():
        first = keyword(line)
        if first == "begin":
            lines = blocks.setdefault(" ".join(keys_of(line)[1:2] + words_of(line)[2:]), [])
        elif first == "end":
            lines = []
        elif first == "open/close" and not lines and BINARY.isdisjoint(keys_of(line)[2:]):
            lines += path.with_name(words_of(line)[1]).read_text(errors="replace").splitlines()
        elif first:
            lines.append(line)
    return blocks


def lines_of(blocks: Blocks, name: str) -> list[str]:
    """Return the lines of every block whose heading begins with this word."""
    return [line for heading, lines in blocks.items() if keyword(heading) == name for line in lines]


def by_period(blocks: Blocks) -> dict[int, list[str]]:
    """Return the lines of each period that has a block, counted from 0."""
    return {int(x.split()[1]) - 1: lines for x, lines in blocks.items() if keyword(x) == "period"}


def as_text(blocks: Blocks) -> str:
    lines = []
    for heading, rows in blocks.items():
        body = (row if isinstance(row, str) else " ".join(map(str, row)) for row in rows)
        lines += [f"begin {heading}", *(f"  {row}" for row in body), f"end {keyword(heading)}\n"]
    return "\n".join(lines)


def array(name: str, values: np.ndarray) -> list[Any]:
    """Return the lines that give an array."""
    if (values == values.flat[0]).all():
        return [name, ("constant", values.flat[0])]
    return [name, "internal", *values.reshape(-1, values.shape[-1]).tolist()]


def with_arrays(lines: list[str], arrays: dict[str, np.ndarray]) -> list[Any]:
    """Return the lines of a block of arrays, with these in place of any that have their names."""
    kept, current = [], ""
    for line in lines:
        start = ARRAY_NAME.match(line)
        current = start[1].lower() if start else current
        if current not in arrays:
            kept.append(line)
    return kept + [line for name, values in arrays.items() for line in array(name, values)]
