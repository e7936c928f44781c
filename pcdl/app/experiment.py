"""Build the problem, the inputs, the model and the trainer that a resolved config names."""

import filecmp
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from pcdl import models, priors
from pcdl.app import records
from pcdl.app.config.functions import InputArrays
from pcdl.app.config.keys import GAUSSIAN_ONLY
from pcdl.app.config.resolve import make_problem, naming, refinement
from pcdl.app.data import Deferred, InputSplits, Pairs, read_solved
from pcdl.arrays.stacks import LONE_K, Inputs, Stacks, take, unwrap, wrap
from pcdl.equations.aquifers.unknowns import aquifer_prior
from pcdl.equations.reference import can_refine, solve_reference
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Schedule
from pcdl.io.files import open_inputs, read_inputs
from pcdl.io.formats.options import ReadOptions
from pcdl.models.features import capped_features
from pcdl.models.generative.flow import glow_channels
from pcdl.models.generative.glow import widen_only
from pcdl.models.model import Model
from pcdl.priors.facies import split_image
from pcdl.priors.prior import as_prior
from pcdl.problems.scaling import Scales
from pcdl.problems.system import System
from pcdl.solvers.stacks import SINGLE_PRECISION
from pcdl.surrogate.saving import own_code
from pcdl.surrogate.trained import Surrogate

FEATURES = {"log": models.log_features, "capped": capped_features, "raw": models.raw_features}
ACTIVATIONS = {"silu": nn.silu, "relu": nn.relu}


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

    def probe(self, scales: Scales) -> own_code.Probe:
        """Evaluate the equations on a fixed state, if they hold any of the user's own code."""
        return own_code.probe(self.problem.scaled(scales)) if self._has_own_equations else {}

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
        uncertainty, prior = self.config.uncertainty, Deferred(lambda: self.prior("test"))
        options = {name: uncertainty[name] for name in ("samples", "spread", "std", "mean")}
        return Surrogate(self._model(problem), variables, prior=prior, **options)

    def trainer(self, model: Any) -> tuple[Any, Callable[[int], Any]]:
        """Return the trainer, and the function that gives each step's batch."""
        from pcdl import training  # slow to import, and loading needs none of it

        settings, problem = self.config.training, model.problem
        gradient = {"balance": settings.balance, "sobolev": settings.sobolev}
        if settings.optimiser == "lbfgs" and any(gradient.values()):
            message = "L-BFGS needs true gradients, so training.balance and .sobolev are left off"
            warnings.warn(message, PcdlWarning, stacklevel=2)
            gradient = {}
        if settings.sobolev and model.probabilistic and settings.samples % 2:
            # Not an error, since finetune inherits the key from the run that it adapts.
            message = "training.sobolev is left off: a flow's needs an even training.samples"
            warnings.warn(message, PcdlWarning, stacklevel=2)
            gradient["sobolev"] = 0.0
        physics = training.energy(model, problem, **gradient)
        if model.probabilistic and settings.samples:
            physics = training.reverse_kl(model, problem, samples=settings.samples, **gradient)
        if settings.objective:
            with reporting_errors("training.objective", ". It is called as f(model, problem)"):
                physics = training.Objective(*settings.objective(model, problem))
        terms = [(settings.physics_weight, physics)]
        batches: list[Callable[[int], Any]] = [lambda step: unwrap(self.data.batches(step))]
        # Without a weight, labels serve only to start a Glow's ActNorms.
        if settings.label_weight or self.config.model.glow.data_init:
            terms.insert(0, (settings.label_weight, training.labels(model, problem)))
            batches.insert(0, self.data.labelled_batches(self._labels(model)))
        trainer = self.make_trainer(training.weighted(*terms))
        return trainer, lambda step: tuple(batch(step) for batch in batches)

    def make_trainer(self, objective: Any) -> Any:
        """Return the trainer that minimises `objective` with the config's optimiser."""
        import optax

        from pcdl import training
        from pcdl.training.optimisers import adam

        settings = self.config.training
        if settings.batch_size % jax.device_count():
            raise PcdlError(
                f"training.batch_size={settings.batch_size} does not divide among the "
                f"{jax.device_count()} devices: use a multiple of {jax.device_count()}"
            )
        schedule = training.linear_decay if settings.schedule == "linear" else training.one_cycle
        descent = {"muon": training.muon, "adam": adam}.get(settings.optimiser)
        optimiser = optax.chain(
            optax.clip_by_global_norm(settings.clip) if settings.clip else optax.identity(),
            descent(schedule(settings.learning_rate, settings.steps), settings.weight_decay)
            if descent
            else optax.lbfgs(memory_size=50),
        )
        pack: Any = "matrices" if settings.optimiser == "muon" else "vector"
        return training.trainer(objective, optimiser, pack=pack)

    def network(self) -> Callable[[int], nn.Module]:
        return _network(self.config.model, self.problem)

    def _model(self, problem: System) -> Model:
        model, training = self.config.model, self.config.training
        if model.build:
            with reporting_errors("model.build", ". It is called as f(problem)"):
                own = model.build(problem)
            if not isinstance(own, Model) or own.problem is not problem:
                raise PcdlError("model.build must return a models.Model of the problem it is given")
            return own
        features, mean = FEATURES[model.features], None
        if model.network != "none":
            network = _network(model, problem)
            mean = models.Regressor(problem, network, features, model.poisson_head, model.patch)
            if not model.flow:
                return mean
        log_scale = widen_only if mean is None else jnp.tanh
        glow = models.Glow(
            glow_channels(problem.space), log_scale=log_scale, **model.glow, **_style(model)
        )
        # Its width includes its inputs, which layers multiply and inactive cells add to.
        layers = problem.grid.layers
        shape = jax.eval_shape(
            lambda x: features(unwrap(x), problem),
            take(problem.units.typical_inputs(problem.input_shapes), None),
        ).shape
        if layers or shape[-1] >= glow.width:
            glow = glow.clone(width=glow.width + (layers or 1) * shape[-1])
        # The authors weigh the entropy in bits for each output value.
        unit = (
            math.log(2) * problem.space.free.sum() if training.beta_unit == "bits_per_value" else 1
        )
        parts = problem, glow, mean, features, float(training.beta * unit)
        if model.modes > 1:
            return models.Mixture(*parts, model.modes, model.mode_distance)
        return models.Flow(*parts)

    def _labels(self, model: Model) -> Pairs:
        training, problem = self.config.training, model.problem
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
        inputs, solutions = read_solved(path, self.reading, problem)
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

    @property
    def _has_own_equations(self) -> bool:
        values = *self.config.physics.values(), *self.config.time.values()
        return any(callable(x) and not isinstance(x, Schedule) for x in values)

    @functools.cached_property
    def _bands(self) -> dict[str, np.ndarray]:
        inputs = self.config.inputs
        image = read_inputs(inputs.image, replace(self.reading, values=inputs.channel_values))[0]
        return split_image(image, self.grid.shape, inputs.stride)


def _network(model: ConfigDict, problem: System) -> Callable[[int], nn.Module]:
    if callable(model.network):
        return model.network
    if model.network == "unet":
        return functools.partial(models.UNet, **model.unet, dtype=jnp.dtype(model.dtype))
    if model.network == "fno":
        return functools.partial(models.FNO, **model.fno)
    if model.network == "mlp":
        sobel = problem.traits.penalised  # other energies take their own differences
        return functools.partial(models.MLP, grid=problem.grid, derivatives=sobel, **model.mlp)
    dense = models.DenseED if model.network == "densed" else models.Decoder
    return functools.partial(dense, **model.dense, zero_output=model.poisson_head, **_style(model))


def _style(model: ConfigDict) -> dict[str, Any]:
    return {
        "batch_norm": model.batch_norm,
        "activation": ACTIVATIONS[model.activation],
        "dtype": jnp.dtype(model.dtype),
    }
