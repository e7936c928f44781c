"""Define `Prior`, which is written once and draws from either NumPy's or JAX's random numbers.

Most priors are a function of a standard normal vector, the latent, in which inference works.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtri

from pcdl.arrays.stacks import take, unwrap, wrap
from pcdl.errors import PcdlError, reporting_errors

CHUNK = 256  # fields drawn together on the host: one Latin hypercube, and one matrix product
STREAMS = ("train", "validation", "test", "order", "augment", "draw")

Latent = Float[Array, " latent"]
Transform = Callable[[Float[Any, "count latent"]], Any]


@dataclass(frozen=True, eq=False)
class Prior:
    """Represents a distribution of inputs: `prior(key)` draws one.

    Attributes:
        stack: Draws a stack of inputs, given a source of random numbers and a count.
        basis: The basis, if log K is standard normal coefficients times one.
        size: The length of the latent, or 0 if the prior has none.
        transform: Maps a stack of latents to the stack of their inputs.
        gaussian_in: Whether a field's logarithm or its value is Gaussian, if either is.
        members: The members of an ensemble.
        parts: The independent priors of a dict of inputs.
        denoiser: The `Denoiser` of a learned prior.
        smoothed: For a prior that thresholds a smooth function of its latent, this maps a width to
            the prior whose jump is spread over that width, in the function's typical sizes.
    """

    stack: Callable[[Any, int], Any]
    basis: Float[np.ndarray, "term *point"] | None = None
    _: KW_ONLY
    size: int = 0
    transform: Transform | None = None
    gaussian_in: Literal["log", "value"] | None = None
    members: Any = None
    parts: Mapping[str, "Prior"] | None = None
    denoiser: Any = None
    smoothed: Callable[[Any], "Prior"] | None = None

    def __post_init__(self) -> None:
        vars(self).update(stack=in_full_precision(self.stack))
        if self.transform is not None:
            vars(self).update(transform=in_full_precision(self.transform))

    def __call__(self, key: PRNGKeyArray) -> Any:
        return pick(self.stack(JaxGenerator(key), 1), 0)

    def draw(self, rng: np.random.Generator, count: int) -> Any:
        """Draw `count` inputs on the host, with Gaussian coefficients from a Latin hypercube."""
        return self.stack(rng, count)

    def decode(self, latent: Latent) -> Any:
        """Return the input that a latent stands for."""
        if self.transform is None:
            raise PcdlError("this prior has no latent to decode")
        return pick(self.transform(latent[None]), 0)


class JaxGenerator:
    """Provides the NumPy generator methods that priors use, from a JAX key."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self.key = key

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return jax.random.normal(self.next_key(), size, jnp.float32)

    def uniform(self, low: float, high: float, size: tuple[int, ...]) -> Array:
        return jax.random.uniform(self.next_key(), size, jnp.float32, low, high)

    def integers(self, high: Any, size: tuple[int, ...]) -> Array:
        return jax.random.randint(self.next_key(), size, 0, np.asarray(high), jnp.int32)

    def next_key(self) -> PRNGKeyArray:
        self.key, key = jax.random.split(self.key)
        return key


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function's matrix products from a GPU's default, which has only three digits."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return call


def generator(seed: int, stream: str, index: int = 0) -> np.random.Generator:
    """Return an independent generator for each stream, so test inputs never appear in training."""
    return np.random.default_rng([seed, STREAMS.index(stream), index])


def transformed(transform: Transform, size: int, **fields: Any) -> Prior:
    """Return the prior of a function of stacks of latents, which takes NumPy's or JAX's arrays."""

    def stack(rng: Any, count: int) -> Any:
        return transform(coefficients(rng, count, size))

    return Prior(stack, size=size, transform=transform, **fields)


def mapped(function: Callable[[Any], Any], prior: Any, **fields: Any) -> Prior:
    """Return the prior of a function of the stacks of another prior, which has a latent."""
    return Prior(
        lambda rng, count: function(prior.stack(rng, count)),
        size=prior.size,
        transform=lambda latents: function(prior.transform(latents)),
        **fields,
    )


def combine(priors: Mapping[str, Any]) -> Prior:
    """Return the prior of a dict of independent inputs, from a dict of their priors."""
    if not priors or not all(map(callable, priors.values())):
        raise PcdlError("a dict of priors needs a prior, or a function of a key, for each name")
    parts: dict[str, Any] = {name: as_prior(prior) for name, prior in priors.items()}
    sizes = [part.size for part in parts.values()]

    def stack(rng: Any, count: int) -> Any:
        drawn = {name: part.stack(rng, count) for name, part in parts.items()}
        for name, inputs in drawn.items():
            if isinstance(inputs, Mapping):
                raise PcdlError(f"the prior of {name!r} must give one array, not a dict")
        return drawn

    def transform(latents: Any) -> Any:
        pieces = zip(parts, jnp.split(latents, np.cumsum(sizes[:-1], dtype=int), 1), strict=True)
        return {name: parts[name].transform(piece) for name, piece in pieces}

    def smoothed(width: Any) -> Prior:
        return combine({name: p.smoothed(width) if p.smoothed else p for name, p in parts.items()})

    if not all(sizes):
        return Prior(stack, parts=parts)
    jumps = any(part.smoothed for part in parts.values())
    return Prior(
        stack,
        size=sum(sizes),
        transform=transform,
        parts=parts,
        smoothed=smoothed if jumps else None,
    )


def as_prior(function: Callable[[PRNGKeyArray], Any] | Mapping[str, Any]) -> Prior:
    """Wrap any function `key -> input`, or a dict of them, as a `Prior` that draws batches."""
    if isinstance(function, Prior):
        return function
    if isinstance(function, Mapping):
        return combine(function)
    batched = jax.jit(jax.vmap(function))

    def stack(rng: Any, count: int) -> Any:
        if isinstance(rng, JaxGenerator):
            return batched(jax.random.split(rng.next_key(), count))
        keys = jax.random.split(jax.random.key(int(rng.integers(2**31))), count)
        with reporting_errors("the prior"):
            try:
                return jax.device_get(batched(keys))
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is written in NumPy
                return jax.tree.map(lambda *drawn: np.stack(drawn), *map(function, keys))

    return Prior(stack)


def coefficients(rng: Any, count: int, dimensions: int) -> Float[Any, "count dimension"]:
    """Draw standard normal coefficients, as a Latin hypercube if `rng` is NumPy's."""
    if isinstance(rng, JaxGenerator):
        return rng.standard_normal((count, dimensions))
    # These are the draws of scipy.stats.qmc.LatinHypercube, whose import takes nearly a second.
    rng = np.random.default_rng(rng.integers(2**63)).spawn(1)[0]
    within = rng.uniform(size=(count, dimensions))
    strata = rng.permuted(np.tile(np.arange(1, count + 1), (dimensions, 1)), axis=1)
    return ndtri((strata.T - within) / count).astype(np.float32)


def pick(stack: Any, index: Any) -> Any:
    """Index a stack of inputs in the user's form, which is an array or a dict of them."""
    return unwrap(take(wrap(stack), index))
