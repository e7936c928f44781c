"""Draw inputs as independent replicates of a randomised quasi-Monte Carlo sequence.

Each draw is distributed as the prior is, so every average is unbiased. The draws of one replicate
are spread more evenly than random ones, and the scatter among the replicates measures the error.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri
from scipy.stats import qmc

from pcdl.errors import PcdlError, reporting_errors
from pcdl.priors.prior import STREAMS, Prior, as_prior, coefficients, pick

REPLICATES = 32
SOBOL_DIMENSIONS = 128  # further coordinates of a latent come from Latin hypercubes
CHUNK_NUMBERS = 2**22  # in the inputs that are held at once

Indices = Int[np.ndarray, " count"]


class Source:
    """A prior, with what is needed to draw from it in bounded memory.

    Attributes:
        size: The length of the latent, or 0 if there is none to work in.
        example: One input.
        chunk: How many inputs to hold at once.
    """

    def __init__(self, prior: Any, seed: int) -> None:
        if not (callable(prior) or isinstance(prior, Mapping)):
            raise PcdlError(
                "the prior must be one of pcdl.priors, a function of a key, or a dict of those; "
                "for a stack of inputs, use pcdl.priors.ensemble"
            )
        self.prior: Prior = as_prior(prior)
        self.seed = seed
        self.size = self.prior.size if self.prior.transform else 0
        first = self.decode(np.zeros((1, self.size))) if self.size else self.draw(self.rng(), 1)
        self.example = pick(first, 0)
        numbers = max(self.size, sum(np.size(x) for x in jax.tree.leaves(first)))
        self.chunk = REPLICATES * int(np.clip(CHUNK_NUMBERS // numbers // REPLICATES, 1, 128))

    def rng(self, *labels: int) -> np.random.Generator:
        """Return random numbers that are independent of those that training and tests draw."""
        return np.random.default_rng([self.seed, len(STREAMS), len(labels), *labels])

    def draw(self, rng: np.random.Generator, count: int) -> Any:
        return jax.device_get(self.prior.draw(rng, count))

    def decode(self, latents: Float[np.ndarray, "count latent"]) -> Any:
        assert self.prior.transform
        latents = latents.astype(jax.dtypes.canonicalize_dtype(float))
        with reporting_errors("the prior"):
            return jax.device_get(self.prior.transform(latents))


class Sequences:
    """Endless sequences of inputs, any of which can be drawn again from its place in them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        dimensions = min(source.size, SOBOL_DIMENSIONS)
        self._sobol = [qmc.Sobol(dimensions, rng=source.rng(r)) for r in range(REPLICATES)]
        # One draw of a Latin hypercube costs the whole of it, so those are kept small.
        self._block = 256 if 0 < source.size <= SOBOL_DIMENSIONS else 32

    def between(self, start: int, stop: int) -> Iterator[tuple[Indices, Any]]:
        """Yield the inputs at a range of positions in every replicate, as `at` does."""
        replicates, positions = np.indices((REPLICATES, stop - start)).reshape(2, -1)
        return self.at(replicates, start + positions)

    def at(self, replicates: Indices, positions: Indices) -> Iterator[tuple[Indices, Any]]:
        """Yield the inputs at these places in chunks, each with the replicates that it is from."""
        for start in range(0, len(positions), self.source.chunk):
            rows = slice(start, start + self.source.chunk)
            yield replicates[rows], self._inputs(replicates[rows], positions[rows])

    def _inputs(self, replicates: Indices, positions: Indices) -> Any:
        # Blocks end at each power of two, as samples do.
        sizes = np.minimum(self._block, 2 ** np.log2(np.maximum(positions, 1)).astype(int))
        starts = positions - positions % sizes
        edges = np.flatnonzero(np.diff(replicates) | np.diff(starts)) + 1
        parts = []
        for rows in np.split(np.arange(len(positions)), edges):
            block = self._draw_block(*(int(x[rows[0]]) for x in (replicates, starts, sizes)))
            parts.append(pick(block, positions[rows] - starts[rows]))
        joined = jax.tree.map(lambda *stacks: np.concatenate(stacks), *parts)
        return self.source.decode(joined) if self.source.size else joined

    def _draw_block(self, replicate: int, start: int, count: int) -> Any:
        source, sobol = self.source, self._sobol[replicate]
        if not source.size:
            return source.draw(source.rng(replicate, start), count)
        if sobol.num_generated > start:
            sobol.reset()
        if sobol.num_generated < start:
            sobol.fast_forward(start - sobol.num_generated)
        leading = ndtri(sobol.random(count) + 0.5 ** (sobol.bits + 1))  # a point may be at 0
        if sobol.d == source.size:
            return leading
        rest = coefficients(source.rng(replicate, start), count, source.size - sobol.d)
        return np.concatenate([leading, rest], 1, dtype=np.float32)
