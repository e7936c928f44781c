"""Derive cell sizes, centring and a place on the map from the coordinates of a grid's lines."""

import re
from collections.abc import Mapping
from typing import Literal

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.io.record import DEGREES, Facts

Line = Float[np.ndarray, " point"]
Centring = Literal["node", "cell"] | None

ROUNDING = 0.02  # of the spacing: coordinates are written with few digits
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "ft": 0.3048}
SPELLINGS = {
    "met(er|re)s?|^$": "m",
    "kilo": "k",
    "centi": "c",
    "milli": "m",
    "nano": "n",
    "microns?": "um",
    r"micro|μ|\\u00b5": "u",
    "f(ee|oo)t": "ft",
}


def symbol(unit: str) -> str:
    """Return the symbol of a unit of length. No unit stands for metres."""
    unit = unit.casefold().strip()
    for spelling, short in SPELLINGS.items():
        unit = re.sub(spelling, short, unit)
    return unit


def unit_factors(units: Mapping[str, str], origin: object, target: str = "m") -> dict[str, float]:
    """Return the factors that bring axes to the unit `target`, if their units differ."""
    found = set(map(symbol, units.values()))
    if len(found) < 2 or any("deg" in unit for unit in found):
        return dict.fromkeys(units, 1.0)
    if not found <= set(METRES) or not all(units.values()):
        listed = ", ".join(f"{axis} in {unit or 'no unit'}" for axis, unit in sorted(units.items()))
        raise PcdlError(f"{origin} has {listed}, which pcdl cannot convert: save them in one unit")
    return {axis: METRES[symbol(unit)] / METRES[symbol(target)] for axis, unit in units.items()}


def named_crs(wkt: str) -> str | None:
    """Return the EPSG code of a system in well-known text, or else the text."""
    code = re.search(r'"EPSG",\s*"?(\d+)"?\]\]$', wkt)
    if code:
        return f"EPSG:{code[1]}"
    return wkt if "[" in wkt and not wkt.startswith('LOCAL_CS["unnamed"') else None


def is_monotonic(line: Line) -> bool:
    return len(line) > 1 and bool(np.all(np.diff(line) > 0) or np.all(np.diff(line) < 0))


def is_even(line: Line) -> bool:
    if not is_monotonic(line):
        return False
    even, step = np.linspace(float(line[0]), float(line[-1]), len(line), retstep=True)
    return bool(np.all(abs(line - even) <= ROUNDING * abs(step) + np.spacing(abs(line).max())))


def is_from_origin(line: Line) -> bool:
    """Return whether coordinates are evenly spaced and start at 0, half a step or one step."""
    return is_even(line) and any(np.isclose(line.min() / abs(line[1] - line[0]), [0, 0.5, 1]))


def place(points: Mapping[str, Line], on_nodes: bool) -> Georeference | None:
    """Return a plane's place on a map, unless its coordinates only count from its first corner."""
    if set(points) != {"x", "y"} or not all(map(is_even, points.values())):
        return None
    x, y = points["x"].astype(float), points["y"].astype(float)
    if all(is_from_origin(line) and line[0] < line[1] for line in (x, y)):
        return None
    dx, dy = (0 if on_nodes else np.diff(line).mean() for line in (x, y))
    span = x[-1] - x[0] + dx, y[0] - y[-1] - dy
    return Georeference.parse((x[0] - dx / 2, y[0] - dy / 2, None, 0, span))


def spacing(line: Line) -> tuple[Line, Centring, bool]:
    """Return the cell sizes and centring that coordinates imply, and whether they are exact."""
    rising = np.sort(line).astype(float)
    is_one_sided = rising[0] * rising[-1] > 0  # about zero, nodes and centres look alike
    if is_even(line):
        step = float(f"{np.ptp(rising) / (len(line) - 1):.12g}")
        start = min(abs(rising[[0, -1]])) / step
        centring: Centring = "node" if start < ROUNDING else None
        if abs(start % 1 - 0.5) < ROUNDING and is_one_sided:
            centring = "cell"
        return np.full(len(line), step), centring, True
    signs = (-1.0) ** np.arange(len(line))  # centres give the faces in turn, if the first is at 0
    widths = np.diff(2 * signs * np.cumsum(signs * np.sort(abs(rising))), prepend=0)
    if widths.min() > 0 and is_one_sided:
        return widths if abs(line[0]) < abs(line[-1]) else widths[::-1], "cell", True
    return abs(np.gradient(line.astype(float))), None, False


def measure(
    points: Mapping[str, Line], widths: Mapping[str, Line] = {}, in_degrees: bool = False
) -> Facts:
    """Return the cell sizes and centring, from the cell `widths` or else from the coordinates."""
    if in_degrees:
        return Facts(centring="cell", georeference=place(points, False), left_out=(DEGREES,))
    sizes, left_out, votes = dict(widths), [], []
    for axis, line in sorted(points.items()):
        if axis not in sizes and is_monotonic(line):
            sizes[axis], vote, is_exact = spacing(line)
            votes.append(vote)
            if not is_exact:
                left_out.append(f"the faces of its uneven cells in {axis} (halfway is used)")
        elif axis not in sizes and len(line) > 1:
            left_out.append(f"its {axis} coordinates, which are out of order")
    centring: Centring = None
    if widths or set(votes[:2]) - {None} == {"cell"}:
        centring = "cell"
    elif set(votes[:2]) == {"node"} and not any(map(np.ptp, sizes.values())):
        centring = "node"
    return Facts(
        sizes=dict(sorted(sizes.items())),
        centring=centring,
        georeference=None if "z" in sizes else place(points, centring == "node"),
        left_out=tuple(left_out),
    )
