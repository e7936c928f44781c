"""Read and write the blocks of a copied input file as text, so that all else stays as it is."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcdl.io.modflow.copies import words_of

ARRAY_NAME = re.compile(r"(?i)\s*(?!constant|internal|open/close|nan|inf)([a-z]\w*)")


class Block(NamedTuple):
    heading: list[str]  # the words after BEGIN, in lower case
    lines: list[str]


def words(line: str) -> list[str]:
    return [word.strip("'\"") for word in words_of(line)]


def read(path: Path) -> list[Block]:
    """Return a file's blocks. One whose text lies in another file gets that text."""
    blocks: list[Block] = []
    is_open = False
    for line in path.read_text().splitlines():
        first, *rest = words(line.lower()) or [""]
        if first in ("begin", "end"):
            is_open = first == "begin"
            if is_open:
                blocks.append(Block(rest, []))
        elif is_open:
            lines = blocks[-1].lines
            if first == "open/close" and not lines and "(binary)" not in rest:
                lines += path.with_name(words(line)[1]).read_text().splitlines()
            else:
                lines.append(line)
    return blocks


def rows(blocks: list[Block], name: str) -> list[list[str]]:
    """Return the words of each line in the blocks of this name."""
    return [words(line) for block in blocks if block.heading[0] == name for line in block.lines]


def as_text(blocks: Iterable[Block]) -> str:
    lines = []
    for heading, body in blocks:
        lines += [f"begin {' '.join(heading)}", *body, f"end {heading[0]}\n"]
    return "\n".join(lines)


def with_array(lines: list[str], name: str, values: np.ndarray) -> list[str]:
    """Return the lines of a block of arrays, with these values in place of any of that name."""
    kept, current = [], ""
    for line in lines:
        start = ARRAY_NAME.match(line)
        current = start[1].lower() if start else current
        if current != name:
            kept.append(line)
    return [*kept, name, "internal", *map(repr, values.ravel().tolist())]
