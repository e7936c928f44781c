"""What can be done with a config or a run folder: train, load and finetune."""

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
from pcdl.app.config.functions import FUNCTIONS, is_record, key_of, with_functions
from pcdl.app.config.keys import SOBEL_LOSSES
from pcdl.app.experiment import Experiment
from pcdl.app.model_files import open_model
from pcdl.arrays.stacks import LONE_K
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.io.files import read_several
from pcdl.io.formats.options import ReadOptions
from pcdl.surrogate import saving as saved_surrogate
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


def train(
    config: ConfigDict | str,
    workdir: str | Path,
    *,
    overwrite: bool = False,
    inputs: Any = None,
    objective: Function | None = None,
    model: Function | None = None,
    callback: Function | None = None,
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
    """
    own = {
        FUNCTIONS[n]: x for n, x in (("objective", objective), ("model", model)) if x is not None
    }
    return launch.train(
        updated(as_config(config), own), Path(workdir), overwrite, inputs, (), callback
    )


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
        **others: Any more of its own code: `term`, `storage` or `model`.
    """
    folder = run_folder.locate(workdir)
    given = {"energy": energy, "derived": derived, "network": network, "prior": prior}
    given |= {
        "rate": rate,
        "prepare": prepare,
        "term": None,
        "storage": None,
        "model": None,
    } | others
    if run_folder.is_saved_surrogate(folder):
        return saved_surrogate.read(folder, trust, given, max_bytes)
    config = with_functions(run_folder.read_config(folder), trust, given)
    needed = ["prepare", "term", "model"]
    if config.physics.rate:
        grid = Grid(**config.grid, boundaries=config.physics.boundary)
        needed += ["rate"] * saved_surrogate.needs_rate(grid, config.physics.energy == "darcy")
    if missing := _not_imported(config, *needed):
        raise PcdlError(f"this run needs its own {missing}: pass it, or trust=True (--trust)")
    surrogate = open_model(Experiment(config), folder, max_bytes)
    if not isinstance(surrogate, Surrogate):
        return surrogate
    if missing := _not_imported(config, "energy", "rate", "storage", "derived"):
        warnings.warn(
            f"{folder} has its own {missing}, not imported: its standard deviation ignores the "
            "residual and any derived fields are absent. If you trust that code, load with "
            "trust=True (--trust)",
            PcdlWarning,
            stacklevel=2,
        )
    if config.uncertainty.validation_count and not surrogate.calibration:
        warnings.warn(
            f"the model in {folder} is uncalibrated, because its calibration failed or has not "
            "finished: it gives no intervals, and any standard deviation is raw",
            PcdlWarning,
            stacklevel=2,
        )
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
    **others: Function,
) -> Surrogate:
    """Adapt the run in `source` to a file or a stack of `inputs`, with no labels, in `workdir`.

    `overrides` change the config by dotted key, such as {"training.steps": 2000}. The run's own
    code is given as to `load`.
    """
    if run_folder.locate(source).resolve() == Path(workdir).resolve():
        raise PcdlError(f"finetune writes a new run, so it needs a folder other than {source}")
    given = {"energy": energy, "derived": derived, "network": network}
    config = runnable_config(source, trust, **given, rate=rate, prepare=prepare, **others)
    is_file = isinstance(inputs, str | os.PathLike)
    surrogate = open_model(Experiment(config), run_folder.locate(source), ReadOptions.max_bytes)
    need_surrogate(surrogate, "finetune")
    if is_file and LONE_K not in (shapes := surrogate.model.problem.input_shapes):
        inputs, is_file = read_several(inputs, ReadOptions(), shapes), False
    changes = {
        "inputs.file": inputs if is_file else "",
        "inputs.kind": config.inputs.kind if isinstance(config.inputs.kind, str) else "kle",
        "inputs.count": 0,
        "inputs.resample": False,
        **{f"inputs.read.{name}": value for name, value in vars(ReadOptions()).items()},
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
    tuned = launch.train_as_given(from_flat(wanted), Path(workdir), overwrite, arrays)
    return need_surrogate(tuned, "finetune")


def need_surrogate(trained: Any, command: str) -> Surrogate:
    if not isinstance(trained, Surrogate):
        raise PcdlError(f"{command} needs a surrogate, but this run is a model of K: use invert")
    return trained


def runnable_config(workdir: str | Path, trust: bool, **given: Function | None) -> ConfigDict:
    """Return a run's config with the functions that training and solving need."""
    given = {name: None for name in FUNCTIONS if name != "prior"} | given
    config = with_functions(run_folder.read_config(run_folder.locate(workdir)), trust, given)
    if missing := _not_imported(config, *given):
        raise PcdlError(f"this needs the run's own {missing}: pass trust=True (--trust)")
    return config


def _not_imported(config: ConfigDict, *names: str) -> str:
    records = {name: config[key_of(name, config)] for name in names}
    return " and ".join(f"{n} ({r['function']})" for n, r in records.items() if is_record(r))
