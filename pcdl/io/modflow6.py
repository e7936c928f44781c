"""Turn a MODFLOW 6 simulation, which FloPy reads, into an `Aquifer`.

Only what is listed here is accepted, so nothing that would change the heads is left out in silence.
"""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.periods import StressPeriod
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.georeference import Georeference
from pcdl.grid.grid import Grid
from pcdl.io.formats.stored import check_readable
from pcdl.io.modflow_files import Copies

NAME = "mfsim.nam"
LISTS = {
    "chd": ("fixed_heads", "head"),
    "wel": ("wells", "q"),
    "riv": ("rivers", "stage", "cond", "rbot"),
    "drn": ("drains", "elev", "cond"),
    "ghb": ("general_heads", "bhead", "cond"),
    "rch": ("recharge", "recharge"),
}
APPLIED = {
    "nam": "packages newtonoptions",
    "dis": "nlay nrow ncol delr delc top botm idomain xorigin yorigin angrot crs",
    "npf": "icelltype k k22 k33 k22overk k33overk",
    "ic": "strt",
    "sto": "iconvert ss sy storagecoefficient steady-state transient",
    "rcha": "readasarrays irch recharge fixed_cell",  # with no dry cell, recharge never moves down
    **dict.fromkeys(LISTS, "maxbound stress_period_data fixed_cell"),
}
OUTPUT_PACKAGES = ("oc", "obs")
HARMLESS = (
    *("list", "print_input", "print_flows", "save_flows", "save_specific_discharge", "nogrb"),
    *("save_saturation", "length_units", "grb_filerecord", "export_array_ascii", "obs_filerecord"),
    *("auxiliary", "aux", "boundnames", "wetdry"),
)


def read_modflow(path: str | Path, include_root: str | Path | None = None) -> Aquifer:
    """Read a MODFLOW 6 groundwater flow model from its `mfsim.nam`.

    A model of one layer is on a plane. A package, an option or a kind of grid that would change the
    heads and is not applied causes an error that names it. Its files must lie in the folder of
    `mfsim.nam`, or in the folder `include_root`.
    """
    import flopy

    path = _simulation_file(Path(path))
    try:
        with (
            reporting_errors("FloPy"),
            contextlib.redirect_stdout(io.StringIO()) as printed,
            tempfile.TemporaryDirectory() as folder,
        ):
            Copies(path, include_root, Path(folder))
            # FloPy's pandas reader drops a block that follows a list with no blank line.
            simulation = flopy.mf6.MFSimulation.load(
                sim_ws=folder, verbosity_level=0, use_pandas=False
            )
            if faults := list(_unsupported(simulation, printed.getvalue())):
                raise PcdlError(f"pcdl does not apply {'; '.join(faults)}")
            return _aquifer(simulation.get_model(), simulation.tdis.perioddata.array)
    except PcdlError as error:
        raise PcdlError(f"{path}: {error}") from None


def _simulation_file(path: Path) -> Path:
    path = path / NAME if path.is_dir() else path
    check_readable(path)
    with reporting_errors(f"reading {path}"):
        is_version_6 = "begin" in path.read_text(errors="replace").lower().split()
    if not is_version_6:
        raise PcdlError(
            f"{path} is not a MODFLOW 6 name file. If it is a MODFLOW-2005, NWT or LGR model, "
            f"convert it with `mf5to6 {path.name} NEW_NAME`, which comes with MODFLOW 6, and give "
            f"the {NAME} that it writes"
        )
    if path.name != NAME:
        raise PcdlError(f"give the simulation's {NAME}, which holds the times, and not {path}")
    return path


def _unsupported(simulation: Any, printed: str) -> Iterator[str]:
    if printed.strip():
        yield f"what FloPy could not read ({' '.join(printed.split())[:300]})"
    if len(names := simulation.model_names) != 1 or simulation.get_model().model_type != "gwf6":
        kinds = ", ".join(f"{name} ({simulation.get_model(name).model_type})" for name in names)
        yield f"anything but one GWF6 model, and this has {kinds or 'none'}"
        return
    if len(simulation.exchange_files):
        yield "exchanges"
    model = simulation.get_model()
    loaded = {Path(package.filename).name for package in model.packagelist}
    for kind, file, *_ in model.name_file.packages.array:
        if Path(file).name not in loaded:  # FloPy passes over what it does not know
            yield f"the package {kind.upper()}"
    for package in [model.name_file, *model.packagelist]:
        kind = package.package_type.lower()
        if kind not in (*APPLIED, *OUTPUT_PACKAGES):
            yield f"the package {kind.upper()}"
        if kind not in APPLIED:
            continue
        text = Path(package.get_file_path()).read_text(errors="replace").lower()
        for option in _unknown_options(package, text):
            yield f"the option {option.upper()} of {kind.upper()}"
        for period in _dropped_periods(package, text):
            yield f"PERIOD {period} of {package.filename}, which FloPy did not load"
        for block in package.blocks.values():
            for name, data in block.datasets.items():
                if name not in (*APPLIED[kind].split(), *HARMLESS) and _is_set(name, data):
                    yield f"the option {_keyword(name)} of {kind.upper()}"


def _unknown_options(package: Any, text: str) -> list[str]:
    """Return the options that FloPy has passed over, as it does those of a later MODFLOW."""
    block = re.search(r"^\s*begin\s+options.*?$(.*?)^\s*end\b", text, re.DOTALL | re.MULTILINE)
    known = {key[0] for key in package.blocks["options"].datasets_keyword} | {"aux"}
    words = re.findall(r"^[ \t]*([a-z]\w*)", block[1], re.MULTILINE) if block else ()
    return [word for word in words if word not in known]


def _dropped_periods(package: Any, text: str) -> list[int]:
    """Return the periods whose block is in the file, but not among those that FloPy loaded."""
    written = re.findall(r"^[ \t]*begin[ \t]+period[ \t]+(\d+)", text, re.MULTILINE)
    if not written:
        return []
    headers = package.blocks["period"].block_headers
    loaded = {header.get_transient_key() for header in headers}
    periods = range(1, package.model_or_sim.nper + 1)  # MODFLOW never reads a later block
    return [n for n in map(int, written) if n in periods and n - 1 not in loaded]


def _is_set(name: str, data: Any) -> bool:
    return bool(data.has_data() and (not name.startswith("angle") or np.any(data.array)))


def _keyword(name: str) -> str:
    known = {"cvoptions": "variablecv", "xt3doptions": "xt3d", "ts_filerecord": "ts6"}
    return known.get(name, name.removesuffix("_filerecord").removesuffix("_record")).upper()


def _aquifer(model: Any, lengths: np.ndarray) -> Aquifer:
    dis, npf, sto = (model.get_package(name) for name in ("dis", "npf", "sto"))
    if missing := [name for name in ("dis", "npf", "ic") if model.get_package(name) is None]:
        raise PcdlError(f"the model has no {missing[0].upper()} package")
    shape = dis.nlay.array, dis.nrow.array, dis.ncol.array
    own = shape[shape[0] == 1 :]

    def array(data: Any, default: Any = None) -> Any:
        return np.reshape(data.array, own) if data.has_data() else default

    if np.min(domain := array(dis.idomain, np.ones(own))) < 0:
        raise PcdlError("pcdl does not apply an IDOMAIN below 0, for vertical pass-through cells")
    thickness = -np.diff(np.concatenate([dis.top.array[None], dis.botm.array]), axis=0).reshape(own)
    grid, k = _grid(dis, domain > 0, thickness), array(npf.k)
    properties = {
        name: array(getattr(npf, name)) * (k if getattr(npf, f"{name}overk").get_data() else 1)
        for name in ("k22", "k33")
        if getattr(npf, name).has_data()
    }
    if sto is not None:
        per = np.where(thickness > 0, thickness, 1) if sto.storagecoefficient.get_data() else 1
        properties["specific_storage"] = array(sto.ss, 0.0) / per
        properties["specific_yield"] = array(sto.sy, 0.0)
        properties["unconfined_storage"] = array(sto.iconvert, 0) != 0
    return Aquifer(
        grid,
        dis.top.array,
        array(dis.botm),
        k,
        list(_periods(model, lengths, shape)),
        unconfined=array(npf.icelltype, 0) != 0,
        initial=array(model.get_package("ic").strt),
        upstream=model.name_file.newtonoptions.has_data(),
        **properties,
    )


def _grid(dis: Any, active: np.ndarray, thickness: np.ndarray) -> Grid:
    dx, dy = (x.array.astype(float) for x in (dis.delr, dis.delc))
    west, south = (float(x.get_data() or 0) for x in (dis.xorigin, dis.yorigin))
    crs = dis.crs.get_data() if hasattr(dis, "crs") else None
    place = Georeference(
        west, south + dy.sum(), crs and str(np.ravel(crs)[0]), float(dis.top.array.mean())
    )
    if angle := dis.angrot.get_data():
        message = (
            f"the grid is rotated by {angle:g} degrees, so its outputs are not placed on a map"
        )
        warnings.warn(message, PcdlWarning, stacklevel=4)
    options: dict[str, Any] = {"active": active, "georeference": None if angle else place}
    if active.ndim == 3:
        means = np.ma.array(thickness, mask=~active).mean((1, 2)).filled(1)
        options |= {"layers": len(active), "depth": np.where(means > 0, means, 1)}
    return Grid(len(dy), len(dx), dx, dy, "cell", **options)


def _periods(model: Any, lengths: np.ndarray, shape: tuple[int, ...]) -> Iterator[StressPeriod]:
    """Yield the periods. A package keeps its data until a later block replaces them."""
    sto, latest = model.get_package("sto"), dict[Any, Any]()
    steady, flat = sto is None, int(shape[0] == 1)
    for period, (length, steps, multiplier) in enumerate(lengths):
        if sto is not None:
            steady = bool(
                sto.steady_state.get_data(period) or (steady and not sto.transient.get_data(period))
            )
        lists: dict[str, Any] = {kind: [] for kind, *_ in LISTS.values()}
        recharge = np.zeros(shape)
        for package in model.packagelist:
            if (kind := package.package_type.lower()) == "rcha":
                for name in ("irch", "recharge"):
                    if (
                        values := getattr(package, name).get_data(period, apply_mult=True)
                    ) is not None:
                        latest[package, name] = values
                layers = latest.get((package, "irch"), 0) + np.zeros(shape[1:], int)
                recharge[layers, *np.indices(shape[1:])] += latest.get((package, "recharge"), 0)
            elif kind in LISTS:
                data, (name, *columns) = package.stress_period_data, LISTS[kind]
                if (rows := data.get_data(period)) is not None or data.empty_keys.get(period):
                    rows = () if rows is None else rows
                    latest[package] = [(*x["cellid"], *(x[c] for c in columns)) for x in rows]
                lists[name] += latest.get(package, [])
        for *cell, rate in lists.pop("recharge"):
            recharge[*cell] += rate
        lists = {name: [row[flat:] for row in rows] for name, rows in lists.items()}
        yield StressPeriod(
            float(length),
            steps=int(steps),
            multiplier=float(multiplier),
            steady=steady,
            recharge=recharge.reshape(shape[flat:]),
            **lists,
        )
