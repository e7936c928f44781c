"""Find the cells, reaches and boundaries of an aquifer at which something was observed."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.gauges import NAMES_LISTED, Part
from pcdl.equations.aquifers.readings import Reading
from pcdl.errors import PcdlError
from pcdl.grid.boundary import X, Y
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation

Point = Float[np.ndarray, "2"]  # x and y, from the corner of the first row and column
Cells = Int[np.ndarray, " cell"]
Levels = Mapping[str, float]  # any of layer, depth, elevation, screen_top and screen_bottom


@dataclass(frozen=True, eq=False)
class Sites:
    """Places observations on an aquifer's own geometry. Layers and reaches count from 1."""

    aquifer: Aquifer

    def from_map(self, points: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "point 2"]:
        """Return the grid's x and y of eastings and northings."""
        west, south, degrees = self.aquifer.origin
        turned = (points - (west, south)) @ (1, 1j) * np.exp(-1j * np.deg2rad(degrees))
        return np.stack([turned.real, self.aquifer.grid.extent(Y) - turned.imag], 1).round(6)

    def column(self, point: Point) -> Cells:
        """Return the cell of each layer that holds a point."""
        grid, shape = self.aquifer.grid, self.aquifer.active.shape
        column, row = (
            min(np.searchsorted(grid.lengths(axis).cumsum(), at, "right"), shape[axis] - 1)
            for axis, at in zip((X, Y), point, strict=True)
        )
        return np.ravel_multi_index((np.arange(shape[0]), row, column), shape)

    def screened(self, point: Point, levels: Levels) -> list[tuple[int, float, float]]:
        """Return each active cell that a well is open to, with the opening's top and bottom."""
        cells = self.column(point)
        tops, bottoms = self.aquifer.elevations.reshape(2, -1)[:, cells]
        active = self.aquifer.active.flat[cells]
        if not active.any():
            raise PcdlError("the point is among inactive cells")
        if not levels and len(cells) > 1:
            raise PcdlError(
                f"the model has {len(cells)} layers, so the row needs a layer, an elevation, a "
                "depth, or a screen_top and a screen_bottom"
            )
        high, low = _span(levels, tops[0])
        is_open = active & (low <= tops) & (high >= bottoms)
        if high > low:
            is_open &= (low < tops) & (high > bottoms)
        if not is_open.any():
            raise PcdlError(
                f"its {' and '.join(x for x in levels if x != 'layer')} put it at an elevation of "
                f"{high:g}, outside the active cells there, which run from {tops[active][0]:g} "
                f"down to {bottoms[active][-1]:g}"
            )
        layers = np.flatnonzero(is_open)
        if "layer" in levels:
            layer = _index("layer", levels["layer"], len(cells))
            if not is_open[layer]:
                fault = "is not at that elevation" if active[layer] else "is inactive there"
                raise PcdlError(f"layer {layer + 1} {fault}")
            layers = np.array([layer])
        elif high == low:  # on the face between two layers, take the upper
            layers = layers[:1]
        return [(cells[i], min(tops[i], high), max(bottoms[i], low)) for i in layers]

    def interpolated(self, output: str, point: Point, levels: Levels, sign: int) -> list[Part]:
        """Read a field between the centres of the active cells, in each layer of a screen."""
        parts, size = [], self._planes[0].x.size
        for cell, top, bottom in self.screened(point, levels):
            _, indices, weights = Interpolation.of(self._planes[cell // size], [point])
            reading = Reading(output, cell // size * size + indices[:, 0], sign * weights[:, 0])
            parts.append(Part(reading, cell, top, bottom))
        if len(parts) > 1 and output != "head":
            raise PcdlError(f"its screen crosses layers, so an observation of {output} needs one")
        return parts

    def entries(self, kind: str, name: str, cells: Cells | None) -> Cells:
        """Return a kind's entries in these cells; or those of a boundary or package; or all."""
        table = self.aquifer.tables[kind]
        if cells is not None:
            found = np.flatnonzero(np.isin(table.cells, cells))
            if not len(found):
                raise PcdlError(f"the model has no {kind} in the cell at that point")
            return found
        if not name:
            return np.arange(len(table.cells))
        for field in ("name", "package"):
            names = [getattr(label, field).lower() for label in table.labels]
            if name.lower() in names:
                return np.flatnonzero(np.array(names) == name.lower())
        known = [x for x in dict.fromkeys(x for label in table.labels for x in label) if x]
        raise PcdlError(
            f"no observation, and no boundary or package of {kind}, is named {name!r}. Leave the "
            f"name empty for all the {kind}, or give a point"
            + (f", or one of {', '.join(known[:NAMES_LISTED])}" if known else "")
        )

    def total(self, kind: str, entries: Cells) -> Reading:
        """Read the net flow from these entries into the aquifer."""
        if kind == "fixed_heads":
            cells = np.unique(self.aquifer.tables[kind].cells[entries])
            return Reading("fixed_heads_inflow", cells, np.ones(len(cells)))
        return Reading(f"{kind}_rates", entries, np.ones(len(entries)))

    def reach(self, number: float | None, name: str, cells: Cells | None) -> Cells:
        """Return the one reach that has this number, lies in these cells or has this name."""
        if number is not None:
            return np.array([_index("reach", number, len(self.aquifer.downstream))])
        found = self.entries("streams", name, cells)
        if len(found) > 1:
            raise PcdlError(
                f"{len(found)} reaches fit the row: give one's number in a column reach"
            )
        return found

    def centre(self, reading: Reading) -> Point:
        """Return the centre of the one cell that a reading is of, or NaN if it has several."""
        grid, cells = self.aquifer.grid, reading.indices
        if reading.output.startswith("stream_"):
            cells = self.aquifer.tables["streams"].cells[cells]
        elif reading.output.endswith("_rates"):
            cells = self.aquifer.tables[reading.output.removesuffix("_rates")].cells[cells]
        if len(np.unique(cells)) != 1:
            return np.full(2, np.nan)
        return np.array([grid.x.flat[cells[0]], grid.y.flat[cells[0]]])

    @functools.cached_property
    def _planes(self) -> list[Grid]:
        return [self.aquifer.plane(active=x if x.any() else None) for x in self.aquifer.active]


def _span(levels: Levels, surface: float) -> tuple[float, float]:
    """Return the highest and the lowest elevation of an opening."""
    given = set(levels) - {"layer"}
    if given == {"screen_top", "screen_bottom"}:
        if levels["screen_top"] < levels["screen_bottom"]:
            raise PcdlError("screen_top is below screen_bottom: they are elevations, not depths")
        return levels["screen_top"], levels["screen_bottom"]
    if given == {"elevation"}:
        return levels["elevation"], levels["elevation"]
    if given == {"depth"}:
        return surface - levels["depth"], surface - levels["depth"]
    if given:
        raise PcdlError(
            "give an elevation, a depth, or both screen_top and screen_bottom; not "
            + " with ".join(sorted(given))
        )
    return np.inf, -np.inf


def _index(name: str, number: float, count: int) -> int:
    if number % 1 or not 1 <= number <= count:
        raise PcdlError(f"the {name} must be from 1 to {count}, as MODFLOW counts; not {number:g}")
    return int(number) - 1
