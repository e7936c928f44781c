"""Draw the paper's warped field: a smooth Gaussian field, sampled at randomly displaced points."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.priors.arguments import reference_length
from pcdl.priors.prior import Prior, transformed

WARP_STD = 0.5
WARP_TERMS = 16
FIELD_TERMS = 128
KNOTS = 32  # per axis, about twice the most modes that FIELD_TERMS uses along one


def warped(
    grid: Grid, length_scales: tuple[float, float] = (2.0, 0.1), length: float | None = None
) -> Prior:
    """Return a prior of K(s) = exp(G(s + w(s))), where G and the warp w are Gaussian fields.

    Args:
        grid: A two-dimensional grid.
        length_scales: The l of the covariance `exp(-distance^2 / l^2)`, for w and for G.
        length: The unit of the length scales and of the warp, in the grid's units. The default is
            the domain's longest side.
    """
    length = reference_length(grid, "warped fields", length)
    if not all(scale > 0 for scale in length_scales):
        raise PcdlError(f"a warped field needs positive length scales, not {length_scales}")
    points = np.stack([grid.x.ravel(), grid.y.ravel()]) / length
    warp_basis = WARP_STD * expand(np.eye(WARP_TERMS), points, length_scales[0])

    def log_k(drawn: Any) -> Any:
        warp = drawn[FIELD_TERMS:].reshape(2, WARP_TERMS) @ warp_basis
        return expand(drawn[None, :FIELD_TERMS], points + warp, length_scales[1]).astype("float32")

    def transform(latents: Any) -> Any:
        xp = latents.__array_namespace__()
        return xp.exp(xp.stack([log_k(latent) for latent in latents])).reshape(-1, *grid.shape)

    return transformed(transform, 2 * WARP_TERMS + FIELD_TERMS)


def expand(
    coefficients: Float[Any, "field term"], points: Float[Any, "2 point"], length_scale: float
) -> Float[Any, "field point"]:
    """Sum a squared-exponential KLE on the rectangle around `points`. Its modes are products."""
    xp, (fields, terms) = points.__array_namespace__(), coefficients.shape
    (values_x, values_y), (modes_x, modes_y) = line_modes(points / length_scale)
    # Pairs tie on a square, so favour one axis by more than rounding could.
    variances = xp.outer(values_y, values_x ** (1 + 1e-6))
    ranks = xp.argsort(xp.argsort(-variances.ravel(), stable=True))
    weights = xp.pad(coefficients, ((0, 0), (0, KNOTS**2 - terms)))[:, ranks]
    return xp.einsum("fyp,yp->fp", weights.reshape(fields, KNOTS, KNOTS) @ modes_x, modes_y)


def line_modes(
    positions: Float[Any, "axis point"],
) -> tuple[Float[Any, "axis mode"], Float[Any, "axis mode point"]]:
    """Return the 1D eigenvalues of exp(-distance^2), and the modes scaled by their square roots.

    The modes are found on evenly spaced knots, and extended to the positions by Nystrom's formula.
    Both axes share one call, since two batched ones at once can deadlock XLA's CPU threads.
    """
    xp = positions.__array_namespace__()
    knots = xp.linspace(positions.min(1), positions.max(1), KNOTS).T[..., None]
    values, vectors = xp.linalg.eigh(xp.exp(-((knots - knots.mT) ** 2)))
    values = values.clip(min=max(1e-12, KNOTS * xp.finfo(values.dtype).eps))
    vectors *= xp.sign(vectors[:, :1]) / xp.sqrt(values[:, None])  # LAPACK's signs vary
    return values, vectors.mT @ xp.exp(-((knots - positions[:, None]) ** 2))
