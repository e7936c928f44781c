"""A stored array seen as a stack of float64 fields, read only when it is indexed."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from pcdl.arrays.checks import check_coefficients, describe
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.formats.layout import arrange
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, pick_column, reporting_read_errors

Check = Callable[[np.ndarray, str, np.ndarray], object]  # fields, their origin, their numbers


class FieldStack:
    """`stack[indices]` gives those fields, in that order, converted and checked.

    They are volumes if `volume` asks for that or the file says so. Only `active` cells are checked,
    and they must have data; True stands for all. Without it, cells that have no data may be NaN.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        stored: Stored,
        options: ReadOptions,
        check: Check,
        volume: bool = False,
        active: Bool[np.ndarray, "*point"] | bool | None = None,
    ) -> None:
        self.path, self.options, self.check, self.active = path, options, check, active
        self.origin = f"{path}[{name}]" if name else str(path)
        check_contents(stored, options, self.origin)
        stored = arrange(stored, options, self.origin, volume)
        self.stored, self.axes, self.has_warned = stored, str(stored.axes), False
        sizes = {"n": 1, "c": 1} | dict(zip(self.axes, stored.shape, strict=True))
        self.channel = self.pick_channel(sizes["c"])
        self.layers = self.pick_layers(sizes["d"]) if "d" in sizes else range(0)
        self.numbers = range(sizes["n"]) if self.layers else self.pick_layers(sizes["n"])
        deep = volume or (self.layers and options.layer is None)
        depth = (len(self.layers),) if deep else ()
        self.shape: tuple[int, ...] = (len(self.numbers), *depth, sizes["h"], sizes["w"])
        if isinstance(active, np.ndarray) and active.shape != self.shape[1:]:
            raise PcdlError(
                f"{self.origin} holds fields of shape {self.shape[1:]}, but the grid and its "
                f"active cells have shape {active.shape}. If the axes are in another order, give "
                "--axes"
            )
        # Which of two values is the higher is known only once the whole file has been seen.
        whole = not stored.streams or options.values
        check_size(stored.shape if whole else self.shape[1:], self.origin, options.max_bytes)
        with reporting_read_errors(path):
            self.source = stored.load()
            if options.values:
                shades = self.source[(slice(None),) * len(self.axes)]
                self.source = np.where(is_high(shades, self.origin), *options.values[::-1])
                if stored.marker:
                    self.source = np.ma.array(self.source, mask=np.ma.getmask(shades))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, indices: Int[np.ndarray, " n"] | slice) -> Float[np.ndarray, "n *point"]:
        count = len(self.numbers[indices] if isinstance(indices, slice) else indices)
        check_size((count, *self.shape[1:]), self.origin, self.options.max_bytes)
        if not count:
            return np.empty((0, *self.shape[1:]))
        chosen = np.arange(*indices.indices(len(self))) if isinstance(indices, slice) else indices
        if np.min(chosen) < -len(self) or np.max(chosen) >= len(self):
            raise IndexError(f"{self.origin} has only {len(self)} fields")
        numbers = np.mod(chosen, len(self)) + self.numbers.start
        fields, holes = self.checked(numbers)
        if holes is None:
            return fields
        # What an inactive cell holds is kept only if it could be a value.
        least = 0 if self.check is check_coefficients else -np.inf
        fields[holes & ~((fields > least) & (fields < np.inf))] = np.nan
        needed, marker = holes if self.active is None else holes & self.active, self.stored.marker
        if self.active is not None and (lacking := needed & np.isnan(fields)).any():
            raise PcdlError(
                f"{self.origin} has inactive cells ({marker}) where the grid is active: "
                f"{describe(fields, lacking, numbers)}. Give the grid the same cells as grid.active"
            )
        if needed.any() and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"{self.origin} is read without its inactive cells ({marker}): they hold the "
                "file's values, or NaN where it has none. Give them as grid.active",
                PcdlWarning,
                stacklevel=2,
            )
        return fields

    def checked(
        self, numbers: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, "n *point"], Bool[np.ndarray, "n *point"] | None]:
        """The fields at these places in the file, and the cells that have no data, if any."""
        with reporting_read_errors(self.path), np.errstate(all="ignore"):
            block = self.read(numbers)
            holes = np.ma.getmaskarray(block) if self.stored.marker else None
            fields = np.ascontiguousarray(block, np.float64)
            if self.options.log:
                fields = np.exp(fields) if self.options.log == "e" else 10.0**fields
            origin = self.origin + (f" after --log={self.options.log}" if self.options.log else "")
            is_partial = isinstance(self.active, np.ndarray)
            used = np.where(np.asarray(self.active), fields, 1.0) if is_partial else fields
            self.check(used if holes is None else np.where(holes, 1.0, used), origin, numbers)
        return fields, holes

    def read(self, numbers: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n *point"]:
        # HDF5 takes indices only in increasing order, and a run of them fastest as a slice.
        distinct, order = np.unique(numbers, return_inverse=True)
        first, last = int(distinct[0]), int(distinct[-1])
        parts: dict[str, Any] = {
            "n": slice(first, last + 1) if last - first < len(distinct) else distinct,
            "c": slice(self.channel, self.channel + 1),
            "d": slice(self.layers.start, self.layers.stop),
        }
        block = self.source[tuple(parts.get(axis, slice(None)) for axis in self.axes)]
        if np.iscomplexobj(block):
            raise PcdlError(f"{self.origin} holds complex numbers: save their real part")
        block = block.transpose([self.axes.index(axis) for axis in "ncdhw" if axis in self.axes])
        return block.reshape(len(distinct), *self.shape[1:])[order]

    def pick_channel(self, count: int) -> int:
        if count == 1:
            return 0
        if self.options.column is None:
            raise PcdlError(
                f"{self.origin} has {count} channels: choose one with --column, counted from 0"
            )
        return pick_column(count, (), self.options.column, self.origin)

    def pick_layers(self, count: int) -> range:
        layer = self.options.layer
        if layer is None:
            return range(count)
        if layer >= count:
            raise PcdlError(
                f"{self.origin} has {count} layer(s): --layer takes 0 to {count - 1}, not {layer}"
            )
        return range(layer, layer + 1)


def check_contents(stored: Stored, options: ReadOptions, origin: str) -> None:
    if stored.dtype.hasobject:
        raise PcdlError(
            f"{origin} holds objects (a pickle, cell, struct or sparse matrix), which are never "
            "loaded: save a plain numeric array"
        )
    if not stored.is_numeric:
        raise PcdlError(f"{origin} holds {stored.dtype.name} values: save plain real numbers")
    if (stored.is_picture or stored.dtype == bool) and not options.values:
        what, sides = ("an image", "black") if stored.is_picture else ("a boolean mask", "False")
        raise PcdlError(
            f"{origin} is {what}: give its two K values, {sides} first, as --values=A,B"
        )


def is_high(shades: Shaped[np.ndarray, "*shape"], origin: str) -> np.ndarray:
    """Where a two-valued array takes the higher of its values."""
    low, high = shades.min(), shades.max()
    if not np.all((shades == low) | (shades == high)):
        raise PcdlError(
            f"--values needs two distinct values, but {origin} has {len(np.unique(shades))}, from "
            f"{low:g} to {high:g}: threshold it first"
        )
    if low == high and low not in (0, 1, 255, 65535):
        raise PcdlError(
            f"{origin} is {low:g} everywhere, so it is unclear which of --values applies"
        )
    return shades > (low if low < high else 0)
