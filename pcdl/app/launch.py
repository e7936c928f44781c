"""Settle a run's config, claim its folder, and then start, resume or open the run."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from pcdl.app import folder as run_folder
from pcdl.app import records, resuming
from pcdl.app.config.configs import provenance, updated
from pcdl.app.config.conflicts import check_training
from pcdl.app.config.functions import InputArrays, as_json
from pcdl.app.config.limits import check_run_size
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.model_files import Trained, open_model, read_run_model
from pcdl.app.processes import on_first_process, say
from pcdl.arrays.checks import as_inputs, shapes_in
from pcdl.arrays.stacks import LONE_K
from pcdl.backend import devices
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.io.files import open_inputs
from pcdl.io.formats.options import ReadOptions
from pcdl.io.record import LEFT_OUT, Record
from pcdl.surrogate.saving import integrity
from pcdl.surrogate.saving.integrity import CONFIG, run_checksum
from pcdl.surrogate.saving.model_files import parse_scales


def fitted(
    config: ConfigDict, folder: Path, overwrite: bool, inputs: Any = None, kept: Iterable[str] = ()
) -> ConfigDict:
    """Give a config its inputs' sizes, centring and inactive cells, but for the `kept` keys."""
    source: Any = records.record_of_inputs(inputs, 3 if config.grid.layers else 2)
    # Training opens the file again, and says what is wrong with it or with these settings.
    with suppress(PcdlError, TypeError), warnings.catch_warnings(action="ignore"):
        if inputs is None and config.inputs.file:
            grid = Grid(config.grid.rows, config.grid.columns, layers=config.grid.layers)
            source = open_inputs(config.inputs.file, ReadOptions(**config.inputs.read), grid)
    settings = {} if source is None else records.training_grid(source, config)
    if settings and not overwrite and (folder / CONFIG).is_file():
        begun = run_folder.read_config(folder)  # a run goes on as it began
        kept = [*kept, *(key for key in settings if np.array_equal(begun[key], config[key]))]
    settings = {key: value for key, value in settings.items() if key not in kept}
    if settings:
        say(f"taken from the inputs: {', '.join(settings)}")
    return updated(config, settings)


def train(
    config: ConfigDict,
    folder: Path,
    overwrite: bool,
    inputs: Any = None,
    callback: Any = None,
    left_out: Sequence[str] = (),
) -> Trained:
    """Start the config's run in `folder`, or resume it, or open it if it has finished.

    `left_out` lists what `simplify` left out of the file that `inputs` were read from.
    """
    from pcdl.app.inverse_training import InverseStages  # training and figures are slow to import
    from pcdl.app.stages import Stages

    shipped, own = provenance(config)
    config = resolve(config)
    run_folder.check_apart(folder, config)
    config = _with_glow_of_start(config)
    if isinstance(inputs, Record):
        grid = Experiment(config).grid
        left_out = records.check_domain(inputs, grid, config.inputs.read.simplify)
        inputs = inputs.masked(grid.ndim)
    if inputs is not None:
        config.inputs.kind = _input_arrays(config, inputs)
        own.add("inputs.kind")
    version, begun, scales = integrity.FORMAT_VERSION, None, None
    if not overwrite and (folder / CONFIG).exists():
        version, begun = integrity.stored_config(folder)["format_version"], run_checksum(folder)
        config = resuming.as_begun(folder, config, shipped, own)
        with warnings.catch_warnings(action="ignore", category=PcdlWarning):  # it has just warned
            stored = (run_folder.read_record(folder) or {}).get("scales")
        scales = parse_scales(stored) if stored else None
    if not (begun and run_folder.has_checkpoints(folder)):
        check_run_size(config)
    check_training(config)

    def claim() -> bool:
        """Lock the folder, and return whether its run has finished."""
        held.enter_context(integrity.locked(folder))
        if not integrity.is_in_use(folder, run_folder.CONTENTS) or overwrite:
            run_folder.begin(folder, as_json(config), record)
        elif run_checksum(folder) != begun:
            raise PcdlError(f"another process has just begun a run in {folder}: try again")
        return _has_finished(experiment, folder)

    with jax.enable_x64(False), ExitStack() as held:  # a run does not depend on the user's x64
        experiment = Experiment(config)
        if callback and experiment.inverse:
            raise PcdlError("a callback takes a surrogate, so it needs model.target=solution")
        stages = (
            InverseStages(experiment)
            if experiment.inverse
            else Stages(experiment, version, callback, scales)
        )
        record = {
            "shipped_config": shipped,
            "own_keys": sorted(own),
            "scales": asdict(stages.scales),
            "probe": stages.probe,
            LEFT_OUT: [
                *left_out,
                *records.left_out_of(experiment.data.stored),
                *experiment.left_out,
            ],
        }
        devices.on_any_process(False)  # nobody writes until everybody has read
        if devices.on_any_process(bool(on_first_process(claim))):
            say(f"{folder} has finished already; --overwrite would run it again")
            return open_model(experiment, folder, read_run_model(folder))
        return stages.run(folder)


def _has_finished(experiment: Experiment, folder: Path) -> bool:
    """Return whether a run's results are whole. Damaged ones are made again, if they can be."""
    if not run_folder.is_finished(folder):
        return False
    try:
        run_folder.read_scores(folder)
        with warnings.catch_warnings(action="ignore", category=PcdlWarning):  # opening it will warn
            open_model(experiment, folder, read_run_model(folder))
    except PcdlError as error:
        if not run_folder.has_checkpoints(folder):
            raise PcdlError(f"{error}. Restore it, or train again with --overwrite") from None
        warnings.warn(f"{error}; making it again from the checkpoint", PcdlWarning, stacklevel=2)
        return False
    return True


def _input_arrays(config: ConfigDict, inputs: Any) -> InputArrays:
    experiment = Experiment(config)
    if config.inputs.file:
        raise PcdlError("give inputs= or inputs.file, not both")
    problem = experiment.problem
    shapes = shapes_in(inputs, problem.grid.shape)
    checked, _ = as_inputs(inputs, shapes, active=problem.grid.active)
    if LONE_K not in checked:
        return InputArrays(problem.checked(checked)[0])
    experiment.data.check_stored(checked)
    return InputArrays(checked)


def _with_glow_of_start(config: ConfigDict) -> ConfigDict:
    """Give the config the Glow's depths in any run that it starts from."""
    if not (config.training.start_from and config.model.flow):
        return config
    source = run_folder.read_config(run_folder.locate(config.training.start_from))
    keys = "model.glow.encoder_blocks", "model.glow.steps"
    depths = {key: source[key] for key in keys if source[key] != config[key]}
    if depths:
        say(f"taken from training.start_from: {', '.join(depths)}")
    return updated(config, depths)
