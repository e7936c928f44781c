"""The stages of a run that learns a generative model of K: training, saving and scoring."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcdl import training
from pcdl.app import folder as run_folder
from pcdl.app.data import TEST_SEED
from pcdl.app.experiment import Experiment
from pcdl.app.integrity import CONFIG, read_json
from pcdl.app.inverse import trial
from pcdl.app.inverse.examples import Examples
from pcdl.app.inverse_models import inverse_model, network_model
from pcdl.app.log import read_rows
from pcdl.app.model_files import keep_weights
from pcdl.app.processes import on_first_process, say
from pcdl.app.stages import Training, having_saved
from pcdl.arrays.stacks import LONE_K, format_shape
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.learned.summary import COLLECTION
from pcdl.priors.prior import generator
from pcdl.report.learned import Shown, write_report

DRAWS_SHOWN = 4


class InverseStages(Training):
    """A run's stages. Building them finds every fault that needs no training."""

    def __init__(self, experiment: Experiment) -> None:
        self.examples = Examples(experiment)
        objective = training.flow_matching(network_model(experiment, self.examples.summary))
        super().__init__(experiment, experiment.descending(objective), self.examples.batch, None)

    def run(self, folder: Path) -> InverseModel:
        self.announce(folder)
        say("; ".join(self._summary()))
        model = self.train(folder)
        on_first_process(lambda: keep_weights(folder, model))
        say("inverting the test fields")
        with having_saved(folder, "unscored"):
            on_first_process(lambda: self._report(folder, model))
        return model

    def train(self, folder: Path) -> InverseModel:
        summary = {COLLECTION: self.examples.summary.arrays()}
        return inverse_model(self.experiment, jax.device_get(self.fit(folder)) | summary)

    def _report(self, folder: Path, model: InverseModel) -> None:
        problem, test = model.problem, self.experiment.data.test()[LONE_K]
        rng, wells = generator(TEST_SEED, "draw"), max(1, sum(self.examples.summary.wells) // 2)
        # In time there is no one field to observe, so the model is only drawn from.
        cases = [] if problem.time_shape else trial.cases(problem, test, wells, rng)
        results = [trial.inverted(model, case, seed) for seed, case in enumerate(cases)]
        rows = [trial.score(problem, *pair) for pair in zip(cases, results, strict=True)]
        scores = _mean_scores(rows) | {"inputs": len(cases), "wells": int(wells)}
        scores |= {"label_free": model.label_free, "parameters": self.parameter_count}
        drawn = model.prior.draw(rng, DRAWS_SHOWN)
        shown = Shown(model.grid, test[:DRAWS_SHOWN], drawn, cases[:2], results[:2])
        settings = read_json(folder / CONFIG)
        write_report(folder, settings, self._summary(), scores, read_rows(folder), shown)
        run_folder.finish(folder, scores)
        model.metrics = scores
        if rows:
            say(f"misfit: {scores['misfit']:.2f} times the noise, with {wells} wells")
        say(f"report: {folder / run_folder.REPORT}")

    def _summary(self) -> list[str]:
        experiment, grid = self.experiment, self.experiment.grid
        facies, symmetry = len(self.examples.summary.encoding.facies), self.examples.symmetry
        pairs = experiment.steps * experiment.config.training.batch_size
        return [
            f"{format_shape(grid.shape)} {grid.centring}s",
            f"a generative model of {f'{facies} facies' if facies else 'a continuous K'}",
            f"{experiment.steps:,} steps",
            "label-free: trained on K alone"
            if experiment.label_free
            else f"trained on {pairs:,} simulated pairs",
            *[f"inputs.augment={symmetry} adds transformed copies"] * (symmetry != "none"),
        ]


def _mean_scores(rows: list[dict[str, Any]]) -> dict[str, Any]:
    if not rows:
        return {"relative_l2": {}}
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    error, variance = means.pop("log_k_squared_error"), means.pop("log_k_variance")
    relative = float(np.sqrt(max(error, 0) / variance)) if variance else None
    return {"relative_l2": {"log_k": relative}} | means
