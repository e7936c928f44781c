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
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.errors import PcdlError
from pcdl.grid.georeference import Georeference
from pcdl.grid.grid import Grid
from pcdl.io.modflow import lists, loading, streams
from pcdl.io.modflow.lists import PACKAGES, Listed, Mask, option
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
            if faults := list(loading.unsupported(simulation)):
                raise loading.refusal("; ".join(faults))
            return _aquifer(simulation, path, include_root)
    except PcdlError as error:
        raise PcdlError(f"{path}: {error}") from None


def _aquifer(simulation: Any, path: Path, include_root: str | Path | None) -> Aquifer:
    model, tdis = simulation.get_model(), simulation.tdis
    for name in ("dis", "npf", "ic"):
        if not _packages(model, name):
            raise PcdlError(f"the model has no {name.upper()} package")
    (dis,) = _packages(model, "dis")
    shape = dis.nlay.array, dis.nrow.array, dis.ncol.array
    domain = np.reshape(dis.idomain.array, shape) if dis.idomain.has_data() else np.ones(shape)
    thickness = -np.diff(np.concatenate([dis.top.array[None], dis.botm.array]), axis=0)
    arrays: dict[str, Any] = _arrays(model, thickness)
    arrays |= {"bottom": dis.botm.array, "passing": domain < 0}
    timing = list(_timing(model, tdis))
    stresses, downstream = _stresses(model, timing, domain > 0, arrays["unconfined"])
    west, south, angle = (
        float(option(dis, name) or 0) for name in ("xorigin", "yorigin", "angrot")
    )
    origin, unit = (west, south, angle), LENGTH_UNITS.get(option(dis, "length_units"), "")
    grid = _grid(dis, domain > 0, thickness, origin)
    root = str(Path(include_root).resolve()) if include_root else None
    readings: dict[str, Any] = {}
    try:
        aquifer = Aquifer(
            grid,
            dis.top.array,
            periods=list(_periods(model, timing, stresses, shape)),
            downstream=downstream,
            start=_start(tdis),
            time_unit=option(tdis, "time_units") or "",
            source=Source(str(path.resolve()), root, origin, readings, unit),
            **{name: x.reshape(grid.shape) for name, x in arrays.items()},
            **_options(model),
        )
    except PcdlError as error:
        raise PcdlError(f"{error}. {loading.ROUTE}") from None
    recharge = [period for package in stresses.get("recharge", ()) for period in package]
    readings |= observations(model, aquifer, recharge)
    return aquifer


def _packages(model: Any, kind: str) -> list[Any]:
    return [package for package in model.packagelist if package.package_type == kind]


def _arrays(model: Any, thickness: Float[np.ndarray, "layer row column"]) -> dict[str, np.ndarray]:
    """Return the properties of NPF, IC and STO, by their names in an `Aquifer`."""

    def array(data: Any) -> np.ndarray:
        return (
            np.reshape(data.array, thickness.shape)
            if data.has_data()
            else np.zeros(thickness.shape)
        )

    npf = _packages(model, "npf")[0]
    kinds = array(npf.icelltype)
    found = {"k": array(npf.k), "initial": array(_packages(model, "ic")[0].strt)}
    found["initial_thickness"] = (kinds < 0) & bool(option(npf, "thickstrt"))
    found["unconfined"] = (kinds != 0) & ~found["initial_thickness"]
    for name in ("k22", "k33"):
        if getattr(npf, name).has_data():
            scale = found["k"] if option(npf, f"{name}overk") else 1
            found[name] = array(getattr(npf, name)) * scale
    for sto in _packages(model, "sto"):
        per = np.where(thickness > 0, thickness, 1) if option(sto, "storagecoefficient") else 1
        found["specific_storage"] = array(sto.ss) / per
        found["specific_yield"] = array(sto.sy)
        found["unconfined_storage"] = array(sto.iconvert) != 0
    return found


def _options(model: Any) -> dict[str, Any]:
    npf, storage = _packages(model, "npf")[0], _packages(model, "sto")
    return {
        "upstream": model.name_file.newtonoptions.has_data(),
        "averaging": option(npf, "alternative_cell_averaging") or "harmonic",
        "variable_vertical": npf.cvoptions.has_data(),
        "dewatered": "dewatered" in str(option(npf, "cvoptions")).lower(),
        "perched": bool(option(npf, "perched")),
        "confined_storage_only": any(option(sto, "ss_confined_only") for sto in storage),
    }


def _start(tdis: Any) -> datetime | None:
    with contextlib.suppress(ValueError):  # MODFLOW takes any text
        return datetime.fromisoformat(str(option(tdis, "start_date_time")).strip("'\"").upper())
    return None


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


def _timing(model: Any, tdis: Any) -> Iterator[StressPeriod]:
    """Yield the periods, as yet with no stresses."""
    storage = _packages(model, "sto")
    steady = not storage
    for period, (length, steps, multiplier) in enumerate(tdis.perioddata.array[: model.nper]):
        for sto in storage:
            steady = sto.steady_state.get_data(period) or (
                steady and not sto.transient.get_data(period)
            )
        yield StressPeriod(
            float(length), steps=int(steps), multiplier=float(multiplier), steady=bool(steady)
        )


def _stresses(
    model: Any, timing: Sequence[StressPeriod], active: Mask, unconfined: Mask
) -> tuple[Stresses, list[list[int]]]:
    """Return the rows of every package, and the reaches that each reach flows into."""
    starts = np.cumsum([0, *(period.length for period in timing)])
    times = [
        start + np.r_[0, x.durations.cumsum()] for start, x in zip(starts, timing, strict=False)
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
    model: Any, timing: Sequence[StressPeriod], stresses: Stresses, shape: tuple[int, ...]
) -> Iterator[StressPeriod]:
    first = int(shape[0] == 1)  # a cell of a plane has no layer
    barriers = [list(lists.barriers(hfb, len(timing))) for hfb in _packages(model, "hfb")]
    for index, period in enumerate(timing):
        given: dict[str, Any] = {"labels": {}}
        for kind, packages in stresses.items():
            rows, labels = lists.joined([package[index] for package in packages], KINDS[kind])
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
