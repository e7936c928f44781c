"""The losses that training minimises. Batches are in the user's units.

The two label-free losses of Zhu et al. (2019) are, for a problem's energy E and random inputs K:

    `energy`:      mean over K of E(network(K); K)  (Sec. 3.2)
    `reverse_kl`:  mean over K and u ~ q(u | K) of E(u; K) + log q(u | K) / beta  (Sec. 3.3)

The paper's own choices of E, on Sobel derivatives, are in `pcdl/equations/sobel_losses.py`.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pcdl.arrays.stacks import Inputs, count, each, per_input, take, unwrap
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.models.denoiser import NOISE, Denoising
from pcdl.models.model import (
    ByMode,
    Generative,
    LogProbs,
    Model,
    Samples,
    antithetic_noise,
    call,
)
from pcdl.problems import heads
from pcdl.problems.cross_terms import check_cross_terms
from pcdl.problems.scaling import KScale
from pcdl.problems.system import System
from pcdl.problems.terms import Scalar

Variables = dict[str, Any]  # Flax's collections
Metrics = dict[str, Scalar]
Loss = tuple[Scalar, tuple[Metrics, Variables]]

MIN_RESIDUAL = 0.1  # of the batch's mean: a nearly solved input gains no more weight
SMOOTH_GAIN = 2  # which doubles the gradient at wavelengths of about four spacings
LAST_TIME = 0.97  # of flow matching: no step of sampling begins later
TINY = 1e-30


class Objective(NamedTuple):
    """A training objective, as two pure functions. Write your own pair to train anything else.

    Attributes:
        init: `init(key, batch)` returns a model's Flax variables, with `"params"` among them.
        loss: `loss(variables, batch, key)` returns `(loss, (metrics, variables))`: a dict of
            numbers for the log, and the variables with any new batch statistics.
    """

    init: Callable[[PRNGKeyArray, Any], Variables]
    loss: Callable[[Variables, Any, PRNGKeyArray], Loss]


def energy(
    model: Model, problem: System, *, balance: bool = False, sobolev: float = 0.0
) -> Objective:
    """Minimise the mean energy of the prediction over a batch of inputs, with no labels.

    Args:
        model: Any model. Of a `Flow`, only the mean network is trained.
        problem: The problem that the model was built on.
        balance: Divide each input's gradient by its residual. That moves no input's optimum, but
            descends on the mean error in place of the mean square, which a few hard inputs rule.
        sobolev: Smooth the gradient in the fields over this many grid spacings. That moves no
            input's optimum either, but gives smooth errors the weight that a residual denies them.
    """
    _check_problem(model, problem)
    smooth = _smoother(problem, sobolev)

    def loss(variables: Variables, batch: Any, key: PRNGKeyArray) -> Loss:
        inputs = _dimensionless(problem, batch)[0]
        given = variables | {"params": model._freeze_spread(variables["params"])}
        values, updated = _train(model, given, key, "_centres", inputs)
        values = _map_gradient(values, smooth) if sobolev else values
        value, metrics = _over_modes(problem, values, inputs, jnp.zeros(len(values)), balance)
        return value, (metrics, variables | updated)

    return Objective(_init_from_inputs(model, problem), loss)


def reverse_kl(
    model: Generative,
    problem: System,
    beta: float | None = None,
    *,
    samples: int = 2,
    balance: bool = False,
    sobolev: float = 0.0,
) -> Objective:
    """Minimise the KL divergence from a model q to the density exp(-beta energy), with no labels.

    The loss is the mean of energy + log q / beta over the model's own samples, for a batch of
    inputs. For a `Mixture` it is the mean over the modes, which differs from the mixture's own loss
    by a constant once they are apart.

    Args:
        model: Any generative model, such as a `Flow`.
        problem: The problem that the model was built on.
        beta: The inverse temperature, in nats; by default the model's.
        samples: How many samples to draw for each input, in antithetic pairs.
        balance: Divide each input's gradient by its residual, as in `energy`.
        sobolev: Add to the gradient in the mean of each input's samples a copy that is smoothed
            over this many grid spacings. The samples must be whole pairs. Their deviations keep
            their gradient, so a Gaussian target is still the optimum.
    """
    if not model.probabilistic or samples < 1:
        raise PcdlError(
            "the reverse KL needs a Flow or another Generative model, and 1 or more samples; else "
            "use `energy`"
        )
    if sobolev and samples % 2:
        raise PcdlError(f"sobolev needs an even number of samples, not {samples}")
    _check_problem(model, problem)
    smooth = _smoother(problem, sobolev)

    def with_smooth_mean(drawn: ByMode) -> ByMode:
        # Smoothing alone would leave the mean's detail too little weight beside the entropy's.
        return drawn + SMOOTH_GAIN * sobolev**2 * smooth(drawn.mean(1, keepdims=True))

    def loss(variables: Variables, batch: Any, key: PRNGKeyArray) -> Loss:
        inputs = _dimensionless(problem, batch)[0]
        noise = antithetic_noise(key, samples, (count(inputs), *problem.values_shape))
        (drawn, log_q), updated = _train(model, variables, key, "by_mode", inputs, noise)
        drawn = _map_gradient(drawn, with_smooth_mean) if sobolev else drawn
        value, metrics = _over_modes(problem, drawn, inputs, log_q / (beta or model.beta), balance)
        metrics["entropy"] = -log_q.mean() / (math.log(2) * problem.space.free.sum())
        return value, (metrics, variables | updated)

    return Objective(_init_from_inputs(model, problem), loss)


def labels(model: Model, problem: System) -> Objective:
    """Minimise the misfit to solutions, for a batch `(inputs, {field: solutions})`.

    The misfit is the mean squared error or, for a generative model, the negative log likelihood of
    each unknown.
    """
    _check_problem(model, problem)

    def arguments(batch: tuple[Any, Any]) -> tuple[Inputs, Any]:
        inputs, k_scale = _dimensionless(problem, batch[0])
        return inputs, problem.units.nondimensionalise(batch[1], k_scale)

    def init(key: PRNGKeyArray, batch: tuple[Any, Any]) -> Variables:
        inputs, solutions = arguments(batch)  # so that a Glow can start its ActNorms from data
        return dict(model.init(key, unwrap(inputs), solutions, True, method="_misfit"))

    def loss(variables: Variables, batch: tuple[Any, Any], key: PRNGKeyArray) -> Loss:
        misfit, updated = _train(model, variables, key, "_misfit", *arguments(batch))
        return misfit, ({"misfit": misfit}, variables | updated)

    return Objective(init, loss)


def flow_matching(model: Denoising) -> Objective:
    """Maximise the likelihood of each point of a field given a noisy copy of the whole.

    The batch is `(condition, examples)`. The best denoiser's mean gives the velocity of the flow
    that carries white noise to the distribution of the examples, given the condition.
    """

    def init(key: PRNGKeyArray, batch: tuple[Any, Any]) -> Variables:
        return dict(model.init(key, batch[0], True, method="centre"))

    def loss(variables: Variables, batch: tuple[Any, Any], key: PRNGKeyArray) -> Loss:
        condition, examples = batch
        time_key, noise_key, dropout_key = jax.random.split(key, 3)
        # Evenly spaced times steady the gradient. Early ones, which settle the layout, count most.
        times = (jnp.arange(len(examples)) + jax.random.uniform(time_key)) / len(examples)
        times = LAST_TIME * times**1.5
        time = per_input(times, examples)
        state = time * examples + NOISE * (1 - time) * jax.random.normal(noise_key, examples.shape)
        options: Any = {"method": "marginals", "rngs": {"dropout": dropout_key}}
        found: Any = model.apply(
            variables, condition, state, times, True, mutable="batch_stats", **options
        )
        value = -jnp.mean(found[0].log_prob(examples), where=model.problem.grid.active_mask)
        return value, ({}, variables | found[1])

    return Objective(init, loss)


def weighted(*terms: tuple[float, Objective]) -> Objective:
    """Sum `(weight, objective)` terms for one model. Its batch is a tuple of their batches.

    The first term makes the variables, even if its weight is 0.
    """

    def loss(variables: Variables, batches: tuple, key: PRNGKeyArray) -> Loss:
        total, metrics = jnp.zeros(()), Metrics()
        for (weight, objective), batch in zip(terms, batches, strict=True):
            if weight:
                value, (more, variables) = objective.loss(variables, batch, key)
                total += weight * value
                metrics |= more
        return total, (metrics, variables)

    return Objective(lambda key, batches: terms[0][1].init(key, batches[0]), loss)


def _check_problem(model: Model, problem: System) -> None:
    own = model.problem
    if _equal(own, problem):
        return
    if not _equal((own.reference, own.space.grid), (problem.reference, problem.space.grid)):
        raise PcdlError(
            "this is not the problem that the model was built on, so the model would learn the "
            "wrong equations or units: pass model.problem. After `dimensionless`, use its result "
            "for both"
        )
    message = "this problem has another loss than the model's, though the same equations"
    warnings.warn(message, PcdlWarning, stacklevel=3)


def _equal(a: Any, b: Any) -> bool:
    """Compare nested dataclasses, dicts, tuples and arrays by value."""
    if is_dataclass(a) and type(a) is type(b):
        return a is b or all(_equal(getattr(a, f.name), getattr(b, f.name)) for f in fields(a))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return _equal(tuple(a.items()), tuple(b.items()))
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    return np.array_equal(a, b)


def _dimensionless(problem: System, batch: Any) -> tuple[Inputs, KScale]:
    stack, _ = problem.checked(batch, values=False)
    return problem.units.nondimensionalise_inputs(each(jnp.asarray, stack))


def _init_from_inputs(model: Model, problem: System) -> Callable[[PRNGKeyArray, Any], Variables]:
    return lambda key, batch: dict(
        model.init(key, unwrap(_dimensionless(problem, batch)[0]), True, method="centre")
    )


def _train(
    model: Model, variables: Variables, key: PRNGKeyArray, method: str, *arguments: Any
) -> tuple[Any, Variables]:
    """Call a method in training mode, and return its result and the new batch statistics."""
    rngs = {"dropout": jax.random.fold_in(key, 1)}  # for a user's network
    inputs, *rest = arguments
    return call(model, variables, method, inputs, *rest, True, rngs=rngs, mutable="batch_stats")


def _smoother(problem: System, spacings: float) -> Callable[[ByMode], ByMode]:
    if not 0 <= spacings < math.inf:
        raise PcdlError(f"sobolev must be a number of grid spacings from 0, not {spacings}")

    def smooth(samples: ByMode) -> ByMode:
        if samples.shape[-1] != len(problem.space.names):
            raise PcdlError("sobolev cannot smooth a network that gives its own derivatives")
        return problem.space.apply(lambda poisson, x: poisson.smooth(x, spacings), samples)

    return smooth


def _over_modes(
    problem: System, samples: ByMode, inputs: Inputs, extra: Array, balance: bool
) -> tuple[Scalar, Metrics]:
    """Average the loss over the modes, since a residual belongs to one mode's mean."""
    if not problem.original:  # `dimensionless` has checked the others
        check_cross_terms(problem, take(inputs, 0))
    parts = [
        _mean_energy(problem, x, inputs, y, balance) for x, y in zip(samples, extra, strict=True)
    ]
    return jax.tree.map(lambda *values: sum(values) / len(values), *parts)


def _mean_energy(
    problem: System, samples: Samples, inputs: Inputs, extra: LogProbs, balance: bool
) -> tuple[Scalar, Metrics]:
    """Return the mean of the energy plus `extra`, with each field's gradient weighted."""
    weights = heads.gradient_weights(problem)
    if np.any(weights != 1):
        samples = _map_gradient(samples, lambda x: x * np.resize(weights, x.shape[-1]))
    energies = jax.vmap(jax.vmap(problem.total), (0, None))(samples, inputs)
    losses = (energies + extra).mean(0)
    metrics = {"energy": energies.mean()}
    if problem.traits.penalised and not balance:
        return losses.mean(), metrics
    residuals = jax.vmap(partial(heads.residual_norm, problem))(
        jax.lax.stop_gradient(samples.mean(0)), inputs
    )
    if not problem.traits.penalised:
        # The energy varies more with the input than with the error; the residual does not.
        metrics["residual"] = jnp.sqrt(jnp.mean(residuals**2))
    if balance:
        ratios = residuals / (residuals.mean() + TINY)
        losses = _map_gradient(losses, lambda x: x / jnp.maximum(ratios, MIN_RESIDUAL))
    return losses.mean(), metrics


def _map_gradient(
    values: Float[Array, "*shape"], symmetric: Callable[[Array], Array]
) -> Float[Array, "*shape"]:
    """Return the same values, with their gradient passed through a symmetric linear map."""
    constant = jax.lax.stop_gradient(values)
    return constant + symmetric(values - constant)
