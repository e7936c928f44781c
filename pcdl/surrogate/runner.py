"""Run a model on host arrays of any length, in the user's units."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pcdl.arrays import stacks
from pcdl.arrays.stacks import Inputs, Stacks, cast, count, each, take, unwrap, wrap
from pcdl.backend import devices
from pcdl.backend.batching import map_batches
from pcdl.equations.reference import solve_reference
from pcdl.models.model import Model
from pcdl.problems import heads
from pcdl.surrogate import error_model, prediction
from pcdl.surrogate.calibration import STD_KINDS, Calibration, calibrate, predictive_std, statistics
from pcdl.surrogate.error_model import Condition, ErrorModel
from pcdl.surrogate.indicators import Indicators
from pcdl.surrogate.prediction import Moments, Sampling
from pcdl.surrogate.results import not_finite, with_companions

POINTS_ON_HOST = 2**19  # at once
POINTS_ON_DEVICE = 2**18  # at once, over all samples
MANY_SAMPLES = 512  # they give a flow's standard deviation to a few percent


class Prediction(NamedTuple):
    """The predictions for a stack of inputs, in float64."""

    mean: Stacks
    stds: dict[str, Stacks]  # by kind
    diagnostics: Stacks  # the problem's own, and `outside` if there is a calibration


class Runner:
    """A model's compiled programs. A `stack` is in the user's units; `inputs` are dimensionless."""

    def __init__(self, model: Model, sampling: Sampling, variables: Callable[[], Any]) -> None:
        self.model, self.sampling, self._variables = model, sampling, variables
        self.problem, self.units = model.problem, model.problem.units
        self.dtype = float if any(self.units.scales.offsets.values()) else np.float32
        self._compile = functools.cache(lambda f, *n: devices.jit(functools.partial(f, model, *n)))

    def chunks(self, stack: Inputs) -> Iterator[Inputs]:
        points = max(map(math.prod, self.problem.output_shapes.values()))
        return stacks.chunks(stack, max(1, POINTS_ON_HOST // points))

    def by_chunk(self, function: Any, stack: Inputs, single: bool = False) -> Stacks:
        result = stacks.concatenated(map(function, self.chunks(stack)), count(stack))
        return take(result, 0) if single else result

    def ordered(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {name: fields[name] for name in self.problem.output_shapes}

    def mean(self, stack: Inputs) -> Stacks:
        inputs, k_scale = self._dimensionless(stack)
        mean = self._moments(inputs, self.sampling.mean).mean
        return cast(self.units.dimensionalise(cast(mean, float), k_scale), self.dtype)

    def predict(
        self,
        stack: Inputs,
        calibration: Calibration | None,
        kinds: Sequence[str],
        seed: int = 0,
        solutions: Stacks | None = None,
    ) -> Prediction:
        """Predict with these kinds of standard deviation. Any `solutions` stand in for the mean."""
        inputs, k_scale = self._dimensionless(stack)
        known = solutions and self.units.nondimensionalise(solutions, k_scale)
        mean, indicators = self._indicators(inputs, kinds, seed, known)
        stds = {}
        for kind in kinds:
            std = predictive_std(calibration, kind, mean, indicators)
            stds[kind] = self.units.dimensionalise(std, k_scale, offsets=False)
        diagnostics = dict(indicators.diagnostics)
        if calibration:
            diagnostics["outside"] = calibration.outside(statistics(inputs, indicators, self.units))
        return Prediction(self.units.dimensionalise(mean, k_scale), stds, diagnostics)

    def calibrate(self, stack: Inputs, solutions: Stacks) -> Calibration:
        inputs, k_scale = self._dimensionless(stack)
        mean, indicators = self._indicators(inputs, STD_KINDS)
        exact = self.units.nondimensionalise(solutions, k_scale)
        errors = {name: exact[name] - mean[name] for name in mean}
        joint = self.model.has_mean and self.problem.energy is not None
        calibration = calibrate(self.problem, inputs, indicators, errors, joint)
        if not joint:
            return calibration
        std = predictive_std(calibration, "residual", mean, indicators)
        condition = Condition(inputs, std, indicators.estimates, indicators.residual)
        return dataclasses.replace(calibration, errors=self._fit_errors(condition, errors))

    def bounds(self, stack: Inputs, mean: Stacks) -> Stacks:
        """Return any guaranteed bounds, for the very numbers in `mean`."""
        if not self.problem.traits.quadratic:
            return {}
        inputs, k_scale = self._dimensionless(stack)
        unknowns = {name: mean[name] for name in self.problem.reference.space.names}
        fields = self.units.nondimensionalise(cast(unknowns, float), k_scale)
        bounds = self._map(prediction.error_bounds, [fields, inputs], x64=True)
        return self.units.dimensionalise(bounds, k_scale)

    def repair(self, stack: Inputs, mean: Stacks, failed: np.ndarray) -> None:
        """Solve on from `mean` to rounding, in place, for the inputs that `failed`."""
        guess = {name: mean[name][failed] for name in self.problem.reference.space.names}
        usable = not not_finite(self.problem, guess).any()
        solved = solve_reference(self.problem, take(stack, failed), guess=guess if usable else None)
        for name in mean:
            mean[name][failed] = solved[name]

    def draw(self, stack: Inputs, key: Any, n: int, temperature: float) -> tuple[Stacks, Any]:
        """Return `n` raw samples for each input, and their log densities."""
        inputs, k_scale = self._dimensionless(stack)
        shared = self._placed(), key, temperature
        draws, log_q = self._map(prediction.draws, [inputs, np.arange(len(k_scale))], shared, n)
        draws = self.units.dimensionalise(cast(self.ordered(draws), float), k_scale)
        return draws, log_q - self._log_jacobian(k_scale)[:, None]

    def draw_calibrated(
        self, stack: Inputs, calibration: Calibration, key: Any, n: int, temperature: float
    ) -> Stacks:
        """Return `n` samples for each input, from the calibration's model of the errors."""
        mean, condition, k_scale = self._condition(stack, calibration)
        shared = self._placed(), calibration.errors, key, temperature
        errors = self._map(error_model.draws, [condition, np.arange(len(k_scale))], shared, n)
        draws = {name: x[:, None] + errors[name] for name, x in mean.items()}
        return self.units.dimensionalise(draws, k_scale)

    def log_prob_calibrated(
        self, stack: Inputs, calibration: Calibration, solutions: Stacks
    ) -> np.ndarray:
        mean, condition, k_scale = self._condition(stack, calibration)
        fields = self.units.nondimensionalise(solutions, k_scale)
        errors = {name: x - mean[name] for name, x in fields.items()}
        shared = self._placed(), calibration.errors
        log_q = self._map(error_model.log_prob, [condition, errors], shared)
        return log_q - self._log_jacobian(k_scale)

    def rescale(self, stack: Inputs, draws: Stacks, mean: Stacks, std: Stacks) -> Stacks:
        """Scale the deviations of raw `draws` from the `mean` to the standard deviation `std`."""
        inputs, k_scale = self._dimensionless(stack)
        raw = each(np.sqrt, cast(self._moments(inputs, MANY_SAMPLES).variance, float))
        result = {}
        for name, size in self.units.dimensionalise(raw, k_scale, offsets=False).items():
            varies = (size != 0) & ~heads.prescribed(self.problem)[name]
            # A deviation that is not finite must reach the samples, and not pass for zero.
            size = np.where(np.isinf(size), np.nan, size)
            factor = np.divide(std[name], size, np.zeros_like(mean[name]), where=varies)
            centre = mean[name][:, None]
            result[name] = centre + factor[:, None] * (draws[name] - centre)
        return self.ordered(result)

    def log_prob(self, stack: Inputs, solutions: Stacks) -> np.ndarray:
        inputs, k_scale = self._dimensionless(stack)
        fields = self.units.nondimensionalise(solutions, k_scale)
        log_q = self._map(prediction.log_prob, [inputs, fields], [self._placed()])
        return log_q - self._log_jacobian(k_scale)

    def export(self, calibration: Calibration | None, kinds: Sequence[str]) -> bytearray:
        """Serialise a function of a float32 stack of any length, which needs only JAX to run."""
        model, units, variables = self.model, self.units, jax.device_get(self._variables())

        def predict(one: Any) -> Any:
            inputs, k_scale = units.nondimensionalise_inputs(take(wrap(one), None))
            moments = self.sampling.moments(
                lambda n: prediction.moments(model, n, variables, jax.random.key(0), inputs), kinds
            )
            indicators = prediction.error_indicators(model, moments, inputs)
            std = predictive_std(calibration, kinds[0], moments.mean, indicators) if kinds else {}
            companions = {"std": units.dimensionalise(std, k_scale, offsets=False)}
            return take(with_companions(units.dimensionalise(moments.mean, k_scale), companions), 0)

        length = jax.export.symbolic_shape("count")
        shapes = self.problem.input_shapes
        stack = each(lambda shape: jax.ShapeDtypeStruct((*length, *shape), np.float32), shapes)
        with jax.enable_x64(False):
            export = jax.export.export(jax.jit(jax.vmap(predict)), platforms=("cpu", "cuda"))
            return export(unwrap(stack)).serialize()

    def _condition(
        self, stack: Inputs, calibration: Calibration
    ) -> tuple[Stacks, Condition, np.ndarray]:
        inputs, k_scale = self._dimensionless(stack)
        mean, indicators = self._indicators(inputs, ["residual"])
        std = predictive_std(calibration, "residual", mean, indicators)
        return mean, Condition(inputs, std, indicators.estimates, indicators.residual), k_scale

    def _fit_errors(self, condition: Condition, errors: Stacks) -> ErrorModel:
        slopes, space = error_model.slopes(errors, condition.estimates), self.problem.space
        rest = {name: errors[name] - x for name, x in error_model.shifts(slopes, condition).items()}
        unknowns = {name: rest.pop(name) for name in space.names}
        latents = self._map(error_model.latents, [condition, unknowns], [self._placed()])
        prescribed = heads.prescribed(self.problem)
        with np.errstate(all="ignore"):  # in inactive cells
            scaled = {
                name: np.where(
                    prescribed[name], 0, np.nan_to_num(x / condition.std[name], posinf=0, neginf=0)
                )
                for name, x in rest.items()
            }
        return error_model.fit(latents, scaled, slopes, condition.residual, space.free.sum())

    def _dimensionless(self, stack: Inputs) -> tuple[Inputs, np.ndarray]:
        return self.units.nondimensionalise_inputs(cast(stack, float))

    def _moments(self, inputs: Inputs, samples: int, seed: int = 0) -> Moments:
        shared = self._placed(), jax.random.key(seed)
        found = self._map(prediction.moments, [inputs], shared, samples)
        return found._replace(mean=self.ordered(found.mean))

    def _indicators(
        self, inputs: Inputs, kinds: Sequence[str], seed: int = 0, solutions: Any = None
    ) -> tuple[Stacks, Indicators]:
        """Return the dimensionless mean, or the `solutions` in its place, and its indicators."""
        sampling = self.sampling._replace(mean=self.sampling.variance) if seed else self.sampling
        moments = sampling.moments(lambda n: self._moments(inputs, n, seed), kinds)
        if solutions:
            # A variance that overflowed says nothing about a solution.
            variance = each(lambda x: np.where(np.isfinite(x), x, 0), moments.variance)
            moments = Moments(self.problem.space.stacked(solutions), solutions, variance)
        return cast(moments.mean, float), self._map(prediction.error_indicators, [moments, inputs])

    def _log_jacobian(self, k_scale: np.ndarray) -> np.ndarray:
        """Return the log-determinant of the map from dimensionless to physical unknowns."""
        ones = {poisson.name: np.ones(len(k_scale)) for poisson in self.problem.space.poissons}
        sizes = self.units.dimensionalise(ones, k_scale, offsets=False)
        return sum(p.free.sum() * np.log(sizes[p.name]) for p in self.problem.space.poissons)  # type: ignore[return-value]

    def _placed(self) -> Any:
        with jax.enable_x64(False):
            return devices.replicate(self._variables())

    def _map(
        self, function: Any, batched: list, shared: Any = (), *samples: int, x64: bool = False
    ) -> Any:
        """Return `function(model, *samples, *shared, *batched)`, a batch at a time."""
        problem, compiled = self.problem, self._compile(function, *samples)
        cost = math.prod(problem.grid.shape) * max([8 if x64 else 4, *samples, *problem.time_shape])
        total = len(jax.tree.leaves(batched)[0])
        size, threads = devices.batch_plan(total, max(1, POINTS_ON_DEVICE // cost))
        with jax.enable_x64(x64):
            return map_batches(
                lambda x: compiled(*shared, *devices.split(x)), batched, size, threads
            )
