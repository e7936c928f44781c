"""Read a simulation's cells, times and own values, and write the files that an input changes."""

import functools
import re
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pcdl.equations.aquifers.periods import time_of
from pcdl.equations.aquifers.readings import Source
from pcdl.equations.aquifers.steps import PROPERTIES
from pcdl.equations.aquifers.unknowns import Layout, model_prior
from pcdl.errors import PcdlError, reporting_errors
from pcdl.io.modflow import blocks, reader
from pcdl.io.modflow.blocks import Blocks
from pcdl.io.modflow.loading import option, packages_of
from pcdl.io.simulator.stresses import SCALED, ScaledPackages
from pcdl.io.simulator.template import Template
from pcdl.priors.prior import Prior
from pcdl.priors.scattered import unit_field

# The name of each property's array, by its package.
ARRAYS = {
    "npf": {"k": "k", "k22": "k22", "k33": "k33"},
    "sto": {"specific_storage": "ss", "specific_yield": "sy"},
}

_loading = threading.Lock()  # FloPy's messages are silenced for the whole process


class FlowModel:
    """The flow model of a simulation, on a grid of any kind, which is copied into `folder`.

    Attributes:
        active: The active cells, by layer. A DISU grid is one layer.
        shape: That of a field, which has no axis for a lone layer.
        grid: FloPy's grid.
        kinds: The kinds of stress that the model has, and that can be varied.
    """

    def __init__(self, path: Path, include_root: str | Path | None, folder: Path) -> None:
        self.template = Template(path, include_root, folder)
        self.kinds = [kind for kind, (package, *_) in SCALED.items() if self.template.of(package)]
        self._packages: dict[str, ScaledPackages] = {}
        with self.template.loaded("npf", "sto") as model:
            (dis,) = packages_of(model, "dis", "disv", "disu")
            self.source = Source(str(path), length_unit=reader.length_unit(dis))
            self.periods, self.start, self.time_unit = reader.timing(model)
            self._read_cells(model, dis)
        self.end = sum(period.length for period in self.periods)

    def values(self, name: str) -> Float[np.ndarray, "layer *cell"]:
        """Return the model's own values of a property, by its name in an `Aquifer`."""
        if name not in (*self._own, "k22", "k33"):
            raise PcdlError(f"the model has no {name}")
        return self._own.get(name, self._own["k"])

    def entry_cells(self, kind: str) -> Int[np.ndarray, " entry"]:
        return self._scaled(kind).cells

    @functools.cached_property
    def centres(self) -> Float[np.ndarray, "layer *cell axis"]:
        """The cells' centres on the map, and with several layers the mean elevation of each."""
        if not self.has_vertices:
            raise PcdlError(
                "the DISU package has no VERTICES and CELL2D, so its cells have no centres for a "
                "correlated field. Add them, or divide the unknown by zones"
            )
        axes = self.grid.xcellcenters, self.grid.ycellcenters, self._elevations
        centres = np.stack(np.broadcast_arrays(*axes), -1)
        is_flat = len(np.unique(centres[..., :2].reshape(-1, 2), axis=0)) == self.active.size
        return centres[..., :2] if is_flat else centres

    def cell_of(self, observation: Sequence[str]) -> tuple[int, ...] | None:
        """Return the cell of a line of the OBS files, if it is of a head in the aquifer."""
        _, kind, *place = observation
        place = ["1", *place] if self.is_unstructured else place
        if kind != "head" or len(place) < self.active.ndim or not "".join(place).isdecimal():
            return None  # a multi-aquifer well has a head too
        return tuple(int(word) - 1 for word in place[: self.active.ndim])

    def prior(self, unknowns: Mapping[str, Any]) -> Prior:
        """Return the prior that `aquifer_prior` would, with its fields at the cells' centres."""

        @functools.cache
        def field(mask: bytes, **options: Any) -> Prior:
            active = np.frombuffer(mask, bool).reshape(self.active.shape[1:])
            # Each layer has its own field, and a DISU grid has no layers.
            points = self.centres[0] if self.is_unstructured else self.centres[0, ..., :2]
            return unit_field(points, active, **options)

        return model_prior(Layout(self, self.shape, self.kinds, field), unknowns)

    def time_of(self, when: Any) -> float:
        """Return the time of an observation, or refuse one at which MODFLOW gives no value."""
        first = self.periods[0]
        if when is None or when != when:
            if len(self.periods) > 1 or not first.steady:
                raise PcdlError("the model changes in time, so give a time or a date")
            return self.end
        time = time_of(when, self.start, self.time_unit)
        earliest = 0.0 if first.steady else first.durations[0]
        if not (1 - 1e-9) * earliest <= time <= (1 + 1e-9) * self.end:
            raise PcdlError(
                f"the time {time:g} is outside those of MODFLOW's observations, which run from "
                f"{earliest:g} to {self.end:g}"
            )
        return time

    def changed_files(self, inputs: Mapping[str, np.ndarray]) -> dict[str, Blocks]:
        """Return each file that these inputs change, or refuse an input that cannot be set."""
        for name, x in inputs.items():
            shapes = self._shapes(name)
            if x.shape not in shapes:
                raise PcdlError(f"{name} must have the shape {shapes[0]}, not {x.shape}")
        properties, files = self._properties(inputs), {}
        for package, names in ARRAYS.items():
            arrays = {names[name]: x for name, x in properties.items() if name in names}
            for file in self.template.of(package) if arrays else ():
                files[file.name] = whole = blocks.read(file)
                (heading,) = (x for x in whole if blocks.keyword(x) == "griddata")
                whole[heading] = blocks.with_arrays(whole[heading], arrays)
        for kind in self.kinds:
            if any(name.startswith(kind) for name in inputs):
                files |= self._scaled(kind).files(self._factors(kind, inputs))
        return files

    def _scaled(self, kind: str) -> ScaledPackages:
        with _loading, reporting_errors(f"reading the model's {kind}"):
            if kind not in self._packages:
                active = self.active[0] if self.is_unstructured else self.active
                self._packages[kind] = ScaledPackages(
                    self.template, kind, active, len(self.periods)
                )
        return self._packages[kind]

    def _shapes(self, name: str) -> list[tuple[int, ...]]:
        stem = re.sub("_(factor|by_period|by_entry|by_period_and_entry)$", "", name)
        if stem in PROPERTIES and "_by_" not in name:
            return [self.shape] if name == stem else [self.shape, ()]
        if stem not in self.kinds or name == stem:
            known = ", ".join([*PROPERTIES, *self.kinds])
            raise PcdlError(f"the simulator cannot set {name}. In this model it can vary {known}")
        sizes = {"period": len(self.periods), "entry": len(self.entry_cells(stem))}
        shape = tuple(size for axis, size in sizes.items() if axis in name)
        return [shape] if shape else [self.shape, ()]

    def _properties(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the arrays that change, as they are written. K22 and K33 keep their ratio to K."""
        found: dict[str, np.ndarray] = {}
        for key, name in PROPERTIES.items():
            follows = name in ("k22", "k33") and "k" in found
            if not (key in inputs or f"{key}_factor" in inputs or (follows and name in self._own)):
                continue
            values = self.values(name)
            if key in inputs:
                values = inputs[key].reshape(values.shape)
            elif follows:
                values = values * found["k"] / self._own["k"]
            factor = np.broadcast_to(inputs.get(f"{key}_factor", 1.0), self.shape)
            found[name] = np.where(self.active, values * factor.reshape(values.shape), 1)
        for name in self._ratios & set(found):
            found[name] /= found.get("k", self._own["k"])
        if "specific_storage" in found:
            found["specific_storage"] *= self._storing
        return found

    def _factors(self, kind: str, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        field = np.broadcast_to(inputs.get(f"{kind}_factor", 1.0), self.shape)
        factors = np.where(self.active.ravel(), field.ravel(), 1)[self.entry_cells(kind)]
        factors = factors * inputs.get(f"{kind}_by_entry", 1.0)
        factors = factors * inputs.get(f"{kind}_by_period", np.ones(len(self.periods)))[:, None]
        return factors * inputs.get(f"{kind}_by_period_and_entry", 1.0)

    def _read_cells(self, model: Any, dis: Any) -> None:
        self.grid, self.is_unstructured = model.modelgrid, dis.package_type == "disu"
        self.has_vertices = not self.is_unstructured or dis.cell2d.has_data()
        bottom = dis.bot.array[None] if self.is_unstructured else dis.botm.array
        top = np.concatenate([dis.top.array.reshape(bottom[:1].shape), bottom[:-1]])
        self.shape = bottom.shape[1:] if len(bottom) == 1 else bottom.shape
        self.active = reader.array_of(dis.idomain, bottom.shape, 1) > 0
        self._elevations = (top + bottom) / 2
        if not self.is_unstructured:
            for layer, active in zip(self._elevations, self.active, strict=True):
                layer[:] = layer[active].mean() if active.any() else 0

        npf, storage = model.get_package("npf"), model.get_package("sto")
        if not (npf and npf.k.has_data()):
            raise PcdlError("the flow model has no NPF package with a K")
        own = reader.properties(model, top - bottom)
        self._own = {name: np.where(self.active, x, 1) for name, x in own.items()}
        # Some arrays are written as ratios to K, or times the thickness.
        self._ratios = {name for name in own if option(npf, f"{name}overk")}
        is_coefficient = option(storage, "storagecoefficient")
        self._storing = np.where(self.active, top - bottom, 1) if is_coefficient else 1
