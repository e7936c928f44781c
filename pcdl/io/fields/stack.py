"""Present a stored array as a stack of float64 fields, read only when it is indexed."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from pcdl.arrays.checks import check_coefficients, check_finite, describe
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.fields import values
from pcdl.io.fields.layout import arrange
from pcdl.io.fields.values import Fields
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, pick_column, reporting_read_errors
from pcdl.io.record import Facts, leave_out


class FieldStack:
    """Reads fields lazily: `stack[indices]` returns them in that order, converted and checked.

    They may have any sign unless `is_k`. They are volumes if `volume` asks for that or the file
    says so. Only `active` cells are checked, and they must have data; True stands for all. Without
    `active`, cells that have no data may be NaN.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        stored: Stored,
        options: ReadOptions,
        is_k: bool,
        volume: bool = False,
        active: Bool[np.ndarray, "*point"] | bool | None = None,
    ) -> None:
        self.path, self.options, self.is_k, self.active = path, options, is_k, active
        self.origin = f"{path}[{name}]" if name else str(path)
        self.declared = stored
        self.has_warned = False
        self.left_out = [*stored.in_record, *stored.unapplied]  # by taking these values alone
        values.check_type(stored, options, self.origin)
        if options.nodata is not None:
            stored = stored.marked_by(f"--nodata={options.nodata}", float(options.nodata))
        self.stored = arrange(stored, options, self.origin, volume)
        self.axes = str(self.stored.axes)
        sizes = {"n": 1, "c": 1} | dict(zip(self.axes, self.stored.shape, strict=True))
        self.channel = self.pick_channel(sizes["c"])
        self.layers = self.pick_layers(sizes["d"]) if "d" in sizes else range(0)
        self.numbers = range(sizes["n"]) if self.layers else self.pick_layers(sizes["n"])
        depth = (len(self.layers),) if volume or (self.layers and options.layer is None) else ()
        self.shape: tuple[int, ...] = (len(self.numbers), *depth, sizes["h"], sizes["w"])
        if isinstance(active, np.ndarray) and active.shape != self.shape[1:]:
            raise PcdlError(
                f"{self.origin} holds fields of shape {self.shape[1:]}, but the grid and its "
                f"active cells have shape {active.shape}. If the axes are in another order, give "
                "--axes"
            )
        self.codes = None
        if options.values:  # the rank of a code is known only once the whole file is seen
            check_size(stored.shape, self.origin, options.max_bytes)
            with reporting_read_errors(path):
                found = np.unique(self.stored.read(self.index()).compressed())
            self.codes = values.facies_codes(found, len(options.values), self.origin)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, indices: Int[np.ndarray, " n"] | slice) -> Fields:
        numbers = (
            self.numbers[indices]
            if isinstance(indices, slice)
            else [self.numbers[i] for i in indices]
        )
        if not numbers:
            return np.empty((0, *self.shape[1:]))
        fields, holes = self.checked(numbers)
        if self.active is not None:
            holes &= self.active
        if holes.any():
            self.report_holes(fields, holes, np.array(numbers))
        return fields

    def report_holes(self, fields: Fields, holes: np.ndarray, numbers: np.ndarray) -> None:
        """Refuse cells with no data where the grid is active. With no grid, warn of them once."""
        cells, lacking = f"inactive cells ({self.stored.marker})", holes & np.isnan(fields)
        if self.active is not None and lacking.any():
            raise PcdlError(
                f"{self.origin} has {cells} where the grid is active: "
                f"{describe(fields, lacking, numbers)}. Give the grid the same cells as grid.active"
            )
        if self.has_warned:
            return
        if self.active is None:
            message = (
                f"{self.origin} has {cells}: they hold the file's values, or NaN where it has "
                "none. pcdl.read_record gives them, for grid.active"
            )
            warnings.warn(message, PcdlWarning, stacklevel=3)
        else:
            self.left_out.append(f"its {cells}, where the grid is active")
            leave_out(self.origin, self.left_out[-1:], self.options.simplify)
        self.has_warned = True

    def facts(self) -> Facts:
        return self.declared.facts(self.path, self.options.axes)

    def checked(
        self, numbers: Any, takes_zero: bool = False
    ) -> tuple[Fields, Bool[np.ndarray, "n *point"]]:
        """Read and check the numbered fields. Return them with the mask of cells with no data."""
        options = self.options
        check_size((len(numbers), *self.shape[1:]), self.origin, options.max_bytes)
        numbers = np.asarray(numbers)
        # HDF5 takes indices only in increasing order, and a run of them fastest as a slice.
        distinct, ranks = np.unique(numbers, return_inverse=True)
        run = slice(distinct[0], distinct[-1] + 1) if np.ptp(distinct) < len(distinct) else distinct
        index = self.index(n=run, d=slice(self.layers.start, self.layers.stop))
        order = [self.axes.index(axis) for axis in "ncdhw" if axis in self.axes]
        with reporting_read_errors(self.path), np.errstate(all="ignore"):
            block = self.stored.read(index).transpose(order).reshape(-1, *self.shape[1:])
            if not np.array_equal(distinct, numbers):
                block = block[ranks]
            fields = np.ascontiguousarray(values.converted(block.data, options, self.codes))
        holes, is_closed = np.ma.getmaskarray(block), takes_zero and fields == 0
        is_sound = ((fields > (0 if self.is_k else -np.inf)) & (fields < np.inf)) | is_closed
        fields[holes & ~is_sound] = np.nan  # what such a cell holds is kept if it could be a value
        is_used = ~(holes | is_closed)
        if self.active is not None:
            is_used &= self.active
        used = fields if is_used.all() else np.where(is_used, fields, 1)
        if self.is_k and not (options.log or options.values) and is_used.any():
            values.check_plausible(used, is_used, self.stored, self.origin, numbers)
        origin = f"{self.origin} after --log={options.log}" if options.log else self.origin
        (check_coefficients if self.is_k else check_finite)(used, origin, numbers)
        return fields, holes

    def index(self, **parts: Any) -> tuple[Any, ...]:
        """Return the NumPy index of the chosen channel, and of these parts of the other axes."""
        parts["c"] = slice(self.channel, self.channel + 1)
        return tuple(parts.get(axis, slice(None)) for axis in self.axes)

    def pick_channel(self, count: int) -> int:
        if count == 1:
            return 0
        if self.options.column is None:
            raise PcdlError(
                f"{self.origin} has {count} channels or bands: choose one with --column, counted "
                "from 0, or give --axes=nhw for a field from each band"
            )
        return pick_column([""] * count, self.options.column, self.origin)

    def pick_layers(self, count: int) -> range:
        layer = self.options.layer
        if layer is None:
            return range(count)
        if layer >= count:
            raise PcdlError(
                f"{self.origin} has {count} layer(s): --layer takes 0 to {count - 1}, not {layer}"
            )
        return range(layer, layer + 1)
