"""Attach to each array the coordinates, cell sizes and masks that its file holds beside it."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcdl.io.formats import coordinates, names
from pcdl.io.formats.coordinates import Line
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size
from pcdl.io.record import Facts, plane_of

Arrays = Mapping[str, Stored]

ACTIVE_NAMES = ("active", "actnum")
MASK_NAMES = (*ACTIVE_NAMES, "mask")
SIZES = {"dx": "x", "dy": "y", "dz": "z", "delr": "x", "delc": "y"}


def attach(arrays: Arrays, options: ReadOptions) -> dict[str, Stored]:
    """Return the arrays, each with the axes, geometry and mask that the others give it."""
    small = {n: x for n, x in arrays.items() if x.is_numeric and 64 * x.size <= options.max_bytes}
    scales = {
        names.role(n): n for n in small if names.role(n) in tuple("xyz") and axis_of(small[n])
    }
    scales = scales if len(scales) > 1 else {}
    cited = [
        x.attributes.get(key, "") for x in arrays.values() for key in ("bounds", "coordinates")
    ]
    placing = {*scales.values(), *" ".join(cited).split()}
    masks = {n: x for n, x in arrays.items() if n.lower() in MASK_NAMES and x.is_numeric}
    found = {}
    for name, stored in arrays.items():
        if name not in placing and stored.is_grid:
            stored = with_geometry(name, stored, small, scales, options)
        for title, mask in masks.items():
            if title != name and mask.shape == stored.shape[-len(mask.shape) :]:
                stored = with_mask(stored, title, mask, options.max_bytes)
        found[name] = replace(stored, is_auxiliary=name in placing or name.lower() in ACTIVE_NAMES)
    return found


def with_mask(stored: Stored, name: str, mask: Stored, max_bytes: int) -> Stored:
    if name.lower() not in ACTIVE_NAMES:  # True may mean either active or inactive
        return replace(stored, unapplied=(f"its array {name!r}",))
    check_size(mask.shape, name, max_bytes)

    def load(index: Any) -> np.ndarray:
        holes = np.broadcast_to(mask.load(...) == 0, stored.shape)
        return np.ma.array(stored.load(index), mask=holes[index])

    return replace(stored.marked_by(f"its array {name!r}"), load=load)


def axis_of(scale: Stored) -> int | None:
    """Return the only axis along which a coordinate changes, counted from the end."""
    mesh = scale.read().data
    changing = [a for a in range(-mesh.ndim, 0) if np.any(np.diff(mesh, axis=a))]
    return changing[0] if len(changing) == 1 else None


def line_of(scale: Stored) -> Line:
    """Return a coordinate's values, whether it is saved as a vector or as a meshgrid."""
    along = np.moveaxis(np.atleast_1d(scale.read().data), axis_of(scale) or 0, 0)
    line = along.reshape(len(along), -1)[:, 0]
    return line.astype("f4") if scale.dtype.str[1:] == "f4" else line  # which shows its rounding


def with_geometry(
    name: str, stored: Stored, arrays: Arrays, scales: Mapping[str, str], options: ReadOptions
) -> Stored:
    """Name an array's axes by its dimensions, or else by the coordinates `scales` beside it."""
    directions, scales = "", dict(scales)
    for title, scale in stored.dimensions:
        declared = arrays[scale].attributes.get("axis", "").lower() if scale in arrays else ""
        directions += names.DIRECTION.get(declared or names.role(title), ".")
    if not directions.strip(".") and any(scale in arrays for _, scale in stored.dimensions[-2:]):
        directions = directions[:-2] + "yx"
    for direction, (title, scale) in zip(directions, stored.dimensions, strict=True):
        if direction != "." and scale in arrays and names.role(title) not in tuple("ijk"):
            scales[direction] = scale
    if len(directions.replace(".", "")) < 2:
        directions = fitting_order(stored.shape, {d: arrays[n] for d, n in scales.items()}, options)
    counts = {d: n for d, n in zip(directions, stored.shape, strict=True) if d != "."}
    if len(counts) < 2 or len(counts) + min(directions.count("."), 2) < len(directions):
        counts, scales = dict(zip("xy", stored.shape[::-1], strict=False)), {}
    elif directions != "..yx":  # which leaves open whether there are layers or channels
        stored = with_directions(stored, directions)
    in_degrees = any(names.is_degrees(title) for title, _ in stored.dimensions)
    return replace(stored, describe=partial(describe, name, arrays, scales, counts, in_degrees))


def fitting_order(shape: tuple[int, ...], scales: Arrays, options: ReadOptions) -> str:
    """Return x, y, z or a dot for each axis: the usual order, or the only one that fits."""
    directions = sorted(scales)[: len(shape)]
    lengths = [len(line_of(scales[d])) for d in directions]
    axes = range(-len(shape), 0)
    orders = [
        order
        for order in itertools.permutations(axes, len(directions))
        # The coordinates are those of the points, or of the faces between them.
        if all(n - shape[axis] in (0, 1) for n, axis in zip(lengths, order, strict=True))
    ]
    meshed = tuple(axis_of(scales[d]) for d in directions if len(scales[d].shape) > 1)
    if meshed in orders:  # meshgrids show their own axes, which the lengths of a square cannot
        orders = [order for order in orders if order == meshed or options.axes]
    letters = options.axes or "dhw"
    letters = letters if "d" in letters else letters.replace("n", "d")
    usual = tuple(letters.find("whd"["xyz".index(d)]) - len(letters) for d in directions)
    if usual not in orders and (len(orders) != 1 or options.axes):
        return "." * len(shape)
    by_axis = dict(zip(usual if usual in orders else orders[0], directions, strict=True))
    return "".join(by_axis.get(axis, ".") for axis in axes)


def with_directions(stored: Stored, directions: str) -> Stored:
    """Name an array's axes from `directions`, which has x, y, z or a dot for each axis."""
    counts = dict(zip(directions, stored.shape, strict=True))
    letters = {"x": "w", "y": "h", "z": "d"}
    if "z" in counts and len(counts) < 4:  # it is read as a deck is: in layers, or as a section
        block = (counts["z"], counts.get("y", 1), counts.get("x", 1))
        plane = sorted(set(counts) - {"."})
        letters = dict(zip(plane_of(block) if len(plane) == 3 else plane, "wh", strict=True))
        stored = replace(stored, block=block)
    spare = iter("nc")
    return replace(stored, axes="".join(letters.get(d) or next(spare) for d in directions))


def describe(
    origin: str,
    arrays: Arrays,
    scales: Mapping[str, str],
    counts: Mapping[str, int],
    in_degrees: bool,
) -> Facts:
    """Return the geometry of an array that has `counts` of cells along x, y and z."""
    scales = {d: name for d, name in scales.items() if d in counts}
    if not scales:
        return given_sizes(arrays, counts)
    units = {d: arrays[name].attributes.get("units", "") for d, name in scales.items()}
    points, widths = {}, {}
    for d, factor in coordinates.unit_factors(units, f"the array {origin}").items():
        scale = arrays[scales[d]]
        line = line_of(scale) * factor
        bounds = arrays.get(scale.attributes.get("bounds", ""))
        in_degrees |= names.is_degrees(scales[d]) or "degree" in units[d]
        if len(line) == counts[d]:
            points[d] = line
        elif len(line) == counts[d] + 1:
            widths[d] = abs(np.diff(line.astype(float)))
        if bounds and bounds.shape == (counts[d], 2):
            widths[d] = np.ptp(bounds.read().data, axis=1) * factor
    facts = coordinates.measure(points, widths, in_degrees)
    for stored in arrays.values():  # CF keeps the coordinate system in a variable of its own
        wkt = stored.attributes.get("crs_wkt") or stored.attributes.get("spatial_ref")
        if wkt and facts.georeference:
            place = facts.georeference._replace(crs=coordinates.named_crs(wkt))
            return replace(facts, georeference=place)
    return facts


def given_sizes(arrays: Arrays, counts: Mapping[str, int]) -> Facts:
    """Return the cell sizes in arrays such as dx and dy. One step may also be between nodes."""
    given = {SIZES[n.lower()]: arrays[n].read().data for n in arrays if n.lower() in SIZES}
    given = {
        d: x for d, x in given.items() if d in counts and x.size in (1, counts[d]) and x.min() > 0
    }
    sizes = {d: np.resize(given[d], counts[d]) for d in sorted(given)}
    if len(sizes) < 2:
        return Facts()
    return Facts(sizes=sizes, centring="cell" if any(x.size > 1 for x in given.values()) else None)
