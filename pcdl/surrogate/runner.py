"""Run a model on host arrays of any length, in the user's units."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pcdl.arrays import stacks
from pcdl.arrays.stacks import Inputs, Stacks, cast, each, take, unwrap, wrap
from pcdl.backend import devices
from pcdl.backend.batching import map_batches
from pcdl.models.model import Model
from pcdl.surrogate import prediction
from pcdl.surrogate.calibration import Calibration, predictive_std
from pcdl.surrogate.indicators import Indicators
from pcdl.surrogate.prediction import Moments, Sampling
from pcdl.surrogate.results import with_companions

POINTS_ON_HOST = 2**19  # at once
POINTS_ON_DEVICE = 2**18  # at once, over all samples


class Runner:
    """Compiles pure functions of a model, and calls them on batches that fit the devices."""

    def __init__(self, model: Model, sampling: Sampling) -> None:
        self.model, self.problem, self.sampling = model, model.problem, sampling
        self.dtype = float if any(self.problem.units.scales.offsets.values()) else np.float32
        self._compile = functools.cache(lambda f, *n: devices.jit(functools.partial(f, model, *n)))

    def chunks(self, stack: Inputs) -> Iterator[Inputs]:
        points = max(map(math.prod, self.problem.output_shapes.values()))
        return stacks.chunks(stack, max(1, POINTS_ON_HOST // points))

    def ordered(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Put fields back in the problem's order, since JAX sorts the keys of a dict."""
        return {name: fields[name] for name in self.problem.output_shapes}

    def map(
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

    def export(self, variables: Any, calibration: Calibration | None, kinds: list[str]) -> Any:
        """Serialise a function of a float32 stack of any length, which needs only JAX to run."""
        model, units, variables = self.model, self.problem.units, jax.device_get(variables)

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


@dataclass
class Predictions:
    """A model's predictions for a stack of inputs. Each part is computed when it is first needed.

    Only `stack`, `solutions`, `fields` and `deviations` are in the user's units.

    Attributes:
        kinds: The kinds of standard deviation that will be asked for.
        seed: The seed of a generative model's noise.
        solutions: Fields that take the place of the model's mean.
    """

    runner: Runner
    variables: Any
    calibration: Calibration | None
    stack: Inputs
    kinds: Sequence[str] = ()
    seed: int = 0
    solutions: Stacks | None = None

    def __post_init__(self) -> None:
        self.problem, self.units = self.runner.problem, self.runner.problem.units
        self.inputs, self.k_scale = self.units.nondimensionalise_inputs(cast(self.stack, float))

    def fields(self) -> Stacks:
        """Return the mean of each field."""
        return cast(self.physical(self.mean), self.runner.dtype)

    def deviations(self, kind: str | None = None) -> Stacks:
        """Return each field's standard deviation of this kind, or else of the first of `kinds`."""
        if not self.kinds:
            return {}
        return cast(self.physical(self.std(kind or self.kinds[0]), False), self.runner.dtype)

    def std(self, kind: str) -> Stacks:
        return predictive_std(self.calibration, kind, self.mean, self.indicators)

    @functools.cached_property
    def mean(self) -> Stacks:
        return cast(self._moments.mean, float)

    @functools.cached_property
    def indicators(self) -> Indicators:
        return self.runner.map(prediction.error_indicators, [self._moments, self.inputs])

    def sampled(self, samples: int) -> Moments:
        """Return the moments of this many of the model's raw samples."""
        key = jax.random.key(self.seed)
        found = self.run(prediction.moments, [self.inputs], [key], samples)
        return found._replace(mean=self.runner.ordered(found.mean))

    def run(self, function: Any, batched: list, shared: Any = (), *samples: int) -> Any:
        """Return `function(model, *samples, variables, *shared, *batched)`."""
        with jax.enable_x64(False):
            variables = devices.replicate(self.variables)
        return self.runner.map(function, batched, [variables, *shared], *samples)

    def physical(self, fields: Stacks, offsets: bool = True) -> Stacks:
        return self.units.dimensionalise(fields, self.k_scale, offsets)

    def dimensionless(self, fields: Stacks) -> Stacks:
        return self.units.nondimensionalise(fields, self.k_scale)

    @functools.cached_property
    def _moments(self) -> Moments:
        sampling = self.runner.sampling
        if self.seed:  # the centre would be the same for every seed
            sampling = sampling._replace(mean=sampling.variance)
        moments = sampling.moments(self.sampled, self.kinds)
        if not self.solutions:
            return moments
        solutions: Any = self.dimensionless(self.solutions)
        # A variance that overflowed says nothing about a solution.
        variance = each(lambda x: np.where(np.isfinite(x), x, 0), moments.variance)
        return Moments(self.problem.space.stacked(solutions), solutions, variance)
