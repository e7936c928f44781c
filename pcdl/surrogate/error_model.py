"""The joint distribution of a flow's errors over whole fields, fitted to the validation pairs.

Reverse KL gives a Glow the covariance of the Boltzmann density, which is far rougher than the
errors of its mean. So calibration leaves the Glow's weights alone, and adapts its two ends:

    unknowns = mean + deviation * texture(latent)

The texture is the Glow, coloured to a unit variance, and the deviation comes from the error
indicators. The latent is Gaussian, with the covariance of the latents that the validation errors
map back to. The other outputs are the same combination of the validation errors, each scaled by
its own deviation.

That covariance knows only the validation inputs. So each input's own distance to the discrete
solution is one more direction of it, which takes over as the residual leaves the validated range.
The part of the discretisation error that the indicators predict is added to every sample, with an
uncertain factor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pcdl.arrays.stacks import Inputs, Stacks, each, per_input
from pcdl.errors import PcdlError
from pcdl.models.model import Batch, Model, Samples, call

WHITE_SHARE = 0.25  # of the latent's variance, for the directions that no validation pair shows
MAX_VALUES = 2**24  # that are kept of the validation errors
MIN_FAMILIAR = 0.15  # the share of the variance that the validation errors always keep
FAMILIAR_QUANTILE = 0.95  # of the validation residuals
SLOPE_DOUBT = 0.4  # the relative deviation of that factor
WIDENING = 1.12  # a covariance of a few hundred errors is too narrow for another input's
TINY = 1e-20


class Condition(NamedTuple):
    """What the distribution needs to know of a batch of predictions, in dimensionless units."""

    inputs: Inputs
    std: Stacks
    estimates: dict[str, Float[Any, "batch 2 *point"]]  # of the error, with its sign
    residual: Float[Any, " batch"]


class ErrorModel(NamedTuple):
    """The fitted arrays. The latent's covariance is `white`² plus the Gram matrix of `factors`.

    Attributes:
        outputs: For each output that is not an unknown, its scaled error along each factor.
        slopes: By output, the multiple of the second estimate that the solution is off the mean.
        familiar: The largest residual for which the validation errors serve alone.
    """

    factors: Float[Any, "rank *point field"]
    white: Float[Any, ""]
    outputs: dict[str, Float[Any, "rank *point"]]
    slopes: dict[str, Float[Any, ""]]
    familiar: Float[Any, ""]


def slopes(errors: Stacks, estimates: Stacks) -> Stacks:
    """Return the weight of each output's second estimate, from a regression on both."""

    def slope(name: str) -> np.ndarray:
        design = np.moveaxis(estimates[name], 1, -1).reshape(-1, 2)
        fitted = np.linalg.lstsq(np.nan_to_num(design), np.nan_to_num(errors[name]).ravel())[0]
        return np.array(fitted[1], np.float32)

    return {name: slope(name) for name in errors}


def shifts(weights: Stacks, condition: Condition) -> Stacks:
    return {name: x * condition.estimates[name][:, 1] for name, x in weights.items()}


def fit(
    latents: Float[np.ndarray, "count *point field"],
    scaled: Stacks,
    weights: Stacks,
    residuals: Float[np.ndarray, " count"],
    free: int,
) -> ErrorModel:
    """Fit the covariance to the errors' `latents`, and to the other outputs' `scaled` errors."""
    if not np.isfinite(latents).all():
        raise PcdlError("the samples cannot be calibrated: the Glow's inverse overflows")
    size = latents[0].size + sum(x[0].size for x in scaled.values())
    count = min(len(latents), max(2, MAX_VALUES // size))
    rows = latents[:count].reshape(count, -1).astype(float) / np.sqrt(count)
    squares, mixing = np.linalg.eigh(rows @ rows.T)
    # The white part's variance is subtracted from the eigenvalues. Scaling them instead would
    # narrow the smooth directions, on which every integral depends.
    white = WHITE_SHARE * squares.sum() / free + TINY
    loss = white * free / min(count, free)
    shrinkage = np.sqrt(1 - loss / np.maximum(squares, loss))
    factors = ((mixing * shrinkage).T @ rows).reshape(count, *latents.shape[1:])
    outputs = each(lambda x: np.tensordot(mixing.T, x[:count], 1) / np.sqrt(count), scaled)
    return ErrorModel(
        factors.astype(np.float16),
        np.array(np.sqrt(white), np.float32),
        each(lambda x: x.astype(np.float16), outputs),
        weights,
        np.array(np.quantile(residuals, FAMILIAR_QUANTILE), np.float32),
    )


def latents(model: Model, variables: Any, condition: Condition, errors: Stacks) -> Batch:
    """Return the latent that stands for each of a batch of errors."""
    values = model.problem.space.stacked(errors)[None]
    return _to_latent(model, variables, condition, values)[0][0]


def draws(
    model: Model,
    samples: int,
    variables: Any,
    fitted: ErrorModel,
    key: PRNGKeyArray,
    temperature: float,
    condition: Condition,
    numbers: Array,
) -> dict[str, Float[Array, "batch sample *point"]]:
    """Return samples of the error. Each input's number chooses its noise."""
    space, rank = model.problem.space, len(fitted.factors)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    shape = samples, rank + 2 + space.free.size
    noise = temperature * jax.vmap(lambda k: jax.random.normal(k, shape))(keys)
    kept, directions = _shares(fitted, condition)
    shared, own = per_input(kept, noise) * noise[..., :rank], noise[..., rank : rank + 2]
    white = (per_input(kept, noise) * noise[..., rank + 2 :]).reshape(
        -1, samples, *space.free.shape
    )
    steps = _to_latent(model, variables, condition, space.stacked(directions).swapaxes(0, 1))[0]
    latent = jnp.tensordot(shared, fitted.factors.astype(float), 1) + fitted.white * white
    latent = latent.swapaxes(0, 1) + jnp.einsum("bsk,kb...->sb...", own, steps)
    texture = call(model, variables, "texture", condition.inputs, latent)[0]
    unknowns = jnp.where(space.free, space.stacked(condition.std) * texture, 0).swapaxes(0, 1)
    errors = space.named(unknowns)
    for name, factors in fitted.outputs.items():
        familiar = condition.std[name][:, None] * jnp.tensordot(shared, factors.astype(float), 1)
        errors[name] = familiar + jnp.einsum("bsk,bk...->bs...", own, directions[name])
    return {name: errors[name] + x[:, None] for name, x in shifts(fitted.slopes, condition).items()}


def log_prob(
    model: Model, variables: Any, fitted: ErrorModel, condition: Condition, errors: Stacks
) -> Float[Array, " batch"]:
    """Return the log density of the unknowns' errors, at the free points."""
    space = model.problem.space
    kept, directions = _shares(fitted, condition)
    centred = space.stacked(errors) - space.stacked(shifts(fitted.slopes, condition))
    values = jnp.concatenate([centred[None], space.stacked(directions).swapaxes(0, 1)])
    found, log_det = _to_latent(model, variables, condition, values)

    def density(rows: Float[Array, "3 value"], kept: Array) -> Array:
        """Apply Woodbury's identity to the white part and the factors."""
        latent, white = rows[0], kept * fitted.white
        shared = kept * fitted.factors.astype(float).reshape(len(fitted.factors), -1)
        factors = jnp.concatenate([shared, rows[1:]]) / white
        gram = jnp.eye(len(factors)) + factors @ factors.T
        weights = jnp.linalg.solve(gram, factors @ latent / white)
        squares = jnp.sum((latent / white - weights @ factors) ** 2) + weights @ weights
        constant = space.free.sum() * jnp.log(2 * jnp.pi * white**2) + jnp.linalg.slogdet(gram)[1]
        return -(squares + constant) / 2

    rows = found.swapaxes(0, 1).reshape(len(kept), 3, -1)
    with jax.default_matmul_precision("highest"):
        return log_det[0] + jax.lax.map(lambda x: density(*x), (rows, kept))


def _shares(fitted: ErrorModel, condition: Condition) -> tuple[Array, dict[str, Array]]:
    """Return the factor on the validation errors, and each input's own two directions."""
    share = jnp.clip((fitted.familiar + TINY) / (condition.residual + TINY), MIN_FAMILIAR, 1)
    directions = {}
    for name, shift in shifts(fitted.slopes, condition).items():
        distance = condition.estimates[name][:, 0] * per_input(jnp.sqrt(1 - share), shift)
        directions[name] = jnp.nan_to_num(jnp.stack([distance, SLOPE_DOUBT * shift], 1))
    return WIDENING * jnp.sqrt(share), directions


def _to_latent(
    model: Model, variables: Any, condition: Condition, errors: Samples
) -> tuple[Samples, Float[Array, "sample batch"]]:
    free = model.problem.space.free
    std = jnp.where(free, model.problem.space.stacked(condition.std), 1)
    texture = jnp.where(free, errors / std, 0)
    latent, log_det = call(model, variables, "latent", condition.inputs, texture)
    return jnp.where(free, latent, 0), log_det - jnp.log(std).sum(range(-free.ndim, 0))
