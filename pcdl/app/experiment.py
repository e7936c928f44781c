"""Build the problem, the inputs and the model that a resolved config names."""

import filecmp
import functools
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from pcdl import priors
from pcdl.app import records
from pcdl.app.config.functions import InputArrays
from pcdl.app.config.keys import GAUSSIAN_ONLY
from pcdl.app.config.resolve import make_problem, naming, refinement
from pcdl.app.data import InputSplits, Pairs, read_solved
from pcdl.app.networks import build_model, build_network
from pcdl.arrays.stacks import LONE_K, Inputs, Stacks, wrap
from pcdl.equations.aquifers.unknowns import aquifer_prior
from pcdl.equations.reference import can_refine, solve_reference
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Schedule
from pcdl.inference.learned.model import InverseModel
from pcdl.inference.learned.summary import COLLECTION, Summary
from pcdl.io.files import open_inputs, read_inputs
from pcdl.io.formats.options import ReadOptions
from pcdl.models import FlowMatching
from pcdl.priors.facies import split_image
from pcdl.priors.prior import as_prior
from pcdl.problems.scaling import Scales
from pcdl.problems.system import System
from pcdl.solvers.stacks import SINGLE_PRECISION
from pcdl.surrogate.saving import fingerprints
from pcdl.surrogate.trained import Surrogate


class Experiment:
    """The parts that a resolved config names. The costly ones are made when they are asked for."""

    def __init__(self, config: ConfigDict) -> None:
        self.config = config
        grid = Grid(**config.grid, boundaries=config.physics.boundary)
        self.problem = make_problem(config, grid)
        self.grid = replace(grid, active=self.problem.grid.active)  # less any compartments
        self.reading = ReadOptions(**config.inputs.read)
        self.key = jax.random.key(config.seed)
        self.steps = config.training.steps
        self.label_free = not (config.training.label_weight or config.training.simulated_pairs)
        self.inverse = config.model.target == "input"
        self.left_out: list[str] = []  # by `simplify`, from the files of pairs read so far
        self._log_normal = functools.cache(self._make_log_normal)  # a KLE is slow to make

    @property
    def refinement_note(self) -> str:
        """A note if `model.refinement` does not apply, which is no error for other physics."""
        wanted, used = self.config.model.refinement, refinement(self.config)
        if wanted == used:
            return ""
        return (
            f"model.refinement is {used} here, not {wanted}: it needs steady linear Darcy flow "
            "without wells, added functions, or periodic or Robin boundaries, and cannot exceed "
            "reference.refinement"
        )

    def probe(self, scales: Scales) -> fingerprints.Probe:
        """Evaluate the equations on a fixed state, if they hold any of the user's own code."""
        values = *self.config.physics.values(), *self.config.time.values()
        has_own_code = any(callable(x) and not isinstance(x, Schedule) for x in values)
        return fingerprints.probe(self.problem.scaled(scales)) if has_own_code else {}

    def solve(
        self, inputs: Inputs, tolerance: float | None = None, guess: Stacks | None = None
    ) -> Stacks:
        return solve_reference(
            self.problem, inputs, self.config.reference.refinement, tolerance, guess
        )

    def solve_to_score(self, inputs: Inputs, guess: Stacks | None) -> Stacks:
        """Solve no more exactly than a refined grid's own error warrants."""
        is_refined = self.config.reference.refinement > 1 and can_refine(self.problem.reference)
        return self.solve(inputs, SINGLE_PRECISION if is_refined else None, guess)

    def prior(self, split: str = "train", name: str = "") -> priors.Prior:
        """Return the config's prior, or one by name: kle<n>, warped, channels or thresholded."""
        inputs, grid = self.config.inputs, self.grid
        kind = name or inputs.kind
        if not name and self.config.inference.unknowns is not None:
            return self._unknowns
        if not name and (inputs.file or InputArrays.is_record(kind)):
            origin = inputs.file or "an array"
            raise PcdlError(
                f"this run's inputs came from {origin}, so it has no distribution to draw from"
            )
        if isinstance(kind, dict):
            raise PcdlError("this needs the run's own prior: load it with prior=... or trust=True")
        if callable(kind):
            return as_prior(kind if isinstance(kind, priors.Prior) else lambda key: kind(key, grid))
        if kind == "gaussian" or kind.startswith("kle"):
            return self._log_normal(kind)
        if kind == "warped":
            return priors.warped(grid, length=inputs.length)
        if kind == "thresholded":
            return priors.thresholded(grid, inputs.threshold_values, inputs.length)
        if inputs.image:
            return priors.crops(grid, self._bands[split], inputs.stride)
        return priors.channels(grid, inputs.channel_values, inputs.length)

    @functools.cached_property
    def data(self) -> InputSplits:
        inputs, stored = self.config.inputs, None
        if isinstance(inputs.kind, InputArrays):
            stored = inputs.kind.inputs
        if inputs.file:
            stack = open_inputs(inputs.file, self.reading, self.grid)
            records.check_domain(stack, self.grid)
            stored = wrap(stack)
        return InputSplits(self.config, self.grid, functools.cache(self.prior), stored)

    def test_pairs(self, problem: System) -> Pairs | None:
        """Read the pairs in `evaluation.file`, if there is one."""
        path = self.config.evaluation.file
        if not path:
            return None
        pairs = self._pairs(path, problem)
        self.warn_if_seen(path, self.data.count_seen(pairs[0]))
        return pairs

    def warn_if_seen(self, path: str | Path, repeated: int = 0) -> None:
        """Warn if the run learns from a file that is to be scored, or from `repeated` inputs."""
        used = (Path(x) for x in (self.config.inputs.file, self.config.training.label_file) if x)
        if repeated or any(x.is_file() and filecmp.cmp(x, path, shallow=False) for x in used):
            message = (
                f"{path} holds {repeated or 'the'} inputs that this run trains or calibrates on, "
                "so its scores flatter the model: score it on other inputs"
            )
            warnings.warn(message, PcdlWarning, stacklevel=2)

    def other_inputs(self, problem: System) -> dict[str, Inputs]:
        """Draw from `evaluation.distributions`, leaving out any that the problem cannot take."""
        evaluation, drawn = self.config.evaluation, {}
        for name in evaluation.distributions:
            try:
                if LONE_K not in problem.input_shapes:
                    raise PcdlError("it is of K alone, and this problem has several inputs")
                drawn[name] = self.data.draw_test(self.prior("test", name), evaluation.count)
            except PcdlError as error:
                message = f"evaluation.distributions: leaving out {name}, because {error}"
                warnings.warn(message, PcdlWarning, stacklevel=2)
        return drawn

    def surrogate(self, problem: System, variables: Any) -> Surrogate:
        """Build the surrogate of the dimensionless `problem`."""
        uncertainty = self.config.uncertainty
        options = {name: uncertainty[name] for name in ("samples", "spread", "std", "mean")}
        surrogate = Surrogate(build_model(self.config, problem), variables, **options)
        surrogate.make_prior = functools.cache(lambda: self.prior("test"))
        return surrogate

    def flow_matching(self, summary: Summary) -> FlowMatching:
        """Build the generative model of K, for examples with this summary."""
        model, facies = self.config.model, len(summary.encoding.facies)
        return FlowMatching(self.problem, facies, build_network(model, self.problem), model.patch)

    def inverse_model(self, variables: Any) -> InverseModel:
        summary = Summary.from_arrays(variables[COLLECTION])
        return InverseModel(self.flow_matching(summary), variables)

    def labels(self, problem: System) -> Pairs:
        """Return the pairs for the supervised loss, from a file or else from the solver."""
        training = self.config.training
        if not training.label_file:
            size = training.label_count if training.label_weight else training.batch_size
            inputs = self.data.take("train", size)
            solutions = self.solve(inputs)
            return inputs, {name: solutions[name] for name in problem.output_shapes}
        inputs, solutions = self._pairs(training.label_file, problem)
        missing = set(problem.space.names) - set(solutions)
        if self.config.model.flow and missing:
            raise PcdlError(
                f"training.label_file lacks {', '.join(sorted(missing))}, which a flow needs"
            )
        return inputs, solutions

    def _pairs(self, path: str, problem: System) -> Pairs:
        (inputs, solutions), left_out = read_solved(path, self.reading, problem)
        self.left_out += [f"{path}: {note}" for note in left_out]
        if not problem.time_shape:
            self.data.check_shape(max((x.shape for x in solutions.values()), key=len), path)
        return inputs, solutions

    def _make_log_normal(self, kind: str) -> priors.Prior:
        inputs = self.config.inputs
        moments = {name: inputs[name] for name in ("length_scale", "std", "mean")}
        with naming("config.inputs"):
            if kind == "gaussian":
                others = {name: inputs[name] for name in GAUSSIAN_ONLY}
                return priors.gaussian(self.grid, **moments, **others)
            if np.ndim(inputs.length_scale):
                raise PcdlError("a KLE takes one length_scale, not one for each axis")
            return priors.kle(self.grid, int(kind[3:] or inputs.terms), **moments)

    @functools.cached_property
    def _unknowns(self) -> priors.Prior:
        if not self.config.physics.aquifer:
            raise PcdlError("inference.unknowns needs physics.aquifer. Otherwise set inputs.kind")
        with naming("config.inference.unknowns"):
            return aquifer_prior(self.config.physics.aquifer, self.config.inference.unknowns)

    @functools.cached_property
    def _bands(self) -> dict[str, np.ndarray]:
        inputs = self.config.inputs
        image = read_inputs(inputs.image, replace(self.reading, values=inputs.channel_values))[0]
        return split_image(image, self.grid.shape, inputs.stride)
