"""Write and read a run's trained model: weights.npz and model.json."""

import hashlib
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pcdl.app import folder as run_folder
from pcdl.app import migration
from pcdl.app.config.keys import FLAG, POSITIVE, Rule, is_number, several
from pcdl.app.experiment import Experiment
from pcdl.app.integrity import (
    CONFIG,
    METRICS,
    MODEL,
    WEIGHTS,
    checksum,
    read_json,
    reporting_damage,
    require,
    run_checksum,
)
from pcdl.app.inverse_models import inverse_model
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.inference.learned.model import InverseModel
from pcdl.io.storage import write_json
from pcdl.io.writers import write_arrays
from pcdl.models.model import fits
from pcdl.problems.scaling import InputScale, Scales
from pcdl.surrogate.calibration import FITTED, Calibration
from pcdl.surrogate.trained import Surrogate

FOREIGN = "it is damaged, or belongs to another run"


def _by_name(rule: Rule) -> Rule:
    return Rule(
        f"{rule.expected} for each name",
        lambda values: isinstance(values, dict) and all(map(rule.accepts, values.values())),
    )


FINITE = Rule("a number", is_number)
NUMBER = Rule("a number", lambda value: type(value) in (int, float))
ENTRY = several(Rule("a number", lambda x: isinstance(x, bool) or is_number(x)), 6, 6)
SCALES = {
    **dict.fromkeys(("coefficient", "amplitude", "stiffness", "length"), POSITIVE),
    **dict.fromkeys(("offsets", "sizes", "weights", "derived"), _by_name(FINITE)),
    "relative": FLAG,
    "entries": _by_name(ENTRY),
}


Trained = Surrogate | InverseModel


class SavedModel(NamedTuple):
    variables: Any
    scales: Scales
    calibration: Calibration | None
    verified: bool  # by checksums, which earlier formats lack


def write_model(folder: Path, trained: Trained) -> None:
    arrays = flatten_dict(trained.variables, sep="/")
    write_arrays(folder / WEIGHTS, arrays)
    model = {
        "format_version": run_folder.FORMAT_VERSION,
        "scales": asdict(trained.model.problem.units.scales),
        "calibration": trained.calibration and asdict(trained.calibration),
    }
    sums = {CONFIG: run_checksum(folder), WEIGHTS: _checksum(arrays), MODEL: checksum(model)}
    write_json(folder / MODEL, model | {"checksums": sums}, indent=None)


def keep_weights(folder: Path, trained: Trained) -> None:
    """Write the model, unless one with these weights, and perhaps a calibration, is there."""
    arrays = flatten_dict(trained.variables, sep="/")
    with suppress(PcdlError):
        saved = read_model(folder, 2 * sum(x.nbytes + 2**10 for x in arrays.values())).variables
        if _checksum(flatten_dict(saved, sep="/")) == _checksum(arrays):
            return
    write_model(folder, trained)


def read_model(folder: Path, max_bytes: int) -> SavedModel:
    if not (folder / MODEL).exists():
        raise PcdlError(f"the run in {folder} has not finished: run its command again to resume")
    with reporting_damage(folder / MODEL):
        model = read_json(folder / MODEL)
        sums = model.pop("checksums", None)
        if sums is not None:
            require(sums[MODEL] == checksum(model), "its checksum does not match")
            same_run = sums[CONFIG] == run_checksum(folder)
            require(same_run, f"it belongs to another run, or {CONFIG} has changed since")
        weights_sum = sums and sums[WEIGHTS]
        scales, calibration = _parse(model, folder)
    if calibration and not calibration.finite:
        message = f"the calibration in {folder} is not finite, so it is ignored: finetune the run"
        warnings.warn(message, PcdlWarning, stacklevel=3)
        calibration = None
    with reporting_damage(folder / WEIGHTS):
        arrays = _read_arrays(folder / WEIGHTS, max_bytes)
        require(sums is None or weights_sum == _checksum(arrays), FOREIGN)
        return SavedModel(unflatten_dict(arrays, sep="/"), scales, calibration, sums is not None)


def open_model(experiment: Experiment, folder: Path, max_bytes: int) -> Any:
    """Return the saved model, checked against the config that `experiment` was made from."""
    trained = _built(experiment, folder, read_model(folder, max_bytes))
    with suppress(PcdlError):  # predicting needs no scores
        run_folder.check_scores(folder)
        trained.metrics = read_json(folder / METRICS)
    return trained


def _built(experiment: Experiment, folder: Path, saved: SavedModel) -> Trained:
    if experiment.inverse:
        with reporting_damage(folder / WEIGHTS):
            return inverse_model(experiment, saved.variables)
    with reporting_damage(folder / MODEL):
        problem = experiment.problem.scaled(saved.scales)
        unknowns, scales = set(problem.space.names), saved.scales
        fitted = saved.calibration.spreads.values() if saved.calibration else ()
        named = {*scales.offsets, *scales.sizes, *scales.weights}
        require(named <= unknowns and all(unknowns <= set(fields) for fields in fitted), FOREIGN)
    surrogate = experiment.surrogate(problem, saved.variables)
    surrogate.calibration = saved.calibration
    # Tracing the model would slow the start of every prediction.
    known = saved.verified or folder.parent == run_folder.PRETRAINED
    if (
        own := callable(experiment.config.model.build or experiment.config.model.network)
    ) or not known:
        check_shapes(surrogate, folder, own)
    return surrogate


def _parse(model: dict[str, Any], folder: Path) -> tuple[Scales, Calibration | None]:
    version = model.pop("format_version", 1)
    require(set(model) == {"scales", "calibration"}, "it must hold scales and a calibration")
    possible = range(run_folder.version_begun(folder), run_folder.FORMAT_VERSION + 1)
    require(type(version) is int and version in possible, f"its format is {version!r}: {FOREIGN}")
    require(isinstance(model["scales"], dict), "its scales must be a JSON object")
    absent = set(SCALES) - set(migration.SIZES) if version == 1 else {"sizes", "weights"}
    for name, rule in SCALES.items():
        if name in model["scales"] or name not in absent:
            require(rule.accepts(model["scales"][name]), f"scales.{name} must be {rule.expected}")
    if model["calibration"] is not None:
        require(_is_calibration(model["calibration"]), "its calibration is malformed")
    if version == 1:
        model = migration.upgrade(model, Experiment(run_folder.read_config(folder)))
    entries = {name: InputScale(*entry) for name, entry in model["scales"].pop("entries").items()}
    scales, fitted = Scales(**model["scales"], entries=entries), model["calibration"]
    if not fitted:
        return scales, None
    labels = [f" of {name}" for name in entries] or [""]
    needed = {"residual", *(kind + label for kind in ("contrast", "level") for label in labels)}
    require(needed - ({"level"} if scales.relative else set()) <= set(fitted["ranges"]), FOREIGN)
    return scales, Calibration.from_json(fitted)


def _is_calibration(saved: Any) -> bool:
    def fit(kind: str) -> Rule:
        return Rule(
            "",
            lambda x: (
                isinstance(x, dict)
                and _by_name(NUMBER).accepts(x["weights"])
                and set(x["weights"]) == set(FITTED[kind])
                and all(several(NUMBER).accepts(x[name]) for name in ("quantiles", "maxima"))
            ),
        )

    return (
        isinstance(saved, dict)
        and isinstance(saved["spreads"], dict)
        and all(_by_name(fit(kind)).accepts(saved["spreads"][kind]) for kind in FITTED)
        and _by_name(several(NUMBER, 2, 2)).accepts(saved["ranges"])
    )


def _read_arrays(path: Path, max_bytes: int) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise PcdlError(f"{path} declares over {max_bytes} bytes: raise max_bytes")
        # NumPy reads only as far as a header says, which can stop short of the zip's own check.
        require(archive.testzip() is None, "its checksum does not match")
    with np.load(path) as members:
        arrays = dict(members)
    require(arrays and all(np.isfinite(x).all() for x in arrays.values()), "it needs finite arrays")
    return arrays


def _checksum(arrays: Mapping[str, Any]) -> str:
    def digest(array: np.ndarray) -> list[Any]:
        return [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    return checksum({name: digest(np.asarray(array)) for name, array in arrays.items()})


def check_shapes(surrogate: Surrogate, folder: Path, own_network: bool) -> None:
    with reporting_errors("the network" if own_network else f"the model in {folder}"):
        if fits(surrogate.model, surrogate.variables):
            return
    if own_network:
        raise PcdlError(
            f"the weights in {folder} are not this network's: give the class that it was trained "
            "with, under the same name"
        )
    raise PcdlError(f"{folder / WEIGHTS} does not fit the model in {CONFIG}: {FOREIGN}")
