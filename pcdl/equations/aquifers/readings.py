"""What a model's files say beyond its equations: where it lies, and what it names to observe."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Reading(NamedTuple):
    """A quantity at one time, which is `offset + weights @ solution[output].ravel()[indices]`."""

    output: str
    indices: Int[np.ndarray, " term"]
    weights: Float[np.ndarray, " term"]
    offset: float = 0.0


class Source(NamedTuple):
    """The MODFLOW simulation that a model was read from. The defaults are for one with no files.

    Attributes:
        path: Its `mfsim.nam`.
        origin: The easting and northing of the grid's lower left corner, and the degrees by which
            the grid is turned about that corner, anticlockwise.
        observations: By its name in lower case, each observation of the OBS files; or why pcdl
            cannot compute it.
        length_unit: "m", "ft" or "cm", or "" if the model gives none.
        kept: What `write_modflow` copies from its files.
    """

    path: str = ""
    origin: tuple[float, float, float] | None = None
    observations: Mapping[str, Reading | str] = {}
    length_unit: str = ""
    kept: Any = None
