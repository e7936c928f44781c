"""What a generative model of K keeps of its training examples, beside its weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pcdl.errors import PcdlError
from pcdl.inference.learned.kriging import Statistics
from pcdl.models.denoiser import facies_values

MAX_FACIES = 8  # a field with more values than this is continuous
KEPT = 128  # examples, whose simulations tell guidance how the observations vary together
COLLECTION = "summary"  # of the Flax variables


class Encoding(NamedTuple):
    """The map between K and the model's values, which are of size near 1.

    Attributes:
        facies: The log K of each facies in increasing order, or nothing if K is continuous.
        moments: The mean and the standard deviation of log K.
    """

    facies: Float[Any, " facies"]
    moments: Float[Any, " 2"]

    @classmethod
    def of(cls, k: Float[np.ndarray, "example *point"], active: Bool[np.ndarray, "*point"]) -> Any:
        values = np.asarray(k)[:, active]
        if (values == values[0]).all():
            raise PcdlError("the inputs are all the same field, so there is no geology to learn")
        # By way of its shortest decimal, a float32 of 0.01 becomes the 0.01 that the user gave.
        distinct = np.unique(values)
        facies = [float(str(x)) for x in distinct] if len(distinct) <= MAX_FACIES else []
        log_k = np.log(values, dtype=float)
        return cls(np.log(facies), np.array([log_k.mean(), log_k.std()]))

    def encode(self, k: Float[np.ndarray, "..."], active: Any = True) -> Float[np.ndarray, "..."]:
        """Return the model's values. A K between two facies counts as the nearer one."""
        log_k = np.where(active, np.log(k, dtype=float), self.moments[0])
        if not len(self.facies):
            return ((log_k - self.moments[0]) / self.moments[1]).astype(np.float32)
        nearest = np.searchsorted((self.facies[1:] + self.facies[:-1]) / 2, log_k)
        return facies_values(len(self.facies))[nearest]

    def log_k(self, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        if not len(self.facies):
            return self.moments[0] + self.moments[1] * values.astype(float)
        return np.interp(values, facies_values(len(self.facies)), self.facies)

    def k(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return K. Between facies it is their arithmetic mean, as for flow along a channel."""
        if not len(self.facies):
            return jnp.exp(self.moments[0] + self.moments[1] * values)
        return jnp.interp(values, facies_values(len(self.facies)), jnp.exp(self.facies))


class Summary(NamedTuple):
    """The statistics of the examples, and some of the examples themselves.

    Attributes:
        of_k: The statistics of the encoded K.
        of_state: The statistics of the observed field, or None if the model is label-free.
        wells: The least and the most wells in an example.
    """

    encoding: Encoding
    of_k: Statistics
    of_state: Statistics | None
    examples: Float[np.ndarray, "example *point"]
    wells: Int[np.ndarray, " 2"]

    @classmethod
    def of(
        cls,
        k: Float[np.ndarray, "example *point"],
        states: Float[np.ndarray, "example *point"] | None,
        active: Bool[np.ndarray, "*point"],
        wells: tuple[int, int],
    ) -> "Summary":
        encoding = Encoding.of(k, active)
        fields = encoding.encode(k, active)
        of_state = None if states is None else Statistics.of(states, active)
        kept = fields[:KEPT].astype(np.float16)
        return cls(encoding, Statistics.of(fields, active), of_state, kept, np.array(wells))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Summary":
        of_state = Statistics(**arrays["of_state"]) if "of_state" in arrays else None
        parts = Encoding(**arrays["encoding"]), Statistics(**arrays["of_k"]), of_state
        return cls(*parts, arrays["examples"], arrays["wells"])

    def arrays(self) -> dict[str, Any]:
        parts = ((name, x) for name, x in self._asdict().items() if x is not None)
        return {name: x._asdict() if hasattr(x, "_asdict") else x for name, x in parts}
