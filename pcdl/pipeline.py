"""The stages of a run. No solution is made before training ends, unless the config asks for one."""

import functools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from pcdl import devices, run_folder
from pcdl.arrays import Stack, Stacks
from pcdl.assembly.inputs import Inputs, Pairs
from pcdl.assembly.solvers import make_solver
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
from pcdl.uq.inference import Analysis
from pcdl.uq.scoring import Scores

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
        self.inference.variables = devices.replicate(variables)
        analysis = self.inference.analyse(self.test[0])
        if not all(np.isfinite(mean).all() for mean in analysis.mean.values()):
            raise PcdlError(
                "training diverged: the model's predictions are not finite. Lower "
                "training.learning_rate, then run with --overwrite or in a new folder"
            )
        calibration, validation = self._calibrate()
        if first:
            run_folder.write_model(folder, variables, self.scales, calibration)
        scores = self._evaluate(analysis, calibration) | validation
        example = self._example(analysis, calibration)
        if first:
            settings = run_folder.read_json(folder / run_folder.CONFIG)
            write_report(folder, settings, scores, read_rows(folder), example)
            write_json(folder / run_folder.METRICS, scores)  # last: it marks the run as finished
        errors = ", ".join(
            f"{n} {e:.4f}" for n, e in scores["relative_l2"].items() if e is not None
        )
        self.say(f"relative L2 error: {errors}\nreport: {folder / run_folder.REPORT}")
        return make_surrogate(config, self.inference, calibration)

    @staticmethod
    def say(message: str) -> None:
        if devices.is_first_process():
            print(message, file=sys.stderr, flush=True)

    @functools.cached_property
    def test(self) -> Pairs:
        return self._solved(self.inputs.test())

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

    def _calibrate(self) -> tuple[Calibration | None, Scores]:
        """With it comes what a search over beta chooses by."""
        if not self.config.uncertainty.validation_count:
            return None, {}
        k, solutions = self._solved(self.inputs.validation())
        analysis = self.inference.analyse(k)
        calibration = scoring.calibrate(analysis, solutions, self.inference.problem.pinned)
        if not self.config.model.flow:
            return calibration, {}
        gap = self._score(analysis, solutions, None)["reliability_gap"]
        return calibration, {"validation": {"raw_reliability_gap": gap}}

    def _evaluate(self, analysis: Analysis, calibration: Calibration | None) -> Scores:
        scores = self._score(analysis, self.test[1], calibration)
        scores["parameters"] = self.job.parameter_count
        if self.config.model.flow:
            log_q, unknowns = self._draws[1], self.inference.problem.space.free.sum()
            scores["entropy_bits_per_dimension"] = float(-log_q.mean() / (np.log(2) * unknowns))
        scores["distributions"] = {
            name: self._score(self.inference.analyse(k), self.solve(k), calibration)
            for name, k in self.test_inputs.items()
        }
        return scores

    @functools.cached_property
    def _draws(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return self.inference.draw(self.test[0], jax.random.key(0), SAMPLES_SHOWN)

    def _score(
        self, analysis: Analysis, solutions: Stacks, calibration: Calibration | None
    ) -> Scores:
        kinds = (SPREADS if calibration else ("raw",)) if self.config.model.flow else ()
        pinned = self.inference.problem.pinned
        scores, spreads = scoring.score([analysis], solutions, pinned, calibration, kinds)
        if spreads:
            scores |= spreads.get(self.config.uncertainty.spread, spreads["raw"])
            scores["spreads"] = spreads
        return scores | {"inputs": len(analysis.statistics["residual"])}

    def _example(self, analysis: Analysis, calibration: Calibration | None) -> Example:
        def first(stacks: Stacks) -> dict[str, np.ndarray]:
            return {name: stack[0] for name, stack in stacks.items()}

        (k, solutions), std, samples = self.test, None, None
        if self.config.model.flow:
            std = first(analysis.std(calibration, self.config.uncertainty.spread))
            samples = {name: x[:, 0] for name, x in self._draws[0].items()}
        mean, others = first(analysis.mean), first(self.test_inputs)
        return Example(k[0], first(solutions), mean, std, samples, others)
