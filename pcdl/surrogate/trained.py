"""A trained model as users hold it: a pure `apply`, and the conveniences on top of it."""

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
from pcdl.arrays.stacks import Inputs, cast, concatenated, count, each, take, unwrap, wrap
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation
from pcdl.models.model import Model, fits, with_problem
from pcdl.priors.prior import Prior, as_prior
from pcdl.problems.transient import at_times
from pcdl.surrogate import assessment, distribution, prediction, propagation
from pcdl.surrogate.calibration import STD_KINDS, Calibration
from pcdl.surrogate.inversion import invert
from pcdl.surrogate.metrics import checked_solutions
from pcdl.surrogate.results import finite_check, with_coordinates
from pcdl.surrogate.runner import Predictions, Runner
from pcdl.surrogate.saving.fingerprints import traced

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
        options: The `samples`, `spread`, `std` and `mean` that it was given.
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
        self.model, self.variables = model, variables
        self.grid, self.fields = model.problem.physical_grid, tuple(model.problem.output_shapes)
        self.probabilistic = model.probabilistic
        self.options: dict[str, Any] = dict(samples=samples, spread=spread, std=std, mean=mean)
        self.calibration = None
        self.metrics: dict[str, Any] | None = None
        self._problem = model.problem
        # A run replaces this, so as to make its prior only when it is needed.
        self.make_prior: Callable[[], Prior] = functools.cache(lambda: _as_prior(prior))
        samples = samples if self.probabilistic else 0
        sampling = prediction.Sampling(samples if mean == "samples" else 0, samples)
        self._runner = Runner(model, sampling)
        self._timed_runners: dict[tuple[float, ...], Runner] = {}  # only the latest is kept
        self._pure_moments = jax.jit(functools.partial(prediction.moments, model, sampling.mean))

    @property
    def calibration(self) -> Calibration | None:
        return self._calibration

    @calibration.setter
    def calibration(self, calibration: Calibration | None) -> None:
        self._calibration = calibration
        self._calibrated_for = traced(self._problem) if calibration else ""

    def apply(self, K: Any) -> dict[str, Float[Array, "..."]]:
        """Return the mean fields of `predict` as JAX arrays, under `jit`, `grad`, `jvp` or `vmap`.

        The inputs' shapes are checked, but not their values.
        """
        given, single = self._problem.checked(K, values=False, shapes=self._problem.input_shapes)
        given = each(lambda x: jnp.asarray(x, float), given)
        units = self._problem.units
        inputs, k_scale = units.nondimensionalise_inputs(given)
        mean = self._pure_moments(self.variables, jax.random.key(0), inputs).mean
        return _unstacked(units.dimensionalise(self._runner.ordered(mean), k_scale), single)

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
        runner = self._runner if times is None else self._runner_at(times)
        stack, single = self._inputs(K, resample)
        if mean_only:
            if level is not None or tolerance is not None:
                raise PcdlError("mean_only cannot be combined with a level or a tolerance")
            with finite_check(self._problem) as check:
                parts = (check(x.fields()) for x in self._by_chunk(stack, (), runner=runner))
                result = concatenated(parts, count(stack))
            return with_coordinates(_unstacked(result, single), runner.problem)
        kind = self._spread(spread)
        widths = assessment.conformal_widths(
            self.calibration, kind, self.fields, level, simultaneous
        )
        if tolerance is not None and not (self._problem.traits.quadratic and tolerance > 0):
            raise PcdlError("a tolerance must be positive, and needs linear Darcy flow's bound")
        chunks = self._by_chunk(stack, [kind] if self._has_std or widths else [], runner=runner)
        with finite_check(self._problem) as check:
            parts = (assessment.assess(x, widths, tolerance, self._has_std, check) for x in chunks)
            result = concatenated(parts, count(stack))
        assessment.warn_of_doubts(result, self.fields, tolerance)
        if resample and any(
            np.ndim(x) > 1 and as_stack(x, name, self.grid.ndim).shape[1:] != self.grid.shape
            for name, x in wrap(K).items()
        ):
            result = assessment.without_guarantees(result, self.fields)
        return with_coordinates(_unstacked(result, single), runner.problem)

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

        They spread about the mean with about the deviation that `predict` gives, unless `spread`
        is "raw", as a `Mixture`'s must be. `temperature` scales the noise.
        """
        self._need_generative("sample")
        if not self.model.unimodal:
            if spread not in (None, "raw"):
                raise PcdlError("a mixture's samples are raw: only one mode's spread is calibrated")
            spread = "raw"
        if n < 1 or not temperature >= 0:
            raise PcdlError(
                f"n must be 1 or more and temperature 0 or more, not {n}, {temperature}"
            )
        stack, single = self._inputs(K, resample)
        found = self._predictions(stack, [self._spread(spread)])
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        with finite_check(self._problem) as check:
            draws = distribution.draw(found, key, n, float(temperature))
            draws = check(cast(draws, self._runner.dtype))
        return each(lambda x: x[0] if single else x.swapaxes(0, 1), draws)

    def moments(self, K: Any, *, spread: str | None = None, seed: int = 0) -> tuple[Arrays, Arrays]:
        """Return the means and any standard deviations by field, with nothing else.

        `seed` chooses the noise of a generative model's samples; 0 is that of `predict`.
        """
        stack, single = self._inputs(K)
        found = self._predictions(stack, self._kinds(spread), seed)
        with finite_check(self._problem) as check:
            mean, std = _moments(found, check)
        return _unstacked(mean, single), _unstacked(std, single)

    def log_prob(
        self, K: Any, fields: Mapping[str, ArrayLike], *, spread: str | None = None
    ) -> np.ndarray:
        """Return the log density of the unknown `fields` at free points, in nats.

        For a calibrated flow about a mean network, it is by default the density that `sample` draws
        from. Otherwise it is the model's raw one.
        """
        self._need_generative("log_prob")
        stack, single = self._inputs(K)
        solutions = checked_solutions(self._problem, fields, stack, self._problem.space.names)
        kinds = [self._spread(spread)] if self.calibration and self.calibration.errors else []
        if spread not in (None, "raw") and "residual" not in kinds:
            raise PcdlError(f'this model has no density for spread={spread!r}: use "raw"')
        log_q = distribution.log_prob(self._predictions(stack, kinds), solutions)
        return log_q[0] if single else log_q

    def entropy(self, K: Any, n: int = 8) -> float:
        """Estimate the model's entropy in bits for each free unknown, from `n` samples an input."""
        self._need_generative("entropy")
        found = self._predictions(self._inputs(K)[0], ())
        _, log_q = distribution.draw_raw(found, jax.random.key(0), n, 1.0)
        return float(-log_q.mean() / (math.log(2) * self._problem.space.free.sum()))

    def calibrate(self, K: Any, solutions: Mapping[str, ArrayLike]) -> None:
        """Fit the standard deviations, intervals and `outside` to held-out solved pairs."""
        stack, _ = self._inputs(K)
        if count(stack) < 2:
            raise PcdlError("calibration needs two pairs or more, and some hundred to be good")
        exact = checked_solutions(self._problem, solutions, stack, self.fields)
        self.calibration = distribution.calibrate(self._predictions(stack, STD_KINDS), exact)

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
        stack, _ = self._inputs(K)
        exact = checked_solutions(self._problem, solutions, stack)
        kinds = self._kinds(spread)
        scored = STD_KINDS if kinds and all_spreads and self.calibration else kinds
        with finite_check(self._problem) as check:
            scores, spreads = assessment.score(self._by_chunk(stack, scored), exact, kinds, check)
        if not kinds:
            return scores
        return scores | spreads[kinds[0]] | ({"spreads": spreads} if all_spreads else {})

    def draw_inputs(self, count: int, seed: int = 0) -> Any:
        """Draw new inputs from the distribution that the model was trained on.

        Each 256 of them are a Latin hypercube in the prior's latent, so they are not independent.
        """
        return unwrap(concatenated(propagation.drawn(self.make_prior(), count, seed), count))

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
        The moments leave out any result that is not finite. They keep the model's bias, which
        `pcdl.estimate` removes.
        """
        kinds, given = self._kinds(spread), iter([wrap(inputs)])
        if isinstance(inputs, Integral):
            given = propagation.drawn(self.make_prior(), int(inputs), seed)
        chunks = (self._inputs(x)[0] for stack in given for x in self._runner.chunks(stack))
        where = Interpolation.of(self.grid, np.reshape(points, (-1, self.grid.ndim)))
        with finite_check(self._problem) as check:
            if solver:
                results: Any = ((solver(unwrap(x)), {}) for x in chunks)
            else:
                results = (_moments(self._predictions(x, kinds, noise_seed), check) for x in chunks)
            result = propagation.propagate(results, self._problem, where, bool(solver))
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
        `log_k_std`. The model proposes each move and the solver decides, so the model's error does
        not enter. With `solver`, the solver proposes too. This is a short form of `pcdl.infer`, and
        warns in the same way of a result that cannot be trusted.
        """
        centre = Surrogate(self.model, self.variables, mean="centre").apply
        return invert(
            self._problem, centre, self.make_prior, points, readings, noise, key, samples, solver
        )

    def export(self, path: Any) -> None:
        """Write the fields and their `_std`, as a function of a stack of K, for `jax.export`."""
        from pcdl.io.storage import write_bytes  # slow to import

        write_bytes(path, self._runner.export(self.variables, self.calibration, self._kinds(None)))

    def save(self, folder: Any) -> None:
        """Write the problem, the model and any calibration to a folder that `pcdl.load` opens.

        Your own functions and classes are only recorded, so give them to `load` again by name.
        """
        from pcdl.surrogate.saving import description  # its writers are slow to import

        self._check_calibration()
        description.write(self, folder)

    def on(self, grid: Grid) -> "Surrogate":
        """Return the same weights as a surrogate on another resolution of the same domain.

        A `grid` with no boundary conditions takes this one's. The result has no calibration and no
        prior, since both belong to a grid. Any network but an `FNO` causes a warning.
        """
        model = with_problem(self.model, self._problem.on(grid))
        with reporting_errors("moving the model"):
            if not fits(model, self.variables):
                raise PcdlError("this model's weights have shapes that fit only its own grid")
        doubts = []
        if not model.transfers:
            doubts.append(
                "its network was trained on one grid spacing and does not transfer, so its error "
                'may be far larger there: train with model.network="fno"'
            )
        if self.calibration and self._has_std:
            doubts.append(
                "its calibration does not carry over, so it has no standard deviations to trust "
                "until you call calibrate"
            )
        if doubts:
            warnings.warn(f"on the new grid, {'; and '.join(doubts)}", PcdlWarning, stacklevel=2)
        return Surrogate(model, self.variables, **self.options)

    def _runner_at(self, times: Any) -> Runner:
        """Return a runner of the same model, with other times for its outputs."""
        problem = at_times(self._problem, times)
        key = tuple(problem.coordinates["times"])
        if key not in self._timed_runners:
            model = self.model.clone(problem=problem)
            self._timed_runners = {key: Runner(model, self._runner.sampling)}
        return self._timed_runners[key]

    @property
    def _has_std(self) -> bool:
        return self.probabilistic or bool(self.options["std"] and self.calibration)

    def _inputs(self, K: Any, resample: bool = False) -> tuple[Inputs, bool]:
        """Check a user's inputs, and return them as a stack, with whether one alone was given."""
        return self._problem.checked(K, shapes=self._problem.input_shapes, resampled=resample)

    def _predictions(self, stack: Inputs, kinds: Sequence[str], seed: int = 0) -> Predictions:
        return Predictions(self._runner, self.variables, self.calibration, stack, kinds, seed)

    def _by_chunk(
        self, stack: Inputs, kinds: Sequence[str], runner: Runner | None = None
    ) -> Iterator[Predictions]:
        runner = runner or self._runner
        for chunk in runner.chunks(stack):
            yield Predictions(runner, self.variables, self.calibration, chunk, kinds)

    def _check_calibration(self) -> None:
        if self._calibrated_for and self._calibrated_for != traced(self._problem):
            raise PcdlError(
                "this model's equations, or a value used there, have changed since it was "
                "calibrated: restore them, or finetune or train again"
            )

    def _spread(self, asked: str | None) -> str:
        self._check_calibration()
        return assessment.chosen_spread(
            self._problem, self.calibration, self.options["spread"], asked
        )

    def _kinds(self, asked: str | None) -> list[str]:
        """Return the kind of standard deviation to give, in a list that is empty if it has none."""
        kind = self._spread(asked)
        return [kind] if self._has_std else []

    def _need_generative(self, method: str) -> None:
        if not self.probabilistic:
            raise PcdlError(
                f"{method} needs a probabilistic model (model.flow=True); this one gives intervals "
                "through predict(K, level=0.9)"
            )


def _as_prior(given: Callable[[PRNGKeyArray], Any] | None) -> Prior:
    if not given:
        raise PcdlError("this surrogate has no inputs to draw: give it a prior")
    return as_prior(given)


def _moments(found: Predictions, check: Callable[..., Arrays]) -> tuple[Arrays, Arrays]:
    std = found.deviations()
    return check(found.fields(), std), std


def _unstacked(arrays: dict[str, Any], single: bool) -> dict[str, Any]:
    return take(arrays, 0) if single else arrays
