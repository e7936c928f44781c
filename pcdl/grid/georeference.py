"""Where a grid lies on a map. It labels results, and changes no numerics."""

from typing import Any, NamedTuple

import numpy as np

from pcdl.errors import PcdlError


class Georeference(NamedTuple):
    """The map coordinates of the corner at a grid's first row, first column and first layer.

    Columns run east, rows south and layers down.

    Attributes:
        west: The corner's easting.
        north: Its northing.
        crs: The coordinate reference system, as "EPSG:32632" or as well-known text.
        top: Its elevation.
        span: How far the grid reaches east and south on the map, if that is not its width and
            height. The second is negative if the rows run north.
    """

    west: float
    north: float
    crs: str | None = None
    top: float = 0.0
    span: tuple[float, float] | None = None

    @classmethod
    def parse(cls, given: Any) -> "Georeference":
        try:
            west, north, crs, top, span = cls(*given)
            east, south = (1.0, 1.0) if span is None else span
            is_finite = np.isfinite([west, north, top, east, south]).all()
            if is_finite and east and south and isinstance(crs, str | None):
                reach = None if span is None else (float(east), float(south))
                return cls(float(west), float(north), crs, float(top), reach)
        except (TypeError, ValueError):
            pass
        raise PcdlError(
            "a grid's georeference must be (west, north, crs, top), such as "
            f'(500000, 5700300, "EPSG:32632", 0), not {given!r}'
        )

    def place(self, axis: int, distances: Any, extent: float) -> Any:
        """Return the map coordinates of `distances` along x, y or z, which are -1, -2 and -3."""
        reach = (*(self.span or (extent, extent)), extent)[-1 - axis]
        start, sign = ((self.west, 1), (self.north, -1), (self.top, -1))[-1 - axis]
        return start + sign * reach / extent * np.asarray(distances)
