"""Infer cell sizes and centring from coordinates, and an array's axes from its dimensions."""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlWarning
from pcdl.grid.georeference import Georeference
from pcdl.io.formats import names
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored
from pcdl.io.record import Facts, plane_of

Line = Float[np.ndarray, " point"]
Centring = Literal["node", "cell"] | None

ROUNDING = 0.02  # of the spacing: coordinates are written with few digits
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "ft": 0.3048}
SPELLINGS = {
    "met(er|re)s?": "m",
    "kilo": "k",
    "centi": "c",
    "milli": "m",
    "nano": "n",
    "microns?": "um",
    r"micro|μ|\\u00b5": "u",
    "f(ee|oo)t": "ft",
}
DIRECTION = dict(zip("xyzijk", "xyzxyz", strict=True))
SIZES = {"x": ("dx", "delr"), "y": ("dy", "delc"), "z": ("dz",)}
DEGREES = "its cell sizes, which are in degrees"


def unit_factors(units: Mapping[str, str], target: str = "m") -> dict[str, float]:
    """Return the factors that bring axes in differing units to the `target`, or warn."""
    short = {axis: unit.casefold().strip() for axis, unit in {**units, "": target}.items()}
    for spelling, symbol in SPELLINGS.items():
        short = {axis: re.sub(spelling, symbol, unit) for axis, unit in short.items()}
    found = {short[axis] for axis in units}
    if len(found) > 1 and set(short.values()) <= set(METRES):
        return {axis: METRES[short[axis]] / METRES[short[""]] for axis in units}
    if len(found) > 1 and found != {"", "m"} and not any("degree" in unit for unit in found):
        listed = ", ".join(f"{axis} in {unit or 'no unit'}" for axis, unit in sorted(units.items()))
        message = f"the axes have units that pcdl cannot convert ({listed}): give --size"
        warnings.warn(message, PcdlWarning, stacklevel=2)
    return dict.fromkeys(units, 1.0)


def place(points: Mapping[str, Line], on_nodes: bool) -> Georeference | None:
    """Return a plane's place on a map, unless its coordinates only count from its first corner."""
    if set(points) != {"x", "y"} or not all(map(is_even, points.values())):
        return None
    x, y = points["x"].astype(float), points["y"].astype(float)
    if all(is_from_origin(line) and line[0] < line[1] for line in (x, y)):
        return None
    dx, dy = ((line[-1] - line[0]) / (len(line) - 1) * (not on_nodes) for line in (x, y))
    span = x[-1] - x[0] + dx, y[0] - y[-1] - dy
    return Georeference.parse((x[0] - dx / 2, y[0] - dy / 2, None, 0, span))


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


def spacing(line: Line) -> tuple[Line, Centring, bool]:
    """Return the cell sizes and centring that coordinates imply, and whether they are exact."""
    rising = np.sort(line).astype(float)
    if is_even(line):
        step = float(f"{np.ptp(rising) / (len(line) - 1):.12g}")
        start = min(abs(rising[[0, -1]])) / step
        # About zero, nodes lie half a step off it just as centres do.
        is_centred = abs(start % 1 - 0.5) < ROUNDING and rising[0] * rising[-1] > 0
        centring: Centring = "cell" if is_centred else "node" if start < ROUNDING else None
        return np.full(len(line), step), centring, True
    signs = (-1.0) ** np.arange(len(line))  # centres give the faces in turn, if the first is at 0
    widths = np.diff(2 * signs * np.cumsum(signs * np.sort(abs(rising))), prepend=0)
    if widths.min() > 0 and rising[0] * rising[-1] > 0:
        return widths[:: 1 if abs(line[0]) < abs(line[-1]) else -1], "cell", True
    return abs(np.gradient(line.astype(float))), None, False


def measure(
    points: Mapping[str, Line], widths: Mapping[str, Line] = {}, in_degrees: bool = False
) -> Facts:
    """Infer cell sizes and centring from the cell `widths`, or else from the coordinates."""
    if in_degrees:
        located = place(points, False)
        return Facts(centring="cell", georeference=located, left_out=(DEGREES,))
    sizes, left_out = dict(widths), []
    votes: dict[str, Centring] = dict.fromkeys(widths, "cell")
    for axis, line in points.items():
        if axis not in sizes and is_monotonic(line):
            sizes[axis], votes[axis], is_exact = spacing(line)
            left_out += [f"the faces of its uneven cells in {axis} (halfway is used)"] * (
                not is_exact
            )
        elif axis not in sizes and len(line) > 1:
            left_out.append(f"its {axis} coordinates, which are out of order")
    cast = {vote for _, vote in sorted(votes.items())[:2]}
    is_uneven = any(np.ptp(size) > 0 for size in sizes.values())
    centring: Centring = "node" if cast == {"node"} and not is_uneven else None
    centring = "cell" if widths or cast - {None} == {"cell"} else centring
    located = None if "z" in sizes else place(points, centring == "node")
    return Facts(
        sizes=dict(sorted(sizes.items())),
        centring=centring,
        georeference=located,
        left_out=tuple(left_out),
    )


def with_named_axes(stored: Stored, directions: str) -> Stored:
    """Name an array's axes from `directions`, which has x, y, z or a dot for each axis."""
    counts = dict(zip(directions, stored.shape, strict=True))
    block = (counts.get("z", 1), counts.get("y", 1), counts.get("x", 1))
    letters = {"x": "w", "y": "h", "z": "d"}
    if "z" in counts and "." not in counts:  # read as a deck is: in layers, or as a section
        plane = plane_of(block) if len(counts) == 3 else "".join(sorted(counts))
        letters, stored = dict(zip(plane, "wh", strict=True)), replace(stored, block=block)
    elif "z" in counts and len(counts) == 3:
        letters = dict(zip(sorted(set(counts) - {"."}), "wh", strict=True))
        stored = replace(stored, block=block)
    spare = iter("nc")
    return replace(stored, axes="".join(letters.get(d) or next(spare) for d in directions))


def with_geometry(arrays: Mapping[str, Stored], options: ReadOptions) -> dict[str, Stored]:
    """Attach to each array the axes and geometry that its dimensions or coordinates imply."""
    is_small = {n: s.is_numeric and s.size * 256 <= options.max_bytes for n, s in arrays.items()}
    small = {name: stored for name, stored in arrays.items() if is_small[name]}
    lines = find_coordinates(small)
    attached = {
        word
        for stored in arrays.values()
        for key in ("bounds", "coordinates")
        for word in stored.text(key).split()
    }
    found = {}
    for name, stored in arrays.items():
        if name in lines or name.rpartition("/")[2] in attached:
            stored = replace(stored, is_auxiliary=True)
        elif stored.is_numeric and not stored.axes and sum(n > 1 for n in stored.shape) > 1:
            stored = attach_geometry(stored, small, lines, options)
        found[name] = stored
    return found


def find_coordinates(arrays: Mapping[str, Stored]) -> dict[str, Line]:
    """Return the 1D coordinates among the arrays, whether saved as vectors or as meshgrids."""
    lines = {}
    for name, stored in arrays.items():
        is_named = names.role(name) in SIZES and stored.size > 1 and len(stored.shape) <= 3
        if is_named and mesh_axis(stored) and is_monotonic(line := line_of(stored)):
            lines[name] = line
    return lines if len({names.role(name) for name in lines}) > 1 else {}


def attach_geometry(
    stored: Stored, arrays: Mapping[str, Stored], lines: Collection[str], options: ReadOptions
) -> Stored:
    found = [direction(title, arrays.get(scale)) for title, scale in stored.dimensions]
    is_named = len(set(found) - {"."}) > 1
    if not is_named and any(scale in arrays for _, scale in stored.dimensions[-2:]):
        found, is_named = [*"." * (len(found) - 2), *"yx"], set(found) == {"."}
    scales = {names.role(name): name for name in lines} | {
        d: scale
        for d, (title, scale) in zip(found, stored.dimensions, strict=True)
        if d != "." and scale in arrays and names.role(title) not in ("i", "j", "k")
    }
    if not is_named:
        found = by_length(stored, {d: arrays[name] for d, name in scales.items()}, options)
    in_degrees = any(names.is_degrees(title) for title, _ in stored.dimensions)
    directions = "".join(found)
    known = directions.replace(".", "")
    if len(set(known)) == len(known) > 1 and len(found) - len(known) <= 2:
        # The usual order says nothing of the other axes, which may be layers or channels.
        if directions.lstrip(".") != "yx" or len(found) < 4:
            stored = with_named_axes(stored, directions)
        counts = {d: n for d, n in zip(directions, stored.shape, strict=True) if d != "."}
        return replace(stored, describe=partial(describe, arrays, scales, counts, in_degrees))
    counts = dict(zip("xy", stored.shape[::-1], strict=False))
    return replace(stored, describe=partial(describe, arrays, {}, counts))


def direction(dimension: str, scale: Stored | None) -> str:
    declared = scale.text("axis").lower() if scale else ""
    return DIRECTION.get(declared or names.role(dimension), ".")


def by_length(stored: Stored, scales: Mapping[str, Stored], options: ReadOptions) -> list[str]:
    """Assign directions to unnamed axes: the usual ones, unless only others fit the coordinates."""
    found, usual = ["."] * len(stored.shape), (options.axes or "dhw")[::-1]
    usual = usual if "d" in usual else usual.replace("n", "d")
    lengths = {d: len(line_of(scale)) for d, scale in scales.items()}
    # A meshgrid shows its own axis, which the lengths of a square cannot.
    meshes = {mesh_axis(x) or 0: d for d, x in scales.items() if 1 < len(x.shape) <= len(found)}
    is_shown = len(meshes) == len(scales) > 1 and not options.axes
    if is_shown and all(i and stored.shape[i] == lengths[d] for i, d in meshes.items()):
        return [meshes.get(i, ".") for i in range(-len(found), 0)]
    for extra in (0, 1):  # the points themselves, or the faces between them
        for d, letter in zip("xyz", "whd", strict=True):
            fits = [i for i, n in enumerate(stored.shape) if n + extra == lengths.get(d)]
            fits = [i for i in fits if found[i] == "." and d not in found]
            expected = len(found) - 1 - usual.find(letter)
            if expected in fits or (len(fits) == 1 and not options.axes):
                found[expected if expected in fits else fits[0]] = d
        if len(set(found) - {"."}) == len(lengths):
            break
        found = found if extra else ["."] * len(found)
    return found


def describe(
    arrays: Mapping[str, Stored],
    scales: Mapping[str, str],
    counts: Mapping[str, int],
    in_degrees: bool = False,
) -> Facts:
    scales = {d: name for d, name in scales.items() if d in counts}
    units = {d: arrays[name].text("units") for d, name in scales.items()}
    factors, points, widths = unit_factors(units), {}, {}
    for d, name in scales.items():
        factor = factors[d]
        line = line_of(arrays[name]) * factor
        bounds = arrays.get(name[: name.rfind("/") + 1] + arrays[name].text("bounds"))
        if bounds and bounds.shape == (counts[d], 2):
            widths[d] = np.ptp(bounds.whole(), axis=1).astype(float) * factor
            points[d] = line
        elif len(line) == counts[d] + 1:
            widths[d] = abs(np.diff(line.astype(float)))
        elif len(line) == counts[d]:
            points[d] = line
    steps = {d: arrays[n] for d in counts for n in arrays if n.casefold() in SIZES[d]}
    steps = {d: s for d, s in steps.items() if s.size in (1, counts[d])}
    if not scales and len(steps) > 1:
        widths = {d: np.resize(s.whole().astype(float), counts[d]) for d, s in steps.items()}
    widths = {d: size for d, size in widths.items() if np.all((size > 0) & (size < np.inf))}
    facts = measure(
        points, widths, in_degrees or any(names.is_degrees(scales[d], units[d]) for d in scales)
    )
    if facts.georeference:  # CF keeps the coordinate system in a variable of its own
        texts = (x.text(key) for x in arrays.values() for key in ("crs_wkt", "spatial_ref"))
        crs = named_crs(next(filter(None, texts), ""))
        facts = replace(facts, georeference=facts.georeference._replace(crs=crs))
    is_step = not scales and all(step.size == 1 for step in steps.values())  # as nodes have, too
    return replace(facts, centring=None) if is_step else facts


def named_crs(wkt: str) -> str | None:
    """Return the EPSG code of a system in well-known text, or else the text."""
    code = re.search(r'"EPSG",\s*"?(\d+)"?\]\]$', wkt)
    return f"EPSG:{code[1]}" if code else wkt if "[" in wkt else None


def mesh_axis(stored: Stored) -> int | None:
    """Return the only axis along which a coordinate changes, counted from the end."""
    mesh = stored.whole()
    changing = [a for a in range(-mesh.ndim, 0) if np.any(mesh != mesh.take([0], a))]
    return changing[0] if len(changing) == 1 else None


def line_of(stored: Stored) -> Line:
    """Return a coordinate's 1D values, whether it is saved as a vector or as a meshgrid."""
    mesh = np.atleast_1d(stored.whole())
    along = np.moveaxis(mesh, mesh_axis(stored) or 0, 0)
    return along.reshape(len(along), -1)[:, 0]
