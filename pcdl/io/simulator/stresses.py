"""Scale the rates or the conductances in a model's packages of one kind."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcdl.equations.aquifers.tables import numbered
from pcdl.errors import PcdlError
from pcdl.io.formats import text
from pcdl.io.modflow import blocks
from pcdl.io.modflow.blocks import Blocks
from pcdl.io.simulator.template import Template

# Each kind's package, the scaled value's place after a row's cell, and its name as an array.
SCALED = {
    "wells": ("wel", 0, ""),
    "recharge": ("rch", 0, "recharge"),
    "rivers": ("riv", 1, ""),
    "drains": ("drn", 1, ""),
    "general_heads": ("ghb", 1, ""),
    "evapotranspiration": ("evt", 1, "rate"),
}


class PeriodBlock(NamedTuple):
    """What one package has in one period, with the cell and the value of each row or point."""

    lines: list[Any]  # of its arrays, or the text before and after each value of a list
    cells: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    is_list: bool = True


class ScaledPackages:
    """The packages of one kind. An entry is a row that any period has, in order of first use.

    Attributes:
        cells: The flat index of each entry's cell.
    """

    def __init__(
        self, template: Template, kind: str, active: Bool[np.ndarray, "*cell"], periods: int
    ) -> None:
        self._kind, (package, column, self._array) = kind, SCALED[kind]
        self._column = active.ndim + column
        self._settings: dict[str, Blocks] = {}  # of each file, all but its periods
        files = {
            x.name: list(self._read(template, x, active, periods)) for x in template.of(package)
        }
        self._blocks = [(name, i, x[i]) for i in range(periods) for name, x in files.items()]
        keys, self._entries = numbered(
            [(name, cell) for cell in block.cells.tolist()] for name, _, block in self._blocks
        )
        self.cells = np.array([cell for _, cell in keys], int)

    def files(self, factors: Float[np.ndarray, "period entry"]) -> dict[str, Blocks]:
        """Return each package, with a block for every period."""
        files = {name: dict(settings) for name, settings in self._settings.items()}
        for (name, period, block), entries in zip(self._blocks, self._entries, strict=True):
            scaled = block.values * factors[period, entries]
            if block.is_list:
                rows = zip(block.lines, scaled.tolist(), strict=True)
                lines = [f"{before} {value} {after}" for (before, after), value in rows]
            else:
                lines = blocks.with_arrays(block.lines, {self._array: scaled})
            files[name][f"period {period + 1}"] = lines
        return files

    def _read(
        self, template: Template, file: Path, active: np.ndarray, periods: int
    ) -> Iterator[PeriodBlock]:
        """Yield a package's data for each period, which last until a later block replaces them."""
        whole = blocks.read(file)
        self._settings[file.name] = {k: x for k, x in whole.items() if not k.startswith("period")}
        given = blocks.by_period(whole)
        options = set(map(blocks.keyword, blocks.lines_of(whole, "options")))
        for option in options & {"readarraygrid", "tas6"}:
            raise self._refusal(file, f"the option {option.upper()}")
        if "readasarrays" not in options:
            block = self._list(file, [], active.shape)
            for period in range(periods):
                if period in given:
                    block = self._list(file, given[period], active.shape)
                yield block
            return
        plane = active[0].size
        cells, values = active.argmax(0).ravel() * plane + np.arange(plane), np.zeros(plane)
        with template.loaded(SCALED[self._kind][0]) as model:
            (package,) = (x for x in model.packagelist if x.filename == file.name)
            arrays = [getattr(package, self._array).get_data(x, True) for x in range(periods)]
        for period, array in enumerate(arrays):
            values = values if array is None else np.ravel(array)
            yield PeriodBlock(given.get(period, []), cells, values, is_list=False)

    def _list(self, file: Path, lines: list[str], shape: tuple[int, ...]) -> PeriodBlock:
        rows, column = list(map(blocks.words_of, lines)), self._column
        for row in rows:
            if len(row) <= column or not all(map(text.is_number, row[: len(shape)])):
                raise self._refusal(file, f"the row {' '.join(row)!r}")
            if not text.is_number(row[column]):
                raise self._refusal(file, f"the time series {row[column]}")
        places = np.array([row[: len(shape)] for row in rows], float).astype(int) - 1
        cells = np.ravel_multi_index(tuple(places.reshape(-1, len(shape)).T), shape, "clip")
        values = text.to_numbers([row[column] for row in rows], lambda _: file.name)
        around = [(" ".join(row[:column]), " ".join(row[column + 1 :])) for row in rows]
        return PeriodBlock(around, cells, values)

    def _refusal(self, file: Path, what: str) -> PcdlError:
        return PcdlError(f"the simulator cannot vary {self._kind}, since {file.name} has {what}")
