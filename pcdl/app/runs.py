"""Train, resume, load and finetune runs."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from pcdl.app import folder as run_folder
from pcdl.app import launch
from pcdl.app.config.configs import as_config, flatten, from_flat, updated
from pcdl.app.config.functions import FUNCTIONS, InputArrays, code_records, key_of, with_functions
from pcdl.app.config.keys import SOBEL_LOSSES
from pcdl.app.data import open_inputs
from pcdl.app.experiment import Experiment
from pcdl.app.model_files import Trained, open_model, read_run_model
from pcdl.arrays.stacks import LONE_K
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.io.formats.options import ReadOptions
from pcdl.surrogate.saving import description, integrity, own_code
from pcdl.surrogate.saving.model_files import check_shapes
from pcdl.surrogate.trained import Surrogate

Function = Callable[..., Any]

# For the tuned recipe. New inputs differ widely in difficulty, and a flow's shape needs no change.
TUNED_FINETUNING = {
    "training.steps": 2200,
    "training.learning_rate": 4e-3,
    "training.balance": True,
    "training.samples": 0,
}
MIN_FINETUNING_BATCH = 32
SIMPLIFY = "inputs.read.simplify"


def train(
    config: ConfigDict | str,
    workdir: str | Path,
    *,
    overwrite: bool = False,
    inputs: Any = None,
    objective: Function | None = None,
    model: Function | None = None,
    callback: Function | None = None,
    simplify: bool = False,
) -> Any:
    """Train, calibrate, evaluate and report; or resume a stopped run, or load a finished one.

    It returns a `Surrogate`, or an `InverseModel` if the config's `model.target` is "input".

    Args:
        config: A config, or the name of one.
        workdir: The run's folder.
        overwrite: Start again, in place of the run that it holds.
        inputs: Train on this stack of K, dict of stacked inputs or record, as on `inputs.file`.
        objective: A function `objective(model, problem)` that returns a `training.Objective` for
            batches of inputs, as `training.energy` does. It sets `training.objective`.
        model: A function `model(problem)` that returns any `models.Model`. It sets `model.build`.
        callback: A function `callback(step, surrogate)`, called at each row of the log. The dict
            of numbers that it returns joins that row.
        simplify: Train on a file or a record even if part of it must be left out.
    """
    own = {"training.objective": objective, "model.build": model, SIMPLIFY: simplify or None}
    settings = updated(as_config(config), {key: x for key, x in own.items() if x is not None})
    settings = launch.fitted(settings, Path(workdir), overwrite, inputs)
    return launch.train(settings, Path(workdir), overwrite, inputs, callback)


def resume(folder: Path, overrides: Mapping[str, Any], trust: bool, overwrite: bool) -> Trained:
    """Go on with the run in `folder`, from the config that it holds."""
    for name, record in code_records(run_folder.read_config(folder)).items():
        if record["function"].startswith(":"):
            what = "inputs" if InputArrays.is_record(record) else name
            raise PcdlError(
                f"only the program that began the run in {folder} has its {what}: run that again"
            )
    config = runnable_config(folder, trust, prior=None)
    return launch.train(updated(config, overrides), folder, overwrite)


def load(
    workdir: str | Path,
    *,
    trust: bool = False,
    energy: Function | None = None,
    derived: Function | None = None,
    max_bytes: int = ReadOptions.max_bytes,
    network: Function | None = None,
    prior: Function | None = None,
    rate: Function | None = None,
    prepare: Function | None = None,
    simplify: bool = False,
    **others: Function,
) -> Any:
    """Load a finished run's `Surrogate` or `InverseModel`, or what `Surrogate.save` wrote.

    "cglow_kle100", "cglow_kle100:glow" and "inverse_channels" come with pcdl.
    Loading runs no code from the folder. Pass the run's own code, or let `trust` import it.

    Args:
        workdir: The run's folder.
        trust: Import the run's own functions and network from where they were.
        energy: The run's own energy. Without it, standard deviations cannot use the residual.
        derived: The run's own derived fields, which are absent without it.
        max_bytes: The limit on the size of the weights.
        network: The run's own network, if it has one.
        prior: The run's own prior, which only drawing inputs needs.
        rate: The run's own rate. It is needed as `energy` is.
        prepare: A transient run's own `prepare`, if it has one.
        simplify: Open it, without its calibration, even if its own code has changed.
        **others: Any more of its own code: `term`, `storage` or `model`.
    """
    folder = run_folder.locate(workdir)
    given = {"energy": energy, "derived": derived, "network": network, "prior": prior}
    given |= {"rate": rate, "prepare": prepare, "term": None, "storage": None, "model": None}
    if integrity.is_saved_surrogate(folder):
        return _load_surrogate(folder, trust, given | others, max_bytes, simplify)
    return _load_run(folder, trust, given | others, max_bytes, simplify)


def _load_run(
    folder: Path, trust: bool, given: Mapping[str, Any], max_bytes: int, simplify: bool
) -> Trained:
    config = run_folder.read_config(folder)
    records = code_records(config)
    missing = code_records(with_functions(config, trust, given))
    own = {name: config[key_of(name, config)] for name in records if name not in missing}
    optional = {*own_code.EQUATIONS, "derived"}
    if config.physics.rate:
        grid = Grid(**config.grid, boundaries=config.physics.boundary)
        if own_code.needs_rate(grid, config.physics.energy == "darcy"):
            optional.remove("rate")
    unused = ["prior", "objective"]
    if config.model.target == "input":  # only its `invert` needs the equations, and says so
        unused += optional
    own_code.report_missing({n: x for n, x in missing.items() if n not in unused}, optional)
    saved = read_run_model(folder, max_bytes)
    trained = open_model(Experiment(config), folder, saved)
    is_uncalibrated = isinstance(trained, Surrogate) and not trained.calibration
    if is_uncalibrated and config.uncertainty.validation_count:
        message = (
            f"the model in {folder} is uncalibrated, because its calibration failed or has not "
            "finished: it gives no intervals, and any standard deviation is raw"
        )
        warnings.warn(message, PcdlWarning, stacklevel=3)
    own_code.check_unchanged(trained, records, own, saved.probe, simplify)
    return trained


def _load_surrogate(
    folder: Path, trust: bool, given: dict[str, Any], max_bytes: int, simplify: bool
) -> Surrogate:
    saved, prior = read_run_model(folder, max_bytes), given.pop("prior")
    with integrity.reporting_damage(folder / integrity.CONFIG):
        described = integrity.stored_config(folder)[integrity.SURROGATE]
        records = described["own"]
        own = own_code.restore(records, given, trusted=records if trust else ())
        model = description.build_model(described, own, saved.scales)
        surrogate = Surrogate(model, saved.variables, prior=prior, **described["options"])
    check_shapes(model, saved.variables, folder, bool(own))
    surrogate.calibration = saved.calibration
    own_code.check_unchanged(surrogate, records, own, saved.probe, simplify)
    return surrogate


def finetune(
    source: str | Path,
    inputs: Any,
    workdir: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    trust: bool = False,
    energy: Function | None = None,
    derived: Function | None = None,
    overwrite: bool = False,
    network: Function | None = None,
    rate: Function | None = None,
    prepare: Function | None = None,
    simplify: bool = False,
    **others: Function,
) -> Surrogate:
    """Adapt the run in `source` to a file or a stack of `inputs`, with no labels, in `workdir`.

    `overrides` change the config by dotted key, such as {"training.steps": 2000}. The run's own
    code is given as to `load`, and `simplify` is as for `train`.
    """
    folder = run_folder.locate(source)
    if folder.resolve() == Path(workdir).resolve():
        raise PcdlError(f"finetune writes a new run, so it needs a folder other than {source}")
    given = {"energy": energy, "derived": derived, "network": network}
    config = runnable_config(source, trust, **given, rate=rate, prepare=prepare, **others)
    start = open_model(Experiment(config), folder, read_run_model(folder))
    problem = need_surrogate(start, "finetune").model.problem
    is_file = isinstance(inputs, str | os.PathLike)
    left_out: list[str] = []
    if is_file and LONE_K not in problem.input_shapes:  # `inputs.file` takes only a stack of K
        options = ReadOptions(simplify=(overrides or {}).get(SIMPLIFY, simplify))
        inputs, left_out = open_inputs(inputs, options, problem)
        is_file = False
    changes = {
        "inputs.file": inputs if is_file else "",
        "inputs.kind": config.inputs.kind if isinstance(config.inputs.kind, str) else "kle",
        "inputs.count": 0,
        "inputs.augment": "auto",
        "inputs.resample": False,
        **{f"inputs.read.{name}": value for name, value in vars(ReadOptions()).items()},
        SIMPLIFY: simplify,
        "model.glow.data_init": False,
        "training.start_from": source,
        "training.steps": 2000,
        "training.physics_weight": 1.0,
        "training.label_weight": 0.0,
        "training.label_file": "",
        "evaluation.file": "",
        "evaluation.distributions": (),
    }
    wanted = {**flatten(config), **changes, **(overrides or {})}
    if wanted["training.optimiser"] == "muon" and wanted["physics.energy"] not in SOBEL_LOSSES:
        batch = config.training.batch_size  # a multiple of it still divides among the devices
        wanted["training.batch_size"] = batch * math.ceil(MIN_FINETUNING_BATCH / batch)
        wanted |= TUNED_FINETUNING | dict(overrides or {})
    arrays = None if is_file else inputs
    tuned = launch.train(from_flat(wanted), Path(workdir), overwrite, arrays, left_out=left_out)
    return need_surrogate(tuned, "finetune")


def need_surrogate(trained: Any, command: str) -> Surrogate:
    if not isinstance(trained, Surrogate):
        raise PcdlError(f"{command} needs a surrogate, but this run is a model of K: use invert")
    return trained


def runnable_config(workdir: str | Path, trust: bool, **given: Function | None) -> ConfigDict:
    """Return a run's config with its own code: all but its prior, unless `given` names that."""
    given = {name: None for name in FUNCTIONS if name != "prior"} | given
    config = with_functions(run_folder.read_config(run_folder.locate(workdir)), trust, given)
    missing = {name: x for name, x in code_records(config).items() if name in given}
    own_code.report_missing(missing, optional=())
    return config
