"""Replay the array edits of an Eclipse deck.

A deck is a program that edits arrays of cells, so the edits to the arrays of interest are replayed
in order. An edit that is not implemented is refused if it touches one that is needed. I runs along
the columns, J along the rows, and K through the layers.
"""

import functools
import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.eclipse_syntax import CELL_BYTES, Source, are_values
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import check_readable, check_size

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
MULTIPLIERS = tuple(f"MULT{axis}{sign}" for axis in "XYZ" for sign in ("", "-"))
TRANSMISSIBILITIES = ("TRANX", "TRANY", "TRANZ")  # followed only as factors on their own values
ONE_BY_DEFAULT = {"ACTNUM", "NTG", "PORV", "MULTPV", *MULTIPLIERS, *TRANSMISSIBILITIES}
LISTS = ("DXV", "DYV", "DZV", "COORD", "ZCORN", "DEPTHZ")  # not a value to each cell
# Cells that these leave out take the value of the top layer, or of the cell above.
FROM_TOP, FROM_ABOVE = ("PORO", *PERMEABILITIES), ("DX", "DY", "DZ", "TOPS")
UNDEFINED = 1e30  # geological modellers write 1e33 for no value. It is stored as infinity

LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}  # none changes the grid
ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
EDITS = {"EQUALS", "COPY", *ARITHMETIC}
UNSUPPORTED_EDITS = {"ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG", "OPERATE", "OPERATER"}
UNSUPPORTED = {"CARFIN", "RADFIN", "RADFIN4", "REFINE", "IMPORT", "RADIAL"}
SETTINGS = ("GRIDOPTS", "GRIDUNIT", "TABDIMS")
MAX_FILES = 1000

Box = tuple[slice, ...]  # along K, J and I


class Deck:
    """Holds the arrays named in `needed` and `optional`, after the grid sections' edits.

    An optional one that cannot be followed is listed in `unknown`. With `later`, reading goes on,
    and that is called with each later keyword, its source and its section.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        needed: Collection[str],
        optional: Collection[str],
        later: Callable[[str, Source, str], None] | None = None,
    ) -> None:
        self.path, self.max_bytes, self.later = path, options.max_bytes, later
        self.needed, self.wanted = needed, {*needed, *optional}
        self.include_root = options.include_root
        self.shape = options.shape if len(options.shape or ()) == 3 else None
        self.box: Box | None = None
        self.arrays: dict[str, np.ndarray] = {}
        self.aliases: dict[str, str] = {}
        self.seen: set[str] = set()
        self.records: dict[str, list[str]] = {}  # of the keywords in SETTINGS
        self.before_edit: dict[str, np.ndarray] = {}  # those of EDIT multiply these
        self.unknown: set[str] = set()
        self.unread: list[str] = []  # why parts of the later sections could not be read
        self.section, self.files_read, self.finished = "", 0, False
        self.run(path, parents=())

    @property
    def used_bytes(self) -> int:
        return sum(values.nbytes for values in self.arrays.values())

    def run(self, path: Path, parents: tuple[Path, ...]) -> None:
        source, parents = Source(path, self.max_bytes), (*parents, path.resolve())
        keywords = source.keywords()
        for keyword in keywords:
            if keyword == "END" and not source.pending:
                self.finished = True
            elif keyword in LATER_SECTIONS and not source.pending:
                self.section, self.finished = keyword, not self.later
            elif keyword in ("SKIP", "SKIP100"):
                next((word for word in keywords if word == "ENDSKIP"), None)
            elif keyword == "TITLE":
                source.skip_line()
            elif self.section:
                self.read_later(keyword, source, parents)
            else:
                self.read(keyword, source, parents)
            if self.finished or keyword == "ENDINC":
                return

    def read(self, keyword: str, source: Source, parents: tuple[Path, ...]) -> None:
        self.note(keyword, source)
        if keyword in self.wanted:
            with self.tracking(keyword):
                self.assign(keyword, source.values(self.used_bytes), source.place)
        elif keyword in ("DIMENS", "SPECGRID"):
            self.set_dimensions(source.items(), source.place)
        elif keyword in SETTINGS:
            self.records[keyword] = source.items()
        elif keyword == "EDIT":
            self.before_edit |= {n: self.arrays.pop(n) for n in MULTIPLIERS if n in self.arrays}
        elif keyword == "BOX":
            self.box = self.read_box(source.items(), source.place, self.box)
        elif keyword == "ENDBOX":
            self.box = None
        elif keyword in EDITS:
            self.edit(keyword, source)
        elif keyword == "INCLUDE":
            self.include(source, parents)
        elif keyword == "PATHS":
            self.aliases |= {items[0]: "".join(items[1:2]) for items in source.records(paths=True)}
        elif keyword == "MULTFLT":
            if any(items[1:2] and not is_one(items[1]) for items in list(source.records())):
                self.unknown.add(keyword)
        elif keyword.startswith("RPT") and keyword != "RPTRUNSP":
            source.record()  # lists keywords, without their data
        elif keyword in UNSUPPORTED_EDITS:
            named = {item.upper() for items in source.records() for item in items}
            for name in named & self.wanted:
                with self.tracking(name):
                    raise unsupported(source.place)
        elif keyword in UNSUPPORTED:
            raise unsupported(source.place)

    def note(self, keyword: str, source: Source) -> None:
        """Count a line's first word as a keyword, unless it begins a record of words."""
        if source.pending != ["/"] and are_values(source.pending):
            self.seen.add(keyword)

    def read_later(self, keyword: str, source: Source, parents: tuple[Path, ...]) -> None:
        if self.section == "SUMMARY" and keyword != "INCLUDE":
            return
        if self.section != "SCHEDULE":
            self.note(keyword, source)
        try:
            if keyword == "INCLUDE":
                self.include(source, parents)
            elif keyword.startswith("RPT") and not keyword.startswith("RPTONLY"):
                source.record()
            elif self.later:
                self.later(keyword, source, self.section)
        except PcdlError as error:  # the grid is sound without it
            if self.section != "SUMMARY":
                self.unread.append(str(error))

    @contextmanager
    def tracking(self, name: str) -> Iterator[None]:
        try:
            yield
        except PcdlError:
            if name in self.needed:
                raise
            self.unknown.add(name)

    def include(self, source: Source, parents: tuple[Path, ...]) -> None:
        name = "".join(source.items(paths=True)[:1])
        name = re.sub(r"\$(\w+)", lambda alias: self.aliases.get(alias[1], alias[0]), name)
        path = text.included(self.path, name, self.include_root, source.place, "deck")
        check_readable(path)
        self.files_read += 1
        if path in parents or self.files_read > MAX_FILES:
            raise PcdlError(f"{source.place}: files include themselves, or over {MAX_FILES} others")
        self.run(path, parents)

    def set_dimensions(self, items: list[str], place: str) -> None:
        if len(items) < 3 or not all(item.isdecimal() and int(item) for item in items[:3]):
            raise PcdlError(f"{place}: expected three positive whole numbers, NX NY NZ")
        shape = tuple(map(int, items[2::-1]))
        if self.shape not in (None, shape):
            raise PcdlError(
                f"{place}: {shape} layers, rows and columns disagree with the {self.shape} given "
                "earlier or by --shape"
            )
        self.shape = shape
        for name in self.arrays.keys() - LISTS:
            with self.tracking(name):
                check_count(name, self.arrays[name].size, math.prod(shape), place)

    def read_box(self, items: list[str], place: str, last: Box | None) -> Box | None:
        """Parse a box, I1 I2 J1 J2 K1 K2, 1-based and inclusive. Omitted limits are the grid's."""
        if not any(items):
            return last
        if self.shape is None:
            raise PcdlError(f"{place}: a box needs DIMENS, or --shape=LAYERS,ROWS,COLUMNS")
        items, box = items + [""] * 6, []
        for axis, size in enumerate(self.shape):
            low, high = items[4 - 2 * axis : 6 - 2 * axis]
            low, high = low or "1", high or str(size)
            if not (low.isdecimal() and high.isdecimal() and 1 <= int(low) <= int(high) <= size):
                raise PcdlError(f"{place}: a box from {low} to {high} is not within 1 to {size}")
            box.append(slice(int(low) - 1, int(high)))
        return tuple(box)

    def cells(self, name: str, box: Box | None, place: str, size: int = 0) -> np.ndarray:
        """Return a writable view of an array within a box. Cells that were never set are NaN."""
        if name not in self.arrays:
            size = math.prod(self.shape) if self.shape else size
            if not size:
                raise PcdlError(f"{place}: this needs DIMENS, or --shape=LAYERS,ROWS,COLUMNS")
            check_size((self.used_bytes + CELL_BYTES * size,), place, self.max_bytes, item_bytes=1)
            self.arrays[name] = np.full(size, 1.0 if name in ONE_BY_DEFAULT else np.nan)
        if box and name in self.unknown:  # it may not have the grid's size
            raise unsupported(place)
        return self.arrays[name].reshape(self.shape)[box] if box else self.arrays[name]

    def assign(self, name: str, values: np.ndarray, place: str) -> None:
        if name in LISTS:
            self.arrays[name] = values
            return
        if name in TRANSMISSIBILITIES:
            self.unknown.add(name)
        if self.shape and not self.box:  # before an array of the declared size is made
            check_size(self.shape, place, self.max_bytes)
            missing = math.prod(self.shape) - values.size
            if name in FROM_ABOVE and values.size >= math.prod(self.shape[1:]) and missing > 0:
                values = np.pad(values, (0, missing), constant_values=np.nan)
            check_count(name, values.size, math.prod(self.shape), place)
        cells = self.cells(name, self.box, place, values.size)
        check_count(name, values.size, cells.size, place)
        values = values.reshape(cells.shape)
        values[values >= UNDEFINED] = np.inf
        np.copyto(cells, values, where=~np.isnan(values))
        if self.shape and name in FROM_TOP + FROM_ABOVE and name not in self.unknown:
            layers = self.arrays[name].reshape(self.shape)
            is_top = not self.box or self.box[0].start == 0
            for k in range(1, len(layers)) if is_top or name in FROM_ABOVE else ():
                above = layers[k - 1 if name in FROM_ABOVE else 0]
                np.copyto(layers[k], above, where=np.isnan(layers[k]))

    def edit(self, keyword: str, source: Source) -> None:
        box, place = self.box, source.place
        for items in source.records():
            if len(items) < 2:
                raise PcdlError(f"{place}: a record needs at least two items")
            box = self.read_box(items[2:], place, box)  # a record's box lasts to the next
            name = items[keyword == "COPY"].upper()
            self.seen.add(name)
            if name in self.wanted:
                with self.tracking(name):
                    self.apply(keyword, name, items, box, place)

    def apply(self, keyword: str, name: str, items: list[str], box: Box | None, place: str) -> None:
        read = items[0].upper()
        if {name, read} & {*LISTS, *self.unknown}:
            raise unsupported(place)
        if name in TRANSMISSIBILITIES and keyword != "MULTIPLY":
            self.unknown.add(name)
        if keyword != "EQUALS" and read not in {*self.arrays, *(ONE_BY_DEFAULT & self.wanted)}:
            raise PcdlError(f"{place}: {read} is not a permeability that has been given")
        if keyword == "COPY":
            operand = self.cells(read, box, place)
        else:
            operand = text.to_numbers(items[1:2], lambda _: place)
        cells = self.cells(name, box, place, operand.size if keyword == "COPY" else 0)
        if keyword in ARITHMETIC:
            with np.errstate(all="ignore"):
                ARITHMETIC[keyword](cells, operand, out=cells, where=cells != np.inf)
        else:
            cells[...] = np.where(operand >= UNDEFINED, np.inf, operand)

    def known(self, name: str) -> np.ndarray | None:
        """Return an array, in the grid's shape if known, or None if it is absent or unknown."""
        parts = [found[name] for found in (self.before_edit, self.arrays) if name in found]
        if not parts or name in self.unknown or parts[0].size != parts[-1].size:
            return None
        values = functools.reduce(np.multiply, parts)
        return values.reshape(self.shape) if self.shape and name not in LISTS else values


def check_count(name: str, count: int, cells: int, place: str) -> None:
    if count != cells:
        raise PcdlError(f"{place}: {name} has {count} values for {cells} cells")


def is_one(word: str) -> bool:
    return not word or (text.is_number(word) and float(word.translate(text.SPELLINGS)) == 1)


def unsupported(place: str) -> PcdlError:
    return PcdlError(
        f"{place}: this keyword is not supported. Export the final permeability as plain GRDECL"
    )
