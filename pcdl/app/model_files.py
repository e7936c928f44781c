"""Open the trained model in a run's folder."""

from contextlib import suppress
from pathlib import Path

from pcdl.app import folder as run_folder
from pcdl.app import migration
from pcdl.app.experiment import Experiment
from pcdl.errors import PcdlError
from pcdl.inference.learned.model import InverseModel
from pcdl.io.formats.options import ReadOptions
from pcdl.surrogate.saving.integrity import FOREIGN, MODEL, WEIGHTS, reporting_damage, require
from pcdl.surrogate.saving.model_files import (
    SavedModel,
    check_shapes,
    read_model,
)
from pcdl.surrogate.trained import Surrogate

Trained = Surrogate | InverseModel


def read_run_model(folder: Path, max_bytes: int = ReadOptions.max_bytes) -> SavedModel:
    """Read the model files of a run of any format."""

    def upgrade(model: dict) -> dict:
        return migration.upgrade(model, Experiment(run_folder.read_config(folder)))

    return read_model(folder, max_bytes, upgrade)


def open_model(experiment: Experiment, folder: Path, saved: SavedModel) -> Trained:
    """Return the saved model, checked against the config that `experiment` was made from."""
    trained: Trained
    if experiment.inverse:
        with reporting_damage(folder / WEIGHTS):
            trained = experiment.inverse_model(saved.variables)
    else:
        trained = _surrogate(experiment, folder, saved)
    with suppress(PcdlError):  # predicting needs no scores
        trained.metrics = run_folder.read_scores(folder)
    return trained


def _surrogate(experiment: Experiment, folder: Path, saved: SavedModel) -> Surrogate:
    with reporting_damage(folder / MODEL):
        problem = experiment.problem.scaled(saved.scales)
        unknowns, scales = set(problem.space.names), saved.scales
        fitted = saved.calibration.spreads.values() if saved.calibration else ()
        named = {*scales.offsets, *scales.sizes, *scales.weights}
        require(named <= unknowns and all(unknowns <= set(fields) for fields in fitted), FOREIGN)
    surrogate = experiment.surrogate(problem, saved.variables)
    surrogate.calibration = saved.calibration
    own_network = callable(experiment.config.model.build or experiment.config.model.network)
    # Tracing the model would slow the start of every prediction.
    if own_network or not (saved.verified or folder.parent == run_folder.PRETRAINED):
        check_shapes(surrogate.model, saved.variables, folder, own_network)
    return surrogate
