"""Check the wells that a user gives, and put them in the form that the model was trained on."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation
from pcdl.inference.learned.condition import WellData
from pcdl.inference.learned.kriging import ABSENT, Scattered, Statistics
from pcdl.inference.learned.summary import Summary
from pcdl.inference.likelihood import Likelihood

BLOCK = 64  # lists are padded to a multiple of this, so that few sizes are ever compiled
MAX_KRIGED = 1024  # points; guidance uses them all
SAME_K = 1e-3  # in log K
MAX_EXCESS = 4  # the number of wells, over the most in training
MAX_DEVIATIONS = 5.0  # of a measured log K from the mean of the examples


class Known(NamedTuple):
    """The measured log K, at distinct points of the flattened grid."""

    cells: Int[np.ndarray, " well"]
    log_k: Float[np.ndarray, " well"]

    @classmethod
    def of(cls, grid: Grid, known: Any) -> "Known":
        """Read `(points, values of K)`. Each value belongs to the grid's nearest active point."""
        if known is None:
            return cls(np.zeros(0, int), np.zeros(0))
        if not (isinstance(known, tuple | list) and len(known) == 2):
            raise PcdlError("known must be a pair: the points, and the value of K at each")
        with reporting_errors("reading known as numbers"):
            points, k = (np.asarray(part, float) for part in known)
        where = interpolation(grid, points)
        if k.shape != where.indices.shape[1:]:
            raise PcdlError(f"known has {len(points)} points, but values of shape {k.shape}")
        valid = (k > 0) & (k < np.inf)
        if not valid.all():
            raise PcdlError(f"known takes positive values of K, not log K or {k[~valid][0]:g}")
        distinct, first, group = np.unique(nearest(where), return_index=True, return_inverse=True)
        differs = abs(np.log(k / k[first][group])) > SAME_K
        if differs.any():
            i = differs.argmax()
            raise PcdlError(
                f"known gives one cell two values of K, {k[first][group[i]]:g} and {k[i]:g}, at "
                f"({', '.join(f'{x:g}' for x in np.atleast_1d(points[i]))}): keep one"
            )
        return cls(distinct, np.log(k[first]))

    def field(self, values: Float[np.ndarray, " well"], grid: Grid) -> Float[np.ndarray, "*point"]:
        """Return a field that holds `values` at the wells, and NaN elsewhere."""
        field = np.full(grid.shape, np.nan)
        field.flat[self.cells] = values
        return field


def unfamiliar(summary: Summary, known: Known, readings: int) -> Iterator[str]:
    """Yield a sentence for each way in which the wells are unlike those in training."""
    facies, (mean, std) = summary.encoding
    if len(facies):
        strange = abs(known.log_k[:, None] - facies).min(1) > SAME_K
        seen = f"the facies have K of {', '.join(f'{k:g}' for k in np.exp(facies))}"
    else:
        strange = abs(known.log_k - mean) > MAX_DEVIATIONS * std
        seen = f"ln K has a mean of {mean:.3g} and a deviation of {std:.3g}"
    if strange.any():
        yield (
            f"{strange.sum()} measured values of K, such as {np.exp(known.log_k[strange][0]):g}, "
            f"lie outside what the model was trained on, where {seen}. Check the units."
        )
    low, high = summary.wells
    count = max(len(known.cells), 0 if summary.of_state is None else readings)
    if count > MAX_EXCESS * high:
        yield (
            f"{count} wells lie outside what the model was trained on, which is {low} to {high}. "
            "Train with a wider training.wells."
        )


def interpolation(grid: Grid, points: Any) -> Interpolation:
    with reporting_errors("reading the points as numbers"):
        points = np.asarray(points, float)
    return Interpolation.of(grid, points if points.size else np.zeros((0, grid.ndim)))


def nearest(where: Interpolation) -> Int[np.ndarray, " well"]:
    """Return the nearest active point to each place, as an index of the flattened grid."""
    return np.take_along_axis(where.indices, where.weights.argmax(0)[None], 0)[0]


def as_wells(
    grid: Grid, summary: Summary, known: Known, where: Interpolation, data: Likelihood | None
) -> WellData:
    """Return a batch of one example. A label-free model is not shown the observations."""
    encoded = summary.encoding.encode(np.exp(known.log_k))
    cells = Interpolation(grid.shape, known.cells[None], np.ones((1, len(encoded))))
    measured, observed = _scattered(cells, encoded, 0.0, summary.of_k), None
    if summary.of_state is not None:
        values, noise = (data.values, data.noise) if data else (np.zeros(0), 0.0)
        observed = _scattered(where, values, noise, summary.of_state)
    return WellData(known.field(encoded, grid)[None], measured, observed)


def padded(values: Float[np.ndarray, "... well"], fill: Any = 0) -> Float[np.ndarray, "... _"]:
    more = -values.shape[-1] % BLOCK if values.shape[-1] else BLOCK
    return np.concatenate([values, np.broadcast_to(fill, (*values.shape[:-1], more))], -1)


def _scattered(where: Interpolation, values: np.ndarray, noise: Any, of: Statistics) -> Scattered:
    places, std = where(np.indices(where.shape, float)), where(of.std)
    kept = slice(None, None, len(values) // (MAX_KRIGED + 1) + 1)
    anomalies, variances = (values - where(of.mean)) / std, (noise / std) ** 2
    parts = padded(places[:, kept]).T, padded(anomalies[kept]), padded(variances[kept], ABSENT)
    return Scattered(*(part[None] for part in parts))
