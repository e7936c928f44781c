"""A run that learns a generative model of K: its examples, training, saving and scoring."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pcdl import training
from pcdl.app import batches
from pcdl.app import folder as run_folder
from pcdl.app.data import TEST_SEED
from pcdl.app.experiment import Experiment
from pcdl.app.log import read_rows
from pcdl.app.loop import Training, having_saved
from pcdl.app.processes import on_first_process, say
from pcdl.arrays.stacks import LONE_K, Stack, fill_inactive, format_shape
from pcdl.errors import PcdlError
from pcdl.inference.learned import condition, trial
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.learned.summary import COLLECTION, Summary
from pcdl.priors.prior import generator
from pcdl.report.learned import sections
from pcdl.report.page import write_page
from pcdl.surrogate.saving.integrity import CONFIG, read_json
from pcdl.surrogate.saving.model_files import write_model

DRAWS_SHOWN = 4
MEASURED_VALUES = 2**20  # in the examples from which the statistics are taken
MEASURED_RANGE = (128, 1024)
TOLERANCE = 1e-3  # of the simulations, which is far below the least noise added to them


class Examples:
    """Gives each step's batch. With pairs, every example is a new simulation."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.active = experiment, experiment.grid.active_mask
        self.on_pairs = experiment.config.training.simulated_pairs

    @functools.cached_property
    def summary(self) -> Summary:
        config = self.experiment.config
        wanted = np.clip(MEASURED_VALUES // self.active.size, *MEASURED_RANGE)
        fields = [self.fields(step) for step in range(-(-wanted // config.training.batch_size))]
        solved = np.concatenate([self.states(k) for k in fields]) if self.on_pairs else None
        return Summary.of(np.concatenate(fields), solved, self.active, config.training.wells)

    @property
    def symmetry(self) -> str:
        """The augmentation, which only a limited supply of examples needs."""
        data = self.experiment.data
        limited = data.stored is not None or data.training_count
        return data.symmetry if limited or self.experiment.config.inputs.image else "none"

    def fields(self, step: int) -> Stack:
        data = self.experiment.data
        inputs = data.batches(step)
        if LONE_K not in inputs:
            raise PcdlError("model.target=input learns one field of K, not a dict of inputs")
        if data.stored is None and not data.training_count:  # the others come augmented
            inputs = batches.augmented(inputs, self.symmetry, data.seed, step)
        return fill_inactive(np.asarray(inputs[LONE_K]), self.experiment.grid.active, 1)

    def states(self, k: Stack) -> Stack:
        return trial.states(self.experiment.problem, k, TOLERANCE)

    def batch(self, step: int) -> tuple[Any, Float[np.ndarray, "batch *point"]]:
        summary, k = self.summary, self.fields(step)
        fields = summary.encoding.encode(k, self.active)
        solved = self.states(k) if self.on_pairs else None
        rng = np.random.default_rng([self.experiment.config.seed, step, *b"wells"])
        wells = condition.random_wells(rng, fields, solved, self.active, summary)
        return jax.device_get(condition.channels(wells, summary)), fields


class InverseStages(Training):
    """A run's stages. Building them finds every fault that needs no training."""

    def __init__(self, experiment: Experiment) -> None:
        self.examples = Examples(experiment)
        objective = training.flow_matching(experiment.flow_matching(self.examples.summary))
        super().__init__(experiment, objective, self.examples.batch)

    def run(self, folder: Path) -> InverseModel:
        self.announce(folder)
        say("; ".join(self._summary()))
        model = self.train(folder)
        on_first_process(write_model, folder, model)
        say("inverting the test fields")
        with having_saved(folder, "unscored"):
            on_first_process(self._report, folder, model)
        return model

    def train(self, folder: Path) -> InverseModel:
        summary = {COLLECTION: self.examples.summary.arrays()}
        return self.experiment.inverse_model(dict(self.fit(folder)) | summary)

    def _report(self, folder: Path, model: InverseModel) -> None:
        problem, test = model.problem, self.experiment.data.test()[LONE_K]
        rng, wells = generator(TEST_SEED, "draw"), max(1, sum(self.examples.summary.wells) // 2)
        # In time there is no one field to observe, so the model is only drawn from.
        cases = [] if problem.time_shape else trial.trials(problem, test, wells, rng)
        results = [trial.invert(model, case, seed) for seed, case in enumerate(cases)]
        scores = trial.mean_scores(problem, cases, results)
        scores |= {"inputs": len(cases), "wells": int(wells)}
        scores |= {"label_free": model.label_free, "parameters": self.parameter_count}
        gallery = {
            "test field": test[:DRAWS_SHOWN],
            "generated": model.prior.draw(rng, DRAWS_SHOWN),
        }
        parts = sections(folder, model.grid, scores, read_rows(folder), gallery, cases, results)
        page, settings = folder / run_folder.REPORT, read_json(folder / CONFIG)
        write_page(page, folder.resolve().name, self._summary(), list(parts), settings)
        run_folder.finish(folder, scores)
        model.metrics = scores
        if cases:
            say(f"misfit: {scores['misfit']:.2f} times the noise, with {wells} wells")
        say(f"report: {folder / run_folder.REPORT}")

    def _summary(self) -> list[str]:
        experiment, grid = self.experiment, self.experiment.grid
        facies, symmetry = len(self.examples.summary.encoding.facies), self.examples.symmetry
        pairs = experiment.steps * experiment.config.training.batch_size
        summary = [
            f"{format_shape(grid.shape)} {grid.centring}s",
            f"a generative model of {f'{facies} facies' if facies else 'a continuous K'}",
            f"{experiment.steps:,} steps",
            "label-free: trained on K alone"
            if experiment.label_free
            else f"trained on {pairs:,} simulated pairs",
        ]
        if symmetry != "none":
            summary.append(f"inputs.augment={symmetry} adds transformed copies")
        return summary
