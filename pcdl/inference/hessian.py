"""The Gauss-Newton Hessian I + J'J in low rank, from products with the Jacobian J.

J is that of the likelihood's residuals with respect to the latent. Data inform few
directions, however fine the grid, so a few products find all that differs from the identity.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pcdl.backend.batching import group_size, map_batches, vectorise
from pcdl.inference.evaluation import traces
from pcdl.inference.forward import ForwardModel, once
from pcdl.inference.likelihood import Likelihood
from pcdl.inference.problem import Job
from pcdl.priors.prior import Latent, in_full_precision

MAX_RANK = 256
BLOCK = 32  # random directions added at a time
CPU_BATCH, GPU_BATCH = 4, 32  # the most gradients at once, over all the cores or devices
NEGLIGIBLE = 0.05  # an eigenvalue of J'J that changes a variance by this fraction

Rows = Float[np.ndarray, "row latent"]


class Hessian(NamedTuple):
    """The matrix I + V' diag(eigenvalues) V, where the rows of V are orthonormal or zero."""

    vectors: Float[Any, "rank latent"]
    eigenvalues: Float[Any, " rank"]

    @classmethod
    def of(cls, rows: Rows, rank: int | None = None) -> "Hessian":
        """Return I + rows' rows, with at most `rank` eigenvalues."""
        _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
        return cls(vectors[:rank], singular[:rank] ** 2)

    def padded(self, rank: int) -> "Hessian":
        """Return the same matrix with zero rows up to `rank`, so that one program serves both."""
        more = max(0, rank - len(self.vectors))
        return Hessian(
            np.pad(self.vectors, [(0, more), (0, 0)]), np.pad(self.eigenvalues, (0, more))
        )

    @property
    def rows(self) -> Rows:
        return np.sqrt(self.eigenvalues)[:, None] * self.vectors

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of directions that the data inform."""
        return float(np.sum(self.eigenvalues / (1 + self.eigenvalues)))

    @in_full_precision
    def power(self, x: Float[Any, "... latent"], exponent: float, damping: float = 0.0) -> Any:
        """Multiply `x` by a power of the matrix plus `damping` times the identity."""
        rest = (1 + damping) ** exponent
        change = (1 + damping + self.eigenvalues) ** exponent - rest
        return rest * x + (x @ self.vectors.T * change) @ self.vectors


class Jacobian(NamedTuple):
    rows: Rows  # whose Gram matrix is J'J
    gradient: Float[np.ndarray, " latent"]  # J' times the given residuals
    products: int
    neglected: float  # an estimate of the largest eigenvalue that `max_rank` left out


def jacobian(job: Job, latent: np.ndarray, residuals: np.ndarray, max_rank: int) -> Jacobian:
    """Factor J'J by the fewest products: by columns, by rows, or along random directions."""
    model, count, size = job.model, len(residuals), job.size

    def push_forward(rows: np.ndarray) -> np.ndarray:
        program, (batch, threads) = model.program(_push_forward), model.batching()
        batch = min(batch, rows.shape[1])
        found = map_batches(lambda x: program(job.likelihood, latent, x), rows, batch, threads)
        return found.astype(float)

    def pull_back(rows: np.ndarray) -> np.ndarray:
        return adjoint(model, job.likelihood)(np.broadcast_to(latent, (len(rows), size)), rows)[1]

    if size < count and size <= max_rank and _has_tangents(model):
        columns = push_forward(np.eye(size))
        rows: Any = np.linalg.qr(np.nan_to_num(columns.T), "r")
        return Jacobian(rows, columns @ residuals, size, 0.0)
    if count <= max_rank:
        rows = pull_back(np.eye(count))
        return Jacobian(rows, residuals @ rows, count, 0.0)
    gradient = pull_back(residuals[None])[0]
    rng, basis, blocks, largest = job.rng("range"), np.empty((0, count)), [], np.inf
    while largest > NEGLIGIBLE and len(basis) < max_rank:
        width = min(BLOCK, max_rank - len(basis))
        if _has_tangents(model):  # the randomised range finder of Halko, Martinsson and Tropp
            block = push_forward(rng.normal(size=(width, size)))
        else:
            block = rng.normal(size=(width, count))
        basis = np.linalg.qr(np.concatenate([basis, np.nan_to_num(block)]).T)[0].T
        blocks.append(pull_back(basis[-width:]))
        largest = np.linalg.norm(np.nan_to_num(blocks[-1]), 2) ** 2
    rows = np.concatenate(blocks)
    left_out = np.sum(rows[-1] ** 2) if len(rows) < size else 0.0
    return Jacobian(rows, gradient, 2 * len(rows) + 1, float(left_out))


def adjoint(model: ForwardModel, likelihood: Likelihood) -> Callable[..., tuple[Any, Any]]:
    """Return the map from latents to their residuals and to J' times a row for each.

    Without rows it uses the residuals, which gives the gradient of the likelihood's cost. One
    program serves both uses, since compiling a solver's gradient takes longer than most runs.
    """
    program, (batch, threads) = model.program(_pull_back), model.batching()
    most = CPU_BATCH if jax.default_backend() == "cpu" else GPU_BATCH
    shares = threads if batch < group_size(1) else 1  # threads would only slow a tiny model
    batch, compiled = min(batch, math.ceil(most / shares)), False
    count = likelihood.residuals(likelihood.values).shape[-1]
    likelihood = jax.device_put(likelihood)

    def apply(latents: Rows, rows: np.ndarray | None = None) -> tuple[Any, Any]:
        nonlocal compiled
        own = np.array(rows is None)
        stacks = latents, np.zeros((len(latents), count)) if rows is None else rows
        if len(latents) == batch:
            found = program(likelihood, own, *stacks)
        else:
            call = functools.partial(program, likelihood, own)
            found = map_batches(lambda x: call(*x), stacks, batch, threads, compiled)
        compiled = True
        return np.asarray(found[0]).astype(float), np.asarray(found[1]).astype(float)

    return apply


@once
def _has_tangents(model: ForwardModel) -> bool:
    """Return whether forward-mode differentiation works, which a `custom_vjp` prevents."""
    return traces(lambda z: jax.jvp(model, (z,), (z,)), np.zeros(model.prior.size))


def _pull_back(model: ForwardModel, likelihood: Likelihood, own: Any, *stacks: Any) -> Any:
    def product(latent: Latent, row: Any) -> Any:
        residuals, transpose = jax.vjp(lambda z: likelihood.residuals(model(z)), latent)
        return residuals, transpose(jnp.where(own, residuals, row.astype(residuals.dtype)))[0]

    return vectorise(product)(*stacks)


def _push_forward(model: ForwardModel, likelihood: Likelihood, latent: Latent, rows: Any) -> Any:
    def product(row: Latent) -> Any:
        return jax.jvp(lambda z: likelihood.residuals(model(z)), (latent,), (row,))[1]

    return jax.vmap(product)(rows)
