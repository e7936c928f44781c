"""Where a grid lies on a map, and which way its directed quantities point there."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pcdl.errors import PcdlError

# A vector's component, or a statistic of one that has its sign. A spread has none.
COMPONENT = re.compile(
    r"(?P<vector>(solver_)?(flux|flow|velocity|displacement)_(?P<axis>[xyz]))"
    r"(_(?P<statistic>mean|median|samples?|draws|at_points|lower|upper|min|max|p?\d[\d.]*))?"
    r"(?P<end>_*)"
)
OPPOSITES = {"lower": "upper", "upper": "lower", "min": "max", "max": "min"}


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

    @property
    def signs(self) -> tuple[int, int, int]:
        """Whether the grid's x, y and z run east, north and up (1), or the other way (-1)."""
        east, south = self.span or (1, 1)
        return int(np.sign(east)), -int(np.sign(south)), -1

    def place(self, axis: int, distances: Any, extent: float) -> Any:
        """Return the map coordinates of `distances` along x, y or z, which are -1, -2 and -3."""
        reach = (*(self.span or (extent, extent)), extent)[-1 - axis]
        start, sign = ((self.west, 1), (self.north, -1), (self.top, -1))[-1 - axis]
        return start + sign * reach / extent * np.asarray(distances)


def sign_on_map(name: str, place: Georeference | None) -> int:
    """Return -1 if the array of this name is a component that points against the map's axis."""
    component = COMPONENT.fullmatch(name)
    return place.signs["xyz".index(component["axis"])] if place and component else 1


def following_map(arrays: Mapping[str, Any], place: Georeference | None) -> dict[str, Any]:
    """Make components positive to the east, north and up. Their low and high ends then swap."""
    turned = {}
    for name, values in arrays.items():
        if sign_on_map(name, place) < 0:
            turned[_other_end(name)] = -1.0 * np.asarray(values)
        else:
            turned[name] = values
    return {name: turned[name] for name in arrays if name in turned} | turned


def _other_end(name: str) -> str:
    """Return the name that a component's statistic has once the component is negated."""
    component: Any = COMPONENT.fullmatch(name)
    statistic = component["statistic"] or ""
    if re.fullmatch(r"p\d\d?(\.\d+)?|p100", statistic):
        opposite = f"p{100 - float(statistic[1:]):g}"
    elif statistic in OPPOSITES:
        opposite = OPPOSITES[statistic]
    else:
        return name
    return f"{component['vector']}_{opposite}{component['end']}"
