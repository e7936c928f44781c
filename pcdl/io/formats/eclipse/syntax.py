"""Parse the syntax of a deck: keywords, records ended by `/`, `N*value` and included files."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import check_readable, check_size

# A comment, a quoted string, a word, or the slash that ends a record. Only a path holds slashes.
TOKEN = re.compile(r"""--.*|'[^']*'|"[^"]*"|(?:[^\s/-]|-(?!-))+|/""")
PATH_TOKEN = re.compile(r"""--.*|'[^']*'|"[^"]*"|(?:[^\s/-]|-(?!-)|(?<=\S)/(?=[\w.]))+|/""")
REPEAT = re.compile(r"([1-9][0-9]{0,99})?\*(.*)")
LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}  # none changes the grid
LISTS_KEYWORDS = re.compile(r"RPT(?!RUNSP|ONLY).*")  # its record names others, without their data
MAX_FILES = 1000


def split(line: str, paths: bool = False) -> list[str]:
    """Split a line into words, up to a comment or through the slash that ends a record."""
    if "/" not in line and "--" not in line and "'" not in line and '"' not in line:
        return line.split()
    found = (PATH_TOKEN if paths else TOKEN).findall(line)
    words = [word for word in found if not word.startswith("--")]
    return words[: words.index("/") + 1] if "/" in words else words


@dataclass(frozen=True)
class Items:
    """A short record, unquoted and with repeats expanded. A defaulted item is empty."""

    texts: list[str]
    place: str

    def word(self, n: int) -> str:
        return self.texts[n].upper() if n < len(self.texts) else ""

    def number(self, n: int) -> float | None:
        if not self.word(n):
            return None
        value = float(text.to_numbers([self.texts[n]], lambda _: self.place)[0])
        if not math.isfinite(value):
            raise PcdlError(f"{self.place}: {self.texts[n]} is not finite")
        return value

    def index(self, n: int) -> int:
        """Convert a 1-based item to a 0-based index, or -1 if it is defaulted."""
        return int(self.number(n) or 0) - 1


class Source:
    """Reads a deck from top to bottom, and each included file in its place."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.place = str(path)  # of the current keyword, for messages
        self.pending: list[str] = []  # data that follow the keyword on its line
        self.section = ""  # or one of LATER_SECTIONS
        self.seen: set[str] = set()  # the keywords before the summary and the schedule
        self.unread: list[str] = []  # why parts of the later sections could not be read
        self.aliases: dict[str, str] = {}
        self.files: list[tuple[Path, Iterator[tuple[int, str]]]] = []  # open ones, with their lines
        self.files_read = 0
        self.open(path)

    def open(self, path: Path) -> None:
        check_readable(path)
        if self.files_read > MAX_FILES or any(path.samefile(other) for other, _ in self.files):
            raise PcdlError(f"{self.place}: files include themselves, or over {MAX_FILES} others")
        self.files_read += 1
        self.files.append((path, enumerate(text.read_lines(path, self.options.max_bytes), 1)))

    def keywords(self) -> Iterator[str]:
        """Yield the first word of each line that no record has consumed, up to the next section."""
        while self.files:
            path, lines = self.files[-1]
            starts = ((number, line) for number, line in lines if line.lstrip()[:1].isalpha())
            number, line = next(starts, (0, "ENDINC"))
            word, *rest = split(line, paths=line.lstrip()[:7].upper() == "INCLUDE")
            keyword, self.place = word.upper(), f"{path}, {word[:40]} at line {number}"
            # Any other text after a keyword is a remark.
            is_data = rest[-1:] == ["/"] or are_values(rest) or rest[0][0] in "'\""
            is_path = keyword == "INCLUDE" and len(rest) == 1 and "." in rest[0]
            self.pending = rest if is_data or is_path else []
            if keyword in LATER_SECTIONS and not self.pending:
                self.section = keyword
                return
            if keyword == "END" and not self.pending:
                self.files.clear()
            elif keyword == "ENDINC":
                self.files.pop()
            elif keyword in ("SKIP", "SKIP100"):
                self.skip_to("ENDSKIP")
            elif keyword == "TITLE":
                if not rest:
                    next(lines, None)
            elif keyword in ("INCLUDE", "PATHS") or LISTS_KEYWORDS.fullmatch(keyword):
                with self.going_on():
                    self.follow(keyword)
            else:
                begins_record = self.pending == ["/"] or not are_values(self.pending)
                if not begins_record and self.section not in ("SUMMARY", "SCHEDULE"):
                    self.seen.add(keyword)
                yield keyword

    def follow(self, keyword: str) -> None:
        """Note aliases of folders, open an included file, or pass over a request for a report."""
        if keyword == "PATHS":
            self.aliases |= {x.texts[0]: "".join(x.texts[1:2]) for x in self.records(paths=True)}
        elif keyword == "INCLUDE":
            name = "".join(self.items(paths=True).texts[:1])
            name = re.sub(r"\$(\w+)", lambda alias: self.aliases.get(alias[1], alias[0]), name)
            self.open(text.included(self.path, name, self.options.include_root, self.place, "deck"))
        elif self.section != "SUMMARY":
            self.record()

    @contextmanager
    def going_on(self) -> Iterator[None]:
        """Only note a fault in a later section, since the grid is sound without that."""
        try:
            yield
        except PcdlError as error:
            if not self.section:
                raise
            if self.section != "SUMMARY":
                self.unread.append(str(error))

    def skip_to(self, keyword: str) -> None:
        next(
            (line for _, line in self.files[-1][1] if line.strip().upper().startswith(keyword)), ""
        )

    def record(self, paths: bool = False) -> list[str]:
        words, self.pending = self.pending, []
        while words[-1:] != ["/"]:
            _, line = next(self.files[-1][1], (0, None))
            if line is None:
                raise PcdlError(f"{self.place}: no / ends its data. Is the file cut short?")
            words += split(line, paths)
        return words[:-1]

    def items(self, paths: bool = False) -> Items:
        texts = []
        for word in self.record(paths):
            count, item = split_repeat(word)
            texts += [item.strip("'\"").strip()] * min(count, 100)  # no record has more
        return Items(texts, self.place)

    def records(self, paths: bool = False) -> list[Items]:
        """Read short records, up to the empty one that ends the keyword."""
        return list(iter(lambda: self.items(paths), Items([], self.place)))

    def values(self) -> Float[np.ndarray, " cell"]:
        """Read a record of numbers, with NaN for defaults."""
        if not are_values(self.pending):  # a remark, such as "in mD / layer"
            self.pending = []
        words = self.record()
        counts = [1] * len(words)
        for i in (i for i, word in enumerate(words) if "*" in word):
            counts[i], value = split_repeat(words[i])
            words[i] = value or "nan"
        check_size([sum(counts)], self.place, self.options.max_bytes)
        return np.repeat(
            text.to_numbers(words, lambda i: f"{self.place}, item {i + 1}"), np.array(counts, int)
        )


def split_repeat(word: str) -> tuple[int, str]:
    repeat = REPEAT.fullmatch(word)
    return (int(repeat[1] or 1), repeat[2]) if repeat and (repeat[1] or word == "*") else (1, word)


def are_values(words: list[str]) -> bool:
    return all(word == "/" or text.is_number(split_repeat(word)[1] or "0") for word in words)
