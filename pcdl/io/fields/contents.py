"""List the arrays that a file declares, choose the one that holds K, and open it."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.fields.stack import FieldStack
from pcdl.io.formats import names
from pcdl.io.formats.companions import attach
from pcdl.io.formats.options import ReadOptions
from pcdl.io.formats.stored import Stored, check_size, reporting_read_errors
from pcdl.io.formats.suffixes import CONTAINERS, format_of
from pcdl.io.record import plane_of

if TYPE_CHECKING:  # it would bring in JAX
    from pcdl.grid.grid import Grid

# Inputs and their solutions in the data sets of the paper's authors, of PDEBench and of FNO.
PAIRS = {"input": "output", "nu": "tensor", "coeff": "sol"}
MAX_LISTED = 20


@dataclass(frozen=True)
class Contents:
    """The arrays of a file, none of them loaded yet. A format with one array names it ""."""

    path: Path
    options: ReadOptions
    arrays: Mapping[str, Stored]

    @classmethod
    def of(cls, path: str | Path, options: ReadOptions) -> Self:
        path = Path(path)
        name = format_of(path)
        # Imported on demand: pandas, GDAL, h5py and SciPy would each slow every command's start.
        module = importlib.import_module(f"pcdl.io.formats.{name}")
        with reporting_read_errors(path):
            arrays = module.list_arrays(path, options)
            if name in CONTAINERS and "" not in arrays:
                arrays = attach(arrays, options)
        if not arrays:
            raise PcdlError(f"{path} holds no array (links to other files are not followed)")
        return cls(path, options, arrays)

    def load(self, name: str) -> np.ndarray:
        """Return a whole array as float64, with any named axes in order and NaN for no data."""
        stored = self.arrays[name]
        stored.check_numeric(f"{self.path}[{name}]")
        check_size(stored.shape, self.path, self.options.max_bytes)
        with reporting_read_errors(self.path):
            array, axes = stored.read().data, stored.axes
        if not axes or "c" in axes:
            return array
        return array.transpose([axes.index(axis) for axis in "ndhw" if axis in axes])

    def open(self, name: str, grid: "Grid | None", is_k: bool = True) -> FieldStack:
        """Open an array as a stack of fields, of any sign unless `is_k`, on a `grid` if given."""
        stored, options = self.with_known_axes(name), self.options
        if grid is None:
            return FieldStack(self.path, name, stored, options, is_k)
        volume = grid.ndim == 3
        if volume and len(stored.shape) <= 2 and not options.shape:
            options = replace(options, shape=grid.shape)  # a list can only be of the grid's cells
        elif not options.shape and grid.shape in (stored.shape, stored.shape[1:]):
            usual = "ndhw" if volume else "nhw"
            stored = replace(stored, axes=stored.axes or usual[-len(stored.shape) :])
        active = True if grid.active is None else np.asarray(grid.active)
        return FieldStack(self.path, name, stored, options, is_k, volume, active)

    def with_known_axes(self, name: str) -> Stored:
        """Name the axes of the inputs in a published layout, which has the fields first."""
        stored, shape = self.arrays[name], self.arrays[name].shape
        if name not in PAIRS or stored.axes:
            return stored
        if len(shape) == 4 and 1 not in shape[1::2] and self.options.column is None:
            return replace(stored, axes="ndhw")
        # MATLAB stacks square fields last, so only results laid out as pcdl's own rule that out.
        results = [x.shape for n, x in self.arrays.items() if n in ("total_flow", *PAIRS.values())]
        is_first = any(result[:1] == shape[:1] and result != shape for result in results)
        if len(shape) == 3 and (is_first or shape[:2] not in (self.options.shape, shape[1::-1])):
            return replace(stored, axes="nhw")
        return stored

    def directions(self) -> dict[str, str]:
        """Return the names of K along x, y and z, unless a single array is selected."""
        if self.options.key or self.arrays.keys() & PAIRS:
            return {}
        named = {a: name for a in "xyz" for name in self.arrays if names.direction_of(name) == a}
        block = self.arrays[min(named.values())].block if named else None
        if block and plane_of(block) == "yz" and "x" in named:  # x is flat, but stands in for y
            named.setdefault("y", named["x"])
        return dict(sorted(named.items()))

    def choose_scalar(self) -> str:
        """Return the name of the array of scalar K, and refuse a K that varies with direction."""
        named = self.directions()
        if not named:
            return self.choose()
        block = self.arrays[min(named.values())].block
        used = [named[axis] for axis in (plane_of(block) if block else "xyz") if axis in named]
        if not used or not all(self.are_equal(used[0], name) for name in used[1:]):
            raise PcdlError(
                f"{self.path}: permeability depends on direction, but K is a scalar. Choose one of "
                f"{', '.join(sorted(set(named.values())))} with --key"
            )
        return used[0]

    def choose(self) -> str:
        """Return the name of the array to read: that of --key, or else the only candidate."""
        path, key = self.path, self.options.key
        if "" in self.arrays:
            return ""
        if key is not None:
            name = names.find(self.arrays, key)
            if name is None:
                choices = _listing(self.arrays)
                raise PcdlError(f"{path} has no array {key!r}: --key takes one of {choices}")
            return name
        name, *others = found = self.candidates()
        if others:
            raise PcdlError(
                f"{path} holds several arrays: choose one with --key from {_listing(found)}. A "
                "list of values needs --shape too"
            )
        if names.is_other_property(name):
            raise PcdlError(
                f"{path}: {name} is not named as a permeability. To read it, give --key={name}"
            )
        return name

    def candidates(self) -> Mapping[str, Stored]:
        """Return the arrays that may be K: grids, and others whose name or size suggests it."""
        free = {name: x for name, x in self.arrays.items() if not x.is_auxiliary} or self.arrays
        numeric = {name: x for name, x in free.items() if x.is_numeric and x.size > 1}
        grids = {name: x for name, x in free.items() if x.is_grid}
        known = {name: grids[name] for name in PAIRS if name in grids}
        if known or not grids:
            return known or numeric or free
        cells = min(stored.size for stored in grids.values())
        return {
            name: stored
            for name, stored in free.items()
            if name in grids
            or (name in numeric and stored.size % cells == 0)
            or (names.is_permeability(name) and (stored.size > 1 or stored.dtype.hasobject))
        }

    def are_equal(self, first: str, second: str) -> bool:
        return first == second or np.array_equal(self.load(first), self.load(second), True)


def _listing(arrays: Mapping[str, Stored]) -> str:
    likely = sorted(arrays, key=lambda name: not names.is_permeability(name))
    return ", ".join(f"{name} {arrays[name].shape}" for name in likely[:MAX_LISTED])
