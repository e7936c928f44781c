"""Load a MODFLOW 6 simulation with FloPy, and name whatever in it pcdl does not apply.

Only what is listed here is accepted, so nothing that would change the heads is left out in silence.
"""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdl.errors import PcdlError, reporting_errors
from pcdl.io.formats.stored import check_readable
from pcdl.io.modflow import blocks
from pcdl.io.modflow.copies import Copies

NAME = "mfsim.nam"
ROUTE = "If MODFLOW runs this model, `pcdl invert --simulator=mf6` can calibrate it"
LIST = "maxbound stress_period_data auxmultname ts_filerecord"
ARRAYS = "readasarrays auxmultname tas_filerecord"
# With no cell out of the model for being dry, FIXED_CELL and REWET change nothing.
APPLIED = {
    "tdis": "time_units start_date_time nper perioddata",
    "nam": "packages newtonoptions",
    "dis": "nlay nrow ncol delr delc top botm idomain xorigin yorigin angrot crs",
    "npf": "icelltype k k22 k33 k22overk k33overk alternative_cell_averaging thickstrt cvoptions "
    "perched rewet_record wetdry",
    "ic": "strt",
    "sto": "iconvert ss sy storagecoefficient ss_confined_only steady-state transient",
    "chd": LIST,
    "wel": f"{LIST} auto_flow_reduce",
    "riv": LIST,
    "drn": f"{LIST} auxdepthname",
    "ghb": LIST,
    "rch": f"{LIST} fixed_cell",
    "evt": f"{LIST} fixed_cell nseg surf_rate_specified",
    "rcha": f"{ARRAYS} fixed_cell irch recharge",
    "evta": f"{ARRAYS} fixed_cell ievt surface rate depth",
    "hfb": "maxhfb stress_period_data",
    "sfr": "nreaches packagedata connectiondata diversions perioddata ts_filerecord "
    "unit_conversion length_conversion time_conversion",
}
UNCHECKED = ("oc", "obs", "ts", "tas", "ncf")
HARMLESS = re.compile(
    r"list|nogrb|length_units|aux|auxiliary|boundnames|(print|save|export|maximum)_\w+"
    r"|(grb|obs|afrcsv|stage|budget|budgetcsv|package_convergence|ncf|nc_\w+)_filerecord"
)


def simulation_file(path: Path) -> Path:
    """Return the simulation's name file, given that or its folder."""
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


@contextlib.contextmanager
def loaded(path: Path, include_root: str | Path | None) -> Iterator[Any]:
    """Yield FloPy's simulation, read from checked copies that last as long as the context."""
    import flopy

    with reporting_errors("FloPy", f". {ROUTE}"), tempfile.TemporaryDirectory() as folder:
        Copies(path, include_root, Path(folder))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            # FloPy's pandas reader drops a block that follows a list with no blank line.
            simulation = flopy.mf6.MFSimulation.load(
                sim_ws=folder, verbosity_level=0, use_pandas=False
            )
        if printed.getvalue().strip():
            raise PcdlError(
                f"FloPy could not read it: {' '.join(printed.getvalue().split())[:300]}"
            )
        yield simulation


def refusal(what: str) -> PcdlError:
    return PcdlError(f"pcdl does not apply {what}. {ROUTE}")


def unsupported(simulation: Any) -> Iterator[str]:
    names = simulation.model_names
    if len(names) != 1 or simulation.get_model().model_type != "gwf6":
        kinds = ", ".join(f"{name} ({simulation.get_model(name).model_type})" for name in names)
        yield f"anything but one GWF6 model, and this has {kinds or 'none'}"
        return
    if len(simulation.exchange_files):
        yield "exchanges"
    model = simulation.get_model()
    files = {Path(package.filename).name for package in model.packagelist}
    for kind, file, *_ in model.name_file.packages.array:
        if Path(file).name not in files:  # FloPy passes over what it does not know
            yield f"the package {kind.upper()}"
    for package in [simulation.tdis, model.name_file, *model.packagelist]:
        kind = package.package_type.lower()
        if kind not in (*APPLIED, *UNCHECKED):
            yield f"the package {kind.upper()}"
        if kind not in APPLIED:
            continue
        for word in _unknown_options(package):
            yield f"the option {word.upper()} of {kind.upper()}"
        for period in _dropped_periods(package):
            yield f"PERIOD {period} of {package.filename}, which FloPy did not load"
        for block in package.blocks.values():
            for name, data in block.datasets.items():
                is_known = name in APPLIED[kind].split() or HARMLESS.fullmatch(name)
                if not is_known and _is_set(name, data):
                    word = re.sub("(_filerecord|_record|options)$", "", name)
                    yield f"the option {word.upper()} of {kind.upper()}"
    packages = {package.package_type: package for package in model.packagelist}
    has_barriers = {"hfb", "npf"} <= set(packages) and not model.name_file.newtonoptions.has_data()
    if has_barriers and np.max(packages["npf"].icelltype.array) > 1:
        yield "HFB with an ICELLTYPE above 1 and no NEWTON, where MODFLOW ignores barriers"


def packages_of(model: Any, *kinds: str) -> list[Any]:
    return [package for package in model.packagelist if package.package_type in kinds]


def option(package: Any, name: str) -> Any:
    """Return a package's option, with any text in lower case, or None if it is not set."""
    value = getattr(package, name).get_data() if hasattr(package, name) else None
    return value.lower() if isinstance(value, str) else value


def blocks_of(package: Any) -> blocks.Blocks:
    """Return the text of a package's file."""
    return blocks.read(Path(package.get_file_path()))


def _unknown_options(package: Any) -> list[str]:
    """Return the options that FloPy has passed over, as it does those of a later MODFLOW."""
    known = {key[0] for key in package.blocks["options"].datasets_keyword} | {"aux"}
    words = map(blocks.keyword, blocks.lines_of(blocks_of(package), "options"))
    return [word for word in words if word not in known]


def _dropped_periods(package: Any) -> list[int]:
    """Return the periods whose block is in the file, but not among those that FloPy loaded."""
    if "period" not in package.blocks:
        return []
    found = {header.get_transient_key() for header in package.blocks["period"].block_headers}
    periods = set(range(package.model_or_sim.nper))  # MODFLOW never reads a later block
    return sorted(n + 1 for n in (periods - found) & set(blocks.by_period(blocks_of(package))))


def _is_set(name: str, data: Any) -> bool:
    return bool(data.has_data() and (not name.startswith("angle") or np.any(data.array)))
