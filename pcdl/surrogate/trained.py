"""A trained model as users hold it: a pure `apply`, and the conveniences on top of it."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from pcdl.arrays.checks import as_stack
from pcdl.arrays.stacks import Inputs, Stacks, cast, concatenated, count, each, take, unwrap, wrap
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation
from pcdl.models.model import Model, fits, with_problem
from pcdl.priors.prior import CHUNK, Prior, as_prior, generator
from pcdl.surrogate import export, prediction, propagation, scoring
from pcdl.surrogate.analysis import Analysis
from pcdl.surrogate.assessment import Request, assess, rescaled
from pcdl.surrogate.calibration import STD_KINDS, Calibration
from pcdl.surrogate.inversion import invert
from pcdl.surrogate.results import (
    FiniteCheck,
    own_name,
    warn_about,
    with_coordinates,
    without_guarantees,
)
from pcdl.surrogate.runner import Runner

Arrays = dict[str, np.ndarray]


class Surrogate:
    """A model with its variables. `pcdl.train` and `pcdl.load` return one, or wrap your own.

    `K` is one field on the trained grid or a stack of them; or, for several inputs, a dict of those
    and of scalars. Results are dicts of NumPy arrays in your units, stacked if `K` is. They are
    float32, or float64 where an offset or a tolerance needs it. A prediction that is not finite
    causes a warning that names its inputs.

    Args:
        model: Any model, such as a `Regressor` or a `Flow`.
        variables: Its Flax variables, such as `state.variables`.
        prior: A function `key -> input`, for `draw_inputs`, `propagate` and `invert`.
        samples: How many samples a generative model's mean and variance are taken from.
        spread: The kind of predictive standard deviation that it gives once it is calibrated.
        std: Give standard deviations from a `Regressor` too, once it is calibrated.
        mean: "samples", or "centre" for the sample of zero noise. The centre is several times
            faster, and as good where the Glow is a small correction to a mean network.

    Attributes:
        grid: The grid, in your units.
        fields: The names of the outputs.
        probabilistic: Whether the model is generative.
        model: The model that was given.
        variables: Its variables, which may be replaced or edited.
        metrics: The scores of its run, as in `metrics.json`; or None if it has had no run.
    """

    def __init__(
        self,
        model: Model,
        variables: Any,
        *,
        prior: Callable[[PRNGKeyArray], Any] | None = None,
        samples: int = 32,
        spread: str = "residual",
        std: bool = False,
        mean: str = "samples",
    ) -> None:
        if mean not in ("samples", "centre"):
            raise PcdlError(f'mean must be "samples" or "centre", not {mean!r}')
        self.model, self.variables, self._problem = model, variables, model.problem
        self.grid, self.fields = model.problem.physical_grid, model.problem.output_names
        self.probabilistic = model.probabilistic
        self.calibration: Calibration | None = None
        self.metrics: dict[str, Any] | None = None
        self._options: dict[str, Any] = {
            "samples": samples,
            "spread": spread,
            "std": std,
            "mean": mean,
        }
        self._units, self._given_prior = model.problem.units, prior and as_prior(prior)
        samples *= self.probabilistic
        sampling = prediction.Sampling(samples if mean == "samples" else 0, samples)
        self._default_spread, self._wants_std = spread, std
        self._run = Runner(model, sampling, lambda: self.variables)
        self._runners: dict[tuple[float, ...], Runner] = {}  # for the latest other times
        self._pure_moments = jax.jit(functools.partial(prediction.moments, model, sampling.mean))

    def apply(self, K: Any) -> dict[str, Float[Array, "..."]]:
        """Return the mean fields of `predict` as JAX arrays, under `jit`, `grad`, `jvp` or `vmap`.

        The inputs' shapes are checked, but not their values.
        """
        given, single = self._problem.checked(K, values=False, shapes=self._problem.input_shapes)
        inputs, k_scale = self._units.nondimensionalise_inputs(
            each(lambda x: jnp.asarray(x, float), given)
        )
        mean = self._run.ordered(self._pure_moments(self.variables, jax.random.key(0), inputs).mean)
        return take(self._units.dimensionalise(mean, k_scale), 0 if single else slice(None))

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
        times: ArrayLike | None = None,
    ) -> Arrays:
        """Predict each field, with any `<field>_std`, and say how far to trust each prediction.

        `outside` marks inputs unlike those validated, and they cause a warning. Linear Darcy flow
        adds the guaranteed `error_bound`, `relative_error_bound` and, where it is defined,
        `effective_permeability_lower` and `_upper`. A transient problem adds its `times`, and the
        `mass_balance_error` at each. Of a `Mixture`'s several solutions, it gives the one whose
        energy was lowest in training; `sample` gives them all.

        Args:
            level: Add conformal intervals of this coverage, as `<field>_lower` and `<field>_upper`.
            simultaneous: Make the intervals hold at all points of a field at once.
            tolerance: Where `relative_error_bound` exceeds this, go on from the prediction with
                the solver; see `repaired`.
            spread: The kind of standard deviation: "residual", "temperature" or "raw".
            resample: Interpolate K from another grid onto the trained one. The bounds and intervals
                would hold only for the interpolated field, so they are then withheld.
            mean_only: Return the fields alone, checked only to be finite, which is fastest.
            times: The output times of a transient problem, up to the last that it was trained on.
        """
        self = self if times is None else self._at(times)
        stack, single = self._run.inputs(K, resample)
        if mean_only:
            if level is not None or tolerance is not None:
                raise PcdlError("mean_only cannot be combined with a level or a tolerance")
            with FiniteCheck(self._problem) as check:
                result = self._run.by_chunk(lambda x: check(self._run.mean(x)), stack, single)
            return with_coordinates(result, self._problem)
        kind, widths = self._spread(spread), self._conformal(spread, level, simultaneous)
        if tolerance is not None and not (self._problem.traits.quadratic and tolerance > 0):
            raise PcdlError("a tolerance must be positive, and needs linear Darcy flow's bound")
        request = Request(kind, self._has_std, widths, tolerance)
        with FiniteCheck(self._problem) as check:
            result = self._run.by_chunk(
                lambda x: assess(self._run, x, self.calibration, request, check), stack, single
            )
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
        if resample and any(
            np.ndim(x) > 1 and as_stack(x, name, self.grid.ndim).shape[1:] != self.grid.shape
            for name, x in wrap(K).items()
        ):
            result = without_guarantees(result, self.fields)
        return with_coordinates(result, self._problem)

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
        """Draw `n` samples of each field, along a new first axis.

        Their deviations from the mean are scaled to the standard deviation that `predict` gives,
        unless `spread` is "raw", as a `Mixture`'s must be. `temperature` scales the noise.
        """
        self._need_generative("sample")
        if not self.model.unimodal:
            if spread not in (None, "raw"):
                raise PcdlError("a mixture's samples are raw: only one mode's spread is calibrated")
            spread = "raw"
        (stack, single), kind = self._run.inputs(K, resample), self._spread(spread)
        if n < 1 or not temperature >= 0:
            raise PcdlError(
                f"n must be 1 or more and temperature 0 or more, not {n}, {temperature}"
            )
        with FiniteCheck(self._problem) as check:
            draws, _ = self._run.draw(stack, _as_key(key), n, float(temperature))
            if kind != "raw":
                draws = rescaled(self._run, stack, self.calibration, kind, draws)
            draws = check(cast(draws, self._run.dtype))
        return each(lambda x: x[0] if single else x.swapaxes(0, 1), draws)

    def moments(self, K: Any, *, spread: str | None = None, seed: int = 0) -> tuple[Arrays, Arrays]:
        """Return the means and any standard deviations by field, with nothing else.

        `seed` chooses the noise of a generative model's samples; 0 is that of `predict`.
        """
        (stack, single), kind = self._run.inputs(K), self._spread(spread)
        with FiniteCheck(self._problem) as check:
            mean, std = self._moments(stack, kind, seed, check)
        return take(mean, index := 0 if single else ...), take(std, index)

    def log_prob(self, K: Any, fields: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the model's own log density of the unknown `fields` at free points, in nats."""
        self._need_generative("log_prob")
        stack, single = self._run.inputs(K)
        solutions = self._run.solutions(fields, stack, self._problem.space.names)
        return self._run.log_prob(stack, solutions)[0 if single else ...]

    def entropy(self, K: Any, n: int = 8) -> float:
        """Estimate the model's entropy in bits for each free unknown, from `n` samples an input."""
        self._need_generative("entropy")
        _, log_q = self._run.draw(self._run.inputs(K)[0], jax.random.key(0), n, 1.0)
        return float(-log_q.mean() / (math.log(2) * self._problem.space.free.sum()))

    def calibrate(self, K: Any, solutions: Mapping[str, ArrayLike]) -> None:
        """Fit the standard deviations, intervals and `outside` to held-out solved pairs."""
        stack, _ = self._run.inputs(K)
        if count(stack) < 2:
            raise PcdlError("calibration needs two pairs or more, and some hundred to be good")
        exact = self._run.solutions(solutions, stack, self.fields)
        analysis = self._run.analyse(stack, STD_KINDS)
        self.calibration = scoring.calibrate(analysis, exact, self._problem.prescribed)

    def evaluate(
        self,
        K: Any,
        solutions: Mapping[str, ArrayLike],
        *,
        spread: str | None = None,
        all_spreads: bool = False,
    ) -> dict[str, Any]:
        """Score the predictions against `solutions`, by metric and field, with any coverage.

        `relative_l2` is the paper's error, which an offset flatters. `centred_l2` divides by each
        reference's variation about its own mean instead. `all_spreads` adds `spreads`: the coverage
        of every kind of standard deviation.
        """
        stack, _ = self._run.inputs(K)
        exact = self._run.solutions(solutions, stack)
        with FiniteCheck(self._problem) as check:
            if not self._has_std:
                return scoring.accuracy(check(self._run.by_chunk(self._run.mean, stack)), exact)
            kind = self._spread(spread)
            kinds = STD_KINDS if all_spreads and self.calibration else [kind]

            def analyse(chunk: Inputs) -> Analysis:
                analysis = self._run.analyse(chunk, kinds)
                check(analysis.mean(), analysis.std(self.calibration, kind))
                return analysis

            analyses, prescribed = map(analyse, self._run.chunks(stack)), self._problem.prescribed
            scores, spreads = scoring.score(analyses, exact, prescribed, self.calibration, kinds)
        return scores | spreads[kind] | ({"spreads": spreads} if all_spreads else {})

    def draw_inputs(self, count: int, seed: int = 0) -> Any:
        """Draw new inputs from the distribution that the model was trained on."""
        return unwrap(concatenated(self._drawn(count, seed), count))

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
        """Return `<field>_mean`, `<field>_variance` and, for each input, `<field>_at_points`.

        `inputs` is a stack, or a number to stream from `draw_inputs(inputs, seed)`. `noise_seed`
        chooses a flow's noise, to repeat the estimate on the same inputs. A `solver`, such as
        `pcdl.simulate`, takes the model's place, which gives Monte Carlo on those inputs.
        """
        kind, check = self._spread(spread), FiniteCheck(self._problem)

        def predict(chunk: Inputs) -> tuple[Stacks, Stacks]:
            stack, _ = self._run.inputs(chunk)
            if solver:
                return solver(unwrap(stack)), {}
            return self._moments(stack, kind, noise_seed, check)

        stacks = self._drawn(int(inputs), seed) if isinstance(inputs, Integral) else [wrap(inputs)]
        parts = (chunk for stack in stacks for chunk in self._run.chunks(stack))
        where = Interpolation.of(self.grid, np.reshape(points, (-1, self.grid.ndim)))
        with check:
            result = propagation.propagate(predict, parts, self.fields, where)
        return with_coordinates(result, self._problem)

    def invert(
        self,
        points: ArrayLike,
        readings: ArrayLike,
        noise: ArrayLike,
        *,
        key: PRNGKeyArray | int = 0,
        samples: int = 300,
        solver: bool = False,
    ) -> Arrays:
        """Sample the posterior of K under the run's prior, given the first field's values.

        `points` are (x, y) or (x, y, z), and `noise` is the observations' standard deviation.
        Returns samples of `log_k` and of the `readings` that they predict, with `log_k_mean` and
        `log_k_std`. With `solver`, the solver takes the model's place. This is a short form of
        `pcdl.infer` with NUTS, and warns in the same way of a result that cannot be trusted.
        """
        centre = Surrogate(self.model, self.variables, mean="centre")
        observations = points, readings, noise
        return invert(self._problem, centre.apply, self._prior, *observations, key, samples, solver)

    def export(self, path: Any) -> None:
        """Write the fields and their `_std`, as a function of a stack of K, for `jax.export`."""
        from pcdl.io.storage import write_bytes  # one of the core's two ways to a file

        how = self.model, self._run.sampling, jax.device_get(self.variables), self.calibration
        write_bytes(path, export.serialise(*how, self._spread(None) if self._has_std else None))

    def save(self, folder: Any) -> None:
        """Write the problem, the model and any calibration to a folder that `pcdl.load` opens.

        Your own functions and classes are only recorded, so give them to `load` again by name.
        """
        from pcdl.surrogate import saving as saved_surrogate  # the core's other way to a file

        saved_surrogate.write(self, self._options, folder)

    def on(self, grid: Grid) -> "Surrogate":
        """Return the same weights as a surrogate on another resolution of the same domain.

        A `grid` with no boundary conditions takes this one's. The result has no calibration and no
        prior, since both belong to a grid. Any network but an `FNO` causes a warning.
        """
        model = with_problem(self.model, self._problem.on(grid))
        with reporting_errors("moving the model"):
            if not fits(model, self.variables):
                raise PcdlError("this model's weights have shapes that fit only its own grid")
        doubts = {
            "its network was trained on one grid spacing and does not transfer, so its error may "
            'be far larger there: train with model.network="fno"': not model.transfers,
            "its calibration does not carry over, so it has no standard deviations to trust until "
            "you call calibrate": self.calibration and self._has_std,
        }
        if found := [doubt for doubt, holds in doubts.items() if holds]:
            warnings.warn(f"on the new grid, {'; and '.join(found)}", PcdlWarning, stacklevel=2)
        return Surrogate(model, self.variables, **self._options)

    def _at(self, times: Any) -> "Surrogate":
        """Return the same model, with other times for its outputs."""
        problem, other = self._problem.at_times(times), copy.copy(self)
        if (key := tuple(problem.coordinates["times"])) not in self._runners:
            model = self.model.clone(problem=problem)
            self._runners = {key: Runner(model, self._run.sampling, lambda: self.variables)}
        other._run, other._problem = self._runners[key], self._runners[key].problem
        return other

    @property
    def _has_std(self) -> bool:
        return self.probabilistic or bool(self._wants_std and self.calibration)

    def _moments(
        self, stack: Inputs, kind: str, seed: int, check: FiniteCheck
    ) -> tuple[Stacks, Stacks]:
        if not self._has_std:
            return check(self._run.by_chunk(self._run.mean, stack)), {}
        analysis = self._run.analyse(stack, [kind], seed)
        std = cast(analysis.std(self.calibration, kind), self._run.dtype)
        return check(cast(analysis.mean(), self._run.dtype), std), std

    def _spread(self, asked: str | None) -> str:
        has_energy = self._problem.energy is not None
        if asked is None and self.calibration is None:
            return "raw"
        if asked is None and self._default_spread == "residual" and not has_energy:
            return "temperature"
        asked = self._default_spread if asked is None else asked
        if asked not in STD_KINDS:
            raise PcdlError(f"spread must be one of {', '.join(STD_KINDS)}, not {asked!r}")
        if asked != "raw" and self.calibration is None:
            raise PcdlError(
                "this model was not calibrated: call calibrate, or train with a positive "
                "uncertainty.validation_count"
            )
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

    def _prior(self) -> Prior:
        if not self._given_prior:
            raise PcdlError("this surrogate has no inputs to draw: give it a prior")
        return self._given_prior

    def _drawn(self, count: int, seed: int) -> Iterator[Inputs]:
        if count < 1 or seed < 0:
            raise PcdlError(f"the count must be 1 or more and the seed 0 or more: {count}, {seed}")
        for index, start in enumerate(range(0, count, CHUNK)):
            rng = generator(seed, "draw", index)
            yield wrap(self._prior().draw(rng, min(CHUNK, count - start)))

    def _need_generative(self, method: str) -> None:
        if not self.probabilistic:
            raise PcdlError(
                f"{method} needs a probabilistic model (model.flow=True); this one gives intervals "
                "through predict(K, level=0.9)"
            )


def _as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key
