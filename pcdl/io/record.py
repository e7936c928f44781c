"""What a file holds, whatever its format. What the file does not say is None, or absent."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float


class Well(NamedTuple):
    """A vertical well, placed from 0. Rates are for unit viscosity, with injection positive."""

    column: int
    row: int
    layers: tuple[int, ...]
    radius: float
    skin: float
    pressure: float | None  # it is held at this, or else at
    rate: float | None
    # What the file allows of the other one.
    pressure_range: tuple[float, float] = (-np.inf, np.inf)
    rate_range: tuple[float, float] = (-np.inf, np.inf)


class Units(NamedTuple):
    length: str
    pressure: str
    rate: str
    darcy: float  # a rate in mD x length x pressure, times this, is in `rate` at 1 cP


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What a file says besides its values."""

    sizes: Mapping[str, Float[np.ndarray, " cell"]] = field(default_factory=dict)  # by x, y and z
    centring: Literal["node", "cell"] | None = None
    wells: Mapping[str, Well] = field(default_factory=dict)
    units: Units | None = None
    viscosity: float | None = None  # of water, in cP
    left_out: tuple[str, ...] = ()  # what changes the flow, but has no place here

    def lengths(self, axis: str, centring: str) -> Float[np.ndarray, " point"]:
        """The share of the domain that each value stands for, if values sit as `centring` says."""
        lengths = np.array(self.sizes[axis])
        if centring == "node" and self.centring != "cell":  # the outer points are on the sides
            lengths[[0, -1]] /= 2
        return lengths

    def of_layer(self, layer: int) -> Self:
        """Those of one layer on its own."""
        sizes = {a: d[layer : layer + 1] if a == "z" else d for a, d in self.sizes.items()}
        wells = {name: well for name, well in self.wells.items() if layer in well.layers}
        shared = [name for name, w in wells.items() if w.rate is not None and len(w.layers) > 1]
        note = f"{', '.join(shared)}, whose rate is shared with other layers"
        return replace(
            self,
            sizes=sizes,
            wells={
                name: w._replace(layers=(0,)) for name, w in wells.items() if name not in shared
            },
            left_out=self.left_out + (note,) * bool(shared),
        )


@dataclass(frozen=True, kw_only=True)
class Record(Facts):
    """A file's fields of K, with all that it says about them.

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
    """The directions along the columns and rows of the planes that a block of cells is read as."""
    layers, rows, columns = block
    return "xy" if layers == 1 or min(rows, columns) > 1 else "xz" if rows == 1 else "yz"
