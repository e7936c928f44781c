"""Running a model on host arrays of any length, with their checks and units."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pcdl.arrays import stacks
from pcdl.arrays.checks import as_stack, check_finite
from pcdl.arrays.stacks import Inputs, Stacks, cast, count, each, fill_inactive, take
from pcdl.backend import devices
from pcdl.backend.batching import map_batches
from pcdl.errors import PcdlError
from pcdl.models.model import Model
from pcdl.solvers.simulator import Simulator
from pcdl.surrogate import prediction
from pcdl.surrogate.analysis import Analysis, input_statistics
from pcdl.surrogate.prediction import Moments, Sampling
from pcdl.surrogate.results import not_finite

POINTS_ON_HOST = 2**19  # at once
POINTS_ON_DEVICE = 2**18  # at once, over all samples


class Runner:
    """A model's compiled programs. A `stack` is in the user's units; `inputs` are dimensionless."""

    def __init__(self, model: Model, sampling: Sampling, variables: Callable[[], Any]) -> None:
        self.model, self.problem, self.units = model, model.problem, model.problem.units
        self.sampling, self._variables = sampling, variables
        self.dtype = float if any(self.units.scales.offsets.values()) else np.float32
        self._compile = functools.cache(lambda f, *n: devices.jit(functools.partial(f, model, *n)))

    def inputs(self, K: Any, resample: bool = False) -> tuple[Inputs, bool]:
        return self.problem.checked(K, shapes=self.problem.input_shapes, resampled=resample)

    def solutions(self, given: Mapping[str, Any], stack: Inputs, needed: Any = ()) -> Stacks:
        """Check a user's solutions for `stack`, and put NaN in their inactive cells."""
        fields, grid, checked = self.problem.output_names, self.problem.grid, {}
        if missing := [name for name in needed if name not in given]:
            raise PcdlError(f"this needs the fields {', '.join(missing)}")
        if not (names := [name for name in needed or fields if name in given]):
            raise PcdlError(f"give solutions by name, for any of {', '.join(fields)}")
        for name in names:
            shape = (count(stack), *self.problem.output_shapes[name])
            solution = as_stack(given[name], name, len(shape) - 1)
            if solution.shape != shape:
                raise PcdlError(f"{name} has shape {solution.shape}, but K has shape {shape}")
            active = grid.active if shape[1:][-grid.ndim :] == grid.shape else None
            check_finite(fill_inactive(solution, active, 0), name)
            checked[name] = fill_inactive(np.asarray(solution, float), active, np.nan)
        return checked

    def chunks(self, stack: Inputs) -> Iterator[Inputs]:
        points = max(map(math.prod, self.problem.output_shapes.values()))
        return stacks.chunks(stack, max(1, POINTS_ON_HOST // points))

    def by_chunk(self, function: Any, stack: Inputs, single: bool = False) -> Stacks:
        result = stacks.concatenated(map(function, self.chunks(stack)), count(stack))
        return take(result, 0) if single else result

    def nondimensionalise(self, stack: Inputs) -> tuple[Inputs, np.ndarray]:
        return self.units.nondimensionalise_inputs(cast(stack, float))

    def ordered(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {name: fields[name] for name in self.problem.output_names}

    def mean(self, stack: Inputs) -> Stacks:
        inputs, k_scale = self.nondimensionalise(stack)
        mean = self.moments(inputs, self.sampling.mean).mean
        return cast(self.units.dimensionalise(cast(mean, float), k_scale), self.dtype)

    def moments(self, inputs: Inputs, samples: int, seed: int = 0) -> Moments:
        shared = self._placed(), jax.random.key(seed)
        found = self._map(prediction.moments, [inputs], shared, samples)
        return found._replace(mean=self.ordered(found.mean))

    def analyse(
        self, stack: Inputs, kinds: Sequence[str], seed: int = 0, solutions: Stacks | None = None
    ) -> Analysis:
        """Predict, with the error indicators. Any `solutions` stand in for the model's mean."""
        inputs, k_scale = self.nondimensionalise(stack)
        sampling = self.sampling._replace(mean=self.sampling.variance) if seed else self.sampling
        moments = sampling.moments(lambda n: self.moments(inputs, n, seed), kinds)
        if solutions:
            mean = self.units.nondimensionalise(solutions, k_scale)
            # A variance that overflowed says nothing about a solution.
            variance = each(lambda x: np.where(np.isfinite(x), x, 0), moments.variance)
            moments = Moments(self.problem.stacked(mean), mean, variance)
        indicators = self._map(prediction.error_indicators, [moments, inputs])
        statistics = {"residual": indicators.residual} | input_statistics(inputs, self.units)
        return Analysis(cast(moments.mean, float), indicators, statistics, self.units, k_scale)

    def bounds(self, stack: Inputs, mean: Stacks) -> Stacks:
        """Return any guaranteed bounds, for the very numbers in `mean`."""
        if not self.problem.traits.quadratic:
            return {}
        inputs, k_scale = self.nondimensionalise(stack)
        unknowns = {name: mean[name] for name in self.problem.reference.space.names}
        fields = self.units.nondimensionalise(cast(unknowns, float), k_scale)
        bounds = self._map(prediction.error_bounds, [fields, inputs], x64=True)
        return self.units.dimensionalise(bounds, k_scale)

    def repair(self, stack: Inputs, mean: Stacks, failed: np.ndarray) -> None:
        """Solve on from `mean` to rounding, in place, for the inputs that `failed`."""
        guess = {name: mean[name][failed] for name in self.problem.reference.space.names}
        usable = not not_finite(self.problem, guess).any()
        solved = self._simulator(take(stack, failed), guess=guess if usable else None)
        for name in mean:
            mean[name][failed] = solved[name]

    def draw(self, stack: Inputs, key: Any, n: int, temperature: float) -> tuple[Stacks, Any]:
        (inputs, k_scale), shared = (
            self.nondimensionalise(stack),
            (self._placed(), key, temperature),
        )
        draws, log_q = self._map(prediction.draws, [inputs, np.arange(len(k_scale))], shared, n)
        draws = self.units.dimensionalise(cast(self.ordered(draws), float), k_scale)
        return draws, log_q - self._log_jacobian(k_scale)[:, None]

    def log_prob(self, stack: Inputs, solutions: Stacks) -> np.ndarray:
        inputs, k_scale = self.nondimensionalise(stack)
        fields = self.units.nondimensionalise(solutions, k_scale)
        log_q = self._map(prediction.log_prob, [inputs, fields], [self._placed()])
        return log_q - self._log_jacobian(k_scale)

    def _log_jacobian(self, k_scale: np.ndarray) -> np.ndarray:
        """Return the log-determinant of the map from dimensionless to physical unknowns."""
        ones = {poisson.name: np.ones(len(k_scale)) for poisson in self.problem.space.poissons}
        sizes = self.units.dimensionalise(ones, k_scale, offsets=False)
        return sum(p.free.sum() * np.log(sizes[p.name]) for p in self.problem.space.poissons)  # type: ignore[return-value]

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.problem)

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
