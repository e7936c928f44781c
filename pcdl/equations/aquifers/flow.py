"""Flow between an aquifer's cells, and the water that they store.

Every array is a volume, even for one layer, and elevations are measured from a datum among the
heads, so that float32 keeps their digits.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.equations.aquifers.stresses import at_least, ramp
from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.geometry import oriented, sliced
from pcdl.grid.grid import Grid

Volume = Float[Any, "layer row column"]
Mask = Bool[np.ndarray, "layer row column"]
Faces = Float[Array, "_layer _row _column"]  # between each cell and the next along an axis

FILM = 1e-8  # of a cell's thickness: what a dry cell keeps, where a mean divides by that


def _harmonic(a: Any, b: Any, share: Any) -> Any:
    return 1 / (share / a + (1 - share) / b)


def _logarithmic(a: Any, b: Any, share: Any) -> Any:
    near = abs(b / a - 1) < 0.005
    return jnp.where(near, (a + b) / 2, (b - a) / jnp.log(jnp.where(near, 2, b / a)))


# The mean, and whether it is of the transmissivity or of K alone, with the thicknesses averaged.
AVERAGES: dict[str, tuple[Callable[..., Any], bool]] = {
    "harmonic": (_harmonic, True),
    "logarithmic": (_logarithmic, True),
    "amt-lmk": (_logarithmic, False),
    "amt-hmk": (_harmonic, False),
}


class Medium(NamedTuple):
    """The properties that may be uncertain."""

    k: Volume
    k22: Volume
    k33: Volume
    specific_storage: Volume
    specific_yield: Volume


class Barrier(NamedTuple):
    resistance: Faces  # of a unit area
    cut: Faces  # the share of the conductance that is lost


@dataclass(frozen=True, eq=False)
class Layers:
    """An aquifer's cells. The attributes are those of `Aquifer`."""

    PROPERTIES: ClassVar = Medium._fields
    MASKS: ClassVar = ("unconfined", "unconfined_storage", "initial_thickness")
    OPTIONS: ClassVar = (
        *("upstream", "averaging", "variable_vertical"),
        *("dewatered", "perched", "confined_storage_only"),
    )

    grid: Grid
    datum: float
    active: Mask
    passing: Mask
    bottom: Volume
    thickness: Volume
    initial: Volume
    k: Volume
    k22: Volume
    k33: Volume
    specific_storage: Volume
    specific_yield: Volume
    unconfined: Mask
    unconfined_storage: Mask
    initial_thickness: Mask
    upstream: bool
    averaging: str
    variable_vertical: bool
    dewatered: bool
    perched: bool
    confined_storage_only: bool

    @property
    def axes(self) -> list[int]:
        return [axis for axis in (X, Y, Z) if self.active.shape[axis] > 1]

    @property
    def top(self) -> Volume:
        return self.bottom + self.thickness

    @property
    def area(self) -> Volume:
        return np.broadcast_to(np.outer(self.grid.lengths(Y), self.grid.lengths(X)), self.k.shape)

    @functools.cached_property
    def links(self) -> Mask:
        """The pass-through cells that join two active ones. Their heads are solved for too."""
        from_above, from_below = self.active.copy(), self.active.copy()
        for layer in range(1, len(self.active)):
            from_above[layer] |= self.passing[layer] & from_above[layer - 1]
            from_below[-1 - layer] |= self.passing[-1 - layer] & from_below[-layer]
        return self.passing & from_above & from_below

    @property
    def floors(self) -> Mask:
        """The unconfined cells with no cell below, which only a sink can drain past dry."""
        has_below = np.pad((self.active | self.links)[1:], [(0, 1), (0, 0), (0, 0)])
        return self.unconfined & ~has_below

    def saturation(self, head: Any, part: Callable[[Any], Any] = np.asarray) -> Array:
        """Return the share of its thickness that conducts, for a `part` of the cells."""
        share = ramp((head - part(self.bottom)) / part(self.thickness))
        share = share if self.upstream else at_least(share, FILM)
        return jnp.where(part(self.unconfined), share, part(self._fixed_share))

    def conductances(self, medium: Medium, barriers: Mapping[int, Barrier]) -> dict[int, Faces]:
        """Return the conductances of saturated cells, by axis."""
        found = {}
        for axis in self.axes:
            shares = before(self._fixed_share, axis), after(self._fixed_share, axis)
            if axis == Z:
                found[axis] = self._vertical(medium, *shares)
            else:
                found[axis] = self._horizontal(medium, axis, *shares, barriers.get(axis))
        return found

    def flow(
        self, axis: int, first: Faces, second: Faces, full: Faces, medium: Medium, barrier: Any
    ) -> Faces:
        """Return the flow between cells with these heads, whose saturated conductance is `full`."""
        if not self.unconfined.any() or (
            axis == Z and not (self.variable_vertical or self.perched)
        ):
            return full * (first - second)
        one = self.saturation(first, functools.partial(before, axis=axis))
        other = self.saturation(second, functools.partial(after, axis=axis))
        if axis != Z and self.upstream:
            return full * jnp.where(first > second, one, other) * (first - second)
        if axis != Z:
            return self._horizontal(medium, axis, one, other, barrier) * (first - second)
        if self.variable_vertical:
            is_partial = before(self.unconfined, Z) | after(self.unconfined, Z)
            is_partial &= (first < before(self.top, Z)) | (second < after(self.top, Z))
            varied = self._vertical(medium, one, other >= 1 if self.dewatered else 1.0)
            full = jnp.where(is_partial, varied, full)
        if self.perched:
            second = at_least(second, after(np.where(self.unconfined, self.top, -np.inf), Z))
        return full * (first - second)

    def released(self, head: Volume, old: Volume, medium: Medium) -> Volume:
        """Return the volume that each cell gives up as its head moves from `old`."""
        elastic = head - old
        if not self.unconfined_storage.any():
            return -self.area * medium.specific_storage * self.thickness * elastic
        top, bottom = self.top, self.bottom
        # Each change is a difference of heads, and not of volumes, which would lose its digits.
        table, old_table = (jnp.where(x > top, top, at_least(x, bottom)) for x in (head, old))
        rise = jnp.where(self.unconfined_storage, table - old_table, 0)
        above = jnp.where(head > top, head, top) - jnp.where(old > top, old, top)
        if not self.confined_storage_only:
            above += rise * ((table + old_table) / 2 - bottom) / self.thickness
        elastic = jnp.where(self.unconfined_storage, above, elastic)
        stored = medium.specific_storage * self.thickness * elastic + medium.specific_yield * rise
        return -self.area * stored

    @property
    def _fixed_share(self) -> Volume:
        share = ((self.initial - self.bottom) / self.thickness).clip(FILM, 1)
        return np.where(self.initial_thickness, share, 1)

    def _horizontal(self, medium: Medium, axis: int, one: Any, other: Any, barrier: Any) -> Faces:
        """Return the conductances of cells with these saturations."""
        k, lengths = medium.k if axis == X else medium.k22, oriented(self.grid.lengths(axis), axis)
        distance = (before(lengths, axis) + after(lengths, axis)) / 2
        share, (mean, of_transmissivity) = (
            before(lengths, axis) / distance / 2,
            AVERAGES[self.averaging],
        )
        wet = one * before(self.thickness, axis), other * after(self.thickness, axis)
        if of_transmissivity:
            transmissivity = mean(before(k, axis) * wet[0], after(k, axis) * wet[1], share)
        else:
            transmissivity = mean(before(k, axis), after(k, axis), share) * (wet[0] + wet[1]) / 2
        conductance = transmissivity / distance
        if barrier is not None:  # whose height is the cell's whole thickness, unless that varies
            heights = [
                jnp.where(side(self.unconfined, axis), x, side(self.thickness, axis))
                for side, x in zip((before, after), wet, strict=True)
            ]
            in_series = 1 + conductance * barrier.resistance / ((heights[0] + heights[1]) / 2)
            conductance *= (1 - barrier.cut) / in_series
        width = before(self.area / lengths, axis)
        return conductance * (width * before(self.active, axis) * after(self.active, axis))

    def _vertical(self, medium: Medium, upper: Any, lower: Any) -> Faces:
        """Return the vertical conductances of cells with these saturations."""
        halves = self.thickness / 2 / medium.k33
        above, below = upper * before(halves, Z), lower * after(halves, Z)
        if self.links.any():
            # The upper cell's resistance is shared among the faces down to the last link.
            layer = oriented(np.arange(len(self.links)), Z)
            source = np.maximum.accumulate(np.where(self.links, 0, layer))[:-1]
            end = np.minimum.accumulate(np.where(self.links, len(layer), layer)[::-1])[::-1][1:]
            above = jnp.take_along_axis(above, source, 0) / np.maximum(end - source, 1)
            below = jnp.where(after(self.links, Z), 0, below)
        solved = self.active | self.links
        return before(self.area, Z) * before(solved, Z) * after(solved, Z) / (above + below)


def before(values: Any, axis: int) -> Any:
    return sliced(values, axis, None, -1)


def after(values: Any, axis: int) -> Any:
    return sliced(values, axis, 1, None)
