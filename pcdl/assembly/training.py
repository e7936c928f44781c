"""From a resolved config to a training job."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from pcdl import devices
from pcdl.assembly import problems
from pcdl.assembly.inputs import Inputs, Pairs
from pcdl.assembly.models import make_model
from pcdl.assembly.solvers import make_solver
from pcdl.data.batches import shuffled
from pcdl.errors import PcdlError
from pcdl.physics.checks import check_energy
from pcdl.physics.problem import Problem
from pcdl.physics.scales import Scales, natural_scales
from pcdl.training import loop
from pcdl.training.log import Row
from pcdl.training.objective import Batch, Objective, Variables
from pcdl.training.optimisers import make_optimiser
from pcdl.training.step import State, Stepper


@dataclass(frozen=True)
class Job:
    config: ConfigDict
    objective: Objective
    batch: Callable[[int], Batch]
    start_from: Variables | None

    @functools.cached_property
    def shapes(self) -> Variables:
        return jax.eval_shape(self.objective.initial_variables, self.batch(0), jax.random.key(0))

    @property
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.shapes["params"]))

    def stepper(self) -> Stepper:
        training = self.config.training
        optimiser = make_optimiser(
            training.optimiser,
            training.schedule,
            training.learning_rate,
            training.steps,
            training.clip,
        )
        return Stepper(self.objective, optimiser, self.shapes, training.optimiser == "muon")

    def run(self, folder: Path, monitor: Callable[[Variables], Row] | None) -> Variables:
        training, stepper = self.config.training, self.stepper()
        init_key, step_key = jax.random.split(jax.random.key(self.config.seed))

        @devices.jit
        def start(batch: Batch, key: PRNGKeyArray, variables: Variables | None) -> State:
            return stepper.start(variables or self.objective.initial_variables(batch, key))

        plan = loop.Plan(
            steps=training.steps,
            start=lambda: start(self.batch(0), init_key, self.start_from),
            batch=self.batch,
            key=step_key,
            log_every=training.log_every,
            checkpoint_seconds=training.checkpoint_seconds,
            monitor=monitor,
        )
        return loop.train(stepper, plan, folder)


def make_job(
    config: ConfigDict, inputs: Inputs, start_from: tuple[Variables, Scales] | None = None
) -> Job:
    """Everything that can be wrong with the inputs or the energy is found here."""
    training, problem = config.training, problems.make_problem(config)
    if training.batch_size % jax.device_count():
        raise PcdlError(
            f"training.batch_size={training.batch_size} does not divide among the "
            f"{jax.device_count()} devices: use a multiple of {jax.device_count()}"
        )
    draw = inputs.training_batches()
    first = draw(0)
    if not problems.is_darcy(config):
        check_energy(problem, np.asarray(first[0], np.float32))  # type: ignore[arg-type]
    labelled = functools.cache(lambda: _labelled_batches(config, inputs, problem))
    if training.label_file:
        labelled()  # solving for labels can wait; finding fault with a file cannot

    def batch(step: int) -> Batch:
        parts = {"k": problem.normalise(draw(step))[0].astype(np.float32)}
        # Without a weight, labels serve only to start a Glow's ActNorms.
        needs_labels = training.label_weight or config.model.glow.data_init
        return parts | labelled()(step) if needs_labels else parts

    variables, scales = start_from or (None, _scales(problem, first))
    objective = Objective(
        make_model(config, problem, scales),
        problem,
        training.physics_weight,
        training.label_weight,
        training.samples,
        training.balance and training.optimiser != "lbfgs",  # a line search needs true gradients
    )
    job = Job(config, objective, batch, variables)
    if variables and jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, job.shapes):
        raise PcdlError("training.start_from names a run whose model differs from this config's")
    return job


def _scales(problem: Problem, k: np.ndarray) -> Scales:
    if problem.penalised:
        return Scales()  # the published losses are not the same in other units
    return natural_scales(problem, float(np.exp(np.log(problem.normalise(k)[0]).mean())))


def _labelled_batches(
    config: ConfigDict, inputs: Inputs, problem: Problem
) -> Callable[[int], Batch]:
    k, solutions = _labels(config, inputs, problem)
    k, units = problem.normalise(k)
    labels = {name: (solutions[name] / units[name]).astype(np.float32) for name in solutions}
    pairs = {"labelled_k": k.astype(np.float32), "labels": labels}
    indices = shuffled(len(k), config.training.batch_size, config.seed)
    return lambda step: jax.tree.map(lambda stack: stack[indices(step)], pairs)


def _labels(config: ConfigDict, inputs: Inputs, problem: Problem) -> Pairs:
    training = config.training
    if not training.label_file:
        k = inputs.training_set(
            training.label_count if training.label_weight else training.batch_size
        )
        return k, make_solver(config)(k)
    k, solutions = inputs.pairs(training.label_file, problem.output_names)
    if config.model.flow and (missing := set(problem.space.names) - set(solutions)):
        raise PcdlError(
            f"training.label_file lacks {', '.join(sorted(missing))}, which a flow needs"
        )
    return k, solutions
