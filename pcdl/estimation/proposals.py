"""The distributions of latents that importance sampling draws from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

Latents = Float[np.ndarray, "count latent"]


class Gaussians(NamedTuple):
    """An even mixture of Gaussians that share one covariance.

    Attributes:
        centres: Their means.
        directions: Orthonormal directions, each with a standard deviation of its own.
        deviations: Those standard deviations.
        elsewhere: The standard deviation in every other direction.
    """

    centres: Latents
    directions: Float[np.ndarray, "direction latent"]
    deviations: Float[np.ndarray, " direction"]
    elsewhere: float = 1.0

    def draw(self, rng: np.random.Generator, count: int) -> Latents:
        noise = rng.standard_normal((count, self.centres.shape[1]))
        centres = self.centres[rng.integers(len(self.centres), size=count)]
        return centres + stretch(noise, self.directions, self.deviations, self.elsewhere)

    def log_ratio(self, latents: Latents) -> Float[np.ndarray, " count"]:
        """Return the logarithm of this density over the standard normal one."""
        inverse = self.directions, 1 / self.deviations, 1 / self.elsewhere
        points, centres = stretch(latents, *inverse), stretch(self.centres, *inverse)
        mixed = logsumexp(points @ centres.T - (centres**2).sum(1) / 2, 1) - np.log(len(centres))
        others = latents.shape[1] - len(self.directions)
        log_volume = np.log(self.deviations).sum() + others * np.log(self.elsewhere)
        return mixed + (latents**2 - points**2).sum(1) / 2 - log_volume


class Mixture(NamedTuple):
    """A mixture of proposals, in proportion to their shares."""

    parts: Sequence["Gaussians | Mixture"]
    shares: Float[np.ndarray, " part"]

    def draw(self, rng: np.random.Generator, count: int) -> Latents:
        counts = rng.multinomial(count, self.shares / self.shares.sum())
        return np.concatenate([x.draw(rng, n) for x, n in zip(self.parts, counts, strict=True)])

    def log_ratio(self, latents: Latents) -> Float[np.ndarray, " count"]:
        ratios = np.stack([part.log_ratio(latents) for part in self.parts], 1)
        return logsumexp(ratios + np.log(self.shares / self.shares.sum()), 1)


class Proposal(NamedTuple):
    """What a search found: a density about the failing inputs, and any sign that it misses some."""

    density: Gaussians | Mixture
    doubt: str


def standard_normal(size: int) -> Gaussians:
    return Gaussians(np.zeros((1, size)), np.zeros((0, size)), np.ones(0))


def stretch(
    latents: Latents,
    directions: np.ndarray,
    along: np.ndarray | float,
    elsewhere: np.ndarray | float,
) -> Latents:
    """Multiply latents by `along` in orthonormal directions, and by `elsewhere` in the rest."""
    return elsewhere * latents + (latents @ directions.T * (along - elsewhere)) @ directions
