"""Define `Prior`, which is written once and draws from either NumPy's or JAX's random numbers."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtri

from pcdl.arrays.stacks import LONE_K, format_shape, take, unwrap, wrap
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.grid import Grid

CHUNK = 256  # fields drawn together on the host: one Latin hypercube, and one matrix product
STREAMS = ("train", "validation", "test", "order", "augment", "draw")


@dataclass(frozen=True, eq=False)
class Prior:
    """Represents a distribution of inputs: `prior(key)` draws one."""

    stack: Callable[[Any, int], Any]  # from a source of random numbers, and a count
    # Where log K is standard normal coefficients times a basis: that basis.
    basis: Float[np.ndarray, "term *point"] | None = None
    _: KW_ONLY
    gaussian_in: Literal["log", "value"] | None = None  # which of a field is Gaussian, if either
    members: Any = None  # of an ensemble
    parts: Mapping[str, "Prior"] | None = None  # of a dict of independent priors
    denoiser: Any = None  # of a learned prior: see protocols.denoiser
    # Of a prior that thresholds a smooth function of its latent: from a width, in that function's
    # typical sizes, to the prior of the same latent with the jump spread over that width.
    smoothed: Callable[[Any], "Prior"] | None = None

    def __call__(self, key: PRNGKeyArray) -> Any:
        return unwrap(take(wrap(self.stack(JaxGenerator(key), 1)), 0))

    def draw(self, rng: np.random.Generator, count: int) -> Any:
        """Draw `count` inputs on the host, with Gaussian coefficients from a Latin hypercube."""
        return self.stack(rng, count)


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


def generator(seed: int, stream: str, index: int = 0) -> np.random.Generator:
    """Return an independent generator for each stream, so test inputs never appear in training."""
    return np.random.default_rng([seed, STREAMS.index(stream), index])


def combine(priors: Mapping[str, Any]) -> Prior:
    """Return the prior of a dict of independent inputs, from a dict of their priors."""
    if not priors or not all(map(callable, priors.values())):
        raise PcdlError("a dict of priors needs a prior, or a function of a key, for each name")
    parts = {name: as_prior(prior) for name, prior in priors.items()}

    def stack(rng: Any, count: int) -> Any:
        drawn = {name: wrap(part.stack(rng, count)) for name, part in parts.items()}
        if nested := [name for name, inputs in drawn.items() if LONE_K not in inputs]:
            raise PcdlError(f"the prior of {nested[0]!r} must give one array, not a dict")
        return {name: unwrap(inputs) for name, inputs in drawn.items()}

    def smoothed(width: Any) -> Prior:
        return combine({name: p.smoothed(width) if p.smoothed else p for name, p in parts.items()})

    jumps = any(part.smoothed for part in parts.values())
    return Prior(stack, parts=parts, smoothed=smoothed if jumps else None)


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


def need_plane(grid: Grid, what: str, length: float) -> None:
    """Require a 2D grid, and warn if its extent is far from the prior's reference `length`."""
    if grid.ndim != 2:
        raise PcdlError(f"{what} need a grid of rows and columns, not of shape {grid.shape}")
    extents = tuple(map(grid.extent, grid.axes))
    if not 0.1 <= max(extents) / length <= 10:
        warnings.warn(
            f"{what} suit a domain about {length:g} across, not {format_shape(extents)}: "
            "give their length (inputs.length) in the domain's units",
            PcdlWarning,
            stacklevel=3,
        )
