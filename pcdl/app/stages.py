"""The stages of a run. No solution is made before training ends, unless the config asks for one."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from pcdl import training
from pcdl.app import folder as run_folder
from pcdl.app import migration
from pcdl.app.data import Pairs
from pcdl.app.experiment import Experiment
from pcdl.app.log import Row, read_rows
from pcdl.app.loop import Training, having_saved
from pcdl.app.model_files import read_run_model
from pcdl.app.processes import on_first_process, say
from pcdl.arrays.stacks import LONE_K, Inputs, count, format_shape, masked, unwrap
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.problems.scaling import Scales
from pcdl.problems.system import System
from pcdl.report.example import Example
from pcdl.surrogate.metrics import Scores, relative_l2
from pcdl.surrogate.saving.integrity import CONFIG, FORMAT_VERSION, read_json
from pcdl.surrogate.saving.model_files import weights_checksum, write_model
from pcdl.surrogate.trained import Surrogate
from pcdl.training.objectives import Variables

SAMPLES_SHOWN = 8
ERRORS = {
    "relative_l2": "relative L2 error, as in the paper",
    "centred_l2": "centred relative L2 error",
}


class Stages(Training):
    """The stages of a surrogate's run.

    Building them finds every fault that needs no training, and writes nothing.
    """

    def __init__(
        self,
        experiment: Experiment,
        version: int = FORMAT_VERSION,
        callback: Any = None,
        begun: Scales | None = None,
    ) -> None:
        self.experiment, self.callback = experiment, callback
        start, source = None, experiment.config.training.start_from
        if version == 1:
            experiment.data.validation_share = migration.VALIDATION_FRACTION
        if source:
            saved = read_run_model(run_folder.locate(source), experiment.reading.max_bytes)
            start, problem = saved.variables, self._in_scales_of_start(saved.scales)
        else:
            problem = self._dimensionless(version, begun)
        self.scales = problem.units.scales
        self.surrogate = experiment.surrogate(problem, {})
        super().__init__(experiment, *self._objective_and_batches(), start)
        self.surrogate.variables = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.shapes)
        self.others = experiment.other_inputs(problem)
        self._given_test = experiment.test_pairs(problem)

    def run(self, folder: Path) -> Surrogate:
        self.announce(folder)
        if self.experiment.refinement_note:
            say(self.experiment.refinement_note)
        surrogate = self.train(folder)
        on_first_process(self._keep_weights, folder)  # before a solve can fail
        self._check_predictions()
        say("calibrating and evaluating")
        with having_saved(folder, "uncalibrated"):
            validation = self._calibrate()
        on_first_process(write_model, folder, surrogate, self.probe)
        with having_saved(folder, "unscored"):
            scores = self._evaluate() | validation
            shown = Example.of(surrogate, self.test, self.others, SAMPLES_SHOWN)
        on_first_process(self._report, folder, scores, shown)
        surrogate.metrics = scores
        for metric, title in ERRORS.items():
            known = {name: x for name, x in scores[metric].items() if x is not None}
            say(f"{title}: {', '.join(f'{name} {x:.4f}' for name, x in known.items()) or 'none'}")
        say(f"report: {folder / run_folder.REPORT}")
        return surrogate

    def train(self, folder: Path) -> Surrogate:
        is_monitored = self.experiment.config.training.log_error or self.callback
        self.surrogate.variables = self.fit(folder, self._monitor if is_monitored else None)
        return self.surrogate

    @cached_property
    def test(self) -> Pairs:
        return self._given_test or self._solved(self._test_inputs)

    @cached_property
    def _test_inputs(self) -> Inputs:
        return self._given_test[0] if self._given_test else self.experiment.data.test()

    def _keep_weights(self, folder: Path) -> None:
        """Write the model, unless an earlier attempt has, perhaps with its calibration."""
        with suppress(PcdlError):
            saved = read_run_model(folder).variables
            if weights_checksum(saved) == weights_checksum(self.surrogate.variables):
                return
        write_model(folder, self.surrogate, self.probe)

    def _check_predictions(self) -> None:
        means = self.surrogate.predict(self._test_inputs, mean_only=True)
        active = masked(means, self.surrogate.grid.active, 0)
        if not all(np.isfinite(x).all() for x in active.values()):
            raise PcdlError(
                "training diverged: the model's predictions are not finite. Lower "
                "training.learning_rate, then run with --overwrite or in a new folder"
            )

    def _report(self, folder: Path, scores: Scores, shown: Example) -> None:
        from pcdl.report.run import write_report  # figures are slow to import

        settings = read_json(folder / CONFIG)
        write_report(folder, settings, self._summary(), scores, read_rows(folder), shown)
        run_folder.finish(folder, scores)

    def _objective_and_batches(self) -> tuple[training.Objective, Callable[[int], Any]]:
        config, data, model = self.experiment.config, self.experiment.data, self.surrogate.model
        terms = [(config.training.physics_weight, _physics_objective(model, config.training))]
        batches: list[Callable[[int], Any]] = [lambda step: unwrap(data.batches(step))]
        # Without a weight, labels serve only to start a Glow's ActNorms.
        if config.training.label_weight or config.model.glow.data_init:
            terms.insert(0, (config.training.label_weight, training.labels(model, model.problem)))
            batches.insert(0, data.labelled_batches(self.experiment.labels(model.problem)))
        return training.weighted(*terms), lambda step: tuple(batch(step) for batch in batches)

    def _dimensionless(self, version: int, begun: Scales | None) -> System:
        problem, examples = self.experiment.problem, self.experiment.data.examples()
        physics = self.experiment.config.physics
        rescale, sizes = physics.rescale, physics.sizes
        if problem.traits.penalised and LONE_K in examples and not (rescale or sizes):
            return problem  # as published: those losses are not the same in other units
        if begun:  # an upgrade may measure them in another way
            return problem.scaled(begun)
        if version < migration.STORES_SCALES:
            return problem.scaled(migration.scales_begun(problem, examples, rescale, version))
        return problem.dimensionless(examples, relative=rescale, sizes=sizes)

    def _in_scales_of_start(self, scales: Scales) -> System:
        problem, sizes = self.experiment.problem, self.experiment.config.physics.sizes
        if sizes and scales != scales.resized(sizes, problem.space.names):
            raise PcdlError(
                "physics.sizes differs from the sizes of training.start_from, whose weights need "
                "their own: leave it unset"
            )
        return problem.scaled(scales)

    def _solved(self, inputs: Inputs) -> Pairs:
        """Solve `inputs`. Of several minima, the solver finds the one nearest the prediction."""
        config, guess = self.experiment.config, None
        # The built-in energies have one minimum, however many modes a model is given.
        if config.model.modes > 1 and callable(config.physics.term or config.physics.energy):
            guess = self.surrogate.predict(inputs, mean_only=True)
        return inputs, self.experiment.solve_to_score(inputs, guess)

    def _monitor(self, step: int, variables: Variables) -> Row:
        """Return more columns for the log. They do not affect training."""
        self.surrogate.variables, row = variables, Row()
        if self.experiment.config.training.log_error:  # for the paper's training curves
            mean, exact = self.surrogate.predict(self.test[0], mean_only=True), self.test[1]
            row = {f"error_{n}": relative_l2(x, exact[n]) for n, x in mean.items() if n in exact}
        if self.callback:
            advice = ". It is called as f(step, surrogate), and returns a dict of numbers or None"
            with reporting_errors("the callback", advice):
                row |= {
                    str(n): float(x) for n, x in (self.callback(step, self.surrogate) or {}).items()
                }
        return row

    def _calibrate(self) -> Scores:
        """Calibrate, and return the score that a search over beta chooses by."""
        if not self.experiment.data.validation_count:
            return {}
        surrogate, pairs = self.surrogate, self._solved(self.experiment.data.validation())
        try:
            surrogate.calibrate(*pairs)
        except PcdlError as error:
            warnings.warn(f"{error}; the model is saved uncalibrated", PcdlWarning, stacklevel=2)
        if not surrogate.probabilistic:
            return {}
        gap = surrogate.evaluate(*pairs, spread="raw")["reliability_gap"]
        return {"validation": {"raw_reliability_gap": gap}}

    def _evaluate(self) -> Scores:
        scores = self._score(self.test) | {"parameters": self.parameter_count}
        if self.surrogate.probabilistic:
            entropy = self.surrogate.entropy(self.test[0], SAMPLES_SHOWN)
            scores["entropy_bits_per_dimension"] = entropy
        others = {name: self._score(self._solved(k)) for name, k in self.others.items()}
        return scores | {"distributions": others}

    def _score(self, pairs: Pairs) -> Scores:
        return self.surrogate.evaluate(*pairs, all_spreads=True) | {"inputs": count(pairs[0])}

    def _summary(self) -> list[str]:
        experiment, grid = self.experiment, self.surrogate.grid
        trained = "on the equations alone" if experiment.label_free else "with labels"
        if experiment.config.training.objective:
            trained = "on your own objective"
        return [
            f"{format_shape(grid.shape)} {grid.centring}s",
            f"{'probabilistic' if self.surrogate.probabilistic else 'deterministic'} model",
            f"{self.parameter_count:,} parameters",
            f"{experiment.steps:,} steps",
            f"trained {trained}",
        ]


def _physics_objective(model: Any, settings: ConfigDict) -> training.Objective:
    """Return the label-free objective, or the user's own in its place."""
    if settings.objective:
        with reporting_errors("training.objective", ". It is called as f(model, problem)"):
            return training.Objective(*settings.objective(model, model.problem))
    gradient = {"balance": settings.balance, "sobolev": settings.sobolev}
    if settings.optimiser == "lbfgs" and any(gradient.values()):
        message = "L-BFGS needs true gradients, so training.balance and .sobolev are left off"
        warnings.warn(message, PcdlWarning, stacklevel=2)
        gradient = {}
    if not (model.probabilistic and settings.samples):
        return training.energy(model, model.problem, **gradient)
    if settings.sobolev and settings.samples % 2:
        # Not an error, since finetune inherits the key from the run that it adapts.
        message = "training.sobolev is left off: a flow's needs an even training.samples"
        warnings.warn(message, PcdlWarning, stacklevel=2)
        gradient["sobolev"] = 0.0
    return training.reverse_kl(model, model.problem, samples=settings.samples, **gradient)
