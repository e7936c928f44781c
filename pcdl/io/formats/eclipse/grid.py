"""Compute the sizes of a deck's cells and the factors on their faces, along each axis."""

from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Bool, Float

from pcdl.errors import PcdlError
from pcdl.io.formats.coordinates import METRES
from pcdl.io.formats.eclipse.deck import FROM_ABOVE, LISTS, UNDEFINED, Deck

KEYWORDS = (*FROM_ABOVE, *LISTS)
GRID_UNITS = {"ME": "m", "FE": "ft", "CM": "cm"}
ROUNDING = 1e-3  # of a cell's size: coordinates are written with few decimals

Cells = Float[np.ndarray, "layer row column"]


def measure(
    deck: Deck, active: Bool[np.ndarray, "layer row column"], length: str
) -> tuple[dict[str, Float[np.ndarray, " cell"]], list[str]]:
    """Return the known cell sizes in the unit `length`, and what a rectilinear grid loses."""
    spans, is_box = corner_points(deck, active)
    left_out = [] if is_box else ["the dip, faults or skew of the cells (COORD, ZCORN)"]
    sizes = {}
    for index, axis in zip((2, 1, 0), "xyz", strict=True):
        name = f"D{axis.upper()}"
        cells, listed = spans.get(axis, deck.known(name)), deck.known(f"{name}V")
        if listed is not None and listed.size == active.shape[index] and not spans:
            cells = np.expand_dims(listed, tuple({0, 1, 2} - {index}))
        if cells is None:
            continue
        slabs, used = (
            np.moveaxis(np.broadcast_to(x, active.shape), index, 0).reshape(active.shape[index], -1)
            for x in (cells, active)
        )
        used = used | ~used.any(1, keepdims=True)
        means = np.mean(slabs, 1, where=used)
        if not (np.all(np.isfinite(means) & (means >= 0)) and means.any()):
            continue
        if np.any(used & (abs(slabs - means[:, None]) > ROUNDING * means[:, None])):
            slab = ("layer", "row", "column")[index]
            left_out.append(f"the variation of {name} within a {slab} (its mean is used)")
        # A pinched-out layer keeps its place. Twelve digits hide the rounding of the mean.
        sizes[axis] = np.array([float(f"{size:.12g}") for size in means]).clip(1e-9 * means.max())
        if not means.all() and "PINCH" not in deck.seen:
            left_out.append(f"the barrier that its cells of no size ({name}) form")
    tops, depths = deck.known("TOPS"), deck.known("DEPTHZ")
    for name, top in (("TOPS", None if tops is None else tops[0][active[0]]), ("DEPTHZ", depths)):
        if top is not None and top.size and np.ptp(top) > ROUNDING * np.mean(sizes.get("z", 1)):
            left_out.append(f"the dip of the layers ({name})")
    scale = length_scale(deck, length)
    return {axis: scale * size for axis, size in sizes.items()}, left_out


def length_scale(deck: Deck, length: str) -> float:
    """Return the unit of the grid's own lengths, in the deck's unit `length`."""
    unit = deck.settings["GRIDUNIT"].word(0)
    if unit and unit[:2] not in GRID_UNITS:
        raise PcdlError(f"{deck.path}: GRIDUNIT must be METRES, FEET or CM, not {unit}")
    return METRES[GRID_UNITS.get(unit[:2], length)] / METRES[length]


def depths(
    deck: Deck,
    active: Bool[np.ndarray, "*cell"],
    sizes: Mapping[str, np.ndarray],
    length: str,
    top: float,
) -> Cells:
    """Return the depth of each cell's centre in the unit `length`, or NaN where it is unknown.

    `top` is the depth of a grid that gives none.
    """
    (nz, ny, nx), scale = active.shape, length_scale(deck, length)
    zcorn, tops, corners = map(deck.known, ("ZCORN", "TOPS", "DEPTHZ"))
    if zcorn is not None and zcorn.size == 8 * active.size:
        return scale * zcorn.reshape(nz, 2, ny, 2, nx, 2).mean((1, 3, 5))
    if tops is None:
        tops = np.full(active.shape, top if corners is None else corners.mean())
    tops, dz = scale * tops, sizes.get("z", np.full(nz, np.nan))[:, None, None]
    stacked = tops[0] + np.cumsum(dz, 0) - dz
    # A layer that gives no top repeats the one above. Simulators differ on gaps between layers.
    is_given = np.diff(tops, axis=0, prepend=tops[:1]) != 0
    has_gap = is_given & (abs(tops - stacked) > ROUNDING * dz.mean())
    return np.where(np.cumsum(has_gap, 0), np.nan, stacked + dz / 2)


def multipliers(deck: Deck, names: Collection[str]) -> dict[str, Float[np.ndarray, "*face"]]:
    """Return the product of these keywords' factors on the faces across each axis."""
    found: dict[str, np.ndarray] = {}
    for name in names:
        cells, axis = np.nan_to_num(np.asarray(deck.known(name)), nan=1), "ZYX".index(name[4])
        if not np.all((cells >= 0) & (cells < UNDEFINED)):
            raise PcdlError(f"{deck.path}: {name} must be finite, and not negative")
        faces = np.pad(
            on_inner_faces(name, cells),
            [(int(a == axis),) * 2 for a in range(3)],
            constant_values=1,
        )
        found[name[4].lower()] = faces * found.get(name[4].lower(), 1)
    return found


def on_inner_faces(name: str, cells: np.ndarray) -> np.ndarray:
    """Drop the cells whose face of a keyword such as MULTX or MULTX- is on the boundary."""
    return np.delete(cells, 0 if name.endswith("-") else -1, "ZYX".index(name[4]))


def corner_points(
    deck: Deck, active: Bool[np.ndarray, "layer row column"]
) -> tuple[dict[str, Cells], bool]:
    """Return the cell sizes from COORD and ZCORN, and whether the grid is rectilinear."""
    (nz, ny, nx), coord, zcorn = active.shape, deck.known("COORD"), deck.known("ZCORN")
    if coord is None or zcorn is None:
        return {}, True
    if coord.size != 6 * (ny + 1) * (nx + 1) or zcorn.size != 8 * active.size:
        return {}, False
    pillars = coord.reshape(ny + 1, nx + 1, 2, 3)[..., :2]  # x and y of each end
    along_x = np.diff(pillars[:-1, :, 0] + pillars[1:, :, 0], axis=1) / 2
    along_y = np.diff(pillars[:, :-1, 0] + pillars[:, 1:, 0], axis=0) / 2
    dx, dy = np.linalg.norm(along_x, axis=-1), np.linalg.norm(along_y, axis=-1)
    depths = zcorn.reshape(nz, 2, ny, 2, nx, 2)
    dz = abs(np.mean(depths[:, 1] - depths[:, 0], axis=(2, 4)))
    faces = (depths[k].transpose(1, 3, 0, 2, 4)[active[k]] for k in range(nz) if active[k].any())
    is_box = (
        np.all(abs(pillars[:, :, 1] - pillars[:, :, 0]) <= ROUNDING * min(dx.mean(), dy.mean()))
        and np.all(abs(np.sum(along_x * along_y, -1)) <= ROUNDING * dx * dy)
        and all(np.ptp(face, axis=(0, 2, 3)).max() <= ROUNDING * dz.mean() for face in faces)
    )
    return {"x": dx[None], "y": dy[None], "z": dz}, bool(is_box)
