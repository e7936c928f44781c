"""Where the chains are, with the posterior's value and gradient there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.inference.forward import Latents
from pcdl.inference.hessian import adjoint
from pcdl.inference.problem import Job


class Point(NamedTuple):
    """The latent of each chain, with the negative log-posterior there and its gradient."""

    latent: Latents
    potential: Float[np.ndarray, " chain"]
    gradient: Latents


def evaluator(job: Job) -> Callable[[Latents], Point]:
    """Return the function that gives the `Point` of each chain's latent."""
    gradient = adjoint(job.model, job.likelihood)

    def evaluate(latents: Latents) -> Point:
        residuals, gradients = gradient(latents)
        potential = (np.sum(residuals**2, 1) + np.sum(latents**2, 1)) / 2
        return Point(latents, potential, gradients + latents)

    return evaluate


def where(chosen: np.ndarray, new: Point, old: Point) -> Point:
    """Move the chosen chains to `new`, and leave the others at `old`."""
    return Point(*(np.where(chosen, a.T, b.T).T for a, b in zip(new, old, strict=True)))
