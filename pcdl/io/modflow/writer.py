"""Write an `Aquifer`, with any sample of its inputs, as a MODFLOW 6 simulation."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcdl.arrays.stacks import Inputs, count, masked, take
from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.flow import Medium
from pcdl.equations.aquifers.periods import Label
from pcdl.equations.aquifers.steps import factors, medium_of
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import X, Y
from pcdl.io.modflow import packages
from pcdl.io.modflow.blocks import Blocks, array, as_text, keys_of
from pcdl.io.modflow.kept import Kept
from pcdl.io.modflow.loading import NAME
from pcdl.io.modflow.observations import observed_recharge


def write_modflow(aquifer: Aquifer, inputs: Any, folder: str | Path) -> list[Path]:
    """Write a model as MODFLOW 6 files, and return the `mfsim.nam` of each sample.

    A model that was read from files keeps their observations, solver settings and output control.

    Args:
        aquifer: The model, with any scenario.
        inputs: K or a dict of inputs, as for `pcdl.solve`; or the `.npz` file of `pcdl invert`. A
            stack of them is written as folders numbered from 0.
        folder: A new or empty folder. It is filled only once every sample has been written.
    """
    if not isinstance(aquifer, Aquifer):
        raise PcdlError(f"write_modflow takes an Aquifer first, not {type(aquifer).__name__}")
    folder = Path(folder).resolve()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise PcdlError(f"{folder} is in use: give a new or empty folder")
    with jax.enable_x64():
        stack, single = aquifer.problem.checked(_samples(aquifer, inputs))
        digits = len(str(count(stack) - 1))
        names = [""] if single else [f"{index:0{digits}}" for index in range(count(stack))]
        recharge, lost = observed_recharge(aquifer)
        with reporting_errors(f"writing {folder}"):
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as place:
                for index, name in enumerate(names):
                    Path(place, name).mkdir(exist_ok=True)
                    for file, blocks in _files(aquifer, take(stack, index), recharge, lost).items():
                        Path(place, name, file).write_text(as_text(blocks))
                folder.mkdir(exist_ok=True)  # it may be the working directory, so is not replaced
                for path in list(Path(place).iterdir()):
                    path.rename(folder / path.name)
    return [folder / name / NAME for name in names]


def _samples(aquifer: Aquifer, given: Any) -> Any:
    """Return the inputs, leaving out whatever else a file of results holds."""
    if isinstance(given, str | Path):
        with reporting_errors(f"reading {given} as .npz"), np.load(given) as stored:
            return _samples(aquifer, stored)
    if not isinstance(given, np.lib.npyio.NpzFile):
        return given
    found = {name: given[name] for name in aquifer.problem.input_names if name in given}
    if not found:
        raise PcdlError("the file has no array that is named as an input of the aquifer, such as K")
    return found


def _files(
    aquifer: Aquifer, inputs: Inputs, recharge: dict[int, Label], lost: set[str]
) -> dict[str, Blocks]:
    """Return one sample's files. The last two arguments are from `observed_recharge`."""
    inputs, own = masked(inputs, aquifer.grid.active, 1), aquifer.source.kept or Kept()
    medium = jax.device_get(medium_of(aquifer.layers, inputs))
    files = {
        "model.dis": _discretisation(aquifer, own),
        "model.npf": _flow(aquifer, medium, own),
        "model.ic": {"griddata": array("strt", aquifer.values("initial"))},
        "model.sto": _storage(aquifer, medium),
        "model.oc": own.output_control,
    }
    if "" in own.observations:
        files["model.obs"] = own.observations[""]
    if any(np.size(period.barriers) for period in aquifer.periods):
        files["model.hfb"] = packages.barriers(aquifer)
    listed = [f"{file.removeprefix('model.')}6 {file}" for file in files]
    for kind in (kind for kind in KINDS if kind in aquifer.tables):
        periods = range(len(aquifer.periods) if KINDS[kind].scaled else 0)
        scales = [np.asarray(factors(kind, aquifer.tables[kind], inputs, x)) for x in periods]
        for package in packages.of_kind(aquifer, kind, scales, recharge):
            files |= package.files
            listed.append(f"{packages.TYPES[kind]}6 {package.file} '{package.name}'")
            if package.name in own.observations:
                package.options.append(f"obs6 filein {package.file}.obs")
                files[f"{package.file}.obs"] = {
                    heading: [line for line in lines if keys_of(line)[0] not in lost]
                    for heading, lines in own.observations[package.name].items()
                }
    newton = (own.newton or ["newton"]) if aquifer.upstream else []
    files["model.nam"] = {"options": [*newton, "save_flows"], "packages": listed}
    files[NAME] = {
        "options": [],
        "timing": ["tdis6 model.tdis"],
        "models": [f"gwf6 model.nam {own.name}"],
        "exchanges": [],
        "solutiongroup 1": [f"ims6 model.ims {own.name}"],
    }
    return files | {"model.tdis": _times(aquifer), "model.ims": own.solver}


def _times(aquifer: Aquifer) -> Blocks:
    options = [f"time_units {aquifer.time_unit or 'unknown'}"]
    if aquifer.start:
        options.append(f"start_date_time {aquifer.start.isoformat()}")
    rows = []
    for period in aquifer.periods:
        steps = period.durations
        is_default = period.steps is None and not period.steady
        rows.append(
            (period.length, len(steps), steps[1] / steps[0] if is_default else period.multiplier)
        )
    return {"options": options, "dimensions": [("nper", len(rows))], "perioddata": rows}


def _discretisation(aquifer: Aquifer, own: Kept) -> Blocks:
    layers, grid = aquifer.layers, aquifer.grid
    top, bottom = np.nan_to_num(aquifer.elevations)
    origin = zip(("xorigin", "yorigin", "angrot"), aquifer.origin, strict=True)
    return {
        "options": [*origin, *own.grid_options],
        "dimensions": list(zip(("nlay", "nrow", "ncol"), layers.active.shape, strict=True)),
        "griddata": [
            *array("delr", grid.lengths(X)),
            *array("delc", grid.lengths(Y)),
            *array("top", top[0]),
            *array("botm", bottom),
            *array("idomain", layers.active.astype(int) - layers.passing),
        ],
    }


def _flow(aquifer: Aquifer, medium: Medium, own: Kept) -> Blocks:
    layers = aquifer.layers
    varies = layers.unconfined.any()  # MODFLOW refuses these with NEWTON, even where they are idle
    options = {
        f"alternative_cell_averaging {aquifer.averaging}": aquifer.averaging != "harmonic",
        "thickstrt": layers.initial_thickness.any(),
        "variablecv dewatered": varies and aquifer.variable_vertical and aquifer.dewatered,
        "variablecv": varies and aquifer.variable_vertical and not aquifer.dewatered,
        "perched": varies and aquifer.perched,
    }
    kinds = np.where(layers.unconfined, 1, -layers.initial_thickness.astype(int))
    arrays = {"icelltype": kinds, "k": medium.k, "k22": medium.k22, "k33": medium.k33}
    if own.rewetting and not aquifer.upstream:
        options[own.rewetting[0]] = True
        arrays["wetdry"] = own.wetting_thresholds
    return {
        "options": [option for option, is_set in options.items() if is_set],
        "griddata": [line for name, values in arrays.items() for line in array(name, values)],
    }


def _storage(aquifer: Aquifer, medium: Medium) -> Blocks:
    blocks: Blocks = {
        "options": ["ss_confined_only"] if aquifer.confined_storage_only else [],
        "griddata": [
            *array("iconvert", aquifer.layers.unconfined_storage.astype(int)),
            *array("ss", medium.specific_storage),
            *array("sy", medium.specific_yield),
        ],
    }
    for number, period in enumerate(aquifer.periods, 1):
        blocks[f"period {number}"] = ["steady-state" if period.steady else "transient"]
    return blocks
