"""Copy the files of a MODFLOW 6 simulation into one folder, for FloPy to read.

FloPy opens any path that a file names, and does not return from a block that has no end. So it
gets only checked copies, which name one another and nothing else.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import check_readable
from pcdl.io.modflow.blocks import BINARY, keys_of, keyword, words_of

NAMING_BLOCKS = ("timing", "models", "exchanges", "solutiongroup", "packages")
BEFORE_NAME = re.compile("(?i)open/close|filein")
FORTRAN = re.compile(r"[\d.][*dD+-]|[\t,]")
EXPONENT = re.compile(r"^([+-]?(?:\d+\.\d*|\.\d+|\d+(?=[dD])))(?:[dD]|(?=[+-]))([+-]?\d+)$")
MAX_DEPTH = 8  # of files that name files
MAX_REPEATS = 10**8


class Copies:
    """The copies, in `folder`, of the simulation's name file at `path` and of all that it names."""

    def __init__(self, path: Path, include_root: str | Path | None, folder: Path) -> None:
        self.path, self.include_root, self.folder = path, include_root, folder
        self.names: dict[Path, str] = {}
        self.repeats = 0
        flows = list(map(keyword, text.read_lines(path, ReadOptions.max_bytes))).count("gwf6")
        if flows > 1:
            raise PcdlError(f"pcdl takes one GWF6 model, and this simulation has {flows}")
        self.copy(path, "", 0)

    def copy(self, source: Path, block: str, depth: int, is_binary: bool = False) -> str | None:
        """Copy a file that is named within `block`. Return the copy's name, or None if empty."""
        if depth > MAX_DEPTH:
            raise PcdlError(f"{source.name} names itself, or a file that names it")
        if source in self.names:
            return self.names[source]
        if source.is_file() and not source.stat().st_size:
            return None
        check_readable(source)
        lines = [] if is_binary else list(self.lines(source, block, depth))
        if not (lines or is_binary):
            return None
        name = re.sub(r"[^\w.-]", "_", source.name)
        while (self.folder / name).exists() or (depth and name.lower() == self.path.name):
            name = f"{len(self.names)}_{name}"
        self.names[source] = name
        if is_binary:
            shutil.copyfile(source, self.folder / name)
        else:
            (self.folder / name).write_text("\n".join(lines) + "\n", errors="replace")
        return name

    def lines(self, source: Path, outer: str, depth: int) -> Iterator[str]:
        block, previous = outer, ""
        for number, line in enumerate(text.read_lines(source, ReadOptions.max_bytes), 1):
            start = keyword(line)
            if not start:
                continue
            place, follows_heading = f"{source.name}, line {number}", previous == "begin"
            previous = start
            if start == "begin":
                if block != outer:
                    raise PcdlError(f"{place}: the block {block.upper()} before it has no END")
                block = "".join(keys_of(line)[1:2])
            elif start == "end":
                block = outer
            elif block in NAMING_BLOCKS or BEFORE_NAME.search(line):
                is_list = follows_heading and block == "period"
                line = self.renamed(line, block, depth, is_list, place)
            if start in ("internal", "open/close"):  # MODFLOW applies no factor of 0
                line = re.sub(r"(?i)(?<=[\s,]factor)[\s,]+([^\s,]+)", nonzero_factor, line)
            elif FORTRAN.search(line) and start.startswith(("constant", *"0123456789+-.")):
                line = self.plain(line, place)
            if line:
                yield line
        if block != outer:
            raise PcdlError(
                f"{source.name}: the block {block.upper()} has no END. Is it cut short?"
            )

    def renamed(self, line: str, block: str, depth: int, is_list: bool, place: str) -> str:
        """Return a line with the copy of the file that it names, or nothing for an empty list."""
        words, keys = words_of(line), keys_of(line)
        named = [i + 1 for i, key in enumerate(keys[:-1]) if BEFORE_NAME.fullmatch(key)]
        if block in NAMING_BLOCKS and len(words) > 1 and keys[0] != "mxiter":
            named = [1]
        for i in named:
            given = words[i].strip("'\"")
            source = text.included(self.path, self.spelt(given), self.include_root, place, "model")
            within = block if keys[i - 1] == "open/close" else ""
            is_binary = within in ("griddata", "period") and not BINARY.isdisjoint(keys[i + 1 :])
            name = self.copy(source, within, depth + 1, is_binary)
            if name is None and (is_list or block == "exchanges"):  # which may be empty
                return ""
            if name is None:
                raise PcdlError(f"{place}: {words[i]} is empty")
            words[i] = name
        return " ".join(words)

    def spelt(self, name: str) -> str:
        """Return a path in the letter case of the stored files, which Windows ignores."""
        found = self.path.parent
        for part in Path(name.replace("\\", "/")).parts:
            if found.is_dir() and not (found / part).exists():
                alike = [x.name for x in found.iterdir() if x.name.lower() == part.lower()]
                part = alike[0] if len(alike) == 1 else part
            found /= part
        return name if found == self.path.parent / name else str(found.absolute())

    def plain(self, line: str, place: str) -> str:
        """Return values between spaces, with no repeat such as 3*5.33 or exponent such as 1D-3."""
        words = []
        for word in words_of(line):
            repeat = re.fullmatch(r"(\d+)\*(.+)", word)
            count, word = (int(repeat[1]), repeat[2]) if repeat else (1, word)
            self.repeats += count - 1
            if self.repeats > MAX_REPEATS:
                raise PcdlError(f"{place}: the files repeat over {MAX_REPEATS:,} values")
            words += [EXPONENT.sub(r"\1e\2", word)] * count
        return " ".join(words)


def nonzero_factor(match: re.Match) -> str:
    is_zero = text.is_number(match[1]) and not float(match[1].translate(text.SPELLINGS))
    return " 1" if is_zero else match[0]
