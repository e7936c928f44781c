"""The time levels that a model predicts, and the weights that differentiate and interpolate them.

Every matrix acts on the initial state followed by the time levels.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError

Times = Float[np.ndarray, " time"]

LEAD_IN = 16  # the first level is this many times earlier than the first time


def checked_times(given: Any, last: float = math.inf, name: str = "times") -> tuple[float, ...]:
    times = np.atleast_1d(given)
    if times.ndim != 1 or not times.size or times.dtype.kind not in "iuf":
        raise PcdlError(f"{name} must be a list of numbers, not {given!r}")
    if not np.isfinite(times).all() or times.min() < 0:
        wrong = times[~np.isfinite(times) | (times < 0)][0]
        raise PcdlError(f"{name} must be finite and not negative, but one is {wrong:g}")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise PcdlError(
                f"{name} must be sorted and distinct, but {later:g} follows {earlier:g}"
            )
    if times[-1] > last * (1 + 1e-6):
        raise PcdlError(
            f"times reach {times[-1]:g}, beyond the {last:g} that this model was trained to: train "
            "one with later times, or simulate"
        )
    return tuple(times.astype(float).tolist())


def subdivided(times: Times, substeps: int, breaks: Sequence[float] = ()) -> Times:
    """Return at least `substeps` time levels to each time, and as many to each factor of e.

    The `breaks` are among the times. The levels begin again after each, as they do after 0.
    """
    levels = []
    for start, stop in itertools.pairwise([0, *breaks, math.inf]):
        own = times[(times > start) & (times <= stop)]
        ends = np.r_[start + (own[0] - start) / LEAD_IN, own]
        levels.append(ends[:1])
        for a, b in itertools.pairwise(ends):
            count = math.ceil(substeps * max(1, math.log((b - start) / (a - start))))
            levels.append(np.r_[start + np.geomspace(a - start, b - start, 1 + count)[1:-1], b])
    return np.concatenate(levels)


def backward_differences(levels: Times, order: int) -> Float[np.ndarray, "level level+1"]:
    """Return the weights of the backward differentiation formula (BDF) at each time level."""
    times, weights = np.r_[0, levels], np.zeros((len(levels), len(levels) + 1))
    for row in range(len(levels)):
        used = slice(max(0, row + 1 - order), row + 2)
        step = times[row + 1] - times[row]
        powers = np.vander((times[used] - times[row + 1]) / step, increasing=True)
        weights[row, used] = np.linalg.inv(powers)[1] / step
    return weights


def bdf2_bands(levels: Times) -> Float[np.ndarray, "level 3"]:
    """Return the three BDF2 weights of each time level, the oldest first."""
    weights = np.pad(backward_differences(levels, 2), [(0, 0), (1, 0)])
    return np.stack([np.diagonal(weights, offset) for offset in range(3)], 1)


def interpolate(levels: Times, times: Times, states: Any) -> Any:
    """Interpolate the initial state and those at `levels` linearly, which keeps their range."""
    places = np.interp(times, np.r_[0, levels], np.arange(len(levels) + 1))
    before, after = places.astype(int), np.ceil(places).astype(int)
    share = (places - before).reshape(-1, *[1] * (states.ndim - 1)).astype(states.dtype)
    return (1 - share) * states[before] + share * states[after]
