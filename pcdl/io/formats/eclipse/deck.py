"""Replay the array edits of an Eclipse deck.

A deck is a program that edits arrays of cells, so the edits to the arrays of interest are replayed
in order. An edit that is not implemented is refused if it touches one that is needed. I runs along
the columns, J along the rows, and K through the layers.
"""

import functools
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.formats.eclipse.syntax import Items, Source
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import check_size

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
MULTIPLIERS = tuple(f"MULT{axis}{sign}" for axis in "XYZ" for sign in ("", "-"))
TRANSMISSIBILITIES = ("TRANX", "TRANY", "TRANZ")  # followed only as factors on their own values
ONE_BY_DEFAULT = {"ACTNUM", "NTG", "PORV", "MULTPV", *MULTIPLIERS, *TRANSMISSIBILITIES}
LISTS = ("DXV", "DYV", "DZV", "COORD", "ZCORN", "DEPTHZ")  # not a value to each cell
# Cells that these leave out take the value of the top layer, or of the cell above.
FROM_TOP, FROM_ABOVE = ("PORO", *PERMEABILITIES), ("DX", "DY", "DZ", "TOPS")
UNDEFINED = 1e30  # geological modellers write 1e33 for no value. It is stored as infinity

ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
EDITS = {"EQUALS", "COPY", *ARITHMETIC}
UNSUPPORTED_EDITS = {"ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG", "OPERATE", "OPERATER"}
UNSUPPORTED = {"CARFIN", "RADFIN", "RADFIN4", "REFINE", "IMPORT", "RADIAL"}
NOT_SUPPORTED = "this keyword is not supported. Export the final permeability as plain GRDECL"
SETTINGS = ("GRIDOPTS", "GRIDUNIT", "TABDIMS")

Box = tuple[slice, ...]  # along K, J and I


class Deck:
    """Holds the arrays named in `needed` and `optional`, after the grid sections' edits.

    An optional one that cannot be followed is listed in `unknown`. `source` is left at the first of
    the later sections.
    """

    def __init__(
        self, path: Path, options: ReadOptions, needed: Collection[str], optional: Collection[str]
    ) -> None:
        self.path, self.max_bytes = path, options.max_bytes
        self.source = Source(path, options)
        self.seen = self.source.seen
        self.needed, self.wanted = needed, {*needed, *optional}
        self.shape = options.shape if len(options.shape or ()) == 3 else None
        self.box: Box | None = None
        self.arrays: dict[str, np.ndarray] = {}
        self.settings = dict.fromkeys(SETTINGS, Items([], ""))
        self.before_edit: dict[str, np.ndarray] = {}  # those of EDIT multiply these
        self.unknown: set[str] = set()
        for keyword in self.source.keywords():
            self.read(keyword, self.source)

    def read(self, keyword: str, source: Source) -> None:
        if keyword in self.wanted:
            with self.tracking(keyword):
                self.assign(keyword, source.values())
        elif keyword in ("DIMENS", "SPECGRID"):
            self.set_dimensions(source.items().texts)
        elif keyword in SETTINGS:
            self.settings[keyword] = source.items()
        elif keyword == "EDIT":
            self.before_edit |= {n: self.arrays.pop(n) for n in MULTIPLIERS if n in self.arrays}
        elif keyword == "BOX":
            self.box = self.read_box(source.items().texts) or self.box
        elif keyword == "ENDBOX":
            self.box = None
        elif keyword in EDITS:
            self.edit(keyword, source.records())
        elif keyword == "MULTFLT":
            if not all(is_one(items.word(1)) for items in source.records()):
                self.unknown.add(keyword)
        elif keyword in UNSUPPORTED_EDITS:
            for name in self.wanted & {
                x.upper() for items in source.records() for x in items.texts
            }:
                with self.tracking(name):
                    raise self.error(NOT_SUPPORTED)
        elif keyword in UNSUPPORTED:
            raise self.error(NOT_SUPPORTED)

    def error(self, fault: str) -> PcdlError:
        return PcdlError(f"{self.source.place}: {fault}")

    @contextmanager
    def tracking(self, name: str) -> Iterator[None]:
        """Count an optional array as unknown if the block fails."""
        try:
            yield
        except PcdlError:
            if name in self.needed:
                raise
            self.unknown.add(name)

    def set_dimensions(self, items: list[str]) -> None:
        if len(items) < 3 or not all(item.isdecimal() and int(item) for item in items[:3]):
            raise self.error("expected three positive whole numbers, NX NY NZ")
        shape = tuple(map(int, items[2::-1]))
        if self.shape not in (None, shape):
            raise self.error(
                f"{shape} layers, rows and columns disagree with the {self.shape} given earlier "
                "or by --shape"
            )
        self.shape = shape
        for name in self.arrays.keys() - LISTS:
            with self.tracking(name):
                check_count(name, self.arrays[name].size, math.prod(shape), self.source.place)

    def read_box(self, items: list[str]) -> Box | None:
        """Parse a box, I1 I2 J1 J2 K1 K2, 1-based and inclusive. Omitted limits are the grid's."""
        if not any(items):
            return None
        if self.shape is None:
            raise self.error("a box needs DIMENS, or --shape=LAYERS,ROWS,COLUMNS")
        items, box = items + [""] * 6, []
        for axis, size in enumerate(self.shape):
            low, high = items[4 - 2 * axis : 6 - 2 * axis]
            low, high = low or "1", high or str(size)
            if not (low.isdecimal() and high.isdecimal() and 1 <= int(low) <= int(high) <= size):
                raise self.error(f"a box from {low} to {high} is not within 1 to {size}")
            box.append(slice(int(low) - 1, int(high)))
        return tuple(box)

    def cells(self, name: str, box: Box | None, size: int = 0) -> np.ndarray:
        """Return a writable view of an array within a box. Cells that were never set are NaN."""
        if name not in self.arrays:
            size = math.prod(self.shape) if self.shape else size
            if not size:
                raise self.error("this needs DIMENS, or --shape=LAYERS,ROWS,COLUMNS")
            check_size((len(self.arrays) + 1, size), self.source.place, self.max_bytes)
            self.arrays[name] = np.full(size, 1.0 if name in ONE_BY_DEFAULT else np.nan)
        if box and name in self.unknown:  # it may not have the grid's size
            raise self.error(NOT_SUPPORTED)
        return self.arrays[name].reshape(self.shape)[box] if box else self.arrays[name]

    def assign(self, name: str, values: np.ndarray) -> None:
        if name in LISTS:
            self.arrays[name] = values
            return
        if name in TRANSMISSIBILITIES:
            self.unknown.add(name)
        if self.shape and not self.box:  # before an array of the declared size is made
            check_size(self.shape, self.source.place, self.max_bytes)
            missing = math.prod(self.shape) - values.size
            if name in FROM_ABOVE and values.size >= math.prod(self.shape[1:]) and missing > 0:
                values = np.pad(values, (0, missing), constant_values=np.nan)
            check_count(name, values.size, math.prod(self.shape), self.source.place)
        cells = self.cells(name, self.box, values.size)
        check_count(name, values.size, cells.size, self.source.place)
        values = values.reshape(cells.shape)
        values[values >= UNDEFINED] = np.inf
        np.copyto(cells, values, where=~np.isnan(values))
        has_top = not self.box or self.box[0].start == 0
        fills_down = name in FROM_ABOVE or (name in FROM_TOP and has_top)
        if self.shape and fills_down and name not in self.unknown:
            layers = self.arrays[name].reshape(self.shape)
            for k in range(1, len(layers)):
                above = layers[k - 1 if name in FROM_ABOVE else 0]
                np.copyto(layers[k], above, where=np.isnan(layers[k]))

    def edit(self, keyword: str, records: list[Items]) -> None:
        box = self.box
        for items in records:
            if len(items.texts) < 2:
                raise self.error("a record needs at least two items")
            box = self.read_box(items.texts[2:]) or box  # a record's box lasts to the next
            name = items.word(1 if keyword == "COPY" else 0)
            self.seen.add(name)
            if name in self.wanted:
                with self.tracking(name):
                    self.apply(keyword, name, items, box)

    def apply(self, keyword: str, name: str, items: Items, box: Box | None) -> None:
        read = items.word(0)
        if {name, read} & {*LISTS, *self.unknown}:
            raise self.error(NOT_SUPPORTED)
        if name in TRANSMISSIBILITIES and keyword != "MULTIPLY":
            self.unknown.add(name)
        if keyword != "EQUALS" and read not in {*self.arrays, *(ONE_BY_DEFAULT & self.wanted)}:
            raise self.error(f"{read} is not a permeability that has been given")
        if keyword == "COPY":
            operand = self.cells(read, box)
        else:
            operand = text.to_numbers(items.texts[1:2], lambda _: items.place)
        cells = self.cells(name, box, operand.size if keyword == "COPY" else 0)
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

    def known_of(self, names: Collection[str]) -> dict[str, np.ndarray]:
        found = {name: self.known(name) for name in names}
        return {name: values for name, values in found.items() if values is not None}


def check_count(name: str, count: int, cells: int, place: str) -> None:
    if count != cells:
        raise PcdlError(f"{place}: {name} has {count} values for {cells} cells")


def is_one(word: str) -> bool:
    return not word or (text.is_number(word) and float(word.translate(text.SPELLINGS)) == 1)
