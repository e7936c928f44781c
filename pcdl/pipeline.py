"""The stages of a run. No solution is made before training ends, unless the config asks for one."""

import functools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from pcdl import devices, run_folder
from pcdl.arrays import Stack
from pcdl.assembly.inputs import Inputs, Pairs
from pcdl.assembly.problems import make_solver
from pcdl.assembly.surrogates import make_inference, make_surrogate
from pcdl.assembly.training import make_job
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.report.run import Example, write_report
from pcdl.storage import write_json
from pcdl.surrogate import Surrogate
from pcdl.training.log import Row, read_rows
from pcdl.training.objective import Variables
from pcdl.uq import metrics, scoring
from pcdl.uq.calibration import SPREADS, Calibration

SAMPLES_SHOWN = 8


class Pipeline:
    def __init__(self, config: ConfigDict) -> None:
        self.config, self.inputs = config, Inputs(config)
        start_from = None
        if config.training.start_from:
            source = run_folder.locate(config.training.start_from)
            start_from = run_folder.read_model(source, config.inputs.read.max_bytes)[:2]
        self.job = make_job(config, self.inputs, start_from)
        self.scales, self.solve = self.job.objective.model.scales, make_solver(config)
        self.inference = make_inference(config, self.scales, variables={})
        # Drawn and read now, so that their faults do not wait for the end of training.
        self.test_inputs = dict(self._other_inputs())
        if config.evaluation.file:
            self.test = self.inputs.pairs(
                config.evaluation.file, self.inference.problem.output_names
            )

    def run(self, folder: Path) -> Surrogate:
        config, first = self.config, devices.is_first_process()
        self.say(
            f"{self.job.parameter_count:,} parameters on {jax.device_count()} "
            f"{jax.default_backend()} device(s), in {folder}"
        )
        variables = self.job.run(folder, self._errors if config.training.log_error else None)
        self.say("calibrating and evaluating")
        inference, calibration = self.inference, None
        inference.variables = devices.replicate(variables)
        if not all(np.isfinite(x).all() for x in inference.mean(self.test[0]).values()):
            raise PcdlError(
                "training diverged: the model's predictions are not finite. Lower "
                "training.learning_rate, then run with --overwrite or in a new folder"
            )
        if config.uncertainty.validation_count:
            calibration = scoring.calibrate(inference, *self.validation)
        if first:
            run_folder.write_model(folder, variables, self.scales, calibration)
        scores, example = self._evaluate(calibration), self._example(calibration)
        if first:
            settings = run_folder.read_json(folder / run_folder.CONFIG)
            write_report(folder, settings, scores, read_rows(folder), example)
            write_json(folder / run_folder.METRICS, scores)  # last: it marks the run as finished
        errors = ", ".join(
            f"{n} {e:.4f}" for n, e in scores["relative_l2"].items() if e is not None
        )
        self.say(f"relative L2 error: {errors}\nreport: {folder / run_folder.REPORT}")
        return make_surrogate(config, inference, calibration)

    @staticmethod
    def say(message: str) -> None:
        if devices.is_first_process():
            print(message, file=sys.stderr, flush=True)

    @functools.cached_property
    def test(self) -> Pairs:
        return self._solved(self.inputs.test())

    @functools.cached_property
    def validation(self) -> Pairs:
        return self._solved(self.inputs.validation())

    def _other_inputs(self) -> Iterator[tuple[str, Stack]]:
        """A distribution that the grid cannot hold is no reason to refuse the run."""
        for name in self.config.evaluation.distributions:
            try:
                yield name, self.inputs.test(name)
            except PcdlError as error:
                message = f"evaluation.distributions: leaving out {name}, because {error}"
                warnings.warn(message, PcdlWarning, stacklevel=2)

    def _solved(self, k: Stack) -> Pairs:
        return k, self.solve(k)

    def _errors(self, variables: Variables) -> Row:
        """The paper's curves of test error. They are only logged."""
        k, solutions = self.test
        self.inference.variables = devices.replicate(variables)
        mean = self.inference.mean(k)
        return {f"error_{n}": metrics.relative_l2(mean[n], solutions[n]) for n in solutions}

    def _evaluate(self, calibration: Calibration | None) -> dict[str, Any]:
        scores = self._score(calibration, self.test) | {"parameters": self.job.parameter_count}
        if self.config.model.flow:
            scores["entropy_bits_per_dimension"] = self._entropy()
        if self.config.model.flow and calibration:  # what a search over beta chooses by
            raw = self._score(None, self.validation)
            scores["validation"] = {"raw_reliability_gap": raw["reliability_gap"]}
        scores["distributions"] = {
            name: self._score(calibration, self._solved(k)) for name, k in self.test_inputs.items()
        }
        return scores

    def _entropy(self) -> float:
        log_q = self._draws[1]
        return float(-log_q.mean() / (np.log(2) * self.inference.problem.space.free.sum()))

    @functools.cached_property
    def _draws(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return self.inference.draw(self.test[0], jax.random.key(0), SAMPLES_SHOWN)

    def _score(self, calibration: Calibration | None, pairs: Pairs) -> dict[str, Any]:
        kinds = (SPREADS if calibration else ("raw",)) if self.config.model.flow else ()
        scores, spreads = scoring.score(self.inference, calibration, kinds, [pairs[0]], pairs[1])
        if spreads:
            scores |= spreads.get(self.config.uncertainty.spread, spreads["raw"])
            scores["spreads"] = spreads
        return scores | {"inputs": len(pairs[0])}

    def _example(self, calibration: Calibration | None) -> Example:
        """The first test input. A whole batch is predicted, because that size is compiled."""
        k, solutions = self.test
        analysis, std, samples = self.inference.analyse(k), None, None
        if self.config.model.flow:
            std = analysis.std(calibration, self.config.uncertainty.spread)
            samples = {name: x[:, 0] for name, x in self._draws[0].items()}
        first = jax.tree.map(lambda stack: stack[0], (solutions, std, self.test_inputs))
        reference, std, others = first
        mean = {name: stack[0] for name, stack in analysis.mean.items()}
        return Example(k[0], reference, mean, std, samples, others)
