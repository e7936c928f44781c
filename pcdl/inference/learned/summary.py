"""What a generative model of K keeps of its training examples, beside its weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcdl.inference.learned.encoding import Encoding
from pcdl.inference.learned.kriging import Statistics

KEPT = 128  # examples, whose simulations tell guidance how the observations vary together
COLLECTION = "summary"  # of the Flax variables


class Summary(NamedTuple):
    """The statistics of the examples, and some of the examples themselves.

    Attributes:
        of_k: Those of the encoded K.
        of_state: Those of the observed field, or None if the model is label-free.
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
