"""A run from start to finish: train, calibrate, evaluate and report; and loading it again."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from pcdl import devices, run_folder, runtime
from pcdl.assembly.surrogates import make_inference, make_surrogate
from pcdl.data.formats.options import ReadOptions
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.settings.configs import flatten, from_flat, get_config
from pcdl.settings.functions import import_function
from pcdl.settings.keys import SOBEL_LOSSES
from pcdl.settings.resolve import check_training, resolve
from pcdl.surrogate import Surrogate

Function = Callable[..., Any]

# For the tuned recipe. New inputs differ widely in difficulty, and a flow's shape needs no change.
TUNED_FINETUNING = {
    "training.steps": 2200,
    "training.learning_rate": 4e-3,
    "training.balance": True,
    "training.samples": 0,
}
LEAST_FINETUNING_BATCH = 32


def train(config: ConfigDict | str, workdir: str | Path, *, overwrite: bool = False) -> Surrogate:
    """Run `config`, or the config of that name, in `workdir`.

    A run that was stopped goes on, and a finished one is loaded, unless `overwrite` is set.
    """
    from pcdl.pipeline import Pipeline  # training and figures are slow to import; loading is not

    config = resolve(get_config(config) if isinstance(config, str | Path) else config)
    check_training(config)
    runtime.configure()
    folder, first = Path(workdir), devices.is_first_process()
    pipeline = Pipeline(config)  # before the folder is touched: it may find fault with the inputs
    with run_folder.claim(folder, config, overwrite) if first else nullcontext():
        if devices.on_any_process(first and run_folder.is_finished(folder)):
            pipeline.say(f"{folder} has finished already; --overwrite would run it again")
            return _assemble(config, folder, ReadOptions.max_bytes)
        return pipeline.run(folder)


def load(
    workdir: str | Path,
    *,
    trust: bool = False,
    energy: Function | None = None,
    derived: Function | None = None,
    max_bytes: int = ReadOptions.max_bytes,
) -> Surrogate:
    """The model of a finished run, or "cglow_kle100" for the one that comes with pcdl.

    Loading runs no code from the folder. A run with its own energy still predicts, but scaling the
    spread by the residual needs that function: pass it as `energy` (and `derived`, if the run has
    such fields), or let `trust` import them from where they were.
    """
    runtime.configure()
    folder = run_folder.locate(workdir)
    config = _with_functions(run_folder.read_config(folder), trust, energy, derived)
    if missing := _not_imported(config):
        warnings.warn(
            f"{folder} has its own {missing}, not imported: its spread has one temperature and "
            "any derived fields are absent. If you trust that code, load with trust=True (--trust)",
            PcdlWarning,
            stacklevel=2,
        )
    return _assemble(config, folder, max_bytes)


def finetune(
    source: str | Path,
    inputs: str | Path,
    workdir: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    trust: bool = False,
    energy: Function | None = None,
    derived: Function | None = None,
    overwrite: bool = False,
) -> Surrogate:
    """Adapt the run in `source` to the file of `inputs`, with no labels, as a run in `workdir`.

    `overrides` change the config by dotted key, such as {"training.steps": 2000}.
    """
    if run_folder.locate(source).resolve() == Path(workdir).resolve():
        raise PcdlError(f"finetune writes a new run, so it needs a folder other than {source}")
    config = runnable_config(source, trust, energy, derived)
    changes = {
        "inputs.file": inputs,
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
        wanted["training.batch_size"] = batch * math.ceil(LEAST_FINETUNING_BATCH / batch)
        wanted |= TUNED_FINETUNING | dict(overrides or {})
    return train(from_flat(wanted), workdir, overwrite=overwrite)


def runnable_config(
    workdir: str | Path,
    trust: bool,
    energy: Function | None = None,
    derived: Function | None = None,
) -> ConfigDict:
    """A run's config with all of its functions, as training and solving need."""
    saved = run_folder.read_config(run_folder.locate(workdir))
    config = _with_functions(saved, trust, energy, derived)
    if missing := _not_imported(config):
        raise PcdlError(f"this needs the run's own {missing}: pass trust=True (--trust)")
    return config


def _assemble(config: ConfigDict, folder: Path, max_bytes: int) -> Surrogate:
    variables, scales, calibration = run_folder.read_model(folder, max_bytes)
    return make_surrogate(config, make_inference(config, scales, variables), calibration)


def _with_functions(
    config: ConfigDict, trust: bool, energy: Function | None, derived: Function | None
) -> ConfigDict:
    for name, given in (("energy", energy), ("derived", derived)):
        saved = config.physics[name]
        if given is not None and not isinstance(saved, dict):
            raise PcdlError(f"this run has no {name} function of its own to replace")
        if isinstance(saved, dict) and (given or trust):
            config.physics[name] = given or import_function(saved["function"])
    return config


def _not_imported(config: ConfigDict) -> str:
    records = {name: config.physics[name] for name in ("energy", "derived")}
    return " and ".join(f"{n} ({r['function']})" for n, r in records.items() if isinstance(r, dict))
