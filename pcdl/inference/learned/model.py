"""A trained generative model of K, as users hold it."""

import functools
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from pcdl.backend.batching import core_count, group_size, map_batches
from pcdl.errors import PcdlError
from pcdl.grid.interpolation import Interpolation
from pcdl.inference.design import rank_observations
from pcdl.inference.diagnostics import distrust
from pcdl.inference.evaluation import compiled
from pcdl.inference.learned import condition
from pcdl.inference.learned.summary import COLLECTION, Encoding, Summary
from pcdl.inference.learned.wells import Known, as_wells, interpolation, nearest, padded, unfamiliar
from pcdl.inference.likelihood import Gaussian, Likelihood
from pcdl.inference.pipeline import sample_posterior
from pcdl.inference.posterior import inverted
from pcdl.inference.problem import InverseProblem
from pcdl.models.denoiser import Denoiser, Denoising, Marginals, Values, integrate
from pcdl.priors.prior import JaxGenerator, Prior
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

TOLERANCE_RANGE = (1e-5, 1e-3)  # of the solves
TOLERANCE_IN_NOISE = 0.1  # within that range: their error in the observations, over the noise


class InverseModel:
    """A generative model of K, which infers K from wells.

    `pcdl.train` and `pcdl.load` return one for a config with `model.target="input"`.

    Attributes:
        problem: The problem that `invert` solves, in your units.
        grid: Its grid.
        label_free: Whether the model was trained on K alone, and not on simulated pairs.
        model: The Flax module.
        variables: Its variables, with the statistics of its training examples.
        metrics: The scores of its run.
    """

    calibration = None
    metrics: dict[str, Any] | None = None

    def __init__(self, model: Denoising, variables: Mapping[str, Any]) -> None:
        self.model, self.variables = model, variables
        self.problem, self.grid = model.problem, model.problem.physical_grid
        self._summary = Summary.from_arrays(variables[COLLECTION])
        self.label_free = self._summary.of_state is None
        self._batch = group_size(self.grid.x.size)
        self._threads = core_count() if jax.default_backend() == "cpu" else 1
        # The wells are arguments of these programs, so other wells need no compiling.
        self._marginals = compiled(functools.partial(_marginals, model))
        self._generate = functools.partial(_generate, model)
        self._draw = compiled(self._generate)
        self._forward = functools.partial(_observed, self.problem)
        self._programs: dict = {}

    def invert(
        self,
        points: ArrayLike,
        readings: ArrayLike,
        noise: ArrayLike,
        *,
        known: tuple[ArrayLike, ArrayLike] | None = None,
        key: PRNGKeyArray | int = 0,
        samples: int = 32,
    ) -> dict[str, np.ndarray]:
        """Sample K, given noisy values of the problem's first field and any measured K.

        The result holds samples of `log_k` and of the `readings` that the solver gives for them,
        `log_k_mean`, `log_k_std`, each sample's `misfit` (its RMS residual over the noise), and
        `converged`. That is false, with a warning, if the data cannot be fitted or are unlike those
        in training.

        Args:
            points: Where the field was observed: a list of (x, y) or (x, y, z).
            readings: The value observed at each point.
            noise: Their standard deviation: a number, or one for each.
            known: `(points, values)` of measured K, which every sample takes exactly.
            key: A seed or a JAX key.
            samples: How many samples to draw.
        """
        if self.problem.time_shape:
            raise PcdlError("invert reads a steady field: in time, give this prior to pcdl.infer")
        if self.problem.energy is None:
            raise PcdlError("the solver needs the run's own energy: load it with trust=True")
        where, measured = interpolation(self.grid, points), Known.of(self.grid, known)
        data, count = Gaussian.of(readings, noise), where.indices.shape[1]
        if [shape for _, shape in data.shapes] != [(count,)]:
            raise PcdlError(f"give one reading for each of the {count} points")
        doubts = unfamiliar(self._summary, measured, count)
        problem = self._inverse_problem(measured, where, data)
        posterior = sample_posterior(problem, "guided", samples, key, doubts=doubts)
        log_k = self._summary.encoding.log_k(posterior.samples)
        flat = log_k.reshape(len(log_k), -1)
        differs = abs(flat[0, measured.cells] - measured.log_k) > 1e-6  # beyond float32's rounding
        flat[:, measured.cells[differs]] = measured.log_k[differs]
        log_k = np.where(self.grid.active_mask, log_k, np.nan)
        simulated = posterior.simulated[:, :count]
        checks = {"misfit": data.misfit(simulated), "converged": np.array(posterior.converged)}
        return inverted(log_k, simulated) | checks | {"exact": np.array(posterior.exact)}

    def rank_wells(
        self,
        result: Mapping[str, np.ndarray],
        forecast: Callable[[Any], Any],
        candidates: ArrayLike,
        noise: float,
    ) -> dict[str, np.ndarray]:
        """Rank places for one more well by how much it is expected to narrow a forecast.

        The well would measure K, and the problem's first field with this `noise`. The result holds
        the candidates' `points`, the best first, and for each the `std_ratio`: the forecast's
        expected standard deviation with that well, over its present one.

        Args:
            result: What `invert` gave, with some hundreds of samples.
            forecast: A function of K that returns a number, or an array whose variances are summed.
            candidates: A list of (x, y) or (x, y, z).
            noise: The standard deviation of the new observation.
        """
        where, log_k = interpolation(self.grid, candidates), np.asarray(result["log_k"])
        if not (isinstance(noise, Real) and 0 < noise < np.inf):
            raise PcdlError(f"noise must be a positive standard deviation, not {noise!r}")

        def at_wells(k: Any) -> Float[Array, "well 2"]:
            state = solve(self.problem, k)[self.problem.space.names[0]]
            return jnp.stack([jnp.log(k.ravel()[nearest(where)]), where(state)], 1)

        ranked = rank_observations(np.exp(np.nan_to_num(log_k)), at_wells, forecast, [0, noise])
        points = np.asarray(candidates, float)[ranked["index"]]
        return {"points": points, "std_ratio": ranked["std_ratio"]}

    @functools.cached_property
    def prior(self) -> Prior:
        """The learned distribution of K, as a prior for `pcdl.infer` or for training."""
        return self.given(np.zeros((0, self.grid.ndim)), ())

    def given(self, points: ArrayLike, values: ArrayLike) -> Prior:
        """Return the learned prior, conditioned on measured values of K at these points."""
        known = Known.of(self.grid, (points, values))
        distrust("this prior", unfamiliar(self._summary, known, 0))
        return self._prior(self._denoiser(known, interpolation(self.grid, ()), None))

    def _prior(self, denoiser: Denoiser) -> Prior:
        arguments = denoiser.marginals.args, denoiser.to_input  # type: ignore[attr-defined]

        def transform(latents: Any) -> Any:
            noise = latents.reshape(-1, *self.grid.shape).astype(np.float32)
            return self._generate(*arguments, noise)

        def stack(rng: Any, count: int) -> Any:
            noise = rng.standard_normal((count, *self.grid.shape)).astype(np.float32)
            if isinstance(rng, JaxGenerator):
                return transform(noise)
            draw = functools.partial(self._draw, *arguments)
            return map_batches(draw, noise, self._batch, self._threads)

        return Prior(stack, size=self.grid.x.size, transform=transform, denoiser=denoiser)

    def _denoiser(self, known: Known, where: Interpolation, data: Likelihood | None) -> Denoiser:
        summary = self._summary
        wells = as_wells(self.grid, summary, known, where, data)
        weights = {name: x for name, x in self.variables.items() if name != COLLECTION}
        given = jax.device_put((weights, condition.channels(wells, summary), wells.known))
        to_input = Partial(
            _permeability, summary.encoding, known.field(np.exp(known.log_k), self.grid)
        )
        return Denoiser(Partial(self._marginals, *given), to_input, summary.examples)

    def _inverse_problem(
        self, known: Known, where: Interpolation, data: Gaussian
    ) -> InverseProblem:
        """Return the problem of the model's own values, which keep the facies exact."""
        denoiser = self._denoiser(known, where, data)
        relative_noise = data.noise.min() / max(np.ptp(data.values), data.noise.min())
        tolerance = np.clip(TOLERANCE_IN_NOISE * relative_noise, *TOLERANCE_RANGE)
        # Copies of the first point pad the list. Their noise is infinite, so they do not count.
        indices, weights = (padded(x, x[:, :1]) for x in (where.indices, where.weights))
        likelihood = Gaussian.of(padded(data.values), 1).replace(noise=padded(data.noise, np.inf))
        forward = Partial(self._forward, denoiser.to_input, indices, weights, tolerance)
        prior = self._prior(denoiser._replace(to_input=Partial(jnp.asarray)))
        return InverseProblem(prior, forward, likelihood, self._programs)


def _marginals(
    model: Denoising, variables: Any, channels: Array, known: Values, state: Values, time: Any
) -> Marginals:
    channels, times = channels.repeat(len(state), 0), jnp.full(len(state), time)
    found: Any = model.apply(variables, channels, state, times, method="marginals")
    return found.fixed(~jnp.isnan(known), jnp.nan_to_num(known))


def _generate(model: Denoising, given: tuple, to_input: Callable, noise: Values) -> Values:
    return to_input(integrate(functools.partial(_marginals, model, *given), noise))


def _permeability(encoding: Encoding, known_k: Values, values: Values) -> Values:
    return jnp.where(jnp.isnan(known_k), encoding.k(values), known_k)


def _observed(
    problem: System, to_input: Any, indices: Any, weights: Any, tolerance: Any, values: Values
) -> Float[Array, " observation"]:
    field = solve(problem, to_input(values), tolerance=tolerance)[problem.space.names[0]]
    return Interpolation(problem.grid.shape, indices, weights)(field)
