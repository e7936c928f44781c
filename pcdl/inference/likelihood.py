"""The likelihood: how well simulated values explain the observed ones."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, unwrap, wrap
from pcdl.errors import PcdlError, reporting_errors

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of the observed arrays, by name
Vectors = Float[Any, "*batch observation"]


class Likelihood(struct.PyTreeNode):
    """The observed values and the size of their errors, flattened into vectors.

    A subclass models the errors by defining `residuals`, through which alone the samplers see the
    data. It is a pytree, so one compiled program serves any data.

    Attributes:
        values: The observed values.
        noise: The standard deviation of each. A value whose noise is infinite does not count.
        normal: Whether the errors are normal, so that the residuals are linear in the simulation.
    """

    normal: ClassVar[bool] = False
    values: Float[np.ndarray, " observation"]
    noise: Float[np.ndarray, " observation"]
    shapes: Shapes = struct.field(pytree_node=False)

    @classmethod
    def of(cls, observed: Any, noise: Any) -> Self:
        """Check and flatten a user's observations, which are an array or a dict of arrays."""
        with reporting_errors("reading the observed values and their noise as numbers"):
            parts = {name: np.asarray(x, float) for name, x in wrap(observed).items()}
            given = noise if isinstance(noise, Mapping) else dict.fromkeys(parts, noise)
            stds = {name: np.asarray(x, float) for name, x in given.items()}
        if not sum(x.size for x in parts.values()):
            raise PcdlError("there are no observations: give at least one observed value")
        if set(stds) != set(parts):
            raise PcdlError(
                f"observed is {_form(_shapes(parts))}, so noise cannot be {_form(_shapes(stds))}"
            )
        for name, values in parts.items():
            key = "" if name == LONE_K else f"[{name!r}]"
            _require(np.isfinite(values), values, f"observed{key}", "finite: leave it out")
            try:
                stds[name] = std = np.broadcast_to(stds[name], values.shape)
            except ValueError:
                raise PcdlError(
                    f"noise{key} has the shape {stds[name].shape}, but the observed values have "
                    f"{values.shape}: give one standard deviation, or one for each"
                ) from None
            _require((std > 0) & (std < np.inf), std, f"noise{key}", "a positive deviation")
        shapes = _shapes(parts)
        return cls(flatten(unwrap(parts), shapes, np), flatten(unwrap(stds), shapes, np), shapes)

    @property
    def size(self) -> int:
        """The number of observations that count."""
        return int(np.isfinite(self.noise).sum())

    def errors(self, simulated: Vectors) -> Vectors:
        """Return the differences from the observed values, in units of the noise."""
        return (simulated - self.values) / self.noise

    def residuals(self, simulated: Vectors) -> Vectors:
        """Return numbers whose sum of squares is twice the cost. It takes NumPy or JAX arrays."""
        raise NotImplementedError

    def cost(self, simulated: Vectors) -> Float[Any, "*batch"]:
        """Return the negative log-likelihood, up to a constant."""
        return (self.residuals(simulated) ** 2).sum(-1) / 2

    def scores(self, simulated: Vectors) -> Vectors:
        """Map the errors to numbers that should be standard normal. It takes NumPy arrays."""
        return self.residuals(simulated)

    def diagnostics(self, simulated: Vectors) -> dict[str, float]:
        """Return estimates of the errors' own unknowns, such as a scale, from the simulations."""
        return {}

    def draw_errors(self, rng: np.random.Generator) -> Float[np.ndarray, " observation"]:
        """Draw a set of errors, if they are normal."""
        noise = np.where(np.isfinite(self.noise), self.noise, 0)
        whitening = self.residuals(self.values + np.diag(noise)).T
        return noise * np.linalg.lstsq(whitening, rng.normal(size=len(whitening)))[0]

    def misfit(self, simulated: Vectors) -> Float[np.ndarray, "*batch"]:
        """Return the root mean square of the scores, which is near 1 for a good fit."""
        return np.sqrt((self.scores(simulated) ** 2).sum(-1) / self.size)

    def per_observation(self, given: Any, what: str) -> np.ndarray:
        """Flatten an option that, like the noise, is given once or for each observed value."""
        parts = given if isinstance(given, Mapping) else dict.fromkeys(dict(self.shapes), given)
        try:
            return np.concatenate([np.broadcast_to(parts[x], n).ravel() for x, n in self.shapes])
        except (KeyError, ValueError):
            raise PcdlError(f"{what} must match observed, which is {_form(self.shapes)}") from None

    def group_names(self, given: Any, what: str) -> np.ndarray:
        """Return the name of each value's group. By default each array of a dict is one."""
        if given is None:
            given = {name: "observed" if name == LONE_K else name for name, _ in self.shapes}
        return self.per_observation(given, what).astype(str)

    def label(self, index: int) -> str:
        """Return how a user would index one value of the vectors, such as `observed["head"][3]`."""
        for name, shape in self.shapes:
            if index < math.prod(shape):
                key = "" if name == LONE_K else f"[{name!r}]"
                return f"observed{key}{list(map(int, np.unravel_index(index, shape))) or ''}"
            index -= math.prod(shape)
        raise IndexError(index)

    def unflatten(self, vectors: Vectors) -> Any:
        """Return vectors in the form of the user's observations."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        parts = zip(self.shapes, np.split(vectors, ends[:-1], -1), strict=True)
        return unwrap({name: x.reshape((*x.shape[:-1], *shape)) for (name, shape), x in parts})


class Gaussian(Likelihood):
    """Independent normal errors."""

    normal: ClassVar[bool] = True

    def residuals(self, simulated: Vectors) -> Vectors:
        return self.errors(simulated)

    def draw_errors(self, rng: np.random.Generator) -> Float[np.ndarray, " observation"]:
        return rng.normal(0, np.where(np.isfinite(self.noise), self.noise, 0))


def positive(name: str, value: Any) -> Float[np.ndarray, ""]:
    """Check an option of a likelihood, and return it as a leaf of the pytree."""
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise PcdlError(f"the likelihood's {name} must be a positive number, not {value!r}")
    return np.asarray(value, float)


def flatten(simulated: Any, shapes: Shapes, xp: Any = jnp, what: str = "forward") -> Any:
    """Return what `forward` gave as one vector, if it has the shapes of the observations."""
    parts = {name: xp.asarray(x) for name, x in wrap(simulated).items()}
    if any(x.dtype.kind in "OSUc" for x in parts.values()):
        raise PcdlError(f"{what} must return real numbers, or NaN where it fails")
    found = _shapes(parts)
    # A lone number may stand for a list of one.
    if {(name, x or (1,)) for name, x in found} != {(name, x or (1,)) for name, x in shapes}:
        raise PcdlError(f"{what} returns {_form(found)}, but observed is {_form(shapes)}")
    return xp.concatenate([parts[name].ravel() for name, _ in shapes])


def _shapes(parts: Mapping[str, Any]) -> Shapes:
    return tuple((name, x.shape) for name, x in parts.items())


def _require(valid: np.ndarray, values: np.ndarray, label: str, wanted: str) -> None:
    if not valid.all():
        index = np.argwhere(~valid)[0].tolist()
        raise PcdlError(f"{label}{index or ''} is {values[*index]:g}, which is not {wanted}")


def _form(shapes: Shapes) -> str:
    if LONE_K in dict(shapes):
        return f"an array of shape {shapes[0][1]}"
    return "a dict of " + ", ".join(f"{name} {shape}" for name, shape in shapes)
