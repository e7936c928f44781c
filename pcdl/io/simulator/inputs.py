"""Read a simulation's cells, times and own values, and write the files that an input changes."""

import contextlib
import functools
import threading
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.equations.aquifers.periods import StressPeriod, time_of
from pcdl.equations.aquifers.unknowns import Model, model_prior
from pcdl.errors import PcdlError
from pcdl.io.simulator import blocks
from pcdl.io.simulator.stresses import PACKAGES, Stresses
from pcdl.io.simulator.template import Template
from pcdl.priors.prior import Prior
from pcdl.priors.scattered import unit_field

# Each property's package, and its array there.
ARRAYS = {
    "K": ("npf", "k"),
    "K22": ("npf", "k22"),
    "K33": ("npf", "k33"),
    "specific_storage": ("sto", "ss"),
    "specific_yield": ("sto", "sy"),
}

_loading = threading.Lock()  # FloPy's messages are silenced for the whole process


class Inputs:
    """The inputs of the flow model in a template.

    Attributes:
        active: The active cells, by layer. A DISU grid is one layer.
        shape: That of a field, which has no axis for a lone layer.
        own: The model's values of each property that it gives.
        grid: FloPy's grid.
        cell_words: How many numbers give a cell in the model's files.
        changes: Whether the model has anything but one steady period.
    """

    def __init__(self, template: Template) -> None:
        self._template, self._stresses = template, dict[str, Stresses]()
        with template.loaded("npf", "sto") as model:
            self._read_cells(model)
            self._read_times(model)

    def values(self, name: str) -> Float[np.ndarray, "layer *cell"]:
        """Return the model's own values of a property."""
        if name in ("K22", "K33"):
            return self.own.get(name, self.own["K"])
        if name not in self.own:
            raise PcdlError(f"the model has no {name}")
        return self.own[name]

    def stresses(self, kind: str) -> Stresses:
        with _loading:
            if kind not in self._stresses:
                active = self.active[0] if self._is_unstructured else self.active
                self._stresses[kind] = Stresses(self._template, kind, active, self.periods)
        return self._stresses[kind]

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

    def prior(self, unknowns: Mapping[str, Any]) -> Prior:
        @functools.cache
        def field(mask: bytes, **options: Any) -> Prior:
            active = np.frombuffer(mask, bool).reshape(self.active.shape[1:])
            # Each layer has its own field, and a DISU grid has no layers.
            points = self.centres[0] if self._is_unstructured else self.centres[0, ..., :2]
            return unit_field(points, active, **options)

        model = Model(
            self.shape,
            self.active,
            self.periods,
            self.values,
            self.kinds,
            lambda kind: self.stresses(kind).cells,
            lambda active, **options: field(active.tobytes(), **options),
        )
        return model_prior(model, unknowns)

    def time_of(self, when: Any) -> float:
        """Return the time of an observation, or refuse one at which MODFLOW gives no value."""
        if when is None or when != when:
            if self.changes:
                raise PcdlError("the model changes in time, so give a time or a date")
            return self.end
        time = time_of(when, self.start, self.time_unit)
        if not (1 - 1e-9) * self._earliest <= time <= (1 + 1e-9) * self.end:
            raise PcdlError(
                f"the time {time:g} is outside those of MODFLOW's observations, which run from "
                f"{self._earliest:g} to {self.end:g}"
            )
        return time

    def check(self, inputs: Mapping[str, np.ndarray]) -> None:
        """Refuse an input that cannot be set, or that has another shape."""
        for name, x in inputs.items():
            shapes = self._shapes(name)
            if x.shape not in shapes:
                raise PcdlError(f"{name} must have the shape {shapes[0]}, not {x.shape}")

    def files(self, inputs: Mapping[str, np.ndarray]) -> dict[str, str]:
        """Return the text of each file that these inputs change."""
        self.check(inputs)
        arrays, files = self._arrays(inputs), {}
        for package in {ARRAYS[name][0] for name in arrays}:
            (file,) = self._template.files(package)
            whole = blocks.read(file)
            (lines,) = (block.lines for block in whole if block.heading[0] == "griddata")
            for name, values in arrays.items():
                if ARRAYS[name][0] == package:
                    lines[:] = blocks.with_array(lines, ARRAYS[name][1], values)
            files[file.name] = blocks.as_text(whole)
        for kind in PACKAGES:
            if any(name.startswith(kind) for name in inputs):
                files |= self.stresses(kind).files(self._factors(kind, inputs))
        return files

    def _shapes(self, name: str) -> list[tuple[int, ...]]:
        if name.removesuffix("_factor") in ARRAYS:
            self.values(name.removesuffix("_factor"))
            return [self.shape] if name in ARRAYS else [self.shape, ()]
        for kind in self.kinds:
            if name.startswith(kind):
                entries = len(self.stresses(kind).cells)
                shapes = {
                    f"{kind}_factor": [self.shape, ()],
                    f"{kind}_by_period": [(self.periods,)],
                    f"{kind}_by_entry": [(entries,)],
                    f"{kind}_by_period_and_entry": [(self.periods, entries)],
                }
                if name in shapes:
                    return shapes[name]
        known = ", ".join([*ARRAYS, *self.kinds])
        raise PcdlError(f"the simulator cannot set {name}. In this model it can vary {known}")

    @property
    def kinds(self) -> list[str]:
        """The kinds of stress that the model has, and that can be varied."""
        return [kind for kind, (package, *_) in PACKAGES.items() if self._template.files(package)]

    def _arrays(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the arrays that change, as they are written. K22 and K33 keep their ratio to K."""
        found: dict[str, np.ndarray] = {}
        for name in ARRAYS:
            follows = name in ("K22", "K33") and "K" in found
            if not (name in inputs or f"{name}_factor" in inputs or (follows and name in self.own)):
                continue
            values = self.values(name)
            if name in inputs:
                values = inputs[name].reshape(values.shape)
            elif follows:
                values = values * found["K"] / self.own["K"]
            factor = np.broadcast_to(inputs.get(f"{name}_factor", 1.0), self.shape)
            found[name] = np.where(self.active, values * factor.reshape(values.shape), 1)
        for name in self._ratios & set(found):
            found[name] /= found.get("K", self.own["K"])
        if "specific_storage" in found:
            found["specific_storage"] *= self._storing
        return found

    def _factors(self, kind: str, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        cells = self.stresses(kind).cells
        field = np.broadcast_to(inputs.get(f"{kind}_factor", 1.0), self.shape)
        factors = np.where(self.active.ravel(), field.ravel(), 1)[cells]
        factors = factors * inputs.get(f"{kind}_by_entry", 1.0)
        factors = factors * inputs.get(f"{kind}_by_period", np.ones(self.periods))[:, None]
        return factors * inputs.get(f"{kind}_by_period_and_entry", 1.0)

    def _read_cells(self, model: Any) -> None:
        (dis,) = (x for x in model.packagelist if x.package_type.startswith("dis"))
        self.grid, self._is_unstructured = model.modelgrid, dis.package_type == "disu"
        if self._is_unstructured:
            top, bottom = dis.top.array[None], dis.bot.array[None]
        else:
            bottom = dis.botm.array
            top = np.concatenate([dis.top.array.reshape(bottom[:1].shape), bottom[:-1]])
        self.shape = bottom.shape[1:] if len(bottom) == 1 else bottom.shape
        self.length_unit = (dis.length_units.get_data() or "").lower()
        domain = dis.idomain.array if dis.idomain.has_data() else np.ones(bottom.shape)
        self.active = domain.reshape(bottom.shape) > 0
        self.has_vertices = not self._is_unstructured or dis.cell2d.has_data()
        self.cell_words = 1 if self._is_unstructured else bottom.ndim
        self._elevations = (top + bottom) / 2
        if not self._is_unstructured:
            for layer, active in zip(self._elevations, self.active, strict=True):
                layer[:] = layer[active].mean() if active.any() else 0

        packages = {name: model.get_package(name) for name in ("npf", "sto")}
        self.own, self._ratios, self._storing = {}, set[str](), np.ones(bottom.shape)
        for name, (package, array) in ARRAYS.items():
            if packages[package] and getattr(packages[package], array).has_data():
                values = getattr(packages[package], array).array.reshape(bottom.shape)
                self.own[name] = np.where(self.active, values, 1)
        if "K" not in self.own:
            raise PcdlError("the flow model has no NPF package with a K")
        for name in {"K22", "K33"} & set(self.own):
            if getattr(packages["npf"], f"{name.lower()}overk").get_data():
                self._ratios.add(name)
                self.own[name] *= self.own["K"]
        if "specific_storage" in self.own and packages["sto"].storagecoefficient.get_data():
            self._storing = np.where(self.active, top - bottom, 1)
            self.own["specific_storage"] /= self._storing

    def _read_times(self, model: Any) -> None:
        tdis, sto = model.simulation.tdis, model.get_package("sto")
        lengths = tdis.perioddata.array
        self.periods, self.end = len(lengths), float(lengths["perlen"].sum())
        self.starts_steady = sto is None or bool(sto.steady_state.get_data(0))
        self.changes = self.periods > 1 or not self.starts_steady
        self.time_unit, self.start = (tdis.time_units.get_data() or "").lower(), None
        with contextlib.suppress(ValueError):  # MODFLOW takes any text
            self.start = datetime.fromisoformat(
                str(tdis.start_date_time.get_data()).strip("'\"").upper()
            )
        length, steps, multiplier = lengths[0]
        first = StressPeriod(float(length), steady=True, steps=int(steps), multiplier=multiplier)
        self._earliest = 0.0 if self.starts_steady else first.durations[0]
