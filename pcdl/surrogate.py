"""A trained model, as users hold it: a pure `apply`, and the conveniences on top of it."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from pcdl.arrays import devices
from pcdl.arrays import resample as resampling
from pcdl.arrays.checks import as_inputs, as_stack, check_coefficients, check_finite
from pcdl.arrays.stacks import Inputs, Stacks, cast, chunks, count, each, joined, take
from pcdl.errors import PcdlError
from pcdl.models.flow import Flow, Model
from pcdl.priors.prior import CHUNK, Prior, as_prior, generator
from pcdl.uq import export, inversion, prediction, propagation, scoring
from pcdl.uq.analysis import Analysis, input_statistics
from pcdl.uq.calibration import SPREADS, Calibration
from pcdl.uq.points import interpolation
from pcdl.uq.results import own_name, warn_about, with_companions
from pcdl.uq.spread import components

Arrays = dict[str, np.ndarray]

POINTS_ON_HOST = 2**19  # at once
POINTS_ON_DEVICE = 2**18  # at once, over all samples
MANY_SAMPLES = 512  # they give a flow's standard deviation to a few percent


class Surrogate:
    """A model with its variables. `pcdl.train` and `pcdl.load` return one, or wrap your own.

    `K` is one field on the trained grid or a stack of them; or, for several inputs, a dict of those
    and of scalars. Results are dicts of NumPy arrays in your units, stacked if `K` is. They are
    float32, or float64 where an offset or a tolerance needs it.

    Args:
        model: A `Regressor` or a `Flow`.
        variables: Its Flax variables, such as `state.variables`.
        prior: A function `key -> input`, for `draw_inputs`, `propagate` and `invert`.
        samples: How many draws a flow's mean and variance are taken from.
        spread: The kind that it gives by default, once it is calibrated.

    Attributes:
        grid: The grid, in your units.
        fields: The names of the outputs.
        probabilistic: Whether the model is a flow.
        model: As given.
        variables: As given. They may be replaced, as by those of a later step.
    """

    def __init__(
        self,
        model: Model,
        variables: Any,
        *,
        prior: Callable[[PRNGKeyArray], Inputs] | None = None,
        samples: int = 32,
        spread: str = "residual",
    ) -> None:
        self.model, self.variables, self._problem = model, variables, model.problem
        self.grid, self.fields = model.problem.own_grid, model.problem.output_names
        self.probabilistic = isinstance(model, Flow)
        self.calibration: Calibration | None = None
        self._units, self._given_prior = model.problem.units, prior and as_prior(prior)
        self._samples, self._default_spread = samples, spread
        self._dtype = float if any(self._units.scales.offsets.values()) else np.float32
        self._compiled = functools.cache(self._compile)
        self._pure_moments = jax.jit(functools.partial(prediction.moments, model, samples))

    def apply(self, K: Any) -> dict[str, Float[Array, "..."]]:
        """The mean fields as JAX arrays. It works under `jit`, `grad`, `jvp` and `vmap`.

        They are those of `predict`. Shapes are checked, but not values.
        """
        given, single = as_inputs(K, self._problem.shapes, check_values=False)
        if not isinstance(given, dict):
            resampling.check_shape(given.shape[1:], self.grid.shape)
        inputs, level = self._units.enter(each(lambda x: jnp.asarray(x, float), given))
        mean, _ = self._pure_moments(self.variables, jax.random.key(0), inputs)
        return take(self._units.leave(self._ordered(mean), level), 0 if single else slice(None))

    def predict(
        self,
        K: Any,
        *,
        level: float | None = None,
        simultaneous: bool = False,
        tolerance: float | None = None,
        spread: str | None = None,
        resample: bool = False,
        mean_only: bool = False,
    ) -> Arrays:
        """Each field, `<field>_std` from a flow, and how far to trust each input's prediction.

        `outside` marks inputs unlike those validated, and they cause a warning. Linear Darcy flow
        adds the guaranteed `error_bound`, `relative_error_bound` and, where it is defined,
        `effective_permeability_lower` and `_upper`.

        Args:
            level: Add conformal intervals at this level, as `<field>_lower` and `<field>_upper`.
            simultaneous: Make those hold at all points of a field at once.
            tolerance: Solve classically where `relative_error_bound` exceeds this; see `repaired`.
            spread: "residual", "temperature" or "raw" (the flow's own), in place of the run's.
            resample: Interpolate K from another grid onto the trained one.
            mean_only: Return the fields alone, with no check, which is fastest.
        """
        stack, single = self._inputs(K, resample)
        if mean_only:
            if level is not None or tolerance is not None:
                raise PcdlError("mean_only cannot be combined with a level or a tolerance")
            return self._by_chunk(self._mean, stack, single)
        kind, widths = self._spread(spread), self._conformal(spread, level, simultaneous)
        if tolerance is not None and not (self._problem.law.bounded and tolerance > 0):
            raise PcdlError("a tolerance must be positive, and needs linear Darcy flow's bound")
        result = self._by_chunk(lambda x: self._predict(x, kind, widths, tolerance), stack, single)
        warn_about(
            result.get(own_name("outside", self.fields), ()),
            "lie outside what this model was validated on",
            "Check their error bounds, repair them with a tolerance, or finetune on such inputs",
        )
        if tolerance is not None:
            warn_about(
                ~(result["relative_error_bound"] <= tolerance),
                f"miss the tolerance of {tolerance:g} even when solved",
                "Rounding allows no more: see their relative_error_bound",
            )
        return result

    def sample(
        self,
        K: Any,
        key: PRNGKeyArray | int,
        n: int,
        *,
        temperature: float = 1.0,
        spread: str | None = None,
        resample: bool = False,
    ) -> Arrays:
        """`n` samples of each field, along a new first axis.

        Their deviations from the mean are stretched to the standard deviation that `predict` gives,
        unless `spread` is "raw". `temperature` scales the flow's noise.
        """
        self._need_flow("sample")
        (stack, single), kind = self._inputs(K, resample), self._spread(spread)
        if n < 1 or not temperature >= 0:
            raise PcdlError(
                f"n must be 1 or more and temperature 0 or more, not {n}, {temperature}"
            )
        draws, _ = self._draw(stack, _as_key(key), n, float(temperature))
        if kind != "raw":
            analysis, (inputs, level) = self._analyse(stack), self._enter(stack)
            variances, wanted = self._moments(inputs, MANY_SAMPLES)[1], self._std(analysis, kind)
            for name, mean in analysis.mean().items():
                raw = self._units.stretch(name, np.sqrt(variances[name], dtype=float), level)
                varies = (raw > 0) & ~self._problem.pinned[name]
                stretch = np.divide(wanted[name], raw, np.zeros_like(raw), where=varies)
                draws[name] = mean[:, None] + stretch[:, None] * (draws[name] - mean[:, None])
        return each(lambda x: x[0] if single else x.swapaxes(0, 1), cast(draws, self._dtype))

    def moments(self, K: Any, *, spread: str | None = None, seed: int = 0) -> tuple[Arrays, Arrays]:
        """The means and, from a flow, the standard deviations by field, with nothing else.

        `seed` chooses the noise of the flow's draws; 0 is that of `predict`.
        """
        (stack, single), kind = self._inputs(K), self._spread(spread)
        if not self.probabilistic:
            return self._by_chunk(self._mean, stack, single), {}
        analysis, index = self._analyse(stack, seed), 0 if single else ...
        return take(cast(analysis.mean(), self._dtype), index), take(
            self._std(analysis, kind), index
        )

    def log_prob(self, K: Any, fields: Mapping[str, ArrayLike]) -> np.ndarray:
        """The flow's own log density of the unknown `fields` at their free points, in nats."""
        self._need_flow("log_prob")
        stack, single = self._inputs(K)
        inputs, level = self._enter(stack)
        given = self._units.express(
            self._solutions(fields, stack, self._problem.space.names), level
        )
        log_prob = self._compiled(prediction.log_prob, 1)(self._placed(), inputs, given)
        return (log_prob - self._log_stretch(level))[0 if single else ...]

    def entropy(self, K: Any, n: int = 8) -> float:
        """The flow's own entropy, in bits for each free unknown, from `n` samples of each input."""
        self._need_flow("entropy")
        _, log_q = self._draw(self._inputs(K)[0], jax.random.key(0), n, 1.0)
        return float(-log_q.mean() / (math.log(2) * self._problem.space.free.sum()))

    def calibrate(self, K: Any, solutions: Mapping[str, ArrayLike]) -> None:
        """Fit the spreads, the intervals and `outside` to pairs that training has not seen."""
        stack, _ = self._inputs(K)
        if count(stack) < 2:
            raise PcdlError("calibration needs two pairs or more, and some hundred to be good")
        exact = self._solutions(solutions, stack, self.fields)
        self.calibration = scoring.calibrate(self._analyse(stack), exact, self._problem.pinned)

    def evaluate(
        self,
        K: Any,
        solutions: Mapping[str, ArrayLike],
        *,
        spread: str | None = None,
        all_spreads: bool = False,
    ) -> dict[str, Any]:
        """Scores against `solutions`, by metric and field; with a flow's coverage and reliability.

        `relative_l2` is the paper's error, which an offset flatters. `centred_l2` divides by each
        reference's variation about its own mean instead. `all_spreads` adds `spreads`: the coverage
        of every kind.
        """
        stack, _ = self._inputs(K)
        exact = self._solutions(solutions, stack)
        if not self.probabilistic:
            return scoring.accuracy(self._by_chunk(self._mean, stack), exact)
        kind, analyses = self._spread(spread), map(self._analyse, self._chunks(stack))
        kinds = SPREADS if all_spreads and self.calibration else [kind]
        pinned = self._problem.pinned
        scores, spreads = scoring.score(analyses, exact, pinned, self.calibration, kinds)
        return scores | spreads[kind] | ({"spreads": spreads} if all_spreads else {})

    def draw_inputs(self, count: int, seed: int = 0) -> Any:
        """New inputs from the distribution that the model was trained on."""
        return joined(self._drawn(count, seed), count)

    def propagate(
        self,
        inputs: Any = 10_000,
        *,
        points: Sequence[Sequence[float]] = (),
        seed: int = 0,
        noise_seed: int = 0,
        spread: str | None = None,
        solver: Callable[[Any], Arrays] | None = None,
    ) -> Arrays:
        """`<field>_mean`, `<field>_variance` and, for each input, a draw `<field>_at_points`.

        `inputs` is a stack, or a number to stream from `draw_inputs(inputs, seed)`. `noise_seed`
        chooses a flow's noise, to repeat the estimate on the same inputs. A `solver`, such as
        `pcdl.simulate`, takes the model's place, which gives Monte Carlo on those inputs.
        """
        kind = self._spread(spread)

        def predict(chunk: Inputs) -> tuple[Stacks, Stacks]:
            if solver:
                return solver(self._inputs(chunk)[0]), {}
            return self.moments(chunk, spread=kind, seed=noise_seed)

        stacks = self._drawn(int(inputs), seed) if isinstance(inputs, Integral) else [inputs]
        parts = (chunk for stack in stacks for chunk in self._chunks(stack))
        weights = interpolation(self.grid, np.reshape(points, (-1, self.grid.ndim)))
        return propagation.propagate(predict, parts, self.fields, weights)

    def invert(
        self,
        points: ArrayLike,
        readings: ArrayLike,
        noise: ArrayLike,
        *,
        key: PRNGKeyArray | int = 0,
        samples: int = 300,
    ) -> Arrays:
        """The posterior of K, under the run's KLE prior, given readings of the first field.

        `points` are (x, y), and `noise` is the readings' standard deviation. Returns samples of
        `log_k` and of the `readings` that they predict, with `log_k_mean` and `log_k_std`.
        """
        if (basis := self._prior().basis) is None:
            raise PcdlError("invert needs a run whose inputs are a KLE: that is its prior")
        problem = basis, interpolation(self.grid, points), readings, noise
        return inversion.invert(self.model, self.variables, *problem, _as_key(key), samples)

    def export(self, path: Any) -> None:
        """Write the fields and their `_std`, as a function of a stack of K, for `jax.export`."""
        from pcdl.io.storage import write_bytes  # the core's one way to a file

        how = self.model, self._samples, jax.device_get(self.variables), self.calibration
        write_bytes(path, export.serialise(*how, self._spread(None)))

    def _predict(
        self, stack: Inputs, kind: str, widths: Mapping[str, float], tolerance: float | None
    ) -> Arrays:
        analysis, dtype = self._analyse(stack), self._dtype if tolerance is None else float
        mean = cast(analysis.mean(), dtype)
        trust = self._bounds(stack, mean)
        if self.calibration:
            trust["outside"] = self.calibration.outside(analysis.statistics)
        if tolerance is not None:
            failed = trust["repaired"] = ~(trust["relative_error_bound"] <= tolerance)
            if failed.any():
                from pcdl.solvers.reference import solve_stack  # slow to import, and seldom needed

                inputs, level = self._enter(take(stack, failed))
                solved = self._units.leave(self._ordered(solve_stack(self._problem, inputs)), level)
                for name, solution in solved.items():
                    mean[name][failed] = solution
                analysis = self._analyse(stack, solutions=mean)
                trust |= self._bounds(stack, mean)
        std = self._std(analysis, kind) if self.probabilistic or widths else {}
        companions = {"std": std if self.probabilistic else {}} | {
            end: {name: mean[name] + sign * width * std[name] for name, width in widths.items()}
            for end, sign in (("lower", -1), ("upper", 1))
        }
        return with_companions(mean, companions, **trust)

    def _mean(self, stack: Inputs) -> Stacks:
        inputs, level = self._enter(stack)
        mean, _ = self._moments(inputs, self._samples)
        return cast(self._units.leave(mean, level), self._dtype)

    def _analyse(self, stack: Inputs, seed: int = 0, solutions: Stacks | None = None) -> Analysis:
        """With `solutions`, those stand in for the model's mean."""
        inputs, level = self._enter(stack)
        mean, variance = self._moments(inputs, self._samples, seed)
        mean = self._units.express(solutions, level) if solutions else mean
        maps, residual = self._compiled(_components, 0)(mean, variance, inputs)
        statistics = {"residual": residual} | input_statistics(inputs, self._units)
        return Analysis(cast(mean, float), maps, statistics, self._units, level)

    def _std(self, analysis: Analysis, kind: str) -> Stacks:
        return cast(analysis.std(self.calibration, kind), self._dtype)

    def _bounds(self, stack: Inputs, mean: Stacks) -> Arrays:
        """Of the very numbers that are returned."""
        if not self._problem.law.bounded:
            return {}
        inputs, level = self._enter(stack)
        fields = self._units.express(cast(mean, float), level)
        return self._units.leave(self._compiled(_bounds, 0, x64=True)(fields, inputs), level)

    def _moments(self, inputs: Inputs, samples: int, seed: int = 0) -> tuple[Stacks, Stacks]:
        run = self._compiled(prediction.moments, 2, samples)
        mean, variance = run(self._placed(), jax.random.key(seed), inputs)
        return self._ordered(mean), variance

    def _draw(self, stack: Inputs, key: Any, n: int, temperature: float) -> tuple[Stacks, Any]:
        (inputs, level), run = self._enter(stack), self._compiled(prediction.draws, 3, n)
        draws, log_q = run(self._placed(), key, temperature, inputs, np.arange(len(level)))
        draws = self._units.leave(cast(self._ordered(draws), float), level)
        return draws, log_q - self._log_stretch(level)[:, None]

    def _compile(self, function: Any, shared: int, *samples: int, x64: bool = False) -> Any:
        """`function(model, *samples, ...)`, for host arrays after its first `shared` arguments."""
        cost = math.prod(self.grid.shape) * max([8 if x64 else 4, *samples * self.probabilistic])
        bound = functools.partial(function, self.model, *samples)
        return devices.batched(bound, max(1, POINTS_ON_DEVICE // cost), shared, x64)

    def _placed(self) -> Any:
        if getattr(self, "_on_devices", [None])[0] is not self.variables:
            with jax.enable_x64(False):
                self._on_devices = self.variables, devices.replicate(self.variables)
        return self._on_devices[1]

    def _enter(self, stack: Inputs) -> tuple[Inputs, np.ndarray]:
        return self._units.enter(cast(stack, float))

    def _log_stretch(self, level: np.ndarray) -> np.ndarray:
        """The log-determinant of restoring the units."""
        sizes = (
            (p, self._units.stretch(p.name, 0 * level + 1, level))
            for p in self._problem.space.poissons
        )
        return np.sum([poisson.free.sum() * np.log(size) for poisson, size in sizes], 0)

    def _ordered(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {name: fields[name] for name in self.fields}

    def _spread(self, asked: str | None) -> str:
        has_energy = self._problem.energy is not None
        if asked is None and self.calibration is None:
            return "raw"
        if asked is None and self._default_spread == "residual" and not has_energy:
            return "temperature"
        asked = self._default_spread if asked is None else asked
        if asked not in SPREADS:
            raise PcdlError(f"spread must be one of {', '.join(SPREADS)}, not {asked!r}")
        if asked != "raw" and self.calibration is None:
            raise PcdlError("this run was not calibrated (uncertainty.validation_count=0)")
        if asked == "residual" and not has_energy:
            raise PcdlError("the residual needs the run's own energy: load it with trust=True")
        return asked

    def _conformal(
        self, spread: str | None, level: float | None, simultaneous: bool
    ) -> dict[str, float]:
        if level is None:
            if simultaneous:
                raise PcdlError("simultaneous intervals need a level, such as 0.9")
            return {}
        kind = self._spread(spread)
        if self.calibration is None or kind == "raw":
            raise PcdlError("intervals need a calibrated run, and a spread other than raw")
        spreads = self.calibration.spreads[kind]
        return {name: spreads[name].conformal_width(level, simultaneous) for name in self.fields}

    def _inputs(self, K: Any, resample: bool = False) -> tuple[Inputs, bool]:
        stack, single = as_inputs(K, self._problem.shapes)
        if isinstance(stack, dict):
            if (k := self._problem.coefficient(stack)) is not None:
                check_coefficients(k, "K")
            return stack, single
        if not resample:
            resampling.check_shape(stack.shape[1:], self.grid.shape)
        return resampling.resample(stack, self.grid.shape, self.grid.centring), single

    def _solutions(self, given: Mapping[str, Any], stack: Inputs, needed: Any = ()) -> Stacks:
        if missing := [name for name in needed if name not in given]:
            raise PcdlError(f"this needs the fields {', '.join(missing)}")
        names = [name for name in needed or self.fields if name in given]
        if not names:
            raise PcdlError(f"give solutions by name, for any of {', '.join(self.fields)}")
        stacks = {name: as_stack(given[name], name, self.grid.ndim) for name in names}
        for name, solution in stacks.items():
            if solution.shape != (shape := (count(stack), *self.grid.shape)):
                raise PcdlError(f"{name} has shape {solution.shape}, but K has shape {shape}")
            check_finite(solution, name)
        return cast(stacks, float)

    def _chunks(self, stack: Inputs) -> Iterator[Inputs]:
        return chunks(stack, max(1, POINTS_ON_HOST // math.prod(self.grid.shape)))

    def _by_chunk(self, function: Any, stack: Inputs, single: bool = False) -> Arrays:
        result = joined(map(function, self._chunks(stack)), count(stack))
        return take(result, 0) if single else result

    def _prior(self) -> Prior:
        if not self._given_prior:
            raise PcdlError("this surrogate has no inputs to draw: give it a prior")
        return self._given_prior

    def _drawn(self, count: int, seed: int) -> Iterator[Inputs]:
        if count < 1 or seed < 0:
            raise PcdlError(f"the count must be 1 or more and the seed 0 or more: {count}, {seed}")
        for index, start in enumerate(range(0, count, CHUNK)):
            yield self._prior().draw(generator(seed, "draw", index), min(CHUNK, count - start))

    def _need_flow(self, method: str) -> None:
        if not self.probabilistic:
            raise PcdlError(
                f"{method} needs a probabilistic model (model.flow=True); this one gives intervals "
                "through predict(K, level=0.9)"
            )


def _as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def _components(model: Model, *stacks: Any) -> Any:
    return jax.vmap(functools.partial(components, model.problem))(*stacks)


def _bounds(model: Model, fields: Stacks, inputs: Inputs) -> Any:
    problem = model.problem.reference
    return jax.vmap(functools.partial(problem.law.bounds, problem))(problem.stacked(fields), inputs)
