"""Describe what a file holds, whatever its format. What it does not say is None, or absent."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.georeference import Georeference

if TYPE_CHECKING:  # they would bring in JAX
    from pcdl.equations.darcy.well import Well
    from pcdl.grid.grid import Grid

EXTENTS = ("width", "height", "depth")
LEFT_OUT = "left_out"  # under this name, an output lists what `simplify` left out
DEGREES = "its cell sizes, which are in degrees"


class Units(NamedTuple):
    length: str
    pressure: str
    rate: str
    darcy: float  # a rate in mD x length x pressure, times this, is in `rate` at 1 cP


@dataclass(frozen=True, kw_only=True)
class Facts:
    """Holds a file's metadata: cell sizes, centring, wells and units."""

    sizes: Mapping[str, Float[np.ndarray, " cell"]] = field(default_factory=dict)  # by x, y and z
    centring: Literal["node", "cell"] | None = None
    wells: Mapping[str, "Well"] = field(default_factory=dict)
    units: Units | None = None
    viscosity: float | None = None  # of water, in cP
    pressure: float | None = None  # the reservoir's at the start
    is_square: bool = False  # the cells have no stated size, but are as wide as they are high
    net_to_gross: Float[np.ndarray, "z y x"] | None = None  # a factor on K in x and y
    # By x, y and z, factors on the transmissibility of each face across that axis.
    multipliers: Mapping[str, Float[np.ndarray, "*face"]] = field(default_factory=dict)
    georeference: Georeference | None = None
    left_out: tuple[str, ...] = ()  # what changes the flow, but has no place here
    wells_only: tuple[str, ...] = ()  # those of `left_out` that matter only if its wells flow
    remarks: tuple[str, ...] = ()  # what the user should know, though it changes no result

    def left_out_of_rock(self) -> list[str]:
        """Return what is left out even where something other than the wells drives the flow."""
        return [note for note in self.left_out if note not in self.wells_only]

    def lengths(self, axis: str, centring: str) -> Float[np.ndarray, " point"]:
        """Return the length of each value's control volume along `axis`, for this `centring`."""
        lengths = np.array(self.sizes[axis])
        if centring == "node" and self.centring != "cell":  # the outer points are on the boundary
            lengths[[0, -1]] /= 2
        return lengths

    def extent(self, axis: str, centring: str) -> float | list[float]:
        """Return the total length along an axis, or each cell's size if they are uneven."""
        sizes = self.sizes[axis]
        if np.ptp(sizes) > 1e-9 * sizes.max():
            return sizes.tolist()
        return float(f"{self.lengths(axis, centring).sum():.10g}")

    def placed(self, centring: str) -> Georeference | None:
        """Return the file's place on the map, whatever size its grid is given."""
        place = self.georeference
        if not (place and {"x", "y"} <= set(self.sizes)):
            return place
        signs = np.sign(place.span or (1, 1))
        own, span = (
            signs * [self.lengths(axis, c).sum() for axis in "xy"]
            for c in (self.centring or "cell", centring)
        )
        east, south = (span - own) / 2  # cells reach half a step beyond the nodes at their centres
        moved = place._replace(west=place.west - east, north=place.north + south, span=span)
        return Georeference.parse(moved)

    def geometry(self, axes: str, centring: str) -> dict[str, Any]:
        """Return the extents and the place that the file gives a grid along its `axes`."""
        found: dict[str, Any] = {
            name: self.extent(axis, centring)
            for axis, name in zip(axes, EXTENTS, strict=False)
            if axis in self.sizes
        }
        if self.georeference and axes.startswith("xy"):
            found["georeference"] = self.placed(centring)
        return found

    def of_layer(self, layer: int) -> Self:
        """Return the metadata of one layer on its own."""
        sizes = {a: d[layer : layer + 1] if a == "z" else d for a, d in self.sizes.items()}
        wells = {name: well for name, well in self.wells.items() if layer in (well.layers or ())}
        shared = [
            name for name, w in wells.items() if w.rate is not None and len(w.layers or ()) > 1
        ]
        notes = tuple(f"{name}, whose rate is shared with other layers" for name in shared)
        return replace(
            self,
            sizes=sizes,
            wells={name: _in_layer(w, layer) for name, w in wells.items() if name not in shared},
            net_to_gross=None if self.net_to_gross is None else self.net_to_gross[[layer]],
            multipliers={a: x[[layer]] for a, x in self.multipliers.items() if a != "z"},
            left_out=self.left_out + notes,
            wells_only=self.wells_only + notes,
        )


@dataclass(frozen=True, kw_only=True)
class Record(Facts):
    """Holds a file's fields of K, with its metadata.

    With `axes` of "xyz", `values` is (count, layers, rows, columns), however thin the grid is.
    """

    origin: str
    values: Float[np.ndarray, "n *point"]  # NaN where there are no data
    has_data: Bool[np.ndarray, "n *point"] | None = None  # None where every cell has
    # The directions along columns, rows and layers, where the file itself settles them.
    axes: Literal["xy", "xyz"] | None = None
    # K along each of x, y and z that the file gives separately. `values` is the first of them.
    directions: Mapping[str, Float[np.ndarray, "n *point"]] = field(default_factory=dict)

    @property
    def block(self) -> tuple[int, ...] | None:
        """The numbers of layers, rows and columns, if the file settles them."""
        return self.values.shape[1:] if self.axes == "xyz" else None

    def shape_along(self, axes: str) -> tuple[int, ...]:
        """Return a field's shape, with the file's `axes` along the columns, rows and layers."""
        shape = self.values.shape[1:]
        return tuple(shape["zyx".index(a)] for a in reversed(axes)) if self.block else shape

    def masked(self, ndim: int) -> Any:
        """Return the values as a masked stack of rank `ndim`. In 2D, each layer is one field."""
        shape = self.values.shape[-ndim:]
        if self.block and ndim == 2 and plane_of(self.block) != "xy":
            shape = (self.block[0], math.prod(shape))
        return np.ma.masked_invalid(self.values.reshape(-1, *shape))

    def grid(self, shapes: Sequence[tuple[int, ...]]) -> "Grid":
        """Return its grid, as a volume or a plane, whichever fits arrays of these shapes."""
        from pcdl.grid.grid import Grid

        block, axes = self.block, "xyz"[: self.values.ndim - 1]
        if block and (block[0] == 1 or not any(x[-3:] == block for x in shapes)):
            axes = plane_of(block)
        shape = self.shape_along(axes)
        is_cell = self.has_data is not None or (self.sizes and not self.centring)
        centring = "cell" if is_cell else self.centring or "node"
        settings = counts_of(shape) | self.geometry(axes, centring)
        if self.is_square and not self.sizes:
            settings |= zip(EXTENTS, np.divide(shape[::-1], shape[-1]), strict=False)
        if self.has_data is not None:
            settings["active"] = self.has_data.reshape(-1, *shape).any(0)
        return Grid(**settings, centring=centring)

    def active_cells(
        self, shape: tuple[int, ...], within: Any = True
    ) -> Bool[np.ndarray, "*point"]:
        """Return the cells that have data in every field and lie `within` a further mask."""
        masks = np.reshape(self.has_data, (-1, *shape)) & within  # type: ignore[arg-type]
        if np.any(masks != masks[0]):
            raise PcdlError(
                f"{self.origin}: its layers differ in their inactive cells, so they are not "
                "fields on one grid. Give --layer for one, or --axes=dhw to solve them together"
            )
        return masks[0]


def counts_of(shape: tuple[int, ...]) -> dict[str, Any]:
    """Return a field's numbers of columns, rows and any layers, by those names."""
    return dict(zip(("columns", "rows", "layers"), shape[::-1], strict=False))


def leave_out(origin: object, left_out: Sequence[str], simplify: bool) -> None:
    """Refuse to go on with only part of a problem or, if `simplify` allows that, warn of it."""
    if not left_out:
        return
    listed = "".join(f"\n  - {note}" for note in left_out)
    if not simplify:
        raise PcdlError(
            f"{origin} can be used only in part. This would be left out:{listed}\n"
            "To go on without it, give --simplify (in Python, simplify=True)"
        )
    warnings.warn(f"{origin} is used without:{listed}", PcdlWarning, stacklevel=3)


def as_output(left_out: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the entry that records in an output what was left out, if anything was."""
    return {LEFT_OUT: np.array(left_out)} if left_out else {}


def _in_layer(well: Any, layer: int) -> "Well":
    """Return a well's perforation in one layer as a well. A shared limit on its rate is dropped."""
    i = well.layers.index(layer)
    return replace(
        well,
        layers=(0,),
        skin=well.skin[i] if isinstance(well.skin, tuple) else well.skin,
        well_index=well.well_index and well.well_index[i : i + 1],
        rate_range=well.rate_range if len(well.layers) == 1 else None,
    )


def plane_of(block: tuple[int, ...]) -> str:
    """Return the directions of the 2D slices that a block of cells is read as: xy, xz or yz."""
    layers, rows, columns = block
    return "xy" if layers == 1 or min(rows, columns) > 1 else "xz" if rows == 1 else "yz"
