"""Define the priors that need no grid: numbers, functions of a latent, and given ensembles."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from pcdl.arrays.stacks import count, each, unwrap, wrap
from pcdl.errors import PcdlError, reporting_errors
from pcdl.priors.prior import JaxGenerator, Latent, Prior, coefficients, mapped, transformed


def from_latent(function: Callable[[Latent], Any], size: int) -> Prior:
    """Return the prior of `function(z)`, where z is a standard normal vector of length `size`.

    `function` is written in JAX, and returns one input: an array, or a dict of fields and scalars.
    """
    if not callable(function) or not isinstance(size, Integral) or size < 1:
        raise PcdlError(f"from_latent takes a function and a whole size from 1, not {size!r}")
    batched = jax.jit(jax.vmap(function))

    def stack(rng: Any, count: int) -> Any:
        latents = coefficients(rng, count, int(size))
        with reporting_errors("the prior's function of the latent"):
            if isinstance(rng, JaxGenerator):
                return jax.vmap(function)(latents)
            return jax.device_get(batched(latents))

    return Prior(stack, size=int(size), transform=jax.vmap(function))


def normal(mean: ArrayLike, std: ArrayLike) -> Prior:
    """Return the prior of a normal number, or of an array of independent ones."""
    with reporting_errors("reading the mean and std of a normal prior"):
        mean, std = np.broadcast_arrays(np.asarray(mean, float), np.asarray(std, float))
    if not (np.isfinite(mean).all() and np.all((std > 0) & (std < np.inf))):
        raise PcdlError(f"a normal prior needs a finite mean and a positive std, not {mean}, {std}")

    def transform(latents: Any) -> Any:
        drawn = latents.reshape(len(latents), *mean.shape)
        return mean.astype(drawn.dtype) + std.astype(drawn.dtype) * drawn

    return transformed(transform, mean.size)


def lognormal(median: ArrayLike, log_std: ArrayLike) -> Prior:
    """Return the prior of a positive number, whose natural logarithm has deviation `log_std`."""
    if not np.all(np.asarray(median) > 0):
        raise PcdlError(f"a lognormal prior needs a positive median, not {median!r}")
    return mapped(lambda x: x.__array_namespace__().exp(x), normal(np.log(median), log_std))


def ensemble(members: Any) -> Prior:
    """Return the prior that picks one of `members`: a stack of inputs, or a dict of stacks."""
    with reporting_errors("reading the ensemble's members"):
        stacks = each(lambda x: np.asarray(x, np.result_type(np.asarray(x), "f")), wrap(members))
    counts = {x.shape[:1] for x in stacks.values()}
    if len(counts) != 1 or min(counts) < (2,):
        shapes = ", ".join(str(x.shape) for x in stacks.values())
        raise PcdlError(
            f"an ensemble needs two members or more, and as many of each input, not {shapes}"
        )

    def stack(rng: Any, size: int) -> Any:
        chosen = rng.integers(count(stacks), size=(size,))
        xp = chosen.__array_namespace__()
        return unwrap(each(lambda x: xp.asarray(x)[chosen], stacks))

    return Prior(stack, members=unwrap(stacks))
