"""What a model's files say beyond its equations: where it lies, and what it names to observe."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Reading(NamedTuple):
    """A quantity at one time, which is `offset + weights @ solution[output].ravel()[indices]`."""

    output: str
    indices: Int[np.ndarray, " term"]
    weights: Float[np.ndarray, " term"]
    offset: float = 0.0


class Source(NamedTuple):
    """The MODFLOW simulation that an `Aquifer` was read from.

    Attributes:
        path: Its `mfsim.nam`.
        include_root: Any other folder that its files may lie in.
        origin: The easting and northing of the grid's lower left corner, and the degrees by which
            the grid is turned about that corner, anticlockwise.
        observations: By its name in lower case, each observation of the OBS files; or why pcdl
            cannot compute it.
        length_unit: "m", "ft" or "cm", or "" if the model gives none.
    """

    path: str
    include_root: str | None
    origin: tuple[float, float, float]
    observations: Mapping[str, Reading | str]
    length_unit: str = ""
