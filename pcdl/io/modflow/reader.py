"""Turn a MODFLOW 6 simulation, which FloPy reads, into an `Aquifer`."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.periods import StressPeriod
from pcdl.equations.aquifers.readings import Source
from pcdl.equations.aquifers.tables import joined
from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.grid.grid import Grid
from pcdl.io.modflow import lists, loading, streams
from pcdl.io.modflow.kept import kept_of
from pcdl.io.modflow.lists import PACKAGES, Listed, Mask
from pcdl.io.modflow.loading import option, packages_of
from pcdl.io.modflow.observations import observations

Stresses = Mapping[str, list[list[Listed]]]  # by kind, package and period

LENGTH_UNITS = {"meters": "m", "feet": "ft", "centimeters": "cm"}


def read_modflow(path: str | Path, include_root: str | Path | None = None) -> Aquifer:
    """Read a MODFLOW 6 groundwater flow model from its `mfsim.nam`.

    A model of one layer is on a plane. A package, an option or a kind of grid that would change the
    heads and is not applied causes an error that names it. Its files must lie in the folder of
    `mfsim.nam`, or in the folder `include_root`.
    """
    path = loading.simulation_file(Path(path))
    try:
        with loading.loaded(path, include_root) as simulation:
            faults = dict.fromkeys(loading.unsupported(simulation))
            if faults:
                raise loading.refusal("; ".join(faults))
            return _aquifer(simulation.get_model(), path)
    except PcdlError as error:
        raise PcdlError(f"{path}: {error}") from None


def timing(model: Any) -> tuple[list[StressPeriod], datetime | None, str]:
    """Return a model's periods, as yet with no stresses, its start, and its unit of time."""
    tdis, storage = model.simulation.tdis, packages_of(model, "sto")
    periods, start, steady = [], None, not storage
    for index, (length, steps, multiplier) in enumerate(tdis.perioddata.array[: model.nper]):
        for sto in storage:
            stays_steady = steady and not sto.transient.get_data(index)
            steady = bool(sto.steady_state.get_data(index) or stays_steady)
        periods.append(
            StressPeriod(float(length), steady=steady, steps=int(steps), multiplier=multiplier)
        )
    with contextlib.suppress(ValueError):  # MODFLOW takes any text
        start = datetime.fromisoformat(str(option(tdis, "start_date_time")).strip("'\"").upper())
    return periods, start, (option(tdis, "time_units") or "").replace("unknown", "")


def properties(model: Any, thickness: Float[np.ndarray, "layer *cell"]) -> dict[str, np.ndarray]:
    """Return the conductivities and storages that a model gives, by their names in an `Aquifer`."""
    npf, shape = packages_of(model, "npf")[0], thickness.shape
    found = {"k": array_of(npf.k, shape)}
    for name in ("k22", "k33"):
        if getattr(npf, name).has_data():
            scale = found["k"] if option(npf, f"{name}overk") else 1
            found[name] = array_of(getattr(npf, name), shape) * scale
    for sto in packages_of(model, "sto"):
        per = np.where(thickness > 0, thickness, 1) if option(sto, "storagecoefficient") else 1
        found["specific_storage"] = array_of(sto.ss, shape) / per
        found["specific_yield"] = array_of(sto.sy, shape)
    return found


def length_unit(dis: Any) -> str:
    return LENGTH_UNITS.get(option(dis, "length_units"), "")


def array_of(data: Any, shape: tuple[int, ...], default: float = 0) -> np.ndarray:
    return np.reshape(data.array, shape) if data.has_data() else np.full(shape, default)


def _aquifer(model: Any, path: Path) -> Aquifer:
    for name in ("dis", "npf", "ic"):
        if not packages_of(model, name):
            raise PcdlError(f"the model has no {name.upper()} package")
    (dis,), (npf,), (ic,) = (packages_of(model, name) for name in ("dis", "npf", "ic"))
    storage, shape = packages_of(model, "sto"), (dis.nlay.array, dis.nrow.array, dis.ncol.array)
    domain, kinds = array_of(dis.idomain, shape, 1), array_of(npf.icelltype, shape)
    thickness = -np.diff(np.concatenate([dis.top.array[None], dis.botm.array]), axis=0)
    arrays: dict[str, Any] = properties(model, thickness)
    arrays |= {"bottom": dis.botm.array, "passing": domain < 0, "initial": array_of(ic.strt, shape)}
    arrays["initial_thickness"] = (kinds < 0) & bool(option(npf, "thickstrt"))
    arrays["unconfined"] = (kinds != 0) & ~arrays["initial_thickness"]
    for sto in storage:
        arrays["unconfined_storage"] = array_of(sto.iconvert, shape) != 0
    periods, start, time_unit = timing(model)
    stresses, downstream = _stresses(model, periods, domain > 0, arrays["unconfined"])
    origin: Any = tuple(float(option(dis, x) or 0) for x in ("xorigin", "yorigin", "angrot"))
    grid = _grid(dis, domain > 0, thickness, origin)
    readings: dict[str, Any] = {}  # which need the aquifer's tables
    try:
        aquifer = Aquifer(
            grid,
            dis.top.array,
            periods=list(_periods(model, periods, stresses, shape)),
            downstream=downstream,
            upstream=model.name_file.newtonoptions.has_data(),
            averaging=option(npf, "alternative_cell_averaging") or "harmonic",
            variable_vertical=npf.cvoptions.has_data(),
            dewatered="dewatered" in str(option(npf, "cvoptions")).lower(),
            perched=bool(option(npf, "perched")),
            confined_storage_only=any(option(sto, "ss_confined_only") for sto in storage),
            start=start,
            time_unit=time_unit,
            source=Source(str(path.resolve()), origin, readings, length_unit(dis), kept_of(model)),
            **{name: x.reshape(grid.shape) for name, x in arrays.items()},
        )
    except PcdlError as error:
        raise PcdlError(f"{error}. {loading.ROUTE}") from None
    recharge = [period for package in stresses.get("recharge", ()) for period in package]
    readings |= observations(aquifer, recharge)
    return aquifer


def _grid(dis: Any, active: Mask, thickness: np.ndarray, origin: Sequence[float]) -> Grid:
    dx, dy = (x.array.astype(float) for x in (dis.delr, dis.delc))
    west, south, angle = origin
    crs = dis.crs.get_data() if hasattr(dis, "crs") else None
    tops = np.ma.masked_invalid(np.ma.array(dis.top.array, mask=~active.any(0)))
    top = float(np.ma.filled(tops.mean(), 0))
    place = Georeference(west, south + dy.sum(), crs and str(np.ravel(crs)[0]), top)
    options: dict[str, Any] = {"active": active[0], "georeference": None if angle else place}
    if len(active) > 1:
        means = np.ma.array(thickness, mask=~active).mean((1, 2)).filled(1)
        options |= {"active": active, "layers": len(active), "depth": np.where(means > 0, means, 1)}
    return Grid(len(dy), len(dx), dx, dy, "cell", **options)


def _stresses(
    model: Any, periods: Sequence[StressPeriod], active: Mask, unconfined: Mask
) -> tuple[Stresses, list[list[int]]]:
    """Return the rows of every package, and the reaches that each reach flows into."""
    starts = np.cumsum([0, *(period.length for period in periods)])
    times = [
        start + np.r_[0, x.durations.cumsum()] for start, x in zip(starts, periods, strict=False)
    ]
    found: dict[str, list[list[Listed]]] = {}
    downstream: list[list[int]] = []
    for package in model.packagelist:
        if package.package_type[:3] in PACKAGES:
            kind = PACKAGES[package.package_type[:3]].kind
            found.setdefault(kind, []).append(lists.listed(package, times, active, unconfined))
        elif package.package_type == "sfr":
            found.setdefault("streams", []).append(streams.reaches(package, times, active))
            downstream += streams.downstream(package, len(downstream))
    return found, downstream


def _periods(
    model: Any, periods: Sequence[StressPeriod], stresses: Stresses, shape: tuple[int, ...]
) -> Iterator[StressPeriod]:
    first = int(shape[0] == 1)  # a cell of a plane has no layer
    barriers = [list(lists.barriers(hfb, len(periods))) for hfb in packages_of(model, "hfb")]
    for index, period in enumerate(periods):
        given: dict[str, Any] = {"labels": {}}
        for kind, packages in stresses.items():
            rows = joined(kind, [package[index].rows for package in packages], 3)
            labels = [label for package in packages for label in package[index].labels]
            if kind == "recharge":
                rates = np.zeros((len(rows), *shape))
                places: Any = (slice(None), *rows[0, :, :3].astype(int).T)
                np.add.at(rates, places, rows[..., 3])
                given[kind] = rates if len(rates) > 1 else rates.reshape(shape[first:])
            elif labels:
                given[kind] = rows[..., first:] if len(rows) > 1 else rows[0, :, first:]
                given["labels"][kind] = labels
        if barriers:
            rows = np.concatenate([package[index] for package in barriers])
            given["barriers"] = np.delete(rows, [0, 3], 1) if first else rows
        yield replace(period, **given)
