"""A cheap, differentiable stand-in for the forward function, and the correction of its bias.

The stand-in only proposes moves, which the forward function accepts or rejects. So its error slows
the chains, and does not change what they sample. The correction is a ridge regression of that error
on the stand-in's own values and its input, over the draws of the warm-up.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import wrap
from pcdl.errors import PcdlError
from pcdl.inference.forward import ForwardModel, Simulated
from pcdl.inference.likelihood import Likelihood, Vectors, flatten
from pcdl.inference.problem import Job
from pcdl.priors.prior import generator, in_full_precision

RANK = 128  # principal components in the regression
RIDGES = 10.0 ** np.arange(-8, 5)  # over the largest component's sum of squares
MAX_PAIRS = 75  # of each chain, the latest
DRAWS_PER_FIT = 25  # of each chain
SIGN_DRAWS = 16  # from the prior, which show whether an input is always positive

Features = Float[Any, "*batch feature"]  # the stand-in's values, and then its input's


def featured(approximate: Callable[[Any], Any], model: ForwardModel) -> ForwardModel:
    """Return the model that gives the stand-in's values, followed by its input or its logarithm."""
    drawn = wrap(model.prior.draw(generator(0, "draw"), SIGN_DRAWS))
    positive = {name: not np.any(x <= 0) for name, x in drawn.items()}

    def features(one: Any) -> dict[str, Array]:
        parts = {"values": flatten(approximate(one), model.shapes, what="approximate")}
        for name, x in wrap(one).items():
            x = jnp.nan_to_num(x, nan=1.0).ravel()  # inactive cells
            parts[f"input {name}"] = jnp.log(abs(x)) if positive[name] else x
        return parts

    count = sum(math.prod(shape) for _, shape in model.shapes)
    inputs = [(f"input {name}", (x[0].size,)) for name, x in drawn.items()]
    return ForwardModel(features, model.prior, (("values", (count,)), *inputs))


class Corrected(Likelihood):
    """The observations' likelihood as a function of the features, whose mean is `values`."""

    original: Likelihood
    basis: Float[np.ndarray, "rank feature"]
    slopes: Float[np.ndarray, "rank observation"]
    offset: Float[np.ndarray, " observation"]

    @in_full_precision
    def residuals(self, simulated: Features) -> Vectors:
        bias = self.offset + (simulated - self.values) @ self.basis.T @ self.slopes
        return self.original.residuals(simulated[..., : len(self.offset)] + bias)


class StandIn(NamedTuple):
    """A stand-in, as it is corrected so far.

    Attributes:
        job: The job with the stand-in and its corrected likelihood in place of the user's own.
        features: The stand-in's results at the draws that the correction was fitted to.
        simulated: The forward function's results there.
        error: The deviation of the error in the log-likelihood, by cross-validation.
    """

    job: Job
    features: Float[np.ndarray, "chain pair feature"]
    simulated: Float[np.ndarray, "chain pair observation"]
    error: float


def shifted(job: Job, name: str, latent: Float[np.ndarray, " latent"]) -> Job:
    """Return the stand-in's job, with a constant added that makes it right at one latent."""
    features, simulated = _pairs(job, name, latent[None, None])
    if not (np.isfinite(features).all() and np.isfinite(simulated).all()):
        which = "forward" if np.isfinite(features).all() else "approximate"
        raise PcdlError(f"{which} is not finite, or its solve did not converge, {name}")
    return _corrected(job, features[0], simulated[0], np.ones(features.shape[2]), 1.0)


def refitted(
    job: Job, name: str, latents: Float[np.ndarray, "chain draw latent"], old: StandIn | None
) -> StandIn:
    """Run both functions at the chains' latest draws, and fit the correction again."""
    features, simulated = _pairs(job, name, latents[:, -DRAWS_PER_FIT:])
    if old is not None:
        features = np.concatenate([old.features, features], 1)[:, -MAX_PAIRS:]
        simulated = np.concatenate([old.simulated, simulated], 1)[:, -MAX_PAIRS:]
    finite = np.isfinite(features).all(2) & np.isfinite(simulated).all(2)
    if finite.any(1).sum() < 2:
        raise PcdlError("forward is not finite at the inputs that approximate fits to the data")
    x, y = features[finite], simulated[finite]
    # Each array weighs the same, so that a field does not drown a scalar.
    sizes = [shape[0] for _, shape in _model(job).shapes]
    varies = x.std(0) > 1e-6 * abs(x).max(0)
    weights = varies / np.where(varies, x.std(0), 1) / np.sqrt(np.repeat(sizes, sizes))
    errors = _cross_validated(job.likelihood, x, y, weights, np.nonzero(finite)[0])
    best = np.argmin(errors)
    return StandIn(_corrected(job, x, y, weights, RIDGES[best]), features, simulated, errors[best])


def _model(job: Job) -> ForwardModel:
    assert job.approximate is not None
    return job.approximate


def _pairs(job: Job, name: str, latents: np.ndarray) -> tuple[Features, Simulated]:
    """Return the stand-in's features and the forward function's values, by chain and draw."""
    inputs = job.model.decode(latents.reshape(-1, job.size))
    features = _model(job).simulate(inputs).astype(float)
    simulated = job.simulate(f"correcting the stand-in, {name}", inputs)
    return features.reshape(*latents.shape[:2], -1), simulated.reshape(*latents.shape[:2], -1)


def _components(features: Features, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the features' scores on their leading principal components, and the map to them."""
    centred = features - features.mean(0)
    directions = np.linalg.svd(centred * weights, full_matrices=False)[2][:RANK]
    return centred @ (directions * weights).T, directions * weights


def _slopes(scores: np.ndarray, bias: Simulated, ridge: float) -> np.ndarray:
    squares = np.sum(scores**2, 0)
    return scores.T @ (bias - bias.mean(0)) / (squares + ridge * squares[0] + 1e-30)[:, None]


def _cross_validated(
    likelihood: Likelihood, features: Features, simulated: Simulated, weights: Any, chain: Any
) -> Float[np.ndarray, " ridge"]:
    """Return each ridge's error in the log-likelihood, on whole chains that are held out."""
    values = features[:, : simulated.shape[1]]
    costs = np.empty((len(RIDGES), len(features)))
    for held in (chain % 4 == fold for fold in np.unique(chain % 4)):
        scores, basis = _components(features[~held], weights)
        bias = (simulated - values)[~held]
        new = (features[held] - features[~held].mean(0)) @ basis.T
        for index, ridge in enumerate(RIDGES):
            corrected = values[held] + bias.mean(0) + new @ _slopes(scores, bias, ridge)
            costs[index, held] = likelihood.cost(corrected)
    return np.std(costs - likelihood.cost(simulated), 1)


def _corrected(
    job: Job, features: Features, simulated: Simulated, weights: np.ndarray, ridge: float
) -> Job:
    """Return the stand-in's job, whose likelihood adds the bias that these pairs show."""
    bias = simulated - features[:, : simulated.shape[1]]
    scores, basis = _components(features, weights)
    # The rank is fixed, so that one program serves every correction.
    rows = [(0, min(RANK, len(weights)) - len(basis)), (0, 0)]
    basis, slopes = np.pad(basis, rows), np.pad(_slopes(scores, bias, ridge), rows)
    centre, model = features.mean(0), _model(job)
    regression = basis, slopes, bias.mean(0)
    likelihood = Corrected(centre, np.ones_like(centre), model.shapes, job.likelihood, *regression)
    return dataclasses.replace(job, model=model, likelihood=likelihood, approximate=None)
