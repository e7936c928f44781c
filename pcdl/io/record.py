"""Describe what a file holds, whatever its format. What it does not say is None, or absent."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from pcdl.grid.georeference import Georeference


class Well(NamedTuple):
    """Describes a vertical well, indexed from 0. Rates are for unit viscosity; injection is > 0."""

    column: int
    row: int
    layers: tuple[int, ...]
    radius: float
    skin: float | tuple[float, ...]  # one, or one for each of its layers
    pressure: float | None  # the well is controlled by either its pressure or its rate
    rate: float | None
    # The file's limits, of which the control is one.
    pressure_range: tuple[float, float] = (-np.inf, np.inf)
    rate_range: tuple[float, float] = (-np.inf, np.inf)
    well_index: tuple[float, ...] | None = None  # for each layer; 0 stands for Peaceman's

    def in_layer(self, layer: int) -> "Well":
        i = self.layers.index(layer)
        skin = self.skin[i] if isinstance(self.skin, tuple) else self.skin
        index = self.well_index and self.well_index[i : i + 1]
        return self._replace(
            layers=(0,),
            skin=skin,
            well_index=index,
            rate_range=self.rate_range if len(self.layers) == 1 else (-np.inf, np.inf),
        )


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
    wells: Mapping[str, Well] = field(default_factory=dict)
    units: Units | None = None
    viscosity: float | None = None  # of water, in cP
    pressure: float | None = None  # the reservoir's at the start
    is_square: bool = False  # the cells have no stated size, but are as wide as they are high
    net_to_gross: Float[np.ndarray, "z y x"] | None = None  # a factor on K in x and y
    # By x, y and z, factors on the transmissibility of each face across that axis.
    multipliers: Mapping[str, Float[np.ndarray, "*face"]] = field(default_factory=dict)
    georeference: Georeference | None = None
    left_out: tuple[str, ...] = ()  # what changes the flow, but has no place here

    def lengths(self, axis: str, centring: str) -> Float[np.ndarray, " point"]:
        """Return the length of each value's control volume along `axis`, for this `centring`."""
        lengths = np.array(self.sizes[axis])
        if centring == "node" and self.centring != "cell":  # the outer points are on the boundary
            lengths[[0, -1]] /= 2
        return lengths

    def of_layer(self, layer: int) -> Self:
        """Return the metadata of one layer on its own."""
        sizes = {a: d[layer : layer + 1] if a == "z" else d for a, d in self.sizes.items()}
        wells = {name: well for name, well in self.wells.items() if layer in well.layers}
        shared = [name for name, w in wells.items() if w.rate is not None and len(w.layers) > 1]
        note = f"{', '.join(shared)}, whose rate is shared with other layers"
        return replace(
            self,
            sizes=sizes,
            wells={name: w.in_layer(layer) for name, w in wells.items() if name not in shared},
            net_to_gross=None if self.net_to_gross is None else self.net_to_gross[[layer]],
            multipliers={a: x[[layer]] for a, x in self.multipliers.items() if a != "z"},
            left_out=self.left_out + (note,) * bool(shared),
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


def plane_of(block: tuple[int, ...]) -> str:
    """Return the directions of the 2D slices that a block of cells is read as: xy, xz or yz."""
    layers, rows, columns = block
    return "xy" if layers == 1 or min(rows, columns) > 1 else "xz" if rows == 1 else "yz"
