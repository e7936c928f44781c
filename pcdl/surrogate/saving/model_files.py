"""Write and read a trained model's weights.npz, model.json and any errors.npz."""

import hashlib
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.io.storage import write_json
from pcdl.io.writers import write_arrays
from pcdl.models.model import Model, fits
from pcdl.problems.scaling import InputScale, Scales
from pcdl.surrogate.calibration import FITTED, NEAR, Calibration
from pcdl.surrogate.error_model import ErrorModel
from pcdl.surrogate.saving.fingerprints import Probe
from pcdl.surrogate.saving.integrity import (
    CONFIG,
    ERRORS,
    FOREIGN,
    FORMAT_VERSION,
    MODEL,
    WEIGHTS,
    checksum,
    read_json,
    reporting_damage,
    require,
    run_checksum,
    stored_config,
)


class SavedModel(NamedTuple):
    variables: Any
    scales: Scales
    calibration: Calibration | None
    probe: Probe  # of equations that hold the user's own code
    verified: bool  # by checksums, which formats 1 and 2 lack


def write_model(folder: Path, trained: Any, probe: Probe | None = None) -> None:
    """Write the variables, the scales and any calibration of a `Surrogate` or `InverseModel`."""
    write_arrays(folder / WEIGHTS, flatten_dict(trained.variables, sep="/"))
    calibration, sums = trained.calibration and asdict(trained.calibration), {}
    errors = calibration and calibration.pop("errors")
    if errors:
        write_arrays(folder / ERRORS, flatten_dict(errors._asdict(), sep="/"))
        sums[ERRORS] = weights_checksum(errors._asdict())
    model = {
        "format_version": FORMAT_VERSION,
        "scales": asdict(trained.model.problem.units.scales),
        "calibration": calibration,
        "probe": probe or {},
    }
    sums |= {
        CONFIG: run_checksum(folder),
        WEIGHTS: weights_checksum(trained.variables),
        MODEL: checksum(model),
    }
    write_json(folder / MODEL, model | {"checksums": sums}, indent=None)


def read_model(
    folder: Path, max_bytes: int, upgrade: Callable[[dict], dict] | None = None
) -> SavedModel:
    """Read and check the files. `upgrade` converts a model.json of format 1."""
    if not (folder / MODEL).exists():
        raise PcdlError(f"the run in {folder} has not finished: pcdl --workdir={folder} resumes it")
    with reporting_damage(folder / MODEL):
        model = read_json(folder / MODEL)
        sums = model.pop("checksums", None)
        if sums is not None:
            require(sums[MODEL] == checksum(model), "its checksum does not match")
            same_run = sums[CONFIG] == run_checksum(folder)
            require(same_run, f"it belongs to another run, or {CONFIG} has changed since")
        version = model.get("format_version", 1)
        require(stored_config(folder)["format_version"] <= version <= FORMAT_VERSION, FOREIGN)
        if version == 1 and upgrade:
            model = upgrade(model)
        scales = parse_scales(model["scales"])
        calibration = _parse_calibration(model["calibration"], scales, folder)
    with reporting_damage(folder / WEIGHTS):
        variables = _read_variables(folder / WEIGHTS, max_bytes)
        require(sums is None or sums[WEIGHTS] == weights_checksum(variables), FOREIGN)
    if calibration and ERRORS in (sums or ()):
        with reporting_damage(folder / ERRORS):
            arrays = _read_variables(folder / ERRORS, max_bytes)
            require(sums[ERRORS] == weights_checksum(arrays), FOREIGN)
            calibration = replace(calibration, errors=ErrorModel(**{"outputs": {}} | arrays))
    return SavedModel(variables, scales, calibration, model.get("probe", {}), sums is not None)


def parse_scales(saved: Mapping[str, Any]) -> Scales:
    require(np.isfinite(jax.tree.leaves(saved)).all(), "its scales must be finite numbers")
    entries = {name: InputScale(*entry) for name, entry in saved.get("entries", {}).items()}
    sizes = [saved[name] for name in ("coefficient", "amplitude", "stiffness")]
    require(min(*sizes, saved.get("length", 1)) > 0, "its scales must be positive")
    return Scales(**{**saved, "entries": entries})


def weights_checksum(variables: Mapping[str, Any]) -> str:
    def digest(array: np.ndarray) -> list[Any]:
        return [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    arrays = flatten_dict(variables, sep="/")
    return checksum({name: digest(np.asarray(array)) for name, array in arrays.items()})


def check_shapes(model: Model, variables: Any, folder: Path, own_network: bool) -> None:
    with reporting_errors("the network" if own_network else f"the model in {folder}"):
        if fits(model, variables):
            return
    if own_network:
        raise PcdlError(
            f"the weights in {folder} are not this network's: give the class that it was trained "
            "with, under the same name"
        )
    raise PcdlError(f"{folder / WEIGHTS} does not fit the model in {CONFIG}: {FOREIGN}")


def _parse_calibration(saved: Any, scales: Scales, folder: Path) -> Calibration | None:
    if saved is None:
        return None
    calibration = Calibration.from_json(saved)
    for kind, components in FITTED.items():
        for fit in calibration.spreads[kind].values():
            known = set(fit.weights) - set(NEAR) == set(components)
            require(known and fit.quantiles and fit.maxima, FOREIGN)
    statistics = ["contrast"] if scales.relative else ["contrast", "level"]
    labels = [f" of {name}" for name in scales.entries] or [""]
    needed = {"residual", *(statistic + label for statistic in statistics for label in labels)}
    require(needed <= set(calibration.ranges), FOREIGN)
    if calibration.finite:
        return calibration
    message = f"the calibration in {folder} is not finite, so it is ignored: finetune the run"
    warnings.warn(message, PcdlWarning, stacklevel=4)
    return None


def _read_variables(path: Path, max_bytes: int) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise PcdlError(f"{path} declares over {max_bytes} bytes: raise max_bytes")
        # NumPy reads only as far as a header says, which can stop short of the zip's own check.
        require(archive.testzip() is None, "its checksum does not match")
    with np.load(path) as members:
        arrays = dict(members)
    require(arrays and all(np.isfinite(x).all() for x in arrays.values()), "it needs finite arrays")
    return unflatten_dict(arrays, sep="/")
