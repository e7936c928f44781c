"""Scale the rates or the conductances in a model's packages of one kind."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.modflow.copies import words_of
from pcdl.io.simulator import blocks
from pcdl.io.simulator.blocks import Block
from pcdl.io.simulator.template import Template

# Each kind's package, the scaled value's place after a row's cell, and its name as an array.
PACKAGES = {
    "wells": ("wel", 0, ""),
    "recharge": ("rch", 0, "recharge"),
    "rivers": ("riv", 1, ""),
    "drains": ("drn", 1, ""),
    "general_heads": ("ghb", 1, ""),
    "evapotranspiration": ("evt", 1, "rate"),
}


class Listed(NamedTuple):
    """What one package has in one period: the lines of a list, or those of its arrays."""

    lines: list[str]
    is_list: bool
    cells: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]


class Stresses:
    """The packages of one kind. An entry is a row that any period has, in order of first use.

    Attributes:
        cells: The flat index of each entry's cell.
    """

    def __init__(
        self, template: Template, kind: str, active: Bool[np.ndarray, "*cell"], periods: int
    ) -> None:
        self.kind, (package, column, self.array) = kind, PACKAGES[kind]
        self.column = active.ndim + column
        self.heads: dict[str, list[Block]] = {}  # of each file, the blocks before its periods
        self.listed: dict[str, list[Listed]] = {}
        for file in template.files(package):
            self.listed[file.name] = list(self._read(template, file, active, periods))
        entries: dict[tuple[int, int], int] = {}
        self.entries: dict[tuple[str, int], list[int]] = {}
        for period in range(periods):
            for index, (name, listed) in enumerate(self.listed.items()):
                seen: Counter = Counter()
                places = self.entries[name, period] = []
                for cell in listed[period].cells.tolist():
                    seen[cell] += 1
                    key = cell, index + len(self.listed) * seen[cell]
                    places.append(entries.setdefault(key, len(entries)))
        self.cells = np.array([cell for cell, _ in entries], int)

    def files(self, factors: Float[np.ndarray, "period entry"]) -> dict[str, str]:
        """Return the text of each package, with a block for every period."""
        files = {}
        for name, listed in self.listed.items():
            written = list(self.heads[name])
            for period, (lines, is_list, _, values) in enumerate(listed):
                scaled = values * factors[period, self.entries[name, period]]
                if is_list:
                    lines = list(map(str.format, lines, scaled.tolist()))
                else:
                    lines = blocks.with_array(lines, self.array, scaled)
                written.append(Block(["period", str(period + 1)], lines))
            files[name] = blocks.as_text(written)
        return files

    def _read(
        self, template: Template, file: Path, active: np.ndarray, periods: int
    ) -> Iterator[Listed]:
        """Yield a package's data for each period, which last until a later block replaces them."""
        whole = blocks.read(file)
        self.heads[file.name] = [block for block in whole if block.heading[0] != "period"]
        given = {int(x.heading[1]) - 1: x.lines for x in whole if x.heading[0] == "period"}
        options = {row[0].lower() for row in blocks.rows(whole, "options")}
        for option in options & {"readarraygrid", "tas6"}:
            raise self._refusal(file, f"the option {option.upper()}")
        if "readasarrays" not in options:
            listed = self._list(file, [], active.shape)
            for period in range(periods):
                if period in given:
                    listed = self._list(file, given[period], active.shape)
                yield listed
            return
        plane = active[0].size
        cells, values = active.argmax(0).ravel() * plane + np.arange(plane), np.zeros(plane)
        with template.loaded(PACKAGES[self.kind][0]) as model:
            (package,) = (x for x in model.packagelist if x.filename == file.name)
            arrays = [getattr(package, self.array).get_data(x, True) for x in range(periods)]
        for period, array in enumerate(arrays):
            values = values if array is None else np.ravel(array)
            yield Listed(given.get(period, []), False, cells, values)

    def _list(self, file: Path, lines: list[str], shape: tuple[int, ...]) -> Listed:
        """Parse a list, and leave in each line a place for its scaled value."""
        rows = [words_of(x.replace("{", "{{").replace("}", "}}")) for x in lines]
        for row in rows:
            if len(row) <= self.column or not all(map(text.is_number, row[: len(shape)])):
                raise self._refusal(file, f"the row {' '.join(row)!r}")
            if not text.is_number(row[self.column]):
                raise self._refusal(file, f"the time series {row[self.column]}")
        places = np.array([row[: len(shape)] for row in rows], float).astype(int) - 1
        cells = np.ravel_multi_index(tuple(places.reshape(-1, len(shape)).T), shape, "clip")
        values = text.to_numbers([row[self.column] for row in rows], lambda _: file.name)
        lines = [" ".join([*row[: self.column], "{}", *row[self.column + 1 :]]) for row in rows]
        return Listed(lines, True, cells, values)

    def _refusal(self, file: Path, what: str) -> PcdlError:
        return PcdlError(f"the simulator cannot vary {self.kind}, since {file.name} has {what}")
