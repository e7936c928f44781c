"""Eclipse decks, grids and include files.

A deck is a program that edits arrays of cells, so the edits to the arrays of interest are replayed
in order. An edit that is not implemented is refused if it touches one of them. I runs along the
columns, J along the rows, and K through the layers.
"""

import itertools
import math
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.formats import text
from pcdl.io.formats.eclipse_syntax import Source, split
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_readable, check_size

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
OPENINGS = {
    "RUNSPEC",
    "GRID",
    "DIMENS",
    "SPECGRID",
    "INCLUDE",
    "EQUALS",
    "NOECHO",
    "ACTNUM",
    *PERMEABILITIES,
}
ENDINGS = {"END", "PROPS", "SOLUTION", "SCHEDULE"}  # no later section changes the grid
ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
EDITS = {"EQUALS", "COPY", *ARITHMETIC}
UNSUPPORTED_EDITS = {"ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG", "OPERATE", "OPERATER"}
UNSUPPORTED = {"CARFIN", "RADFIN", "RADFIN4", "REFINE", "IMPORT", "PATHS", "RADIAL"}
FLOW_MODIFIERS = {"NTG", "MULTFLT", "MULTREGT", *(f"MULT{x}{s}" for x in "XYZ" for s in ("", "-"))}
MOST_FILES = 1000

Box = tuple[slice, ...]  # along K, J and I


class Deck:
    """The arrays named in `wanted`, as they stand at the end of a deck's grid section."""

    def __init__(self, path: Path, wanted: Collection[str], options: ReadOptions) -> None:
        self.path, self.wanted, self.max_bytes = path, wanted, options.max_bytes
        self.shape = options.shape if len(options.shape or ()) == 3 else None
        self.box: Box | None = None
        self.arrays: dict[str, np.ndarray] = {}
        self.seen: set[str] = set()
        self.files_read, self.finished = 0, False
        self.run(path, parents=())

    def run(self, path: Path, parents: tuple[Path, ...]) -> None:
        source = Source(path, self.max_bytes)
        keywords = source.keywords()
        for keyword in keywords:
            self.seen.add(keyword)
            if keyword in ENDINGS and not source.pending:
                self.finished = True
            elif keyword in self.wanted:
                self.assign(keyword, source.values(), source.place)
            elif keyword in ("DIMENS", "SPECGRID"):
                self.set_dimensions(source.items(), source.place)
            elif keyword in ("BOX", "ENDBOX"):
                self.box = self.read_box(source.items(), source.place) if keyword == "BOX" else None
            elif keyword in EDITS:
                self.edit(keyword, source)
            elif keyword == "INCLUDE":
                self.include(source, (*parents, path.resolve()))
            elif keyword == "TITLE":
                source.skip_line()
            elif keyword.startswith("RPT"):
                source.record()  # lists keywords, without their data
            elif keyword in ("SKIP", "SKIP100"):
                next((word for word in keywords if word == "ENDSKIP"), None)
            elif keyword in UNSUPPORTED or (keyword in UNSUPPORTED_EDITS and self.touches(source)):
                raise PcdlError(
                    f"{source.place}: this keyword is not supported. Export the final "
                    "permeability as plain GRDECL"
                )
            if self.finished or keyword == "ENDINC":
                return

    def touches(self, source: Source) -> bool:
        return any(item.upper() in self.wanted for items in source.records() for item in items)

    def include(self, source: Source, parents: tuple[Path, ...]) -> None:
        name = "".join(source.items()[:1]).replace("\\", "/")
        path, folder = (self.path.parent / name).resolve(), self.path.parent.resolve()
        if not path.is_relative_to(folder):
            raise PcdlError(
                f"{source.place}: {name} is outside the deck's folder, so it is not opened. Read "
                "the file that holds the permeability itself, with --shape"
            )
        self.files_read += 1
        if path in parents or self.files_read > MOST_FILES:
            raise PcdlError(
                f"{source.place}: files include themselves, or over {MOST_FILES} others"
            )
        check_readable(path)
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
        for name, values in self.arrays.items():
            check_count(name, values.size, math.prod(shape), place)

    def read_box(self, items: list[str], place: str, default: Box | None = None) -> Box | None:
        """I1 I2 J1 J2 K1 K2, counted from 1 and inclusive."""
        if not any(items):
            return default
        if self.shape is None:
            raise PcdlError(f"{place}: a box needs DIMENS, or --shape=LAYERS,ROWS,COLUMNS")
        items, box = items + [""] * 6, []
        for axis, size in enumerate(self.shape):
            low, high = items[4 - 2 * axis : 6 - 2 * axis]
            outer = default[axis] if default else slice(0, size)
            low, high = low or str(outer.start + 1), high or str(outer.stop)
            if not (low.isdecimal() and high.isdecimal() and 1 <= int(low) <= int(high) <= size):
                raise PcdlError(f"{place}: a box from {low} to {high} is not within 1 to {size}")
            box.append(slice(int(low) - 1, int(high)))
        return tuple(box)

    def cells(self, name: str, box: Box | None, place: str, size: int = 0) -> np.ndarray:
        """A writable view of an array within a box. Cells that were never set are NaN."""
        if name not in self.arrays:
            size = math.prod(self.shape) if self.shape else size
            if not size:
                raise PcdlError(f"{place}: this needs DIMENS, or --shape=LAYERS,ROWS,COLUMNS")
            check_size((len(self.arrays) + 1, size), place, self.max_bytes)
            self.arrays[name] = np.full(size, 1.0 if name == "ACTNUM" else np.nan)
        return self.arrays[name].reshape(self.shape)[box] if box else self.arrays[name]

    def assign(self, name: str, values: np.ndarray, place: str) -> None:
        if self.shape and not self.box:  # before an array of the declared size is made
            check_size(self.shape, place, self.max_bytes)
            check_count(name, values.size, math.prod(self.shape), place)
        cells = self.cells(name, self.box, place, values.size)
        check_count(name, values.size, cells.size, place)
        values = values.reshape(cells.shape)
        np.copyto(cells, values, where=~np.isnan(values))

    def edit(self, keyword: str, source: Source) -> None:
        box, place = self.box, source.place
        for items in source.records():
            if len(items) < 2:
                raise PcdlError(f"{place}: a record needs at least two items")
            box = self.read_box(items[2:], place, box)  # a record's box lasts to the next
            name = items[keyword == "COPY"].upper()
            self.seen.add(name)
            if name not in self.wanted:
                continue
            needed = items[0].upper()
            if keyword != "EQUALS" and needed not in self.arrays:
                raise PcdlError(f"{place}: {needed} is not a permeability that has been given")
            if keyword == "COPY":
                operand = self.cells(needed, box, place)
            else:
                operand = text.to_numbers(items[1:2], lambda _: place)
            cells = self.cells(name, box, place, operand.size if keyword == "COPY" else 0)
            with np.errstate(all="ignore"):
                cells[...] = (
                    ARITHMETIC[keyword](cells, operand) if keyword in ARITHMETIC else operand
                )

    @property
    def plane(self) -> str:
        """The axes along a field's columns and rows; all three if the dimensions are unknown."""
        if self.shape is None:
            return "XYZ"
        nz, ny, nx = self.shape
        return "XY" if nz == 1 or min(nx, ny) > 1 else "XZ" if ny == 1 else "YZ"


def check_count(name: str, count: int, cells: int, place: str) -> None:
    if count != cells:
        raise PcdlError(f"{place}: {name} has {count} values for {cells} cells")


def begins(lines: list[str]) -> bool:
    """Whether a keyword has a record after it. One column headed PERMX may as well be a table."""
    words = [found for line in lines if (found := split(line.upper()))]
    for line, following in itertools.pairwise([*words, []]):
        if line[0] in OPENINGS and len(line) == 1 and len(following) > 1:
            return True
    return any(line[0] in OPENINGS for line in words) and any("/" in line for line in words)


def list_arrays(path: Path, options: ReadOptions) -> dict[str, Stored]:
    key = options.key.upper() if options.key else None
    deck = Deck(path, {*PERMEABILITIES, "ACTNUM", key or "PERMX"}, options)
    given = [name for name in PERMEABILITIES if name in deck.arrays]
    if key is None:
        if not given:
            raise PcdlError(
                f"{path} has no permeability (PERMX, PERMY or PERMZ). If another keyword holds it, "
                "name that with --key"
            )
        in_plane = [name for name in given if name[-1] in deck.plane]
        first = deck.arrays[(in_plane or given)[0]]
        if not in_plane or not all(np.array_equal(deck.arrays[n], first, True) for n in in_plane):
            raise PcdlError(
                f"{path}: permeability depends on direction, but K is a scalar. Choose one of "
                f"{', '.join(given)} with --key"
            )
        key = in_plane[0]
    elif key not in deck.arrays:
        raise PcdlError(
            f"{path} has no {key}: check --key. It has {', '.join(given) or 'no permeability'}"
        )
    ignored = sorted(deck.seen & FLOW_MODIFIERS)
    if key != "ACTNUM" and not np.all(deck.arrays.get("ACTNUM", 1)):
        ignored.append("inactive cells (ACTNUM)")
    if ignored:
        warnings.warn(
            f"{path}: {key} is read without {', '.join(ignored)}", PcdlWarning, stacklevel=2
        )
    values = deck.arrays[key]
    return {key: Stored.of_block(values.reshape(deck.shape)) if deck.shape else Stored.of(values)}


def declared_size(path: Path, options: ReadOptions) -> tuple[float, float] | None:
    try:
        deck = Deck(path, ("DX", "DY", "DZ"), options)
    except PcdlError:  # sizes have shorthands of their own, such as giving only the top layer
        return None
    if deck.shape is None:
        return None
    lengths = []
    for axis in deck.plane:
        steps = deck.arrays.get(f"D{axis}")
        if steps is None or not 0 < steps.min() == steps.max() < np.inf:
            return None
        lengths.append(float(steps[0]) * deck.shape["ZYX".index(axis)])
    return lengths[0], lengths[1]
